"""`differential_bounds`: containment, sharpness, known answers and the interval."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import mislib

ROLES = dict(y="y", t="t", z="z")
quiet = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


def observe(people):
    """Show each kind of person under both values of the instrument."""
    arms = []
    for z, chance in enumerate([0.4, 0.6]):
        treated = people[f"d{z}"] == 1
        seen = {v: people[f"{v}1"].where(treated, people[f"{v}0"]) for v in "yt"}
        arms.append(people.assign(**seen, z=z, probability=chance * people["mass"]))
    return mislib.Population(pd.concat(arms))


def late(people):
    compliers = people.query("d1 > d0")
    return np.average(compliers["y1"] - compliers["y0"], weights=compliers["mass"])


def random_people(rng):
    """Draw any joint law of types, outcomes and reports with a positive first stage."""
    values = rng.normal(size=4)
    kinds = product([0, 1], [0, 1], values, values, [0, 1], [0, 1])
    people = pd.DataFrame(kinds, columns=["d0", "d1", "y0", "y1", "t0", "t1"])
    people = people.query("d1 >= d0").reset_index(drop=True)
    people["mass"] = rng.dirichlet(np.full(len(people), 0.1))
    if people.eval("(d1 - d0) * (t1 - t0) * mass").sum() < 0:
        people[["t0", "t1"]] = 1 - people[["t0", "t1"]]
    return people


def with_compliers(seen, everyone):
    """Invent people who give these data, with all compliers or as few as can be."""
    arms = seen.frame.pivot_table("probability", ["y", "t"], "z", "sum", fill_value=0)
    arms /= arms.sum()
    common = arms.min(axis=1) * (not everyone)
    lost, gained = arms[0] - common, arms[1] - common
    rows = [(0, 0, y, y, t, t, mass) for (y, t), mass in common.items()]
    rows += [
        (0, 1, y0, y1, t0, t1, a * b / gained.sum())
        for ((y0, t0), a), ((y1, t1), b) in product(lost.items(), gained.items())
    ]
    return pd.DataFrame(rows, columns=["d0", "d1", "y0", "y1", "t0", "t1", "mass"])


@quiet
@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_hold_the_truth_and_both_ends_are_attained(seed):
    people = random_people(np.random.default_rng(seed))
    seen, truth = observe(people), late(people)
    outer = mislib.iv_bounds(seen, **ROLES)
    for bins in (1, 2, 3, 4):
        found = mislib.differential_bounds(seen, **ROLES, bins=bins)
        assert truth in found
        assert outer.lower - 1e-9 <= found.lower <= found.upper <= outer.upper + 1e-9
    rivals = [with_compliers(seen, everyone) for everyone in (True, False)]
    np.testing.assert_allclose(sorted(map(late, rivals)), found.pieces[0], atol=1e-12)
    for rival in rivals:
        laws = [
            one.frame.groupby(list("ytz"))["probability"].sum()
            for one in (seen, observe(rival))
        ]
        assert laws[0].sub(laws[1], fill_value=0).abs().max() < 1e-12


@quiet
def test_groups_bound_the_effect_on_all_compliers():
    rng = np.random.default_rng(0)
    for _ in range(5):
        parts = [random_people(rng).assign(g=g) for g in (0, 1)]
        people = pd.concat(parts, ignore_index=True).eval(
            "mass = mass * (0.3 + 0.4 * g)"
        )
        frame = observe(people).frame
        # The instrument is now valid only within groups.
        frame["probability"] *= np.where(frame["g"], np.where(frame["z"], 1 / 3, 2), 1)
        found = mislib.differential_bounds(mislib.Population(frame), **ROLES, by="g")
        assert late(people) in found
        near = people.eval("(d1 - d0) * (y1 - y0) * mass").sum()
        assert min(found.pieces[0], key=abs) == pytest.approx(near)


def test_known_answers():
    data = mislib.datasets.load("k401k")
    found = mislib.differential_bounds(data, y="nettfa", t="p401k", z="e401k")
    np.testing.assert_allclose(found.pieces[0], [18.858320, 26.771160], atol=1e-6)
    data = mislib.datasets.load("nhanes")
    roles = dict(y="hba1c", t="reported_obese", z="vigorous_exercise")
    details = mislib.differential_bounds(data, **roles).details
    assert round(details["total_variation"].item(), 3) == 0.216


def draw(rng, n, compliers=0.4, effect=1.0):
    """Only compliers report yes, and only if treated: the effect is the far end."""
    z = rng.integers(2, size=n)
    treated = z * (rng.random(n) < compliers)
    return pd.DataFrame(dict(y=effect * treated + rng.normal(size=n), t=treated, z=z))


@quiet
def test_the_interval_allows_for_the_bias_of_the_total_variation():
    rng, samples = np.random.default_rng(0), 150
    fits = [
        mislib.differential_bounds(draw(rng, 1000, 0.05, 20), **ROLES, bins=30)
        for _ in range(samples)
    ]
    assert np.mean([fit.upper < 20 for fit in fits]) > 0.95
    covered = np.mean([fit.confidence[0] <= 20 <= fit.confidence[1] for fit in fits])
    assert covered > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / samples)


def test_doubts_are_raised_only_where_due():
    rng = np.random.default_rng(0)
    data = draw(rng, 2000)
    mislib.differential_bounds(data, **ROLES)
    with pytest.warns(mislib.WeakIdentificationWarning, match="wrong sign"):
        mislib.differential_bounds(data.assign(z=data.index % 2), **ROLES)
    both = pd.concat([data.assign(g=0), data[:500].assign(g=1, z=1 - data["z"])])
    with pytest.warns(mislib.IdentificationWarning, match="In group 1 .* other way"):
        mislib.differential_bounds(both, **ROLES, by="g")


def test_without_a_first_stage_the_sign_is_unknown():
    half = pd.DataFrame(product([0, 1], [0, 1], range(100)), columns=["t", "z", "y"])
    with pytest.warns(mislib.IdentificationWarning, match="Weak first stage"):
        found = mislib.differential_bounds(half.eval("y = y + 50 * z"), **ROLES)
    assert found.lower == -found.upper < -50
    assert found.confidence[0] == -found.confidence[1] < found.lower
    with pytest.raises(mislib.NotIdentifiedError, match="moves neither"):
        mislib.differential_bounds(half, **ROLES)


def test_more_than_two_values_are_refused_with_a_cure_that_works():
    data = draw(np.random.default_rng(0), 2000).eval("z = 2 * z + index % 2")
    with pytest.raises(mislib.DataError, match=r"takes 4 values.*subset=.*binned"):
        mislib.differential_bounds(data, **ROLES)
    mislib.differential_bounds(data.eval("ends = z % 3 == 0"), **ROLES, subset="ends")
    mislib.differential_bounds(data, y="y", t="t", z=mislib.binned("z", 2))


def test_a_binary_outcome_keeps_both_values_and_cuts_the_interval():
    data = draw(np.random.default_rng(0), 400, 0.2, 0)
    data["y"] = (data["t"] == 1) | (data["y"] > -1)
    found = mislib.differential_bounds(data, **ROLES, level=1 - 1e-9)
    assert found.details["cells"].item() == 3 and found.confidence[1] == 1
