"""The potential outcomes' distributions, and the bounds on that of the effects."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mislib

COLUMNS = dict(y="y", t="t", z="z", v="v", u="u")
VALUES = np.arange(7)
EFFECTS = np.arange(-14, 15) / 2
rng = np.random.default_rng(0)
# Twelve equally likely outcomes for each v, type and treatment, with many ties.
CENTRES = np.array([[0.5, 2.5], [3.5, 5.5]])[..., None]
DRAWS = np.sort((CENTRES + rng.normal(size=(2, 2, 2, 12))).round().clip(0, 6))
COUPLINGS = {
    "same rank": np.eye(12),
    "opposite rank": np.eye(12)[::-1],
    "independent": np.ones((12, 12)) / 12,
    "shifted": np.roll(np.eye(12), 5, axis=1),
}


def call(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mislib.IdentificationWarning)
        return mislib.outcome_distributions(data, **COLUMNS, **options)


@cache
def world(coupling="same rank"):
    frame = mislib.designs.LatentTypes(imbalance=0.3).population().frame
    keys = ["z", "v", "t", "u", "t_star", "u_star"]
    frame = frame.groupby(keys, as_index=False)["probability"].sum()
    i, j = np.nonzero(COUPLINGS[coupling])
    pairs = pd.DataFrame(dict(i=i, j=j, chance=COUPLINGS[coupling][i, j] / 12))
    frame = frame.merge(pairs, how="cross")
    frame["y0"] = DRAWS[frame["v"], frame["u_star"], 0, frame["i"]]
    frame["y1"] = DRAWS[frame["v"], frame["u_star"], 1, frame["j"]]
    frame["y"] = frame["y1"].where(frame["t_star"] == 1, frame["y0"])
    frame["probability"] *= frame["chance"] * np.where(frame["v"], 1.4, 0.6)
    return frame


def share(frame, event):
    return frame["probability"][event].sum()


@pytest.mark.parametrize("grid", [100, 4, [-3, 1.5, 1.7, 4, 9], [2]], ids=str)
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_marginals_are_exact_and_bounds_hold_the_truth(coupling, grid):
    frame = world(coupling)
    fit = call(mislib.Population(frame), grid=grid)
    for (t, y), found in fit.marginals()["estimate"].items():
        assert found == pytest.approx(share(frame, frame[f"y{t}"] <= y), abs=1e-7)
    truth = [share(frame, frame["y1"] - frame["y0"] <= d) for d in EFFECTS]
    bounds = fit.effect_bounds(EFFECTS)
    assert (bounds["lower"] - 1e-7 <= truth).all()
    assert (bounds["upper"] + 1e-7 >= truth).all()
    assert (bounds.diff().iloc[1:] >= 0).all(axis=None)
    np.testing.assert_allclose(bounds.iloc[[0, -1]], [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize("unit, origin", [(1, 0), (0.1, 0.3), (0.01, 1e6)])
def test_with_ties_the_bounds_are_those_of_a_linear_programme(unit, origin):
    frame, effects = world(), np.array([-1, 0, 1, 1.5, 2, 4])
    expected = np.zeros((len(effects), 2))
    sums = np.vstack([np.repeat(np.eye(7), 7, axis=1), np.tile(np.eye(7), 7)])
    for (v, u), kind in frame.groupby(["v", "u_star"]):
        masses = (DRAWS[v, u, :, :, None] == VALUES).mean(axis=1).ravel()
        for k, d in enumerate(effects):
            event = (VALUES - VALUES[:, None] <= d).ravel()
            ends = [s * linprog(s * event, A_eq=sums, b_eq=masses).fun for s in (1, -1)]
            expected[k] += kind["probability"].sum() * np.array(ends)
    fit = call(mislib.Population(frame.assign(y=origin + unit * frame["y"])))
    np.testing.assert_allclose(fit.effect_bounds(unit * effects), expected, atol=1e-7)


def test_groups_are_bounded_apart_and_averaged():
    parts = [world().assign(g=g, y=world()["y"] * (1 + g)) for g in (0, 1)]
    both = pd.concat(parts, ignore_index=True)
    both["probability"] *= np.where(both["g"], 0.25, 0.75)
    first, second = (call(mislib.Population(p)).effect_bounds(EFFECTS) for p in parts)
    found = call(mislib.Population(both), by="g").effect_bounds(EFFECTS)
    np.testing.assert_allclose(found, 0.75 * first + 0.25 * second, atol=1e-7)


@pytest.mark.simulation
def test_standard_errors_match_simulation():
    # Counts of ten billion people, and outcomes that overlap, so that no limit binds.
    frame = mislib.designs.LatentTypes(noise=2).population().frame
    frame["y"] = (frame["y"] + 0.01).round().clip(-2, 7)
    frame = frame.groupby([*COLUMNS], as_index=False)["probability"].sum()
    chances, n, samples = frame["probability"].to_numpy(), 10**10, 150
    options = dict(grid=[0, 3], partition=[-0.5, 0.5, 1.5, 2.5, 3.5, 4.5], starts=1)

    def fit(mass):
        return call(mislib.Population(frame.assign(probability=mass), n), **options)

    exact, rng = fit(chances), np.random.default_rng(0)
    draws = [fit(rng.multinomial(n, chances) / n).params for _ in range(samples)]
    ratios = (np.array(draws) - exact.params.to_numpy()) / exact.std_errors.to_numpy()
    np.testing.assert_allclose(ratios.std(axis=0), 1, atol=3.5 / np.sqrt(2 * samples))


def test_a_sample_gives_the_effect_of_latent_types_and_two_plots():
    data = mislib.designs.LatentTypes().draw(20_000, seed=0)
    fit = call(data, grid=30)
    with warnings.catch_warnings(action="ignore"):
        plain = mislib.latent_types(data, **COLUMNS)
    np.testing.assert_allclose(fit.tidy().loc["beta"], plain.tidy().loc["beta"])
    assert fit.effect_bounds(EFFECTS).eval("lower <= upper").all()
    assert "no standard errors" in " ".join(fit.summary().split())
    assert len(fit.plot().lines) == 2 and fit.plot_effects().collections
    plt.close("all")
    with pytest.raises(mislib.DataError, match="at="):
        fit.effect_bounds(np.nan)


@pytest.mark.parametrize("grid", [1, 201, [], [np.inf], "fine", np.arange(201)])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(mislib.DataError, match="grid"):
        call(mislib.Population(world()), grid=grid)
