"""Named columns of whatever table the caller passed, read without changing it."""

import json
from collections import Counter
from collections.abc import Callable, Hashable
from copy import copy
from difflib import get_close_matches
from typing import Any, NamedTuple, Self, cast

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd
from pandas.api import types

from mislib.core.basics import Array, Data, DataError, Rows, listed
from mislib.core.columns import codebook
from mislib.core.columns.codebook import yes_or_no
from mislib.core.columns.population import Population

# Frames from `read_table` keep, under this key of `attrs`, how they were read.
FILE_NOTES = "mislib_notes"
# Under this one, as JSON, all the names in a file of which only some were read.
FILE_NAMES = "mislib_names"
# In a recoded column's `attrs`: a function from the rows used to a note for the summary.
NOTE = "mislib.note"
# And under this key, the cautions that its codings drew.
CAUTIONS = "mislib.cautions"


def as_list(names: Any) -> list[Any]:
    """Read an argument that takes nothing, one item, or several."""
    if names is None:
        return []
    return list(names) if types.is_list_like(names) else [names]


# From a column, and the rows that will be used, to the recoded column.
Coding = Callable[[pd.Series, Rows], pd.Series]


class Column(NamedTuple):
    """A column's name, and the codings that are applied to it in turn."""

    name: Hashable
    codings: tuple[Coding, ...] = ()

    @staticmethod
    def of(given: Any) -> "Column":
        """Read an argument that names one column."""
        if isinstance(given, Column):
            return given
        if isinstance(given, CodedName):
            return given.column
        if types.is_list_like(given) and not isinstance(given, tuple):
            raise DataError(
                f"Expected the name of one column, but got a {type(given).__name__}."
            )
        return Column(given)


class CodedName(str):
    """What `coded` and `binned` give the caller, who may use it as the plain name.

    The library takes out its `column` at once, and passes on only that.
    """

    column: Column

    @classmethod
    def of(cls, given: Any, coding: Coding) -> Self:
        """Add a coding to a column, which may have others."""
        name, codings = Column.of(given)
        coded = cls(name)
        coded.column = Column(name, (*codings, coding))
        return coded


def _loosely(name: Hashable) -> str:
    return "".join(str(name).replace("_", " ").split()).casefold()


def matching(name: Hashable, names: list[Any]) -> list[Any]:
    """List a file's columns that `name` may stand for, whatever their case and spaces."""
    exact, loose = [other for other in names if other == name], _loosely(name)
    return exact or [other for other in names if _loosely(other) == loose]


def no_such_column(name: Hashable, names: list[Any]) -> DataError:
    """Say which name was probably meant."""
    known = {str(other).strip().lower(): other for other in names}
    if close := get_close_matches(str(name).strip().lower(), known, n=1):
        hint = f"Did you mean {known[close[0]]!r}?"
    else:
        hint = f"The columns are {listed(names, 20)}."
    return DataError(f"The data have no column {name!r}. {hint}")


def _from_dictionary(column: Any) -> pd.Categorical:
    """Return an Arrow dictionary as categories, though it may list a null among them."""
    chunks = (chunk.dictionary.drop_null().to_pylist() for chunk in column.chunks)
    order = pd.Index([value for chunk in chunks for value in chunk]).unique()
    values = column.cast(column.type.value_type).to_pandas(integer_object_nulls=True)
    return pd.Categorical(values, order, column.type.ordered)


def _from_narwhals(column: Any) -> Any:
    """Return a polars or Arrow column's values, keeping categories and long integers."""
    if isinstance(column.dtype, narwhals.Categorical | narwhals.Enum):
        if column.implementation.is_pyarrow():
            return _from_dictionary(column.to_native())
        # Only an Enum has an order of its own, or categories that are its alone.
        order = getattr(column.dtype, "categories", None)
        return pd.Categorical(column.to_list(), order, ordered=order is not None)
    if not column.dtype.is_numeric():
        return column.to_list()
    if column.dtype in (narwhals.Int128, narwhals.UInt128):
        return np.array(column.to_list(), object)
    if column.dtype.is_integer() and column.null_count():
        whole = column.fill_null(0).to_numpy()
        if max(whole.max(), -int(whole.min())) >= 2**53:
            return pd.arrays.IntegerArray(whole, column.is_null().to_numpy())
    return column.to_numpy()


