"""`validated` with every coefficient, terms that hold the treatment, and fixed effects."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf

import mislib
from mislib.registry import METHODS
from mislib.replication.studies import audit

ROLES = dict(y="y", t="t", truth="truth")
OWN = ["beta_alone", "alpha0", "alpha1"]
quiet = METHODS["validated"].run


def panel(rng, firms=300, years=4, checked=60, whole=True):
    """A firm's label is wrong one time in ten. The effect is 1, and later 2."""
    firm, year = np.divmod(np.arange(firms * years), years)
    level, n = rng.standard_normal(firms), firms * years
    group = 1 * (rng.standard_normal(firms) + 0.5 * level > 0.3)
    label = group ^ (rng.random(firms) < 0.1)
    known = (rng.permutation(firms) < checked)[firm]
    if not whole:
        known = rng.permutation(known)
    x, post, true = rng.standard_normal(n), 1 * (year >= years // 2), group[firm]
    columns = dict(firm=firm, year=year, post=post, x=x, t=label[firm], true=true)
    data = pd.DataFrame(columns | dict(truth=np.where(known, true, np.nan)))
    y = true * (1 + post) + level[firm] + 0.2 * year + 0.5 * x
    return data.assign(y=y + 0.5 * rng.standard_normal(n))


def places(rng, n=3000, checked=200, count=51):
    """The share treated and the outcome both differ by place. The effect is 1."""
    place, level = rng.integers(count, size=n), rng.standard_normal(count)
    x, z, job = rng.standard_normal(n), rng.integers(2, size=n), rng.integers(9, size=n)
    true = 1 * (rng.standard_normal(n) + 0.5 * level[place] + z > 0.8)
    y = true + level[place] + 0.5 * x + 0.1 * job + rng.standard_normal(n)
    data = pd.DataFrame(dict(y=y, x=x, z=z, place=place, job=job, true=true))
    data["t"] = true ^ (rng.random(n) < 0.1)
    data["truth"] = np.where(np.arange(n) < checked, true, np.nan)
    return data.assign(w=rng.uniform(1, 3, n), village=np.arange(n) % 150)


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "options",
    [
        dict(),
        dict(controls="x + C(job) + t:x + t:C(job)", weights="w", cluster="village"),
        dict(controls="x + t:x", absorb=["place", "job"]),
        dict(controls="x + t:x", absorb="job", errors="jackknife", cluster="village"),
        dict(controls="x + C(place)", z="z", strata="job"),
        dict(controls=["x"], z="z", absorb="place", errors="jackknife"),
        dict(controls="x + t:x", by="z"),
    ],
    ids=str,
)
def test_with_every_row_validated_all_is_as_in_the_plain_regression(options):
    data = places(rng()).eval("truth = true")
    fit = mislib.validated(data, **ROLES, **options)
    method = mislib.iv if "z" in options else mislib.ols
    plain = method(data.eval("t = true"), y="y", t="t", **options)
    names = plain.params.index
    assert fit.params.index.drop(OWN).equals(names)
    np.testing.assert_allclose(fit.params[names], plain.params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov.loc[names, names], plain.cov, 1e-8, 1e-13)


@pytest.mark.parametrize(
    "terms", ["post + t:post", "t*post*x", "C(year) + t:C(year)", "x + I(t * x**2)"]
)
def test_ols_takes_such_terms_as_statsmodels_does(terms):
    data = panel(rng())
    theirs = smf.ols(f"y ~ t + {terms}", data).fit(cov_type="HC0")
    data["t"] = data["t"].map({1: "in", 0: "out"})
    t = mislib.coded("t", treated="in", untreated="out")
    fit = mislib.ols(data, y="y", t=t, controls=terms)
    ours = fit.tidy().rename({"beta": "t", "intercept": "Intercept"})
    np.testing.assert_allclose(ours.loc[theirs.params.index, "estimate"], theirs.params)
    np.testing.assert_allclose(ours.loc[theirs.bse.index, "std_error"], theirs.bse)


