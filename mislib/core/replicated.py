"""Standard errors from replicate weights, their degrees of freedom, and their checks.

In every usual design, the sum over replicates of ``scale * (replicate / weight - 1)**2``
is about 1 in each row. That is what makes the variance of a total unbiased.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mislib.core.basics import Array, Block, Caution, suspect
from mislib.core.columns.variables import Variable, blocks
from mislib.core.errors import DataError, NotIdentifiedError, listed
from mislib.core.rows import WeightedRows
from mislib.core.variance import Variance, product

# From this many degrees of freedom on, a few more or fewer hardly move an interval.
_AMPLE = 30
# A row's pattern is new if the known ones leave this share of a usual row's variance.
_NEW = 0.25
# Calibration and finite-population corrections move that sum, but seldom this far.
_LEAST, _MOST = 0.6, 1.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Variance):
    """Replicate weights. Each replicate's deviation is found to first order."""

    columns: list[Variable]
    scales: Array
    given_df: float | None = None
    allows_few = True

    def weights(self, sample: WeightedRows) -> Iterator[tuple[Block, Array, Any]]:
        """Yield blocks of the replicates' weights [replicate, row], and of the sample's."""
        for block in blocks(sample.rows):
            weights = np.array([column.at(block) for column in self.columns], float)
            own = 1.0 if sample.weights is None else sample.weights.at(block)
            yield block, weights, own

    def sizes(self, sample: WeightedRows) -> Array:
        """Return each replicate's total weight, over that of the sample, as a column."""
        totals = [sample.values(column).sum(dtype=float) for column in self.columns]
        if min(totals) <= 0:
            name = self.columns[np.argmin(totals)].name
            raise NotIdentifiedError(f"Replicate {name!r} gives these rows no weight.")
        return np.array(totals)[:, None] / sample.total_weight

    def _patterns(self, sample: WeightedRows) -> Iterator[Array]:
        """Yield blocks of the ways in which rows' weights vary, as [replicate, row]."""
        for _, weights, own in self.weights(sample):
            yield np.sqrt(self.scales)[:, None] * (weights - weights.mean(axis=0)) / own

    def tied_rows(self, sample: WeightedRows) -> Array:
        """Give one number to the rows whose weights move together."""
        mix = np.sin(1 + np.arange(len(self.columns)))  # No two patterns sum alike.
        marks = np.concatenate([mix @ rows for rows in self._patterns(sample)])
        return np.unique(marks.round(6), return_inverse=True)[1]

    def _count_patterns(self, sample: WeightedRows) -> float:
        """Count the independent patterns that some row follows, by pivoted Gram-Schmidt.

        Calibration and rounding add a little of every pattern to every row. That raises
        the rank of the weights, but adds no sampling unit.
        """
        total = sum(np.vdot(rest, rest) for rest in self._patterns(sample))
        basis = np.empty((0, len(self.columns)))
        for rest in self._patterns(sample):
            rest -= basis.T @ (basis @ rest)
            while (sizes := np.sum(rest**2, axis=0)).max() > _NEW * total / sample.nobs:
                new = rest[:, sizes.argmax()] / np.sqrt(sizes.max())
                if len(basis := np.vstack([basis, new])) >= _AMPLE:
                    return np.inf
                rest -= np.outer(new, new @ rest)
        return len(basis)

    def df(self, sample: WeightedRows) -> float:
        """Return the weights' rank less one, as R does, or their patterns if fewer."""
        if self.given_df is not None:
            return self.given_df
        sizes = np.linalg.eigvalsh(sum(w @ w.T for _, w, _ in self.weights(sample)))
        rank = np.sum(sizes > 1e-11 * sizes[-1])
        return float(min(rank - 1, self._count_patterns(sample)))

    def combine(self, sample: WeightedRows, left: Any, right: Any) -> Array:
        """Add up the squared changes that the replicates make."""
        sides = [left] if right is left else [left, right]
        moves = [np.zeros((len(self.columns), side.shape[1])) for side in sides]
        sizes = self.sizes(sample)
        for block, weights, own in self.weights(sample):
            change = weights / sizes / own - 1
            for move, side in zip(moves, sides, strict=True):
                move += change @ side[block]
        return product(self.scales[:, None] * moves[0], moves[-1])

    def overlap(self, sample: WeightedRows, shares: Array) -> float:
        """Let rows count as one unit as far as their weights move together."""
        pairs = zip(blocks(sample.rows), self._patterns(sample), strict=True)
        moves: Any = sum((rows * shares[block]) @ rows.T for block, rows in pairs)
        return float(np.vdot(moves, moves) * (shares.sum() / (moves.trace() or 1)) ** 2)

    def describe(self, sample: WeightedRows) -> str:
        """Name the kind, for a summary."""
        low, high = self.scales.min(), self.scales.max()
        scale = f"scale {low:.4g}" if low == high else f"scales {low:.4g} to {high:.4g}"
        return f"{len(self.columns)} replicate weights, with {scale}"


