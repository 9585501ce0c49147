"""Each kind of standard error beyond the plain one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mislib.core.columns.variables import Factor, positions
from mislib.core.rows import WeightedRows
from mislib.core.types import Array
from mislib.core.variance import Variance, product


def _summing(codes: Array, factors: Array | None = None) -> Any:
    """Return the sparse matrix that adds up the units with each code, times `factors`."""
    from scipy import sparse  # Slow to import.

    factors = np.ones(len(codes)) if factors is None else factors
    return sparse.csr_array((factors, (codes.astype(np.intp), np.arange(len(codes)))))


def _squared(matrix: Any, left: Any, right: Any) -> Array:
    moved = matrix @ left
    return product(moved, moved if right is left else matrix @ right)


@dataclass(frozen=True, eq=False)
class NeweyWest(Variance):
    """Bartlett weights on `lags` lags. The `clusters`, if any, are at these `periods`."""

    lags: int = 0
    periods: Array | None = None

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Add the products of nearby periods."""
        if self.periods is not None:  # Give each period a row, though it be empty.
            placed = _summing(self.periods)
            left, right = placed @ left, placed @ right
        total = product(left, right)
        for lag in range(1, min(self.lags, left.shape[0] - 1) + 1):
            both = product(left[lag:], right[:-lag]) + product(left[:-lag], right[lag:])
            total += (1 - lag / (self.lags + 1)) * both
        return total

    def overlap(self, sample: WeightedRows, shares: Array) -> float:
        """Add the nearby periods, with the squares of their weights."""
        if self.periods is not None:
            shares = np.bincount(self.periods, shares)
        lags = range(1, min(self.lags, len(shares) - 1) + 1)
        near = ((1 - k / (self.lags + 1)) ** 2 * shares[k:] @ shares[:-k] for k in lags)
        return float(shares @ shares + 2 * sum(near))

    def cure(self, clusters: Factor | None) -> str:
        """Long lags leave few stretches of periods."""
        return "Use fewer lags."

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        time = self.clusters
        order = "row order" if time is None else f"order of {time.name!r}"
        if self.periods is not None:
            order += f" ({len(self.periods):,} of {np.ptp(self.periods) + 1:,} periods)"
        return (
            f"Newey-West with {self.lags} lags, in the {order}, no small-sample factor"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWay(Variance):
    """Two sets of clusters: the sum of their covariances, less that of their `cells`.

    `members` gives each cell's cluster in each set. `clusters` is the smaller set.
    """

    ways: list[Factor]
    cells: Factor
    members: list[Array]
    subtracts: bool = True

    @property
    def groupings(self) -> list[Factor]:
        """Both sets of clusters."""
        return self.ways

    def units(self, sample: WeightedRows) -> tuple[Array, int]:
        """Give each row's cell."""
        return self.cells.codes, len(self.cells)

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Add the two one-way covariances, and take out what both count."""
        first, second = (_squared(_summing(one), left, right) for one in self.members)
        return first + second - (product(left, right) if self.subtracts else 0)

    def definite(self) -> Variance:
        """Count the cells twice, which errs on the safe side."""
        return replace(self, subtracts=False)

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        each = (f"{w.name!r} ({sample.count(w):,} clusters)" for w in self.ways)
        return f"clustered by {' and '.join(each)}, no small-sample factor"


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(Variance):
    """Units drawn with replacement within `strata`, with the factor n_h / (n_h - 1).

    `members` gives each unit's stratum, and `sizes` each stratum's n_h. They cover the
    whole design, so a unit with no row in the sample counts, with totals of zero.
    """

    strata: Factor
    members: Array
    sizes: Array
    allows_few = True

    def df(self, sample: WeightedRows) -> float:
        """Count the units less the strata among those that the sample reaches, as R does.

        That is far too few for a subset of whole units. A unit with no row in it is still
        one to compare with, and where that doubles the count, it is used.
        """
        units = self.clusters
        used = positions(sample.rows) if units is None else sample.present(units)
        reached = np.bincount(self.members[used], minlength=len(self.sizes))
        usual = reached.sum() - np.count_nonzero(reached)
        spare = min(np.minimum(reached, self.sizes - 1).sum(), reached.sum() - 1)
        return float(spare if spare >= 2 * usual else usual)

    def overlap(self, sample: WeightedRows, shares: Array) -> float:
        """Add the pairs of units in a stratum, which meet in its mean."""
        paired = shares / (self.sizes[self.members].clip(2) - 1)
        totals = np.bincount(self.members, paired)
        return float(shares @ shares + totals @ totals - paired @ paired)

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Take each unit's totals from its stratum's mean."""
        # A stratum of one unit is refused unless it has no row in the sample.
        sizes = self.sizes[self.members].clip(2)
        each = _summing(np.arange(len(sizes)), np.sqrt(sizes / (sizes - 1)))
        strata = _summing(self.members, 1 / np.sqrt(sizes - 1))
        return _squared(each, left, right) - _squared(strata, left, right)

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        units = "rows" if self.clusters is None else "sampling units"
        return (
            f"{self.sizes.sum():,} {units} in {len(self.strata):,} strata of "
            f"{self.strata.name!r}, with the factor n_h / (n_h - 1)"
        )


@dataclass(frozen=True, eq=False)
class Jackknife(Variance):
    """Leave out each unit: exactly in each mean and regression, then to first order.

    It needs no `df`, since `count_units` gives its effective units instead.
    """

    leaves_out = allows_few = True

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Apply the jackknife's factor."""
        return (1 - 1 / sample.count(self.clusters)) * product(left, right)

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        units = "rows" if self.clusters is None else f"values of {self.clusters.name!r}"
        return f"jackknife over {sample.count(self.clusters):,} {units}"
