"""Tables 1, 2 and A1 to A4 of Haider and Stephens (2020)."""

import numpy as np
import pandas as pd

from mislib.core import Array, critical_value
from mislib.designs import HaiderStephens
from mislib.practice.summaries import Row, mean_row, median_row, sd_row
from mislib.replication.studies.hs20_estimators import closed_form, table_2, table_a4
from mislib.replication.studies.hs20_sums import normal_sums, row_sums
from mislib.replication.study import UNEXPLAINED, Cell, Study, grid


def _summing_to(total: float, alpha0: Array, beta: float = 1.0) -> HaiderStephens:
    return HaiderStephens(beta, tuple(alpha0), tuple(total - alpha0))


_GENTLE, _STEEP = np.array([0.055, 0.070, 0.085]), np.array([0.035, 0.070, 0.105])
# The rows of Tables A1 to A3: the sum of the two rates, and the false-positive rates.
RATES = {"0.00": (0.0, np.zeros(3))} | {
    f"{0.13 * multiple:.2f}{letter}": (0.13 * multiple, multiple * alpha0)
    for multiple in (1, 2, 3)
    for letter, alpha0 in (("a", _GENTLE), ("b", _STEEP))
}
_FIXED = _summing_to(0.13, np.full(3, 0.070))
_FIRST_STAGES = {
    "column_4": (0.35, 0.50, 0.65),
    "column_5": (0.10, 0.25, 0.40),
    "column_6": (0.05, 0.20, 0.35),
}
_ERRORS = {
    "column_2": "normal",
    "column_3": "heteroskedastic",
    "column_4": "skewed",
    "column_5": "skewed_heteroskedastic",
    # Not printed, and not scored: another reading of column 5.
    "column_5_mirrored": "opposite_skews",
}


def table_2_design(column: str) -> HaiderStephens:
    """Return the design of ``"column_1"`` to ``"column_6"`` of Table 2."""
    if column in _FIRST_STAGES:
        return HaiderStephens.noisy_threshold(_FIRST_STAGES[column])
    varying = {"column_2": "0.13a", "column_3": "0.13b"}
    return _FIXED if column == "column_1" else _summing_to(*RATES[varying[column]])


def table_a4_design(column: str) -> HaiderStephens:
    """Return the design of ``"column_1"`` to ``"column_5"`` of Table A4."""
    return _FIXED if column == "column_1" else HaiderStephens(errors=_ERRORS[column])


def _summary(estimator: str, values: Array, *others: Row) -> list[Row]:
    """Summarise the estimates that exist. Their share stands in for "converges"."""
    exists = np.isfinite(values)
    rows = [mean_row("share_converged", 1.0 * exists)]
    if exists.sum() > 1:
        found = values[exists]
        rows += [mean_row("mean", found), sd_row("sd", found)]
        rows.append(median_row("median", found))
    return [{"estimator": estimator} | row for row in [*rows, *others]]


def _simulate_grid(
    cell: Cell, replications: int, rng: np.random.Generator
) -> list[Row]:
    total, alpha0 = RATES[cell["design"]]
    design = _summing_to(total, alpha0, cell["beta"])
    beta, error = closed_form(normal_sums(design, (replications, cell["n"]), rng))
    exists = np.isfinite(beta)
    covers = np.abs(beta - cell["beta"]) <= critical_value(0.95) * error
    if exists.sum() < 2:
        return _summary("varying_rates", beta)
    return _summary(
        "varying_rates",
        beta,
        mean_row("mean_se", error[exists]),
        median_row("median_se", error[exists]),
        mean_row("coverage", 1.0 * covers[exists]),
    )


def _summaries(estimates: dict[str, Array]) -> list[Row]:
    return [row for name, values in estimates.items() for row in _summary(name, values)]


def _simulate_2(cell: Cell, replications: int, rng: np.random.Generator) -> list[Row]:
    design = table_2_design(cell["design"])
    return _summaries(table_2(normal_sums(design, (replications, cell["n"]), rng)))


def _simulate_a4(cell: Cell, replications: int, rng: np.random.Generator) -> list[Row]:
    design = table_a4_design(cell["design"])
    return _summaries(table_a4(row_sums(design, (replications, cell["n"]), rng, 6)))


def _explain_grid(row: pd.Series) -> str:
    if row["statistic"] == "share_converged" and row["ours"] == 1:
        return (
            "Their optimiser failed in a sample. The closed form exists in all of ours, "
            "so our Monte Carlo error is zero."
        )
    if (row["n"], row["beta"]) == (100_000, 2):
        return (
            "No cause established: the estimator is well behaved here. An optimiser "
            "that stopped short of the solution in a few samples would have this effect."
        )
    if row["statistic"] in ("mean", "mean_se"):
        return (
            "Rare samples with an almost flat parabola give huge values. They rule this "
            "average, and a study that draws none understates its Monte Carlo error."
        )
    return UNEXPLAINED


def _explain_a4(row: pd.Series) -> str:
    if row["design"] == "column_5":
        return (
            "We skew both errors to the right. With the untreated's error mirrored "
            "(column_5_mirrored in the study), the whole column agrees."
        )
    return UNEXPLAINED


def _columns(names: list[str]) -> list[Cell]:
    return [{"n": 100_000, "design": name, "beta": 1.0} for name in names]


_EFFECTS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_EXISTENCE = {"estimator": "varying_rates", "statistic": "share_converged"}

STUDIES = [
    Study(
        name="hs20-grid",
        tables=("1", "A1", "A2", "A3"),
        cells=grid(n=(1000, 10_000, 100_000), design=RATES, beta=_EFFECTS),
        replications=1000,
        simulate=_simulate_grid,
        explain=_explain_grid,
        existence=_EXISTENCE,
    ),
    Study(
        name="hs20-rates",
        tables=("2",),
        cells=_columns([f"column_{number}" for number in range(1, 7)]),
        replications=1000,
        simulate=_simulate_2,
        existence=_EXISTENCE,
    ),
    Study(
        name="hs20-estimators",
        tables=("A4",),
        cells=_columns(["column_1", *_ERRORS]),
        replications=1000,
        simulate=_simulate_a4,
        explain=_explain_a4,
        existence=_EXISTENCE,
    ),
]
