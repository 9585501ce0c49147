"""The errors that mislib raises, and the wording of values in their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np


class DataError(ValueError):
    """The data, or an argument that describes them, cannot be used as given."""


class OptionError(DataError, TypeError):
    """The method has no such option. Python's own error for that is a `TypeError`."""


class NotIdentifiedError(ValueError):
    """The estimate does not exist in this sample."""


# The two ways in which a method declines to answer.
REFUSALS = DataError, NotIdentifiedError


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
