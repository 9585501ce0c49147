"""What could mislead an applied reader: an unmarked row, or bad advice."""

import numpy as np
import pandas as pd
import pytest

import mislib

YTZ = dict(y="y", t="t", z="z")


@pytest.fixture(scope="module")
def survey():
    design = mislib.designs.DiTragliaGarciaJimeno(0.5, 0.02, 0.25, p_star=(0.3, 0.55))
    return design.draw(3000, 1)


@pytest.mark.parametrize("has_unclear", [False, True])
def test_mr_late_says_when_it_is_only_naive_iv(survey, has_unclear):
    answers = survey["t"].mask((survey.index % 10 == 0) & has_unclear)
    data = mislib.proxies(survey.assign(answer=answers), "answer")
    table = mislib.compare(
        data, **YTZ, ta="ta", tb="tb", methods=["iv", "mr_late"]
    ).table
    assert np.isclose(*table["estimate"]) != has_unclear
    assert ("unclear" in table.at["mr_late", "diagnostics"]) != has_unclear


def test_compare_runs_all_that_the_decision_diagram_recommends(survey):
    own = {"xi_bounds": {"xi": (0.7, 1)}, "error_cap_bounds": {"share": 0.05}}
    own["known_rates"] = dict(alpha0=0.02, alpha1=0.25)
    table = mislib.compare(survey, **YTZ, options=own).table
    assert (table.loc[[*own, "differential_bounds"], "reason"] == "").all()
    alone = mislib.xi_bounds(survey, **YTZ, xi=(0.7, 1))
    assert list(table.loc["xi_bounds", ["lower", "upper"]]) == [
        alone.lower,
        alone.upper,
    ]


def test_options_for_a_method_that_cannot_run_leave_a_row(survey):
    own = {"error_cap_bounds": {"share": 0.05}}
    table = mislib.compare(survey, y="y", t="t", controls=["z"], options=own).table
    assert table.at["error_cap_bounds", "reason"] == "Cannot take controls."
    assert table.at["ols", "reason"] == ""


@pytest.mark.parametrize(("z", "differs"), [(["a", "b"], True), ("a", False)])
def test_the_table_says_why_the_bounds_end_at_another_iv(z, differs):
    rng, n = np.random.default_rng(0), 5000
    a, b = rng.integers(0, 2, (2, n))
    t = (rng.random(n) < 0.2 + 0.1 * a + 0.1 * b + 0.4 * a * b) * 1
    data = pd.DataFrame({"y": t + rng.normal(size=n), "t": t, "a": a, "b": b})
    found = mislib.compare(data, y="y", t="t", z=z, methods=["iv", "iv_bounds"])
    ends = found.table.at["iv", "estimate"], found.table.at["iv_bounds", "upper"]
    assert np.isclose(*ends) != differs
    assert any("dumm" in note or "categor" in note for note in found.notes) == differs


def test_a_range_given_as_a_rate_draws_a_warning(survey):
    with pytest.warns(mislib.SuspectInputWarning, match="standard error"):
        mislib.known_rates(survey, **YTZ, alpha0=0.02, alpha1=(0.2, 0.3))
    assert not mislib.known_rates(
        survey, **YTZ, alpha0=0.02, alpha1=(0.2, 0.03)
    ).cautions


def test_known_rates_needs_non_differential_errors_only_without_an_instrument():
    rng, n = np.random.default_rng(0), 20_000
    z, error = rng.integers(0, 2, n), rng.standard_normal(n)
    true = (rng.random(n) < 0.2 + 0.5 * z) * 1
    denies = rng.random(n) < np.where(error > 0, 0.05, 0.55)  # 30% in both arms.
    data = pd.DataFrame({"y": true + error, "t": true * ~denies, "z": z})
    rates = dict(alpha0=0, alpha1=0.3)
    fit = mislib.known_rates(data, **YTZ, **rates)
    assert abs(fit.params["beta"] - 1) < 3.5 * fit.std_errors["beta"]
    assert "non-differential" not in fit.summary()
    with pytest.warns(mislib.ContradictedModelWarning):
        fit = mislib.known_rates(data, y="y", t="t", **rates)
    assert "non-differential" in fit.report.assumptions


def test_an_external_validation_sample_is_named_as_one(survey):
    outside = survey[:300].assign(y=np.nan, truth=survey["t_star"])
    with pytest.raises(mislib.DataError, match=r"known_rates|'y'"):
        mislib.validated(pd.concat([survey, outside]), y="y", t="t", truth="truth")


def test_the_advice_for_a_top_coded_control_keeps_its_rows(survey, tmp_path):
    sizes = np.random.default_rng(0).choice(["1", "2", "3+"], 3000, p=[0.7, 0.29, 0.01])
    data = survey.assign(size=sizes)
    data.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(mislib.DataError, match=r"C\(size\)"):
        mislib.ols(path, y="y", t="t", controls=["size"])
    fit = mislib.ols(path, y="y", t="t", controls="C(size)")
    right = mislib.ols(data, y="y", t="t", controls=["size"])
    assert fit.nobs == 3000 and np.isclose(fit.params["beta"], right.params["beta"])


def test_the_advice_for_a_method_that_cannot_absorb_works(survey):
    data = survey.assign(g=survey.index % 4)
    with pytest.raises((mislib.DataError, TypeError), match=r"controls='C\(group\)'"):
        mislib.sharp_set(data, **YTZ, absorb="g")
    upper = mislib.sharp_set(data, **YTZ, controls="C(g)").upper
    assert np.isclose(upper, mislib.iv(data, **YTZ, absorb="g").params["beta"])


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 4)])
def test_the_table_says_which_interval_is_anderson_rubin(survey, rows):
    data = survey[rows]
    found = mislib.compare(data, **YTZ, methods=["iv", "iv_bounds"])
    is_weak = found.results["iv"].report.first_stages[0].f < 100
    assert (
        is_weak == (len(data) < len(survey)) == ("Anderson-Rubin" in found.to_latex())
    )
