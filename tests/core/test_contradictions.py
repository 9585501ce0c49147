"""Answers that the data contradict are cut or flagged, and sound ones are left alone."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mislib
from mislib import IdentificationWarning, NotIdentifiedError, designs
from mislib.designs import DiTragliaGarciaJimeno as Probit

YT = {"y": "y", "t": "t"}
YTZ = YT | {"z": "z"}
PROXIES = {"y": "y", "ta": "ta", "tb": "tb", "z": "z"}
TOO_LARGE, NOISE, OUTLIER = "outcome allows", "almost pure noise", "mislib.coded('y'"
OPTIONS = [{}, {"by": "g"}, {"weights": "w"}, {"controls": "x"}]


def run(method, data, **options):
    """Return the result, or None if refused, and what the warnings or the error said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdentificationWarning)
        try:
            return method(data, **options), " ".join(str(w.message) for w in caught)
        except NotIdentifiedError as error:
            return None, str(error)


def draw(design, n=4000):
    rng = np.random.default_rng(0)
    return design.draw(n, rng).assign(
        g=rng.integers(0, 2, n),
        w=rng.uniform(1, 3, n),
        x=rng.normal(size=n),
        ta=lambda d: d.t,
        tb=lambda d: 1 - d.t,
    )


def share(sign=1):
    """The effect on a 0/1 outcome is 0.8, and IV estimates twice that."""
    data = draw(Probit(2.56, 0.25, 0.25, rho=0), 20_000)
    return data.assign(y=sign * (data.y > 1.28))


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "method",
    [
        partial(mislib.exogenous_bounds, **YT),
        partial(mislib.iv_bounds, **YTZ),
        partial(mislib.sharp_set, **YTZ),
        partial(mislib.xi_bounds, **YTZ, xi=(0.4, 1)),
    ],
)
def test_bounds_on_a_share_stay_within_one(method, sign, options):
    found = method(share(sign), **options)
    assert max(sign * found.lower, sign * found.upper) == pytest.approx(1)
    assert np.abs(found.confidence).max() == 1
    assert found.lower < found.upper
    assert "cut to the possible effects, from -1 to 1" in " ".join(found.report.notes)


def test_each_group_is_cut_before_the_average():
    data = share().assign(y=lambda d: np.where(d.g, d.y, d.y * (d.x > 0.5)))
    found = mislib.iv_bounds(data, **YTZ, by="g")
    assert found.details["upper"].max() == 1
    assert found.upper == pytest.approx(found.details["upper"] @ found.details["share"])


def test_an_unbounded_confidence_set_is_cut():
    data = draw(designs.HaiderStephens()).assign(y=lambda d: d.x > 0)
    found, _ = run(mislib.varying_rates_interval, data, **YTZ)
    assert -1 <= found.lower < found.upper <= 1


def test_only_known_limits_cut():
    data = share()
    weeks = (60 * data.y - 4 + 5 * data.x).round().clip(0, 52)
    assert mislib.iv_bounds(data.assign(y=weeks), **YTZ).upper == 52
    smooth = data.assign(y=0.9 * data.y + (data.w - 1) / 20)
    found = mislib.iv_bounds(smooth, **YTZ)
    assert found.upper > 1 and "It is not cut" in found.report.notes[0]
    normal = draw(Probit(0.5, 0.35, 0.35, rho=0), 50_000)
    found = mislib.exogenous_bounds(normal, **YT)
    assert found.upper > np.ptp(normal.y)
    assert "It is not cut" in found.report.notes[0]


@pytest.mark.parametrize("options", OPTIONS)
def test_bounds_wholly_out_of_range_are_evidence_against_the_model(options):
    with pytest.warns(IdentificationWarning, match="against the model"):
        found = mislib.xi_bounds(share(-1), **YTZ, xi=(0.9, 1), **options)
    assert found.upper < -1


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "method",
    [
        partial(mislib.iv, **YTZ),
        partial(mislib.sensitivity, **YTZ),
        partial(mislib.mr_late_levels, **YTZ),
        partial(mislib.mr_late, **PROXIES),
        partial(mislib.iv_drop, **PROXIES),
        partial(mislib.iv_replace, **PROXIES),
    ],
)
def test_impossible_estimates_are_flagged(method, options):
    assert TOO_LARGE in run(method, share(-52), **options)[1]