def _stands_out(values: Array, least: float) -> Array:
    gaps = np.abs(values - np.median(values))
    return gaps > max(least, 10 * np.median(gaps))


def _strangers(design: Replicated, sample: WeightedRows, sizes: Array) -> Array:
    """Tell the columns that have another total than the rest, or ignore the weights."""
    mean, variance = sample.total_weight / sample.nobs, 0.0
    slopes, has_zero = np.zeros(len(sizes)), np.zeros(len(sizes), bool)
    for _, weights, own in design.weights(sample):
        gaps = np.broadcast_to(own / mean - 1, weights.shape[1])
        slopes += weights @ gaps / (sizes * mean)
        variance += gaps @ gaps
        has_zero |= (weights == 0).any(axis=1)
    found = _stands_out(np.log(sizes), np.log(20))
    if variance > 1e-6 * sample.nobs:
        # A jackknife may rightly leave out the one unit whose weights differ.
        found |= _stands_out(slopes / variance, 0.5) & ~has_zero
    return found


def _doubt_scale(scales: Array, total: float) -> list[Caution]:
    count, likely = len(scales), scales[0] / total
    fits = f"{likely:.3g}, which is {float(f'{likely * count:.2g}'):g}/{count}"
    if np.ptp(scales):
        fits = f"{1 / total:.3g} times those given"
    return suspect(
        f"The replicate weights vary as if their scale were {fits}. If it is, the standard "
        f"errors are {np.sqrt(total):.2g} times what they should be. Check the scale in "
        "the survey's guide, and that every replicate is listed."
    )


def check_replicates(design: Replicated, sample: WeightedRows) -> list[Caution]:
    """Name a column that is no replicate, weights that do not fit, or the likely scale."""
    sizes = design.sizes(sample)
    if (strange := _strangers(design, sample, sizes[:, 0])).any():
        names = [design.columns[r].name for r in np.flatnonzero(strange)]
        return suspect(
            f"Unlike the other replicates, {listed(names)} does not follow the sampling "
            "weights, so the standard errors are wrong. If it is a marker or another "
            "variable, take it out of Replicates."
        )
    # The replicates may be in other units than the weights.
    unit = 1.0 if 0.8 < sizes.mean() < 1.25 else sizes.mean()
    shift, spread, total = 0.0, 0.0, 0.0
    for _, weights, own in design.weights(sample):
        total += design.scales @ np.sum((weights / unit / own - 1) ** 2, axis=1)
        weights = weights / sizes - own
        shift += np.sum(weights.mean(axis=0) ** 2)
        spread += np.vdot(weights, weights) / len(weights)
    if spread <= 1e-20 * sample.total_weight**2 / sample.nobs:
        raise DataError("The replicate weights all equal the sampling weights.")
    total /= sample.nobs
    # A balanced design may shift one stratum the same way in every replicate.
    if shift > max(3 / len(sizes), 0.1) * spread and abs(total - 1) > 0.05:
        return suspect(
            "The replicate weights do not scatter around the sampling weights, so the "
            "standard errors are wrong. Give the matching weights=. If the replicates "
            "are factors, multiply them by those weights first."
        )
    return [] if _LEAST < total < _MOST else _doubt_scale(design.scales, total)
