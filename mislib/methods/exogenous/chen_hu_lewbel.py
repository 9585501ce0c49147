"""An exogenous treatment and no instrument: two estimators of Chen, Hu and Lewbel.

We derive them from the assumptions as Haider and Stephens (2020, A.8) describe them.
Given the report, the outcome is a mixture of two distributions. Each map below finds
the two means from the first three moments of those two mixtures, given as
``moments[..., t, power]``.
"""

from functools import partial
from typing import Literal, Unpack

import numpy as np

from mislib import core
from mislib.core import Array, Caution, Data, Fit, Sample
from mislib.methods.exogenous import fixed_rates
from mislib.registry import method


def _gap(values: Array) -> Array:
    return values[..., 1] - values[..., 0]


def means_if_equal_moments(moments: Array) -> Array:
    """Return the two latent means, if the errors share a variance and third moment."""
    mean, square, cube = np.moveaxis(moments[..., 1:], -1, 0)
    gap = _gap(mean)
    spread = _gap(square - mean**2) / gap
    skew = _gap(cube - 3 * mean * square + 2 * mean**3) / gap
    beta = np.sign(gap.real) * np.sqrt(gap**2 + 3 * spread**2 - 2 * skew)
    middle = (mean.sum(axis=-1) + spread) / 2
    return np.stack([middle - beta / 2, middle + beta / 2], axis=-1)


def cubic_roots(moments: Array) -> Array:
    """Return, in rising order, the three means at which a mixture has no skew."""
    mean, square, cube = np.moveaxis(moments[..., 1:], -1, 0)
    b2, b3 = _gap(square) / _gap(mean), _gap(cube) / _gap(mean)
    a2, a3 = square[..., 0] - b2 * mean[..., 0], cube[..., 0] - b3 * mean[..., 0]
    # Viete's solution of 2 m**3 - 3 b2 m**2 + (b3 - 3 a2) m + a3 = 0.
    centre, linear = b2 / 2, (b3 - 3 * a2) / 2
    radius = np.sqrt(centre**2 - linear / 3)
    height = linear * centre - 2 * centre**3 + a3 / 2
    angle = np.arccos(-height / (2 * radius**3))[..., None] / 3
    turns = np.pi * np.array([2, 4, 0]) / 3
    return centre[..., None] + 2 * radius[..., None] * np.cos(angle + turns)


def means_if_no_skew(moments: Array) -> Array:
    """Return the two latent means, if neither error is skewed: the outer roots."""
    roots = cubic_roots(moments)
    rises = _gap(moments[..., 1]).real[..., None] > 0
    return np.where(rises, roots[..., [0, 2]], roots[..., [2, 0]])


def parameters(latent: Array, moments: Array, p: Array) -> Array:
    """Return ``(beta, alpha0, alpha1)`` by Bayes' rule, given the share p reporting 1."""
    beta = _gap(latent)
    treated = (moments[..., 1] - latent[..., :1]) / beta[..., None]
    missed, found = (1 - p) * treated[..., 0], p * treated[..., 1]
    p_star = missed + found
    return np.stack([beta, (p - found) / (1 - p_star), missed / p_star], axis=-1)


_MEANS = {"equal_moments": means_if_equal_moments, "no_skew": means_if_no_skew}


def by_report(pooled: Array) -> Array:
    """Turn the moments of one pooled cell into those of the cells t = 0 and t = 1."""
    yes = pooled[..., 0, :, 1]
    sums = np.stack([pooled[..., 0, :, 0] - yes, yes], axis=-2)
    return sums / sums[..., :1]


def identify(assume: str, pooled: Array) -> Array:
    """Return ``(beta, alpha0, alpha1)`` from the moments of the whole sample."""
    moments = by_report(pooled)
    return parameters(_MEANS[assume](moments), moments, pooled[..., 0, 0, 1])


