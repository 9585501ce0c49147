"""What R's operators do row by row, and how they take the place of Python's.

Arithmetic is in double precision. A condition is unknown where its operand is, and may
name a value as the column shows it, as its file stores it, or by its label.
"""

import ast
import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mislib.core.basics import Array, Caution, check_width, listed, suspect
from mislib.core.columns import codebook
from mislib.core.columns.codebook import answers_named
from mislib.core.columns.table import Table, as_list, is_categorical
from mislib.core.formulas import functions
from mislib.core.formulas.functions import as_codes, widened

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
# These need their arguments as they are, and not widened to floats.
_SEE_LABELS = {"C", "factor", "relevel", "I", "ifelse", "isna", "hashed", "astype"}
_WIDE = {"poly", "bs", "cc", "cr", "cs", "cut", "hashed"}
_PERCENT = {"_in", "_quotient", "_remainder"}
_SIGNS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


def _truth(value: Any) -> Any:
    """Return yes, no or unknown for each row."""
    if np.ndim(value) != 1:
        return np.asarray(value, bool)
    try:
        value = pd.Series(widened(value)).astype("boolean")
    except TypeError:
        raise ValueError("&, | and ! need conditions, such as x > 0") from None
    return value if value.hasnans else value.astype(bool)


def _power(left: Any, right: Any) -> Any:
    if all(map(pd.api.types.is_bool_dtype, (left, right))):
        return left ^ right  # Between conditions, it can only be Python's "either".
    return widened(left) ** widened(right)


def _both(left: Any, right: Any) -> Any:
    if type(right) is int:  # A mask of bits, as in Python.
        return left.astype(np.int64) & right
    return _truth(left) & _truth(right)


def _is_dated(value: Any) -> bool:
    return pd.api.types.infer_dtype(value).startswith(("date", "time", "period"))


def _size(value: Any) -> Any:
    if isinstance(value, int):
        check_width(value, "at least ")
    return value


class Operands:
    """A table's `rows` as the term `source` reads them, and the `cautions` it draws."""

    def __init__(self, table: Table, rows: Array, source: str) -> None:
        self._table, self._rows, self._where = table, rows, f"The term {source!r}"
        self._read: list[tuple[pd.Series, pd.Series]] = []
        self.cautions: list[Caution] = []

    def column(self, name: str, as_labels: bool) -> pd.Series:
        """Return a column as numbers, dates or categories, unless it mixes those."""
        whole = self._table.column(name)
        whole = codebook.as_written(whole) if as_labels else whole
        used = pd.Series(whole.array[self._rows], name=name)
        used = used if functions.is_mixed(used) else functions.stored(used)
        used.attrs = whole.attrs
        self._read.append((used, whole))
        return used

    def _origin(self, x: Any) -> tuple[pd.Series, Array | None]:
        """Return the whole column that `x` is and the rows used, or else `x` and None."""
        found = ((whole, self._rows) for used, whole in self._read if used is x)
        return next(found, (pd.Series(functions.unwrapped(x)), None))

    def among(self, x: Any, values: Any) -> pd.Series:
        """Do ``x %in% values``."""
        (column, rows), values = self._origin(x), as_list(values)
        if _is_dated(x) or (rows is None and not is_categorical(column)):
            return pd.Series(x).isin(values)
        if any(isinstance(value, str) for value in values):
            column = codebook.as_written(column)
        places, answers = column.factorize()
        named = {v: answers_named(column, answers, v) for v in values if pd.notna(v)}
        absent = [value for value, found in named.items() if not found]
        self.cautions += codebook.doubt_absent(self._where, column, answers, absent)
        is_named = answers.isin([one for found in named.values() for one in found])
        is_named = np.append(is_named, any(map(pd.isna, values)))[places]
        return pd.Series(is_named if rows is None else is_named[rows])

    def _codes(self, x: Any) -> Any:
        """Return a labelled column as its codes, and anything else as it is."""
        if (codes := as_codes(x)) is x:
            return x
        if unsure := [a for a in x.unique() if codebook.is_no_answer(str(a))]:
            self.cautions += suspect(
                f"{self._where} takes the codes of {listed(unsure)} in {x.name!r} for "
                "numbers. Leave those rows out with subset=."
            )
        return codes

    def compare(self, left: Any, sign: str, right: Any) -> Any:
        """Apply a comparison such as "eq", which is unknown where a side is, as in R."""
        if np.ndim(left) < np.ndim(right):
            left, sign, right = right, _MIRRORED.get(sign, sign), left
        is_condition = (np.ndim(left), np.ndim(right)) == (1, 0) and not _is_dated(left)
        if is_condition and sign in ("eq", "ne"):
            found = self.among(left, right) == (sign == "eq")
        else:
            if sign not in ("eq", "ne"):  # Labels are in the order of their codes.
                codes = self._codes(left)
                if is_condition and codes is not left:
                    right = next(iter(codes[self.among(left, right)]), right)
                left, right = codes, self._codes(right)
            found = getattr(operator, sign)(left, right)
        if np.ndim(found) != 1 or not np.any(unknown := pd.isna(left) | pd.isna(right)):
            return found
        found = pd.Series(found).astype("boolean")
        return found.mask(np.broadcast_to(unknown, len(found)))

    def as_numeric(self, x: Any) -> Any:
        """Give a label's code, a category's position or a text's number, as R does."""
        if (codes := self._codes(x)) is not x:
            return codes
        column, rows = self._origin(x)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return widened(pd.to_numeric(pd.Series(x).astype(object)))
        levels = pd.to_numeric(column.cat.categories.astype(str), errors="coerce")
        if levels.notna().all() and list(levels) != list(range(1, len(levels) + 1)):
            self.cautions += suspect(
                f"{self._where} numbers the categories {listed(levels)} from 1 upwards, "
                "as R does. For their own values, write I(name.astype(float))."
            )
        places = (column.cat.codes + 1.0).mask(column.isna()).to_numpy()
        return pd.Series(places if rows is None else places[rows])


