"""The bounds under equal variances, against a search of the rates, and their coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mislib
from mislib.designs import DiTragliaGarciaJimeno

ROLES = dict(y="y", t="t", z="z")
quiet = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")


@pytest.mark.parametrize("beta", [2, -0.5])
@pytest.mark.parametrize("rates", [(0.1, 0.2), (0.3, 0.05), (0.1, 0.1), (0, 0.3)])
@pytest.mark.parametrize("p_star", [(0.1, 0.6), (0.9, 0.3, 0.5)])
def test_the_ends_solve_a_linear_program(beta, rates, p_star):
    people = DiTragliaGarciaJimeno(beta, *rates, p_star=p_star).population(size=10**12)
    s = 1 - sum(rates)
    p = rates[0] + s * np.array(p_star)
    line = dict(A_eq=[[-1, 1]], b_eq=[rates[1] - rates[0]])
    box = [(0, p.min()), (0, 1 - p.max())]
    signals = [1 - linprog([w, w], **line, bounds=box).x.sum() for w in (1, -1)]
    expected = np.sort(np.array(signals) * beta / s)
    found = mislib.equal_variance_bounds(people, **ROLES)
    np.testing.assert_allclose(found.pieces[0], expected, atol=1e-8)
    np.testing.assert_allclose(found.confidence, expected, atol=1e-3)


@quiet
@pytest.mark.parametrize(
    "design",
    [
        (2, 0, 0),  # Equal rates, and both ceilings bind.
        (-2, 0, 0.3),  # The effect is the far end.
        (1, 0.1, 0.2, 0.5, (0, 0, 1)),  # It is the near end, and arms tie.
    ],
    ids=str,
)
@pytest.mark.simulation
def test_coverage(design):
    design, rng, samples = DiTragliaGarciaJimeno(*design), np.random.default_rng(0), 300
    limits = np.array(
        [
            mislib.equal_variance_bounds(design.draw(2000, rng), **ROLES).confidence
            for _ in range(samples)
        ]
    )
    covered = np.mean((limits[:, 0] <= design.beta) & (design.beta <= limits[:, 1]))
    print(f"{design}: {covered:.3f}")
    assert covered > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / samples)


def test_groups_are_averaged():
    parts = [DiTragliaGarciaJimeno(b).draw(20_000).assign(g=b) for b in (2, -3)]
    found = mislib.equal_variance_bounds(pd.concat(parts), **ROLES, by="g")
    each = [mislib.equal_variance_bounds(part, **ROLES, level=0.975) for part in parts]
    np.testing.assert_allclose(found.pieces, np.mean([e.pieces for e in each], 0))
    np.testing.assert_allclose(
        found.confidence, np.mean([e.confidence for e in each], 0)
    )


def test_unequal_variances_are_flagged():
    data = (
        DiTragliaGarciaJimeno().draw(20_000).eval("y = t_star + (y - t_star) * (1 + z)")
    )
    with pytest.warns(mislib.ContradictedModelWarning, match="against the model"):
        found = mislib.equal_variance_bounds(data, **ROLES)
    assert "the first stage rules out" in found.report.notes[0]


def test_a_binary_outcome_is_refused():
    data = DiTragliaGarciaJimeno().draw(500).eval("y = y > 0")
    with pytest.raises(mislib.NotIdentifiedError, match="knife edge"):
        mislib.equal_variance_bounds(data, **ROLES)
