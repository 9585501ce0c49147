"""Weighted means within instrument cells."""

from collections.abc import Callable

import numpy as np

from mislib.core.columns.variables import Factor, length
from mislib.core.delta import Linearised
from mislib.core.kernels import add_by_code, cell_influence
from mislib.core.resampling import in_means
from mislib.core.sample import Sample
from mislib.core.types import Array, Block

Features = Callable[[Block], Array]


def of_means(
    sample: Sample,
    value: Array,
    influence: Callable[[Block, Array], Array],
    cells: Factor | None = None,
) -> Linearised:
    """Return an estimate made of means within `cells`, from each row's usual influence.

    Under the jackknife, a row's influence grows to what it would be without its cluster.
    """
    if not sample.variance.leaves_out:
        return Linearised(value, influence)
    grown = in_means(sample, cells)
    return Linearised(value, lambda rows, slopes: influence(rows, slopes) * grown(rows))


def cell_totals(sample: Sample, cells: Factor, features: Features) -> Array:
    """Return E[feature * 1(cell)], with one row for each cell."""
    totals = None
    for block, weight in sample.blocks():
        values = features(block)
        if totals is None:
            totals = np.zeros((len(cells), len(values)))
        add_by_code(values, weight, cells.codes[block], totals)
    assert totals is not None
    return totals


def cell_shares(sample: Sample, cells: Factor) -> Array:
    """Return the weighted share of the sample in each cell."""
    return cell_totals(sample, cells, lambda block: np.ones((1, length(block))))[:, 0]


def cell_means(sample: Sample, cells: Factor, features: Features) -> Linearised:
    """Return E[feature | cell], with one row for each cell."""
    shares = cell_shares(sample, cells)[:, None]
    means = cell_totals(sample, cells, features) / shares

    def influence(block: Block, slopes: Array) -> Array:
        by_cell = slopes.reshape(-1, *means.shape) / shares
        return cell_influence(features(block), cells.codes[block], means, by_cell)

    return of_means(sample, means, influence, cells)


def totals_for_ratios(sample: Sample, cells: Factor, features: Features) -> Linearised:
    """Return `cell_totals`, for use in ratios only.

    The influence is not centred. Centring cancels in any map that is unchanged when
    all the totals are scaled alike.
    """
    totals = cell_totals(sample, cells, features)

    def influence(block: Block, slopes: Array) -> Array:
        by_cell = slopes.reshape(-1, *totals.shape)
        return cell_influence(features(block), cells.codes[block], 0 * totals, by_cell)

    return of_means(sample, totals, influence, cells)