HELPERS = {
    "_number": widened,
    "_power": _power,
    "_size": _size,
    "_codes": as_codes,
    "_both": _both,
    "_either": lambda left, right: _truth(left) | _truth(right),
    "_not": lambda value: ~_truth(value),
}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.parse(name, mode="eval").body, list(arguments), [])


def callee(node: ast.Call) -> str:
    """Return the name of the function or method that is called."""
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def names_in(node: ast.AST) -> set[str]:
    """Return the names that some code uses."""
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def _applied(name: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if name == "_in":
        return ast.Compare(left, [ast.In()], [right])
    # As a call, it is not taken apart again by the next such operator.
    sign = ast.FloorDiv() if name == "_quotient" else ast.Mod()
    return _call("_number", ast.BinOp(left, sign, right))


class Rebound(ast.NodeTransformer):
    """Read ``a @ _in @ b`` as ``a %in% b``, which binds tighter than ``*`` and ``/``."""

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        """Rewrite a node's parts, and then the node."""
        self.generic_visit(node)
        match node.left:
            case ast.BinOp(left, _, ast.Name(name)) if name in _PERCENT:
                # A bracket around a product would make it start later than the whole.
                is_power = isinstance(getattr(left, "op", None), ast.Pow)
                is_bare = left.col_offset == node.col_offset and not is_power
                if isinstance(left, ast.BinOp) and is_bare:
                    left.right = _applied(name, left.right, node.right)
                    return left
                return ast.copy_location(_applied(name, left, node.right), node)
        return node


def _function(node: ast.Call) -> ast.expr:
    name, function, arguments = callee(node), node.func, node.args
    if name in _WIDE:
        arguments[1:] = [_call("_size", one) for one in arguments[1:]]
        for option in node.keywords:
            option.value = _call("_size", option.value)
    if isinstance(function, ast.Attribute) and name in ("map", "replace"):
        if "'" not in "".join(map(ast.unparse, arguments)):  # It names no label.
            function.value = _call("_codes", function.value)
    elif name in _SEE_LABELS:
        return node
    elif isinstance(function, ast.Attribute) and names_in(function) != {"np"}:
        function.value = _call("_number", function.value)
    else:
        node.args = [_call("_number", one) for one in arguments]
    return node


class ByRow(ast.NodeTransformer):
    """Put the helpers in `operators` in the place of Python's operators."""

    def visit(self, node: ast.AST) -> Any:
        """Rewrite a node's parts, and then the node."""
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return node  # These work on one value at a time.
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
            case ast.Compare(left, [sign], [right]) if type(sign).__name__ in _SIGNS:
                name = _SIGNS[type(sign).__name__]
                return _call("_rows.compare", left, ast.Constant(name), right)
            case ast.Call(ast.Attribute(left, "eq" | "ne" as name), [right], []):
                return _call("_rows.compare", left, ast.Constant(name), right)
            case ast.Compare(x, [ast.In()], [values]):
                return _call("_rows.among", x, values)
            case ast.Call(ast.Attribute(x, "isin"), [values], []):
                return _call("_rows.among", x, values)
            case ast.Call(ast.Attribute(_, "isin"), [x, values], []):  # NumPy's.
                return _call("_rows.among", x, values)
            case ast.Call(ast.Attribute(ast.Name("np"), "where"), [test, yes, no]):
                return _call("ifelse", test, yes, no)
            case ast.Call(ast.Attribute(test, "astype"), [ast.Name("bool")]):
                return _call("ifelse", test, ast.Constant(True), ast.Constant(False))
            case ast.Call(ast.Name("c"), items):
                return ast.List(items, ast.Load())
            case ast.Call(ast.Name("_as_numeric"), [x], []):
                return _call("_rows.as_numeric", x)
            case ast.Call():
                return _function(node)
        return node
