import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import mislib
from mislib import designs

CALL = dict(y="y", ta="ta", tb="tb", z="z")


@pytest.mark.parametrize(
    ("controls", "estimate", "robust", "clustered"),
    [(None, 72.666120, 3.612813, 4.009522), (["inc"], 58.839191, 3.296608, 3.818488)],
)
def test_401k_reference_values(controls, estimate, robust, clustered):
    data = mislib.proxies(mislib.datasets.load("k401k"), ["p401k", "pira"])
    call = dict(y="nettfa", ta="ta", tb="tb", z="e401k", controls=controls)
    fit = mislib.mr_late(data, **call)
    assert fit.params["beta"] == pytest.approx(estimate, abs=1e-5)
    assert fit.std_errors["beta"] == pytest.approx(robust, abs=1e-5)
    fit = mislib.mr_late(data, cluster="age", **call)
    assert fit.std_errors["beta"] == pytest.approx(clustered, abs=1e-5)


@pytest.mark.parametrize("g", ["linear", "saturated", "propensity"])
def test_population_gives_the_weighted_late_and_each_step(g):
    people = designs.binary_compliers().population()
    index = "z" if g == "linear" else "(z >= 1) * 0.3 + (z == 2) * 0.2"
    fit = mislib.mr_late(people, g=g, pairwise=True, **CALL)
    first_stage = people.cov("t_star", index)
    expected = {
        "beta": people.cov("y", index) / first_stage,
        "lambda_a": people.cov("y * t_star", index) / first_stage,
        "lambda_b": -people.cov("y * (1 - t_star)", index) / first_stage,
        "beta[0 -> 1]": 1,
        "beta[1 -> 2]": 3,
    }
    assert fit.params.to_dict() == pytest.approx(expected, abs=1e-10)


def stacked_gmm(data, g, lags):
    """Theorem 3.2 as printed: one moment vector, a numerical H, and an n by n G."""
    y, ta, tb, x, w = (
        data[name].to_numpy(float) for name in ("y", "ta", "tb", "x", "w")
    )
    design = np.column_stack([pd.get_dummies(data["z"], dtype=float), x])
    targets = [ta - tb] * 2 if g == "propensity" else [ta, tb]

    def moments(eta):
        columns = []
        for part, t, target in zip(np.split(eta, 2), (ta, tb), targets, strict=True):
            index = design @ part[:4]
            error = y * t - part[4] * t - part[5] - part[6] * x
            columns += [*(design.T * (target - index)), error * index, error, error * x]
        return np.column_stack(columns) * w[:, None]

    eta = []
    for t, target in zip((ta, tb), targets, strict=True):
        theta = np.linalg.solve(design.T * w @ design, design.T * w @ target)
        left = np.array([design @ theta, np.ones_like(x), x]) * w
        right = np.column_stack([t, np.ones_like(x), x])
        eta += [*theta, *np.linalg.solve(left @ right, left @ (y * t))]
    eta = np.array(eta)
    if lags is None:
        links = np.equal.outer(*[data["village"].to_numpy()] * 2)
    else:
        distance = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
        links = (1 - distance / (lags + 1)).clip(0)
    bread = np.linalg.inv(approx_fprime(eta, lambda e: moments(e).sum(axis=0), 1e-7))
    delta = np.eye(14)[4] - np.eye(14)[11]
    scores = moments(eta) @ bread.T @ delta
    return delta @ eta, np.sqrt(scores @ links @ scores)


@pytest.mark.parametrize("g", ["saturated", "propensity"])
@pytest.mark.parametrize("lags", [None, 3])
def test_errors_equal_the_stacked_moments_of_theorem_3_2(survey, g, lags):
    data = survey.head(1500)
    dependence = {"cluster": "village"} if lags is None else {"lags": lags}
    fit = mislib.mr_late(data, g=g, controls=["x"], weights="w", **dependence, **CALL)
    expected = stacked_gmm(data, g, lags)
    assert tuple(fit.tidy().iloc[0, :2]) == pytest.approx(expected, rel=1e-6)


def test_a_pairwise_effect_is_mr_late_on_that_pair(survey):
    options = dict(weights="w", cluster="village", **CALL)
    step = mislib.mr_late(survey, pairwise=True, **options).tidy().loc["beta[1 -> 2]"]
    pair = mislib.mr_late(survey[survey["z"] > 0], **options).tidy().loc["beta"]
    np.testing.assert_allclose(step[:2], pair[:2], 1e-9)


def test_several_instruments_saturate_as_their_combinations(survey):
    call = CALL | dict(g="saturated")
    both = mislib.mr_late(survey, **call | dict(z=["z", "z2"]))
    merged = mislib.mr_late(survey.assign(z=survey["z"] * 2 + survey["z2"]), **call)
    np.testing.assert_allclose(both.tidy(), merged.tidy(), 1e-9)


