"""The tables and figures of DiTraglia and García-Jimeno (2017)."""

from functools import partial

import numpy as np

from mislib import core, theory
from mislib.core import Array, critical_value
from mislib.designs import DiTragliaGarciaJimeno
from mislib.methods.higher_moments.estimator import thetas
from mislib.practice.monte_carlo import Row, mean_row, median_row
from mislib.replication.studies.batch import delta_method, power_sums
from mislib.replication.study import Cell, Study, batches, grid

_RATES = (0.0, 0.1, 0.2, 0.3)
_EFFECTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
CELLS = grid(n=(1000, 2000), alpha0=_RATES, alpha1=_RATES, beta=_EFFECTS)


def design(cell: Cell) -> DiTragliaGarciaJimeno:
    """Return the design of section 4.1 at a cell's parameters."""
    found = DiTragliaGarciaJimeno(**{key: cell[key] for key in cell if key != "n"})
    core.check_signal(found.alpha0, found.alpha1)
    return found


# What the studies of the paper's tables share.
table_study = partial(
    Study,
    cells=CELLS,
    layout=("statistic", "n", "alpha0", "alpha1", "beta"),
    design=design,
    parameters=("rho",),
)


def effects(moments: Array) -> Array:
    """Return the IV estimate and that of `higher_moments`, for a binary instrument."""
    theta = thetas(core.named(moments, np.full(2, 0.5)))
    return np.stack([theta[0], theory.point_identification(*theta)[0]], axis=-1)


def gmm_intervals(sums: Array) -> Array:
    """Return the two ends of `higher_moments`' 95% interval, NaN where there is none."""
    beta, error = delta_method(lambda moments: effects(moments)[..., 1:], sums, 3)
    return beta + critical_value(0.95) * error * np.array([-1, 1])


def _simulate_gmm(cell: Cell, replications: int, rng: np.random.Generator) -> list[Row]:
    samples = batches(design(cell), replications, cell["n"], rng)
    sums = [power_sums(columns, cells=2, degree=6) for columns in samples]
    lower, upper = gmm_intervals(np.concatenate(sums)).T
    exists = np.isfinite(lower)
    covers = (lower <= cell["beta"]) & (cell["beta"] <= upper)
    # The printed tables count a missing interval as a miss, of width zero.
    width = np.where(exists, upper - lower, 0)
    rows = [
        mean_row("gmm_missing_pct", 100.0 * ~exists),
        mean_row("gmm_coverage_pct", 100.0 * covers),
        median_row("gmm_median_width", width),
    ]
    if exists.sum() > 1:
        rows.append(mean_row("gmm_conditional_coverage_pct", 100.0 * covers[exists]))
        rows.append(median_row("gmm_conditional_median_width", width[exists]))
    return rows


STUDIES = [
    table_study(
        name="dg17-gmm",
        tables=("1", "2", "3", "D.8", "D.9", "D.10"),
        replications=2000,
        simulate=_simulate_gmm,
    )
]
