"""Algorithm 3.2: from each group's test of the rates to one set for the effect."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from mislib import core
from mislib.core import Array, Piece
from mislib.core.progress import progress
from mislib.methods.higher_moments.gms import iv_step, search
from mislib.methods.higher_moments.gms.kernels import Tables

MAX_DRAWS = 1_000_000
_EMPTY = (np.inf, -np.inf)
_COLUMNS = [
    f"{of}{end}" for of in ("signal_", "theta1_", "") for end in ("lower", "upper")
]


class Inverted(NamedTuple):
    """The set, each group's ends and region, and whether the set is the GMM interval."""

    pieces: list[Piece]
    rows: list[dict[str, float]]
    regions: Mapping[str, Callable[[], Array]]
    uses_gmm: bool
    notes: list[str]


def _region(
    tables: Tables, draws: int, rng: np.random.Generator, size: float, step: float
) -> Array:
    """Repeat a group's draws: keeping those of every group could fill the memory."""
    normals = search.normal_draws(tables, draws, deepcopy(rng))
    return search.accepted_rates(tables, normals, size, step)


def _hull(pieces: list[Piece]) -> Piece:
    return (pieces[0][0], pieces[-1][1]) if pieces else _EMPTY


@dataclass(frozen=True)
class Inversion:
    """All that the algorithm needs, at any level.

    Each group has its tables and its set for theta1. `start` is the state of the draws,
    `gmm` the hybrid's candidate, and `largest` the largest possible effect.
    """

    groups: Mapping[str, tuple[Tables, Callable[[float], list[Piece]]]]
    shares: Array
    draws: int
    step: float
    start: np.random.Generator
    gmm: core.Estimate | None
    largest: float

    def run(self, level: float, rng: np.random.Generator) -> Inverted:
        """Search each group's rates, and join the groups' sets."""
        size, draws, notes = (1 - level) / 2 / len(self.groups), self.draws, []
        if draws * size < core.TAIL_DRAWS:
            draws = ceil(core.TAIL_DRAWS / size)
            core.check_count("draws", draws, 100, MAX_DRAWS)
            notes.append(f"Used {draws:,} draws, to resolve a tail of {size:.2g}.")
        rows, hulls, regions = [], list[Piece](), {}
        for label, (tables, theta1_set) in progress(self.groups.items(), "intervals"):
            start = deepcopy(rng) if hulls else self.start
            regions[label] = partial(_region, tables, draws, start, size, self.step)
            normals = search.normal_draws(tables, draws, rng)
            signal = search.signal_range(tables, normals, size, self.step)
            pieces = iv_step.product(signal, theta1 := theta1_set(size))
            hulls.append(_hull(pieces))
            ends = *(signal or _EMPTY), *_hull(theta1), *hulls[-1]
            rows.append(dict(zip(_COLUMNS, ends, strict=True)))
        if len(hulls) > 1:
            cut = [core.cut_to(self.largest, [hull])[0] for hull in hulls]
            pieces = [] if _EMPTY in hulls else [core.average(cut, self.shares)]
        uses_gmm = False
        if self.gmm is not None:
            lower, upper = self.gmm.conf_int(level).loc["beta"]
            if uses_gmm := any(a <= lower and upper <= b for a, b in pieces):
                pieces = core.union([(lower, upper)])
        return Inverted(pieces, rows, regions, uses_gmm, notes)

    def at(self, level: float) -> list[Piece]:
        """Return the set that a call at this level would."""
        return self.run(level, deepcopy(self.start)).pieces