def test_an_impossible_mean_is_flagged_though_the_effect_is_possible():
    data = share().assign(y=lambda d: d.y * (d.x > 0.5))
    found, said = run(mislib.mr_late, data, **PROXIES)
    assert abs(found.params["beta"]) < 1
    assert "lambda_b = -0." in said


def test_a_control_is_not_taken_for_a_parameter():
    data = draw(Probit()).assign(late=lambda d: d.x / 1e6, alpha0=lambda d: d.w / 1e6)
    mislib.ols(data, **YT, controls=["late", "alpha0"])


@pytest.mark.parametrize("sign", [1, -1])
def test_an_outcome_piled_at_its_limits(sign):
    """Weeks worked, mostly 0 or 52. Nobody misreports, and the effect is about -5."""
    rng, n = np.random.default_rng(0), 200_000
    t = rng.random(n) < 0.38
    works = rng.random(n) < np.where(t, 0.46, 0.57)
    y = works * np.where(rng.random(n) < 0.5, 52, rng.integers(1, 52, n))
    _, said = run(mislib.chen_hu_lewbel, pd.DataFrame({"y": sign * y, "t": t}), **YT)
    assert NOISE in said
    assert "lies at a limit" in said


@pytest.mark.parametrize(("rate", "fires"), [(0.3, False), (0.42, True)])
def test_every_correction_says_when_the_report_is_almost_noise(rate, fires):
    probit = Probit(-2, rate, rate, rho=0, p_star=(0.2, 0.5, 0.9))
    rates = {"alpha0": (rate, rate), "alpha1": (rate, rate)}
    for method, design, roles in [
        (mislib.chen_hu_lewbel, probit, YT),
        (mislib.mahajan, probit, YTZ),
        (mislib.frazis_loewenstein, probit, YTZ),
        (mislib.lewbel, probit, YTZ),
        (mislib.higher_moments, probit, YTZ),
        (mislib.varying_rates, probit, YTZ),
        (
            mislib.eigen_decomposition,
            designs.KasaharaShimotsu(**rates),
            {"v": "v"} | YTZ,
        ),
    ]:
        assert (NOISE in run(method, design.population(), **roles)[1]) == fires


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "codes", [[9999], [-99], [-99] * 20, [9998, 9999, 9999], [-99, 9999], [999, 99999]]
)
@pytest.mark.parametrize(
    "method",
    [
        partial(mislib.higher_moments, **YTZ),
        partial(mislib.chen_hu_lewbel, **YT),
        partial(mislib.exogenous_bounds, **YT),
        partial(mislib.varying_rates, **YTZ, sign="homoskedastic"),
    ],
)
def test_outliers_are_named_by_value(method, codes, options):
    data = draw(Probit(2, rho=0, p_star=(0.2, 0.5, 0.9)))
    data.loc[data.index[data.g == 0][: len(codes)], "y"] = codes
    assert f"missing={sorted(set(codes))})" in run(method, data, **options)[1]
    cured = run(method, data, y=mislib.coded("y", missing=codes), **options)[1]
    assert OUTLIER not in cured


def test_codes_among_skewed_or_discrete_outcomes():
    data = draw(designs.HaiderStephens(), 20_000)
    for y, code in [
        (np.exp(data.y + data.x), 999_999),
        (np.exp(data.y + 0.8 * data.x), 999),
        ((data.y + data.x).round().clip(1, 5), 99),
        ((26 * data.x + 20 * data.y).round().clip(0, 52), -99),
        ((data.y + data.x).round().clip(1, 5), -9),
    ]:
        spoilt = data.assign(y=y.mask(data.index % 500 == 0, code))
        assert f"[{code}]" in run(mislib.chen_hu_lewbel, spoilt, **YT)[1]
    spoilt = data.assign(y=data.y.mask(data.index == 19_999, -99))
    assert "[-99]" in run(mislib.varying_rates_interval, spoilt, **YTZ)[1]


