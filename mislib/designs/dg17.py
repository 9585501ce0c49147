"""The probit selection design of DiTraglia and García-Jimeno (2017, section 4.1)."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mislib.core import Array
from mislib.designs import base


@dataclass(frozen=True)
class DiTragliaGarciaJimeno(base.Design):
    """``y = intercept + beta * t_star + error``, with probit selection on the error.

    Parameters
    ----------
    beta, intercept : float
        The outcome equation. The error is standard normal.
    alpha0, alpha1 : float
        The false-positive and false-negative rates of the report ``t``.
    rho : float
        The correlation of the error with the selection equation's. Zero makes the
        treatment exogenous.
    p_star : tuple of float
        The share truly treated at each value 0, 1, ... of ``z``. A sample has the
        values in equal blocks, as in the paper.

    Notes
    -----
    The population is a quadrature rule. It has the design's moments, to rounding, for
    powers of ``y`` up to the ninth, but only approximates its quantiles.

    Examples
    --------
    >>> from mislib.designs import DiTragliaGarciaJimeno
    >>> people = DiTragliaGarciaJimeno(alpha0=0.1, alpha1=0.2).population()
    >>> round(people.mean("t", given="t_star == 1"), 9)
    0.8
    """

    beta: float = 1.0
    alpha0: float = 0.1
    alpha1: float = 0.2
    rho: float = 0.5
    p_star: tuple[float, ...] = (0.15, 0.85)
    intercept: float = 0.0

    def __post_init__(self) -> None:
        base.check_probabilities(alpha0=self.alpha0, alpha1=self.alpha1)
        base.check_probabilities(p_star=self.p_star)
        base.check_size("rho", self.rho)

    def _columns(self, selection: Array, noise: Array, **known: Any) -> dict[str, Any]:
        error = base.correlated(self.rho, selection, noise)
        return {"y": self.intercept + self.beta * known["t_star"] + error, **known}

    def arrays(self, shape: tuple[int, ...], rng: np.random.Generator) -> base.Columns:
        """Draw ``y``, ``t``, ``z`` and ``t_star``."""
        z = np.arange(shape[-1]) * len(self.p_star) // shape[-1]
        selection, noise = rng.standard_normal((2, *shape))
        t_star = (selection > -ndtri(self.p_star)[z]).astype(np.int64)
        t = base.coin(base.says_yes(self.alpha0, self.alpha1)[t_star], shape, rng)
        z = np.broadcast_to(z, shape)
        return self._columns(selection, noise, t=t, z=z, t_star=t_star)

    def _support(self) -> pd.DataFrame:
        noise, noise_mass = base.normal_nodes(5)
        parts = []
        for (z, share), t_star, t in product(enumerate(self.p_star), (0, 1), (0, 1)):
            selection, mass = base.normal_side(-ndtri(share), t_star)
            i, j = np.indices((len(selection), len(noise))).reshape(2, -1)
            reports_yes = 1 - self.alpha1 if t_star else self.alpha0
            chance = (reports_yes if t else 1 - reports_yes) / len(self.p_star)
            columns = self._columns(selection[i], noise[j], t=t, z=z, t_star=t_star)
            columns["probability"] = chance * (mass[i] * noise_mass[j])
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)
