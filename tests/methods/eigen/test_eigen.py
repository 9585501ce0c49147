import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import mislib
from mislib import DataError, IdentificationWarning, NotIdentifiedError
from mislib.designs import KasaharaShimotsu
from mislib.replication.studies import ks22

CELLS = list(product((0, 1), repeat=2))
MODELS = [
    {},
    {"same_effect": True},
    {"same_rates": True},
    {"same_effect": True, "same_rates": True},
    {"proposition": 2},
    {"proposition": 2, "same_effect": True},
]


def fit(data, **options):
    return mislib.eigen_decomposition(data, y="y", t="t", z="z", v="v", **options)


def quiet_fit(data, **options):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", IdentificationWarning)
        return fit(data, **options)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 40_000
    return (
        KasaharaShimotsu()
        .draw(n, rng)
        .assign(
            x=rng.random(n),
            g=rng.integers(0, 2, n),
            w=rng.integers(1, 4, n),
            id=range(n),
        )
    )


def random_design(rng, proposition=1, same_effect=False, same_rates=False):
    beta = rng.uniform(0.3, 3, 2) * rng.choice([-1, 1], 2)
    rates, p_star = rng.uniform(0, 0.45, (2, 2)), rng.uniform(0.03, 0.97, (2, 2))
    if same_effect:
        beta[1] = beta[0]
    if same_rates or proposition == 2:
        rates[:, 1] = rates[:, 0]
    if proposition == 2:
        p_star[:, 1] = p_star[:, 0]
    return KasaharaShimotsu(beta, *rates, p_star, intercept=rng.normal(size=2))


def twelve(params):
    """Spread a result's parameters over beta, intercept, alpha0, alpha1 and p_star."""

    def first(*names):
        return next(params[name] for name in names if name in params)

    pairs = [("beta", "v"), ("intercept", "v"), ("alpha0", "z"), ("alpha1", "z")]
    values = [first(f"{name}[{by}={k}]", name) for name, by in pairs for k in (0, 1)]
    shares = [first(f"p_star[z={z}, v={v}]", f"p_star[z={z}]") for z, v in CELLS]
    return np.array(values + shares)


def whitened_gaps(data):
    """Write equation 6 and its efficient weights afresh, from the rows."""
    rows = data.assign(yt=data["y"] * data["t"]).groupby(["z", "v"])[["y", "t", "yt"]]
    parts = [
        (part.mean().to_numpy(), np.linalg.cholesky(part.cov(ddof=0) / len(part)))
        for _, part in rows
    ]

    def gaps(x):
        found = []
        for (z, v), p, (mean, root) in zip(CELLS, x[8:], parts, strict=True):
            share = np.array([1 - p, p])
            y, t = x[2 + v] + np.array([0, x[v]]), np.array([x[4 + z], 1 - x[6 + z]])
            found.append(np.linalg.solve(root, mean - np.array([y, t, y * t]) @ share))
        return np.concatenate(found)

    return gaps


@pytest.mark.filterwarnings("ignore:The error rates seem to total at least 0.[7-9]")
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_random_populations_give_every_parameter(options):
    rng = np.random.default_rng(len(str(options)))
    for _ in range(10):
        d = random_design(rng, **options)
        found = fit(d.population(), **options).params
        truth = np.r_[d.beta, d.intercept, d.alpha0, d.alpha1, d.p_star.ravel()]
        np.testing.assert_allclose(twelve(found), truth, rtol=0, atol=1e-8)
        assert found["beta"] == pytest.approx(d.beta.mean(), abs=1e-8)


def test_rates_of_zero_and_a_binary_outcome():
    frame = KasaharaShimotsu(alpha0=0).population().frame
    chance = 0.2 + 0.1 * frame["v"] + 0.5 * frame["t_star"]
    parts = [
        frame.assign(y=y, probability=frame["probability"] * mass)
        for y, mass in ((1, chance), (0, 1 - chance))
    ]
    found = fit(mislib.Population(pd.concat(parts)))
    assert found.params[["beta", "alpha0[z=1]"]].tolist() == pytest.approx([0.5, 0])
    assert not found.diagnostics["constrained"].item()


