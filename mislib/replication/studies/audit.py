"""Our audit of every interval: how often it misses in silence, and how often it warns."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mislib import core
from mislib.practice.monte_carlo import Score, score, trials
from mislib.practice.simulate import simulate, summary
from mislib.practice.summaries import Row, mean_row
from mislib.registry import METHODS
from mislib.replication.studies.audit_design import ADDITIVE, GRID, Audited
from mislib.replication.study import Cell, Study

# What a method needs of a design, beyond what the registry says of it.
_NEEDS: dict[str, dict[str, Any]] = {
    "frazis_loewenstein": {"arms": 3},  # With two it is `mahajan`.
    "latent_types": {"selection": 0, "types": 2},
    "iv_drop": {"unclear": "at random"},
    "iv_replace": {"unclear": "if untreated"},
}
# These need an effect that shifts the whole distribution of the outcome.
_SHIFTS = {"chen_hu_lewbel", "higher_moments", "equal_variance_bounds"}
_SHIFTS |= {"robust_interval", "latent_types"}
# The effect of `outcome_distributions` is that of `latent_types`, with the same interval.
_USUAL = {name for name in METHODS if METHODS[name].kind} - {"outcome_distributions"}
ESTIMATORS = [*sorted(_USUAL), "robust_interval(equalities=None)"]
ESTIMATORS += ["validated(z=None)", "known_rates(z=None)", "sensitivity"]
_START = {name: values[0] for name, values in GRID.items()}
DESIGNS = {"start": _START} | {
    f"{name} {value}": _START | {name: value}
    for name, values in GRID.items()
    for value in values[1:]
}


def audited(estimator: str, values: dict[str, Any]) -> Audited | None:
    """Return the design for a method, or None if its assumptions fail there."""
    entry, shifts = METHODS[estimator.partition("(")[0]], estimator in _SHIFTS
    needs: dict[str, Any] = {"arms": entry.z_values[0]} | _NEEDS.get(estimator, {})
    if entry.assumes.startswith("Exogenous") or estimator.endswith("(z=None)"):
        needs["selection"] = 0
    design = Audited(**values, **needs)
    faults = [
        shifts and design.outcome not in ADDITIVE,
        design.effect == "compliers" and (shifts or not design.selection),
        design.controls != "none" and "controls" in entry.refuses,
        design.validated != _START["validated"] and "truth" not in entry.roles,
    ]
    return None if any(faults) else design


def arguments(estimator: str, design: Audited) -> tuple[str, dict[str, Any]]:
    """Return a method's name and arguments. Whatever it must be told is the truth."""
    name, _, unset = estimator.removesuffix("=None)").partition("(")
    entry, (alpha0, alpha1) = METHODS[name], design.rates
    signal = 1 - alpha0 - alpha1
    told = {"alpha0": alpha0, "alpha1": alpha1, "xi": (signal - 0.1, signal)}
    told["share"] = alpha1 * design.share + alpha0 * (1 - design.share)
    given: dict[str, Any] = {role: role for role in entry.roles} | design.options()
    given |= {option: value for option, value in told.items() if option in entry.takes}
    given |= {unset: None} if unset else {}
    given |= {own: None for own, rival in entry.gives_way.items() if rival in given}
    # These assume that the treatment is never wrong.
    column = {"ols": "true", "iv": "true", "mr_late_levels": "level"}.get(name)
    return name, given | ({"t": column} if column else {})


def trial(estimator: str, design: Audited, rng: np.random.Generator) -> Score:
    """Score one sample. The map of `sensitivity` covers if it allows the true rates."""
    name, given = arguments(estimator, design)
    call, draw = partial(METHODS[name].run, **given), partial(design.draw, design.rows)
    ((result,),) = trials(draw, [call], [rng], core.REFUSALS)
    if name != "sensitivity" or isinstance(result, Exception):
        return score(result, design.beta)
    covers, warned = result.table["allowed"].item(), bool(result.cautions)
    return score(result.bounds, design.beta)._replace(covers=covers, warned=warned)


def _one_design(cell: Cell, replications: int, rng: np.random.Generator) -> list[Row]:
    estimator = cell["estimator"]
    design = audited(estimator, DESIGNS[cell["design"]])
    assert design is not None
    name, given = arguments(estimator, design)
    if METHODS[name].kind:
        size = {"n": design.rows, "replications": replications}
        study: dict[str, Any] = {"methods": name, "options": given, "seed": rng} | size
        found = simulate(design.draw, truth=design.beta, **study).iloc[0]
    else:
        scores = [trial(estimator, design, rng) for _ in range(replications)]
        found = summary(pd.DataFrame(scores))
    kept = "silent_miss", "warned", "no_answer", "coverage", "power", "width"
    return [
        {"statistic": name, "value": found[name], "mc_se": found[f"{name}_mc_se"]}
        for name in kept
    ]


def mixed(estimator: str, rng: np.random.Generator) -> Audited:
    """Pick a value from each line of the grid, until the method's assumptions hold."""
    while True:
        values = {name: line[rng.integers(len(line))] for name, line in GRID.items()}
        if design := audited(estimator, values):
            return design


def _mixed_designs(cell: Cell, count: int, rng: np.random.Generator) -> list[Row]:
    name = cell["estimator"]
    scores = pd.DataFrame([trial(name, mixed(name, rng), rng) for _ in range(count)])
    quiet = scores["answered"] & ~scores["warned"]
    return [
        mean_row("unwarned", quiet.to_numpy()),
        mean_row("unwarned_miss", ~scores["covers"][quiet].to_numpy()),
    ]


STUDIES = [
    Study(
        name="book-audit",
        cells=[
            {"design": design, "estimator": name}
            for design, values in DESIGNS.items()
            for name in ESTIMATORS
            if audited(name, values)
        ],
        replications=400,
        simulate=_one_design,
    ),
    Study(
        name="book-mixed",
        cells=[{"estimator": name} for name in ESTIMATORS],
        replications=2000,
        simulate=_mixed_designs,
    ),
]
