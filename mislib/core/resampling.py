"""A design's units, for the methods that simulate their own statistic from them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mislib.core.columns.population import generator
from mislib.core.columns.variables import Factor, positions
from mislib.core.leave_out import in_means, unit_codes
from mislib.core.sample import Sample
from mislib.core.types import Array, Seed


def is_simple(sample: Sample) -> bool:
    """Tell whether rows are independent and equally weighted, with no controls."""
    return sample.variance.is_by_row and not (sample.controls or sample.weights)


class Units(NamedTuple):
    """How each of a sample's rows enters the variance of means within cells."""

    # Its weight in a variance or, with clusters, in its cluster's total.
    weight: Array
    # Its unit in `Variance.units`, and how many there are. None if rows are independent.
    codes: Array
    total: int
    # The factor of the jackknife, which `weight` already holds.
    growth: Array | float


def read_units(sample: Sample, cells: Factor) -> Units:
    """Return each row's part in a variance."""
    if sample.variance.is_by_row:
        return Units(sample.squares(sample.shares()), np.empty(0, np.int64), 0, 1.0)
    growth = in_means(sample, cells)(positions(sample.rows))
    _, count = sample.variance.units(sample)
    return Units(sample.shares() * growth, unit_codes(sample), count, growth)


def bootstrap(
    sample: Sample, places: Array, size: int, draws: int, seed: Seed
) -> tuple[Array, str] | None:
    """Resample rows or clusters, and add up the weight at each of `size` places.

    `places` gives each row several, indexed [kind, row]. Returns the totals [draw, kind,
    place] and their description, or None for a design that cannot be resampled.
    """
    from scipy import sparse  # Slow to import.

    if not sample.variance.is_plain:
        return None
    weight, what = sample.shares(), "rows"
    copies: Array  # How many members each unit of resampling has.
    if (clusters := sample.variance.clusters) is not None:
        unit, copies = unit_codes(sample), np.ones(len(clusters))
        what = f"the {len(clusters):,} clusters in {clusters.name!r}"
    elif sample.is_population:
        unit, copies = np.arange(len(weight)), weight * sample.nobs
        weight = np.ones(len(weight))
    else:
        # Rows that count alike form one unit. This is faster, and it makes the draws
        # independent of the rows' order.
        keys = pd.DataFrame(dict(enumerate([*places, weight])))
        unit = keys.groupby(list(keys)).ngroup().to_numpy()
        _, first, copies = np.unique(unit, return_index=True, return_counts=True)
        unit, places, weight = unit[first], places[:, first], weight[first]
    kinds = len(places)
    slots = places + size * np.arange(kinds)[:, None]
    entries = np.tile(weight, kinds), (slots.ravel(), np.tile(unit, kinds))
    tally = sparse.csr_array(entries, shape=(kinds * size, len(copies)))

    rng, total = generator(seed), round(copies.sum())
    # Picking members one by one is quicker unless units are much fewer than members.
    if not sample.is_population and total < 8 * len(copies):
        members = np.repeat(np.arange(len(copies)), copies.astype(int))
        picks = (members[rng.integers(total, size=total)] for _ in range(draws))
        counts = (np.bincount(pick, minlength=len(copies)) for pick in picks)
    else:
        chances = copies / copies.sum()
        counts = (rng.multinomial(total, chances) for _ in range(draws))
    totals = np.array([tally @ count for count in counts]).reshape(draws, kinds, size)
    return totals, f"{draws:,} bootstrap samples of {what}"