@pytest.mark.parametrize("options", [{}, {"same_effect": True}], ids=str)
def test_estimates_errors_and_test_are_those_of_minimum_distance(options):
    sample = KasaharaShimotsu(beta=1).draw(20_000)
    found, gaps = fit(sample, **options), whitened_gaps(sample)
    skip = len(options)
    ties = np.r_[0, np.arange(1, 12) - skip]
    best = least_squares(
        lambda x: gaps(x[ties]),
        twelve(found.params)[skip:] + 0.02,
        "3-point",
        ftol=1e-14,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose(twelve(found.params), best.x[ties], atol=1e-6)
    np.testing.assert_allclose(twelve(found.std_errors), errors[ties], rtol=1e-5)
    if options:
        test = found.tests["overidentification"]
        assert (test.statistic, test.df) == (pytest.approx(2 * best.cost), 1)


def test_the_fallback_is_announced_and_no_other_start_beats_it():
    rng, checked = np.random.default_rng(0), 0
    low, high = np.repeat([[-np.inf, 0], [np.inf, 1]], [4, 8], axis=1)
    while checked < 3:
        sample = random_design(rng).draw(3000, rng)
        try:
            found = quiet_fit(sample)
        except NotIdentifiedError:
            continue
        if not found.diagnostics["constrained"].item():
            continue
        checked += 1
        assert "Standard errors ignore the limits" in " ".join(found.report.notes)
        ours, gaps = twelve(found.params), whitened_gaps(sample)
        assert ((ours >= low) & (ours <= high)).all()
        for start in rng.random((3, 12)):
            other = least_squares(gaps, start, bounds=(low, high), max_nfev=60)
            assert gaps(ours) @ gaps(ours) <= 2 * other.cost + 1e-6


def test_complex_eigenvalues_are_shown_and_never_dropped():
    design = KasaharaShimotsu(beta=1, p_star=[[0.2, 0.5], [0.6, 0.7]])
    for seed in range(500):
        sample = design.draw(2000, seed)
        try:
            found = quiet_fit(sample)
        except NotIdentifiedError:
            continue
        if found.diagnostics["eigenvalue1"].item().imag:
            break
    assert "because the eigenvalues are complex" in " ".join(found.report.notes)
    assert found.diagnostics["gap"].item() == pytest.approx(0)
    with pytest.raises(NotIdentifiedError, match="complex"):
        fit(sample, constrain=False)


def test_unconstrained_keeps_an_impossible_rate():
    with pytest.warns(IdentificationWarning, match="not a probability"):
        found = fit(KasaharaShimotsu(beta=1, rho=0.5).population(), constrain=False)
    assert found.params["alpha0[z=0]"] < 0


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("n", [600, 8000])
def test_coding_does_not_matter(options, n):
    design = KasaharaShimotsu(1.5, 0.02, 0.2, [[0.15, 0.3], [0.9, 0.6]])
    sample = design.draw(n, 1)
    recoded = sample.assign(
        y=1e6 - 100 * sample["y"],
        t=sample["t"] == 1,
        z=sample["z"].map({0: "on", 1: "off"}),
        v=-sample["v"],
    )[::-1]
    one, other = quiet_fit(sample, **options), quiet_fit(recoded, **options)
    assert other.params["beta"] == pytest.approx(-100 * one.params["beta"], rel=1e-6)
    assert other.std_errors["beta"] == pytest.approx(100 * one.std_errors["beta"], 1e-5)
    assert other.diagnostics["gap"].item() == pytest.approx(
        one.diagnostics["gap"].item()
    )
    for name, test in one.tests.items():
        assert other.tests[name].statistic == pytest.approx(test.statistic, rel=1e-6)
    assert "intercept[v=-1]" in other.params


def test_weights_count_as_copies_and_single_rows_as_clusters(data):
    weighted = fit(data, weights="w")
    copies = fit(data.loc[data.index.repeat(data["w"])], cluster="id")
    np.testing.assert_allclose(weighted.params, copies.params, atol=1e-9)
    np.testing.assert_allclose(weighted.cov, copies.cov, atol=1e-11)


def test_the_average_counts_the_error_in_its_shares(data):
    found, share = fit(data), data["v"].mean()
    names, mix = ["beta[v=0]", "beta[v=1]"], np.array([1 - share, share])
    effects = found.params[names]
    variance = mix @ found.cov.loc[names, names] @ mix
    variance += np.ptp(effects) ** 2 * mix.prod() / len(data)
    assert found.params["beta"] == pytest.approx(mix @ effects)
    assert found.cov.loc["beta", "beta"] == pytest.approx(variance)


def test_groups_are_fitted_apart(data):
    found = fit(data, by="g")
    parts = [fit(part).tidy().loc["beta"] for _, part in data.groupby("g")]
    shares = data["g"].value_counts(normalize=True).sort_index().to_numpy()
    beta, error = np.array(parts).T[:2]
    variance = shares**2 @ error**2 + np.ptp(beta) ** 2 * shares.prod() / len(data)
    assert found.params["beta"] == pytest.approx(shares @ beta)
    assert found.cov.loc["beta", "beta"] == pytest.approx(variance)
    assert list(found.diagnostics.index) == ["g=0", "g=1"]


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}], ids=str)
def test_a_kernel_fit_is_a_weighted_fit(data, options):
    found = fit(data, at={"x": [0.6, 0.4]}, bandwidth=0.3, weights="w", **options)
    near = data.assign(k=data["w"] * (1 - ((data["x"] - 0.4) / 0.3) ** 2).clip(0))
    np.testing.assert_allclose(
        found.tidy().filter(like="x=0.4", axis=0),
        fit(near, weights="k").tidy(),
        atol=1e-8,
    )
    assert found.cov.loc["beta[x=0.4]", "beta[x=0.6]"] > 0  # The windows overlap.
    lines = found.plot().lines
    assert [line.get_label() for line in lines] == ["v=0", "v=1"]
    assert lines[1].get_ydata()[0] == found.params["beta[v=1, x=0.4]"]


