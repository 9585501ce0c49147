"""Least squares and IV when the true treatment is known for a subsample."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np

from mislib import core, theory
from mislib.core import Array, Data, Fit, Linearised, Names, Sample
from mislib.methods.differential.subsample import Subsample
from mislib.registry import method

_NULL = "non-differential errors"


def best_trust(cov: Array) -> Array:
    """Minimise the variance of a corrected mean, from the covariance of its two terms."""
    helps = cov[..., 1, 1] > 1e-12 * cov[..., 0, 0]  # Not if every row is validated.
    weight = theory.best_weight(-cov[..., 0, 1], np.where(helps, cov[..., 1, 1], 1))
    return np.where(helps, weight, 1)


class _Solution(NamedTuple):
    """The slope and any first stage, from the regressions `model` with this first `stage`.

    `terms` are each row's influence through the two parts of a corrected mean. Each
    influence is the product of a pair of `forms`.
    """

    values: Array
    terms: Array
    forms: Array
    model: core.Regressions
    stage: core.Index


class TwoPhase:
    """Regressions on the true treatment, read off corrected cross-products."""

    def __init__(self, sub: Subsample) -> None:
        self.sub, self.sample = sub, (sample := sub.sample)
        t = sample.t
        variables = [t, sample.y, *sample.instruments]
        self.reported = model = core.Regressions(sample, variables)
        self._true = model.columns(sub.rows, t, sub.truth)
        said = model.columns(sub.rows, t, t.at(sub.rows))
        true, seen = ((v * sub.mass) @ v.T for v in (self._true, said))
        self._moments = true, seen, model.products

    def solve(self, trust: float) -> _Solution:
        """Run the regression at this `trust`."""
        sample, products = self.sample, theory.corrected_mean(*self._moments, trust)
        model = self.reported.with_products(products)
        index = model.index(sample.t, model.basis(sample.instruments or [sample.t]))
        found = model.two_stage(sample.y, index)[:1]
        if sample.instruments:
            found.append(model.take_up(index))
        forms = np.array([one.products[0] for one in found]).swapaxes(0, 1)
        sub, true = self.sub, forms @ self._true
        said = np.dstack([model.at(forms, block) for block in core.blocks(sample.rows)])
        errors = said[1].copy()
        errors[:, sub.seen] = true[1]
        true[1] = self.reported.left_out(forms[0], errors)[:, sub.seen]
        said[1] = self.reported.left_out(forms[0], said[1])
        everyone = said.prod(axis=0)
        extra = everyone - sub.expand(everyone[:, sub.seen])
        terms = np.array([sub.expand(true.prod(axis=0)), extra]) / products[0, 0]
        values = np.array([one.value for one in found])
        return _Solution(values, terms, forms, model, index)

    def choose(self, first: _Solution) -> tuple[float, Array | float]:
        """Return the best trust, and for each row the best without its own cluster.

        `first` is the solution at a trust of one.
        A cluster's influence would look too small at a trust that was fitted to it.
        """
        terms = first.terms[:, 0]
        cov = core.covariance(self.sample, self.sub.linearised(np.zeros(2), terms))
        trust = float(best_trust(cov))
        if self.sample.is_population:
            return trust, trust
        units = core.unit_codes(self.sample)
        totals = np.array([np.bincount(units, self.sub.weight * row) for row in terms])
        return trust, best_trust((cov[..., None] - totals * totals[:, None]).T)[units]

    def linearised(self, solution: _Solution, trust: Array | float) -> Linearised:
        """Return a solution with its error, given the `trust` that each row's term has."""
        true, extra = solution.terms
        return self.sub.linearised(solution.values, true + trust * extra)

    def unseen(self, solution: _Solution, trust: float) -> Array:
        """Return the variance of the errors that matter, but were not met by chance.

        What a wrong report would add is known in every row. So the second phase's variance
        can also be had from the error rate of each report, smoothed by half an error.
        Any excess of that over the usual estimate is added, up to what one telling error
        of each report would bring. Where that is under 4%, enough errors were seen, and
        only then is the result exactly zero.
        """
        sub, t = self.sub, self.sample.t

        def terms(rows: Any) -> Array:
            said = t.at(rows)
            each = (self.reported.columns(rows, t, truth) for truth in (said, 1 - said))
            return np.prod([solution.forms @ columns for columns in each], axis=1)

        both = np.dstack(list(map(terms, core.blocks(core.positions(sub.sample.rows)))))
        # Each row's part in the variance, if it is validated and found right, or wrong.
        factor = sub.weight**2 * (1 - sub.chance).clip(0) / sub.chance**2
        right, wrong = factor * (both - trust * both[0]) ** 2
        said = self.sample.values(t)
        errors, expected, limit = said[sub.seen] != sub.truth, 0, 0
        for report in (0, 1):
            seen, chance = said[sub.seen] == report, sub.chance * (said == report)
            rate = sub.mass @ (seen & errors) / (sub.mass @ seen or 1)
            rate = (rate * seen.sum() + 0.5) / (seen.sum() + 1)
            expected += (rate * wrong + (1 - rate) * right) @ chance
            limit += wrong**2 @ chance / (wrong @ chance).clip(1e-300)
        usual = np.where(errors, wrong[:, sub.seen], right[:, sub.seen]).sum(axis=1)
        is_few = (limit > 0.04 * usual) & (not self.sample.is_population)
        return np.clip(expected - usual, core.ROUNDING * limit, limit) * is_few


