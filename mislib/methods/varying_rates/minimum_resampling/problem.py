"""The moments of sections 4.4 and 5.2, and the set of effects that the test accepts."""

from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from mislib import core, theory
from mislib.core import Array
from mislib.methods.varying_rates.minimum_resampling.kernels import exceedances

Upper = Literal["bollinger", "reverse"]

# In standard deviations of y. Neighbours are 10% apart, and the ends stand for infinity.
_SIZES = np.geomspace(1e-4, 1e4, 193)
_GRID = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
_BISECTIONS = 16


def pooled_spreads(pooled: Array) -> tuple[Array, Array, Array, Array]:
    """Return E[t], Var(t), Cov(y, t) and Var(y) from the means of ``y**a * t**b``."""
    mean, share = pooled[..., 1, 0], pooled[..., 0, 1]
    cov, variance = pooled[..., 1, 1] - mean * share, pooled[..., 2, 0] - mean**2
    return share, share * (1 - share), cov, variance


def bound_terms(pooled: Array, upper: Upper) -> Array:
    """Return (a, b, c, d) for the inequalities ``|beta| a >= |b|`` and ``beta c <= d``.

    The first is the OLS bound times Var(t), and the second the upper bound times
    Cov(y, t). Cleared of fractions, they hold for either sign of beta, and stay smooth
    where the covariance is zero.
    """
    share, var_t, cov, top = pooled_spreads(pooled)
    if upper == "bollinger":
        larger = np.where(share.real > 0.5, share, 1 - share)
        top = larger * top + (1 - larger) * cov**2 / var_t
    return np.stack([var_t, cov, cov, top], axis=-1)


def terms(cells: Array, bounds: Array) -> Array:
    """Lay out each cell's E[y], then each cell's Cov(y, t), then the bounds' terms."""
    E = core.named(cells)
    return np.stack([*E["Y"], *theory.covariances(E), *core.entries(bounds)], axis=-1)


def normal_errors(cov: Array, normals: Array) -> Array:
    """Give rows of standard normals the covariance `cov`, which may be singular."""
    spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]
    unit = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit.swapaxes(-1, -2))
    # The symmetric root is unique, so rounding cannot flip a draw.
    values = np.where(values > 1e-10, values, 0)[..., None, :]
    return normals @ ((vectors * np.sqrt(values)) @ vectors.swapaxes(-1, -2) * spread)


class EffectTest(NamedTuple):
    """One sample's `terms`, their covariance, and draws of their sampling error.

    `units` is the number of independent rows or clusters.
    """

    estimates: Array
    cov: Array
    errors: Array
    units: int

    def _count(self, beta: float, enough: int) -> tuple[float, int]:
        kappa = core.tie_threshold(self.units)
        arrays = self.estimates, self.cov, self.errors
        return exceedances(*arrays, float(beta), kappa, enough)

    def statistic(self, beta: float) -> float:
        """Return the criterion, minimised over the nuisance parameters."""
        return self._count(beta, 0)[0]

    def pvalue(self, beta: float) -> float:
        """Return the share of resampled statistics that reach the sample's."""
        return self._count(beta, len(self.errors))[1] / len(self.errors)

    def accepts(self, beta: float, level: float) -> bool:
        """Tell whether the p-value is above ``1 - level``, from as few draws as it can."""
        enough = int((1 - level) * len(self.errors) + 1e-9) + 1
        return self._count(beta, enough)[1] >= enough

    def accepted(self, level: float) -> list[tuple[float, float]]:
        """Return the pieces of the confidence set, in increasing order."""
        grid = np.union1d(_GRID, self._best_fits())
        inside = [self.accepts(beta, level) for beta in grid]
        ends = [-np.inf] if inside[0] else []
        for (low, was), (high, now) in pairwise(zip(grid, inside, strict=True)):
            if was != now:
                ends.append(self._end(*((low, high) if was else (high, low)), level))
        ends += [np.inf] if inside[-1] else []
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _best_fits(self) -> list[float]:
        """Find the statistic's local minima: a narrow set may miss every grid point."""
        from scipy.optimize import minimize_scalar

        values = np.array([self.statistic(beta) for beta in _GRID])
        dips = np.flatnonzero(values[1:-1] < np.minimum(values[:-2], values[2:]) - 1e-6)
        search = partial(minimize_scalar, self.statistic, options={"xatol": 1e-9})
        return [search(bounds=_GRID[[k, k + 2]]).x for k in dips]

    def _end(self, inside: float, outside: float, level: float) -> float:
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            if self.accepts(middle, level):
                inside = middle
            else:
                outside = middle
        return float(outside)
