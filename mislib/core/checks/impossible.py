"""Estimates that cannot be: rates that are no chances, and effects that are too large."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mislib.core.basics import CLEAR, ROUNDING, Array, Piece, listed
from mislib.core.cautions import Caution, Remark, contradicted
from mislib.core.intervals import average, cut_to
from mislib.core.sample import Sample

# A report is almost noise when 1 - alpha0 - alpha1 is below this.
FAINT_SIGNAL = 0.25
# An outcome is piled at a limit that holds this many rows, and this share of them.
PILE_ROWS, PILE_SHARE = 10, 0.01


def faint(rates: Array, cov: Array) -> list[Caution]:
    """Return a caution if the signal, which is 1 - alpha0 - alpha1, is clearly small."""
    # Two rates sum to at least the size of their difference.
    total, error = abs(rates.sum()), max(cov.sum(), 0) ** 0.5
    # A signal below half the threshold counts, however large its standard error.
    least = total - min(2 * error, FAINT_SIGNAL / 2) if total <= 1 else 0
    # Neither rate is below zero, so one that is clearly large is enough.
    least = max(least, total - 2 * error, *(rates - 2 * cov.diagonal().clip(0) ** 0.5))
    if least <= 1 - FAINT_SIGNAL:
        return []
    return contradicted(
        f"The error rates seem to total at least {least:.2f} in size, so the report is "
        "almost pure noise. Unless you believe that, an assumption fails, and the "
        "effect may be far off whatever its standard error. Bounds assume less."
    )


def not_probabilities(
    values: Mapping[str, float], errors: Mapping[str, float], names: Sequence[str]
) -> Sequence[Remark]:
    """Name the value that is furthest outside [0, 1]: in a note, if chance explains it."""
    beyond = {name: max(-values[name], values[name] - 1) - ROUNDING for name in names}
    if not (outside := [name for name in names if beyond[name] > 0]):
        return []
    worst = max(outside, key=lambda name: beyond[name] - CLEAR * errors[name])
    if beyond[worst] <= CLEAR * errors[worst]:
        return [f"Outside [0, 1], but within sampling error of it: {listed(outside)}."]
    return contradicted(
        f"{worst} = {values[worst]:.3g} is not a probability, by more than sampling "
        "error. So an assumption fails. Bounds assume less."
    )


@dataclass(frozen=True)
class Range:
    """The range of a sample's outcome. No effect on it is larger than its `width`."""

    sample: Sample

    @property
    def width(self) -> float:
        """The distance between the ends."""
        return self.sample.ends[1] - self.sample.ends[0]

    @cached_property
    def piles(self) -> Array:
        """The share of the sample at each end, or zero where that is only a few rows."""
        rows, shares = np.zeros((2, 2))
        for block, weight in self.sample.blocks():
            for side, end in enumerate(self.sample.ends):
                if count := np.count_nonzero(there := self.sample.y.at(block) == end):
                    rows[side] += count
                    shares[side] += weight @ there
        return np.where((rows >= PILE_ROWS) & (shares >= PILE_SHARE), shares, 0)

    @cached_property
    def is_known(self) -> bool:
        """Whether the ends are the outcome's limits, and not just this sample's."""
        # A population's points may be the quadrature nodes of an unbounded outcome.
        piled = not self.sample.is_population and bool(self.piles.all())
        return piled or self.sample.y.has_two_values(self.sample.rows)

    @property
    def is_lopsided(self) -> bool:
        """Whether the outcome stops short at one end, as incomes, counts and shares do.

        A tail's length runs from its 10% to its 1% point. One that is a quarter of the
        other, or none, shows a limit.
        """
        if self.sample.is_population:  # Its points are no draws.
            return self.is_known
        values = self.sample.values(self.sample.y).astype(float)
        points = np.quantile(values, [0.01, 0.1, 0.9, 0.99], method="nearest")
        tails = np.diff(points)[::2]
        return bool(self.is_known or 4 * tails.min() <= tails.max())

    def excludes(self, lower: float, upper: float) -> bool:
        """Tell whether every effect from `lower` to `upper` is too large."""
        return max(lower, -upper) > self.width * (1 + 1e-9)

    @property
    def largest(self) -> float:
        """The largest possible effect, which is infinite unless the limits are known."""
        return self.width if self.is_known else np.inf

    def __str__(self) -> str:
        where = "" if self.is_known else " in this sample"
        name, (low, high) = self.sample.y.name, self.sample.ends
        return f"{name!r} runs from {low:g} to {high:g}{where}"

    def impossible(
        self,
        values: Mapping[str, float],
        errors: Mapping[str, float],
        effects: Sequence[str],
        means: Sequence[str] = (),
    ) -> list[Caution]:
        """Return a caution about the first effect or mean outcome that is out of range.

        Sampling error excuses a mean, and an effect if the range is only this sample's.
        """
        for name in filter(values.__contains__, [*effects, *means]):
            size, fault = abs(values[name]), "is a larger effect than"
            if name in means:
                off_centre = 2 * values[name] - sum(self.sample.ends)
                size = abs(off_centre) - CLEAR * errors[name]
                fault = "is a mean outside what"
            is_clear = size - CLEAR * errors[name] > self.width
            is_sure = self.is_known and name in effects
            if size > self.width * (1 + 1e-9) and (is_clear or is_sure):
                return contradicted(
                    f"{name} = {values[name]:.4g} {fault} the outcome allows: {self}. "
                    "Misreporting, sampling error or a wrong model can do this."
                )
        return []