def _rates(sub: Subsample, wrong: Array) -> Linearised:
    """Return the share of wrong reports among the untreated, and among the treated."""
    groups = np.array([1 - sub.truth, sub.truth])
    groups /= (groups @ sub.mass)[:, None]
    rates = groups @ (sub.mass * wrong)
    return sub.means(rates, groups * (wrong - rates[:, None]))


def _differential(model: TwoPhase) -> dict[str, core.ChiSquared]:
    """Test that, at each truth, the report and the outcome have no partial covariance.

    The variance is taken under the null, and is at least that of independence, since a
    Wald test over-rejects with few errors.
    """
    sub, pair, scores = model.sub, [model.sample.y, model.sample.t], []
    for status in (0, 1):
        kept = sub.truth == status
        with suppress(core.NotIdentifiedError):  # Too few rows say nothing.
            part = sub.part(kept, [*model.sample.instruments, *model.reported.controls])
            own = core.Regressions(part, pair)
            forms = own.forms(pair)
            rests = own.residual(forms)
            if not any(map(own.is_explained, forms, rests)):
                rests /= np.sqrt(np.diag(own.cov(rests, rests)))[:, None]
                scores.append(np.zeros(len(kept)))
                scores[-1][kept] = own.at(rests, sub.rows[kept]).prod(axis=0)
    if scores:
        terms = np.array(scores)
        found = sub.means(terms @ sub.mass, terms)
        cov = core.covariance(sub.sample, found)
        if not sub.sample.is_population:
            cov += np.diag(((terms != 0) @ sub.mass**2 - cov.diagonal()).clip(0))
        with suppress(core.NotIdentifiedError):
            test = core.wald_test(sub.sample, replace(found, cov=cov), _NULL)
            return {"non-differential_errors": test}
    return {}


def _fit_two_phase(probability: float | str | None, sample: Sample) -> Fit:
    sub, report = Subsample(sample, probability, ["within"]), sample.t
    if np.ptp(sub.truth) == 0:
        raise core.NotIdentifiedError(
            f"{sub.name!r} is {sub.truth[0]:g} in every validated row. Validate both "
            "treated and untreated people, and leave it missing only where it is unknown."
        )
    model = TwoPhase(sub)
    try:
        trust, without = model.choose(first := model.solve(1))
        best = model.solve(trust)
    except core.NotIdentifiedError as error:
        # Wrong chances can make the corrected moments those of no data at all.
        cause = [*(text for _, text in sub.doubt_chances(np.inf)), error][0]
        raise core.NotIdentifiedError(
            f"After correcting {report.name!r} by {len(sub.rows):,} validated rows: {cause}"
        ) from None
    main, wrong = model.linearised(best, without), report.at(sub.rows) != sub.truth
    effects = {"beta": main.take([0])}
    remarks = list[core.Remark]()
    try:
        with core.checked_arithmetic():
            effects["beta_alone"] = model.linearised(model.solve(0), 0).take([0])
    except core.NotIdentifiedError:
        remarks.append("The validated rows alone give no estimate.")
    if not sample.is_population:
        remarks.append(
            f"{len(sub.rows):,} rows are validated, and {wrong.sum():,} of their reports "
            f"are wrong. The other reports get a weight of {trust:.2f}."
        )
    # The first stage is that of the truth, which the report stood for.
    stages = first.model.stages(first.stage)
    unseen = model.unseen(best, trust)
    return Fit(
        [*effects, "alpha0", "alpha1"],
        core.stack(*effects.values(), _rates(sub, wrong), main.take(slice(1, None))),
        stages._replace(names=[sub.name for _ in stages.names]),
        tests=_differential(model),
        remarks=[*remarks, *sub.doubt_whole_strata()],
        is_ratio=True,
        unseen=np.insert(unseen, 1, np.zeros(len(effects) + 1)),
        details=sub,
    )


