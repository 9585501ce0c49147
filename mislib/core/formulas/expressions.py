"""One factor of a formula, such as ``log(income)``: its columns, and its values.

A factor is Python code, with R's operators and commonest functions. Arithmetic is
in double precision, while labels and comparisons see a column as it is stored.
"""

import ast
import builtins
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from mislib.core.columns.table import Table, as_numbers, is_categorical
from mislib.core.columns.variables import spell
from mislib.core.errors import DataError, check_width, listed

_TOKEN = re.compile(
    r"""\bQ\(\s*(?P<mark>['"])(?P<patsy>.*?)(?P=mark)\s*\)|`(?P<quoted>[^`]*)`"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|(?<![\w.])(?P<word>[^\W\d]\w*(?:\.\w+)*)(?=\s*(?P<after>\(|=(?!=))?)"
    r"|%in%|%/%|%%|&&?|\|\|?|!(?!=)|\^"
)
# With "and" and "or", ``a > 0 & b > 0`` groups as it does in R and Stata.
_RESPELT = {
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "},
    **{"^": "**", "%in%": " in ", "%/%": "//", "%%": "%", "Inf": "np.inf"},
    **{"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NA": "np.nan"},
    **{"factor": "C", "as.factor": "C", "is.na": "isna", "missing": "isna"},
    **{"as.numeric": "_parsed", "include.lowest": "include_lowest", "ln": "log"},
}
_SEE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SEE_LABELS = {"C", "relevel", "hashed", "astype", "isin", "map", "replace", "eq", "ne"}
_SEE_NEIGHBOURS = {"lag", "shift", "diff", "pct_change", "rolling"}
_WIDE = {"poly", "bs", "cc", "cr", "cs", "cut", "hashed"}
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


def stored(column: pd.Series) -> pd.Series:
    """Return a column as dates, as NumPy's numbers, or as categories that all occur."""
    if is_categorical(column):
        labels = column.astype("category").cat.remove_unused_categories()
        values = labels.cat.categories
        # formulaic names dummies by their text, and keeps one of each name.
        if not values.map(str).is_unique:
            labels = labels.cat.rename_categories(spell(values))
        return labels
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return pd.to_datetime(column)
    return pd.Series(as_numbers(column), column.index, name=column.name, copy=False)


def _number(value: Any) -> Any:
    """Widen numbers, since one byte cannot hold a square, nor True + True be 2."""
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind not in "biuf":
        return value
    return value if value.dtype == np.float64 else value.astype(float)


def _power(left: Any, right: Any) -> Any:
    if all(map(pd.api.types.is_bool_dtype, (left, right))):
        return left ^ right  # Between conditions, it can only be Python's "either".
    return _number(left) ** _number(right)


def _size(value: Any) -> Any:
    if isinstance(value, int):
        check_width(value, "at least ")
    return value


def _truth(value: Any) -> Any:
    """Return yes, no or unknown for each row."""
    if np.ndim(value) != 1:
        return np.asarray(value, bool)
    try:
        value = pd.Series(value).astype("boolean")
    except TypeError:
        raise ValueError("&, | and ! need conditions, such as x > 0") from None
    return value if value.hasnans else value.astype(bool)


def _both(left: Any, right: Any) -> Any:
    if type(right) is int:  # A mask of bits, as in Python.
        return left.astype(np.int64) & right
    return _truth(left) & _truth(right)


def _compared(result: Any, *sides: Any) -> Any:
    """Leave a comparison unknown where a side is, as R does. NumPy says no."""
    unknown = reduce(np.logical_or, map(pd.isna, sides))
    if np.ndim(result) != 1 or not np.any(unknown):
        return result
    return (
        pd.Series(result).astype("boolean").mask(np.broadcast_to(unknown, len(result)))
    )


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(test)
    chosen = np.where(_number(test).fillna(0) != 0, yes, no)
    return pd.Series(chosen).mask(test.isna())


def _category(
    values: Any, contrasts: Any = None, *, whole: bool = False, **options: Any
) -> Any:
    """Do formulaic's `C`, which would merge unlisted and missing values with the base."""
    column = stored(pd.Series(getattr(values, "__wrapped__", values)))
    if whole and column.dtype.kind == "f" and (column % 1 == 0).all():
        column = column.astype(np.int64) if column.abs().max() < 2**53 else column
    if (levels := options.get("levels")) is not None:
        left = column[~column.isin(list(levels))].dropna().unique()
        if len(left):
            raise ValueError(
                f"its levels omit {listed(left)}. List them, or drop them with subset="
            )
    return TRANSFORMS["C"](column, contrasts, **options)


_FUNCTIONS = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "pi", "mean", "median")},
    "pd": pd,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "pmin": lambda *each: reduce(np.minimum, each),
    "pmax": lambda *each: reduce(np.maximum, each),
    "sd": partial(np.std, ddof=1),
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,  # formulaic's is the tenth power.
    "isna": pd.isna,
    "ifelse": _ifelse,
    "cut": lambda x, breaks, labels=None, **rest: pd.cut(
        x, breaks, labels=labels, **rest
    ),
    "C": _category,
    "relevel": lambda x, ref: _category(x, TRANSFORMS["Treatment"](ref)),
    "_number": _number,
    "_power": _power,
    "_parsed": lambda x: pd.to_numeric(pd.Series(x).astype(object)),
    "_size": _size,
    "_compared": _compared,
    "_both": _both,
    "_either": lambda left, right: _truth(left) | _truth(right),
    "_not": lambda value: ~_truth(value),
    "_among": lambda x, values: pd.Series(x).isin(
        np.atleast_1d(np.array(values, object))
    ),
}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _callee(node: ast.Call) -> str:
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _names(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


class _ByRow(ast.NodeTransformer):
    """Make arithmetic floating-point, and logic act row by row."""

    def visit(self, node: ast.AST) -> Any:
        """Rewrite a node's parts, and then the node."""
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return node  # Our helpers are out of scope there.
        match node := self.generic_visit(node):
            case ast.BinOp(left, ast.Pow(), right):
                return _call("_power", left, right)
            case ast.BinOp(left, op, right):
                return ast.BinOp(_call("_number", left), op, _call("_number", right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return _call("_not", operand)
            case ast.UnaryOp(op, operand):
                return ast.UnaryOp(op, _call("_number", operand))
            case ast.BoolOp(op, values):
                name = "_both" if isinstance(op, ast.And) else "_either"
                return reduce(partial(_call, name), values)
            case ast.Compare(left, [ast.In()], [right]):
                return _call("_among", left, right)
            case ast.Compare(left, [_], [right]):
                return _call("_compared", node, left, right)
            case ast.Call(ast.Name("c"), items):
                return ast.List(items, ast.Load())
            case ast.Call(function, arguments) if _callee(node) not in _SEE_LABELS:
                if _callee(node) in _WIDE:
                    arguments[1:] = [_call("_size", one) for one in arguments[1:]]
                    for option in node.keywords:
                        option.value = _call("_size", option.value)
                if isinstance(function, ast.Attribute) and _names(function) != {"np"}:
                    function.value = _call("_number", function.value)
                else:
                    node.args = [_call("_number", one) for one in arguments]
        return node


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
                with suppress(SyntaxError):
                    self.name = sanitize_python_code(text)
        tree = ast.parse(code, mode="eval")
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        self._called = set(map(_callee, calls))
        known = {*_FUNCTIONS, *dir(builtins), *self._aliases.values()}
        known |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        known |= {
            name
            for node in nodes
            if isinstance(node, ast.comprehension)
            for name in _names(node.target)
        }
        for name in sorted(_names(tree) - known):
            if name not in self._called:
                self._alias(name)  # Reading it says which column was probably meant.
            elif name != "c" or (getattr(tree.body, "func", None) and code[:2] == "c("):
                raise self._refusal(f"there is no function {name}()")
        filled = {n for c in calls if _callee(c) in _SEE_MISSING for n in _names(c)}
        self.columns = list(self._aliases)
        self.needs = [n for n, alias in self._aliases.items() if alias not in filled]
        self.is_plain_category = bool(re.fullmatch(r"C\(\s*\w+\s*\)", code))
        self._code = ast.unparse(_ByRow().visit(tree))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and hash(self) == hash(other)

    def __hash__(self) -> int:
        return hash((self.name, self._is_column))

    def _alias(self, column: str) -> str:
        return self._aliases.setdefault(column, f"_column{len(self._aliases)}")

    def _respell(self, token: re.Match[str]) -> str:
        if (quoted := token["patsy"] or token["quoted"]) is not None:
            return f" {self._alias(quoted)} "
        word = token["word"]
        if word and token["after"] != "=" and not re.match(r"(np|pd|contr)\.", word):
            # In ``age.yr.fillna(0)``, the column is the longest start that names one.
            parts = word.split(".")
            for end in range(len(parts) - bool(token["after"]), 0, -1):
                if word not in ("as.factor", "as.numeric", "is.na") and (
                    self._table.find(name := ".".join(parts[:end]))
                ):
                    return ".".join([self._alias(name), *parts[end:]])
            if len(parts) > 1 and word not in _RESPELT:
                if token["after"] and parts[0] in ("as", "is"):
                    raise self._refusal(f"there is no function {word}()", word)
                if not token["after"]:
                    return self._alias(word)
        return _RESPELT.get(token[0], token[0])

    def _refusal(self, reason: str, *called: str) -> DataError:
        cures = sorted({_CURES[n] for n in called or self._called if n in _CURES})
        return DataError(
            f"The term {self.source!r} cannot be evaluated: {reason.rstrip('.')}."
            + "".join(f" {cure}" for cure in cures)
        )

    def evaluate(self, frame: Mapping[str, pd.Series], size: int) -> Any:
        """Return a value, or a row of them, for each of the `size` rows of `frame`."""
        if self.is_number:
            return np.full(size, float(self.name))
        if self._called & _SEE_NEIGHBOURS and size < len(self._table):
            raise self._refusal("some rows are dropped")
        own = {alias: frame[name] for name, alias in self._aliases.items()}
        # The levels of ``C(age // 10)`` are whole numbers, and are named so.
        whole = all(column.dtype.kind != "f" for column in own.values())
        names = _FUNCTIONS | own | {"C": partial(_category, whole=whole)}
        try:
            with np.errstate(all="ignore"):
                found = stateful_eval(self._code, names, {}, {}, None)
        except DataError:
            raise
        except Exception as error:  # The factor is the user's own code.
            reason = str(error)
            for name, alias in self._aliases.items():
                reason = re.sub(rf"{alias}\b", name.replace("\\", "/"), reason)
            raise self._refusal(reason) from error
        values = getattr(found, "__wrapped__", found)
        parts = [values]
        if isinstance(values, dict):
            parts = [v for k, v in values.items() if not str(k).startswith("__")]
        for part in parts:
            self._check(part, size)
        if found is not values or isinstance(values, dict | pd.DataFrame):
            return found
        if np.ndim(values) == 2:
            return _number(np.asarray(values))
        column = stored(pd.Series(values, name=self.name))
        if not is_categorical(column) and column.dtype.kind not in "biuf":
            raise self._refusal(
                f"it holds dates or times. Write C({self.source}) for a dummy each, "
                "or take a number from it, as in I(day.dt.year)"
            )
        return _number(column)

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
