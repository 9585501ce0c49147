"""Intervals and tests that once failed in silence, each beside a well-behaved twin.

A warning on everything would hide these faults too. So each test names the kind of
caution that its design may draw, and its twin must draw none.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import mislib
from mislib.practice.monte_carlo import score
from mislib.registry import METHODS
from mislib.replication.studies.audit import DESIGNS, audited

YT, YTZ = dict(y="y", t="t"), dict(y="y", t="t", z="z")
CHECKED = dict(YT, truth="truth")
FEW, WEAK = "few units", "weak identification"


def run(name, data, **options):
    return METHODS[name].run(data, **options)


def kinds(result):
    return {caution.kind for caution in result.cautions}


def coin(chance, n, rng):
    return (rng.random(n) < chance) * 1


def report(truth, alpha0, alpha1, rng):
    return coin(np.where(truth == 1, 1 - alpha1, alpha0), len(truth), rng)


def many(name, draw, count, **options):
    """Return the answers to so many samples, leaving out the refusals."""
    rng, found = np.random.default_rng(0), []
    for _ in range(count):
        try:
            found.append(run(name, draw(rng), **options))
        except mislib.NotIdentifiedError:
            continue
    return found


def at_most(share, events, count):
    """Allow for three Monte Carlo standard errors."""
    return sum(events) / count <= share + 3 * np.sqrt(share * (1 - share) / count)


def assert_keeps_promise(name, draw, beta, count, kind=None, **options):
    """Silent misses are rare, and only cautions of this kind are common."""
    found = many(name, draw, count, **options)
    misses = [not (one.cautions or score(one, beta).covers) for one in found]
    assert at_most(0.05, misses, count)
    assert at_most(0.02, [bool(kinds(one) - {kind}) for one in found], count)
    assert kind is None or any(kind in kinds(one) for one in found)
    return found


# Few units


def some_treated(treated, n=500):
    t = (np.arange(n) < treated) * 1
    return lambda rng: pd.DataFrame({"y": t + rng.standard_normal(n), "t": t})


@pytest.mark.parametrize(("treated", "kind"), [(5, FEW), (30, None), (250, None)])
def test_few_treated_rows(treated, kind):
    found = assert_keeps_promise("ols", some_treated(treated), 1, 600, kind, **YT)
    # The t interval covers, whether or not it warned.
    assert at_most(0.05, [not score(one, 1).covers for one in found], 600)
    assert np.isinf(found[0].df) == (treated == 250)


@pytest.mark.parametrize(("treated", "kind"), [(40, FEW), (1000, None)])
def test_a_small_arm_that_happens_to_lack_the_rare_event(treated, kind):
    def draw(rng, n=2000):
        return pd.DataFrame({"y": coin(0.03, n, rng), "t": np.arange(n) < treated})

    assert_keeps_promise("ols", draw, 0, 300, kind, **YT)


def offered_in(units, kind, n=2000):
    """Return 20 strata of two units, of which some get the offer, and their replicates."""
    rng, unit = np.random.default_rng(0), np.arange(n) // 50
    z, w = np.isin(unit, units) * 1, rng.uniform(1, 3, n)
    t = coin(0.15 + 0.6 * z, n, rng)
    y = t + rng.standard_normal(n) + 0.3 * rng.standard_normal(40)[unit]
    factors, scale = {
        "fay": (1 + hadamard(32)[:, 1 + unit // 2] * (-1) ** unit / 2, 4 / 32),
        "jackknife": ((np.arange(40)[:, None] != unit) * 40 / 39, 39 / 40),
    }[kind]
    columns = {f"r{r}": w * row for r, row in enumerate(factors)}
    data = pd.DataFrame(
        dict(y=y, t=t, z=z, w=w, unit=unit, stratum=unit // 2) | columns
    )
    return data, mislib.Replicates(list(columns), scale)


@pytest.mark.parametrize("kind", ["fay", "jackknife"])
@pytest.mark.parametrize(
    ("units", "expected"), [([0], {FEW}), (range(0, 40, 2), set())]
)
def test_replicates_notice_that_one_unit_carries_the_estimate(kind, units, expected):
    data, replicates = offered_in(list(units), kind)
    for design in (dict(strata="stratum", cluster="unit"), dict(replicates=replicates)):
        fit = run("iv", data, **YTZ, weights="w", **design)
        assert kinds(fit) == expected
        assert fit.df < 2 if expected else fit.df >= 20


def test_a_subset_of_whole_units_keeps_its_degrees_of_freedom():
    """Eight units lie in seven strata, each of which has one comparison to give."""
    data, _ = offered_in([], "fay")
    data["rural"] = data["unit"].isin([0, 1, 2, 4, 6, 8, 10, 12])
    design = dict(YT, strata="stratum", cluster="unit")
    fit = run("ols", data, **design, subset="rural")
    assert (fit.df, kinds(fit)) == (7, set())
    assert run("ols", data, **design).df == 20


@pytest.mark.parametrize(("pairs", "expected"), [(250, {FEW}), (0, set())])
@pytest.mark.parametrize("effects", [dict(absorb="g"), dict(controls="C(g)")])
def test_singletons_do_not_hide_the_warning_about_pairs(pairs, expected, effects):
    rng, row = np.random.default_rng(0), np.arange(900)
    t = rng.integers(0, 2, 900)
    # The first rows are in pairs, or else in two large groups. The rest are alone.
    group = np.where(row < 250, row // 2 if pairs else row % 2, row)
    data = pd.DataFrame(dict(y=t + rng.normal(size=900), t=t, g=group))
    assert kinds(run("ols", data, **YT, **effects)) == expected


@pytest.mark.parametrize(
    "effects", [dict(absorb="stratum"), dict(controls="C(stratum)")]
)
def test_stratum_effects_cost_a_stratified_design_nothing(effects):
    data, _ = offered_in([], "fay")

    def draw(rng):
        shocks = rng.normal(0, 0.3, 40)[data["unit"]] + rng.normal(size=2000)
        return data.assign(y=data["t"] + shocks)

    options = dict(YT, weights="w", cluster="unit", strata="stratum", **effects)
    assert_keeps_promise("ols", draw, 1, 200, **options)
    # If whole units are compared, the effects leave a stratum's two with equal totals.
    paired, _ = offered_in(range(0, 40, 2), "fay")
    assert kinds(run("ols", paired, **options)) == {FEW}


@pytest.mark.parametrize(("crosses", "expected"), [(1, {"suspect input"}), (0, set())])
def test_clusters_that_cross_the_strata_are_not_split_in_silence(crosses, expected):
    rng, village = np.random.default_rng(0), np.arange(4000) // 100
    age = rng.integers(0, 8, 4000)
    # In the twin, a number means another village in each stratum.
    shocks = rng.normal(0, 0.5, (8, 40))[0 if crosses else age, village]
    data = pd.DataFrame(dict(y=shocks + rng.normal(size=4000), t=village % 2, age=age))
    fit = run(
        "ols", data.assign(village=village), **YT, cluster="village", strata="age"
    )
    assert kinds(fit) == expected


@pytest.mark.parametrize("effects", [dict(absorb="g"), dict(controls="C(g)")])
def test_an_outcome_that_the_fixed_effects_explain(effects):
    rng, group = np.random.default_rng(0), np.arange(1000) // 50
    y = rng.normal(size=20)[group]
    data = pd.DataFrame(dict(y=y, t=rng.integers(0, 2, 1000), g=group))
    with pytest.raises(mislib.NotIdentifiedError, match="explain all of 'y'"):
        run("ols", data, **YT, **effects)
    varied = data.assign(y=y + 1e-3 * rng.normal(size=1000))
    assert not run("ols", varied, **YT, **effects).cautions


@pytest.mark.parametrize("sites", [26, 400])
def test_the_test_of_a_common_effect_keeps_its_size_with_clusters(sites):
    def draw(rng, n=24_000):
        z = rng.integers(3, size=n)
        true = coin(0.2 + 0.3 * z, n, rng)
        t = report(true, 0.08 + 0.02 * z, 0.15 - 0.02 * z, rng)
        data = dict(y=true + 0.25 * rng.standard_normal(n), t=t, z=z)
        places = dict(group=rng.integers(12, size=n), site=np.arange(n) % sites)
        return pd.DataFrame(data | places)

    found = many("varying_rates", draw, 25, **YTZ, by="group", cluster="site")
    assert len(found) > 20
    assert at_most(0.05, [f.tests["common_effect"].pvalue < 0.05 for f in found], 25)
    assert not any(FEW in kinds(one) for one in found)


# Validation samples


def rare_outcome(n, checked, base=0.02):
    def draw(rng):
        true = coin(0.3, n, rng)
        y, t = coin(base + 0.03 * true, n, rng), report(true, 0.05, 0.25, rng)
        return pd.DataFrame(dict(y=y, t=t, truth=pd.Series(true)[:checked]), range(n))

    return draw


@pytest.mark.parametrize(
    ("checked", "base", "kind"), [(200, 0.02, FEW), (1000, 0.4, None)]
)
def test_validated_with_a_rare_outcome(checked, base, kind):
    draw = rare_outcome(20_000, checked, base)
    found = assert_keeps_promise("validated", draw, 0.03, 150, kind, **CHECKED)
    assert at_most(0.05, [not score(one, 0.03).covers for one in found], 150)


@pytest.mark.parametrize("base", [0.02, 0.4])
def test_the_test_of_non_differential_errors_keeps_its_size(base):
    found = many("validated", rare_outcome(3000, 800, base), 150, **CHECKED)
    tests = [one.tests["non-differential_errors"] for one in found]
    assert at_most(0.05, [test.pvalue < 0.05 for test in tests], 150)


@pytest.mark.parametrize(("share", "kind"), [(0.02, FEW), (0.4, None)])
def test_validated_with_a_rare_true_treatment(share, kind):
    def draw(rng, n=2000):
        true = coin(share, n, rng)
        y, t = true + rng.normal(size=n), report(true, 0.1, 0.1, rng)
        known = np.where(np.arange(n) < (200 if kind else 400), true, np.nan)
        return pd.DataFrame(dict(y=y, t=t, truth=known))

    assert_keeps_promise("validated", draw, 1, 300, kind, **CHECKED)


@pytest.mark.parametrize(("noes", "kind"), [(100, FEW), (4000, None)])
def test_validated_doubts_a_stratum_that_showed_no_error(noes, kind):
    def draw(rng, n=10_000):
        true = rng.random(n) < 0.05
        t = np.where(true, rng.random(n) > 0.3, rng.random(n) < 0.02)
        y = 1.5 * (true & t) + rng.normal(size=n)  # So the true gap is 0.7 * 1.5.
        data = pd.DataFrame(dict(y=y, t=t, true=true * 1))
        seen = data.groupby("t").cumcount() < np.where(t, 100, noes)
        return data.assign(truth=data["true"].where(seen))

    assert_keeps_promise("validated", draw, 1.05, 200, kind, **CHECKED, within="t")


@pytest.mark.parametrize("traits", [10, 0])
def test_with_every_row_validated_the_jackknife_is_that_of_iv(traits):
    rng, n = np.random.default_rng(0), 1800
    g = np.arange(n) // 60
    true = coin(0.15 + 0.6 * (g % 2), n, rng)
    y = true + rng.standard_normal(n) + 0.5 * rng.standard_normal(30)[g]
    x = {f"x{j}": rng.standard_normal(30)[g] for j in range(traits)}
    t = report(true, 0.05, 0.15, rng)
    data = pd.DataFrame(dict(y=y, t=t, truth=true, z=g % 2, g=g) | x)
    design = dict(y="y", z="z", controls=list(x), cluster="g", errors="jackknife")
    plain = run("iv", data, t="truth", **design)
    fit = run("validated", data, t="t", truth="truth", **design)
    np.testing.assert_allclose(fit.tidy().loc["beta"], plain.tidy().loc["beta"], 1e-8)
    assert not fit.cautions


def test_known_rates_with_irrelevant_dummies_is_unbiased():
    rng, n, shifts = np.random.default_rng(0), 3000, []
    for _ in range(40):
        true = coin(0.3, n, rng)
        y, t = 2 * true + rng.standard_normal(n), report(true, 0.1, 0.25, rng)
        w, state = np.exp(0.7 * rng.standard_normal(n)), rng.integers(50, size=n)
        data = pd.DataFrame(dict(y=y, t=t, w=w, state=state))
        design = dict(YT, alpha0=0.1, alpha1=0.25, weights="w")
        plain = run("known_rates", data, **design)
        fit = run("known_rates", data, controls="C(state)", **design)
        assert kinds(fit) <= {"contradicted model"}
        shifts.append(fit.params["beta"] - plain.params["beta"])
    assert abs(np.mean(shifts)) < 3 * np.std(shifts) / np.sqrt(len(shifts))


# Weak identification, and assumptions that fail


@pytest.mark.parametrize(("beta", "kind"), [(0.3, WEAK), (1.5, None)])
def test_chen_hu_lewbel_with_a_modest_effect(beta, kind):
    def draw(rng, n=5000):
        true = coin(0.45, n, rng)
        y = beta * true + rng.standard_normal(n)
        return pd.DataFrame({"y": y, "t": report(true, 0.03, 0.15, rng)})

    found = many("chen_hu_lewbel", draw, 200, **YT)
    assert at_most(
        0.05, [not (f.cautions or score(f, beta).covers) for f in found], 200
    )
    assert (
        np.mean([kinds(one) >= {kind} if kind else not kinds(one) for one in found])
        > 0.9
    )


@pytest.mark.parametrize("name", ["mahajan", "lewbel"])
def test_a_rare_treatment_is_not_mistaken_for_a_common_one(name):
    """Noise can pick a solution in which nearly all are treated, and most deny it."""
    for share in (0.02, 0.4):
        design = audited(name, DESIGNS["start"] | dict(share=share, effect=3))
        found = many(name, partial(design.draw, 10_000), 200, **YTZ)
        quiet = [one for one in found if not one.cautions]
        assert at_most(0.07, [not score(one, 3).covers for one in quiet], len(found))
        is_doubted = any("contradicted model" in kinds(one) for one in found)
        assert is_doubted if share == 0.02 else len(quiet) >= 190


@pytest.mark.parametrize(("stage", "kind"), [(0.15, WEAK), (0.4, None)])
def test_varying_rates_is_not_quiet_just_when_luck_shrinks_its_error(stage, kind):
    design = audited("varying_rates", DESIGNS["start"] | dict(stage=stage, effect=3))
    found = many("varying_rates", partial(design.draw, 20_000), 100, **YTZ)
    assert at_most(0.02, [(WEAK in kinds(one)) != bool(kind) for one in found], 100)


@pytest.mark.parametrize(("stage", "kind"), [(0.06, WEAK), (0.5, None)])
def test_iv_with_a_weak_instrument_and_strong_selection(stage, kind):
    def draw(rng, n=1000):
        z, rank = coin(0.5, n, rng), rng.random(n)
        t = rank < 0.25 + stage * z
        return pd.DataFrame(dict(y=t - 4 * rank + 0.3 * rng.normal(size=n), t=t, z=z))

    found = assert_keeps_promise("iv", draw, 1, 400, kind, **YTZ)
    assert at_most(0.05, [not score(one, 1).covers for one in found], 400)


@pytest.mark.parametrize("outcome", ["log-normal", "count", "normal"])
def test_the_default_robust_interval_when_the_effect_is_proportional(outcome):
    def draw(rng, n=5000):
        z = coin(0.5, n, rng)
        true = coin(0.25 + 0.45 * z, n, rng)
        y = {
            "log-normal": np.exp(0.7 * rng.standard_normal(n) - 0.245) * (1 + true / 2),
            "count": rng.poisson(1 + true / 2),
            "normal": rng.standard_normal(n) + true / 2,
        }[outcome]
        return pd.DataFrame({"y": y, "t": report(true, 0.05, 0.2, rng), "z": z})

    found = assert_keeps_promise("robust_interval", draw, 0.5, 100, **YTZ, draws=1000)
    uses = ["three moments" in one.report.assumptions for one in found]
    assert uses == [outcome == "normal"] * 100
    kept = run(
        "robust_interval", draw(np.random.default_rng(0)), **YTZ, equalities="always"
    )
    assert "three moments" in kept.report.assumptions


@pytest.mark.parametrize(("rho", "kind"), [(0, None), (0.5, "contradicted model")])
def test_rates_below_zero_raise_an_alarm_only_beyond_sampling_error(rho, kind):
    design = mislib.designs.DiTragliaGarciaJimeno(1, alpha0=0, alpha1=0, rho=rho)
    found = many("mahajan", lambda rng: design.draw(20_000, rng), 40, **YTZ)
    assert np.mean([(one.params < 0).any() for one in found]) > 0.5
    assert at_most(0.02, [kinds(one) != {kind} - {None} for one in found], 40)


def test_rates_of_zero_draw_no_alarm():
    design = mislib.designs.DiTragliaGarciaJimeno(beta=3, alpha0=0, alpha1=0)
    draw = lambda rng: design.draw(1000, rng)  # noqa: E731
    assert_keeps_promise("higher_moments", draw, 3, 100, **YTZ)


@pytest.mark.parametrize("count", [False, True])
def test_rare_events_are_not_called_missing_codes(count):
    rng, n = np.random.default_rng(0), 3000
    z, female = coin(0.5, n, rng), coin(0.5, n, rng)
    true = coin(0.2 + 0.5 * z, n, rng)
    mean = 0.04 + 0.03 * true + 0.02 * female
    y = rng.poisson(mean) if count else coin(mean, n, rng)
    data = pd.DataFrame(dict(y=y, t=report(true, 0.05, 0.15, rng), z=z, female=female))
    call = dict(YTZ, controls="female", draws=1000)
    assert not run("robust_interval", data, **call).cautions
    coded = data.assign(y=data["y"].mask(data.index < 60, 99))
    assert "suspect input" in kinds(run("robust_interval", coded, **call))


@pytest.mark.parametrize("beta", [1, 2, 3])
def test_the_sensitivity_map_allows_the_true_rates_and_not_all_others(beta):
    design = mislib.designs.DiTragliaGarciaJimeno(beta, 0.1, 0.2)
    rates = dict(alpha0=[0.1, 0.35], alpha1=0.2)
    found = many("sensitivity", lambda rng: design.draw(1000, rng), 100, **YTZ, **rates)
    true, false = np.transpose([one.table["allowed"] for one in found])
    assert at_most(0.05, ~true, 100) and not false.any()
    assert not any(one.cautions for one in found)
