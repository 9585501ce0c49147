"""Some rows of a table and their weights, read one block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mislib.core.columns.variables import BLOCK_ROWS, Factor, Variable, blocks, length
from mislib.core.types import Array, Block, Rows


def spans(outer: Array, inner: Array) -> Array:
    """Tell which codes in `inner` occur with more than one code of `outer`."""
    first = np.zeros(int(inner.max()) + 1, outer.dtype)
    first[inner] = outer
    return np.bincount(inner, first[inner] != outer) > 0


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedRows:
    """The positions `rows` in a table of `size` rows.

    The rows of a `Population` stand for `population_size` people.
    """

    size: int
    rows: Rows
    weights: Variable | None = None
    population_size: float | None = None

    @property
    def is_population(self) -> bool:
        """Whether the rows are kinds of people, and not a sample."""
        return self.population_size is not None

    @cached_property
    def total_weight(self) -> float:
        """The sum of the weights."""
        if self.weights is None:
            return len(self.rows)
        parts = map(self.weights.at, blocks(self.rows))
        return float(sum(part.sum(dtype=float) for part in parts))

    @property
    def nobs(self) -> int:
        """The number of observations."""
        if self.population_size is None:
            return len(self.rows)
        return round(self.population_size * self.total_weight)

    def people(self, rows: Array) -> Array:
        """Turn counts of rows into counts of people: a population's row is countless."""
        return np.where(rows, np.inf, 0) if self.is_population else rows

    def blocks(self, total: float | None = None) -> Iterator[tuple[Block, Array]]:
        """Yield each block of rows, with weights as shares of their sum or `total`."""
        total = total or self.total_weight
        equal = np.full(min(len(self.rows), BLOCK_ROWS), 1 / total)
        for block in blocks(self.rows):
            if self.weights is not None:
                yield block, self.weights.at(block).astype(float) / total
            else:
                yield block, equal[: length(block)]

    def shares(self) -> Array:
        """Return every row's weight, as a share of their sum."""
        return np.concatenate([weight for _, weight in self.blocks()])

    def squares(self, weight: Array) -> Array:
        """Return the weights of independent rows in a variance."""
        # A population's row stands for many people, a sample's for one.
        return weight * (1 / self.nobs if self.is_population else weight)

    def values(self, variable: Variable) -> Array:
        """Return a variable in every row."""
        return np.concatenate([variable.at(block) for block in blocks(self.rows)])

    def codes(self, factor: Factor) -> Array:
        """Return a factor's code in every row."""
        return factor.codes if isinstance(self.rows, range) else factor.codes[self.rows]

    def spread(self, values: Array) -> Callable[[Block], Array]:
        """Undo `values`: look up a block in an array whose last axis has these rows."""
        rows = self.rows
        if isinstance(rows, range):
            return lambda block: values[..., block]
        return lambda block: values.take(rows.searchsorted(np.asarray(block)), axis=-1)

    def count(self, factor: Factor | None) -> int:
        """Count the values of a factor among these rows, or else the observations."""
        return self.nobs if factor is None else int(self.present(factor).sum())

    def is_nested(self, inner: Factor, outer: Factor) -> bool:
        """Tell whether each value of `inner` occurs with only one of `outer`."""
        return not spans(self.codes(outer), self.codes(inner)).any()

    def present(self, factor: Factor) -> Array:
        """Tell which of a factor's values these rows have."""
        found = np.zeros(len(factor), bool)
        for block in blocks(self.rows):
            found[factor.codes[block]] = True
        return found
