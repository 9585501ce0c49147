import warnings

import minimum_resampling_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mislib
from mislib.designs import HaiderStephens
from mislib.methods.varying_rates.minimum_resampling import problem
from mislib.methods.varying_rates.minimum_resampling.problem import EffectTest
from mislib.replication.studies import batch, hs20_intervals

FIVE = dict(
    p_star=(0.1, 0.3, 0.5, 0.7, 0.85),
    alpha0=(0.02, 0.05, 0.1, 0.15, 0.18),
    alpha1=(0.18, 0.15, 0.1, 0.05, 0.02),
)


def bollinger(ols, reverse, share):
    """The bound as Bollinger writes it."""
    return max(share, 1 - share) * reverse + min(share, 1 - share) * ols


def interval(data, **options):
    return mislib.varying_rates_interval(data, y="y", t="t", z="z", **options)


def columns(data):
    return [data[name].to_numpy(float) for name in "ytz"]


@pytest.fixture(scope="module")
def data():
    return HaiderStephens().draw(1000)


@pytest.mark.parametrize(
    ("design", "null"),
    [
        (HaiderStephens(), 0.85),
        (HaiderStephens(), 1.17),
        (HaiderStephens(beta=-0.25), -0.7),
        (HaiderStephens(beta=0), 0),
        (HaiderStephens(beta=0), -0.03),
        (HaiderStephens(beta=0), 3),
        (HaiderStephens(**FIVE), 1),
    ],
)
def test_the_kernel_is_the_test_as_defined(design, null):
    estimates, cov = oracle.moments(*columns(design.draw(1000)))
    normals = np.random.default_rng(0).standard_normal((20, len(cov)))
    errors = problem.normal_errors(cov, normals)
    statistic, discard, penalise = oracle.resample(estimates, cov, errors, null, 1000)
    found = [EffectTest(estimates, cov, error[None], 1000) for error in errors]
    assert found[0].statistic(null) == pytest.approx(statistic, rel=1e-5, abs=1e-6)
    expected = np.minimum(discard, penalise) >= statistic
    assert [one.pvalue(null) for one in found] == expected.tolist()


def test_draws_have_the_covariance(data):
    cov = oracle.moments(*columns(data))[1]
    root = problem.normal_errors(cov, np.eye(len(cov)))
    np.testing.assert_allclose(root.T @ root, cov, atol=1e-12)


def test_the_library_the_study_and_the_oracle_share_their_moments(data):
    estimates, cov = oracle.moments(*columns(data))
    arrays = {name: data[name].to_numpy()[None] for name in "ytz"}
    study = hs20_intervals.linearise(
        batch.power_sums(arrays, 3, 4), "bollinger", "full"
    )
    np.testing.assert_allclose(study[0][0], estimates, atol=1e-12)
    np.testing.assert_allclose(study[1][0], cov, atol=1e-12)
    errors = np.random.default_rng(1).multivariate_normal(0 * estimates, cov, 2000)
    plain, found = EffectTest(estimates, cov, errors, 1000), interval(data)
    for null in (0.83, 1, 1.18):
        test = found.test(null)
        assert test.statistic == pytest.approx(plain.statistic(null))
        assert test.pvalue == pytest.approx(plain.pvalue(null), abs=3.5 * 0.016)


@pytest.mark.parametrize("beta", [-1, 0.5])
def test_the_inequalities_bind_at_the_bounds(beta):
    y, t, _ = columns(HaiderStephens(beta=beta, **FIVE).draw(500))
    pooled = np.array([[np.mean(y**a * t**b) for b in range(2)] for a in range(3)])
    ols, reverse = np.polyfit(t, y, 1)[0], 1 / np.polyfit(y, t, 1)[0]
    tops = {"bollinger": bollinger(ols, reverse, t.mean()), "reverse": reverse}
    for upper, top in tops.items():
        a, b, c, d = problem.bound_terms(pooled, upper)
        np.testing.assert_allclose([b / a, d / c], [ols, top])


def test_the_set_is_where_the_pvalue_is_large(data):
    found = interval(data)
    assert len(found.pieces) == 1
    for null in np.linspace(0.7, 1.3, 25):
        assert (null in found) == (found.test(null).pvalue > 0.05)
    for end, inward in ((found.lower, 1e-4), (found.upper, -1e-4)):
        assert found.test(end - inward).pvalue <= 0.05 < found.test(end + inward).pvalue
    assert found.upper < interval(data, upper="reverse").upper
    assert found.lower < interval(data, level=0.8).lower
    pd.testing.assert_frame_equal(found.conf_int(), found.tidy())
    assert "2,000 draws" in found.summary()


@pytest.mark.parametrize("beta", [-2, 0.5])
@pytest.mark.parametrize("options", [{}, FIVE], ids=["three", "five"])
def test_a_huge_sample_pins_the_effect_down(beta, options):
    found = interval(HaiderStephens(beta=beta, **options).population())
    assert found.lower < beta < found.upper < found.lower + 0.001


