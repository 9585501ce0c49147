"""Estimated error rates that cannot be, or that would leave the report no signal."""

from collections.abc import Mapping, Sequence

from mislib.core.cautions import Caution, Remark, contradicted
from mislib.core.errors import listed
from mislib.core.types import CLEAR, ROUNDING, Array

# A report is almost noise when 1 - alpha0 - alpha1 is below this.
FAINT_SIGNAL = 0.25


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
