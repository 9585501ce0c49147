"""Draw the sums that estimators need from Haider and Stephens' designs, without a frame.

Within a cell of (z, t_star, t) the outcomes are independent draws of one error. So we
draw the size of each cell first, and then its sums.
"""

import numpy as np

from mislib.core import Array, DataError
from mislib.core.kernels import kernel
from mislib.designs.hs20 import ERRORS, HaiderStephens


def _cells(
    design: HaiderStephens, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return counts [sample, z, t_star, t], then y's mean and scale at each t_star."""
    if design.gap or design.psi or design.shift:
        raise DataError("These sums need a design with no selection and no control.")
    p_star = np.array(design.p_star)
    truth = design.shares[:, None] * np.column_stack([1 - p_star, p_star])
    yes = np.column_stack([design.alpha0, np.subtract(1, design.alpha1)])
    chances = truth[..., None] * np.stack([1 - yes, yes], axis=-1)
    counts = rng.multinomial(shape[1], chances.ravel(), shape[0])
    return (
        counts.reshape(-1, *chances.shape),
        design.intercept + design.beta * np.arange(2.0),
        design.error_sd * np.array(ERRORS[design.errors][0]),
    )


def _observed(sums: Array) -> Array:
    """Turn sums [sample, z, t_star, t, power] into the layout of `power_sums`."""
    return np.stack([sums.sum(axis=(2, 3)), sums[:, :, :, 1].sum(axis=2)], axis=-1)


def normal_sums(
    design: HaiderStephens, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Draw `power_sums` of degree two for (samples, n), at a cost that is free of n.

    This is exact. The sum of m standard normals is sqrt(m) times one of them, and their
    sum of squares about the mean is an independent chi-squared with m - 1 degrees.
    """
    if ERRORS[design.errors][1]:
        raise DataError(f"errors={design.errors!r} is not normal: use row_sums.")
    counts, means, scales = _cells(design, shape, rng)
    mean, scale = means[:, None], scales[:, None]
    normal = rng.standard_normal(counts.shape) * (counts > 0)
    chi_squared = 2 * rng.standard_gamma((counts - 1).clip(0) / 2)
    first = scale * np.sqrt(counts) * normal
    second = scale**2 * (normal**2 + chi_squared)
    powers = [
        counts,
        counts * mean + first,
        counts * mean**2 + 2 * mean * first + second,
    ]
    return _observed(np.stack(powers, axis=-1))


@kernel
def _add_rows(
    counts: Array,
    means: Array,
    scales: Array,
    folded: bool,
    rng: np.random.Generator,
    sums: Array,
) -> None:
    for cell in np.ndindex(counts.shape):
        t_star, totals = cell[2], sums[cell]
        mean, scale = float(means[t_star]), float(scales[t_star])
        for _ in range(counts[cell]):
            noise = rng.standard_normal()
            if folded:
                noise = abs(noise) - np.sqrt(2 / np.pi)
            y, power = mean + scale * noise, 1.0
            for a in range(len(totals)):
                totals[a] += power
                power *= y


def row_sums(
    design: HaiderStephens,
    shape: tuple[int, int],
    rng: np.random.Generator,
    degree: int,
) -> Array:
    """Draw `power_sums` of any degree for (samples, n), from every person's error."""
    counts, means, scales = _cells(design, shape, rng)
    sums = np.zeros((*counts.shape, degree + 1))
    _add_rows(counts, means, scales, ERRORS[design.errors][1], rng, sums)
    return _observed(sums)
