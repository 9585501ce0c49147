import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import ndtr

import mislib
from mislib.designs import HaiderStephens

COLUMNS = dict(y="y", t="t", z="z")
SIGNS = ["exogenous", "first_stage", "homoskedastic", None]


def fit(data, **options):
    return mislib.varying_rates(data, **COLUMNS | options)


def quiet(data, **options):
    with warnings.catch_warnings(
        action="ignore", category=mislib.IdentificationWarning
    ):
        return fit(data, **options)


def wide(values=3, **options):
    alpha0 = np.linspace(0.04, 0.16, values)
    p_star = np.linspace(0.2, 0.8, values)
    rates = dict(alpha0=tuple(alpha0), alpha1=tuple(0.2 - alpha0))
    return HaiderStephens(p_star=tuple(p_star), **rates | options)


def truth(design):
    values = {"beta": design.beta, "abs_beta": abs(design.beta), "x": design.psi}
    values["intercept"] = design.intercept
    values["alpha0_plus_alpha1"] = design.alpha0[0] + design.alpha1[0]
    for name in ("p_star", "alpha0", "alpha1"):
        values |= {f"{name}[z={k}]": v for k, v in enumerate(getattr(design, name))}
    return pd.Series(values)


def assert_exact(result, design):
    np.testing.assert_allclose(
        result.params, truth(design)[result.params.index], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("sign", SIGNS)
@pytest.mark.parametrize("values", [3, 4, 5, 6])
@settings(max_examples=6, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_populations_give_the_truth(values, sign, seed):
    rng = np.random.default_rng(seed)
    for direction in (1, -1):
        p_star = rng.permutation(np.linspace(0.15, 0.8, values)) + rng.uniform(0, 0.05)
        total = rng.uniform(0.05, 0.4)
        alpha0 = total * (0.1 + 0.8 * p_star)
        design = HaiderStephens(
            beta=direction * rng.uniform(0.3, 3),
            intercept=rng.normal(),
            p_star=tuple(p_star),
            alpha0=tuple(alpha0),
            alpha1=tuple(total - alpha0),
            z_shares=tuple(rng.dirichlet(np.full(values, 9))),
            gap=0 if sign == "exogenous" else rng.uniform(-4, 4),
        )
        result = fit(design.population(), sign=sign)
        assert_exact(result, design)
        assert ("alpha0[z=0]" in result.params) == (sign in SIGNS[::2])
        assert ("overidentification" in result.tests) == (values > 3)


@pytest.mark.parametrize("values", [3, 5])
@pytest.mark.parametrize("beta", [1, -0.5])
@pytest.mark.parametrize("shift", [0.05, 0.19])
@pytest.mark.parametrize("link", [0, 0.3])
def test_controls_are_solved_jointly(values, beta, shift, link):
    design = wide(values, beta=beta, psi=0.5, shift=shift)
    frame = design.population().frame
    # Tilt the shares, so that x is correlated with z and has a mean.
    frame["probability"] *= 1 + link * frame["x"] * (frame["z"] == 1)
    frame["probability"] /= frame["probability"].sum()
    result = fit(mislib.Population(frame), controls=["x"])
    names = ["beta", "intercept", "x", "alpha0[z=1]", "alpha1[z=2]"]
    np.testing.assert_allclose(result.params[names], truth(design)[names], atol=1e-9)


def test_three_values_give_equation_9():
    data = HaiderStephens(beta=2).draw(20_000, 1)
    m = data.groupby("z")["y"].mean()
    c = [np.cov(g["y"], g["t"], ddof=0)[0, 1] for _, g in data.groupby("z")]
    d = np.array([m[2] - m[1], m[2] - m[0], m[1] - m[0]]) ** 2 * c
    d3 = 2 * d @ d - d.sum() ** 2
    below = (c[2] - c[1]) * (m[1] - m[0]) + (c[0] - c[1]) * (m[2] - m[1])
    assert quiet(data).params["beta"] == pytest.approx(abs(d3**0.5 / below), rel=1e-10)


def test_more_values_match_gmm_on_the_papers_conditions():
    design = wide(5)
    data = design.draw(200_000, 2)
    y, t, z = (data[name].to_numpy() for name in "ytz")
    cell = np.eye(5)[z]

    def rows(v):
        gamma, beta, s, p_star, p = *v[:3], v[3:8][z], v[8:][z]
        gaps = [y - gamma - beta * p_star, t - p]
        gaps.append(y * (t - p) - s * beta * p_star * (1 - p_star))
        return np.stack(gaps, axis=1)

    start = np.r_[1, 1, 0.8, design.p_star, data.groupby("z")["t"].mean()]
    terms = (cell[:, :, None] * rows(start)[:, None]).reshape(len(y), -1)
    weight = np.linalg.inv(np.cov(terms.T))
    m = data.assign(yt=y * t).groupby("z")[["y", "t", "yt"]].mean().to_numpy().T

    def criterion(v):
        gamma, beta, s, p_star, p = *v[:3], v[3:8], v[8:]
        third = m[2] - m[0] * p - s * beta * p_star * (1 - p_star)
        gaps = np.c_[m[0] - gamma - beta * p_star, m[1] - p, third]
        gaps = (gaps * cell.mean(0)[:, None]).ravel()
        return len(y) * gaps @ weight @ gaps

    best, ours = minimize(criterion, start), fit(data)
    assert abs(ours.params["beta"] - best.x[1]) < 0.02 * ours.std_errors["beta"]
    assert ours.tests["overidentification"].statistic == pytest.approx(best.fun, 0.02)


def villages(design, rng, count=400, size=20):
    """Villages share z and a shock, and the treated are oversampled."""
    data = design.draw(count * size, rng).sort_values("z", kind="stable")
    data["village"] = np.arange(len(data)) // size
    data["y"] += 0.1 * rng.standard_normal(count)[data["village"]]
    data["w"] = 2 - data["t_star"]
    return data[rng.random(len(data)) < 1 / data["w"]]


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (wide(3, psi=0.5, shift=0.15), dict(controls=["x"])),
        (wide(5, psi=0.5, shift=0.15, beta=-1), dict(controls=["x"])),
        (wide(3, gap=0.3), dict(sign="homoskedastic")),
    ],
    ids=["closed form", "gmm", "homoskedastic"],
)
@pytest.mark.simulation
def test_intervals_cover(design, options):
    rng, count = np.random.default_rng(0), 300
    fits = [
        quiet(villages(design, rng), weights="w", cluster="village", **options)
        for _ in range(count)
    ]
    names = fits[0].params.index.intersection(["beta", "x", "intercept", "alpha0[z=1]"])
    errors = pd.DataFrame([(f.params - truth(design)) / f.std_errors for f in fits])
    covered = (errors[names].abs() < 1.96).mean()
    print(covered.to_dict())
    noise = 3.5 * np.sqrt(0.95 * 0.05 / count)
    np.testing.assert_allclose(covered, 0.95, atol=noise)
    for name in fits[0].tests:
        size = np.mean([f.tests[name].pvalue < 0.05 for f in fits])
        assert size == pytest.approx(0.05, abs=noise)


