import dataclasses

import numpy as np
import pandas as pd
import pytest

import mislib
from mislib import designs

CALL = dict(y="y", t="t", z="z")


def test_two_levels_are_mr_late(survey):
    options = dict(controls=["x"], weights="w", cluster="village")
    levels = mislib.mr_late_levels(
        survey, y="y", t="answer", z="z", unclear=0, **options
    )
    binary = mislib.mr_late(survey, y="y", ta="ta", tb="tb", z="z", **options)
    np.testing.assert_allclose(levels.cov, binary.cov.iloc[::-1, ::-1], 1e-9)
    np.testing.assert_allclose(levels.params, binary.params[::-1], 1e-9)
    assert levels.nobs == len(survey)


@pytest.mark.parametrize("advantage", [0.5, -0.5])
@pytest.mark.parametrize("movers", [(0.4, 0.15), (0.15, 0.4)])
@pytest.mark.parametrize("flip", [False, True])
def test_bounds_hold_and_bind_on_one_side(advantage, movers, flip):
    design = dataclasses.replace(
        designs.ordered_compliers(advantage), shares=[0.15, *movers, 0.2, 0.1]
    )
    people = design.population()
    if flip:
        people = people.assign(z=1 - people.frame["z"])
    fit = mislib.mr_late_levels(people, **CALL)
    bounds = fit.bounds("increasing" if advantage > 0 else "decreasing")
    truth = np.array([1, 2, 3])
    assert ((bounds["lower"] < truth) & (truth < bounds["upper"])).all()
    assert (np.isfinite(bounds[["lower", "upper"]]).sum(axis=1) == 1).all()


@pytest.mark.simulation
def test_joint_covariance_matches_repeated_samples():
    people = designs.ordered_compliers().population(size=4000)
    asymptotic = mislib.mr_late_levels(people, **CALL).cov.iloc[:3, :3].to_numpy()
    rng, draws = np.random.default_rng(0), 400
    estimates = [
        mislib.mr_late_levels(people.draw(4000, rng), **CALL).params[:3]
        for _ in range(draws)
    ]
    variances = np.diag(asymptotic)
    noise = np.sqrt((np.outer(variances, variances) + asymptotic**2) / draws)
    assert (np.abs(np.cov(np.transpose(estimates)) - asymptotic) < 4 * noise).all()


def test_labelled_levels_need_an_order_and_missing_answers_stay():
    data = designs.ordered_compliers().draw(3000)
    names = ["none", "some", "degree"]
    named = data.assign(t=data["t"].map(dict(enumerate(names))))
    with pytest.raises(mislib.DataError, match=r"'t'.*levels="):
        mislib.mr_late_levels(named, **CALL)
    expected = mislib.mr_late_levels(data, **CALL)
    ordered = named.assign(t=pd.Categorical(named["t"], names, ordered=True))
    for fit in (
        mislib.mr_late_levels(named, levels=names, **CALL),
        mislib.mr_late_levels(ordered, **CALL),
    ):
        np.testing.assert_allclose(fit.params, expected.params)
        assert fit.nobs == 3000
    with pytest.raises(mislib.DataError, match="'t' holds 'some'"):
        mislib.mr_late_levels(named, levels=["none", "degree"], **CALL)


def test_xi_bounds_take_ordered_levels():
    reporting = [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]
    people = designs.ordered_compliers(reporting=reporting).population()
    xi = people.cov("t", "z") / people.cov("t_star", "z")
    bounds = mislib.xi_bounds(people, xi=xi, levels=[0, 1, 2], **CALL)
    assert bounds.lower == pytest.approx(
        people.cov("y", "z") / people.cov("t_star", "z")
    )
