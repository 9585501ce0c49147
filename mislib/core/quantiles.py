"""Cutting values at their quantiles."""

import numpy as np

from mislib.core.types import Array


def distribution(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the distinct values in increasing order, and the weight of each."""
    if weights is None:
        return np.unique(values, return_counts=True)
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, np.bincount(codes, weights)


def quantile_cuts(
    values: Array, bins: int, weights: Array | None = None, balanced: bool = False
) -> Array:
    """Return the largest value in each of up to `bins` bins but the top one.

    Ties stay together. A value joins the bin in which its weight starts, so the cuts are
    the usual quantiles, and the top bin may be empty. If `balanced`, it joins the bin of
    its weight's middle, and a value that outweighs a bin counts as one, so that ties
    leave no bin empty.
    """
    distinct, mass = distribution(values, weights)
    if balanced:
        if len(distinct) <= bins:
            return distinct[:-1]
        heaviest = np.sort(np.partition(mass, -bins)[-bins:])[::-1]
        rest = mass.sum() - np.cumsum(heaviest) + heaviest
        mass = mass.clip(max=np.min(rest / np.arange(bins, 0, -1)))
    below = np.cumsum(mass) - (mass / 2 if balanced else mass)
    # The nudge stops rounding from deciding where a value on the border goes.
    chosen = np.floor(bins * below / mass.sum() + 1e-9).clip(max=bins - 1)
    return distinct[np.diff(chosen, append=0 if balanced else bins - 1) > 0]
