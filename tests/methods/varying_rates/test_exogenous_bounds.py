import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mislib
from mislib.designs import HaiderStephens
from mislib.replication.studies.hs20_sums import lower_bounds

FLIPPED = dict(p_star=(0.1, 0.9), alpha0=(0.7, 0.0), alpha1=(0.0, 0.7))
TIED = dict(p_star=(0.5,) * 4, alpha0=(0.0,) * 4, alpha1=(0.0,) * 4)


def bollinger(ols, reverse, share):
    """The bound as Bollinger writes it."""
    return max(share, 1 - share) * reverse + min(share, 1 - share) * ols


def fit(data, **options):
    return mislib.exogenous_bounds(data, **dict(y="y", t="t", z="z") | options)


def quietly(data, **options):
    """Fit many random cases, some of which are rightly cautioned."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", mislib.IdentificationWarning)
        return fit(data, **options)


def numbers(bounds):
    return np.r_[bounds.tidy().to_numpy().ravel(), bounds.details.to_numpy().ravel()]


def in_the_study(frame):
    weight = frame.get("probability", pd.Series(1.0, frame.index))
    means = [
        np.average(cell["y"] ** a * cell["t"] ** b, weights=weight[cell.index])
        for (_, cell), a, b in product(frame.groupby("z"), (0, 1), (0, 1))
    ]
    return lower_bounds(np.reshape(means, (1, -1, 2, 2)))[0]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = HaiderStephens(psi=0.2, shift=0.1).draw(9000, rng)
    return data.assign(w=rng.integers(1, 4, len(data)), row=range(len(data)))


def test_bounds_hold_in_random_populations():
    rng = np.random.default_rng(0)
    for _ in range(40):
        count, beta = rng.integers(2, 6), rng.normal()
        alpha0, alpha1, _ = map(tuple, rng.dirichlet([0.5] * 3, count).T)
        shares = tuple(rng.uniform(0.02, 0.98, count))
        people = HaiderStephens(beta, alpha0, alpha1, shares).population()
        bounds = quietly(people)
        ols, inner, outer, reverse = bounds.details["estimate"] / beta
        assert 0 < ols <= inner <= 1 <= outer <= reverse
        assert beta in bounds
        assert_allclose(in_the_study(people.frame), inner * beta)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
def test_bollinger_is_the_largest_effect_on_a_grid_of_rates(share):
    ols, reverse = 1.0, 2.5
    cov = ols * share * (1 - share)
    grids = (np.linspace(0, top, 1000, endpoint=False) for top in (share, 1 - share))
    alpha0, alpha1 = np.meshgrid(*grids)
    signal = 1 - alpha0 - alpha1
    variance = (share - alpha0) * (1 - share - alpha1) / signal**2
    beta = cov / (signal * variance)
    largest = beta[beta**2 * variance <= reverse * cov].max()
    assert largest - 1e-9 <= bollinger(ols, reverse, share) < largest + 0.01


@pytest.mark.parametrize("beta", [2.0, -2.0])
def test_bounds_are_attained(beta):
    # One value has no false positives, and another no false negatives.
    design = HaiderStephens(beta, (0.0, 0.2), (0.3, 0.0), (0.4, 0.5))
    inner = fit(design.population()).details.loc["proposition_1", "estimate"]
    assert_allclose(inner, beta)
    # The outcome has no noise, and only the rarer report is ever wrong.
    rates = (0.0, 0.0), (0.2, 0.2), (0.7, 0.75)
    people = HaiderStephens(beta, *rates, error_sd=0, psi=1, shift=0.2).population()
    table = fit(people, z=None, controls="x").details["estimate"]
    assert_allclose(table["bollinger"], beta)
    people = HaiderStephens(beta, *rates, error_sd=0).population()
    assert_allclose(fit(people).details.loc["bollinger", "estimate"], beta)
    exact = fit(HaiderStephens(beta, **TIED, error_sd=0).population())
    assert_allclose(numbers(exact), beta, atol=1e-5)


@pytest.mark.parametrize("beta", [1.0, -1.0])
def test_pooled_ols_can_have_the_wrong_sign(beta):
    people = HaiderStephens(beta, **FLIPPED).population()
    assert people.cov("y", "t") * beta < 0
    assert "opposite sign" in fit(people).report.notes[0]
    ends = np.array(fit(people).pieces[0]) / beta
    assert_allclose(ends.min(), 1)  # Each report is always right at one value of z.
    assert beta not in fit(people, z=None)


def test_controls_and_groups_in_populations():
    for beta, shift, psi in product((1, -0.3), (0, 0.3), (-2, 1)):
        people = HaiderStephens(beta, psi=psi, shift=shift).population()
        assert beta in fit(people, z=None, controls="x", by="z")
        assert beta in fit(people, by="x")
    parts = [HaiderStephens(beta).population() for beta in (2, -1)]
    frame = pd.concat([part.frame.assign(g=g) for g, part in enumerate(parts)])
    frame["probability"] *= np.where(frame["g"], 0.75, 0.25)
    both = fit(mislib.Population(frame), by="g")
    ends = [0.25, 0.75] @ np.array([fit(part).pieces[0] for part in parts])
    assert_allclose([both.pieces[0], both.confidence], [ends] * 2, atol=1e-4)
    assert both.details.loc[("1", "ols"), "estimate"] < 0


def test_against_numpy(data):
    y, t = data["y"].to_numpy(), data["t"].to_numpy()
    cov, p = np.cov(y, t), t.mean()
    b, d = cov[0, 1] / cov[1, 1], cov[0, 0] / cov[0, 1]
    means = data.groupby(["t", "z"])["y"].mean()
    outer = max(d * p + b * (1 - p), d * (1 - p) + b * p)
    expected = [b, means[1].max() - means[0].min(), outer, d]
    bounds = fit(data)
    assert_allclose(bounds.details["estimate"], expected)
    assert_allclose(bounds.pieces[0], expected[1:3])
    assert_allclose(bollinger(b, d, p), outer)

    def limit(left, right):
        left, right = left - left.mean(), right - right.mean()
        slope = left @ right / (right @ right)
        error = np.linalg.norm(right * (left - slope * right)) / (right @ right)
        return slope - norm.ppf(0.95) * error

    limits = bounds.details.loc[["ols", "reverse"], "limit"]
    assert_allclose(limits, [limit(y, t), 1 / limit(t, y)])
    assert "proposition_1" in bounds.summary()


def test_errors_with_controls_match_the_jackknife(data):
    data = data.head(1500)
    columns = np.c_[data[["y", "t", "x"]]]

    def reciprocals(rows):
        cov, p = np.cov(rows.T), rows[:, 1].mean()
        net = cov[:2, :2] - np.outer(cov[2, :2], cov[2, :2]) / cov[2, 2]
        b, d = net[0, 1] / net[1, 1], net[0, 0] / net[0, 1]
        b += (1 - net[1, 1] / cov[1, 1]) * (d - b)
        return 1 / np.array([d * p + b * (1 - p), d * (1 - p) + b * p])

    left_out = [reciprocals(np.delete(columns, i, 0)) for i in range(len(data))]
    error = np.sqrt(len(data) - 1) * np.std(left_out, axis=0)
    expected = 1 / (reciprocals(columns) - norm.ppf(0.95) * error).min()
    value, limit = fit(data, z=None, controls="x").details.loc["bollinger"]
    assert_allclose(value, 1 / reciprocals(columns).min())
    assert_allclose(limit - value, expected - value, rtol=0.01)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (HaiderStephens(1, **TIED), {}),
        (HaiderStephens(0), {}),
        (HaiderStephens(-0.03, **TIED), {"z": None}),
        (HaiderStephens(1, (0, 0), (0.3, 0.3), (0.8, 0.85), error_sd=0), {}),
        (HaiderStephens(-1, **TIED, psi=1), {"by": "x"}),
    ],
    ids=["ties", "no effect", "unclear sign", "upper bound attained", "groups"],
)
@pytest.mark.simulation
def test_coverage_when_the_effect_is_at_an_end(design, options):
    rng, count, level = np.random.default_rng(0), 150, 0.8
    covered = 0
    for _ in range(count):
        interval = quietly(design.draw(1000, rng), level=level, **options).confidence
        covered += bool(interval) and (
            interval[0] - 1e-9 <= design.beta <= interval[1] + 1e-9
        )
    assert covered / count > level - 3 * np.sqrt(level * (1 - level) / count)


def test_weights_and_clusters(data):
    copies = data.loc[data.index.repeat(data["w"])]
    weighted, clustered = fit(data, weights="w"), fit(copies, cluster="row")
    assert_allclose(numbers(weighted), numbers(clustered))
    assert fit(copies).confidence[1] < clustered.confidence[1]
    rescaled = data.assign(w=data["w"] / 1e4)
    assert_allclose(numbers(fit(rescaled, weights="w")), numbers(weighted))


def test_coding_does_not_matter(data):
    base = fit(data)
    for other in [
        data[::-1].assign(z=data["z"].map({0: "c", 1: "a", 2: "b"})),
        data.assign(y=data["y"] + 1e6, t=data["t"] == 1),
    ]:
        assert_allclose(numbers(fit(other)), numbers(base))
    assert_allclose(
        numbers(fit(data.assign(y=data["y"] * 1e-20))), numbers(base) * 1e-20
    )
    assert_allclose(fit(data.assign(g=0), by="g").confidence, base.confidence)
    for other in [data.assign(y=-data["y"]), data.assign(t=1 - data["t"])]:
        assert_allclose(fit(other).details, -base.details)
        assert_allclose(fit(other).confidence, -np.flip(base.confidence))


def test_empty_and_small_cells(data):
    gap = data.query("not (z == 2 and t == 1)")
    means = gap.groupby(["t", "z"])["y"].mean()
    expected = means[1].max() - means[0].min()
    assert_allclose(fit(gap).lower, expected)
    lucky = pd.concat([gap, pd.DataFrame({"y": [5.0], "t": 1, "z": 2})])
    assert "1 of the cells" in fit(lucky).report.notes[0]
    assert_allclose(fit(lucky).lower, expected)
    table = fit(data.head(600).assign(z=np.arange(600) % 60)).details
    assert_allclose(table.loc["proposition_1"], table.loc["ols"], rtol=0.02)


def test_many_noisy_cells_do_not_spoil_the_interval(data):
    bounds = fit(data.assign(z=data["row"] % 30))
    ols, limit = bounds.details.loc["ols"]
    assert bounds.confidence[0] > ols - 3 * (ols - limit)


def test_no_association_gives_the_whole_line():
    bounds = fit(HaiderStephens(0).population())
    assert "sign is unclear" in bounds.report.notes[0]
    assert bounds.pieces[0] == bounds.confidence == (-np.inf, np.inf)


def test_a_direct_effect_can_empty_the_set():
    people = HaiderStephens(z_shares=(0.49, 0.5, 0.01)).population()
    with pytest.warns(mislib.IdentificationWarning, match="set is empty"):
        bounds = fit(people.assign(y=lambda d: d["y"] + 3 * (d["z"] == 2)))
    assert bounds.is_empty
    assert bounds.confidence is None
    assert "empty" in bounds.summary()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"controls": "x"}, "z or controls, not both"),
        ({}, {"level": 95}, "between 0 and 1"),
        ({"z": 1}, {}, "'z' is constant"),
        ({"y": 1}, {}, "'y' is constant"),
        ({"t": lambda d: d["t"] * 2}, {}, "must be binary"),
        ({"z": lambda d: d["t"]}, {}, "does not vary within any value"),
        ({"t": lambda d: d["row"] == 0}, {}, "Too few rows"),
        ({"x": lambda d: d["t"]}, {"z": None, "controls": "x"}, "explain all of 't'"),
    ],
)
def test_bad_input(data, columns, options, message):
    with pytest.raises((mislib.DataError, mislib.NotIdentifiedError), match=message):
        fit(data.assign(**columns), **options)
