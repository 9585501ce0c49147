"""A distribution with finitely many points, on which moments are exact."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mislib.core.basics import Array, DataError, Seed

PROBABILITY = "probability"
HUGE = 10**12


def generator(seed: Seed) -> np.random.Generator:
    """Read the `seed` argument. A generator is returned as it is."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(
            f"seed={seed!r} must be a whole number, zero or more, or a Generator."
        ) from None


@dataclass(frozen=True, eq=False)
class Population:
    """Every kind of person, with the probability of each.

    Any estimator accepts a population in place of a data frame. It then returns its
    estimand, free of sampling noise, and the asymptotic standard errors of a sample
    of `size` people.

    Parameters
    ----------
    frame : DataFrame
        One row for each kind of person, with a column ``probability``.
    size : int
        The sample size to which standard errors refer.

    Examples
    --------
    >>> import pandas as pd
    >>> from mislib import Population
    >>> coin = Population(pd.DataFrame({"y": [0, 4], "probability": [0.75, 0.25]}))
    >>> coin.mean("y"), coin.mean("y", given="y > 0"), coin.cov("y", "y")
    (1.0, 4.0, 3.0)
    """

    frame: pd.DataFrame = field(repr=False)
    size: int = HUGE

    def __post_init__(self) -> None:
        mass = self.frame.get(PROBABILITY)
        if mass is None or not (mass >= 0).all() or abs(mass.sum() - 1) > 1e-9:
            raise DataError(
                f"A population needs a column {PROBABILITY!r} that is never negative "
                "and sums to one."
            )
        object.__setattr__(self, "frame", self.frame[mass > 0].reset_index(drop=True))

    def _values(self, expression: str) -> Array:
        found = np.asarray(self.frame.eval(expression, engine="python"), dtype=float)
        return np.broadcast_to(found, len(self.frame))  # A constant has no rows.

    def where(self, condition: str | None) -> Population:
        """Return the people for whom `condition`, such as ``"z == 1"``, is true."""
        if condition is None:
            return self
        part = self.frame.query(condition, engine="python")
        if part.empty:
            raise DataError(f"Nobody in the population has {condition}.")
        mass = part[PROBABILITY]
        return replace(self, frame=part.assign(probability=mass / mass.sum()))

    def assign(self, **columns: Any) -> Population:
        """Add or replace columns, as ``DataFrame.assign`` does."""
        return replace(self, frame=self.frame.assign(**columns))

    def mean(self, expression: str, given: str | None = None) -> float:
        """Return the expectation of an expression, or the probability of an event."""
        part = self.where(given)
        return float(part._values(PROBABILITY) @ part._values(expression))

    def cov(self, first: str, second: str, given: str | None = None) -> float:
        """Return the covariance of two expressions."""
        part = self.where(given)
        left, right = (part._values(e) - part.mean(e) for e in (first, second))
        return float(part._values(PROBABILITY) @ (left * right))

    def draw(self, n: int, seed: Seed = 0) -> pd.DataFrame:
        """Return `n` independent draws from the population's points."""
        rng = generator(seed)
        rows = rng.choice(len(self.frame), n, p=self._values(PROBABILITY))
        return self.frame.drop(columns=PROBABILITY).take(rows).reset_index(drop=True)
