"""`error_cap_bounds` against brute force, known answers and numerical derivatives."""

import pickle
from itertools import combinations, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mislib

ROLES = dict(y="y", t="t")
quiet = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


def gaps(y, t, w, wrong):
    """Give the true gap if these fractions of each row are wrong."""
    treated = w * np.abs(t - wrong)
    return treated @ y / treated.sum(-1) - (w - treated) @ y / (w - treated).sum(-1)


def brute_force(y, t, w, share, false_positives):
    """Try every set of whole rows, then fractions along every edge of the allowed set.

    For a given treated share the problem is linear with two constraints. So at most two
    rows are split, and if two are, the cap binds.
    """
    free = np.flatnonzero((t == 0) | false_positives)
    corners = np.zeros((2 ** len(free), len(y)))
    corners[:, free] = list(product([0, 1], repeat=len(free)))
    corners = corners[corners @ w <= share + 1e-12]
    whole = gaps(y, t, w, corners)
    found, steps = [whole], np.linspace(0, 1, 401)[:, None]
    for corner in corners:
        left, open_ = share - corner @ w, free[corner[free] == 0]
        unit = np.eye(len(y)) / w
        edges = [(0 * w, min(w[i], left) * unit[i]) for i in open_]
        for i, j in combinations(open_, 2):
            if (low := max(0, left - w[j])) <= (high := min(w[i], left)):
                edges.append([x * unit[i] + (left - x) * unit[j] for x in (low, high)])
        found += [gaps(y, t, w, corner + a + steps * (b - a)) for a, b in edges]
    found = np.concatenate(found)
    return np.array([[whole.min(), whole.max()], [found.min(), found.max()]])


@quiet
@pytest.mark.parametrize("seed", range(60))
def test_the_ends_are_those_of_brute_force(seed):
    rng, n = np.random.default_rng(seed), 9
    t = (np.arange(n) < rng.integers(3, 7)) * 1
    y = rng.standard_t(3, n) + rng.choice([0, 2, 10]) * t
    y, equal, both = (2 * y).round() if seed % 2 else y, seed % 3 == 0, seed % 5 > 0
    w = np.full(n, 1 / n) if equal else rng.dirichlet(np.full(n, 4))
    share = 2 / n if equal else rng.uniform(0, min(w @ t, 1 - w @ t))
    people = mislib.Population(pd.DataFrame(dict(y=y, t=t, probability=w)))
    data = pd.DataFrame(dict(y=y, t=t)) if equal else people
    found = mislib.error_cap_bounds(data, **ROLES, share=share, false_positives=both)
    whole, split = brute_force(y, t, w, share, both)
    # No world lies outside, and one on the grid comes within the grid's error.
    outside = (np.array(found.pieces[0]) - split) * [-1, 1]
    assert (outside > -1e-12).all() and (outside < 1e-5).all()
    if equal:  # An end on its own side of zero needs no split row.
        own = split * [-1, 1] > 0
        np.testing.assert_allclose(np.array(found.pieces[0])[own], whole[own])
    kept = found.curve([min(found.breakdown * (1 - 1e-6), 0.99)])
    assert kept.prod(axis=1).item() > 0
    if np.isfinite(found.breakdown):
        assert found.curve([found.breakdown + 1e-8]).prod(axis=1).item() <= 1e-12


@pytest.mark.parametrize("seed", range(10))
def test_the_bounds_hold_the_truth_under_differential_errors(seed):
    rng = np.random.default_rng(seed)
    kinds = product(rng.normal(size=5), [0, 1], [0, 1], [0, 1])
    frame = pd.DataFrame(kinds, columns=["y", "t", "truth", "g"])
    mass = rng.exponential(size=40) * np.where(frame.eval("t == truth"), 1, 0.05)
    people = mislib.Population(frame.assign(probability=mass / mass.sum()))
    for by, parts in [(None, ["g >= 0"]), ("g", ["g == 0", "g == 1"])]:
        share = max(people.mean("t != truth", given=part) for part in parts)
        truth = mislib.ols(people, y="y", t="truth", by=by).params["beta"]
        found = mislib.error_cap_bounds(people, **ROLES, share=share, by=by)
        assert truth in found
        assert found.curve([found.breakdown]).abs().min(axis=None) < 1e-8


