"""The one variance mechanism: from each row's influence to a covariance.

Methods call `covariance`, and never learn which kind of `Variance` answered.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mislib.core.delta import Linearised
from mislib.core.kernels import add_by_code, cross_products
from mislib.core.sample import Sample
from mislib.core.types import Array, Block

Influence = Callable[[Block], Array]

_WIDENED = (
    "A two-way variance was negative, so the sum of the two one-way covariances took "
    "its place. That errs on the safe side."
)


def covariance(sample: Sample, estimate: Linearised, definite: bool = True) -> Array:
    """Return the covariance matrix of ``estimate.value.ravel()``: see `sandwich`."""
    return noted_covariance(sample, estimate, definite)[0]


def noted_covariance(
    sample: Sample, estimate: Linearised, definite: bool = True
) -> tuple[Array, list[str]]:
    """Return `covariance` with its notes, for one that gives a result its interval."""
    if estimate.cov is not None:
        return estimate.cov, []
    identity = np.eye(estimate.value.size)
    part = sample, lambda block: estimate.influence(block, identity)
    return sandwich(sample, [part], len(identity), definite)


def sandwich(
    sample: Sample,
    parts: Sequence[tuple[Sample, Influence]],
    size: int,
    definite: bool = True,
) -> tuple[Array, list[str]]:
    """Return the covariance of a mean over `sample` of terms given part by part, and notes.

    No entry has a negative variance. If `definite`, no combination of them has.
    """
    variance = sample.variance
    terms = (
        (block, weight, influence(block))
        for part, influence in parts
        for block, weight in part.blocks(sample.total_weight)
    )
    if variance.is_by_row:
        total = np.zeros((size, size))
        for _, weight, values in terms:
            total += cross_products(values, sample.squares(weight))
        return total, []
    codes, count = variance.units(sample)
    sums = np.zeros((count, size))
    for block, weight, values in terms:
        add_by_code(values, weight, codes[block], sums)
    cov = variance.combine(sample, sums, sums)
    if variance.definite() is not variance:
        wider = definite_covariance(sample, sums, sums)
        errors = np.sqrt(np.diag(wider)).clip(1e-150)
        scaled = cov / errors / errors[:, None]
        if (np.linalg.eigvalsh(scaled) if definite else np.diag(scaled)).min() < -1e-10:
            return wider, [_WIDENED]
    return cov, []


def definite_covariance(sample: Sample, left: Any, right: Any) -> Array:
    """Return covariances from each unit's totals, such that no variance is negative."""
    return sample.variance.definite().combine(sample, left, right)