def test_standard_errors_match_the_jackknife_over_clusters():
    data = villages(wide(psi=0.5, shift=0.15), np.random.default_rng(3), size=200)
    data = data.assign(x=data["x"] + 3, fold=np.arange(len(data)) % 60)
    options = dict(controls=["x"], weights="w")
    left_out = [quiet(data[data["fold"] != k], **options).params for k in range(60)]
    expected = np.sqrt(59 * pd.DataFrame(left_out).var(ddof=0))
    ours = quiet(data, cluster="fold", **options).std_errors
    np.testing.assert_allclose(ours, expected, rtol=0.03)


def test_a_sum_that_varies_is_rejected():
    people = wide(5, alpha1=(0.2, 0.02, 0.2, 0.02, 0.2)).population(50_000)
    assert quiet(people).tests["overidentification"].pvalue < 1e-6


def test_groups_may_have_different_instrument_values():
    frames = [
        wide(values, beta=beta).population().frame.assign(g=values)
        for values, beta in ((3, 1), (4, 3))
    ]
    frame = pd.concat(frames).assign(probability=lambda d: d["probability"] / 2)
    result = fit(mislib.Population(frame), by="g")
    assert result.params["beta"] == pytest.approx(2, abs=1e-9)
    assert result.params["alpha0_plus_alpha1"] == pytest.approx(0.2, abs=1e-9)
    assert "p_star[z=3]" not in result.params
    assert result.groups.loc[("4", "p_star[z=3]"), "estimate"] == pytest.approx(0.8)
    assert result.std_errors["alpha0_plus_alpha1"] < 1e-3


