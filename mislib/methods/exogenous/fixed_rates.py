"""The steps that estimators of fixed error rates share.

Each finds theta1 = beta / s, and the sum and the product of the two roots alpha0 and
1 - alpha1. The roots differ by s, so a quadratic finishes the job.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from mislib import core
from mislib.core import Array, Caution, Fit, Linearised, Sample

NAMES = ("beta", "alpha0", "alpha1")
ALTERNATIVES = (
    "For an exogenous treatment, mislib.exogenous_bounds gives bounds. "
    "With an instrument, mislib.iv_bounds and mislib.sharp_set give bounds, and "
    "mislib.robust_interval gives a confidence set that needs no estimate."
)
NO_EFFECT = (
    "The estimated effect is exactly zero, so the outcome says nothing about the error "
    f"rates. {ALTERNATIVES}"
)


def line(target: Array, moments: Array, weights: Array) -> tuple[Array, Array]:
    """Fit `target`, over the cells, as an intercept plus a slope times the report."""
    one, t = moments[..., 0, 0], moments[..., 0, 1]

    def level(values: Array) -> Array:
        return (weights * one * values).sum(-1) / (weights * one * one).sum(-1)

    rest = t - one * level(t)[..., None]
    slope = (weights * rest * target).sum(-1) / (weights * rest * rest).sum(-1)
    return level(target) - slope * level(t), slope


def wald(moments: Array, weights: Array) -> Array:
    """Return theta1, the IV estimand (Lemma 2.2 of DiTraglia and García-Jimeno)."""
    return line(moments[..., 1, 0], moments, weights)[1]


def discriminant(roots: Array) -> Array:
    """Return s squared, from ``(theta1, sum, product)`` on the last axis."""
    return roots[..., 1] ** 2 - 4 * roots[..., 2]


def solve_rates(roots: Array) -> Array:
    """Return ``(beta, alpha0, alpha1)``, from ``(theta1, sum, product)``."""
    theta1, total, s = roots[..., 0], roots[..., 1], np.sqrt(discriminant(roots))
    return np.stack([s * theta1, (total - s) / 2, 1 - (total + s) / 2], axis=-1)


def require_higher_moments(sample: Sample, advice: str = ALTERNATIVES) -> None:
    """Refuse a binary outcome, which the equations would mistake for the treatment."""
    if sample.y.has_two_values(sample.rows):
        raise core.NotIdentifiedError(
            f"{sample.y.name!r} takes two values, so its mean fixes its variance and "
            "skewness. This method's assumptions about the error's higher moments then "
            f"hold only on a knife edge, at special values of the means. {advice}"
        )


def require_effect(theta1: float) -> None:
    """Refuse an effect of zero, given in standard deviations of the outcome."""
    if abs(theta1) < core.ROUNDING:
        raise core.NotIdentifiedError(NO_EFFECT)


def rates_from(roots: Linearised) -> Linearised:
    """Solve the quadratic, or say that it has no real solution."""
    if not (value := discriminant(roots.value)) > 0:
        raise core.NotIdentifiedError(
            f"No real error rates fit this sample: the discriminant is {value:.3g}, "
            "and must be positive. The effect may be too small to reveal the rates, or "
            f"an assumption may fail. {ALTERNATIVES}"
        )
    return roots.through(solve_rates)


def _doubt_rates(
    names: Sequence[str], values: core.Values, errors: core.Values
) -> list[Caution]:
    """Caution against impossible rates, and rates that the data barely determine."""
    found = core.not_probabilities(values, names)
    # Beyond this, a 95% interval spans all the rates that are plausible at all.
    if vague := [name for name in names if errors[name] > 0.125]:
        found += core.weakly_identified(
            f"The error rates are weakly identified ({vague[0]} has a standard error of "
            f"{errors[vague[0]]:.2g}), so normal intervals may mislead. {ALTERNATIVES}"
        )
    return found


def rate_fit(
    params: Linearised,
    moments: core.OutcomeMoments,
    tests: Mapping[str, core.ChiSquared],
    remarks: Sequence[core.Remark],
    names: Sequence[str] = NAMES,
) -> Fit:
    """Return the fit of an effect and then error rates, in the outcome's own units."""
    effect, *rates = names
    units = np.diag([moments.scale, *np.ones(len(rates))])
    return Fit(
        names,
        params.mapped(units @ params.value, units),
        tests=tests,
        remarks=[*remarks, *moments.remarks],
        effects=[effect],
        rates=[rates],
        doubts=partial(_doubt_rates, rates),
    )