def test_a_group_that_the_effects_absorb_leaves_its_interactions():
    data = panel(rng())
    call = dict(y="y", t="t", absorb=["firm", "year"], cluster="firm")
    fit = mislib.ols(data, **call, controls="x + t:post")
    theirs = pyfixest.feols("y ~ t:post + x | firm + year", data).coef()
    np.testing.assert_allclose(fit.params[theirs.index], theirs)
    assert "beta" not in fit.params and "There is no beta" in fit.summary()
    assert [label.get_text() for label in fit.plot().get_yticklabels()] == [
        "t:post",
        "x",
    ]


@pytest.mark.parametrize(
    "options",
    [
        dict(controls="x + post + t:post + t:x"),
        dict(controls="x + t:C(year)", absorb=["year"]),
    ],
)
def test_every_coefficient_is_exact_in_a_population(options):
    frame = panel(rng(), firms=100).assign(p=lambda d: 0.1 + 0.3 * (d["y"] > 1))
    known = frame.assign(truth=frame["true"], probability=frame["p"] / len(frame))
    rest = frame.assign(truth=np.nan, probability=(1 - frame["p"]) / len(frame))
    people = mislib.Population(pd.concat([known, rest]), 10**6)
    fit = mislib.validated(people, **ROLES, **options, probability="p")
    plain = quiet(frame.eval("truth = true"), **ROLES, **options).params
    np.testing.assert_allclose(fit.params[plain.index], plain, rtol=1e-8)


@pytest.mark.parametrize("absorb", [["job"], ["place"], ["job", "place", "village"]])
@pytest.mark.parametrize(
    "options", [{}, dict(z="z"), dict(weights="w", cluster="village")], ids=str
)
def test_absorbing_gives_the_same_as_dummies(absorb, options):
    data, terms = places(rng(), checked=600), "x" if "z" in options else "x + t:x"
    fit = mislib.validated(data, **ROLES, **options, controls=terms, absorb=absorb)
    terms += "".join(f" + C({name})" for name in absorb)
    dummies = mislib.validated(data, **ROLES, **options, controls=terms)
    np.testing.assert_allclose(
        fit.tidy(), dummies.tidy().loc[fit.params.index], 1e-6, 1e-9
    )


@pytest.mark.parametrize("whole", [True, False])
def test_the_estimate_with_many_dummies_by_plain_numpy(whole, monkeypatch):
    """Each pair of errors is weighted by the chance that both were seen."""
    monkeypatch.setattr(
        "mislib.methods.differential.two_phase.best_trust",
        lambda c: 1 + 0 * c[..., 0, 0],
    )
    data = panel(rng(), firms=100, checked=40, whole=whole).iloc[7:]
    data = data.assign(t=data["t"] * data["post"], truth=data["truth"] * data["post"])
    call = dict(absorb=["firm", "year"], cluster="firm", probability=0.4)
    fit = quiet(data, **ROLES, **call)
    dummies = pd.get_dummies(data[["firm", "year"]].astype(str)).to_numpy(float)
    rest = np.eye(len(data)) - dummies @ np.linalg.pinv(dummies)
    y, t, unit = data["y"], data["t"], data["firm"] if whole else data.index
    errors = (data["truth"] - t).fillna(0).to_numpy()
    both = np.where(np.equal.outer(np.array(unit), np.array(unit)), 0.4, 0.4**2)
    square = t @ rest @ (t + 2 * errors / 0.4) + errors @ (rest / both) @ errors
    assert fit.params["beta"] == pytest.approx((t + errors / 0.4) @ rest @ y / square)


def test_too_many_levels_to_invert_change_little(monkeypatch):
    data, call = places(rng()), dict(**ROLES, absorb=["place", "village"])
    exact = mislib.validated(data, **call)
    monkeypatch.setattr("mislib.core.absorb._EXACT_LEVELS", 10)
    gap = mislib.validated(data, **call).params["beta"] - exact.params["beta"]
    assert 0 < abs(gap) < 0.05 * exact.std_errors["beta"]


@pytest.mark.parametrize(
    "design",
    [dict(strata="firm"), dict(absorb="firm"), dict(controls="C(firm) + t:post")],
)
def test_what_was_validated_whole_becomes_the_cluster(design):
    data = panel(rng(), firms=200, checked=120)
    call = dict(**ROLES, controls="post + t:post") | design
    fit = quiet(data, **call)
    call.pop("strata", None)
    pd.testing.assert_frame_equal(fit.cov, quiet(data, **call, cluster="firm").cov)
    assert any("so those are the clusters" in note for note in fit.report.notes)
    by_row = quiet(panel(rng(), firms=200, checked=120, whole=False), **call | design)
    assert not any("whole values" in note for note in by_row.report.notes)


