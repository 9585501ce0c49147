"""Coarse cells of the observed columns, in which both methods check what they are told."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mislib import core
from mislib.core import Array, Sample

# The chance that a check raises a false alarm, over all of its cells.
FALSE_ALARM = 0.01
# Further columns would cost time, and power against the first few.
MOST_COLUMNS = 8


class Tail(NamedTuple):
    """The `rows` in which a column is above a cut, or else is not."""

    name: str
    cut: float
    is_above: bool
    rows: Array

    def __str__(self) -> str:
        side = f"above {self.cut:g}" if self.is_above else f"{self.cut:g} or less"
        return f"{self.name!r} is {side}"


def tails(sample: Sample, columns: Sequence[core.Variable]) -> Iterator[Tail]:
    """Yield the low and the high rows of each column."""
    for column in columns[:MOST_COLUMNS]:
        values = sample.values(column).astype(float)
        ordered = np.sort(values)
        if not (below := ordered.searchsorted(ordered[-1])):
            continue
        # The 10th, 50th and 90th percentiles. At the maximum no row would be above one.
        ranks = [min(-(-tenths * len(values) // 10), below) - 1 for tenths in (1, 5, 9)]
        cuts = sorted(set(ordered[ranks].tolist()))
        yield from (Tail(column.name, cut, False, values <= cut) for cut in cuts[:2])
        yield from (Tail(column.name, cut, True, values > cut) for cut in cuts[-2:])


def t_ratios(
    sample: Sample,
    marks: core.Features,
    gaps: Array,
    noise: Array | float,
    shared: float = 0,
) -> Array:
    """Test that the `gaps` have mean zero in the rows that each of the `marks` picks.

    A robust variance is too small in a cell that happens to lack some answer. So it is
    at least what each row's `noise` implies. An error in all gaps alike is `shared`.
    """
    gap, spread = sample.spread(gaps), sample.spread(noise * np.ones(len(gaps)))
    scores = least = sizes = np.zeros(1)
    for block, weight in sample.blocks():
        inside = marks(block).astype(float)
        scores, sizes = scores + inside @ (weight * gap(block)), sizes + inside @ weight
        least = least + inside**2 @ (sample.squares(weight) * spread(block))
    terms = core.Linearised(scores, lambda b, slopes: slopes @ (marks(b) * gap(b)))
    robust = np.diag(core.covariance(sample, terms, definite=False))
    variance = np.maximum(robust, least) + (shared * sizes) ** 2
    return scores / np.sqrt(variance.clip(1e-20))


def alarm(df: float, tests: int) -> float:
    """Return the t-ratio beyond which one of so many one-sided tests raises an alarm."""
    return float(core.tail_quantile(np.log(FALSE_ALARM / tests), df))
