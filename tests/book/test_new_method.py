"""The contributing page's new method needs no other edit to join the library."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_method import DESIGNS, REPLICATES

import mislib
from mislib import core
from mislib.registry import METHODS

PAGE = Path(__file__).parents[2] / "book/reference/contributing.md"
(CODE,) = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
YTZ = dict(y="y", t="t", z="z")


@pytest.fixture
def ineligible_arm():
    exec(CODE, namespace := {"__name__": "a_readers_module"})
    yield namespace["ineligible_arm"]
    del METHODS["ineligible_arm"]


def draw(n, rng):
    z, selection = rng.integers(2, size=n), rng.normal(size=n)
    truth = z * (selection > -0.3)
    t = truth ^ (rng.random(n) < 0.1)
    return pd.DataFrame(dict(y=2 * truth + selection, t=t, z=z))


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 6000
    c, s = rng.integers(300, size=n), rng.integers(100, size=n)
    design = dict(c=c, s=s, few=c % 18, pair=c // 2, g=s % 2, w=rng.uniform(0.5, 2, n))
    factors = pd.DataFrame(rng.choice([0.5, 1.5], (n, 64)), columns=REPLICATES.columns)
    return draw(n, rng).assign(**design).join(factors)


def by_hand(data):
    y, t = data.groupby("z")[["y", "t"]].mean().to_numpy().T
    return (y[1] - y[0]) / (t[1] - t[0]) * (1 - 2 * t[0])


def test_it_is_short():
    assert len(CODE.splitlines()) < 40


def test_it_estimates_with_and_without_groups(ineligible_arm, data):
    assert ineligible_arm(data, **YTZ).params["beta"] == pytest.approx(by_hand(data))
    shares = [by_hand(part) * len(part) / len(data) for _, part in data.groupby("g")]
    found = ineligible_arm(data, **YTZ, by="g")
    assert found.params["beta"] == pytest.approx(sum(shares))


@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")  # One design has few.
@pytest.mark.parametrize("design", DESIGNS)
def test_it_has_every_kind_of_variance(ineligible_arm, data, design):
    """Where nobody ineligible says yes it is IV, with IV's standard error."""
    honest = data.assign(t=data["t"] * data["z"])
    ours, iv = (
        f(honest, **YTZ, **DESIGNS[design]) for f in (ineligible_arm, mislib.iv)
    )
    assert ours.report.covariance == iv.report.covariance
    np.testing.assert_allclose(ours.conf_int().loc["beta"], iv.conf_int().loc["beta"])


def test_it_has_a_row_in_compare(ineligible_arm, data):
    row = mislib.compare(data, **YTZ, cluster="c").tidy().loc["ineligible_arm"]
    alone = ineligible_arm(data, **YTZ, cluster="c").conf_int().loc["beta"]
    assert row["estimate"] == pytest.approx(by_hand(data))
    assert list(row[["conf_lower", "conf_upper"]]) == pytest.approx(list(alone))


def test_it_has_a_place_in_simulate(ineligible_arm):
    found = mislib.simulate(draw, truth=2, methods=["iv", ineligible_arm], n=2000)
    iv, ours = found["coverage"]
    assert iv < 0.1
    assert ours == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 500))


def test_it_cannot_take_the_name_of_a_method_in_the_library():
    with pytest.raises(ValueError, match="There is a method named iv"):
        exec(CODE.replace("ineligible_arm", "iv"), {"__name__": "a_readers_module"})
    assert METHODS["iv"].function is mislib.iv


def test_the_recipe_for_bounds(data):
    def fit(sample):
        iv = core.TwoStage(sample, sample.t)
        ends = iv.model.linearise([iv.slope]).through(lambda slope: slope * [0.7, 1])
        return core.Fit(["lower", "upper"], ends)

    found = core.finish(core.resolve(data, YTZ, {"by": "g"}), fit, "A range", "s > 0.7")
    ends = found.numbers

    def interval(level):
        return [(ends.interval("lower", level)[0], ends.interval("upper", level)[1])]

    ours = found.bounds(core.Bounds, interval, pieces=[tuple(ends.values.values())])
    expected = mislib.xi_bounds(data, **YTZ, xi=(0.7, 1), by="g")
    np.testing.assert_allclose(ours.tidy(), expected.tidy())
