"""What a kind of standard error must say, and the plain kind. See `variance_kinds`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mislib.core.columns.variables import Factor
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

    def cure(self, clusters: Factor | None) -> str:
        """Say how to get errors that allow for few units, or for many dummies."""
        if self.is_plain:
            return 'Pass errors="jackknife".'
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
