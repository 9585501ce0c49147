"""The errors that mislib raises, and the checks of single arguments."""

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

MAX_CONTROLS = 1000


class DataError(ValueError):
    """The data, or an argument that describes them, cannot be used as given."""


class OptionError(DataError, TypeError):
    """The method has no such option. Python's own error for that is a `TypeError`."""


class NotIdentifiedError(ValueError):
    """The estimate does not exist in this sample."""


class IdentificationWarning(UserWarning):
    """The estimate exists, but is fragile. Each kind of `Caution` has a subclass."""


@contextmanager
def checked_arithmetic() -> Iterator[None]:
    """Refuse a sample on which the arithmetic breaks down, past a method's own checks."""
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise NotIdentifiedError(
            "The estimate cannot be computed, because some variation that it needs is "
            "absent or lost in rounding. Look for a few rows with nearly all the "
            "weight, extreme outliers, or columns on very different scales."
        ) from error


def offer_bins(bins: int = 4) -> str:
    """Say how to make a continuous column discrete."""
    return (
        "If it is continuous, cut it at its quantiles: pass "
        f"mislib.binned(name, {bins}) in place of its name."
    )


def plain(value: object) -> object:
    """Return a label as people write it: 1, not ``np.float64(1.0)``."""
    value = value.item() if type(value).__module__ == "numpy" else value  # type: ignore[attr-defined]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def listed(values: Iterable[object], most: int = 8) -> str:
    """Quote a few values for a message."""
    shown = [repr(plain(value)) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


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
) -> NDArray[np.float64]:
    """Return a finite number, or a flat list of up to `most`, as an array."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not 0 < len(values) <= most or not np.isfinite(values).all():
        raise DataError(f"{name} must be {expected}, but {name}={reprlib.repr(given)}.")
    return values


def check_width(columns: int, qualifier: str = "") -> None:
    """Refuse too many columns."""
    if columns > MAX_CONTROLS:
        raise DataError(
            f"The controls make {qualifier}{columns:,} columns, and the limit is "
            f"{MAX_CONTROLS:,}. Use fewer terms, or categories with fewer values."
        )


def double(value: float) -> float:
    """Return a number in double precision, as it prints: 0.95, not 0.949999988."""
    return float(str(value)) if isinstance(value, np.floating) else float(value)


def check_level(level: float) -> float:
    """Return a confidence level, which must lie in (0, 1)."""
    if not 0 < level < 1:
        raise DataError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
    return double(level)