def test_by_mends_rates_that_vary_with_a_covariate():
    parts = [
        designs.TommasiZhang(p1a=p1a).population().frame.assign(group=group)
        for group, p1a in enumerate([0.4, 0.9])
    ]
    parts[1] = parts[1].assign(y=parts[1]["y"] + 2)
    frame = pd.concat(parts)
    people = mislib.Population(frame.assign(probability=frame["probability"] / 2))
    assert mislib.mr_late(people, controls=["group"], **CALL).params["beta"] > 1.3
    assert mislib.mr_late(people, by="group", **CALL).params["beta"] == pytest.approx(1)


def test_baselines_are_iv_on_the_matching_rows(survey):
    call = dict(y="y", t="ta", z="z", weights="w")
    clear = survey[survey["answer"] != 0]
    dropped = mislib.iv_drop(survey, weights="w", **CALL)
    np.testing.assert_allclose(dropped.tidy(), mislib.iv(clear, **call).tidy(), 1e-9)
    assert dropped.report.dropped == {"an unclear answer": len(survey) - len(clear)}
    replaced = mislib.iv_replace(survey, weights="w", **CALL)
    np.testing.assert_allclose(replaced.tidy(), mislib.iv(survey, **call).tidy())


def test_warns_when_missing_proxies_are_dropped(survey):
    data = survey.assign(ta=survey["ta"].where(survey["answer"] != 0))
    with pytest.warns(mislib.IdentificationWarning, match="set both to 0"):
        mislib.mr_late(data, **CALL)


@pytest.mark.parametrize("g", ["linear", "propensity"])
def test_warns_when_both_proxies_move_the_same_way(survey, g):
    half = (survey["age"] % 4 > 0) * 1
    data = survey.assign(ta=survey["t_star"] * half, tb=survey["t_star"] * (1 - half))
    with pytest.warns(mislib.IdentificationWarning, match="the same way"):
        mislib.mr_late(data, g=g, **CALL)


def test_proxies_need_every_answer_to_agree_and_keep_missing_ones():
    data = pd.DataFrame(
        {"own": [1, 1, 0, 0, None, 1], "school": [1, 0, 0, 9, 1, 1]},
        index=list("aabcde"),
    ).assign(later=pd.array([True, True, False, False, True, None]))
    two = mislib.proxies(data, ["own", "school"], unclear=9)
    assert two["ta"].tolist() == [1, 0, 0, 0, 0, 1]
    assert two["tb"].tolist() == [0, 0, 1, 0, 0, 0]
    three = mislib.proxies(data, ["own", "school", "later"], unclear=9)
    assert three["ta"].tolist() == [1, 0, 0, 0, 0, 0]
    assert list(data.columns) == ["own", "school", "later"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'answer' holds -1.*untreated= or unclear="),
        ({"untreated": np.nan}, "missing answer is always unclear"),
        ({"untreated": [-1, 1]}, "both treated and untreated"),
        ({"untreated": -1, "unclear": 0, "ta": "y"}, "already have a column 'y'"),
    ],
)
def test_proxies_never_guess_or_overwrite(survey, options, message):
    with pytest.raises(mislib.DataError, match=message):
        mislib.proxies(survey.drop(columns=["ta", "tb"]), "answer", **options)


def test_xi_bounds_hold_the_truth_for_either_sign():
    for beta in (2, -2):
        people = designs.DiTragliaGarciaJimeno(beta, 0.1, 0.2).population(size=1000)
        bounds = mislib.xi_bounds(people, y="y", t="t", z="z", xi=(0.7, 0.9))
        ends = sorted([beta, beta * 0.9 / 0.7])
        assert [bounds.lower, bounds.upper] == pytest.approx(ends)
        lower, upper = bounds.conf_int().loc["beta"]
        assert lower < bounds.lower < bounds.upper < upper


def test_bias_reduction_equals_the_estimands_of_the_design():
    rates = dict(p1a=0.7, p0a=0.05, p1b=0.02, p0b=0.8)
    people = designs.TommasiZhang(**rates).population()
    people = people.assign(not_b=1 - people.frame["tb"])
    result = mislib.bias_reduction(**rates)
    assert result.mr_late == pytest.approx(
        mislib.mr_late(people, **CALL).params["beta"]
    )
    for multiple, t in ((result.iv_a, "ta"), (result.iv_b, "not_b")):
        naive = mislib.iv(people, y="y", t=t, z="z")
        assert multiple == pytest.approx(naive.params["beta"])
    assert result.guaranteed
    assert not mislib.bias_reduction(p1a=0.8, p0a=0.1, p1b=0.2, p0b=0.9).reduces_bias