class Cut(NamedTuple):
    """A set, its interval and each group's ends, none beyond the `largest` effect."""

    pieces: tuple[Piece, ...]
    confidence: Piece | None
    ends: list[Piece]
    largest: float
    remarks: list[Remark]


def _doubt_range(
    limits: Range, sets: Mapping[str, Sequence[Piece]]
) -> Sequence[Remark]:
    """Flag the first set that is wholly out of range, or else an end that may be."""
    for where, pieces in sets.items():
        if all(limits.excludes(*piece) for piece in pieces):
            return contradicted(
                f"Every effect in the set{where} is larger than the outcome allows: "
                f"{limits}. Unless that is chance, it is evidence against the model."
            )
    every = [end for pieces in sets.values() for piece in pieces for end in piece]
    far = max((end for end in every if abs(end) < np.inf), key=abs, default=0.0)
    if not limits.excludes(far, far) or limits.is_known:
        return []
    return [
        f"The set reaches {far:.4g}, though {limits}. It is not cut, since the "
        "outcome's limits are unknown. If you know them, no effect exceeds their gap."
    ]


def within_range(
    limits: Range,
    pieces: tuple[Piece, ...],
    confidence: Piece | None,
    groups: Mapping[str, Piece],
    shares: Array,
) -> Cut:
    """Cut bounds to the outcome's range where that is known, and flag them otherwise.

    The set may be an average of the `groups`' ends, which are then cut first. Bounds
    wholly out of range are flagged, and left as they are.
    """
    kept, ends, sets = pieces, list(groups.values()), {}
    if pieces:
        sets[""] = pieces
        ends = [cut_to(limits.largest, [pair])[0] for pair in ends]
    if pieces and len(groups) > 1:
        sets |= {f" in group {label}": (pair,) for label, pair in groups.items()}
        if ends != list(groups.values()):
            kept = (average(ends, shares),)
    is_impossible = kept and all(limits.excludes(*piece) for piece in kept)
    largest = np.inf if is_impossible else limits.largest
    kept = cut_to(largest, kept)
    interval = confidence and cut_to(largest, [confidence])[0]
    remarks = [*_doubt_range(limits, sets)]
    if (kept, interval) != (pieces, confidence):
        what = "The confidence interval is" if kept == pieces else "The set is"
        remarks.append(
            f"{what} cut to the possible effects, from {-limits.width:g} to "
            f"{limits.width:g}, since {limits}."
        )
    return Cut(kept, interval, ends, largest, remarks)
