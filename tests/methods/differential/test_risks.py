"""The risks and ratios of a 0/1 outcome, against the two-by-two table by hand."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import Table2x2

import mislib

ROLES, RATES = dict(y="y", t="t"), dict(alpha0=0.05, alpha1=0.2)
NAMES = ["risk0", "risk1", "risk_ratio", "odds_ratio"]


def rows(*counts):
    """Exposed cases, unexposed cases, exposed others, unexposed others."""
    table = pd.DataFrame({"y": [1, 1, 0, 0], "t": [1, 0, 1, 0]})
    return table.loc[table.index.repeat(counts)].reset_index(drop=True)


def by_matrix(counts, alpha0, alpha1):
    mixing = [[1 - alpha1, alpha0], [alpha1, 1 - alpha0]]
    (a, c), (b, d) = np.linalg.solve(mixing, np.reshape(counts, (2, 2)).T)
    risk0, risk1 = b / (b + d), a / (a + c)
    return np.array([risk0, risk1, risk1 / risk0, a * d / (b * c)])


def test_with_no_errors_the_intervals_are_the_textbook_ones():
    data, table = rows(120, 150, 480, 1250), Table2x2([[120, 480], [150, 1250]])
    known = mislib.known_rates(data, **ROLES, alpha0=0, alpha1=0)
    checked = mislib.validated(data.assign(true=data["t"]), **ROLES, truth="true")
    for fit in (known, checked):
        ends = fit.conf_int()
        assert np.allclose(ends.loc["risk_ratio"], table.riskratio_confint())
        assert np.allclose(ends.loc["odds_ratio"], table.oddsratio_confint())
        assert np.isclose(fit.pvalues["odds_ratio"], table.oddsratio_pvalue(), atol=0)


def test_known_rates_is_the_matrix_method_with_its_delta_variance():
    counts, step = np.array([2400, 3000, 9600, 25_000]), 1e-3
    fit = mislib.known_rates(rows(*counts), **ROLES, alpha0=(0.05, 0.01), alpha1=0.2)
    values = by_matrix(counts, **RATES)
    slopes = [
        (by_matrix(counts + step * one, **RATES) - values) / step for one in np.eye(4)
    ]
    moved = (by_matrix(counts, 0.05 + 1e-7, 0.2) - values) / 1e-7
    variance = counts @ np.square(slopes) + (0.01 * moved) ** 2
    assert np.allclose(fit.params[NAMES], values, rtol=1e-3)
    assert np.allclose(fit.std_errors[NAMES] ** 2, variance, rtol=1e-3)


def test_validated_finds_the_true_table_whatever_the_errors():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.ndindex(2, 2, 2), columns=["y", "t", "true"])
    mass = rng.dirichlet(1 + 9 * frame.eval("t == true"))
    chance = np.where(frame["y"], 0.5, 0.1)
    seen = frame.assign(truth=frame["true"], probability=mass * chance)
    people = mislib.Population(
        pd.concat([seen, frame.assign(probability=mass * (1 - chance))])
    )
    fit = mislib.validated(people, **ROLES, truth="truth", within="y")
    counts = pd.Series(mass).groupby([frame["y"], frame["true"]]).sum()[::-1]
    assert np.allclose(fit.params[NAMES], by_matrix(counts.to_numpy(), 0, 0))


@pytest.mark.parametrize(
    ("counts", "who"),
    [((80, 220, 95, 1905), "treated with 'y' = 0"), ((85, 15, 600, 1400), "untreated")],
)
def test_a_corrected_cell_below_zero_is_flagged(counts, who):
    with pytest.warns(
        mislib.ContradictedModelWarning, match=f"below zero.*truly {who}"
    ):
        fit = mislib.known_rates(rows(*counts), **ROLES, **RATES)
    assert "risk_ratio" not in fit.params
    smaller = mislib.known_rates(rows(*counts), **ROLES, alpha0=0.01, alpha1=0.05)
    assert "risk_ratio" in smaller.params and not smaller.cautions


@pytest.mark.parametrize("more", [{"controls": ["x"]}, {"by": "x"}, {"y": "wide"}])
def test_other_models_have_no_risks(more):
    data = rows(120, 150, 480, 1250).eval("x = index % 2").eval("wide = 2 * y")
    assert "risk0" not in mislib.known_rates(data, **ROLES | more, **RATES).params
