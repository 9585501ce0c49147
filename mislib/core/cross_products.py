"""The weighted cross-products of some variables, from one pass over the rows."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mislib.core.columns.variables import Factor, Variable, length
from mislib.core.kernels import add_by_code, cross_products, mixed_products
from mislib.core.rows import WeightedRows
from mislib.core.types import Array, Block

_MANY_DUMMIES = 8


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

    def mixed(self, block: Block, left: Array, right: Array, mix: Array) -> Array:
        """Evaluate the products of pairs of forms, and return `mix` times them."""
        if self._coded is None:
            return mixed_products(self._values(block), left, right, mix)
        return mix @ (self.at(left, block) * self.at(right, block))

    def variable(self, name: str, form: Array) -> Variable:
        """Return a form as a variable. Equal rows get exactly equal values."""
        terms = zip(form[1:], self.variables, self.centres, strict=True)
        used = [term for term in terms if term[0]]

        def at(block: Block) -> Array:
            parts = (c * (v.at(block).astype(float) - mid) for c, v, mid in used)
            return np.asarray(sum(parts, form[0]))

        return Variable(name, at)