def test_the_report_need_not_move_with_the_instrument():
    p_star = np.array([0.3, 0.5, 0.7])
    alpha0 = 0.5 - 0.5 * p_star
    design = HaiderStephens(1, tuple(alpha0), tuple(0.5 - alpha0), tuple(p_star))
    assert_exact(fit(design.population()), design)
    with pytest.raises(mislib.NotIdentifiedError, match="first stage"):
        fit(design.population(), sign="first_stage")


def test_controls_that_shift_a_selected_treatment_get_a_warning():
    design = wide(gap=0.5, psi=0.5)
    assert_exact(fit(design.population(), controls="x", sign="first_stage"), design)
    people = wide(gap=0.5, psi=0.5, shift=0.15).population()
    with pytest.warns(mislib.IdentificationWarning, match="only if .* exogenous"):
        fit(people, controls="x", sign="first_stage")


@pytest.mark.parametrize("sign", SIGNS)
def test_coding_does_not_matter(sign):
    data = wide(4).draw(20_000, 4)
    recoded = data.assign(
        y=1e3 * data["y"] + 1e9, z=data["z"].map(dict(enumerate("dacb")))
    )
    ours, theirs = (fit(d, sign=sign).tidy().iloc[0, :2] for d in (data, recoded[::-1]))
    np.testing.assert_allclose(theirs / 1e3, ours, rtol=1e-7)


def test_refusals():
    data = wide().draw(5000, 5)
    with pytest.raises(mislib.NotIdentifiedError, match="three or more values"):
        fit(data[data["z"] < 2])
    with pytest.raises(mislib.NotIdentifiedError, match="mean outcome must differ"):
        fit(wide(beta=0).population())
    with pytest.raises(mislib.NotIdentifiedError, match="No real effect"):
        fit(wide(gap=-1).population(), sign=None)
    with pytest.raises(mislib.NotIdentifiedError, match="another `sign`"):
        fit(data.assign(y=data["y"] > 1.5), sign="homoskedastic")
    with pytest.raises(mislib.DataError, match="first_stage"):
        fit(data, sign="first stage")
    with pytest.warns(mislib.IdentificationWarning, match="weakly identified"):
        fit(HaiderStephens(beta=0.25).population(1000))


def confounded(rng):
    """A control that shifts a probit treatment, and is correlated with z."""
    values, beta = rng.integers(3, 6), rng.choice([-1, 1]) * rng.uniform(0.3, 2)
    index = np.linspace(-1, 1, values) * rng.uniform(0.3, 1.5) + rng.normal() / 2
    centres, alpha0 = rng.normal(size=values), rng.uniform(0.01, 0.19, values)
    kinds = product(range(values), range(-3, 4), (0, 1), (0, 1), (-1, 1))
    z, x, t_star, t, noise = np.array(list(kinds)).T
    treated, yes = ndtr(index[z] + rng.uniform(0, 3) * x), alpha0[z] + 0.8 * t_star
    mass = np.where(t_star, treated, 1 - treated) * np.where(t, yes, 1 - yes)
    mass *= np.exp(-((x - centres[z]) ** 2) / 2)
    columns = dict(y=beta * t_star + rng.normal() * x + 0.3 * noise, t=t, z=z, x=x)
    frame = pd.DataFrame(columns).assign(probability=mass / mass.sum())
    return mislib.Population(frame), beta


def test_a_spurious_solution_is_never_returned():
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(150):
        people, beta = confounded(rng)
        try:
            found = quiet(people, controls="x").params["beta"]
        except mislib.NotIdentifiedError as error:
            assert "two plausible solutions" in str(error)
            assert f"{beta:.3g}" in str(error)
            refusals += 1
        else:
            assert found == pytest.approx(beta, abs=1e-6)
    assert 0 < refusals < 15