class Table:
    """A pandas, polars or Arrow table, or a `Population`."""

    def __init__(self, data: Data) -> None:
        self.population_size = data.size if isinstance(data, Population) else None
        data = data.frame if isinstance(data, Population) else data
        in_arrow: list[str] = []
        if not isinstance(data, pd.DataFrame):
            # Arrow allows a name twice, and narwhals does not.
            in_arrow = getattr(data, "column_names", [])
            if len(counts := Counter(in_arrow)) < len(in_arrow):
                data = cast(Any, data).select([n for n in counts if counts[n] == 1])
            try:
                data = narwhals.from_native(data, eager_only=True)
            except TypeError:
                raise DataError(
                    "data must be a pandas or polars DataFrame, an Arrow table or a "
                    f"file's path, not {type(data).__name__}."
                ) from None
        self._data = data
        self.names = list(in_arrow or data.columns)
        # None unless the table came from a file, whose names may have stray case.
        self._attrs = getattr(data, "attrs", {})
        self.file_notes = self._attrs.get(FILE_NOTES)
        self.rows: Rows = range(len(data))
        self._read: dict[Column, pd.Series] = {}

    def __len__(self) -> int:
        return len(self._data)

    def within(self, rows: Rows) -> Self:
        """Return the table for a call that uses these rows, whatever the others hold."""
        part = copy(self)
        part.rows, part._read = rows, {}
        return part

    def replacing(self, names: list[Hashable], values: Array) -> Self:
        """Return the table with other `values` in the columns of these `names`."""
        changed = copy(self)
        columns = {Column(name): pd.Series(values, name=name) for name in names}
        changed._read = self._read | columns
        return changed

    def find(self, name: Hashable) -> list[Hashable]:
        """List the columns that `name` may stand for."""
        if self.file_notes is not None:
            return matching(name, self.names)
        return [other for other in self.names if other == name]

    def stored_name(self, name: Hashable) -> Hashable:
        """Return the one column that `name` stands for, or say which was probably meant."""
        found = self.find(name)
        if len(found) > 1:
            raise DataError(f"The data have two columns named {name!r}. Rename one.")
        if not found:
            every = json.loads(self._attrs.get(FILE_NAMES, "[]"))
            raise no_such_column(name, every or self.names)
        return found[0]

    def column(self, given: Any) -> pd.Series:
        """Return one column, after its codings. Each is read only once."""
        column = Column.of(given)
        if column not in self._read:
            found = self._stored(column.name)
            for coding in column.codings:
                found = coding(found, self.rows)
            self._read[column] = found
        return self._read[column]

    def _stored(self, name: Hashable) -> pd.Series:
        stored = self.stored_name(name)
        column = self._data[stored]
        if not isinstance(column, pd.Series):
            return pd.Series(_from_narwhals(column), name=name, copy=False)
        is_arrow = isinstance(column.dtype, pd.ArrowDtype)
        if is_arrow and "dictionary" in column.dtype.name:
            labels = _from_dictionary(column.array.__arrow_array__())
            column = pd.Series(labels, column.index, name=column.name)
        if column.dtype == np.float16:  # pandas cannot index by it.
            column = column.astype(np.float32)
        if entry := self._attrs.get(codebook.ENTRIES, {}).get(stored):
            column = column.copy(deep=False)
            column.attrs = {codebook.ENTRY: entry}
        return column if stored == name else column.rename(name)

    def to_pandas(self) -> pd.DataFrame:
        """Return the whole table as pandas."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        return pd.DataFrame({name: self.column(name) for name in self.names})


def is_categorical(column: pd.Series) -> bool:
    """Tell labels (text, categoricals) from quantities."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return is_category or types.infer_dtype(column) == "string"


def as_numbers(column: pd.Series) -> Array:
    """Return a column as numbers, without a copy where possible. Yes is 1, and no 0."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    stored = column.astype(object) if is_category else column
    kind = types.infer_dtype(stored)
    numeric = {"integer", "floating", "mixed-integer-float", "boolean", "decimal"}
    if kind in numeric | {"empty"}:
        return stored.to_numpy(dtype=float, na_value=np.nan)
    codes, answers = column.factorize()
    meanings: Any = [yes_or_no(answer) for answer in answers[:100]]
    if len(answers) > 100 or None in meanings:
        meanings = codebook.amounts(column, answers)
    if meanings is not None:
        return np.array([*meanings, np.nan], float)[codes]
    values = pd.Series(answers, dtype=object)
    text = values[pd.to_numeric(values, errors="coerce").isna()]
    cure = "Convert it first"
    if codebook.labels_of(column, answers):
        cure = "To use its codes as they are, give read_table labels=False"
    raise DataError(
        f"Column {column.name!r} must hold numbers, but holds {kind} values such "
        f"as {listed((text if len(text) else values)[:5])}. {cure}, or say "
        f"what they mean with mislib.coded({column.name!r}, missing=[...])."
    )
