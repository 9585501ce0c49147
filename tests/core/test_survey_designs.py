"""Strata, replicate weights, subsets, few clusters and many dummies."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import pytest
from scipy import stats

import mislib
from mislib import DataError, IdentificationWarning, NotIdentifiedError, replication
from mislib.designs import DiTragliaGarciaJimeno as Probit

REFERENCE = Path(__file__).parents[1] / "reference"
YTZ = dict(y="y", t="t", z="z")
STRATA = dict(weights="w", strata="stratum", cluster="psu")
FAY = mislib.Replicates([f"rep{r}" for r in range(1, 17)], scale=1 / 4)
JACKKNIFE = dict(cluster="village", errors="jackknife")
iv = partial(mislib.iv, **YTZ)
quiet = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


@pytest.fixture
def stratified():
    data = pd.read_csv(REFERENCE / "survey_1.csv")
    return data.assign(village=10 * data["stratum"] + data["psu"])


def trial(offered, villages=40, seed=0, size=25):
    """Offer the treatment to whole villages. It has no effect."""
    rng, village = np.random.default_rng(seed), np.arange(villages).repeat(size)
    z = village < offered
    t = rng.random(len(z)) < np.where(z, 0.8, 0.1)
    y = rng.standard_normal(villages)[village] + rng.standard_normal(len(z))
    return pd.DataFrame(dict(y=y, t=t, z=z, village=village))


def covers(result, truth):
    lower, upper = result.conf_int().loc["beta"]
    return lower <= truth <= upper


@quiet
@pytest.mark.parametrize(
    ("case", "options", "tolerance"),
    [
        ("ols, strata", STRATA, 1e-9),
        ("iv, strata", STRATA, 1e-9),
        ("iv, strata, subset old", STRATA | dict(subset="old"), 1e-9),
        ("ols, replicates", dict(weights="w", replicates=FAY), 0.03),
        ("iv, replicates", dict(weights="w", replicates=FAY), 0.03),
        ("iv, unweighted, jackknife of villages", JACKKNIFE, 0.03),
        (
            "iv, unweighted, clusters village and trade",
            dict(cluster=["village", "trade"]),
            1e-9,
        ),
    ],
)
def test_results_equal_those_of_r(stratified, case, options, tolerance):
    theirs = pd.read_csv(REFERENCE / "survey_1_answers.csv", index_col=0).loc[case]
    method = iv if case.startswith("iv") else partial(mislib.ols, y="y", t="t")
    fit = method(stratified, controls=["x"], **options)
    assert fit.params["beta"] == pytest.approx(theirs["beta"], rel=1e-9)
    assert fit.std_errors["beta"] == pytest.approx(theirs["se"], rel=tolerance)
    if "weights" in options:
        half = stats.t.ppf(0.975, theirs["df"]) * fit.std_errors["beta"]
        assert fit.df == theirs["df"]
        assert np.ptp(fit.conf_int().loc["beta"]) == pytest.approx(2 * half)
        assert fit.pvalues["beta"] == pytest.approx(
            2 * stats.t.sf(fit.params["beta"] / fit.std_errors["beta"], fit.df)
        )


@pytest.mark.parametrize("design", [STRATA, dict(weights="w", replicates=FAY)])
def test_groups_and_missing_rows_are_subsets_of_the_design(stratified, design):
    subset = iv(stratified, subset="old", **design)
    expected = [subset.params["beta"], subset.std_errors["beta"], subset.df]
    groups = iv(stratified, by="old", **design).groups
    found = groups.loc[("1", "beta"), ["estimate", "std_error", "df"]]
    np.testing.assert_allclose(found, expected)
    blanked = stratified.assign(y=stratified["y"].where(stratified["old"] == 1))
    np.testing.assert_allclose(iv(blanked, **design).cov, subset.cov)


def test_strata_with_no_clusters_sample_rows(stratified):
    rows = stratified.assign(row=stratified.index)
    rows.loc[:5, "stratum"] = np.nan
    fits = [iv(rows, strata="stratum", cluster=cluster) for cluster in (None, "row")]
    np.testing.assert_allclose(fits[0].cov, fits[1].cov)
    assert fits[0].df == fits[1].df == 1194 - 15


def test_a_lonely_unit_is_named(stratified):
    with pytest.raises(
        DataError, match=r"'stratum' is '7'.*one sampling unit.*subset="
    ):
        iv(stratified.query("village != 72"), **STRATA)
    one = stratified.assign(one=stratified["village"] == 72)
    with pytest.raises(DataError, match="'psu' has only one value"):
        iv(one, subset="one", **STRATA)
    with pytest.raises(NotIdentifiedError, match="no degrees of freedom"):
        iv(one, by="one", weights=STRATA["weights"], replicates=FAY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(replicates=FAY, cluster="psu"), "already carry the design"),
        (STRATA | dict(errors="jackknife"), "strata or errors"),
        (dict(errors="hc3"), "not one of"),
        (dict(cluster=["psu", "trade", "stratum"]), "two at most"),
        (dict(cluster=["village", "trade"], errors="jackknife"), "two at most"),
        (dict(replicates=["rep1", "rep2"]), "mislib.Replicates"),
        (dict(replicates=mislib.Replicates("rep1", 1)), "two or more"),
        (dict(replicates=mislib.Replicates(FAY.columns, 0)), "scale=0"),
        (dict(subset="stratum"), "must be binary"),
        (dict(absorb="z"), "cannot be in absorb"),
    ],
)
def test_bad_designs_are_refused(stratified, options, message):
    with pytest.raises(DataError, match=message):
        iv(stratified, **options)


def test_replicates_must_match_the_weights(stratified):
    factors = stratified[FAY.columns].div(stratified["w"], axis=0)
    for data, weights in [(stratified, None), (stratified.assign(**factors), "w")]:
        with pytest.warns(IdentificationWarning, match="do not scatter around"):
            iv(data, weights=weights, replicates=FAY)


@pytest.mark.parametrize("method", [mislib.mahajan, mislib.higher_moments])
def test_a_correction_has_the_errors_of_refitting(method):
    rng, data = np.random.default_rng(0), Probit(2, rho=0).draw(20_000)
    data["village"] = village = data.index // 500
    names = [f"rep{r}" for r in range(20)]
    data[names] = rng.choice([0.5, 1.5], (40, 20))[village]

    def beta(frame, **options):
        return method(frame, **YTZ, **options).params["beta"]

    moves = [beta(data, weights=name) - beta(data) for name in names]
    fit = method(data, **YTZ, replicates=mislib.Replicates(names, 4 / 20))
    assert fit.std_errors["beta"] == pytest.approx(np.linalg.norm(moves) / 5**0.5, 0.03)
    few = data.query("village < 24")  # Four of these have z = 1.
    moves = [beta(few.query("village != @g")) - beta(few) for g in range(24)]
    fit = method(few, **YTZ, **JACKKNIFE)
    expected = np.linalg.norm(moves) * np.sqrt(23 / 24)
    assert fit.std_errors["beta"] == pytest.approx(expected, 0.03)


@quiet
@pytest.mark.parametrize("cluster", [None, "village"])
@pytest.mark.parametrize(
    "effects",
    [{}, dict(absorb="village"), dict(absorb="age"), dict(controls="x + C(age)")],
)
def test_the_jackknife_of_least_squares_is_exact(cluster, effects):
    rng, n = np.random.default_rng(0), 60
    data = pd.DataFrame(dict(village=np.arange(n) ** 0.6 // 1.7, age=np.arange(n) % 6))
    data = data.assign(
        y=rng.normal(size=n),
        t=np.arange(n) % 5 < 2,
        x=rng.normal(size=n),
        w=1 + rng.random(n),
    ).query("village > 0")
    ols = partial(mislib.ols, y="y", t="t", weights="w", **dict(controls="x") | effects)
    fit, units = (
        ols(data, cluster=cluster, errors="jackknife"),
        data.get(cluster, data.index),
    )
    moves = [
        ols(data[units != g]).params["beta"] - fit.params["beta"] for g in set(units)
    ]
    expected = np.linalg.norm(moves) * np.sqrt(1 - 1 / len(moves))
    assert fit.std_errors["beta"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("offered", [1, 2, 4])
def test_few_offered_clusters_among_many_are_flagged(offered):
    with pytest.warns(IdentificationWarning) as caught:
        iv(trial(offered), cluster="village")
    assert any("Of the 40 values" in str(w.message) for w in caught)
    # With one, the jackknife has no answer either.
    assert any('errors="jackknife"' in str(w.message) for w in caught) == (offered > 1)


@quiet
def test_the_jackknife_covers_with_few_offered():
    with pytest.raises(NotIdentifiedError, match="single value of 'village'"):
        iv(trial(1), **JACKKNIFE)
    for offered in (2, 4):
        fits = [iv(trial(offered, seed=k), **JACKKNIFE) for k in range(200)]
        assert offered - 1 < fits[0].df < offered
        assert np.mean([covers(fit, 0) for fit in fits]) > 0.93


def test_clusters_count_only_where_the_comparison_is_made():
    """With village effects, only villages in which the offer varies carry the estimate."""
    data = trial(30, 60)
    data["z"] = data["z"].where(data["village"] >= 3, data.index % 2 == 0)
    data["t"] = data["z"] & (data.index % 7 > 0)
    with pytest.warns(IdentificationWarning, match="only about 3 carry"):
        iv(data, cluster="village", absorb="village")


@pytest.mark.parametrize("by_village", [True, False])
@pytest.mark.parametrize(
    "method", [mislib.iv, mislib.iv_bounds, mislib.robust_interval]
)
def test_a_balanced_trial_raises_no_warning(method, by_village):
    for seed in range(5):
        data = Probit().draw(3000, seed)
        data["village"] = data.index // 50 if by_village else data.index % 60
        assert method(data, **YTZ, cluster="village").report.df == np.inf


def test_a_summary_names_the_distribution_behind_a_p_value():
    data = mislib.designs.CommonGround().draw(3000, seed=0)
    data = data.assign(stratum=data.index % 15, psu=data.index % 2)
    for design, law in [({}, "chi2"), (dict(strata="stratum", cluster="psu"), "T2")]:
        fit = mislib.mahajan(data, **YTZ, **design)
        (test,) = fit.tests.values()
        usual = stats.chi2.sf(test.statistic, test.df)
        assert f"{law}({test.df}) = " in str(fit)
        assert np.isclose(test.pvalue, usual) == (law == "chi2")


def test_a_robust_interval_with_five_of_eleven_offered():
    data = Probit(2).draw(2400).iloc[:2200].assign(village=lambda d: d.index // 200)
    with pytest.raises(NotIdentifiedError, match=r'only 5. Add errors="jackknife" to'):
        mislib.robust_interval(data, **YTZ, cluster="village")
    found = mislib.robust_interval(data, **YTZ, **JACKKNIFE)
    assert 2 in found and 0 not in found and found.is_bounded


@quiet
def test_two_way_variances_are_never_negative():
    notes = []
    for seed in range(40):
        data = (
            Probit().draw(400, seed).assign(a=np.arange(400) % 3, b=np.arange(400) % 4)
        )
        fit = iv(data, cluster=["a", "b"])
        assert (np.diag(fit.cov) > 0).all() and np.isfinite(
            fit.report.first_stages[0].f
        )
        notes += fit.report.notes
    assert any("two-way variance was negative" in note for note in notes)


@pytest.mark.parametrize("effects", [dict(controls="C(pair)"), dict(absorb="pair")])
def test_many_dummies_are_flagged_unless_they_do_no_harm(effects):
    data = Probit(1, 0, 0).draw(300).assign(pair=np.arange(300) % 150)
    with pytest.warns(IdentificationWarning, match="use up 50% of the rows.*jackknife"):
        iv(data, **effects)
    clustered = iv(data, cluster="pair", **effects).std_errors["beta"]
    assert iv(data, errors="jackknife", **effects).std_errors["beta"] > clustered


@pytest.mark.parametrize(
    "name", ["mahajan", "sharp_set", "higher_moments", "robust_interval", "sensitivity"]
)
def test_corrections_refuse_small_groups(name):
    data = Probit(3, rho=0).draw(900).assign(family=np.arange(900) % 300)
    for effects in (dict(controls="C(family)"), dict(absorb="family")):
        with pytest.raises(ValueError, match="not the error"):
            getattr(mislib, name)(data, **YTZ, **effects)


@pytest.mark.parametrize("linked", ["at random", "in a chain"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_absorbed_effects_equal_pyfixests(linked, weights):
    rng, n = np.random.default_rng(0), 20_000
    a = rng.integers(100, size=n)
    b = (
        rng.integers(300, size=n)
        if linked == "at random"
        else a // 4 + rng.integers(2, size=n)
    )
    data = (
        Probit()
        .draw(n)
        .assign(a=a, b=b, w=rng.uniform(1, 9, n), x=rng.normal(size=n) + a)
    )
    data["y"] += data["x"] + 100 * np.sin(a) + b + 1e6
    ours = iv(data, controls="x", absorb=["a", "b"], weights=weights, cluster="a")
    theirs = pyfixest.feols(
        "y ~ x | a + b | t ~ z",
        data.assign(y=data["y"] - 1e6),
        weights=weights,
        vcov={"CRV1": "a"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12, fixef_maxiter=10**6),
    )
    np.testing.assert_allclose(ours.params, theirs.coef()[["t", "x"]], 1e-7)
    np.testing.assert_allclose(ours.std_errors, theirs.se()[["t", "x"]], 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        partial(mislib.mr_late, ta="ta", tb="tb", pairwise=True),
        partial(mislib.iv_drop, ta="ta", tb="tb", by="z2"),
        partial(mislib.mr_late_levels, t="t"),
        partial(mislib.iv_bounds, t="t"),
        partial(mislib.xi_bounds, t="t", xi=0.9),
    ],
)
def test_absorbing_is_a_regression_on_dummies(survey, call):
    fit = partial(call, survey, y="y", z="z", weights="w")
    absorbed = fit(controls="x", absorb=["age", "region"])
    np.testing.assert_allclose(
        absorbed.tidy(), fit(controls="x + C(age) + region").tidy(), 1e-7, 1e-12
    )


def test_what_the_effects_absorb_is_named(survey):
    data = survey.assign(decade=survey["age"] // 10, offer=survey["village"] % 2)
    assert "'decade'" in str(
        iv(data, controls="decade", absorb=["age", "village"]).report.notes
    )
    with pytest.raises(NotIdentifiedError, match="'offer' does not vary"):
        mislib.iv(data, y="y", t="t", z="offer", absorb=["age", "village"])


def judges(strictness, seed=0):
    rng = np.random.default_rng(seed)
    judge, error = rng.integers(0, 50, 3000), rng.standard_normal(3000)
    t = strictness * (judge - 25) + error + rng.standard_normal(3000) > 0
    return pd.DataFrame(dict(y=error, t=t, z=pd.Categorical(judge), judge=judge))


def test_an_instrument_that_names_the_clusters_is_flagged():
    with pytest.warns(IdentificationWarning) as caught:
        fit = iv(judges(0), cluster="judge")
    assert fit.report.first_stages[0].f == pytest.approx(1, abs=0.7)
    assert "singular" in str(caught[0].message)


def test_many_weak_instruments_are_flagged():
    with pytest.warns(IdentificationWarning, match="Many weak instruments: 49"):
        iv(judges(0.08))
    with warnings.catch_warnings(action="error"):
        iv(judges(0.5))


@pytest.mark.parametrize(
    ("method", "formula", "columns"),
    [
        (mislib.iv, "z + z:age + I(z2 * 2)", ["z", "product", "z2"]),
        (mislib.iv, "C(z)", "label"),
        (mislib.iv_bounds, "C(z) * z2", ["z", "z2"]),
        (mislib.sharp_set, "I(z > 0)", "high"),
    ],
)
def test_z_may_be_a_formula(survey, method, formula, columns):
    z = survey["z"].mask(survey.index < 5)
    data = survey.assign(z=z, product=z * survey["age"], label=z.astype("category"))
    data["high"] = np.sign(z)
    fits = [method(data, y="y", t="t", z=z, controls="age") for z in (formula, columns)]
    np.testing.assert_allclose(fits[0].tidy(), fits[1].tidy(), atol=1e-12)
    with pytest.raises(DataError, match="given as y"):
        method(data, y="y", t="t", z="z + y")


def test_every_stored_design_covers_or_warns():
    table = replication.results("book-designs")
    table = table.pivot_table("value", ["scenario", "estimator"], "statistic")
    uncured = table.index.get_level_values(0).str.endswith(("clustered", "robust"))
    assert (table.loc[~uncured, "coverage_pct"] >= 93).all()
    assert (table.loc[uncured, "warned_pct"] == 100).all()
