"""Replicate weights: their scales, their slips, and their degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import mislib
from mislib import DataError, Replicates, SuspectInputWarning

UNIT = np.arange(2000) // 50
# Ten strata of two units, and two of ten.
HOME = np.r_[np.arange(20) // 2, 10 + np.arange(20) // 10]
SIZE = np.bincount(HOME)[HOME]


def balanced(k, first=1):
    return 1 + (1 - k) * hadamard(32)[first + UNIT // 2] * (-1) ** UNIT[:, None]


def successive():
    row = np.arange(len(UNIT))
    first, second = 1 + row % 63, 1 + (row + 1 + row // 63) % 63
    return 1 + (hadamard(64)[first] - hadamard(64)[second]) / 8**0.5


def jackknife(home):
    size = np.bincount(home)[home]
    grown = np.where(home[UNIT, None] == home, size / (size - 1), 1)
    return grown * (UNIT[:, None] != np.arange(40))


def bootstrap():
    drawn = np.random.default_rng(0).multinomial(39, np.full(40, 1 / 40), 100)
    return drawn.T[UNIT] * 40 / 39


# Each design's factors, its scale and its degrees of freedom.
DESIGNS = {
    "balanced": (balanced(0), 1 / 32, 20),
    "Fay's 0.5": (balanced(0.5), 4 / 32, 20),
    "Fay's 0.3": (balanced(0.3), 1 / (32 * 0.49), 20),
    "successive differences": (successive(), 4 / 64, 62),
    "jackknife": (jackknife(np.zeros(40, int)), 39 / 40, 39),
    "stratified jackknife": (jackknife(HOME), (SIZE - 1) / SIZE, 28),
    "bootstrap": (bootstrap(), 1 / 99, 39),
}
every_design = pytest.mark.parametrize("name", DESIGNS)


def survey(factors, raked=False):
    rng = np.random.default_rng(1)
    t, w = rng.integers(2, size=len(UNIT)), rng.uniform(100, 300, len(UNIT))
    data = pd.DataFrame(dict(y=t + rng.normal(size=len(t)), t=t, w=w, few=UNIT < 8))
    weights = pd.DataFrame(w[:, None] * factors).add_prefix("rep")
    if raked:
        cell = rng.integers(8, size=len(t))
        totals = data["w"].groupby(cell).transform("sum").to_numpy()[:, None]
        weights = (weights * totals / weights.groupby(cell).transform("sum")).round()
    return data.join(weights), list(weights)


def ols(data, names, scale, **options):
    given = Replicates(names, scale)
    return mislib.ols(data, y="y", t="t", weights="w", replicates=given, **options)


def slope(data, w):
    lever = w * (data["t"] - np.average(data["t"], weights=w))
    return lever @ data["y"] / (lever @ data["t"])


@every_design
@pytest.mark.parametrize("raked", [False, True])
def test_a_right_design_is_silent_and_has_the_errors_of_refitting(name, raked):
    factors, scale, df = DESIGNS[name]
    data, names = survey(factors, raked)
    moves = np.array([slope(data, data[n]) - slope(data, data["w"]) for n in names])
    fit = ols(data, names, scale)
    assert fit.std_errors["beta"] == pytest.approx(
        np.sum(scale * moves**2) ** 0.5, 0.02
    )
    assert fit.df == df or (raked and df > 30)


@every_design
@pytest.mark.parametrize("slip", [0.25, 2])
def test_a_wrong_scale_is_named_with_the_likely_one(name, slip):
    factors, scale, _ = DESIGNS[name]
    with pytest.warns(SuspectInputWarning, match="as if their scale were") as caught:
        ols(*survey(factors), scale * slip)
    said = str(caught[0].message).split("were ")[1].split()[0].rstrip(",")
    assert float(said) == pytest.approx(1 / slip if np.ndim(scale) else scale, 0.05)


@every_design
@pytest.mark.parametrize("stranger", [1, 200, UNIT + 1, np.arange(2000) * 1000.0])
@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
def test_a_column_that_is_no_replicate_is_named(name, stranger):
    factors, scale, _ = DESIGNS[name]
    data, names = survey(factors)
    scales = np.append(scale * np.ones(len(names)), np.mean(scale))
    with pytest.warns(SuspectInputWarning, match="'rep' does not follow"):
        ols(data.assign(rep=stranger), [*names, "rep"], scales)


@pytest.mark.parametrize("name", ["balanced", "Fay's 0.5", "stratified jackknife"])
@pytest.mark.parametrize("raked", [False, True])
def test_a_subset_of_four_strata_has_four_degrees_of_freedom(name, raked):
    factors, scale, _ = DESIGNS[name]
    assert ols(*survey(factors, raked), scale, subset="few").df == 4


def test_a_stratum_that_every_replicate_shifts_alike_draws_no_alarm():
    assert not ols(*survey(balanced(0.5, first=0)), 4 / 32, subset="few").cautions


def test_refusals():
    data, names = survey(balanced(0.5))
    for scale in ([0.1, 0.1], [-1] * 32, "4/32"):
        with pytest.raises(DataError, match="one for each of the 32 replicates"):
            ols(data, names, scale)
    data.loc[:49, names] = np.nan
    with pytest.raises(DataError, match="'rep0' is blank in 50"):
        ols(data, names, 4 / 32)
    assert ols(data.assign(rest=UNIT > 1), names, 4 / 32, subset="rest").df == 19