def test_known_answers():
    data, roles = mislib.datasets.load("nhanes"), dict(y="hba1c", t="reported_obese")
    found = mislib.error_cap_bounds(data, **roles, share=0.01)
    assert np.round(found.pieces[0], 2).tolist() == [0.12, 0.55]
    assert 0.018 < found.breakdown <= 0.019
    found = mislib.error_cap_bounds(data, **roles, share=0.01, false_positives=False)
    assert np.round(found.pieces[0], 2).tolist() == [0.27, 0.55]
    for design in ({}, dict(cluster="age", errors="jackknife")):
        found = mislib.error_cap_bounds(data, **roles, share=0, **design)
        plain = mislib.ols(data, **roles, **design).conf_int().loc["beta"]
        np.testing.assert_allclose(found.confidence, plain)


@pytest.mark.parametrize("share", [0.05, 0.25])
def test_the_closed_form_for_a_binary_outcome(share):
    p00, p01, p10, p11 = mass = [0.4, 0.1, 0.2, 0.3]
    frame = pd.DataFrame(dict(y=[0, 0, 1, 1], t=[0, 1, 0, 1], probability=mass))
    found = mislib.error_cap_bounds(
        mislib.Population(frame), **ROLES, share=share, false_positives=False
    )
    p, a, d = p01 + p11, min(share, p10), min(share, p00)
    assert found.upper == pytest.approx((p11 + a) / (p + a) - (p10 - a) / (1 - p - a))
    assert found.lower == pytest.approx(p11 / (p + d) - p10 / (1 - p - d))


@pytest.mark.parametrize("both", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_standard_errors_are_those_of_numerical_derivatives(seed, both):
    rng, size = np.random.default_rng(seed), 10**6
    t, mass = np.arange(16) % 2, rng.dirichlet(np.full(16, 5))
    frame = pd.DataFrame(dict(y=rng.normal(size=16) + seed * t, t=t))

    def fit(mass):
        people = mislib.Population(frame.assign(probability=mass), size)
        return mislib.error_cap_bounds(people, **ROLES, share=0.2, false_positives=both)

    found = fit(mass)
    moved = [fit(mass + 1e-7 * (row - mass)).pieces[0] for row in np.eye(16)]
    errors = np.sqrt(mass @ ((np.array(moved) - found.pieces[0]) / 1e-7) ** 2 / size)
    margins = np.abs(np.subtract(found.confidence, found.pieces[0]))
    np.testing.assert_allclose(margins, 1.959964 * errors, rtol=1e-4)


def test_bad_caps_are_refused():
    data = pd.DataFrame(dict(y=np.arange(1000) % 7, t=np.arange(1000) < 100))
    for share in (-0.1, 5, "0.1", np.nan, None, False):
        with pytest.raises(mislib.DataError, match="at least 0 and below 1"):
            mislib.error_cap_bounds(data, **ROLES, share=share)
    with pytest.raises(mislib.NotIdentifiedError, match="Only 10% say yes"):
        mislib.error_cap_bounds(data, **ROLES, share=0.1)
    mislib.error_cap_bounds(data, **ROLES, share=0.1, false_positives=False)


def test_the_plot_and_the_comparison():
    data, roles = mislib.datasets.load("nhanes"), dict(y="hba1c", t="reported_obese")
    call = dict(data=data, **roles, methods="error_cap_bounds")
    assert (
        mislib.compare(**call).table["reason"].item() == "Needs share, through options."
    )
    table = mislib.compare(**call, options={"error_cap_bounds": {"share": 0.01}})
    assert "sign is lost" in table.table["diagnostics"].item()
    found = pickle.loads(pickle.dumps(table.results["error_cap_bounds"]))
    ax = found.plot()
    plt.close(ax.figure)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 0.01, 1]), found.pieces[0])


def test_the_interval_covers_where_the_cap_just_empties_a_cell():
    # The upper end is then the smaller of two formulas that tie.
    frame = pd.DataFrame(dict(y=[0, 0, 1, 1], t=[0, 1, 0, 1]))
    people = mislib.Population(frame.assign(probability=[0.55, 0.37, 0.05, 0.03]))
    call = dict(**ROLES, share=0.05, false_positives=False, level=0.5)
    end, rng = mislib.error_cap_bounds(people, **call).upper, np.random.default_rng(0)
    fits = [mislib.error_cap_bounds(people.draw(2000, rng), **call) for _ in range(300)]
    missed = np.mean([fit.confidence[1] < end for fit in fits])
    assert missed < 0.25 + 3.5 * np.sqrt(0.25 * 0.75 / len(fits))
