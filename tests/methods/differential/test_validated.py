import warnings

import numpy as np
import pandas as pd
import pytest
from validation_design import draw

import mislib
from mislib.methods.differential import validation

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
        assert np.allclose(fit.params.iloc[2:], rates)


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
    monkeypatch.setattr(validation, "best_trust", lambda cov: 0.6 + 0 * cov[..., 0, 0])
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


@either
@pytest.mark.simulation
def test_coverage_and_false_alarms(z):
    rng, count = np.random.default_rng(0), 200
    options = dict(**z, probability="p", weights="w", cluster="c")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frames = (draw(500, rng, bool(z), unequal=True, size=5) for _ in range(count))
        fits = [mislib.validated(frame, **MODEL, **options) for frame in frames]
    covered = [abs(f.params["beta"] - 1) < 1.96 * f.std_errors["beta"] for f in fits]
    assert abs(np.mean(covered) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / count)
    assert sum("not as random" in str(one.message) for one in caught) <= 0.02 * count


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
    thin = {
        "50.0% was expected": (data, dict(probability=0.5)),
        "about 40 validated rows": (data.assign(truth=data["t_star"][:40]), {}),
        "about 0 wrong reports": (data.eval("t = t_star"), {}),
        "about 10 validated values of 'c'": (
            data.assign(truth=data["t_star"][:300]),
            dict(cluster="c"),
        ),
        "about 5 validated rows in each": (
            data.assign(truth=data["t_star"].where(data.index % 30 < 5)),
            dict(within="c"),
        ),
    }
    for message, (frame, options) in thin.items():
        with pytest.warns(mislib.IdentificationWarning, match=message):
            mislib.validated(frame, **MODEL, **options)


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
        ({}, dict(absorb="c"), "cannot take absorb"),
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
