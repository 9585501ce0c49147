"""Least squares and IV, corrected by error rates from another study."""

from functools import partial
from typing import Unpack

import numpy as np

from mislib import core, theory
from mislib.core import Array, Block, Caution, Data, Fit, Linearised, Names, Sample
from mislib.methods.differential.tails import alarm, t_ratios, tails
from mislib.registry import method

Rate = float | tuple[float, float]


def _reliability(moments: Array, rates: Array) -> Array:
    """Take the naive slope, the share who say yes and the variance that controls leave."""
    _, p, v = core.entries(moments)
    return np.expand_dims(theory.reliability(v, p, *core.entries(rates)), -1)


def _effect(moments: Array, rates: Array, is_iv: bool) -> Array:
    (b, p, v), alphas = core.entries(moments), core.entries(rates)
    if is_iv:
        return np.expand_dims(theory.corrected_iv(b, *alphas), -1)
    return np.expand_dims(theory.corrected_ols(b, v, p, *alphas), -1)


def _read_rate(name: str, given: object) -> Array:
    """Return a rate and its standard error."""
    parts = core.as_list(given)
    try:
        rate, error = np.array(parts + [0] * (len(parts) == 1), float)
    except (TypeError, ValueError):
        rate = error = np.nan
    if not (0 <= rate < 1 and 0 <= error <= 0.5):
        raise core.DataError(
            f"{name}={given!r} must be a rate from 0 to below 1, or a pair of such a rate "
            "and its standard error, as in (0.1, 0.02)."
        )
    return np.array([rate, error])


def _fit_corrected(rates: Array, errors: Array, sample: Sample) -> Fit:
    report, is_iv = sample.t, bool(sample.instruments)
    naive = core.TwoStage(sample, report)
    model, t = naive.model, report.name
    rest = model.residual(model.form(report))

    # Fitting the controls takes up a part of the errors' variance too.
    kept = 1 if is_iv else 1 - model.used_up()

    def features(block: Block) -> Array:
        return np.array([report.at(block), model.at(rest, block) ** 2 / kept])

    means = core.cell_means(sample, sample.everyone, features)
    moments = core.stack(model.linearise([naive.slope]), means)
    point = moments.value
    if not rates[0] < point[1] < 1 - rates[1]:
        raise core.NotIdentifiedError(
            f"The data contradict these rates: {point[1]:.1%} say yes in {t!r}, but the "
            f"rates allow only {rates[0]:.1%} to {1 - rates[1]:.1%}."
        )
    cautions = [] if is_iv else _check_reliability(sample, moments, rates, errors)
    beta = moments.through(lambda m: _effect(m, rates, is_iv))
    slopes = core.jacobian(lambda r: _effect(point, r, is_iv), rates)
    params = beta.mapped(np.append(beta.value, rates), np.eye(3, 1))
    return Fit(
        ["beta", "alpha0", "alpha1"],
        core.stack(params, model.linearise(naive.take_up)) if is_iv else params,
        naive.stages,
        remarks=cautions,
        rates=[("alpha0", "alpha1")],
        is_ratio=True,
        outside=np.vstack([slopes, np.eye(2)]) * errors,
    )


def _check_reliability(
    sample: Sample, moments: Linearised, rates: Array, errors: Array
) -> list[Caution]:
    """Refuse rates that leave the report no true variance, and doubt too little."""
    kept = moments.through(lambda m: _reliability(m, rates))
    if kept.value[0] <= 0:
        raise core.NotIdentifiedError(
            "The data contradict these rates: their errors alone would make "
            f"{sample.t.name!r} vary more than it does, once the controls are held fixed."
        )
    slopes = core.jacobian(lambda r: _reliability(moments.value, r), rates)
    moves = slopes * errors
    variance = core.covariance(sample, kept) + moves @ moves.T
    if kept.value[0] ** 2 >= core.WEAK_F * variance:
        return []
    return core.weakly_identified(
        f"At these rates only {kept.value[0]:.0%} of the variance of {sample.t.name!r} is "
        "true, which is too close to none to divide by. The interval is unreliable."
    )