def test_the_default_bandwidth_follows_the_units(data):
    one = quiet_fit(data, at={"x": 0.5})
    other = quiet_fit(data.assign(x=1e6 + 50 * data["x"]), at={"x": 1e6 + 25})
    np.testing.assert_allclose(one.params, other.params, atol=1e-6)
    assert "edge of 'x'" in " ".join(quiet_fit(data, at={"x": 0.03}).report.notes)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"p_star": [[0.2, 0.2], [0.7, 0.7]]}, {}, r"'v' looks irrelevant.*1\(e\)"),
        ({"p_star": [[0.2, 0.7], [0.2, 0.7]]}, {}, r"'z' looks irrelevant.*1\(c\)"),
        ({"p_star": [[0.2, 0.5], [0.5, 0.8]]}, {}, "are equal. Assumption 2"),
        ({"p_star": [[0, 0.5], [0.5, 0.8]]}, {}, r"z=0, v=0.*1\(h\)"),
        ({"beta": (1, 0)}, {}, r"v=1.*1\(g\)"),
        ({"alpha0": (0.75, 0.1)}, {}, r"z=0.*1\(f\)"),
        (
            {"p_star": [[0.4, 0.4]] * 2, "alpha0": 0.1, "alpha1": 0.1},
            {"proposition": 2},
            r"1\(c\)",
        ),
    ],
)
def test_a_failed_assumption_is_named(design, options, message):
    with pytest.raises(NotIdentifiedError, match=message):
        fit(KasaharaShimotsu(**design).population(), **options)


