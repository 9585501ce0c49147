"""The estimators in Haider and Stephens' tables, for many samples' `power_sums` at once.

They are the library's estimators, to rounding. An estimate that does not exist is NaN.
"""

from functools import partial

import numpy as np

from mislib.core import Array
from mislib.methods.exogenous import chen_hu_lewbel, lewbel
from mislib.methods.exogenous import mahajan_frazis as exogenous
from mislib.methods.exogenous.fixed_rates import solve_rates, wald
from mislib.methods.higher_moments import estimator as higher_moments
from mislib.methods.varying_rates.parabola import effect, parabola
from mislib.methods.varying_rates.size_bounds import lower_bound
from mislib.replication.studies.batch import cell_moments, delta_method, linear_gmm

# Three cells fit three parameters exactly, so any weights will do.
_EQUAL = np.ones(3)


def _shares(sums: Array) -> Array:
    return sums[..., 0, 0] / sums[..., 0, 0].sum(axis=-1, keepdims=True)


def _pooled(sums: Array, degree: int) -> Array:
    return cell_moments(sums.sum(axis=1, keepdims=True), degree)


def closed_form(sums: Array) -> tuple[Array, Array]:
    """Return `varying_rates`' effect and standard error, from sums of degree two."""
    beta, error = delta_method(
        lambda moments: effect(parabola(moments, _EQUAL))[..., None], sums, 1
    )
    return beta[:, 0], error[:, 0]


def _proposition_1(moments: Array) -> Array:
    p, y, yt = moments[..., 0, 1], moments[..., 1, 0], moments[..., 1, 1]
    sign = np.sign((yt - y * p).sum(axis=-1, keepdims=True))
    return sign[..., 0] * lower_bound(sign * (y - yt) / (1 - p), sign * yt / p)


def table_2(sums: Array) -> dict[str, Array]:
    """Return the four rows of Table 2, from sums of degree two."""
    moments = cell_moments(sums, 1)
    (_, p), (y, yt) = np.moveaxis(_pooled(sums, 1)[:, 0], 0, -1)
    return {
        "ols": (yt - y * p) / (p * (1 - p)),
        "2sls": wald(moments, _shares(sums)),
        "varying_rates": closed_form(sums)[0],
        "lower_bound": _proposition_1(moments),
    }


def table_a4(sums: Array) -> dict[str, Array]:
    """Return the seven rows of Table A4, from sums of degree six.

    Frazis and Loewenstein's estimator takes z as one linear instrument. With a dummy for
    each value it would be Mahajan's.
    """
    moments, shares = cell_moments(sums, 1), _shares(sums)
    multipliers = np.vander(np.arange(3.0), 2, increasing=True)
    products = np.einsum("rk,kj,rkab->rjab", shares, multipliers, moments)
    lines = partial(exogenous.lines, weights=shares)
    thetas = partial(higher_moments.reduced_form, weights=shares)
    pooled = _pooled(sums, 3)
    with np.errstate(invalid="ignore"):
        rates = {
            "frazis_loewenstein": solve_rates(
                exogenous.sum_and_product(exogenous.lines(products, np.ones(2)))
            ),
            "mahajan": solve_rates(
                exogenous.sum_and_product(
                    linear_gmm(exogenous.conditions, lines, sums, 1)
                )
            ),
            "lewbel": solve_rates(
                lewbel.sum_and_product(lewbel.coefficients(moments, _EQUAL))
            ),
            "chen_hu_lewbel_a": chen_hu_lewbel.identify("equal_moments", pooled),
            "chen_hu_lewbel_b": chen_hu_lewbel.identify("no_skew", pooled),
            "higher_moments": solve_rates(
                higher_moments.sum_and_product(
                    linear_gmm(higher_moments.conditions, thetas, sums, 3)
                )
            ),
        }
    effects = {name: values[:, 0] for name, values in rates.items()}
    return {"varying_rates": closed_form(sums)[0]} | effects
