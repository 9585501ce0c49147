"""What a Monte Carlo study is."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mislib.practice.summaries import Row

Cell = dict[str, Any]

BATCH_VALUES = 100_000
UNEXPLAINED = "No cause found."


@dataclass(frozen=True)
class Study:
    """A grid of designs, and what to compute in each.

    Attributes
    ----------
    name : str
        The paper's key, a hyphen, and a word or two. It names the stored file.
    cells : sequence of dict
        The designs. Keys match the columns of the printed tables.
    replications : int
        The paper's count.
    simulate : callable
        From a cell, a count and a generator to rows with ``statistic``, ``value``,
        ``mc_se`` and any further keys.
    tables : tuple of str
        The printed tables that the study regenerates, if any.
    explain : callable
        From a scorecard row that differs to the reason.
    existence : dict, optional
        For tables that report an optimiser's output: the keys of the row that holds the
        share of a design's samples in which the closed form exists.
    """

    name: str
    cells: Sequence[Cell]
    replications: int
    simulate: Callable[[Cell, int, np.random.Generator], list[Row]]
    tables: tuple[str, ...] = ()
    explain: Callable[[pd.Series], str] = lambda row: UNEXPLAINED
    existence: Row | None = None

    @property
    def paper(self) -> str:
        """The paper's key, such as ``tz22``."""
        return self.name.partition("-")[0]

    def identity(self, cell: Cell) -> str:
        """Return a digest of the study's name and the cell's keys, and nothing else."""
        text = json.dumps([self.name, cell], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def compute(self, cell: Cell, replications: int) -> list[Row]:
        """Simulate one cell, from the random stream that its identity fixes."""
        rng = np.random.default_rng(int(self.identity(cell), 16))
        rows = self.simulate(cell, replications, rng)
        return [cell | {"replications": replications} | row for row in rows]


def grid(**axes: Iterable[Any]) -> list[Cell]:
    """Return a cell for each combination of these keys' values, the last moving fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def batches(replications: int, n: int) -> Iterator[tuple[int, int]]:
    """Yield shapes (samples, n) that hold all replications, a cacheful at a time."""
    size = max(1, BATCH_VALUES // n)
    for start in range(0, replications, size):
        yield min(size, replications - start), n
