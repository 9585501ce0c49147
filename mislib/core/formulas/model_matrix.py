"""From a formula's terms to columns of numbers. formulaic multiplies them out.

A category, or a condition, enters a term by its contrasts if the rest of the term is part
of an earlier one, and otherwise with a dummy for every level. That is R's rule.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from mislib.core.basics import Array, Caution, DataError, check_width, suspect
from mislib.core.formulas.expressions import Expression
from mislib.core.formulas.formula import Formula, spelt
from mislib.core.formulas.functions import unwrapped

# formulaic knows a factor by its name. This tells two of one name apart, unseen.
_MARK = "\0"


def _has_levels(found: Any) -> bool:
    values = unwrapped(found)
    return isinstance(values, pd.Series) and values.dtype.name in ("bool", "category")


def _width(found: Any) -> tuple[int, int]:
    """Count a factor's columns, without and with a category's first dummy."""
    values = unwrapped(found)
    if isinstance(values, dict):
        return len(values) - 1, len(values) - 1
    if np.ndim(values) == 2:
        return np.shape(values)[1], np.shape(values)[1]
    return (values.nunique() - 1, values.nunique()) if _has_levels(found) else (1, 1)


def _check_size(formula: Formula, widths: Mapping[Expression, tuple[int, int]]) -> None:
    """Bound the number of columns from below, without building them."""
    terms = [term for term in formula.terms if term]
    reduced = [prod(widths[factor][0] for factor in term) for term in terms]
    full = [prod(widths[factor][1] for factor in term) for term in terms]
    check_width(max(sum(reduced), max(full, default=0) - 1), "at least ")


def _multiplied(
    terms: Sequence[Sequence[str]], values: Mapping[str, Any], size: int
) -> list[tuple[str, Array]]:
    """Return the columns of `terms`, whose factors are keys of `values`."""
    one = Factor("1", eval_method="literal")
    products = [[Factor(key, eval_method="lookup") for key in term] for term in terms]
    with np.errstate(all="ignore"):
        matrix = formulaic.model_matrix(
            formulaic.SimpleFormula([Term(factors or [one]) for factors in products]),
            pd.DataFrame(index=range(size)),
            context=values,
            na_action="ignore",
            output="numpy",  # A frame would keep one column of each name.
        )
    names = [name.replace(_MARK, "") for name in matrix.model_spec.column_names]
    return list(zip(names, np.asarray(matrix, float).T, strict=True))


def _contrasts(found: Any, size: int) -> Any:
    if isinstance(unwrapped(found), pd.Series) and found.dtype == bool:
        return found.astype(float)
    columns = _multiplied([[], ["x"]], {"x": found}, size)[1:]
    return {name[2:-1]: column for name, column in columns}


def _by_contrasts(
    formula: Formula, levelled: set[Expression]
) -> tuple[set[tuple[int, Expression]], list[Caution]]:
    """Apply R's rule to each term, and say where it leaves out a slope."""
    found, cautions, earlier = set(), [], [set[Expression]()]
    # Without an intercept, R gives the first category all its dummies.
    spare = () not in formula.terms
    for k, term in enumerate(formula.terms):
        for factor in filter(levelled.__contains__, term):
            rest = set(term) - {factor}
            others = [whole - rest for whole in earlier if rest <= whole]
            if others and not spare:
                found.add((k, factor))
                if not any(other <= levelled for other in others):
                    margin = spelt([tuple(f for f in term if f in rest)])
                    cautions += suspect(
                        f"In {formula}, {spelt([term])} has no column for the first level "
                        f"of {factor.source}, as in R. To give it one, add + {margin}."
                    )
            spare = False
        earlier.append(set(term))
    return found, cautions


def _expanded(
    formula: Formula, values: Mapping[Expression, Any], size: int
) -> tuple[list[tuple[str, Array]], list[Caution]]:
    levelled = {factor for factor, value in values.items() if _has_levels(value)}
    reduced, cautions = _by_contrasts(formula, levelled)
    keys: dict[tuple[Expression, bool], str] = {}
    coded: dict[str, Any] = {"1": None}  # A column may be named like the intercept.
    terms = []
    for k, term in enumerate(formula.terms):
        uses = [(factor, (k, factor) in reduced) for factor in term]
        for factor, is_reduced in [use for use in uses if use not in keys]:
            key, value = factor.name, values[factor]
            while key in coded:
                key += _MARK
            if is_reduced:
                value = _contrasts(value, size)
            elif factor in levelled and value.dtype == bool:
                value = value.astype("category")
            keys[factor, is_reduced], coded[key] = key, value
        terms.append([keys[use] for use in uses])
    # A category with one level has no contrasts.
    terms = [term for term in terms if all(len(coded[key]) for key in term)]
    return _multiplied(terms, coded, size), cautions


def _spans_intercept(columns: list[tuple[str, Array]]) -> bool:
    """Tell whether adding an intercept changes nothing, as with a full set of dummies."""
    matrix = np.transpose([column for _, column in columns])
    if not columns or not np.isfinite(matrix).all():
        return False
    slopes = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    return np.allclose(matrix @ slopes, 1, 1e-9)


def model_matrix(
    formula: Formula, rows: Array, absorbed: bool
) -> tuple[list[tuple[str, Array]], list[Caution]]:
    """Return the name and the values of each column but the intercept, and any cautions."""
    _check_size(formula, dict.fromkeys(formula.factors, (1, 1)))
    values, cautions = {}, list(formula.cautions)
    for factor in formula.factors:
        values[factor], own = factor.evaluate(rows)
        cautions += own
    widths = {factor: _width(value) for factor, value in values.items()}
    _check_size(formula, widths)
    for outer, a, b in formula.nested:
        if all(widths.get(factor) == (1, 1) for factor in outer):
            cautions += suspect(
                f"In {formula}, {a}/{b} is read as R reads it: {a} + {a}:{b}. Write that "
                f"to confirm it, or I({a} / {b}) for the ratio."
            )
    try:
        found, own = _expanded(formula, values, len(rows))
    except (FormulaicError, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{formula} cannot be evaluated: {error}") from error
    cautions = list(dict.fromkeys(cautions + own))
    if () in formula.terms:
        return found[1:], cautions
    if not absorbed and not _spans_intercept(found):
        cautions += suspect(
            f"{formula} asks for no intercept, but every method has one, so it was kept. "
            "Remove the '- 1' or '0 +'. For arithmetic, write I(x - 1)."
        )
    return found, cautions
