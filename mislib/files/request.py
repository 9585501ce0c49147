"""What the caller wants from a file, and what its reader has to say in return."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mislib.core import DataError, Replicates, listed
from mislib.core.columns.table import FILE_NOTES, CodedName, Table, matching

# From a file's names to the columns wanted, and whether each is only an identifier.
Chooser = Callable[[list[str]], dict[str, bool]]

NOT_UNICODE = (
    "is not Unicode, so it was read as Windows-1252. If its names or labels look wrong, "
    "give read_table an encoding=."
)
_IDENTIFIERS = {"cluster", "strata", "absorb", "by"}
_FORMULAS = {"controls", "z"}
# Any other argument may name a column, so a new method needs nothing here.
_NO_COLUMNS = {"methods", "errors", "levels", "unclear", "equalities", "restriction"}


@dataclass
class Request:
    """The options of `read_table`. Notes reach the summary; guesses also warn."""

    chooser: Chooser | None = None
    sheet: str | None = None
    header: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    labels: bool = True
    names: list[str] = field(default_factory=list)
    identifiers: set[str] = field(default_factory=set)
    codebook: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)

    def choose(self, names: Iterable[str]) -> list[int]:
        """Take the file's column names, and return the positions to read."""
        self.names = list(names)
        if self.chooser is None:
            return list(range(len(self.names)))
        wanted = self.chooser(self.names)
        self.identifiers = {name for name in wanted if wanted[name]}
        return [k for k, name in enumerate(self.names) if name in wanted]

    def choose_sheet(self, every: list[str], tables: Callable[[], list[str]]) -> str:
        """Return the sheet that was asked for, or else the first of `tables`."""
        if self.sheet is None:
            name, *others = tables()
            if others:
                self.guesses.append(
                    f"has several tables. {name!r} was read; for {listed(others)}, give "
                    "read_table a sheet=."
                )
            return name
        if self.sheet not in every:
            raise DataError(
                f"has no sheet {self.sheet!r}. Its sheets are {listed(every)}."
            )
        return self.sheet


def _mentions(role: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield every value within an argument, with its role."""
    if value is None or role in _NO_COLUMNS:
        return
    if isinstance(value, CodedName):
        yield from _mentions("recoded", value.column.name)
    elif isinstance(value, Replicates):
        yield from _mentions(role, value.columns)
    elif role == "options" and isinstance(value, Mapping):
        for own in value.values():
            for pair in own.items() if isinstance(own, Mapping) else ():
                yield from _mentions(*pair)
    elif pd.api.types.is_list_like(value):
        for item in value:
            yield from _mentions(role, item)
    elif isinstance(value, str) or role in {"y", "t", "z", *_IDENTIFIERS}:
        yield role, value


def _in_formula(text: str, names: list[str]) -> list[tuple[str, bool]]:
    """List the columns that a formula reads, and whether it only makes dummies of each."""
    from mislib.core.formulas.formula import Formula  # formulaic is slow to import.

    (empty := pd.DataFrame(columns=names)).attrs[FILE_NOTES] = ()
    try:
        factors = Formula(Table(empty), text, "").factors
    except DataError:  # The call will raise it again, and must see the same columns.
        return [(name, False) for name in names if name.lower() in text.lower()]
    return [(name, factor.is_labels) for factor in factors for name in factor.columns]


def columns_named(arguments: Mapping[str, Any], names: list[str]) -> dict[str, bool]:
    """Choose the columns that an estimator's arguments name. Identifiers map to true."""
    wanted: dict[str, bool] = {}
    for role, text in (one for pair in arguments.items() for one in _mentions(*pair)):
        uses = [(text, role in _IDENTIFIERS)]
        if role in _FORMULAS and isinstance(text, str) and not matching(text, names):
            uses = _in_formula(text, names)
        for word, is_identifier in uses:
            for name in matching(word, names):
                wanted[name] = wanted.get(name, True) and is_identifier
    return wanted
