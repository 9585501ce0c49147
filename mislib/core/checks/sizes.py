"""Whether the rows and clusters suffice for the cells, the controls and the weights."""

import re

import numpy as np
import pandas as pd

from mislib.core.basics import Array, Caution, few_units, suspect
from mislib.core.columns.variables import Factor, positions
from mislib.core.errors import NotIdentifiedError, offer_bins
from mislib.core.rows import spans
from mislib.core.sample import Sample

# A cell needs this many rows or clusters for a standard error.
FEW_IN_CELL = 10
# A bound picks the most extreme cell, so there a cell needs more rows.
SMALL_CELL = 30
# Controls are many from this number on, if they also use up a share of the rows.
_MANY_CONTROLS = 10
# No table of counts is looked for among more rows than this.
_TABLE_ROWS = 20_000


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


def _free_strata(sample: Sample, units: Array) -> Array | None:
    """Return the strata if their effects are free: if rows, not units, are compared."""
    if "strata" not in sample.roles:
        return None
    strata = sample.codes(sample.factor("strata"))
    compared = pd.Series(sample.values((sample.instruments or [sample.t])[0]) * 1.0)
    gaps = compared - compared.groupby(strata).transform("mean")
    between = gaps.groupby(units).transform("mean")
    return strata if between.var() < 0.2 * gaps.var() else None


def _fitted(sample: Sample, units: Array) -> tuple[int, int, int, int]:
    """Count the controls, the coefficients that span `units`, their traits, and the rows.

    A row that is alone in its group adds nothing.
    """
    every = spanning = traits = 0
    strata, alone = _free_strata(sample, units), np.zeros(len(units), bool)

    def is_trait(values: Array) -> bool:
        within = strata is None or spans(values, strata).any()
        return bool(within and not spans(values, units).any())

    for control in sample.controls:
        values = sample.values(control)
        if (values != values[0]).any():
            holders = units[values != 0]
            across = int((holders != holders[0]).any())
            every, spanning = every + 1, spanning + across
            traits += across and is_trait(values)
            alone |= (values != 0) & (len(holders) == 1)
    for effect in sample.effects:
        levels = sample.codes(effect)
        across = int(spans(units, levels).sum())
        spanning, traits = spanning + across, traits + across * is_trait(levels)
        alone |= np.bincount(levels)[levels] == 1
    return every, spanning, traits, max(sample.nobs - int(alone.sum()), 1)


def check_controls(sample: Sample) -> list[Caution]:
    """Doubt controls that use up the rows, and refuse them where residuals must be errors.

    An effect that lies within one cluster, or one unit of the replicates, does no harm.
    """
    count = len(sample.controls) + sum(map(len, sample.effects))
    rows, clusters = sample.nobs, sample.variance.clusters
    if count < max(_MANY_CONTROLS, min(0.05 * rows, np.sqrt(rows), 0.2 * sample.units)):
        return []
    every, spanning, traits, used = _fitted(sample, sample.variance.tied_rows(sample))
    many, texts = max(_MANY_CONTROLS, min(0.05 * rows, np.sqrt(rows))), []
    if not sample.linear_controls and every >= many:
        reason = (
            f"The controls fit {every:,} coefficients to {rows:,} rows. Each residual "
            "then holds part of other rows' outcomes and misreports, so it is not the "
            "error that this method's assumptions are about"
        )
        cure = "Use fewer controls, or a linear method: iv, iv_bounds or mr_late."
        if every > 0.05 * rows:
            raise NotIdentifiedError(f"{reason}. {cure}")
        texts.append(f"{reason}, and the bias may rival the noise. {cure}")
    share, what = spanning / used, "rows"
    if clusters is not None and traits / sample.units > max(share, 0.2):
        share, what = traits / sample.units, "clusters"
    if share > 0.1 and spanning >= _MANY_CONTROLS and not sample.variance.leaves_out:
        texts.append(
            f"The controls use up {min(share, 1):.0%} of the {what}, so the standard "
            f"errors are too small. {sample.variance.cure(clusters)}"
        )
    return few_units(*texts)


def doubt_counts(sample: Sample, needed: list[pd.Series]) -> list[Caution]:
    """Recognise a table whose rows are kinds of people, with their numbers as weights.

    Its weights are whole and its outcome is coarse. Most combinations of values occur,
    all in equally many rows, or else the weights are named as counts.
    """
    if sample.weights is None or sample.nobs > _TABLE_ROWS or "y" not in sample.roles:
        return []
    name, counts = sample.weights.name, sample.values(sample.weights)
    if (counts % 1).any() or np.ptp(counts) == 0 or not sample.variance.is_by_row:
        return []
    rows = positions(sample.rows)
    codes = [c.take(rows).factorize()[0] for c in needed if str(c.name) != name]
    sizes = np.unique(codes, axis=1, return_counts=True)[1]
    is_table = np.ptp(sizes) == 0 and np.prod(np.max(codes, 1) + 1.0) <= 2 * len(sizes)
    is_named = re.fullmatch(r"(?i)_?(counts?|freq\w*|n|fw\w*)", name)
    is_coarse = sample.column("y").take(rows).nunique() <= min(20, len(rows) / 2)
    if not (is_coarse and (is_table or is_named)):
        return []
    return suspect(
        f"The weights in {name!r} look like counts of people, but each row was "
        "taken for one person, so the standard errors are far too large. If they are "
        f"counts, pass data.loc[data.index.repeat(data[{name!r}])] and no weights."
    )


def require_spread(sample: Sample) -> None:
    """Refuse weights that leave about three rows, by Kish's formula, of many more."""
    if sample.weights is None or sample.is_population:
        return
    effective = 1 / sum(weight @ weight for _, weight in sample.blocks())
    if effective < 3.5 and 20 * (effective - 1) < sample.nobs - 1:
        raise NotIdentifiedError(
            f"The weights in {sample.weights.name!r} leave {effective:.1f} effective rows "
            f"of the {sample.nobs:,}: a few have most or nearly all the weight. Check the "
            "largest weights, or trim them."
        )
