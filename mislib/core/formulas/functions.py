"""The functions that a formula may call. Any other name is refused.

Those that R also has give what R's give. The rest are formulaic's, or Python's own.
"""

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from mislib.core.columns.codebook import answers_named, stored_codes, yes_or_no
from mislib.core.columns.table import as_numbers, is_categorical
from mislib.core.columns.variables import spell
from mislib.core.errors import listed


def unwrapped(value: Any) -> Any:
    """Return the values that one of formulaic's transforms has marked."""
    return getattr(value, "__wrapped__", value)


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
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime"):
        return pd.to_datetime(column)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    return pd.Series(as_numbers(column), column.index, name=column.name, copy=False)


def is_mixed(value: Any) -> bool:
    """Tell a column such as 0, 1, 2 and "3+". It has levels, but is no number."""
    kinds = ("mixed", "mixed-integer")
    return isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) in kinds


def widened(value: Any) -> Any:
    """Widen numbers, since one byte cannot hold a square, nor True + True be 2."""
    levels = getattr(getattr(value, "dtype", None), "categories", [None])
    if is_mixed(value) or None not in map(yes_or_no, levels):
        value = pd.Series(as_numbers(value))
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind not in "biuf":
        return value
    return value if value.dtype == np.float64 else value.astype(float)


def as_codes(value: Any) -> Any:
    """Return a labelled column as its codes, and anything else as it is."""
    codes = stored_codes(value) if isinstance(value, pd.Series) else None
    return value if codes is None else codes


def category(values: Any, contrasts: Any = None, **options: Any) -> Any:
    """Do formulaic's `C`, which would merge unlisted and missing values with the base.

    With ``whole=True``, numbers that were widened are named as integers again.
    """
    whole, levels = options.pop("whole", False), options.pop("levels", None)
    column = pd.Series(unwrapped(values))
    column = stored(column.astype("category") if is_mixed(column) else column)
    column.attrs = getattr(values, "attrs", {})
    if whole and column.dtype.kind == "f" and (column % 1 == 0).all():
        column = column.astype(np.int64) if column.abs().max() < 2**53 else column
    answers = column.factorize()[1]

    def as_shown(level: Any) -> Any:
        return next(iter(answers_named(column, answers, level)), level)

    if isinstance(contrasts, TRANSFORMS["contr"].treatment):
        contrasts = TRANSFORMS["Treatment"](as_shown(contrasts.base))
    elif np.isscalar(contrasts) or np.ndim(contrasts) == 1 or contrasts is sum:
        raise ValueError(
            "the second argument of C() is a contrast, such as contr.sum. For a base "
            "level write Treatment(2), and for an order, levels=c(3, 1, 2)"
        )
    if levels is not None:
        levels = list(map(as_shown, levels))
        if len(left := column[~column.isin(levels)].dropna().unique()):
            raise ValueError(
                f"its levels omit {listed(left)}. List them, or drop them with subset="
            )
    column = column.astype("category")
    return TRANSFORMS["C"](column, contrasts, levels=levels, **options)


def factor(values: Any, levels: Any = None, **options: Any) -> Any:
    """Do R's `factor`, whose second argument lists the levels."""
    if np.ndim(levels) == 1:
        return category(values, levels=levels, **options)
    return category(values, options.pop("contrasts", levels), **options)


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    **options: Any,
) -> Any:
    if np.ndim(breaks) == 1 and not isinstance(breaks, pd.IntervalIndex):
        breaks = sorted(breaks)
        if include_lowest and not right:  # R then closes the highest bin.
            x = np.where(x == breaks[-1], breaks[-2], x)
    bins = pd.cut(x, breaks, right, labels, include_lowest=include_lowest, **options)
    return bins + 1 if labels is False else bins


def _bs(x: Any, df: Any = None, knots: Any = None, *more: Any, **options: Any) -> Any:
    if knots is not None:
        knots = np.sort(np.atleast_1d(knots))
        below = knots < options.get("lower_bound", min(x))
        if len(outside := knots[below | (knots > options.get("upper_bound", max(x)))]):
            raise ValueError(f"its knots at {listed(outside)} lie outside the data")
    return TRANSFORMS["bs"](x, df, knots, *more, **options)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if any(np.asarray(one).dtype.kind in "iuf" for one in (yes, no)):
        yes, no = as_codes(yes), as_codes(no)  # Beside a number, a label is its code.
    test = pd.Series(as_numbers(pd.Series(test)))
    return pd.Series(np.where(test != 0, yes, no)).mask(test.isna())


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Allow one argument: NumPy would write its result into a second."""
    return lambda x: function(x)


_NUMPY = "sqrt exp exp2 expm1 log2 log10 log1p sign floor sin cos"
_FORMULAIC = "np I poly scale center standardize cr cs cc lag hashed contr"
_CONTRASTS = "Treatment Sum Helmert Poly Diff"
_PYTHON = "abs round pow min max sum len any all sorted zip map enumerate divmod range"
_TYPES = "bool int float str object list tuple set dict isinstance"
FUNCTIONS = {
    **{name: _of_one(getattr(np, name)) for name in _NUMPY.split()},
    **{name: TRANSFORMS[name] for name in f"{_FORMULAIC} {_CONTRASTS}".split()},
    **{name: getattr(builtins, name) for name in f"{_PYTHON} {_TYPES}".split()},
    "pd": pd,
    "pi": np.pi,
    "ceiling": _of_one(np.ceil),
    "asinh": _of_one(np.arcsinh),
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,  # formulaic's is the tenth power.
    "pmin": lambda *each: reduce(np.minimum, each),
    "pmax": lambda *each: reduce(np.maximum, each),
    "mean": np.mean,
    "median": np.median,
    "sd": _of_one(partial(np.std, ddof=1)),
    "isna": pd.isna,
    "ifelse": _ifelse,
    "cut": _cut,
    "bs": _bs,
    "C": category,
    "factor": factor,
    "relevel": lambda x, ref: category(x, TRANSFORMS["Treatment"](ref)),
}
