"""Moments and standard errors for thousands of simulated samples at once."""

import numpy as np

from mislib import core
from mislib.core import Array, kernel


@kernel
def _power_sums(y: Array, t: Array, z: Array, cells: int, degree: int) -> Array:
    sums = np.zeros((len(y), cells, 2, degree + 1))
    for sample in range(len(y)):
        for i in range(y.shape[1]):
            row, power = sums[sample, z[sample, i], t[sample, i]], 1.0
            for a in range(degree + 1):
                row[a] += power
                power *= y[sample, i]
    return sums


def power_sums(columns: dict[str, Array], cells: int, degree: int) -> Array:
    """Return the sums of ``y**a * t**b``, indexed [sample, cell, a, b]."""
    sums = _power_sums(columns["y"], columns["t"], columns["z"], cells, degree)
    return np.stack([sums.sum(axis=2), sums[:, :, 1]], axis=-1)


def cell_moments(sums: Array, degree: int) -> Array:
    """Return the cell means up to `degree`, laid out as the identification maps want."""
    return sums[..., : degree + 1, :] / sums[..., :1, :1]


def moment_covariance(sums: Array, degree: int) -> Array:
    """Return each cell's covariance of its means. The sums go up to twice `degree`."""
    a, b = np.divmod(np.arange(2 * degree + 2), 2)
    means = cell_moments(sums, 2 * degree)
    products = means[..., a[:, None] + a, b[:, None] | b]
    centres = means[..., a, b]
    return (products - centres[..., None] * centres[..., None, :]) / sums[..., :1, :1]


def _covariance(function: core.Map, sums: Array, degree: int) -> Array:
    """Return each sample's covariance of a map of the moments, by the delta method."""
    slopes = core.jacobian(function, cell_moments(sums, degree), 3)
    by_cell = slopes.reshape(*slopes.shape[:2], sums.shape[1], -1).swapaxes(1, 2)
    return (by_cell @ moment_covariance(sums, degree) @ by_cell.mT).sum(axis=1)


@np.errstate(all="ignore")
def delta_method(function: core.Map, sums: Array, degree: int) -> tuple[Array, Array]:
    """Apply an identification map to each sample; return values and standard errors.

    Both are NaN in a sample where the map has no real value.
    """
    values = function(cell_moments(sums, degree))
    variances = np.linalg.diagonal(_covariance(function, sums, degree))
    return values, np.where(np.isnan(values), np.nan, np.sqrt(variances))


def linear_gmm(
    conditions: core.Conditions, start: core.Map, sums: Array, degree: int
) -> Array:
    """Return each sample's two-step GMM estimate, for conditions linear in the parameters.

    One Newton step from `start` then lands on the minimum that `core.gmm` searches for.
    """
    moments = cell_moments(sums, degree)
    first = start(moments)
    gaps = conditions(moments, first)[..., None]
    noise = _covariance(lambda moved: conditions(moved, first[:, None]), sums, degree)
    slopes = core.jacobian(lambda moved: conditions(moments[:, None], moved), first)
    weighted = np.linalg.solve(noise, slopes).mT
    return first - np.linalg.solve(weighted @ slopes, weighted @ gaps)[..., 0]