def test_an_irrelevant_covariate_seldom_passes_quietly_in_a_sample():
    design, said = KasaharaShimotsu(p_star=[[0.2, 0.2], [0.7, 0.7]]), []
    for seed in range(40):
        try:
            said.append(" ".join(quiet_fit(design.draw(4000, seed)).report.notes))
        except NotIdentifiedError as error:
            said.append(str(error))
    # The test is at 5%, and six or more of 40 pass it once in 70 runs.
    assert sum("Assumption" not in text for text in said) < 6
    assert np.mean(["'v' looks irrelevant" in text for text in said]) > 0.8


def test_an_empty_cell_is_named(data):
    with pytest.raises(
        NotIdentifiedError, match=r"No row has z=1 and v=0. Assumptions 1\(h"
    ):
        fit(data.query("z == 0 or v == 1"))
    with pytest.raises(NotIdentifiedError, match=r"Near x=1.2: No row has"):
        quiet_fit(data, at={"x": 1.2})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"v": 1}, {}, r"constant.*1\(e\)"),
        ({"z": lambda d: d["w"]}, {}, "z must take two values"),
        ({}, {"proposition": 3}, "proposition"),
        ({}, {"same_rates": "no"}, "same_rates"),
        ({}, {"bandwidth": 1}, "give `at`"),
        ({}, {"at": [0.5]}, "at must map"),
        ({}, {"at": "x"}, "at must map"),
        ({}, {"at": {"x": [np.nan]}}, "at must map"),
        ({}, {"at": {"y": 0}}, "both y and"),
        ({}, {"at": {"x": 0.5}, "bandwidth": -1}, "positive"),
        ({}, {"at": {"x": 0.5, "w": 2}, "bandwidth": 1}, "each of 'x', 'w'"),
    ],
)
def test_bad_input(data, change, options, message):
    with pytest.raises(DataError, match=message):
        fit(data.assign(**change), **options)


def test_draws_have_the_populations_moments():
    design = KasaharaShimotsu(rho=0.4)
    people, sample = design.population(), design.draw(200_000)
    for moment in ("y * v", "y**2", "y * t * z", "t * z * v", "y * t_star * v"):
        values = sample.eval(moment)
        noise = values.std() / np.sqrt(len(values))
        assert values.mean() == pytest.approx(people.mean(moment), abs=4 * noise)


@pytest.mark.parametrize(
    ("scenario", "proposition"), [("varying rates", 1), ("fixed rates", 2)]
)
def test_the_study_runs_the_public_estimators(scenario, proposition):
    sample = ks22.design({"scenario": scenario, "interaction": 2}).draw(16_000)
    columns = {name: sample[name].to_numpy()[None] for name in sample}
    found, call = (
        ks22.estimates(columns, ks22.MODELS[scenario]),
        dict(y="y", t="t", z="z"),
    )
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", IdentificationWarning)
        public = {
            "eigen": fit(sample, proposition=proposition),
            "iv": mislib.iv(sample, **call, by="v"),
            "higher_moments": mislib.higher_moments(sample, **call, by="v"),
        }
    for name, result in public.items():
        np.testing.assert_allclose(found[name][0], result.tidy().loc["beta"][:2], 1e-6)


def test_stored_coverage_and_size():
    study = mislib.replication.results("ks22-eigen")
    checks = study[study["scenario"].isin(ks22.CHECKS)]
    coverage = checks.query("statistic == 'coverage_pct'")
    assert set(coverage["scenario"]) == set(ks22.CHECKS)
    assert coverage["value"].between(93, 97).all()
    nulls = "interaction == 0 or estimator == 'overidentification'"
    sizes = study.query(f"statistic == 'rejects_pct' and ({nulls})")["value"]
    assert len(sizes) == 9
    np.testing.assert_allclose(sizes, 5, atol=3.5 * np.sqrt(5 * 95 / 1000))