@core.checked_arithmetic()
def _contradiction(
    sample: Sample, rates: Array, errors: Array, df: float
) -> list[Caution]:
    """Return a caution if, in some kind of row, too few or too many say yes."""
    cells = list(tails(sample, [sample.y, *sample.instruments, *sample.controls]))
    marks = sample.spread(np.array([cell.rows for cell in cells]))
    yes, noise = sample.values(sample.t), rates * (1 - rates)
    too_few = t_ratios(sample, marks, rates[0] - yes, noise[0], errors[0])
    too_many = t_ratios(sample, marks, rates[1] - (1 - yes), noise[1], errors[1])
    ratios = np.maximum(too_few, too_many)
    if ratios.max() < alarm(df, 2 * len(cells)):
        return []
    worst = cells[ratios.argmax()]
    share = np.average(yes, weights=sample.shares() * worst.rows)
    return core.contradicted(
        f"The data contradict these rates: where {worst}, {share:.1%} "
        f"say yes in {sample.t.name!r}, but the rates allow only {rates[0]:.1%} to "
        f"{1 - rates[1]:.1%}. They are wrong for these people, or they vary."
    )


@method("The given rates; non-differential errors", row=22, target="compliers")
def known_rates(
    data: Data,
    *,
    y: str,
    t: str,
    z: Names | None = None,
    alpha0: Rate,
    alpha1: Rate,
    **shared: Unpack[core.LinearOptions],
) -> core.Estimate:
    r"""Correct least squares or IV with error rates from another study.

    The rates must hold for these people, at every value of the outcome, the instruments
    and the controls. With :math:`s = 1 - \alpha_0 - \alpha_1` and the naive slopes b,

    .. math::
        \beta = s\, b_{IV}, \qquad \beta = \frac{s\, b_{OLS}}{1 - \sigma^2 / v}, \qquad
        \sigma^2 = p^* \alpha_1 (1 - \alpha_1) + (1 - p^*) \alpha_0 (1 - \alpha_0),

    where v is the variance that k controls leave of the report, over 1 - k / n. This comes
    from outside the book's five papers. See :prf:ref:`known-rates` in
    :doc:`/book/differential/validation`.

    Parameters
    ----------
    {data y t}
    z : str or list of str, optional
        The instruments, as for `iv`. Without them, the method is least squares, and
        cannot take `absorb`.
    alpha0, alpha1 : float or (float, float)
        The false-positive and false-negative rates: each a number, or a pair of its
        estimate and standard error. The two estimates are taken to be independent of
        each other and of these data. All `by` groups share them.
    {shared}

    Returns
    -------
    Estimate
        ``beta``, whose standard error includes the rates', and the rates as given.

    Raises
    ------
    NotIdentifiedError
        If the rates leave nobody treated, nobody untreated, or no true variance.

    Notes
    -----
    It warns if the share who say yes is clearly outside what the rates allow, at low or
    high values of the outcome, or of the first seven instruments and controls. Most wrong
    rates pass that check, and so do most differential errors.

    Examples
    --------
    >>> import mislib
    >>> data = mislib.datasets.load("k401k")
    >>> fit = mislib.known_rates(
    ...     data, y="nettfa", t="p401k", z="e401k", alpha0=0, alpha1=(0.1, 0.02)
    ... )
    >>> print(fit.params["beta"].round(2))
    24.09
    """
    pairs = [_read_rate("alpha0", alpha0), _read_rate("alpha1", alpha1)]
    rates, errors = np.transpose(pairs)
    if rates.sum() >= 1:
        raise core.DataError(f"The rates sum to {rates.sum():g}, and not to below 1.")
    if z is None and core.as_list(shared.get("absorb")):
        raise core.DataError(
            "known_rates cannot take absorb= without z, since small groups' effects take "
            "up part of the errors' variance. For a few large groups, use controls."
        )
    roles = {"y": y, "t": t} | ({} if z is None else {"z": z})
    sample = core.resolve(
        data, roles, shared, linear_z=True, linear_controls=z is not None
    )
    model = "the true treatment is exogenous" if z is None else "a valid instrument"
    found = core.finish(
        sample,
        partial(_fit_corrected, rates, errors),
        f"{'Least squares' if z is None else 'IV'} with known error rates",
        f"{model}; the given rates hold for everyone; non-differential errors",
        target="compliers",
    )
    note = "The rates are taken as exact. If they are estimates, give their errors too."
    if errors.any():
        note = "The standard errors include those of the rates."
    cautions = _contradiction(sample, rates, errors, found.report.df)
    return found.adding(note, *cautions).estimate()
