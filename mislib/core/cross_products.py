"""The weighted cross-products of some variables, with as many digits as the rows have.

Cross-products lose twice the digits that the rows do, and so all of a year's cube. Such a
variable is read as what the earlier ones leave of it. Only its form changes.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from mislib.core.absorb import demeaned
from mislib.core.basics import Array, Block, Caution, numerical
from mislib.core.columns.variables import Factor, Variable, length
from mislib.core.kernels import add_by_code, cross_products
from mislib.core.rows import WeightedRows
from mislib.core.sample import Sample

_MANY_DUMMIES = 8
# A variable is redundant when the others leave less than this share of its variance.
REDUNDANT = 1e-11
# Below this share a variable is nearly redundant, as a year's square is given the year.
_NEARLY = 1e-3
# Below this share, cross-products have lost half of their digits.
_BLURRED = 1e-8


class _Coded(NamedTuple):
    """Many dummies of one factor, read through its codes. `places` are theirs in a form."""

    factor: Factor
    places: Array
    codes: Array


def _most_dummies(variables: Sequence[Variable]) -> _Coded | None:
    """Find the factor with the most dummies, if it has enough to gain by this."""
    found: dict[Factor, dict[int, int]] = {}
    for place, variable in enumerate(variables, 1):
        if variable.marks is not None:
            found.setdefault(variable.marks[0], {})[variable.marks[1]] = place
    factor = max(found, key=lambda factor: len(found[factor]), default=None)
    if factor is None or len(found[factor]) < _MANY_DUMMIES:
        return None
    codes, places = np.transpose(list(found[factor].items()))
    return _Coded(factor, places, codes)


class CrossProducts:
    """A constant and `variables`, each less its centre, and the means of their `products`.

    A *form* has a coefficient for each of these columns. `forms` are the variables'
    own, less their `means`.
    """

    def __init__(
        self,
        sample: WeightedRows,
        variables: Sequence[Variable],
        centres: Sequence[float],
    ) -> None:
        self.variables, self.centres = variables, np.array(centres)
        self._coded, size = _most_dummies(variables), len(variables) + 1
        self._dense = np.arange(size)
        if self._coded is None:
            parts = (cross_products(self._values(b), w) for b, w in sample.blocks())
            products = reduce(np.add, parts)
        else:
            self._dense = np.delete(self._dense, self._coded.places)
            self.centres[self._coded.places - 1] = 0
            products = self._multiply_coded(sample, self._coded)
        self.products = products / products[0, 0]
        self.means = self.centres + self.products[0, 1:]
        self.forms = np.eye(size)[1:]
        self.forms[:, 0] = -self.products[0, 1:]

    def _multiply_coded(self, sample: WeightedRows, coded: _Coded) -> Array:
        dense, products = self._dense, np.zeros((len(self.variables) + 1,) * 2)
        totals = np.zeros((len(coded.factor), len(dense)))
        for block, weight in sample.blocks():
            values = self._values(block)
            products[dense[:, None], dense] += cross_products(values, weight)
            add_by_code(values, weight, coded.factor.codes[block], totals)
        products[coded.places[:, None], dense] = totals[coded.codes]
        products[dense[:, None], coded.places] = totals[coded.codes].T
        products[coded.places, coded.places] = totals[coded.codes, 0]
        return products

    def _values(self, block: Block) -> Array:
        """Return the constant, and each column that is not `_coded`, less its centre."""
        values = np.empty((len(self._dense), length(block)))
        values[0] = 1
        for row, place in zip(values[1:], self._dense[1:].tolist(), strict=True):
            row[:] = self.variables[place - 1].at(block)
            row -= self.centres[place - 1]
        return values

    def cov(self) -> Array:
        """Return the variables' covariance matrix."""
        return self.forms @ self.products @ self.forms.T

    def at(self, forms: Array, block: Block) -> Array:
        """Evaluate forms on a block of rows."""
        if (coded := self._coded) is None:
            return forms @ self._values(block)
        table = np.zeros((*forms.shape[:-1], len(coded.factor)))
        table[..., coded.codes] = forms[..., coded.places]
        looked_up = table.take(coded.factor.codes[block], axis=-1)
        return forms[..., self._dense] @ self._values(block) + looked_up

    def variable(self, name: str, form: Array) -> Variable:
        """Return a form as a variable. Equal rows get exactly equal values."""
        terms = zip(form[1:], self.variables, self.centres, strict=True)
        used = [term for term in terms if term[0]]

        def at(block: Block) -> Array:
            parts = (c * (v.at(block).astype(float) - mid) for c, v, mid in used)
            return np.asarray(sum(parts, form[0]))

        return Variable(name, at)


class Reading(NamedTuple):
    """The `columns` that stand for some variables.

    `forms` gives each variable in terms of the columns, and `recipes` the reverse. What
    is left of a variable is rounding error, up to the variance in `floors`.
    """

    columns: CrossProducts
    forms: Array
    recipes: Array
    floors: Array
    cautions: Sequence[Caution] = ()


