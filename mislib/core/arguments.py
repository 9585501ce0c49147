"""The checks of single arguments."""

import reprlib
from collections.abc import Sequence
from numbers import Integral

import numpy as np

from mislib.core.errors import DataError, listed, plain
from mislib.core.types import Array

MAX_CONTROLS = 1000


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse an option that is not one of `choices`."""
    if value not in choices:
        raise DataError(f"{name}={value!r} is not one of {listed(choices)}.")


def check_count(name: str, value: object, least: int, most: int) -> int:
    """Return a whole number in a range, as an `int`, since NumPy's may overflow."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise DataError(
            f"{name}={value!r} must be a whole number from {least} to {most:,}."
        )
    return int(value)


def check_numbers(
    name: str, given: object, expected: str, most: float = np.inf
) -> Array:
    """Return a finite number, or a flat list of up to `most`, as an array."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not 0 < len(values) <= most or not np.isfinite(values).all():
        raise DataError(f"{name} must be {expected}, but {name}={reprlib.repr(given)}.")
    return values


def check_signal(alpha0: float, alpha1: float) -> None:
    """Refuse error rates that are no probabilities, or that leave no signal."""
    if not (alpha0 >= 0 and alpha1 >= 0 and alpha0 + alpha1 < 1):
        raise DataError(
            f"alpha0={plain(alpha0)!r} and alpha1={plain(alpha1)!r} must be "
            "probabilities whose sum is below 1."
        )


def check_limit(what: str, count: int, most: int, cure: str = "") -> None:
    """Refuse too many of something. `what` has a place for the count."""
    if count > most:
        found = what.format(f"{count:,}")
        raise DataError(f"{found}, and the limit is {most:,}. {cure}".strip())


def check_width(columns: int, qualifier: str = "") -> None:
    """Refuse too many columns."""
    what = f"The controls make {qualifier}{{}} columns"
    check_limit(what, columns, MAX_CONTROLS, "Use fewer terms, or coarser categories.")


def double(value: float) -> float:
    """Return a number in double precision, as it prints: 0.95, not 0.949999988."""
    return float(str(value)) if isinstance(value, np.floating) else float(value)


def check_level(level: float) -> float:
    """Return a confidence level, which must lie in (0, 1)."""
    if not 0 < level < 1:
        raise DataError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    return double(level)
