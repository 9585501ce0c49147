"""Regressions on the true treatment, read off corrected cross-products."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mislib import core, theory
from mislib.core import Array, Block, Coefficient, Linearised
from mislib.methods.differential import many_controls
from mislib.methods.differential.subsample import Subsample


def best_trust(cov: Array) -> Array:
    """Minimise the variance of a corrected mean, from the covariance of its two terms."""
    helps = cov[..., 1, 1] > 1e-12 * cov[..., 0, 0]  # Not if every row is validated.
    weight = theory.best_weight(-cov[..., 0, 1], np.where(helps, cov[..., 1, 1], 1))
    return np.where(helps, weight, 1)


class Solution(NamedTuple):
    """The regression at one `trust`: each regressor's slope, and any first stage.

    `total` is the mean weight of the rows in the corrected cross-products.
    """

    trust: float
    total: float
    slopes: dict[core.Variable, Coefficient]
    intercept: Coefficient
    take_up: list[Coefficient]
    stages: core.Stages


class TwoPhase:
    """The corrected regression, in which the `terms` hold the treatment.

    With few controls, the trust weights every cross-product. With many, the controls are
    fitted on all rows alike, and the trust weights only what they leave.
    """

    def __init__(self, sub: Subsample) -> None:
        self.sub, self.sample = sub, (sample := sub.sample)
        self.is_crowded = many_controls.are_many(sub)
        t, controls = sub.report, [*sample.controls]
        if sub.known.all():
            t, *controls = map(sub.at_truth, [t, *controls])
        fitted = replace(sample, controls=controls)
        if not self.is_crowded:
            dummies = [one for effect in sample.effects for one in effect.dummies()]
            fitted = replace(sample, controls=dummies + controls, effects=())
        model = self.reported = core.Regressions(
            fitted, [t, sample.y, *sample.instruments]
        )
        self.terms = [model.lead(t), *(one for one in model.controls if one.flipped)]
        self.controls = [one for one in controls if one in model.controls]
        if any(one.flipped for one in controls):
            self._require_cells()

        rows, self._moves = sub.rows, model.moves(self.terms)
        self._errors = np.array(
            [sub.at_truth(x).at(rows) - x.at(rows) for x in self.terms]
        )
        said = model.at(np.eye(len(model.products)), rows)
        true, seen = (
            (v * sub.mass) @ v.T for v in (said + self._moves.T @ self._errors, said)
        )
        self._moments, self._absorbed = (true, seen, model.products), None
        if self.is_crowded:
            self._allow_for_many()

    def _flips(self, block: Block) -> Array:
        """Return the change in each term, were the report the other one."""
        return np.array(
            [x.flipped(block) - x.at(block) for x in self.terms if x.flipped]
        )

    def _require_cells(self) -> None:
        """Refuse a term whose errors no validated row can show."""
        sub, rows = self.sub, core.positions(self.sample.rows)
        flips, said = self._flips(rows), sub.report.at(rows)
        flips /= np.abs(flips).max(axis=1, keepdims=True)
        for report in (1, 0):
            every, seen = (
                flips[:, (said == report) & kept] for kept in (True, sub.known)
            )
            pair = np.array([every @ every.T, seen @ seen.T])
            for k, term in enumerate(self.terms, 1):
                if np.ptp(np.linalg.matrix_rank(pair[:, :k, :k], rtol=1e-11)):
                    raise core.NotIdentifiedError(
                        f"A cell of {term.name!r} has no validated row in which "
                        f"{sub.report.name!r} is {report}, so nothing shows the errors "
                        "there. Validate rows in every cell, or merge cells."
                    )

    def _allow_for_many(self) -> None:
        sub, model, (true, seen, everyone) = self.sub, self.reported, self._moments
        basis = model.fixed_basis()
        self._net = net = np.eye(len(true)) - everyone @ basis.T @ basis
        self._own = many_controls.own_squares(
            sub, self._errors, model.at(basis, sub.rows)
        )
        change = self._own.sum(axis=-1)
        if self.sample.effects:
            absorbed = many_controls.fitted_by_effects(sub, self._errors)
            self._absorbed = self.sample.spread(absorbed)
            change -= (absorbed * sub.weight) @ absorbed.T
        true = true + everyone - seen + self._moves.T @ change @ self._moves
        seen, everyone = net @ seen @ net.T, net @ everyone @ net.T
        self._moments = true + seen - everyone, seen, everyone

    def solve(self, trust: float) -> Solution:
        """Run the regression at this `trust`."""
        sample, products = self.sample, theory.corrected_mean(*self._moments, trust)
        model, first = self.reported.with_products(products), self.terms[0]
        index = model.index(first, model.basis(sample.instruments or [first]))
        slope, intercept, *others = model.two_stage(sample.y, index)
        slopes = dict(zip([first, *model.controls], [slope, *others], strict=True))
        take_up = [model.take_up(index)] if sample.instruments else []
        stages = model.stages(index)
        return Solution(trust, products[0, 0], slopes, intercept, take_up, stages)

    def _said(self, forms: Array, block: Block) -> Array:
        """Evaluate forms on the reports: as corrected, and then as the trust sees them."""
        if not self.is_crowded:
            return self.reported.at(forms, block)[None]
        found = self.reported.at(np.array([forms, forms @ self._net]), block)
        if self._absorbed is not None:
            found[0] -= forms @ self._moves.T @ self._absorbed(block)
        return found

    def linearise(
        self, found: Sequence[Coefficient], total: float, trust: Array | float
    ) -> Linearised:
        """Join coefficients, given the `trust` that each row's term has."""
        sub, sample = self.sub, self.sample
        duals, errors = np.array([one.products[0] for one in found]).swapaxes(0, 1)
        duals, (distinct, which) = (
            duals / total,
            np.unique(errors, return_inverse=True, axis=0),
        )
        said = np.dstack(
            [self._said(distinct, block) for block in core.blocks(sample.rows)]
        )
        residuals = np.concatenate([said[:1], said])
        residuals[0][:, sub.seen] += distinct @ self._moves.T @ self._errors
        flat = self.reported.left_out(duals, residuals.reshape(-1, len(sub.weight)))
        true, *others = flat.reshape(residuals.shape)
        said_at, trust_at = (
            sample.spread(np.array(others)),
            sample.spread(trust + 0 * sub.weight),
        )

        def stand_in(block: Block, used: Array | slice) -> Array:
            terms = self._said(duals[used], block) * said_at(block)[:, which[used]]
            return terms[0] + (trust_at(block) - 1) * terms[-1]

        moved = duals @ self._moves.T
        gaps = self._said(duals, sub.rows)[0] + moved @ self._errors
        gaps = gaps * true[:, sub.seen][which] - stand_in(sub.rows, slice(None))
        if self.is_crowded:
            # A row's own square is twice in its influence. A cluster's may cancel once.
            own = (
                self._own
                * (2 if sample.variance.is_by_row else 1)
                / sub.mass[sub.wrong]
            )
            gaps[:, sub.wrong] += np.einsum(
                "ka,abn,kb->kn", moved, own, errors @ self._moves.T
            )
        second_phase = sub.expand(gaps)

        def influence(block: Block, slopes: Array) -> Array:
            used = slopes.any(axis=0)
            return slopes[:, used] @ stand_in(block, used) + second_phase(block, slopes)

        return Linearised(np.array([one.value for one in found]), influence)

    def choose(self, first: Solution) -> tuple[float, Array | float]:
        """Return the best trust, and for each row the best without its own cluster.

        `first` is the solution at a trust of one. Each term's variance counts as a share
        of what it is there. A cluster's influence would look too small at a trust that was
        fitted to it.
        """
        sample, found = self.sample, [first.slopes[term] for term in self.terms]
        none, full = (self.linearise(found, first.total, trust) for trust in (0, 1))
        cov, own, units = np.zeros((2, 2)), 0, core.unit_codes(sample)
        for pick in np.eye(len(found))[:, None]:
            each = [
                [e.influence(b, pick)[0] for e in (none, full)]
                for b in core.blocks(sample.rows)
            ]
            terms = np.array([[1, 0], [-1, 1]]) @ np.hstack(each)
            at = sample.spread(terms)
            part = core.covariance(
                sample, Linearised(np.zeros(2), lambda b, s, at=at: s @ at(b))
            )
            totals = np.array(
                [np.bincount(units, self.sub.weight * row) for row in terms]
            )
            size = part.sum() or 1
            cov, own = cov + part / size, own + totals * totals[:, None] / size
        trust = float(best_trust(cov))
        if sample.is_population:
            return trust, trust
        return trust, best_trust((cov[..., None] - own).T)[units]

    def unseen(self, found: Sequence[Coefficient], trust: float) -> Array:
        """Return the variance of the errors that matter, but were not met by chance.

        What a wrong report would add is known in every row. So the second phase's variance
        can also be had from the error rate of each report, smoothed by half an error.
        Any excess of that over the usual estimate is added, up to what one telling error
        of each report would bring. Where that is under 4%, enough errors were seen, and
        only then is the result exactly zero.
        """
        sub, sample = self.sub, self.sample
        forms = np.array([one.products[0] for one in found]).swapaxes(0, 1)
        chance = sample.spread(sub.chance)
        factor = sample.spread(sub.weight**2 * (1 - sub.chance).clip(0) / sub.chance**2)

        def parts(block: Block) -> Array:
            """Each row's part in the variance, if validated and found right, or wrong."""
            said = self._said(forms, block)[0]
            other = said + forms @ self._moves.T @ self._flips(block)
            both = np.array([said.prod(axis=0), other.prod(axis=0)])
            return factor(block) * (both - trust * both[0]) ** 2

        sums = np.zeros((3, len(found), 2))  # The last axis is the report.
        for block in core.blocks(sample.rows):
            (right, wrong), said = parts(block), sub.report.at(block)
            sums += (
                np.array([right, wrong, wrong**2])
                @ ([1 - said, said] * chance(block)).T
            )
        reports = sub.report.at(sub.rows) == [[0], [1]]
        rates = (reports & sub.wrong) @ sub.mass / (reports @ sub.mass).clip(1e-300)
        rates = (rates * reports.sum(axis=1) + 0.5) / (reports.sum(axis=1) + 1)
        expected = sums[0] @ (1 - rates) + sums[1] @ rates
        limit = (sums[2] / sums[1].clip(1e-300)).sum(axis=1)
        right, wrong = parts(sub.rows)
        usual = np.where(sub.wrong, wrong, right).sum(axis=1)
        is_few = (limit > 0.04 * usual) & (not sample.is_population)
        return np.clip(expected - usual, core.ROUNDING * limit, limit) * is_few
