"""An exogenous treatment, with a variable that may also shift the outcome (Lewbel)."""

from functools import partial
from typing import Unpack

import numpy as np

from mislib import core
from mislib.core import Array, Data, Fit, Names, Sample
from mislib.methods.exogenous import fixed_rates
from mislib.registry import method


def _regression(moments: Array) -> tuple[Array, Array]:
    """Return Cov(y, t) in each cell, and the three terms that it is linear in."""
    p = moments[..., 0, 1]
    terms = np.stack([p * (1 - p), p - 1, -p], axis=-1)
    return moments[..., 1, 1] - p * moments[..., 1, 0], terms


def coefficients(moments: Array, weights: Array) -> Array:
    """Return theta1 times (1, B0, B1): equation 4 of DiTraglia and García-Jimeno 2015."""
    covariances, terms = _regression(moments)
    weighted = np.swapaxes(terms, -1, -2) * weights
    if len(weights) == 3:  # Solving directly keeps twice as many digits.
        return np.linalg.solve(terms, covariances[..., None])[..., 0]
    return np.linalg.solve(weighted @ terms, weighted @ covariances[..., None])[..., 0]


def conditions(moments: Array, params: Array) -> Array:
    """Return each cell's distance from equation 4."""
    covariances, terms = _regression(moments)
    return covariances - (terms * params[..., None, :]).sum(axis=-1)


def sum_and_product(params: Array) -> Array:
    """Return theta1, and the sum and product of alpha0 and 1 - alpha1."""
    theta1 = params[..., 0]
    b0, b1 = params[..., 1] / theta1, params[..., 2] / theta1
    return np.stack([theta1, 1 + b0 - b1, b0], axis=-1)


def _require_three_first_stages(sample: Sample) -> None:
    """Refuse an instrument that does not give three points to fit a parabola through."""
    treatment, cells = sample.t, sample.cells
    if len(cells) < 3:
        raise core.NotIdentifiedError(
            f"This method needs three or more values of {cells.name!r}, which has two. "
            "With two, mislib.mahajan assumes more and identifies the effect."
        )
    reported = core.cell_means(sample, cells, lambda block: treatment.at(block)[None])
    if np.sum(np.diff(np.sort(reported.value[:, 0])) > 1e-6) < 2:
        raise core.NotIdentifiedError(
            f"The mean of {treatment.name!r} must differ between at least three values "
            f"of {cells.name!r}."
        )


def _fit_lewbel(sample: Sample) -> Fit:
    _require_three_first_stages(sample)
    cells = sample.cells
    small = core.check_cell_sizes(sample, cells, weighting=len(cells) > 3)
    stage = core.first_stage(sample)
    start = partial(coefficients, weights=core.cell_shares(sample, cells))
    net = core.NetOutcome(sample, cells, 1, within_cells=True)
    found = net.solve(lambda moments: start(moments)[..., 0])
    params, tests = core.efficient_gmm(sample, found.moments, conditions, start)
    fixed_rates.require_effect(params.value[0])
    rates = fixed_rates.rates_from(params.through(sum_and_product))
    return fixed_rates.rate_fit(rates, found, tests, small).with_stage(stage)


@method(
    "Exogenous treatment; rates and effect fixed across z", row=5, z_values=(3, np.inf)
)
def lewbel(
    data: Data, *, y: str, t: str, z: Names, **shared: Unpack[core.Options]
) -> core.Estimate:
    r"""Estimate an exogenous, misreported treatment's effect, letting z shift y directly.

    This solves equation 4 of DiTraglia and García-Jimeno (2015) across the values of `z`.
    Three values give a closed form, and more give efficient GMM:

    .. math::
        \operatorname{Cov}(Y, T \mid Z = k)
        = \frac{\beta}{s}\, (p_k - \alpha_0)(1 - \alpha_1 - p_k).

    See :prf:ref:`dg15-equation-4` and :prf:ref:`dg15-section-3` in
    :doc:`/book/problem/exogenous`.

    Parameters
    ----------
    {data y t cells shared}

    Returns
    -------
    Estimate
        ``beta``, ``alpha0`` and ``alpha1``; with four or more values of `z`,
        ``tests["overidentification"]``.

    Examples
    --------
    >>> import mislib
    >>> design = mislib.designs.DiTragliaGarciaJimeno(rho=0, p_star=(0.2, 0.5, 0.9))
    >>> people = design.population().assign(y=lambda d: d["y"] + d["z"] ** 2)
    >>> mislib.lewbel(people, y="y", t="t", z="z").params.round(9).to_dict()
    {'beta': 1.0, 'alpha0': 0.1, 'alpha1': 0.2}
    """
    sample = core.resolve(data, {"y": y, "t": t, "z": z}, shared)
    assumptions = (
        "the true treatment is exogenous given z; its effect is the same at every z; "
        "fixed, non-differential error rates"
    )
    return core.finish(sample, _fit_lewbel, "Lewbel", assumptions, degree=1).estimate()