@pytest.mark.parametrize(
    "design",
    [
        HaiderStephens(beta=0),
        HaiderStephens(beta=-0.05),
        HaiderStephens(beta=-0.5, **FIVE),
        HaiderStephens(alpha0=(0, 0, 0), alpha1=(0, 0, 0)),
        HaiderStephens(p_star=(0.49, 0.5, 0.51)),
        HaiderStephens(
            beta=0.6, p_star=(0.44, 0.5, 0.56), alpha0=(0.3,) * 3, alpha1=(0.3,) * 3
        ),
    ],
    ids=["zero", "tiny", "five", "no errors", "weak", "weak and noisy"],
)
def test_coverage_off_the_papers_designs(design):
    rng, accepted, samples = np.random.default_rng(0), [], 400
    for _ in range(samples):
        arrays = design.arrays((1, 1000), rng)
        estimates, cov = oracle.moments(*(1.0 * arrays[name][0] for name in "ytz"))
        errors = problem.normal_errors(cov, rng.standard_normal((400, len(cov))))
        accepted.append(
            EffectTest(estimates, cov, errors, 1000).accepts(design.beta, 0.95)
        )
    assert np.mean(accepted) > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / samples)


def test_the_stored_curves_cover_the_truth_and_reject_zero():
    curves = mislib.replication.results("hs20-intervals")
    truth = curves.query("null == beta")["value"]
    assert len(truth) == 8
    assert truth.min() > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 1000)
    assert curves.query("null == 0")["value"].max() < 0.05


def test_it_answers_where_the_closed_form_does_not():
    rng, answered = np.random.default_rng(0), 0
    for _ in range(12):
        sample = HaiderStephens(beta=0.25).draw(1000, rng)
        try:
            with warnings.catch_warnings(record=True):
                warnings.simplefilter("always", mislib.IdentificationWarning)
                mislib.varying_rates(sample, y="y", t="t", z="z")
        except mislib.NotIdentifiedError:
            found = interval(sample)
            answered += 0.25 in found and found.is_bounded
    assert answered


def test_no_effect_gives_an_unbounded_set():
    found = interval(HaiderStephens(beta=0).draw(1000))
    assert 0 in found
    assert not found.is_bounded
    assert found.plot(Figure().subplots()).get_ylabel() == "p-value"


def test_a_sum_that_varies_gives_an_empty_set():
    design = HaiderStephens(alpha0=(0, 0.25, 0), alpha1=(0, 0.25, 0))
    with pytest.warns(mislib.IdentificationWarning, match="set is empty"):
        found = interval(design.draw(20_000))
    assert found.is_empty
    assert found.plot(Figure().subplots()).lines[0].get_ydata().max() < 0.05


def test_coding_does_not_matter(data):
    ends = np.array(interval(data).pieces[0])
    recoded = data.assign(z=data["z"].map({0: "c", 1: "a", 2: "b"}), t=data["t"] == 1)
    changes = [
        (recoded.sample(frac=1, random_state=0), ends),
        (data.assign(y=data["y"] + 1e6), ends),
        (data.assign(y=data["y"] * 1e-6), ends * 1e-6),
        (data.assign(y=5 - 3 * data["y"]), -3 * ends[::-1]),
    ]
    for changed, expected in changes:
        np.testing.assert_allclose(interval(changed).pieces, [expected], rtol=1e-5)


def test_weights_and_clusters(data):
    data = data.assign(row=np.arange(1000), w=1 + np.arange(1000) % 3)
    copies = interval(data.loc[data.index.repeat(data["w"])], cluster="row")
    weighted = interval(data.assign(w=data["w"] / 7), weights="w")
    np.testing.assert_allclose(copies.pieces, weighted.pieces, rtol=1e-5)
    assert abs(weighted.lower - interval(data).lower) > 1e-4


def test_a_high_level_gets_more_draws(data):
    assert "Used 20,000 draws" in interval(data, level=0.999).summary()


@pytest.mark.parametrize(
    "options",
    [{"draws": 5}, {"draws": 1e3}, {"level": 95}, {"level": 1 - 1e-9}, {"upper": "iv"}],
)
def test_bad_options(data, options):
    with pytest.raises(mislib.DataError, match=next(iter(options))):
        interval(data, **options)


def test_refusals(data):
    cases = {
        "at least three": data.query("z < 2"),
        "perfectly": data.assign(y=2 * data["t"]),
        "is 1, 'y' or 't' varies": data.assign(t=data["t"].where(data["z"] != 1, 0)),
        "Too few rows": data.assign(z=data["z"].where(data.index > 3, 9)),
    }
    for message, sample in cases.items():
        with pytest.raises(mislib.NotIdentifiedError, match=message):
            interval(sample)
    with pytest.raises(mislib.DataError, match="finite"):
        interval(data).test(np.nan)


def test_a_small_live_run_agrees_with_the_stored_curves():
    stored = mislib.replication.results("hs20-intervals")
    live = mislib.replication.results("hs20-intervals", replications=10, jobs=1)
    hits = (10 * live["value"]).round()
    law = stats.binom(10, stored["value"].clip(0.001, 0.999))
    tails = np.minimum(law.cdf(hits), law.sf(hits - 1))
    assert tails.min() > 0.005 / len(tails)  # A 1% test, with Bonferroni's correction
