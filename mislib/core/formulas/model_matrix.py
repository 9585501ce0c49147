"""From a formula's terms to columns of numbers. formulaic codes the categories."""

from collections.abc import Mapping
from contextlib import suppress
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from mislib.core.cautions import Caution, suspect
from mislib.core.columns.table import is_categorical
from mislib.core.errors import DataError, check_width
from mislib.core.formulas.expressions import Expression, stored
from mislib.core.formulas.formula import Formula
from mislib.core.types import Array

_FEW_ROWS = 100


def _width(found: Any) -> tuple[int, int]:
    """Count a factor's columns, without and with a category's first dummy."""
    values = getattr(found, "__wrapped__", found)
    if isinstance(values, dict):
        return len(values) - 1, len(values) - 1
    if np.ndim(values) == 2:
        return np.shape(values)[1], np.shape(values)[1]
    column = pd.Series(values)
    kind = getattr(getattr(found, "__formulaic_metadata__", None), "kind", None)
    if kind is Factor.Kind.CATEGORICAL or is_categorical(column):
        return (count := column.nunique()) - 1, count
    return 1, 1


def _check_size(formula: Formula, widths: Mapping[Expression, tuple[int, int]]) -> None:
    """Bound the number of columns from below, without building them."""
    reduced, full = (
        [prod(widths[f][k] for f in term) for term in formula.terms if term]
        for k in (0, 1)
    )
    check_width(max(sum(reduced), max(full, default=0) - 1), "at least ")


def _expanded(
    formula: Formula, values: Mapping[Expression, Any], size: int
) -> tuple[list[str], Array]:
    labels = {"1": None}  # A column may be named like the intercept, or like a term.
    factors = {}
    for factor, value in values.items():
        label = factor.name
        while label in labels:
            label = f"`{label}`"
        labels[label], factors[factor] = value, Factor(label, eval_method="lookup")
    one = Factor("1", eval_method="literal")
    terms = [Term([factors[f] for f in term] or [one]) for term in formula.terms]
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(
                formulaic.SimpleFormula(terms),
                pd.DataFrame(index=range(size)),
                context=labels,
                na_action="ignore",
                output="numpy",  # A frame would keep one column of each name.
            )
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        raise DataError(f"{formula} cannot be evaluated: {error}") from error
    return list(matrix.model_spec.column_names), np.asarray(matrix, float)


def _labels_if_mixed(column: pd.Series) -> pd.Series:
    is_mixed = pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")
    return column.astype("category") if is_mixed else column


def model_matrix(
    formula: Formula, columns: Mapping[str, pd.Series], size: int, absorbed: bool
) -> tuple[list[tuple[str, Array]], list[Caution]]:
    """Return the name and the values of each column but the intercept, and any cautions."""
    # A column such as 0, 1, 2, "3+" is no number, but C() alone can take it as labels.
    computed = {
        n for f in formula.factors if not f.is_plain_category for n in f.columns
    }
    frame = {
        name: stored(column if name in computed else _labels_if_mixed(column))
        for name, column in columns.items()
    }
    # A few rows first, since even one factor can be huge. Other faults can wait.
    head = {name: column.head(_FEW_ROWS) for name, column in frame.items()}
    widths = dict.fromkeys(formula.factors, (1, 1))
    for factor in formula.factors if size > _FEW_ROWS else ():
        with suppress(DataError):
            widths[factor] = _width(factor.evaluate(head, _FEW_ROWS))
    _check_size(formula, widths)
    values = {factor: factor.evaluate(frame, size) for factor in formula.factors}
    widths = {factor: _width(value) for factor, value in values.items()}
    _check_size(formula, widths)
    cautions = []
    for outer, a, b in formula.nested:
        if all(widths.get(factor) == (1, 1) for factor in outer):
            cautions += suspect(
                f"In {formula}, {a}/{b} is read as R reads it: {a} + {a}:{b}. Write that "
                f"to confirm it, or I({a} / {b}) for the ratio."
            )
    names, matrix = _expanded(formula, values, size)
    found = list(zip(names, matrix.T, strict=True))
    if () in formula.terms:
        return found[1:], cautions
    # A full set of dummies holds an intercept, so adding one changes nothing.
    if not absorbed and not (
        np.isfinite(matrix).all()
        and np.allclose(matrix @ np.linalg.lstsq(matrix, np.ones(size))[0], 1, 1e-9)
    ):
        message = (
            f"{formula} asks for no intercept, but every method has one. Remove the "
            "'- 1' or '0 +'. For arithmetic, write I(x - 1)."
        )
        if formula.role == "controls":
            raise DataError(message)
        # The intercept is its own instrument in any case.
        cautions += suspect(message)
    return found, cautions
