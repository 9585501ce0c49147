"""Steps 3 and 4 of Algorithm 3.2: a confidence set for theta1, and its product with s."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.special import chdtri, fdtri

from mislib import core, theory
from mislib.core import Array, Piece


def homoskedastic_iv(sums: Array) -> tuple[Array, Array]:
    """Return theta1 and the paper's standard error, for a binary instrument.

    ``sums[..., k, a, b]`` is the sum of ``y**a * t**b`` where z = k.
    """
    counts = sums[..., 0, 0]
    gaps = np.diff(sums / counts[..., None, None], axis=-3)[..., 0, :, :]
    theta1, total, n = gaps[..., 1, 0] / gaps[..., 0, 1], sums.sum(-3), counts.sum(-1)
    squares = total[..., 2, 0] - 2 * theta1 * total[..., 1, 1]
    squares += theta1**2 * total[..., 0, 1]
    squares -= (total[..., 1, 0] - theta1 * total[..., 0, 1]) ** 2 / n
    variance = squares.clip(0) / (n - 1) * (1 / counts).sum(-1)
    return theta1, np.sqrt(variance) / np.abs(gaps[..., 0, 1])


def wald(theta1: float, error: float, size: float, df: float = np.inf) -> list[Piece]:
    """Return the usual interval."""
    half = core.critical_value(1 - size, df) * error
    return [(float(theta1 - half), float(theta1 + half))]


def _critical(count: int, size: float, df: float) -> float:
    """Return chi-squared's quantile or, if `df` is finite, Hotelling's."""
    if df <= count - 1:
        return np.inf
    if df == np.inf:
        return chdtri(count, size)
    return count * df / (df - count + 1) * fdtri(count, df - count + 1, 1 - size)


def anderson_rubin(
    slopes: Array, cov: Array, size: float, unit: float = 1, df: float = np.inf
) -> list[Piece]:
    """Return the theta at which ``reduced_form - theta * first_stage`` may be zero.

    `slopes` stacks those two vectors, and `cov` is their covariance. The set is valid
    however weak the first stage, and may be empty, unbounded or in pieces.
    """
    from scipy.linalg import eigvals  # Slow to import.

    count = len(slopes) // 2
    if (critical := _critical(count, size, df)) == np.inf:
        return [(-np.inf, np.inf)]
    # The test accepts where this matrix, a quadratic in theta, is positive definite.
    margin = critical * cov - np.outer(slopes, slopes)
    halves = np.vsplit(margin, 2)
    (constant, cross), (_, square) = (np.hsplit(half, 2) for half in halves)
    linear = -cross - cross.T
    zero, eye = np.zeros((count, count)), np.abs(margin).max() * np.eye(count)
    with np.errstate(all="ignore"):
        roots = eigvals(
            np.block([[zero, eye], [-constant, -linear]]),
            np.block([[eye, zero], [zero, square]]),
        )
    roots = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)

    def accepts(theta: float) -> bool:
        return np.linalg.eigvalsh(constant + theta * linear + theta**2 * square)[0] > 0

    far = 2 * np.abs(roots).max(initial=0) + 1
    inside = [-far, *(roots[1:] + roots[:-1]) / 2, far]
    pieces = zip(pairwise([-np.inf, *roots, np.inf]), inside, strict=False)
    accepted = [piece for piece, theta in pieces if accepts(theta)]
    return core.union((unit * low, unit * high) for low, high in accepted)


def _highest(form: Array, centre: Array, root: Array) -> float:
    """Return the maximum of ``x @ form @ x`` over ``x = centre + root @ w``, |w| <= 1.

    That is the minimum of Lagrange's dual, which is convex, so no peak can be missed.
    """
    from scipy.optimize import minimize_scalar  # Slow to import.

    curves, axes = np.linalg.eigh(root.T @ form @ root)
    tilt, top = axes.T @ root.T @ form @ centre, max(curves[-1], 0)
    reach = np.linalg.norm(tilt) + 1e-300

    def dual(log_share: float) -> float:
        extra = reach * np.exp(log_share)
        return top + extra + np.sum(tilt**2 / (top - curves + extra))

    return centre @ form @ centre + minimize_scalar(dual, bounds=(-40, 0)).fun


def combined_instrument(
    slopes: Array, cov: Array, size: float, unit: float = 1, df: float = np.inf
) -> list[Piece]:
    """Return a set for the 2SLS estimand, when the steps of z have different effects.

    The arguments are those of `anderson_rubin`, for orthonormal instruments. The set
    holds the estimand of every reduced form and first stage within that test's critical
    distance of ours, so it is valid however weak the first stage, and never empty.
    """
    from scipy.optimize import brentq

    count = len(slopes) // 2
    (reduced_form, stage), eye = np.split(slopes, 2), np.eye(count)
    critical, (variances, axes) = _critical(count, size, df), np.linalg.eigh(cov)
    if critical == np.inf:
        return [(-np.inf, np.inf)]
    root = axes * np.sqrt(critical * variances.clip(0))

    def margin(angle: float, sign: int) -> float:
        """Is positive if some such estimand, times `sign`, exceeds the angle's tangent."""
        cross, square = sign * np.cos(angle) / 2, -np.sin(angle)
        return _highest(np.kron([[0, cross], [cross, square]], eye), slopes, root)

    def end(sign: int) -> float:
        if margin(np.pi / 2, sign) > -core.ROUNDING * stage @ stage:
            return sign * np.inf  # The first stage may be zero.
        start = np.arctan(sign * reduced_form @ stage / (stage @ stage))
        return sign * unit * np.tan(brentq(margin, start - 1e-9, np.pi / 2, (sign,)))

    return [(end(-1), end(1))]


def product(signal: Piece | None, theta1: Iterable[Piece]) -> list[Piece]:
    """Return every s times theta1 (step 4; the paper prints min for the upper end)."""
    if signal is None:
        return []
    return core.union(theory.product_range(signal, piece) for piece in theta1)
