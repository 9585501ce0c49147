"""One factor of a formula, such as ``log(income)``: its columns, and its values.

A factor is respelt as Python code, which may use only the names in `FUNCTIONS`.
"""

import ast
import re
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mislib.core.basics import Array, Caution, DataError
from mislib.core.columns.table import Table, is_categorical
from mislib.core.columns.variables import positions
from mislib.core.formulas import operators
from mislib.core.formulas.functions import FUNCTIONS, stored, unwrapped, widened

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(
    r"""\bQ\(\s*(?P<mark>['"])(?P<patsy>.*?)(?P=mark)\s*\)|`(?P<quoted>[^`]*)`"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?<![\w.])(?P<word>[^\W\d]\w*(?:\.\w+)*)(?=\s*(?P<after>\(|=(?!=))?)"
    r"|%[a-z]*%|%[/*]%|\n|&&?|\|\|?|!(?!=)|\^"
)
# With "and" and "or", ``a > 0 & b > 0`` groups as it does in R and Stata.
_RESPELT = {
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "\n": " "},
    **{"%in%": "@_in@", "%/%": "@_quotient@", "%%": "@_remainder@", "^": "**"},
    **{"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NA": "np.nan"},
    **{"as.factor": "factor", "is.na": "isna", "missing": "isna", "Inf": "np.inf"},
    **{"as.numeric": "_as_numeric", "include.lowest": "include_lowest", "ln": "log"},
}
_SEE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SEE_NEIGHBOURS = {"lag", "shift", "diff", "pct_change", "rolling"}
_CURES = {
    "c": "For a category, write C(name), with a capital.",
    "ns": "For a natural spline, write cr(x, df=4).",
    "interaction": "Write C(a):C(b).",
    **dict.fromkeys(("min", "max"), "To compare row by row, write pmin or pmax."),
    **dict.fromkeys(
        (*_SEE_NEIGHBOURS, "lead"),
        "Build a lag or a difference as a column first, on all rows in their order.",
    ),
}


def _as_python_prints(text: str) -> str:
    """Space and quote a term in one way, so that it has one name however it is typed."""
    kept: list[str] = []

    def hidden(token: re.Match[str]) -> str:
        if token[0][0] != "`":
            return token[0]
        kept.append(token[0])
        return f"_quoted{len(kept) - 1}_"

    with suppress(SyntaxError):
        tree = ast.parse(re.sub(QUOTED, hidden, text).strip(), mode="eval")
        return re.sub(r"_quoted(\d+)_", lambda m: kept[int(m[1])], ast.unparse(tree))
    return text


class Expression:
    """A factor's `name`, the `columns` it reads, and those it `needs` in every row."""

    def __init__(self, table: Table, text: str, is_column: bool) -> None:
        self._table, self._is_column = table, is_column
        self.name = self.source = text
        self.is_number = not is_column and bool(re.fullmatch(r"\d*\.?\d+", text))
        self._aliases: dict[str, str] = {}
        if is_column:
            self.source = text if re.fullmatch(r"[\w.]+", text) else f"`{text}`"
            code = self._alias(text)
        else:
            code = _TOKEN.sub(self._respell, text).strip()
            if "^" not in text:  # Python would move the brackets around it.
                self.name = _as_python_prints(text)
        try:
            tree = operators.Rebound().visit(ast.parse(code, mode="eval"))
        except SyntaxError as error:
            hint = " For 1:3, write c(1, 2, 3)." if re.search(r"\d:\d", text) else ""
            raise DataError(
                f"{text!r} is neither a column nor a formula: {error.msg}.{hint}"
            ) from None
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        self.called = set(map(operators.callee, calls))
        self._check_names(tree)
        fillers = [call for call in calls if operators.callee(call) in _SEE_MISSING]
        filled = {name for call in fillers for name in operators.names_in(call)}
        self.columns = list(self._aliases)
        self.needs = [n for n, alias in self._aliases.items() if alias not in filled]
        self._code = ast.unparse(operators.ByRow().visit(tree))
        self.is_labels = bool(re.match(r"(C|factor)\(\w+[,)]", self._code))

    def _check_names(self, tree: ast.Expression) -> None:
        known = {*FUNCTIONS, *operators.HELPERS, "_as_numeric", *self._aliases.values()}
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                known.add(node.arg)
            elif isinstance(node, ast.comprehension):
                known |= operators.names_in(node.target)
        is_list = isinstance(tree.body, ast.Call) and operators.callee(tree.body) == "c"
        for name in sorted(operators.names_in(tree) - known):
            if name not in self.called:
                self._alias(name)  # Reading it says which column was probably meant.
            elif name != "c" or is_list:
                raise self._refusal(f"there is no function {name}()")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and hash(self) == hash(other)

    def __hash__(self) -> int:
        return hash((self.name, self._is_column))

    def _alias(self, column: str) -> str:
        return self._aliases.setdefault(column, f"_column{len(self._aliases)}")

    def _respell(self, token: re.Match[str]) -> str:
        if (quoted := token["patsy"] or token["quoted"]) is not None:
            return f" {self._alias(quoted)} "
        if token[0][0] == "%" and token[0] not in _RESPELT:
            raise self._refusal(f"there is no operator {token[0]}", token[0])
        word = token["word"]
        if word in ("T", "F") and word not in self._table.names:
            return _RESPELT[word]  # Though a file's column t answers to T.
        if word and token["after"] != "=" and not re.match(r"(np|pd|contr)\.", word):
            # In ``age.yr.fillna(0)``, the column is the longest start that names one.
            parts = word.split(".")
            is_from_r = word in ("as.factor", "as.numeric", "is.na")
            for end in range(len(parts) - bool(token["after"]), 0, -1):
                if not is_from_r and self._table.find(name := ".".join(parts[:end])):
                    return ".".join([self._alias(name), *parts[end:]])
            if len(parts) > 1 and word not in _RESPELT:
                if token["after"] and parts[0] in ("as", "is"):
                    raise self._refusal(f"there is no function {word}()", word)
                if not token["after"]:
                    return self._alias(word)
        if token["after"] == "=" and "." in word and word not in _RESPELT:
            raise self._refusal(f"there is no argument {word}=", word)
        return _RESPELT.get(token[0], token[0])

    def _refusal(self, reason: str, *called: str) -> DataError:
        cures = sorted({_CURES[n] for n in called or self.called if n in _CURES})
        return DataError(
            f"The term {self.source!r} cannot be evaluated: {reason.rstrip('.')}."
            + "".join(f" {cure}" for cure in cures)
        )

    def evaluate(self, rows: Array) -> tuple[Any, list[Caution]]:
        """Return a value, or a row of them, for each of `rows`, and any cautions."""
        if self.is_number:
            return np.full(len(rows), float(self.name)), []
        found, cautions = self._run(rows)
        return self._as_columns(found, len(rows)), cautions

    def where_needed(self, name: str) -> pd.Series:
        """Return a column that is missing only where this factor is, for want of it.

        As in R, ``ifelse(works, hours, 0)`` has a value without the idle's hours.
        """
        column, rows = self._table.column(name), self._table.rows
        if column.hasnans and re.search(r"ifelse\(|%in%|[&|]", self.source):
            with suppress(DataError, ValueError):
                values = pd.DataFrame(unwrapped(self._run(rows := positions(rows))[0]))
                lost = np.array(column.isna())
                lost[rows] &= values.isna().any(axis=1).to_numpy()
                return pd.Series(np.where(lost, np.nan, 0), name=column.name)
        return column

    def _run(self, rows: Array) -> tuple[Any, list[Caution]]:
        if self.called & _SEE_NEIGHBOURS and len(rows) < len(self._table):
            raise self._refusal("some rows are dropped")
        operands = operators.Operands(self._table, rows, self.source)
        own = {a: operands.column(n, self.is_labels) for n, a in self._aliases.items()}
        names = {**FUNCTIONS, **operators.HELPERS, **own, "_rows": operands}
        # The levels of ``C(age // 10)`` are whole numbers, and are named so.
        if all(column.dtype.kind != "f" for column in own.values()):
            names |= {n: partial(FUNCTIONS[n], whole=True) for n in ("C", "factor")}
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, names), operands.cautions
        except DataError:
            raise
        except Exception as error:  # The factor is the user's own code.
            reason = re.sub(r"\S*<lambda>\(\)", "the function", str(error))
            for name, alias in self._aliases.items():
                reason = re.sub(rf"{alias}\b", name.replace("\\", "/"), reason)
            raise self._refusal(reason) from error

    def _as_columns(self, found: Any, size: int) -> Any:
        values = unwrapped(found)
        parts = [values]
        if isinstance(values, dict):
            parts = [v for k, v in values.items() if not str(k).startswith("__")]
        for part in parts:
            self._check(part, size)
        if found is not values or isinstance(values, dict | pd.DataFrame):
            return found
        if np.ndim(values) == 2:
            return widened(np.asarray(values))
        column = stored(pd.Series(values, name=self.name))
        if not is_categorical(column) and column.dtype.kind not in "biuf":
            raise self._refusal(
                f"it holds dates or times. Write C({self.source}) for a dummy each, "
                "or take a number from it, as in I(day.dt.year)"
            )
        return column if column.dtype == bool else widened(column)

    def _check(self, values: Any, size: int) -> None:
        """Refuse values that do not match the rows one to one."""
        if np.shape(values)[:1] != (size,) or (
            isinstance(values, pd.Series | pd.DataFrame)
            and not values.index.equals(pd.RangeIndex(size))
        ):
            raise self._refusal(f"it does not give one value for each of {size:,} rows")
        bad = np.asarray(pd.isna(values))
        if getattr(values, "dtype", None) == np.float64:
            bad = ~np.isfinite(np.asarray(values))
        if count := np.count_nonzero(bad.reshape(size, -1).any(axis=1)):
            raise self._refusal(
                f"it is infinite or undefined in {count:,} of {size:,} rows, as happens "
                "with log(0), or outside the bins of cut(). Change the term, or leave "
                "those rows out with subset="
            )
