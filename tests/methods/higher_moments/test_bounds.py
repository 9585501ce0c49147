"""`iv_bounds` and `sharp_set`, against formulas, a linear program and simulations."""

from itertools import product

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import linprog

import mislib

ROLES = dict(y="y", t="t", z="z")
METHODS = [mislib.iv_bounds, mislib.sharp_set]
# Random tables and false restrictions can imply impossible effects.
ANY_MODEL = pytest.mark.filterwarnings("ignore:Every effect in the set")


def population(beta, alpha0, alpha1, p_star, errors=(-1, 0, 1), selection=0.5):
    """Equally likely errors, of which the high ones select into treatment."""
    errors = np.array(errors) - np.mean(errors)
    tilt = selection * errors / max(np.abs(errors).max(), 1)
    rows = []
    for (z, p), i, truth, t in product(
        enumerate(p_star), range(len(errors)), (0, 1), (0, 1)
    ):
        treated = p + min(p, 1 - p) * tilt[i]
        wrong = alpha1 if truth else alpha0
        chance = (treated if truth else 1 - treated) / len(errors) / len(p_star)
        chance *= 1 - wrong if t == truth else wrong
        rows.append((beta * truth + errors[i], t, z, chance))
    return mislib.Population(pd.DataFrame(rows, columns=[*"ytz", "probability"]))


def table(masses, values):
    """A population from masses indexed by instrument, report and outcome."""
    masses = np.array(masses, float)
    z, t, y = np.indices(masses.shape).reshape(3, -1)
    columns = dict(y=np.array(values)[y], t=t, z=z)
    return mislib.Population(
        pd.DataFrame(columns).assign(probability=masses.ravel() / masses.sum())
    )


def feasible(people, alpha0, alpha1):
    """Look for each row's truly treated mass, using only the assumptions as stated."""
    for _, arm in people.frame.groupby("z"):
        y, t, mass = (arm[name].to_numpy(float) for name in ("y", "t", "probability"))
        mass = 1e3 * mass / mass.sum()  # Shrinks the solver's tolerance.
        treated = np.array([(t - 1 + alpha1) * power for power in (1, y)])
        untreated = np.array([(t - alpha0) * power for power in (1, y)])
        answer = linprog(
            0 * mass,
            A_eq=np.vstack([treated, untreated]),
            b_eq=[0, 0, *untreated @ mass],
            bounds=np.c_[0 * mass, mass],
        )
        assert answer.status in (0, 2)
        if answer.status == 2:
            return False
    return True


def random_table(seed):
    rng = np.random.default_rng(seed)
    size, arms = rng.choice([2, 3, 6]), rng.integers(2, 4)
    return table(rng.exponential(size=(arms, 2, size)), rng.lognormal(size=size))


def numbers(bounds):
    return np.append(bounds.tidy(), bounds.details)


@pytest.mark.parametrize("seed", range(12))
@ANY_MODEL
def test_the_region_is_that_of_a_linear_program(seed):
    people = random_table(seed)
    found = mislib.sharp_set(people, **ROLES)
    limits = found.details.loc["all", ["max_alpha0", "max_alpha1"]].to_numpy(float)
    points = np.random.default_rng(seed).random((40, 2)) * limits * 1.1
    points = points[points.sum(axis=1) < 1]
    expected = [feasible(people, *point) for point in points]
    assert 0 < sum(expected) < len(expected)
    assert found.allows(*points.T).tolist() == expected


