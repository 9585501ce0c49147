"""What the caller wants from a file, and what its reader has to say in return."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from mislib.core import DataError, listed

# From a file's names to the columns wanted, and whether each is only an identifier.
Chooser = Callable[[list[str]], dict[str, bool]]

NOT_UNICODE = (
    "is not Unicode, so it was read as Windows-1252. If its names or labels look wrong, "
    "give read_table an encoding=."
)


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
