"""The error rates that non-differential misreporting allows.

This is Theorem 2.2 of DiTraglia and García-Jimeno (2017), in totals instead of means,
so that ties, empty cells and equal means need no formula of their own. In one arm of
the instrument, let u be y less its mean, signed so that C = E[u T] is positive. Then

- the false negatives have mass ``alpha1 * p_star`` and total u of ``alpha1 * C / s``;
- the false positives have mass ``alpha0 * (1 - p_star)`` and total -u of
  ``alpha0 * C / s``.

Rates are allowed if the most extreme people of that mass, among those who gave that
report, reach that total. Lowering either rate keeps an allowed point allowed.
"""

from collections.abc import Sequence

import numpy as np

from mislib.core import Array, kernel

# Rounding error in a mean, in units of the outcome's spread.
_ROUNDING = 1e-11
_HALVINGS = 46
_MOST_STRIPS = 256


@kernel
def _tail_total(curve: Array, mass: float) -> float:
    """Interpolate, which takes just the needed fraction of a tied value."""
    right = min(max(int(np.searchsorted(curve[0], mass)), 1), curve.shape[1] - 1)
    step = curve[0, right] - curve[0, right - 1]
    fraction = (mass - curve[0, right - 1]) / step if step > 0 else 0.0
    return curve[1, right - 1] + fraction * (curve[1, right] - curve[1, right - 1])


@kernel
def _allowed(
    alpha0: float, alpha1: float, arms: Array, curves: Array, starts: Array
) -> bool:
    s = 1 - alpha0 - alpha1
    for k in range(len(arms)):
        p_star = (arms[k, 0] - alpha0) / s
        for t in range(2):
            rate, truth = (alpha0, 1 - p_star) if t else (alpha1, p_star)
            curve = curves[:, starts[2 * k + t] : starts[2 * k + t + 1]]
            reached = _tail_total(curve, rate * truth) + _ROUNDING * rate * truth
            if not rate * arms[k, 1] / s <= reached:
                return False
    return True


@kernel
def _reach(
    origins: Array, step: Array, arms: Array, curves: Array, starts: Array
) -> Array:
    """Bisect for the fraction of `step` that stays allowed, from each origin."""
    fractions = np.empty(len(origins))
    for i in range(len(origins)):
        low, high, trial = 0.0, 1.0, 1.0
        for _ in range(_HALVINGS):
            alpha0, alpha1 = origins[i] + trial * step[0], trial * step[1]
            if _allowed(alpha0, alpha1, arms, curves, starts):
                low = trial
            else:
                high = trial
            if low == high:
                break
            trial = (low + high) / 2
        fractions[i] = low
    return fractions


def _curve(values: Array, mass: Array) -> Array:
    """Accumulate the mass and the total of sorted values, from the largest down."""
    if values[0] < values[-1]:
        values, mass = values[::-1], mass[::-1]
    curve = np.zeros((2, len(values) + 1))
    np.cumsum(mass, out=curve[0, 1:])
    np.cumsum(mass * values, out=curve[1, 1:])
    return curve


class Region:
    """The allowed pairs (alpha0, alpha1).

    Parameters
    ----------
    cells : sequence of (values, weights)
        The outcome's `distribution` at T = 0 and at T = 1, for each arm in turn.
    ceilings : array
        The largest alpha0 and alpha1 that the first stage allows.
    spread : float
        A typical distance between outcomes, by which to judge rounding error.
    """

    def __init__(
        self, cells: Sequence[tuple[Array, Array]], ceilings: Array, spread: float
    ) -> None:
        arms, curves = [], [np.empty((2, 0))]
        for (y0, w0), (y1, w1) in zip(cells[::2], cells[1::2], strict=True):
            total = w0.sum() + w1.sum()
            w0, w1 = w0 / total, w1 / total
            mean = (w0 * y0).sum() + (w1 * y1).sum()
            cov = (w1 * (y1 - mean)).sum()
            # With equal means, or one report only, errors made at random fit the arm.
            if len(y0) and len(y1) and abs(cov) > _ROUNDING * spread:
                unit = np.sign(cov) * spread
                arms.append((w1.sum(), cov / unit))
                curves += [_curve((y0 - mean) / unit, w0)]
                curves += [_curve((mean - y1) / unit, w1)]
        starts = np.cumsum([curve.shape[1] for curve in curves])
        self._tables = (np.reshape(arms, (-1, 2)), np.hstack(curves), starts)
        self.ceilings = ceilings
        along = _reach(np.zeros(1), ceilings * [1, 0], *self._tables)
        self.max_alpha0 = float(ceilings[0] * along[0])
        self.max_alpha1 = float(self.frontier(np.zeros(1))[0])

    def frontier(self, alpha0: Array) -> Array:
        """Return the largest alpha1 at each alpha0 from zero to `max_alpha0`."""
        return self.ceilings[1] * _reach(alpha0, self.ceilings * [0, 1], *self._tables)

    def allows(self, alpha0: Array, alpha1: Array) -> Array:
        """Tell which points are in the region, or within rounding of its edge."""
        inner0, inner1 = (np.maximum(rate - 1e-9, 0) for rate in (alpha0, alpha1))
        inside = (alpha0 >= 0) & (alpha1 >= 0) & (inner0 <= self.max_alpha0)
        inside[inside] = inner1[inside] <= self.frontier(inner0[inside])
        return inside

    def min_signal(self) -> float:
        """Return the smallest 1 - alpha0 - alpha1, by branch and bound.

        The region need not be convex, so a local search could stop short. But the
        frontier never rises, so no sum in a strip of alpha0 exceeds that at its left
        edge by more than its width. Strips that cannot win go, and the rest are halved.
        """
        left, sums, width = np.zeros(1), np.array([self.max_alpha1]), self.max_alpha0
        best = max(self.max_alpha1, width + self.frontier(np.array([width]))[0])
        for _ in range(_HALVINGS):
            width /= 2
            middle = left + width
            left = np.append(left, middle)
            sums = np.append(sums, middle + self.frontier(middle))
            best = sums.max(initial=best)
            # Around a smooth peak the live strips multiply, and the best ones suffice.
            keep = np.argsort(-sums)[: min(np.sum(sums + width > best), _MOST_STRIPS)]
            left, sums = left[keep], sums[keep]
        return float(1 - best)
