"""Part VI. Errors that may depend on the outcome.

These results come from outside the five papers, and the book's chapters prove them.
"""

import numpy as np
from numpy.typing import ArrayLike

from .exogenous import corrected_iv, true_first_stage
from .moments import cell_means, size


def arm_changes(
    y: ArrayLike, t: ArrayLike, z: ArrayLike, cuts: ArrayLike, weights: ArrayLike = 1.0
) -> tuple:
    """Return Δ_Y and each Δ_c, the changes towards the arm with more reports of yes.

    Δ_Y is that in the mean outcome. Δ_c is that in the share of a cell: one report,
    with one bin of the outcome. Each of the rising `cuts` ends a bin.
    """
    cell = 2 * np.searchsorted(cuts, y) + np.asarray(t)
    terms = [t, y, *(cell == c for c in np.unique(cell))]
    means = [cell_means(W, z, weights) for W in terms]
    Delta_T, Delta_Y, *Delta_c = (after - before for before, after in means)
    return np.sign(Delta_T) * Delta_Y, np.sign(Delta_T) * np.array(Delta_c)


def total_variation(Delta_c: np.ndarray) -> np.ndarray:
    """Return TV, half the sum of the sizes of the Δ_c. At least that share complies."""
    return size(Delta_c).sum(axis=0) / 2


def total_variation_bounds(Delta_Y: float, TV: float) -> tuple:
    """Return Δ_Y and Δ_Y / TV, between which the compliers' effect lies."""
    return Delta_Y, Delta_Y / TV


def tail_totals(y: ArrayLike, t: ArrayLike, weights: ArrayLike = 1.0) -> list:
    """Return two curves for those who say `no`, and two for those who say `yes`.

    Going down the rows from the highest outcome, the first curve adds up their share
    of everyone, and the second their total of U = Y − E[Y].
    """
    y, t = np.asarray(y, float), np.asarray(t, float)
    mass = np.asarray(weights) * np.ones(len(y))
    mass, U = mass / mass.sum(), y - np.average(y, weights=mass)
    rows = np.array([[own, own * U] for own in (mass * (1 - t), mass * t)])
    return list(np.insert(rows[..., np.argsort(-U)].cumsum(axis=-1), 0, 0, axis=-1))


def gap_with_errors(a: np.ndarray, b: np.ndarray, no: tuple, yes: tuple) -> np.ndarray:
    """Return (E[UT] + H(a) − L(b)) / (p* (1 − p*)), where p* = p + a − b.

    That is the true gap if the false negatives are the highest outcomes that say no,
    and a share a of everyone, while the false positives are the lowest that say yes,
    and a share b of everyone. `no` and `yes` are from `tail_totals`.
    """
    (no_shares, no_totals), (yes_shares, yes_totals) = no, yes
    p, H = yes_shares[-1], np.interp(a, no_shares, no_totals)
    rest_of_yes = np.interp(p - b, yes_shares, yes_totals)  # E[UT] − L(b)
    p_star = p + a - b
    return (rest_of_yes + H) / (p_star * (1 - p_star))


def error_path(Q: float, no: tuple, yes: tuple) -> tuple:
    """Return arrays a and b, the knots of a path on which the worst errors must lie.

    At each p*, the path makes the highest outcomes the treated, as far as a + b ≤ Q
    allows.
    """
    p, everyone = yes[0][-1], no[0] + yes[0]
    low, high = max(p - Q, 1e-9), min(p + Q, 1 - 1e-9)
    knots = [p - Q + 2 * no[0], Q - p + 2 * yes[0], everyone]
    inside = [x[(low < x) & (x < high)] for x in knots]
    p_star = np.unique(np.hstack([low, high, *inside]))
    # There is also a knot wherever the cap starts to bind.
    over = np.interp(p_star, everyone, no[0]) - (Q + p_star - p) / 2
    i = np.flatnonzero(over[:-1] * over[1:] < 0)
    binding = p_star[i] - over[i] * np.diff(p_star)[i] / np.diff(over)[i]
    p_star = np.insert(p_star, i + 1, binding)
    a = np.minimum(np.interp(p_star, everyone, no[0]), (Q + p_star - p) / 2)
    return a, p + a - p_star


def largest_gap(a: np.ndarray, b: np.ndarray, no: tuple, yes: tuple) -> tuple:
    """Return the largest `gap_with_errors` on a path of knots, and its a and b.

    Between knots the gap is c₀/p* + c₁/(1 − p*). It peaks only if both constants are
    negative, at p* = 1 / (1 + √(c₁/c₀)).
    """
    p_star = yes[0][-1] + a - b
    M, width = gap_with_errors(a, b, no, yes) * p_star * (1 - p_star), np.diff(p_star)
    slope = np.diff(M) / np.where(width > 0, width, 1)
    c0 = M[:-1] - slope * p_star[:-1]
    c1 = c0 + slope
    has_peak = (c0 < 0) & (c1 < 0)
    peaks = 1 / (1 + np.sqrt(c1[has_peak] / c0[has_peak]))
    a, b = (np.append(x, np.interp(peaks, p_star, x)) for x in (a, b))
    gaps = gap_with_errors(a, b, no, yes)
    return gaps.max(), a[gaps.argmax()], b[gaps.argmax()]


def corrected_mean(
    true: np.ndarray, reported: np.ndarray, everyone: np.ndarray, lam: float
) -> np.ndarray:
    """Return E[m(T*)], from the mean of (R/q) m(T*) + λ (1 − R/q) m(T), for any λ.

    R marks the validated rows, and q is a row's chance of that. The first three
    arguments are the means over all rows of (R/q) m(T*), of (R/q) m(T), and of m(T).
    """
    return true + lam * (everyone - reported)


def best_weight(covariance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return λ = Cov[ψ(T*), ψ(T)] / Var ψ(T), kept in [0, 1]. ψ is the influence."""
    return np.clip(covariance / variance, 0, 1)


def validation_variance(V: float, W: float, n: int, k: int) -> float:
    """Return V/n + (1/k − 1/n) W, the variance with k of n rows validated.

    Here V = Var ψ(T*) and W = Var[ψ(T*) − λ ψ(T)].
    """
    return V / n + (1 / k - 1 / n) * W


def reliability(v: float, p: float, alpha0: float, alpha1: float) -> float:
    """Return 1 − σ²/v, where v is the variance that the controls leave of the report.

    A share p say yes, and the noise is σ² = p* α₁ (1 − α₁) + (1 − p*) α₀ (1 − α₀).
    """
    p_star = true_first_stage(p, alpha0, alpha1)
    sigma2 = p_star * alpha1 * (1 - alpha1) + (1 - p_star) * alpha0 * (1 - alpha0)
    return 1 - sigma2 / v


def corrected_ols(b: float, v: float, p: float, alpha0: float, alpha1: float) -> float:
    """Return β = s b / (1 − σ²/v), from the least-squares slope b and known rates."""
    return corrected_iv(b, alpha0, alpha1) / reliability(v, p, alpha0, alpha1)


def risk_ratios(r0: float, r1: float) -> tuple:
    """Return the risk ratio and the odds ratio, from the risks rₜ = P(Y = 1 | T* = t)."""
    return r1 / r0, r1 * (1 - r0) / (r0 * (1 - r1))
