"""Our own designs with heterogeneous effects, written out type by type."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mislib.core import DataError
from mislib.designs.base import Columns, Design, check_probabilities


@dataclass(frozen=True)
class Compliers(Design):
    """A population made of a few types, each with its own response to the instrument.

    The columns are ``y``, ``z``, the ``type``, the truth ``t_star``, the report ``t``
    (missing where unclear), and the potential outcomes ``y0``, ``y1``, and so on.
    With two levels there are also the indicators ``ta`` and ``tb``.

    Parameters
    ----------
    treatments : array, shape (types, instrument values)
        The level that each type takes at each value of ``z``.
    shares : array, shape (types,)
        Each type's share of the population.
    outcomes : array, shape (types, levels)
        Mean potential outcomes. Half of each type lies 1 above them, half 1 below.
    reporting : array, shape (levels, levels) or (types, levels, levels)
        ``reporting[j, d]`` is the chance of answering d at true level j. What a row
        leaves of 1 is the chance of an unclear answer.
    instrument : array, shape (instrument values,)
        The distribution of ``z``.

    Examples
    --------
    >>> from mislib.designs import binary_compliers
    >>> round(binary_compliers().population().mean("y1 - y0", given="type == 1"), 9)
    1.0
    """

    treatments: ArrayLike
    shares: ArrayLike
    outcomes: ArrayLike
    reporting: ArrayLike
    instrument: ArrayLike

    def arrays(self, shape: tuple[int, ...], rng: np.random.Generator) -> Columns:
        """Draw every column."""
        frame = self.population().draw(int(np.prod(shape)), rng)
        return {name: frame[name].to_numpy().reshape(shape) for name in frame}

    def _support(self) -> pd.DataFrame:
        check_probabilities(shares=self.shares, reporting=self.reporting)
        check_probabilities(instrument=self.instrument)
        treatments, outcomes = np.array(self.treatments), np.array(self.outcomes, float)
        types, levels = outcomes.shape
        reporting = np.broadcast_to(self.reporting, (types, levels, levels))
        if reporting.sum(axis=-1).max() > 1 + 1e-12:
            raise DataError("Each row of reporting must sum to at most 1.")
        rows = []
        kinds = enumerate(np.array(self.shares))
        arms = enumerate(np.array(self.instrument))
        for (kind, share), (z, z_share), shock in product(kinds, arms, (-1, 1)):
            t_star, potential = treatments[kind, z], outcomes[kind] + shock
            chances = reporting[kind, t_star]
            unclear = round(1 - chances.sum(), 14)
            for t, chance in [*enumerate(chances), (np.nan, unclear)]:
                mass = share * z_share * chance / 2
                rows.append((potential[t_star], z, kind, t_star, t, *potential, mass))
        names = ["y", "z", "type", "t_star", "t", *(f"y{j}" for j in range(levels))]
        frame = pd.DataFrame(rows, columns=[*names, "probability"])
        if levels == 2:
            frame = frame.assign(ta=(frame["t"] == 1) * 1, tb=(frame["t"] == 0) * 1)
        return frame


def binary_compliers(reporting: ArrayLike = ((0.9, 0), (0, 0.7))) -> Compliers:
    """Return a binary treatment with a three-valued instrument.

    Type 0 is always treated and type 3 never. Type 1 complies from ``z = 1`` and gains
    1; type 2 complies at ``z = 2`` and gains 3. See `Compliers` for `reporting`.

    Examples
    --------
    >>> from mislib.designs import binary_compliers
    >>> round(binary_compliers().population().mean("t_star", given="z == 2"), 9)
    0.7
    """
    return Compliers(
        treatments=[[1, 1, 1], [0, 1, 1], [0, 0, 1], [0, 0, 0]],
        shares=[0.2, 0.3, 0.2, 0.3],
        outcomes=[[4, 6], [2, 3], [1, 4], [0, 1]],
        reporting=reporting,
        instrument=[0.4, 0.4, 0.2],
    )


def ordered_compliers(
    advantage: float = 0.0,
    reporting: ArrayLike = ((0.9, 0, 0), (0, 0.6, 0), (0, 0, 0.8)),
) -> Compliers:
    """Return a three-level treatment with a binary instrument.

    Type 1 moves from level 0 to 1, and type 2 from 1 to 2; the rest stay put. Type 2's
    potential outcomes exceed type 1's by `advantage`. See `Compliers` for `reporting`.

    Examples
    --------
    >>> from mislib.designs import ordered_compliers
    >>> round(ordered_compliers().population().mean("t_star", given="z == 1"), 9)
    1.1
    """
    movers = np.array([1.0, 2.0, 4.0])
    outcomes = [movers - 1, movers, movers + advantage, movers + 1, movers + 2]
    return Compliers(
        treatments=[[0, 0], [0, 1], [1, 2], [1, 1], [2, 2]],
        shares=[0.15, 0.4, 0.15, 0.2, 0.1],
        outcomes=np.array(outcomes),
        reporting=reporting,
        instrument=[0.5, 0.5],
    )
