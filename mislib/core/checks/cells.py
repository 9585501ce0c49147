"""Whether cells hold enough rows and clusters for a normal approximation."""

import numpy as np

from mislib.core.columns.variables import Factor
from mislib.core.errors import NotIdentifiedError, offer_bins
from mislib.core.sample import Sample
from mislib.core.types import Array

# A cell needs this many rows or clusters for a standard error.
FEW_IN_CELL = 10
# A bound picks the most extreme cell, so there a cell needs more rows.
SMALL_CELL = 30


def cell_sizes(sample: Sample, codes: Array, count: int) -> tuple[Array, Array]:
    """Count each cell's rows, and its independent units. `codes` has the sample's rows."""
    rows = sample.people(np.bincount(codes, minlength=count))
    if (clusters := sample.variance.clusters) is None:
        return rows, rows
    pairs = sample.codes(clusters).astype(np.int64) * count + codes
    return rows, np.bincount(np.unique(pairs) % count, minlength=count)


def are_small(sample: Sample, codes: Array, count: int) -> Array:
    """Tell which cells could set a bound by chance."""
    rows, units = cell_sizes(sample, codes, count)
    enough = 2 if sample.variance.allows_few else FEW_IN_CELL
    return np.asarray((rows < SMALL_CELL) | (units < enough))


def require_cells(sample: Sample, cells: Factor, weighting: bool = False) -> None:
    """Refuse a cell that has no variance, or too rough a one for `weighting` by it."""
    rows, units = cell_sizes(sample, sample.codes(cells), len(cells))
    clustered = sample.variance.clusters is not None
    if sample.variance.allows_few and units.min() > 1:
        units, clustered = rows, False
    if units.min() >= (FEW_IN_CELL if weighting else 2):
        return
    cure = f" {sample.variance.cure(sample.variance.clusters)}" if clustered else ""
    if clustered and units.min() == 1:
        cure = " No variance can be estimated from one cluster."
    if len(cells) > 2:
        cure += " Merge values that are so rare."
    if len(cells) > 4:
        cure += f" {offer_bins()}"
    raise NotIdentifiedError(
        f"Too few {'clusters' if clustered else 'rows'} for reliable standard errors have "
        f"{cells.name!r} equal to {cells.label(int(units.argmin()))}: only "
        f"{units.min():.0f}.{cure}"
    )
