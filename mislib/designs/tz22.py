"""The Monte Carlo design of Tommasi and Zhang (2022, section 4.1)."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mislib.core import Array, DataError
from mislib.designs import base

INSTRUMENT_SHARES = (0.4, 0.4, 0.2)
X_SD = 0.5
SELECTION_CORRELATION = -0.5


@dataclass(frozen=True)
class TommasiZhang(base.Design):
    """A constant effect, a three-valued instrument, and answers that may be unclear.

    The columns are ``y``, ``z``, the covariate ``x``, the truth ``t_star``, the
    ``answer`` (1 treated, 0 unclear, -1 untreated), and its indicators ``ta``, ``tb``.

    Parameters
    ----------
    gamma1 : float
        The strength of the instrument.
    p1a, p1b : float
        The chances that a treated person answers "treated" and "untreated".
    p0a, p0b : float
        The same chances for an untreated person.
    rho_ou : float
        The correlation of reporting quality U with the omitted variable O. The paper
        leaves U's correlation with the selection error open. Here U is `rho_ou` times O
        plus independent noise, so that correlation is ``-0.5 * rho_ou``.
    beta : float
        The effect, which is 1 in the paper.

    Notes
    -----
    The paper's N(0, 0.5) for ``x`` is read as a standard deviation, which reproduces
    its Table 1. A person shows only one of the two reporting qualities, so their
    correlation with each other has no effect, and one U is drawn.

    The population is a quadrature rule, exact to rounding for the first two powers of
    ``y``: all that linear estimators and their standard errors use.

    Examples
    --------
    >>> from mislib.designs import TommasiZhang
    >>> round(TommasiZhang().population().mean("ta", given="t_star == 1"), 9)
    0.7
    """

    gamma1: float = 1.0
    p1a: float = 0.7
    p0a: float = 0.0
    p1b: float = 0.0
    p0b: float = 0.9
    rho_ou: float = 0.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        base.check_probabilities(p1a=self.p1a, p0a=self.p0a, p1b=self.p1b, p0b=self.p0b)
        if max(self.p1a + self.p1b, self.p0a + self.p0b) > 1 + 1e-12:
            raise DataError("p1a + p1b and p0a + p0b must each be at most 1.")
        if not abs(self.rho_ou) < 1:
            raise DataError(f"rho_ou={self.rho_ou!r} must lie between -1 and 1.")

    def _cutoffs(self) -> tuple[Array, Array]:
        """Give, by true treatment, U's limits for a wrong and for a right answer."""
        return ndtri([self.p0a, self.p1b]), ndtri([1 - self.p0b, 1 - self.p1a])

    def _selection_cut(self, z: Array | int, x: Array) -> Array:
        return 2 - self.gamma1 * z - x

    def arrays(self, shape: tuple[int, ...], rng: np.random.Generator) -> base.Columns:
        """Draw every column."""
        z = np.searchsorted(np.cumsum(INSTRUMENT_SHARES[:-1]), rng.random(shape))
        x, selection, noise, quality, shock = rng.standard_normal((5, *shape))
        x *= X_SD
        omitted = base.correlated(SELECTION_CORRELATION, selection, noise)
        quality = base.correlated(self.rho_ou, omitted, quality)
        t_star = (selection >= self._selection_cut(z, x)).astype(np.int64)
        wrong, right = (limits[t_star] for limits in self._cutoffs())
        answer = (2 * t_star - 1) * ((quality >= right) * 1 - (quality < wrong))
        y = 0.5 + self.beta * t_star + x + omitted + shock
        return _columns(y, z, x, t_star, answer)

    def _support(self) -> pd.DataFrame:
        xs, x_mass = base.normal_nodes(24)
        noise, noise_mass = base.normal_nodes(32)
        wrong, right = self._cutoffs()
        rows = []
        for (z, z_mass), (x, mass), t_star in product(
            enumerate(INSTRUMENT_SHARES), zip(X_SD * xs, x_mass, strict=True), (0, 1)
        ):
            cut = float(self._selection_cut(z, x))
            selection, selection_mass = base.normal_side(cut, t_star)
            omitted = base.correlated(SELECTION_CORRELATION, selection[:, None], noise)
            joint = z_mass * mass * np.outer(selection_mass, noise_mass)
            below_wrong, below_right = (
                ndtr((limit - self.rho_ou * omitted) / np.sqrt(1 - self.rho_ou**2))
                for limit in (wrong[t_star], right[t_star])
            )
            unclear = (below_right - below_wrong).clip(0)
            chances = below_wrong, unclear, 1 - below_right
            for quality, chance in zip((-1, 0, 1), chances, strict=True):
                if (total := np.sum(joint * chance)) <= 0:
                    continue
                mean = np.sum(joint * chance * omitted) / total
                variance = np.sum(joint * chance * (omitted - mean) ** 2) / total
                spread = np.sqrt(1 + variance)
                answer = (2 * t_star - 1) * quality
                for side in (-1, 1):
                    y = 0.5 + self.beta * t_star + x + mean + side * spread
                    rows.append((y, z, x, t_star, answer, total / 2))
        *columns, probability = map(np.array, zip(*rows, strict=True))
        return pd.DataFrame(_columns(*columns)).assign(probability=probability)


def _columns(
    y: Array, z: Array, x: Array, t_star: Array, answer: Array
) -> base.Columns:
    ta, tb = (answer == 1).astype(np.int64), (answer == -1).astype(np.int64)
    drawn = {"y": y, "z": z, "x": x, "t_star": t_star, "answer": answer}
    return drawn | {"ta": ta, "tb": tb}
