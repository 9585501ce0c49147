"""Estimated error rates that cannot be, or that would leave the report no signal."""

from collections.abc import Iterable, Mapping

from mislib.core.cautions import Caution, contradicted
from mislib.core.types import ROUNDING

# A report is almost noise when 1 - alpha0 - alpha1 is below this.
FAINT_SIGNAL = 0.25


def faint(signal: float, error: float) -> list[Caution]:
    """Return a caution if `signal`, which is 1 - alpha0 - alpha1, is clearly small."""
    # A signal below half the threshold counts, however large its standard error.
    if signal < 0 or signal + min(2 * error, FAINT_SIGNAL / 2) >= FAINT_SIGNAL:
        return []
    return contradicted(
        f"The estimated error rates sum to {1 - signal:.2f}, so the report would be "
        "almost pure noise. Unless you believe that, an assumption fails, and the "
        "effect may be far off whatever its standard error. Bounds assume less."
    )


def not_probabilities(
    values: Mapping[str, float], names: Iterable[str]
) -> list[Caution]:
    """Return a caution about the first of these values outside [0, 1], if there is one."""
    for name in names:
        if not -ROUNDING <= values[name] <= 1 + ROUNDING:
            return contradicted(
                f"{name} = {values[name]:.3g} is not a probability. Sampling error does "
                "this when the truth is near 0 or 1; so does a wrong model."
            )
    return []
