"""A design of our own for section 4 of Kasahara and Shimotsu (2022), which has none."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mislib.core import HUGE, Array, DataError, check_count
from mislib.designs import base

# Equal steps integrate smooth functions of a normal variable to rounding.
_ERRORS = np.linspace(-8, 8, 161)
_LARGEST_RHO = 0.95


@dataclass(frozen=True)
class LatentTypes(base.Design):
    """Hidden types that differ in their level, their effect and their take-up.

    ``z`` and ``v`` are fair coins, and the types ``u_star`` = 0, 1, ... are equally
    common. The effect is ``1 + (u_star + v) / 2``, and the error is normal. The
    intercept is ``u_star * (u_star + 9) / 4 + v / 2``, which keeps each type's means
    above those of the last. The chance of treatment is the normal distribution
    function of ``sorting * x + (z - 1/2) * (0.5 + interaction * v)``, where ``x``
    runs evenly from -1 for the first type to 1 for the last.

    Parameters
    ----------
    types : int
        The number of types.
    sorting : float
        Selection on the type. At zero, the types share their eigenvalues.
    interaction : float
        How much stronger the instrument is at ``v = 1``. At zero, ``v`` is irrelevant.
    noise : float
        The error's standard deviation.
    rho : float
        Selection on the error: its correlation with the selection equation's. Any
        value but zero breaks the paper's Assumption 4(b).
    alpha0, alpha1 : (float, float)
        The false-positive and false-negative rates of ``t``, at each value of ``z``.
    accuracy : float
        The chance that the proxy ``u`` is the type. Otherwise it is any other type.
    imbalance : float
        Makes the instrument depend on the type: P(z = 1) is ``(1 + imbalance * x) / 2``.
    cluster_size : int
        Above 1, a sample comes in blocks, numbered in ``cluster``. Their members share
        ``v`` and a quarter of the error's variance.

    Notes
    -----
    The population puts the error on a fine grid. It has the design's moments to
    rounding, but only approximates its quantiles.

    Examples
    --------
    >>> from mislib.designs import LatentTypes
    >>> people = LatentTypes().population()
    >>> round(people.mean("effect"), 9), round(people.mean("u == u_star"), 9)
    (1.5, 0.85)
    """

    types: int = 2
    sorting: float = 0.75
    interaction: float = 2.5
    noise: float = 0.5
    rho: float = 0.0
    alpha0: tuple[float, float] = (0.05, 0.1)
    alpha1: tuple[float, float] = (0.2, 0.1)
    accuracy: float = 0.85
    imbalance: float = 0.0
    cluster_size: int = 1

    def __post_init__(self) -> None:
        base.check_probabilities(alpha0=self.alpha0, alpha1=self.alpha1)
        base.check_probabilities(accuracy=self.accuracy)
        if np.shape(self.alpha0) != (2,) or np.shape(self.alpha1) != (2,):
            raise DataError("alpha0 and alpha1 each need two rates, one for each z.")
        for name, least in (("types", 2), ("cluster_size", 1)):
            count = check_count(name, getattr(self, name), least, HUGE)
            object.__setattr__(self, name, count)
        base.check_size("rho", self.rho, _LARGEST_RHO)
        base.check_size("imbalance", self.imbalance)

    def _position(self, u_star: Array) -> Array:
        return 2 * u_star / (self.types - 1) - 1

    def _chance_of_z(self, u_star: Array) -> Array:
        return (1 + self.imbalance * self._position(u_star)) / 2

    def _take_up(self, u_star: Array, z: Array, v: Array, error: Array) -> Array:
        push = (z - 0.5) * (0.5 + self.interaction * v)
        index = self.sorting * self._position(u_star) + push + self.rho * error
        return ndtr(index / np.sqrt(1 - self.rho**2))

    def _columns(self, error: Array, **known: Array) -> base.Columns:
        u_star, v = known["u_star"], known["v"]
        effect = 1 + (u_star + v) / 2
        intercept = u_star * (u_star + 9) / 4 + v / 2
        y = intercept + effect * known["t_star"] + self.noise * error
        return {"y": y, **known, "effect": effect}

    def arrays(self, shape: tuple[int, ...], rng: np.random.Generator) -> base.Columns:
        """Draw ``y``, ``t``, ``z``, ``v``, ``u``, ``t_star``, ``u_star``, ``effect``."""
        u_star, v = rng.integers(self.types, size=shape), rng.integers(2, size=shape)
        error, blocks = rng.standard_normal(shape), {}
        if self.cluster_size > 1:
            cluster = np.arange(shape[-1]) // self.cluster_size
            shared = rng.standard_normal(shape)[..., cluster]
            v, error = v[..., cluster], (shared + np.sqrt(3) * error) / 2
            blocks["cluster"] = np.broadcast_to(cluster, shape)
        z = base.coin(self._chance_of_z(u_star), shape, rng)
        t_star = base.coin(self._take_up(u_star, z, v, error), shape, rng)
        t = base.coin(base.says_yes(self.alpha0, self.alpha1)[t_star, z], shape, rng)
        other = (u_star + rng.integers(1, self.types, size=shape)) % self.types
        u = np.where(rng.random(shape) < self.accuracy, u_star, other)
        columns = self._columns(error, t=t, z=z, v=v, u=u, t_star=t_star, u_star=u_star)
        return columns | blocks

    def _support(self) -> pd.DataFrame:
        sizes = (2, 2, 2, 2, self.types, self.types, len(_ERRORS))
        z, v, t, t_star, u, u_star, node = np.indices(sizes).reshape(len(sizes), -1)
        error, density = _ERRORS[node], np.exp(-(_ERRORS**2) / 2)
        mass = density[node] / density.sum() / (2 * self.types)
        for value, chance in [
            (z, self._chance_of_z(u_star)),
            (t_star, self._take_up(u_star, z, v, error)),
            (t, base.says_yes(self.alpha0, self.alpha1)[t_star, z]),
        ]:
            mass *= np.where(value, chance, 1 - chance)
        wrong = (1 - self.accuracy) / (self.types - 1)
        mass *= np.where(u == u_star, self.accuracy, wrong)
        columns = self._columns(error, t=t, z=z, v=v, u=u, t_star=t_star, u_star=u_star)
        return pd.DataFrame(columns | {"probability": mass})
