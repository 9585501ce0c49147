import warnings

import numpy as np
import pandas as pd
import pytest
from validation_design import draw

import mislib
from mislib.methods.differential import two_phase
from mislib.registry import METHODS

MODEL = dict(y="y", t="t", truth="truth", controls=["x"])
either = pytest.mark.parametrize("z", [{}, {"z": "z"}], ids=["ols", "iv"])


def sample(n=3000, **design):
    return draw(n, np.random.default_rng(0), **design)


def plain(data, z, **options):
    method = mislib.iv if z else mislib.ols
    found = method(data, y="y", t="t_star", controls=["x"], **z, **options)
    return found.tidy().loc["beta"]


def population(frame, size=5000):
    mass = frame["w"] / frame["w"].sum()
    known = frame.assign(truth=frame["t_star"], probability=mass * frame["p"])
    rest = frame.assign(truth=np.nan, probability=mass * (1 - frame["p"]))
    return mislib.Population(pd.concat([known, rest]), size)


@pytest.mark.parametrize("z", [{}, {"z": "z"}, {"z": ["z", "w"]}], ids=str)
@pytest.mark.parametrize("design", [dict(probability="p"), dict(within=["t", "high"])])
@pytest.mark.parametrize("by", [None, "g"])
def test_exact_populations(z, design, by):
    frame = sample(400, unequal=True).assign(g=np.arange(400) % 2)
    people = population(frame, 10**6)
    fit = mislib.validated(people, **MODEL, **z, **design, by=by)
    assert np.allclose(fit.params.iloc[:2], plain(people, z, by=by)["estimate"], 1e-9)
    assert fit.std_errors["beta"] < fit.std_errors["beta_alone"]
    assert fit.tests["non-differential_errors"].pvalue < 1e-6
    if by is None:
        rates = [people.mean("t != t_star", f"t_star == {k}") for k in (0, 1)]
        assert np.allclose(fit.params.iloc[2:4], rates)


@either
@pytest.mark.parametrize("options", [{}, dict(weights="w", cluster="c"), dict(lags=3)])
def test_with_every_row_validated_it_is_the_plain_regression(z, options):
    data = sample(size=5).eval("truth = t_star")
    fit = mislib.validated(data, **MODEL, **z, **options)
    assert np.allclose(fit.tidy().loc["beta"], plain(data, z, **options))


@either
def test_alone_is_the_weighted_regression_on_the_validated_rows(z):
    data = sample(unequal=True, size=5)
    fit = mislib.validated(
        data, **MODEL, **z, probability="p", weights="w", cluster="c"
    )
    alone = plain(data.dropna().eval("w = w / p"), z, weights="w", cluster="c")
    assert np.allclose(fit.tidy().loc["beta_alone"], alone)


@either
@pytest.mark.parametrize("design", [dict(probability="p"), dict(within=["t", "high"])])
def test_the_variance_is_that_of_the_derivative_in_each_clusters_weight(
    z, design, monkeypatch
):
    # The error of an estimated trust is of second order, so the variance leaves it out.
    monkeypatch.setattr(two_phase, "best_trust", lambda cov: 0.6 + 0 * cov[..., 0, 0])
    monkeypatch.setattr(two_phase.TwoPhase, "unseen", lambda *_: 0)
    data = sample(1200, unequal=True).eval("c = c % 40")
    call = dict(**MODEL, **z, **design, weights="w", cluster="c")
    fit, step = mislib.validated(data, **call), 1e-6
    moved = [
        mislib.validated(
            data.assign(w=data["w"] * (1 + step * (data["c"] == c))), **call
        )
        for c in range(40)
    ]
    slopes = pd.DataFrame([(one.params - fit.params) / step for one in moved])
    found = np.sqrt((slopes**2).sum())
    assert np.allclose(found, fit.std_errors, rtol=1e-4)


@either
def test_a_useless_report_costs_nothing(z):
    frame = sample(400).assign(t=np.arange(400) % 2)
    errors = mislib.validated(population(frame), **MODEL, **z).std_errors
    assert errors["beta"] <= errors["beta_alone"] * (1 + 1e-9)


def test_errors_are_not_inflated_by_checking_the_likeliest_mistakes():
    """The seldom-checked rows weigh most, and here they are almost never wrong."""
    rng, n, fits = np.random.default_rng(0), 20_000, []
    for _ in range(200):
        true, luck = rng.random(n) < 0.4, rng.standard_normal(n)
        score = 3 * (true - 0.5) + 0.7 * luck + 0.7 * rng.standard_normal(n)
        odds = 0.1 + np.exp(-abs(score))
        data = pd.DataFrame(dict(y=true + luck, t=score > 0, p=600 * odds / odds.sum()))
        data["truth"] = np.where(rng.random(n) < data["p"], true, np.nan)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = mislib.validated(data, y="y", t="t", truth="truth", probability="p")
        fits.append([fit.params["beta"], fit.std_errors["beta"], bool(caught)])
    estimates, errors, warned = np.transpose(fits)
    assert 0.8 < np.median(errors) / estimates.std() < 1.3
    assert warned.mean() < 0.05


