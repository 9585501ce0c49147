"""What a result has to say against itself, and the warnings that this becomes."""

import inspect
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mislib.core.errors import IdentificationWarning

_PACKAGE = str(Path(__file__).parents[1])


class FewUnitsWarning(IdentificationWarning):
    """Too few rows, clusters or errors carry the estimate for its interval to hold."""


class WeakIdentificationWarning(IdentificationWarning):
    """The variation that identifies the effect is slight, as with a weak instrument."""


class ContradictedModelWarning(IdentificationWarning):
    """The data speak against one of the method's assumptions."""


class SuspectInputWarning(IdentificationWarning):
    """A column, a formula or the choice of rows may not be what was meant."""


class NumericalWarning(IdentificationWarning):
    """Rounding, or a search with several answers, may have decided the result."""


WARNINGS: dict[str, type[IdentificationWarning]] = {
    "few units": FewUnitsWarning,
    "weak identification": WeakIdentificationWarning,
    "contradicted model": ContradictedModelWarning,
    "suspect input": SuspectInputWarning,
    "numerical trouble": NumericalWarning,
}


class Caution(NamedTuple):
    """A reason to doubt a result.

    Attributes
    ----------
    kind : str
        ``"few units"``, ``"weak identification"``, ``"contradicted model"``,
        ``"suspect input"`` or ``"numerical trouble"``. Each has its own warning.
    text : str
        What was found, and what to do about it.
    """

    kind: str
    text: str


# A caution, or a note that only informs.
Remark = Caution | str


def _of_kind(kind: str, *texts: str) -> list[Caution]:
    return [Caution(kind, text) for text in texts]


# Each gives a list of cautions, which a check can return or add to its others.
few_units = partial(_of_kind, "few units")
weakly_identified = partial(_of_kind, "weak identification")
contradicted = partial(_of_kind, "contradicted model")
suspect = partial(_of_kind, "suspect input")
numerical = partial(_of_kind, "numerical trouble")


def prefixed(where: str, remarks: Iterable[Remark]) -> list[Remark]:
    """Say to which part of the data each remark applies."""
    return [
        where + one if isinstance(one, str) else Caution(one.kind, where + one.text)
        for one in remarks
    ]


def warn(text: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, category, stacklevel=level)


def announce(cautions: Iterable[Caution]) -> None:
    """Turn a finished result's cautions into Python warnings: a call's last stage."""
    for kind, text in cautions:
        warn(text, WARNINGS[kind])
