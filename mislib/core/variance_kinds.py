"""Each kind of standard error beyond the plain one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mislib.core.columns import variables
from mislib.core.columns.variables import Factor, Variable
from mislib.core.errors import DataError, NotIdentifiedError
from mislib.core.rows import WeightedRows
from mislib.core.types import Array, Block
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
    """Bartlett weights on `lags` lags. The `clusters`, if any, are periods."""

    lags: int = 0

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Add the products of nearby periods."""
        if self.clusters is not None:
            present = sample.present(self.clusters)
            left, right = left[present], right[present]
        total = product(left, right)
        for lag in range(1, min(self.lags, left.shape[0] - 1) + 1):
            both = product(left[lag:], right[:-lag]) + product(left[:-lag], right[lag:])
            total += (1 - lag / (self.lags + 1)) * both
        return total

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        time = self.clusters
        order = "row order" if time is None else f"order of {time.name!r}"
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
        """Count the units less the strata, among those that the sample reaches."""
        return float(sample.count(self.clusters) - sample.count(self.strata))

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Take each unit's totals from its stratum's mean."""
        sizes = self.sizes[self.members]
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Variance):
    """Replicate weights. Each replicate's deviation is found to first order."""

    columns: list[Variable]
    scale: float
    given_df: float | None = None
    allows_few = True

    def _weights(
        self, sample: WeightedRows
    ) -> Iterator[tuple[Block, Array, Array | float]]:
        """Yield blocks of the replicates' weights [replicate, row], and of the sample's."""
        for block in variables.blocks(sample.rows):
            weights = np.array([column.at(block) for column in self.columns], float)
            own = 1.0 if sample.weights is None else sample.weights.at(block)
            yield block, weights, own

    def _sizes(self, sample: WeightedRows) -> Array:
        """Return each replicate's total weight, over that of the sample, as a column."""
        totals = [sample.values(column).sum(dtype=float) for column in self.columns]
        if min(totals) <= 0:
            name = self.columns[np.argmin(totals)].name
            raise NotIdentifiedError(
                f"The replicate {name!r} gives these rows no weight."
            )
        return np.array(totals)[:, None] / sample.total_weight

    def df(self, sample: WeightedRows) -> float:
        """Return one less than the rank of the weights, as R's survey package does."""
        if self.given_df is not None:
            return self.given_df
        sizes = np.linalg.eigvalsh(sum(w @ w.T for _, w, _ in self._weights(sample)))
        return float(np.sum(sizes > 1e-11 * sizes[-1]) - 1)

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Add up the squared changes that the replicates make."""
        sides = [left] if right is left else [left, right]
        moves = [np.zeros((len(self.columns), side.shape[1])) for side in sides]
        sizes = self._sizes(sample)
        for block, weights, own in self._weights(sample):
            change = weights / sizes / own - 1
            for move, side in zip(moves, sides, strict=True):
                move += change @ side[block]
        return self.scale * product(moves[0], moves[-1])

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        return f"{len(self.columns)} replicate weights, with scale {self.scale:.4g}"

    def lopsided(self, sample: WeightedRows) -> bool:
        """Tell whether the replicates fail to scatter around the sampling weights."""
        shift, spread, sizes = 0.0, 0.0, self._sizes(sample)
        for _, weights, own in self._weights(sample):
            weights = weights / sizes - own
            shift += np.sum(weights.mean(axis=0) ** 2)
            spread += np.vdot(weights, weights) / len(weights)
        if spread <= 1e-20 * sample.total_weight**2 / sample.nobs:
            raise DataError("The replicate weights all equal the sampling weights.")
        return bool(shift > max(3 / len(self.columns), 0.1) * spread)


@dataclass(frozen=True, eq=False)
class Jackknife(Variance):
    """Leave out each unit: exactly in each mean and regression, then to first order.

    `degrees_of_freedom` counts the effective units in place of all of them.
    """

    leaves_out = allows_few = True

    def df(self, sample: WeightedRows) -> float:
        """Return one less than the number of units."""
        return sample.count(self.clusters) - 1

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Apply the jackknife's factor."""
        return (1 - 1 / sample.count(self.clusters)) * product(left, right)

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        units = "rows" if self.clusters is None else f"values of {self.clusters.name!r}"
        return f"jackknife over {sample.count(self.clusters):,} {units}"
