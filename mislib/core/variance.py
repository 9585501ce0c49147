"""Each kind of standard error that rows or clusters give. See also `replicated`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mislib.core.columns.variables import Factor, positions
from mislib.core.rows import WeightedRows
from mislib.core.types import Array


def product(left: Any, right: Any) -> Array:
    """Return ``left.T @ right`` as an array, though either may be sparse."""
    found = left.T @ right
    return found if isinstance(found, np.ndarray) else found.toarray()


@dataclass(frozen=True, eq=False)
class Variance:
    """Independent rows, or independent `clusters` of them, with no small-sample factor.

    This is equation 7 of Tommasi and Zhang (2022). A *unit* is a cluster, or else a row.
    """

    clusters: Factor | None = None
    # Whether means and regressions give their residuals from `leave_out`.
    leaves_out: ClassVar[bool] = False
    # Whether the degrees of freedom are finite, so that intervals allow for few units.
    allows_few: ClassVar[bool] = False

    @property
    def groupings(self) -> list[Factor]:
        """Each way in which rows are clustered."""
        return [] if self.clusters is None else [self.clusters]

    @property
    def is_plain(self) -> bool:
        """Whether units are independent and alike, so that they can be resampled."""
        return type(self) is Variance

    @property
    def is_by_row(self) -> bool:
        """Whether a covariance is a sum over rows, with the weights `squares`."""
        return self.is_plain and self.clusters is None

    def units(self, sample: WeightedRows) -> tuple[Array, int]:
        """Give the unit of each row of the table, and how many there are."""
        if self.clusters is None:
            return np.arange(sample.size), sample.size
        return self.clusters.codes, len(self.clusters)

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Return the covariances of two sets of sums, from each unit's part in them.

        `left` and `right` have a row for each unit, and may be sparse.
        """
        return product(left, right)

    def overlap(self, sample: WeightedRows, shares: Array) -> float:
        """Return half the variance of `combine`, for normal units of these variances."""
        return float(shares @ shares)

    def tied_rows(self, sample: WeightedRows) -> Array:
        """Give one number to the rows whose errors may be correlated in any way."""
        way = self.clusters
        return np.arange(len(sample.rows)) if way is None else sample.codes(way)

    def cure(self, clusters: Factor | None) -> str:
        """Say how to get errors that allow for few units, or for many dummies."""
        if self.is_plain:
            return 'Add errors="jackknife" to the call.'
        which = "the sampling units" if clusters is None else repr(clusters.name)
        alone = f"with {which} alone as the cluster, and no strata or replicates"
        return f'Pass errors="jackknife", {alone}.'

    def definite(self) -> Variance:
        """Return the nearest kind under which no variance can be negative."""
        return self

    def df(self, sample: WeightedRows) -> float:
        """Return the degrees of freedom of t intervals: infinite for normal ones."""
        return np.inf

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        if sample.is_population:
            return "asymptotic, from the exact population"
        kind = "heteroskedasticity-robust"
        if self.clusters is not None:
            count = sample.count(self.clusters)
            kind = f"clustered by {self.clusters.name!r} ({count:,} clusters)"
        return f"{kind}, no small-sample factor"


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
        kind = f"Newey-West with {self.lags} lags, in the {order}"
        return f"{kind}, no small-sample factor"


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
