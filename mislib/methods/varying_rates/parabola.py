"""The identification maps of Haider and Stephens (2020).

When the error rates keep one sum, Cov(y, t | z) is a parabola in E[y | z]. Its roots
are the intercept and the intercept plus beta. Fitting it through three points is the
paper's closed form.
"""

import numpy as np

from mislib.core import Array


def points(moments: Array) -> tuple[Array, Array]:
    """Return E[y | z] and Cov(y, t | z), from moments indexed [cell, a, b]."""
    means = moments[..., 1, 0]
    return means, moments[..., 1, 1] - means * moments[..., 0, 1]


def parabola(moments: Array, weights: Array) -> Array:
    """Return (c0, c1, c2), the least-squares parabola through the cells' `points`."""
    means, covariances = points(moments)

    def average(values: Array) -> Array:
        return (weights * values).sum(-1, keepdims=True) / weights.sum()

    # Orthogonal polynomials keep their digits when the means are close together.
    centre = average(means)
    linear = means - centre
    spread = average(linear**2)
    lean = average(linear**3) / spread
    square = linear**2 - lean * linear - spread
    c2 = average(covariances * square) / average(square**2)
    slope = average(covariances * linear) / spread - c2 * lean
    height = average(covariances) - c2 * spread
    c0 = height - slope * centre + c2 * centre**2
    return np.concatenate([c0, slope - 2 * c2 * centre, c2], axis=-1)


def conditions(moments: Array, c: Array) -> Array:
    """Return each cell's distance from the parabola: equations 2 and 8 together."""
    means, covariances = points(moments)
    return covariances - c[..., :1] - means * (c[..., 1:2] + means * c[..., 2:])


def discriminant(c: Array) -> Array:
    """Return a positive multiple of the paper's D3. It is s squared under exogeneity."""
    return c[..., 1] ** 2 - 4 * c[..., 0] * c[..., 2]


def effect(c: Array) -> Array:
    """Return beta: equation 9, with the sign that equation 10 picks."""
    return -np.sqrt(discriminant(c)) / c[..., 2]


def variance_line(moments: Array, c: Array) -> tuple[Array, Array]:
    """Return two terms of each cell that homoskedasticity puts on a line (equation 53).

    They are ``Var(y) + beta**2 p*(1 - p*)`` and ``2 Cov(y, t)``; the slope is beta / s.
    """
    means, covariances = points(moments)
    bump = -(c[..., :1] + means * c[..., 1:2]) / c[..., 2:] - means**2
    return moments[..., 2, 0] - means**2 + bump, 2 * covariances


def latent(moments: Array, c: Array, beta: Array) -> tuple[Array, Array]:
    """Return the intercept and each p*, for either sign of beta (equation 2)."""
    intercept = -c[..., 1:2] / (2 * c[..., 2:]) - beta / 2
    return intercept, (moments[..., 1, 0] - intercept) / beta


def rates(moments: Array, p_star: Array, s: Array) -> Array:
    """Return the sum of the rates, then each alpha0, then each alpha1."""
    alpha0 = moments[..., 0, 1] - s * p_star
    return np.concatenate([1 - s, alpha0, 1 - s - alpha0], axis=-1)
