"""The delta method: carry an estimate's sampling error through a smooth map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from mislib.core.columns.variables import length
from mislib.core.types import Array, Block, Map

STEP = 1e-30


@dataclass(frozen=True)
class Linearised:
    """An estimate whose error is, to first order, a weighted mean over rows.

    ``influence(block, slopes)`` gives each row's term in that mean for the linear
    combinations ``slopes @ value.ravel()``. Taking the slopes first means that only the
    few final parameters are ever evaluated row by row, never all the moments.

    `cov` is the covariance on the estimate's own sample, where that is already known.
    It follows the estimate through maps, and saves each later pass over the rows.
    """

    value: Array
    influence: Callable[[Block, Array], Array]
    cov: Array | None = None

    def through(self, function: Map) -> "Linearised":
        """Apply a map from ``value`` to a vector. See `jacobian` for its rules."""
        derivative = jacobian(function, self.value, self.value.ndim)
        return self.mapped(function(self.value), derivative)

    def take(self, places: slice | Sequence[int] | Array) -> "Linearised":
        """Keep some of the entries."""
        return self.mapped(self.value.ravel()[places], np.eye(self.value.size)[places])

    def mapped(self, value: Array, derivative: Array) -> "Linearised":
        """Return `value`, whose error is `derivative` times this estimate's error."""
        return Linearised(
            value,
            lambda block, slopes: self.influence(block, slopes @ derivative),
            None if self.cov is None else derivative @ self.cov @ derivative.T,
        )


def stack(*parts: Linearised) -> Linearised:
    """Join estimates from the same rows into one vector."""
    ends = accumulate((part.value.size for part in parts), initial=0)
    places = [slice(*pair) for pair in pairwise(ends)]

    def influence(block: Block, slopes: Array) -> Array:
        terms = np.zeros((len(slopes), length(block)))
        for part, own in zip(parts, places, strict=True):
            if len(used := np.flatnonzero(slopes[:, own].any(axis=1))):
                span = slice(used[0], used[-1] + 1)  # Few combinations use each part.
                terms[span] += part.influence(block, slopes[span, own])
        return terms

    return Linearised(np.concatenate([part.value.ravel() for part in parts]), influence)


def jacobian(function: Map, point: Array, axes: int = 1) -> Array:
    """Differentiate `function` with respect to the last `axes` axes of `point`.

    A complex step has no cancellation, so the result is exact to rounding. `function`
    must broadcast over leading axes, and take signs and comparisons from real parts.
    """
    shape = point.shape[point.ndim - axes :]
    steps = 1j * STEP * np.eye(prod(shape)).reshape(-1, *shape)
    moved = point.reshape(*point.shape[: point.ndim - axes], 1, *shape) + steps
    return function(moved).imag.swapaxes(-1, -2) / STEP
