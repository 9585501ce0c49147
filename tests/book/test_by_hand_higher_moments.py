"""Part II's by-hand estimators, lifted from their chapters and run on other data."""

import numpy as np
import pytest
from chapters import copies, lift

import mislib
from mislib.designs import DiTragliaGarciaJimeno

ROLES = dict(y="y", t="t", z="z")
DATA = DiTragliaGarciaJimeno(-2.5, 0.15, 0.1, p_star=(0.3, 0.8)).draw(1501, seed=3)
ARMS = DiTragliaGarciaJimeno(2, p_star=(0.5, 0.2, 0.8)).draw(3000, seed=3)
K401K = mislib.datasets.load("k401k").rename(
    columns=dict(nettfa="y", p401k="t", e401k="z")
)
pytestmark = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


def columns(data):
    return [(copy["y"], copy["t"], copy["z"]) for copy in copies(data)]


@pytest.mark.parametrize("data", [DATA, ARMS, K401K], ids=["two", "three", "k401k"])
def test_sharp_set(data):
    by_hand = lift("higher-moments/sharp-sets", "sharp_set_by_hand")
    ends = mislib.sharp_set(data, **ROLES).pieces[0]
    for copy in columns(data):  # The grid's two steps sum to under 1 / 299.
        assert by_hand(*copy) == pytest.approx(ends, abs=np.abs(ends).max() / 299)


def test_higher_moments_and_the_discriminant():
    by_hand = lift("higher-moments/identification", "higher_moments_by_hand")
    square = lift("higher-moments/weak-identification", "discriminant_by_hand")
    params = mislib.higher_moments(DATA, **ROLES).params.to_numpy()
    for copy in columns(DATA):
        assert by_hand(*copy) == pytest.approx(params)
        assert square(*copy) == pytest.approx((1 - params[1:].sum()) ** 2)
    with pytest.raises(mislib.NotIdentifiedError) as refusal:
        mislib.higher_moments(K401K, **ROLES)
    for copy in columns(K401K):
        assert f"discriminant is {square(*copy):.3g}," in str(refusal.value)


@pytest.mark.parametrize(
    ("data", "null"), [(DATA, (0.15, 0.1)), (K401K, (0, 0.1))], ids=["drawn", "k401k"]
)
def test_gms_test(data, null):
    by_hand = lift("higher-moments/robust-inference", "gms_test_by_hand")
    moments = lift("higher-moments/robust-inference", "moments_by_hand")
    normals = np.random.default_rng(1).standard_normal((14, 5000))
    test = mislib.gms_test(
        data, **ROLES, alpha0=null[0], alpha1=null[1], as_published=True
    )
    for copy in columns(data):
        statistic, pvalue = by_hand(*moments(*copy, *null), normals)
        assert statistic == pytest.approx(test.statistic)
        assert pvalue == pytest.approx(test.pvalue, abs=3.5 * np.sqrt(0.5 / 5000))


@pytest.mark.parametrize(("data", "step"), [(DATA, 0.05), (K401K, 0.1)], ids=[0, 1])
def test_robust_interval(data, step):
    by_hand = lift("higher-moments/robust-inference", "robust_interval_by_hand")
    found = mislib.robust_interval(data, **ROLES, step=step, as_published=True)
    moments = lift("higher-moments/robust-inference", "moments_by_hand")
    test = lift("higher-moments/robust-inference", "gms_test_by_hand")
    normals = np.random.default_rng(0).standard_normal((14, 5000))

    def interval(y, t, z):
        def pvalue(alpha0, alpha1):
            return test(*moments(y, t, z, alpha0, alpha1), normals)[1]

        return by_hand(y, t, z, pvalue, step)

    first, *others = (interval(*copy) for copy in columns(data))
    assert all(ends == pytest.approx(first) for ends in others)
    slack = step * found.details.filter(like="theta1").abs().max(axis=None)
    assert first == pytest.approx((found.lower, found.upper), abs=1.01 * slack)