@pytest.mark.parametrize("seed", range(12))
@ANY_MODEL
def test_the_smallest_signal_is_reached_and_not_beaten(seed):
    people = random_table(seed)
    found = mislib.sharp_set(people, **ROLES)
    total, share = 1 - found.details["min_signal"].item(), np.linspace(0, 1, 20_001)
    inner, outer = total - 5e-5, total + 1e-8
    assert not found.allows(share * outer, (1 - share) * outer).any()
    reached = share[found.allows(share * inner, (1 - share) * inner)]
    middle = reached[len(reached) // 2]
    assert feasible(people, middle * inner, (1 - middle) * inner)
    outer = total + 1e-4
    assert not any(feasible(people, a * outer, (1 - a) * outer) for a in share[::500])


RATES = st.integers(0, 45).map(lambda percent: percent / 100)
BETAS = st.integers(-30, 30).filter(bool).map(lambda tenths: tenths / 10)
STAGES = st.lists(
    st.integers(0, 20).map(lambda k: k / 20), min_size=2, max_size=4, unique=True
).filter(lambda p: set(p) != {0, 1})
ERRORS = st.lists(st.integers(-4, 4), min_size=1, max_size=5)
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@SEEDED
@given(BETAS, RATES, RATES, STAGES, ERRORS, st.sampled_from([-0.9, 0, 0.5]))
def test_the_truth_is_in_both_sets(beta, alpha0, alpha1, p_star, errors, selection):
    people = population(beta, alpha0, alpha1, p_star, errors, selection)
    outer, sharp = (method(people, **ROLES) for method in METHODS)
    assert sharp.allows(alpha0, alpha1)
    assert sharp.allows(0, 0)
    ordered = [outer.lower, sharp.lower, beta, sharp.upper, outer.upper]
    assert np.diff(ordered).min() > -1e-9


@ANY_MODEL
@SEEDED
@given(BETAS, RATES, RATES, STAGES)
def test_the_ends_are_those_of_the_corollaries(beta, alpha0, alpha1, p_star):
    people, s = population(beta, alpha0, alpha1, p_star), 1 - alpha0 - alpha1
    low, high = alpha0 + s * min(p_star), alpha0 + s * max(p_star)
    floors = {
        None: high - low,
        "no_false_positives": high,
        "no_false_negatives": 1 - low,
        "symmetric": 1 - 2 * min(low, 1 - high),
    }
    for restriction, floor in floors.items():
        found = mislib.iv_bounds(people, **ROLES, restriction=restriction)
        expected = sorted([floor * beta / s, beta / s])
        assert [found.lower, found.upper] == pytest.approx(expected, abs=1e-9)


@SEEDED
@given(BETAS, RATES, RATES, STAGES.filter(lambda p: 0 < p[0] < 1))
def test_without_noise_the_sharp_set_ends_at_the_truth(beta, alpha0, alpha1, p_star):
    """Two outcome values, one for each true treatment, leave no more people to swap."""
    found = mislib.sharp_set(population(beta, alpha0, alpha1, p_star, [0]), **ROLES)
    assert found.details["min_signal"].item() == pytest.approx(1 - alpha0 - alpha1)
    # The other end, the IV estimand, is cut to the gap between the two values.
    assert [found.lower, found.upper] == pytest.approx([beta, beta], abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
@ANY_MODEL
def test_a_binary_outcome_has_a_closed_form(seed):
    """The rates must bracket P(T = 1 | y, z), as though y were an instrument too."""
    masses = np.random.default_rng(seed).exponential(size=(3, 2, 2))
    reported = masses[:, 1] / masses.sum(axis=1)
    found = mislib.sharp_set(table(masses, [0, 1]), **ROLES).details.loc["all"]
    expected = [reported.min(), 1 - reported.max(), np.ptp(reported)]
    ours = found[["max_alpha0", "max_alpha1", "min_signal"]].tolist()
    assert ours == pytest.approx(expected, abs=1e-9)


EDGES = {
    "equal means in one arm": [[[3, 3, 3], [1, 2, 1]], [[3, 1, 1], [1, 3, 6]]],
    "nobody reports yes": [[[3, 2, 1], [0, 0, 0]], [[3, 1, 1], [1, 3, 6]]],
    "nobody reports no": [[[3, 2, 1], [1, 1, 2]], [[0, 0, 0], [1, 3, 6]]],
    "constant in one arm": [[[0, 7, 0], [0, 2, 0]], [[3, 1, 1], [1, 3, 6]]],
    "constant in one cell": [[[5, 2, 1], [0, 0, 2]], [[3, 1, 1], [0, 0, 6]]],
}


@pytest.mark.parametrize("masses", EDGES.values(), ids=EDGES)
@pytest.mark.parametrize("values", [[0, 1, 2], [1e6 + 0.5, 1e6 + 0.25, 1e6]])
def test_edge_cases_match_the_linear_program(masses, values):
    found = mislib.sharp_set(table(masses, values), **ROLES)
    points = np.array([*product([0, 0.013, 0.11, 0.21, 0.32], repeat=2)])
    expected = [feasible(table(masses, [0, 1, 2]), *point) for point in points]
    assert 1 < sum(expected) < len(expected)
    assert found.allows(*points.T).tolist() == expected


def test_equal_means_in_every_arm_add_nothing():
    people = table([[[3, 3, 3], [1, 2, 1]], [[1, 1, 2], [3, 3, 6]]], [0.1, 0.2, 0.3])
    outer, sharp = (numbers(method(people, **ROLES)) for method in METHODS)
    np.testing.assert_allclose(sharp, outer, atol=1e-12)


def test_the_empty_cell_of_k401k():
    data = mislib.datasets.load("k401k").rename(
        columns={"nettfa": "y", "p401k": "t", "e401k": "z"}
    )
    found = mislib.sharp_set(data, **ROLES)
    people = mislib.Population(data.assign(probability=1 / len(data)))
    largest = found.details["max_alpha1"].item()
    assert found.details["max_alpha0"].item() == 0
    assert feasible(people, 0, largest - 1e-5)
    assert not feasible(people, 0, largest + 1e-5)


OPTIONS = dict(controls=["x"], by="region", weights="w", cluster="village", **ROLES)
RECODINGS = {
    "row order": lambda d: d.sample(frac=1, random_state=0),
    "origin of y": lambda d: d.assign(y=d["y"] + 1e6),
    "origin of x": lambda d: d.assign(x=d["x"] * 1e3 + 1e9),
    "labels of z": lambda d: d.assign(z=d["z"].map({0: "far", 1: "by", 2: "in"})),
    "booleans": lambda d: d.astype({"t": bool}),
    "scale of weights": lambda d: d.assign(w=d["w"] * 1e9),
    "polars": polars.from_pandas,
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("recode", RECODINGS.values(), ids=RECODINGS)
def test_coding_does_not_matter(survey, method, recode):
    ours, recoded = (numbers(method(d, **OPTIONS)) for d in (survey, recode(survey)))
    np.testing.assert_allclose(recoded, ours, 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-9, -1, 1e9])
def test_the_ends_have_the_units_of_y(survey, method, unit):
    scaled = method(survey.assign(y=survey["y"] * unit), **OPTIONS).tidy() / unit
    expected = method(survey, **OPTIONS).tidy()
    np.testing.assert_allclose(np.sort(scaled), np.sort(expected), 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_weights_act_as_repeated_rows(survey, method):
    survey = survey.assign(w=survey["age"] % 3, y=survey["y"].round().clip(0))
    repeated = method(survey.loc[survey.index.repeat(survey["w"])], **ROLES)
    weighted = method(survey, **ROLES, weights="w")
    np.testing.assert_allclose(weighted.details, repeated.details, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_groups_are_averaged_whatever_their_signs(survey, method):
    survey = survey.assign(
        y=survey["y"].where(survey["region"] != "west", -survey["y"])
    )
    expected = sum(
        len(part) / len(survey) * np.array(method(part, **ROLES).pieces)
        for _, part in survey.groupby("region")
    )
    np.testing.assert_allclose(method(survey, **ROLES, by="region").pieces, expected)


def test_controls_are_taken_out_by_two_stage_least_squares(survey):
    survey = survey.astype({"z": "category"})
    fit = mislib.iv(survey, **ROLES, controls=["x"])
    net = survey.assign(y=survey["y"] - fit.params["x"] * survey["x"])
    found = mislib.sharp_set(survey, **ROLES, controls=["x"])
    assert found.details["theta1"].item() == pytest.approx(fit.params["beta"])
    signal = mislib.sharp_set(net, **ROLES).details["min_signal"].item()
    assert found.details["min_signal"].item() == pytest.approx(signal)


def test_a_binary_instrument_gives_the_reduced_form_and_iv_intervals(survey):
    survey = survey.assign(z=survey["z"] > 0)
    options = dict(y="y", weights="w", cluster="village")
    ours = mislib.iv_bounds(survey, t="t", z="z", **options).conf_int().loc["beta"]
    reduced = mislib.ols(survey, t="z", **options).conf_int().loc["beta"]
    naive = mislib.iv(survey, t="t", z="z", **options).conf_int().loc["beta"]
    assert ours.tolist() == pytest.approx([reduced["lower"], naive["upper"]])


def clustered_survey(rng, effects, p_star, villages=300, size=8):
    """Villages share the instrument and shocks. Keen people are oversampled."""
    n, village = villages * size, np.repeat(np.arange(villages), size)
    z = rng.integers(0, len(p_star), villages)[village]
    keen, region = rng.random(n) < 0.6, rng.integers(0, len(effects), n)
    rank = np.where(rng.random(n) < 0.5, rng.random(villages)[village], rng.random(n))
    t_star, x = rank < np.array(p_star)[z], rng.standard_normal(n)
    error = 0.5 - rank + rng.standard_normal(villages)[village] + rng.normal(size=n)
    effect = np.array(effects)[region] * (0.4 + 2 * keen)  # Keen people are 30%.
    return pd.DataFrame(
        {"y": effect * t_star + x + 0.3 * error, "z": z, "x": x, "village": village}
        | {"t": rng.random(n) < np.where(t_star, 0.8, 0.1), "region": region}
        | {"w": np.where(keen, 0.3 / 0.6, 0.7 / 0.4)}
    )


COVERAGE = {
    "two arms": ([1], (0.2, 0.8)),
    "tied arms": ([-1], (0.2, 0.8) * 4),
    "tiny effect": ([-0.03], (0.3, 0.7)),
    "groups of each sign": ([1, -1, 0.03], (0.1, 0.9) * 2),
}


def coverage(effects, p_star, replications=400, **changes):
    """How often the interval covers the whole identified set."""
    rng = np.random.default_rng(0)
    ends = np.outer(effects, [np.ptp(p_star), 1 / 0.7])
    lower, upper = np.sort(ends).mean(axis=0)
    options = OPTIONS | {"by": "region" if len(effects) > 1 else None} | changes
    samples = (clustered_survey(rng, effects, p_star) for _ in range(replications))
    limits = np.array([mislib.iv_bounds(d, **options).confidence for d in samples])
    return np.mean((limits[:, 0] <= lower) & (upper <= limits[:, 1]))


@pytest.mark.parametrize("name", COVERAGE)
@pytest.mark.simulation
def test_the_interval_covers_the_set(name):
    rate = coverage(*COVERAGE[name])
    print(f"{name}: {rate:.3f}")
    assert rate >= 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 400)


@pytest.mark.parametrize("ignored", ["cluster", "weights"])
@pytest.mark.simulation
def test_the_design_punishes_ignoring_an_option(ignored):
    assert coverage(*COVERAGE["two arms"], 200, **{ignored: None}) < 0.9


def test_the_sharp_set_borrows_its_interval_and_says_so(survey):
    outer, sharp = (method(survey, **OPTIONS, level=0.9) for method in METHODS)
    assert sharp.confidence == outer.confidence
    assert "conservative" in sharp.summary()


def test_asking_about_groups_and_plotting(survey):
    found = mislib.sharp_set(survey, **ROLES, by="region")
    limits = found.details["max_alpha1"]
    assert found.allows(0, limits.max(), group=limits.idxmax()) is True
    assert found.allows(0, [-0.1, limits.min(), limits.max()]).tolist() == [0, 1, 0]
    assert len(found.plot(Figure().subplots()).lines) == 3
    edge, _ = (one := mislib.sharp_set(survey, **ROLES)).plot(Figure().subplots()).lines
    assert one.allows(*edge.get_data()).all()
    for bad in [(0, 0, "east"), (np.nan, 0), ("low", 0), ([0, 0], [0, 0, 0])]:
        with pytest.raises(mislib.DataError):
            found.allows(*bad)


@pytest.mark.parametrize("method", METHODS)
def test_bad_and_fragile_input(survey, method):
    with pytest.raises(mislib.DataError, match="discrete instrument"):
        method(survey, y="y", t="t", z="x")
    with pytest.raises(mislib.NotIdentifiedError, match="does not move"):
        method(table([[[1, 2], [2, 1]], [[2, 1], [2, 1]]], [0, 1]), **ROLES)
    with pytest.warns(mislib.IdentificationWarning, match="Weak first stage"):
        method(survey, y="y", t="t", z="region")
    with pytest.warns(mislib.IdentificationWarning, match="Fewer than 30 rows"):
        method(survey.assign(z=survey["z"].where(survey.index > 9, 7)), **ROLES)
    with pytest.warns(mislib.IdentificationWarning, match="perfectly"):
        found = method(survey.assign(z=survey["t"]), **ROLES)
    assert found.lower == found.upper


def test_an_unknown_restriction_is_refused(survey):
    with pytest.raises(mislib.DataError, match="symmetric"):
        mislib.iv_bounds(survey, **ROLES, restriction="equal")