def read_precisely(sample: Sample, variables: list[Variable]) -> tuple[Array, Reading]:
    """Return the means and a reading of `variables`, which end with the controls."""
    read = demeaned(sample, variables)
    columns = CrossProducts(sample, read, [one.typical(sample.rows) for one in read])
    cov, count = columns.cov(), len(variables)
    reading = Reading(columns, columns.forms, np.eye(count), REDUNDANT * cov.diagonal())
    order = (np.arange(count) - len(sample.controls)) % count  # Controls first.
    if _is_blurred(cov[order][:, order]):
        reading = _sharpened(sample, variables, reading, order)
    return columns.means, reading


def _is_blurred(cov: Array) -> bool:
    with suppress(np.linalg.LinAlgError):
        if (np.linalg.cholesky(cov).diagonal() ** 2 > _BLURRED * cov.diagonal()).all():
            return False
    shares, _ = _leftovers(cov, np.zeros(len(cov)))
    is_near = (shares > REDUNDANT) & (shares < _NEARLY)
    return shares.min() <= _BLURRED and bool(is_near.any())


def _leftovers(cov: Array, floors: Array) -> tuple[Array, Array]:
    """Return the share of each variance that earlier variables leave, and its form."""
    shares, rests = np.ones(len(cov)), np.eye(len(cov))
    basis = np.zeros_like(cov)
    for k in np.flatnonzero(np.diag(cov) > floors):
        rests[k] -= (basis[:k] @ cov[k]) @ basis[:k]
        variance = rests[k] @ cov @ rests[k]
        shares[k] = variance / cov[k, k]
        if shares[k] > REDUNDANT and variance > floors[k]:
            basis[k] = rests[k] / np.sqrt(variance)
    return shares, rests


def _doubt_precision(sample: Sample, variable: Variable) -> list[Caution]:
    """Return a caution if a variable looks as if it was rounded to single precision."""
    values = sample.values(variable).astype(float)
    is_short = not (np.frexp(values)[0] * 2**24 % 1).any()
    if not is_short or not ((values % 1).any() or abs(values).max() > 2**24):
        return []
    return numerical(
        f"{variable.name!r} was stored in single precision, which has lost what sets it "
        "apart from the other regressors. If it is a power, write it in a formula, as "
        "in I(year**3)."
    )


def _sharpened(
    sample: Sample, variables: list[Variable], first: Reading, order: Array
) -> Reading:
    """Replace each nearly redundant column by its residual, until none is left."""
    columns, recipes, count = first.columns, first.recipes, len(variables)
    grid, back = np.ix_(order, order), np.ix_(*[order.argsort()] * 2)
    sizes = np.array([np.abs(one.extent(sample.rows)).max() for one in variables])
    parts, changed = np.eye(count), np.zeros(count, bool)
    shares, rests = _leftovers(columns.cov()[grid], np.zeros(count))
    for _ in range(8):
        rests[shares >= _NEARLY] = np.eye(count)[shares >= _NEARLY]
        step, near = rests[back], order[shares < _NEARLY]
        columns, changed[near] = _replaced(sample, columns, step, near), True
        undo = np.eye(count)
        for k in near:
            undo[k] -= (step[k] - np.eye(1, count, k)[0]) @ undo
        parts, recipes = parts @ undo, step @ recipes
        errors = recipes * sizes * 8 * np.finfo(float).eps
        rounding = (errors**2).sum(axis=1) * changed
        shares, rests = _leftovers(columns.cov()[grid], rounding[order])
        if shares.min() >= _NEARLY:
            break

    # The cube's own part is tiny beside the cube, but not beside the part that it
    # shares with the square. A sum that was stored with few digits has no such part.
    left, real = columns.cov().diagonal(), np.zeros(count, bool)
    floors, cautions = first.floors.copy(), []
    for k in order[changed[order]]:
        shared = (parts[k] ** 2 * left)[real]
        shared = shared[shared > 100 * left[k]]
        floors[k] = max((REDUNDANT * shared).min(initial=floors[k]), rounding[k])
        real[k] = left[k] > floors[k]
        if real[k] and len(shared) and left[k] < (30 * sizes[k] / 2**24) ** 2:
            cautions += _doubt_precision(sample, variables[k])
    return Reading(columns, parts @ columns.forms, recipes, floors, cautions)


def _replaced(
    sample: Sample, old: CrossProducts, step: Array, near: Array
) -> CrossProducts:
    """Put a combination of the columns, a row of `step`, in each of the places `near`."""
    read, centres = list(old.variables), list(old.centres)
    values = [sample.values(old.variable("", step[k] @ old.forms)) for k in near]
    # The effects are taken out again, since the first time was not exact.
    fresh = demeaned(sample, [Variable("", sample.spread(one)) for one in values])
    for k, variable in zip(near, fresh, strict=True):
        read[k], centres[k] = variable, 0.0
    return CrossProducts(sample, read, centres)