@method("Rows validated at random; any errors", row=21, target="compliers")
def validated(
    data: Data,
    *,
    y: str,
    t: str,
    truth: str,
    z: Names | None = None,
    probability: float | str | None = None,
    within: Names | None = None,
    **shared: Unpack[core.SeriesOptions],
) -> core.Estimate:
    r"""Estimate least squares or IV on the true treatment, known for a subsample.

    The errors may depend on anything, and the report may be a classifier's label. With
    :math:`R = 1` in the rows that were validated, each with chance :math:`\pi`, every
    cross-product m in the regression is replaced by the mean of

    .. math::
        \frac{R}{\pi}\, m(T^*) + \lambda \left(1 - \frac{R}{\pi}\right) m(T).

    The weight :math:`\lambda`, from 0 to 1, minimises the effect's variance. So in large
    samples this is no less precise than the validated rows alone, which have
    :math:`\lambda = 0`. It comes from outside the book's five papers. See
    :prf:ref:`validation-identity` and :prf:ref:`validation-variance` in
    :doc:`/book/differential/validation`.

    Parameters
    ----------
    {data y t}
    truth : str
        The true treatment, written as `t` may be, and missing where it is unknown.
    z : str or list of str, optional
        The instruments, as for `iv`. Without them, the method is least squares.
    probability : float or str, optional
        Each row's known chance of being validated: a number, or a column. It may depend
        on anything observed. By default the subsample is simple and random, and its
        share is estimated. Leave it out too if you drew a fixed number of rows.
    within : str or list of str, optional
        In place of `probability`, strata within which the subsample is simple and
        random, such as the report. Their shares are estimated, and the standard errors
        allow for that. Each `by` group has its own.
    {shared}

    Returns
    -------
    Estimate
        ``beta``; ``beta_alone``, from the validated rows weighted by their inverse
        chances; and the error rates ``alpha0`` and ``alpha1``. The test
        ``tests["non-differential_errors"]`` asks whether the report predicts the mean
        outcome, given the truth, the controls and the instruments. The estimate does not
        rest on it. It is absent if no error was seen.

    Notes
    -----
    Where few errors were seen, the variance allows for those that chance may have hidden,
    and the interval is a t interval on the units that carry it. A warning says if those
    are too few, or if the share validated departs from the assumed chances, along the
    report, the outcome, or the first six instruments and controls.
    No check can see validation that depends on the truth itself, as consent may.

    Examples
    --------
    >>> import mislib
    >>> data = mislib.datasets.load("nhanes")
    >>> data["measured"] = data["obese"].sample(500, random_state=0)
    >>> fit = mislib.validated(data, y="hba1c", t="reported_obese", truth="measured")
    >>> list(fit.params.index)
    ['beta', 'beta_alone', 'alpha0', 'alpha1']
    """
    strata = core.as_list(within)
    if strata and probability is not None:
        raise core.DataError("Give probability or within, not both: each sets chances.")
    roles = {"y": y, "t": t, "truth": truth} | ({} if z is None else {"z": z})
    others: dict[str, Any] = {"within": strata} if strata else {}
    if not isinstance(probability, Real | None):
        others["probability"] = probability
    sample = core.resolve(
        data, roles, shared, linear_z=True, may_be_missing="truth", others=others
    )
    drawn = "at random" if probability is None else "with the given chances"
    if strata:
        drawn += f" within {sample.roles['within'].name}"
    model = "the true treatment is exogenous" if z is None else "a valid instrument"
    found = core.finish(
        sample,
        partial(_fit_two_phase, probability),
        f"{'Least squares' if z is None else 'IV'} with validation data",
        f"{model}; rows were validated {drawn}; any errors",
        target="compliers",
    )
    if probability is None:
        found = found.adding("The standard errors allow for the estimated chances.")
    # Once for all groups, so that they add no false alarms.
    with core.checked_arithmetic():
        whole = found.details[0]
        if sample.by:
            whole = Subsample(sample, probability, ["by", "within"])
        return found.adding(*whole.doubt_chances(found.report.df)).estimate()