def test_an_outlier_that_is_no_code_shows_in_the_count_of_units():
    data = draw(Probit())
    spoilt = data.assign(y=data.y.mask(data.index == 5, 1e6))
    with pytest.warns(mislib.FewUnitsWarning, match="about 1 carry.*Look for outliers"):
        mislib.ols(spoilt, **YT)
    with pytest.warns(IdentificationWarning) as caught:
        mislib.ols(spoilt.replace(1e6, 99), **YT)
    assert mislib.SuspectInputWarning in {one.category for one in caught}


@pytest.mark.parametrize("scale", [1, 2, 3, 30])
def test_ordinary_whole_numbers_are_not_codes(scale):
    for seed in range(10):
        data = Probit(2).draw(2000, seed)
        assert not mislib.ols(data.assign(y=(scale * data.y).round()), **YT).cautions


@pytest.mark.parametrize(
    "skew", [np.exp, lambda y: np.exp(2 * y), lambda y: np.exp(y - 2).round()]
)
def test_a_heavy_tail_is_not_an_outlier(skew):
    samples = (Probit().draw(1000, seed) for seed in range(200))
    skewed = (data.assign(y=skew(data.y)) for data in samples)
    said = [run(mislib.higher_moments, data, **YTZ)[1] for data in skewed]
    assert np.mean([OUTLIER in text for text in said]) <= 0.02


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        partial(mislib.iv, **YTZ),
        partial(mislib.iv_bounds, **YTZ),
        partial(mislib.mahajan, **YTZ),
        partial(mislib.higher_moments, **YTZ),
        partial(mislib.mr_late, **PROXIES),
        partial(mislib.mr_late, **PROXIES, g="propensity"),
    ],
)
def test_the_first_stage_slope_is_the_change_in_take_up(method, flip):
    data = draw(Probit(2, rho=0)).assign(z=lambda d: d.z ^ flip)
    change = data.groupby("z").t.mean().diff().iloc[1]
    assert method(data).report.first_stages[0].slope == pytest.approx(change)


def test_the_slope_with_controls_and_with_several_instruments():
    data = draw(Probit(2, rho=0, p_star=(0.2, 0.5, 0.9))).assign(x=lambda d: d.x + d.z)
    stage = mislib.iv(data, **YT, z="z", controls="x").report.first_stages[0]
    regressors = data.assign(one=1)[["z", "x", "one"]]
    assert stage.slope == pytest.approx(np.linalg.lstsq(regressors, data.t)[0][0])
    spread = data.groupby("z").t.transform("mean").std(ddof=0)
    for method in (mislib.iv_bounds, mislib.varying_rates_interval):
        stage = run(method, data, **YTZ)[0].report.first_stages[0]
        assert stage.slope == pytest.approx(2 * spread)


def test_level_bounds_ignore_the_instruments_direction_and_respect_the_range():
    people = designs.ordered_compliers(advantage=0.5).population()
    flipped = people.assign(z=lambda d: -d.z)
    first, second = (
        mislib.mr_late_levels(p, **YTZ).bounds() for p in (people, flipped)
    )
    assert np.isinf(first.to_numpy()).any()
    assert_allclose(first, second)
    found, _ = run(mislib.mr_late_levels, people.assign(y=lambda d: d.y > 2.5), **YTZ)
    assert found.bounds().abs().max(axis=None) == 1


def test_a_summary_assumes_only_what_the_call_used():
    data = draw(Probit())
    for method in (mislib.iv_bounds, mislib.sharp_set, mislib.sensitivity):
        assert "controls" not in method(data, **YTZ).report.assumptions
        assert "controls" in method(data, **YTZ, controls="x").report.assumptions
        assert "within each group" in method(data, **YTZ, by="g").report.assumptions
    assert "steps" not in mislib.mr_late_levels(data, **YTZ).report.assumptions
