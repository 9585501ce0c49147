"""Whether cells hold enough rows and clusters for a normal approximation."""

import numpy as np

from mislib.core.cautions import Caution, few_units
from mislib.core.columns.variables import Columns, Factor, blocks
from mislib.core.errors import NotIdentifiedError, listed, offer_bins
from mislib.core.sample import MAX_INSTRUMENT_VALUES, Sample
from mislib.core.types import Array

# A cell needs this many rows or clusters for a standard error.
FEW_IN_CELL = 10
# A bound picks the most extreme cell, so there a cell needs more rows.
SMALL_CELL = 30


def discrete(sample: Sample, columns: Columns) -> Factor | None:
    """Read columns as labels, unless they have too many values."""
    first = next(blocks(sample.rows))  # Spares sorting a continuous column.
    if any(one.iloc[first].nunique() > MAX_INSTRUMENT_VALUES for one in columns.series):
        return None
    factor = columns.factor(sample.rows)
    return factor if len(factor) <= MAX_INSTRUMENT_VALUES else None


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


def check_cell_sizes(
    sample: Sample, cells: Factor, weighting: bool = False, extreme: bool = False
) -> list[Caution]:
    """Doubt cells too small for a variance; refuse them if `weighting` by variances.

    A method that picks the most `extreme` cell needs larger ones.
    """
    rows, units = cell_sizes(sample, sample.codes(cells), len(cells))
    clustered, texts = sample.variance.clusters is not None, []
    if sample.variance.allows_few and units.min() > 1:
        units, clustered = rows, False
    if units.min() < FEW_IN_CELL and (clustered or not extreme):
        message = (
            f"Too few {'clusters' if clustered else 'rows'} for reliable standard errors "
            f"have {cells.name!r} equal to {cells.label(int(units.argmin()))}: only "
            f"{units.min():.0f}."
        )
        cures = []
        if clustered:
            one = "No variance can be estimated from one cluster."
            cures.append(one if units.min() == 1 else 'Pass errors="jackknife".')
        if len(cells) > 2:
            cures.append("Merge values that are so rare.")
        message = " ".join([message, *cures, *[offer_bins()] * (len(cells) > 4)])
        if weighting or units.min() == 1:
            raise NotIdentifiedError(message)
        texts.append(message)
    if extreme and len(small := np.flatnonzero(rows < SMALL_CELL)):
        texts.append(
            f"Fewer than {SMALL_CELL} rows have {cells.name!r} equal to "
            f"{listed(map(cells.label, small.tolist()))}. A small cell can set an end by "
            "chance, which makes the bounds and their interval too narrow. Merge it with "
            "another."
        )
    return few_units(*texts)