@pytest.mark.parametrize("cause", ["t == 1", "y > 1", "z == 1", "x > 1"])
def test_validation_that_depends_on_a_column_is_flagged(cause):
    data = sample()
    data["favoured"] = data.eval(cause)
    data["truth"] = data["t_star"].where(data["w"] < 0.6 + 0.4 * data["favoured"])
    with pytest.warns(
        mislib.IdentificationWarning, match=f"rows where '{cause[0]}' is"
    ):
        mislib.validated(data, **MODEL, z="z")
    mislib.validated(data, **MODEL, z="z", within="favoured")


def test_wrong_probabilities_and_thin_evidence_are_flagged():
    data = sample(size=30)
    with pytest.warns(mislib.ContradictedModelWarning, match=r"50\.0% was expected"):
        mislib.validated(data, **MODEL, probability=0.5)
    with pytest.warns(mislib.FewUnitsWarning, match="more data help"):
        mislib.validated(data.assign(truth=data["t_star"][:20]), **MODEL)
    with pytest.warns(mislib.FewUnitsWarning, match="values of 'c'"):
        mislib.validated(data.assign(truth=data["t_star"][:240]), **MODEL, cluster="c")


def test_with_no_error_seen_the_variance_allows_for_half_an_error_of_each_report():
    data = sample().eval("t = t_star")
    y, t, z = (data[name].to_numpy(float) for name in "ytz")
    fit = mislib.validated(data, y="y", t="t", z="z", truth="truth")
    everyone = mislib.iv(data, y="y", t="t", z="z")
    # A wrong report moves its row's influence by beta times the instrument's weight.
    moves = everyone.params["beta"] * (z - z.mean()) / np.cov(z, t, ddof=0)[0, 1]
    seen = data["truth"].notna().to_numpy()
    rates = np.array([0.5 / (np.sum(seen & (t == r)) + 1) for r in (0, 1)])
    extra = (1 / seen.mean() - 1) * rates[t.astype(int)] @ moves**2 / len(y) ** 2
    found = fit.std_errors["beta"] ** 2 - everyone.std_errors["beta"] ** 2
    assert found == pytest.approx(extra, rel=0.05)


def test_small_strata_keep_the_variance():
    """Two of each stratum's 20 rows are validated, and their mean takes half the spread."""
    rng, fits = np.random.default_rng(0), []
    for _ in range(200):
        data = draw(3000, rng).assign(stratum=np.arange(3000) // 20)
        data["truth"] = data["t_star"].where(data.index % 20 < 2)
        fit = METHODS["validated"].run(data, **MODEL, within="stratum")
        fits.append((fit.params["beta"], fit.std_errors["beta"]))
    estimates, errors = np.transpose(fits)
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=3 / np.sqrt(400))


def test_the_truth_may_be_coded_or_words_and_compare_takes_it():
    data = sample()
    expected = mislib.validated(data, **MODEL).params
    data["codes"] = (2 - data["truth"]).fillna(9)
    data["words"] = data["truth"].map({0: "No", 1: "yes"})
    data["flags"] = data["truth"].astype("boolean")
    for truth in (mislib.coded("codes", treated=1, missing=9), "words", "flags"):
        found = mislib.compare(data, **MODEL | dict(truth=truth), methods="validated")
        assert np.allclose(found.results["validated"].params, expected)
        assert found.results["validated"].nobs == len(data)


@pytest.mark.parametrize(
    "columns, options, message",
    [
        (dict(truth=np.nan), {}, "missing in every row"),
        (dict(truth=0), {}, "0 in every validated row"),
        ({}, dict(truth=mislib.coded("truth", unclear=9)), "cannot count as yes or no"),
        ({}, dict(probability=30), "at most 1"),
        (dict(p=0), dict(probability="p"), "above 0"),
        ({}, dict(probability="truth"), "Give every row its chance"),
        ({}, dict(within="truth"), "in within, has missing"),
        ({}, dict(within="t", probability=0.3), "not both"),
        (dict(s=lambda d: d["truth"].isna()), dict(within="s"), "at most one row"),
        (dict(y=lambda d: d["y"].where(d["truth"].isna())), {}, "use known_rates"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises((mislib.DataError, mislib.NotIdentifiedError), match=message):
        mislib.validated(sample(500).assign(**columns), **MODEL | options)


def test_powers_of_a_year_and_many_instrument_values_keep_their_meaning():
    frame = sample(600).assign(year=1990 + np.arange(600) % 25)
    frame["arm"] = pd.Categorical(frame["z"] * 20 + np.arange(600) % 19)
    people = population(frame.assign(w=1.0), 10**6)
    call = dict(y="y", z="arm", controls="year + I(year**2) + I(year**3)")
    with warnings.catch_warnings(action="ignore"):
        fit = mislib.validated(people, t="t", truth="truth", probability="p", **call)
        expected = mislib.iv(people, t="t_star", **call)
    assert fit.params["beta"] == pytest.approx(expected.params["beta"], rel=1e-7)