def _doubt_piles(sample: Sample) -> list[Caution]:
    if not (piles := core.Range(sample).piles).all() or piles.sum() <= 1 / 3:
        return []
    return core.contradicted(
        f"{piles.sum():.0%} of {sample.y.name!r} lies at its two limits. This method is "
        "apt to mistake those piles for the treated and the untreated."
    )


def _fit_mixtures(assume: str, sample: Sample) -> Fit:
    fixed_rates.require_higher_moments(sample)
    cautions = _doubt_piles(sample) + core.check_cell_sizes(sample, sample.reports)
    if sample.controls:  # Refuse a report that they determine.
        core.Regressions(sample, [sample.t]).basis([sample.t])

    def theta1(pooled: Array) -> Array:
        beta, alpha0, alpha1 = np.moveaxis(identify(assume, pooled), -1, 0)
        return beta / (1 - alpha0 - alpha1)

    found = core.NetOutcome(sample, sample.everyone, 3).solve(theta1)
    moments = by_report(found.moments.value)
    fixed_rates.require_effect(float(_gap(moments[:, 1])))
    with np.errstate(all="ignore"):
        if not np.isfinite(identify(assume, found.moments.value)).all():
            raise core.NotIdentifiedError(
                f"No two real means fit the moments of {sample.y.name!r} under "
                f"assume={assume!r}. The effect may be too small, or the assumption may "
                "fail."
            )
    if assume == "no_skew" and np.prod(cubic_roots(moments)[1] - moments[:, 1]) > 0:
        cautions += core.weakly_identified(
            "The cubic's middle root is not between the two observed means, so another "
            "pair of its roots fits as well. The outer pair is reported."
        )
    rates = found.moments.through(partial(identify, assume))
    return fixed_rates.rate_fit(rates, found, {}, cautions)


@method("Exogenous treatment; equal error moments in both arms", row=6)
def chen_hu_lewbel(
    data: Data,
    *,
    y: str,
    t: str,
    assume: Literal["equal_moments", "no_skew"] = "equal_moments",
    **shared: Unpack[core.Options],
) -> core.Estimate:
    r"""Estimate an exogenous, misreported treatment's effect with no instrument.

    The shape of the outcome's distribution does all the work, so the answer is only as
    good as the assumption about it. An outcome piled at its limits, such as weeks worked,
    breaks it. That draws a warning, as do gross outliers and rates that would make the
    report almost noise. With :math:`b, G_2, G_3` the gaps between the two reports in the
    outcome's mean, variance and third central moment, the default is

    .. math::
        \beta = \operatorname{sign}(b) \sqrt{b^2 + 3 (G_2 / b)^2 - 2 G_3 / b}.

    See :prf:ref:`chl-equal-moments` and :prf:ref:`chl-no-skew` in
    :doc:`/book/problem/exogenous`.

    Parameters
    ----------
    {data y t}
    assume : {"equal_moments", "no_skew"}
        That the error has the same variance and third moment at both true treatments
        (Chen, Hu and Lewbel 2008a), or a third moment of zero at both (2008b). The
        second also needs the two variances to differ by less than ``beta**2 / 3``.
    {shared}

    Returns
    -------
    Estimate
        ``beta``, ``alpha0`` and ``alpha1``.

    Examples
    --------
    >>> import mislib
    >>> people = mislib.designs.DiTragliaGarciaJimeno(rho=0).population()
    >>> mislib.chen_hu_lewbel(people, y="y", t="t").params.round(9).to_dict()
    {'beta': 1.0, 'alpha0': 0.1, 'alpha1': 0.2}
    """
    core.check_choice("assume", assume, list(_MEANS))
    sample = core.resolve(data, {"y": y, "t": t}, shared)
    title = f"Chen, Hu and Lewbel ({assume.replace('_', ' ')})"
    shape = "no skew" if assume == "no_skew" else "the same variance and third moment"
    assumptions = (
        "the true treatment is exogenous; given it, the report says nothing about "
        f"the outcome; the error has {shape} at both true treatments"
    )
    fit = partial(_fit_mixtures, assume)
    return core.finish(sample, fit, title, assumptions, degree=3).estimate()
