"""The designs of Haider and Stephens (2020, section 5 and Appendix A.8)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, owens_t

from mislib.core import Array, DataError, check_choice
from mislib.designs import base

# For the untreated and the treated: a multiple of the noise, and whether it is folded.
ERRORS = {
    "normal": ((1.0, 1.0), False),
    "heteroskedastic": ((1.0, 2.5), False),
    "skewed": ((2.5, 2.5), True),
    "skewed_heteroskedastic": ((1.0, 2.5), True),
    "opposite_skews": ((-1.0, 2.5), True),
}
_SHARES = (0.382, 0.236, 0.382)


@dataclass(frozen=True)
class HaiderStephens(base.Design):
    """``y = intercept + beta * t_star + error``, with error rates that vary with z.

    The defaults are the paper's baseline. `gap`, `psi` and `shift` are our additions.

    Parameters
    ----------
    beta, intercept : float
        The outcome equation.
    alpha0, alpha1, p_star : tuple of float
        The false-positive rate, the false-negative rate and the share truly treated,
        at each value 0, 1, ... of ``z``.
    z_shares : tuple of float, optional
        The chance of each value. By default the paper's for three, or else equal.
    error_sd : float
        The standard deviation of the normal noise that the error is built from.
    errors : str
        The error's shape. Columns 2 to 5 of Table A4 are ``"normal"``,
        ``"heteroskedastic"``, ``"skewed"`` and ``"skewed_heteroskedastic"``.
        ``"opposite_skews"`` is the last with the untreated's error mirrored.
    gap : float
        Selection: the treated's mean error less the untreated's, the same at each
        ``z`` (Assumption 4). Normal errors keep one variance at every ``z``.
    psi, shift : float
        If either is given, a control ``x`` is -1 or 1 with equal chances. It adds
        ``psi * x`` to the outcome and ``shift * x`` to the chance of treatment.

    Notes
    -----
    The population is a quadrature rule: it has the design's moments to rounding, but
    only approximates its quantiles.

    Examples
    --------
    >>> from mislib.designs import HaiderStephens
    >>> people = HaiderStephens().population()
    >>> round(people.mean("t", given="t_star == 0 and z == 2"), 9)
    0.085
    """

    beta: float = 1.0
    alpha0: tuple[float, ...] = (0.055, 0.070, 0.085)
    alpha1: tuple[float, ...] = (0.075, 0.060, 0.045)
    p_star: tuple[float, ...] = (0.35, 0.50, 0.65)
    z_shares: tuple[float, ...] | None = None
    intercept: float = 1.0
    error_sd: float = 0.25
    errors: str = "normal"
    gap: float = 0.0
    psi: float = 0.0
    shift: float = 0.0

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, list(ERRORS))
        lists: dict = {"alpha0": self.alpha0, "alpha1": self.alpha1}
        lists["z_shares"] = self.shares
        for name, values in lists.items():
            if np.shape(values) != np.shape(self.p_star):
                arms = f"z, of which p_star gives {np.size(self.p_star)}"
                raise DataError(f"{name} needs one value for each value of {arms}.")
        base.check_probabilities(**lists, p_star=self.p_star)
        moved = np.add.outer(self.p_star, [-self.shift, self.shift])
        base.check_probabilities(**{"p_star, moved by shift,": moved.tolist()})
        if not np.isclose(self.shares.sum(), 1):
            raise DataError(f"z_shares={self.z_shares!r} must sum to one.")

    @classmethod
    def noisy_threshold(
        cls, p_star: Sequence[float] = (0.35, 0.50, 0.65), noise: float = 0.248
    ) -> Self:
        """Return the design in which a cutoff is applied to a mis-measured index.

        `noise` is the ratio of the standard deviations of the normal noise and of the
        normal index. The default gives the rates of Table 2, columns 4 to 6.
        """
        base.check_probabilities(p_star=p_star)
        if not noise > 0 or not 0 < min(p_star) <= max(p_star) < 1:
            raise DataError("noise must be positive and p_star strictly inside (0, 1).")

        def crossing(cutoff: float) -> float:
            """Return P(index + noise > cutoff | index < cutoff), by Owen's T."""
            scaled, below = cutoff / np.hypot(1, noise), ndtr(cutoff)
            return float(((below - ndtr(scaled)) / 2 + owens_t(scaled, noise)) / below)

        cutoffs = ndtri(p_star)
        alpha0, alpha1 = tuple(map(crossing, -cutoffs)), tuple(map(crossing, cutoffs))
        return cls(alpha0=alpha0, alpha1=alpha1, p_star=tuple(p_star))

    @property
    def shares(self) -> Array:
        """The chance of each value of ``z``."""
        if self.z_shares is not None:
            return np.array(self.z_shares)
        count = len(self.p_star)
        return np.array(_SHARES) if count == 3 else np.full(count, 1 / count)

    def shaped(self, noise: Array) -> Array:
        """Fold standard normal `noise`, if the errors are skewed."""
        return np.abs(noise) - np.sqrt(2 / np.pi) if ERRORS[self.errors][1] else noise

    def _outcome(self, t_star: Array, chance: Array, noise: Array) -> Array:
        spread = self.error_sd * np.array(ERRORS[self.errors][0])[t_star]
        mean = self.intercept + self.beta * t_star
        if self.gap:
            mean = mean + self.gap * (t_star - chance)
            spread = np.copysign(np.hypot(spread, self.gap * (chance - 0.5)), spread)
        return mean + spread * self.shaped(noise)

    def arrays(self, shape: tuple[int, ...], rng: np.random.Generator) -> base.Columns:
        """Draw ``y``, ``t``, ``z``, ``t_star`` and, with a control, ``x``."""
        z = rng.choice(len(self.p_star), shape, p=self.shares / self.shares.sum())
        control = {"x": rng.choice([-1, 1], shape)} if self.psi or self.shift else {}
        x = control.get("x", 0)
        chance = np.array(self.p_star)[z] + self.shift * x
        t_star = base.coin(chance, shape, rng)
        y = self._outcome(t_star, chance, rng.standard_normal(shape)) + self.psi * x
        t = base.coin(base.says_yes(self.alpha0, self.alpha1)[t_star, z], shape, rng)
        return {"y": y, "t": t, "z": z, "t_star": t_star} | control

    def _support(self) -> pd.DataFrame:
        # Nodes on each side of zero, where folding puts a kink.
        half, half_mass = base.normal_side(0, True)
        nodes, mass = np.r_[-half, half], np.r_[half_mass, half_mass]
        xs = (-1, 1) if self.psi or self.shift else (0,)
        kinds = product(range(len(self.p_star)), xs, (0, 1), (0, 1), range(len(nodes)))
        z, x, t_star, t, node = np.array(list(kinds)).T
        chance = np.array(self.p_star)[z] + self.shift * x
        yes = base.says_yes(self.alpha0, self.alpha1)[t_star, z]
        probability = np.where(t_star, chance, 1 - chance) * np.where(t, yes, 1 - yes)
        y = self._outcome(t_star, chance, nodes[node]) + self.psi * x
        probability = probability * self.shares[z] * mass[node] / len(xs)
        columns = {"y": y, "t": t, "z": z, "t_star": t_star, "probability": probability}
        return pd.DataFrame(columns | ({"x": x} if len(xs) > 1 else {}))