def test_clusters_that_cut_across_what_was_validated_draw_advice_that_works():
    data = panel(rng(), firms=400, checked=200).assign(day=lambda d: d.index % 97)
    call = dict(**ROLES, controls="t:post", absorb=["firm", "year"])
    cautions = dict(quiet(data, **call, cluster="day").cautions)
    assert cautions["contradicted model"].endswith("Pass cluster='firm'.")
    mislib.validated(data, **call, cluster="firm")


@pytest.mark.parametrize("blank", ["post == 1", "post == 0", "post == 1 and t == 1"])
def test_a_cell_with_no_validated_row_is_named(blank):
    data = panel(rng())
    data.loc[data.eval(blank), "truth"] = np.nan
    with pytest.raises(
        mislib.NotIdentifiedError, match="cell of 't:post' has no valid"
    ):
        mislib.validated(data, **ROLES, controls="post + t:post")


@pytest.mark.parametrize(
    "term", ["center(t):x", "I((t - t.mean()) * x)", "C(t * x > 9)"]
)
def test_a_term_that_depends_on_other_rows_is_refused(term):
    data = places(rng()).assign(x=lambda d: d["x"] + 20 * (d.index == d["t"].argmax()))
    with pytest.raises(mislib.DataError, match="plain factor of a product"):
        mislib.validated(data, **ROLES, controls=term)


def test_other_methods_refuse_such_a_term_and_say_why():
    call = dict(y="y", t="t", z="z", controls="x + t:x")
    table = mislib.compare(places(rng()), **call, truth="truth").table
    assert table.loc["ols", "reason"] == ""
    for name in ("iv", "mahajan", "iv_bounds", "validated"):
        assert "misreported too" in table.loc[name, "reason"]


CASES = {
    "dummies": (places, dict(controls="x + C(place)"), {"beta": 1, "x": 0.5}),
    "small groups": (
        lambda rng: places(rng, checked=600, count=300),
        dict(absorb="place", cluster="place"),
        {"beta": 1},
    ),
    "event study": (
        lambda rng: panel(rng, firms=800, checked=300),
        dict(controls="x + t:C(year)", absorb=["firm", "year"]),
        {"t:C(year)[T.1]": 0, "t:C(year)[T.3]": 1, "x": 0.5},
    ),
    "whole strata": (
        lambda rng: panel(rng, firms=200, years=10, checked=100),
        dict(controls="post + t:post", strata="firm"),
        {"t:post": 1},
    ),
}


@pytest.mark.simulation
@pytest.mark.parametrize("case", CASES)
def test_estimates_are_centred_and_intervals_cover(case):
    (draw, options, truths), source, count = CASES[case], rng(), 200
    fits = [quiet(draw(source), **ROLES, **options) for _ in range(count)]
    for name, truth in truths.items():
        found = pd.DataFrame([fit.tidy().loc[name] for fit in fits])
        spread = found["estimate"].std()
        # A ratio's mean is a little off, even with no dummies, so this takes the median.
        assert abs(found["estimate"].median() - truth) < 4 * spread / np.sqrt(count)
        assert found.eval(f"lower < {truth} < upper").mean() > 0.95 - 3 * 0.0154
        assert found["std_error"].median() < 1.3 * spread
    assert np.mean([bool(fit.cautions) for fit in fits]) < 0.1


@pytest.mark.parametrize("sampling", ["fay", "jackknife"])
def test_effects_within_the_units_of_replicates_draw_no_warning(sampling):
    values = audit.DESIGNS[f"sampling {sampling}"]
    design = audit.audited("validated(z=None)[t:post]", values)
    data = design.draw(2000, np.random.default_rng(0))
    call = dict(y="y", t="true", **design.options() | {"controls": "true:post"})
    assert not mislib.ols(data, **call).cautions
    # Each firm's two rows now lie in different units.
    across = data.assign(firm=(data["firm"] + data["post"] * 2) % 2000)
    with pytest.warns(mislib.FewUnitsWarning, match="use up 50% of the rows"):
        mislib.ols(across, **call)
