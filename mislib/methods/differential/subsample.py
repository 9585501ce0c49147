"""The validated rows: their chances, their part in a variance, and checks on both."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from mislib import core
from mislib.core import Array, Block, Caution, Linearised, Sample
from mislib.methods.differential.tails import alarm, tails


def _known_chances(sample: Sample, probability: float | str) -> Array:
    if isinstance(probability, Real):
        chances = np.full(len(sample.rows), float(probability))
    else:
        column = sample.column("probability")
        if column.isna().to_numpy()[core.positions(sample.rows)].any():
            raise core.DataError(
                f"Column {column.name!r} has missing values. Give every row its chance "
                "of being validated, whether it was or not."
            )
        chances = sample.values(core.numeric(column, sample.rows)).astype(float)
    if not ((chances > 0) & (chances <= 1)).all():
        raise core.DataError(
            f"probability={probability!r} must be above 0 and at most 1 in every row. "
            "Nothing shows the errors of rows that could never be validated."
        )
    return chances


class Subsample:
    """The rows of `sample` whose truth is known, at the places `seen`.

    Each row's `chance` of that is known, or else is the validated share of its stratum.
    The strata are the cells of the roles `within`.
    """

    def __init__(
        self, sample: Sample, probability: float | str | None, within: Sequence[str]
    ) -> None:
        column, rows = sample.column("truth"), core.positions(sample.rows)
        truth = self.name = str(column.name)
        self.sample, self.weight = sample, sample.shares()
        if core.NOTE in column.attrs:
            raise core.DataError(
                f"An unknown truth cannot count as yes or no. In the coding of {truth!r}, "
                "list such answers under missing=, and give no unclear= or unclear_as=."
            )
        self.known = column.notna().to_numpy()[rows]
        self.seen = np.flatnonzero(self.known)
        self.rows = rows[self.seen]
        if not len(self.rows):
            raise core.DataError(f"Column {truth!r} is missing in every row used.")
        self.truth = core.binary(column, self.rows).at(self.rows)
        self.strata = None
        if probability is None:
            self.strata = self._read_strata(within)
            shares = np.bincount(self.strata, self.weight * self.known)
            self.chance = (shares / np.bincount(self.strata, self.weight))[self.strata]
        else:
            self.chance = _known_chances(sample, probability)
        # What each validated row stands for, as a share of the sample.
        self.mass = self.weight[self.seen] / self.chance[self.seen]

    def _read_strata(self, within: Sequence[str]) -> Array:
        sample = self.sample
        if not (within := [role for role in within if role in sample.roles]):
            return np.zeros(len(sample.rows), np.intp)
        for column in (one for role in within for one in sample.roles[role].series):
            if column.isna().to_numpy()[core.positions(sample.rows)].any():
                raise core.DataError(
                    f"Column {column.name!r}, in within, has missing values."
                )
        factor = sample.factor(*within)
        strata = sample.codes(factor).astype(np.intp)
        counts = np.bincount(strata, self.known)
        partial = counts < np.bincount(strata)
        if len(empty := np.flatnonzero(partial & (sample.people(counts) < 2))):
            labels = map(factor.label, empty.tolist())
            raise core.NotIdentifiedError(
                f"Where {factor.name!r} is {core.listed(labels)}, at "
                "most one row was validated, which cannot show the errors there. Merge "
                "strata that had the same chance of validation, or give probability=."
            )
        return strata

    def expand(self, values: Array) -> Array:
        """Give every row's influence on the means of `values`, seen if validated.

        An estimated chance makes a stratum's mean stand in for all its rows, so only the
        deviations from it are weighted up.
        """
        if self.strata is None:
            terms = np.zeros((len(values), len(self.weight)))
        else:
            own = self.strata[self.seen]
            sums = np.array([np.bincount(own, self.mass * row) for row in values])
            terms = (sums / np.bincount(own, self.mass)).take(self.strata, axis=1)
        usual = terms[:, self.seen]
        terms[:, self.seen] = usual + (values - usual) / self.chance[self.seen]
        return terms

    def linearised(
        self, value: Array, terms: Array, is_grown: bool = False
    ) -> Linearised:
        """Hand each row's influence to the variance mechanism.

        Terms that are `is_grown` already allow for the jackknife.
        """
        at = self.sample.spread(terms)
        found = Linearised(value, lambda block, slopes: slopes @ at(block))
        return found if is_grown else core.of_means(self.sample, value, found.influence)

    def part(self, kept: Array, controls: list[core.Variable]) -> Sample:
        """Return some of the validated rows, weighted to stand for all like them."""
        weights = np.zeros(self.sample.size)
        weights[self.rows] = self.mass
        return replace(
            self.sample,
            rows=self.rows[kept],
            weights=core.Variable("weight", weights.__getitem__),
            controls=controls,
        )

    def doubt_whole_strata(self) -> list[Caution]:
        """Return a caution if the design's strata were validated whole, or not at all."""
        if "strata" not in self.sample.roles:
            return []
        strata = self.sample.factor("strata")
        codes = self.sample.codes(strata)
        sizes = np.bincount(codes).clip(1)
        share = np.bincount(codes, self.known) / sizes
        chance = np.bincount(codes, self.chance) / sizes
        # Even with two units each, so many strata would be validated in part.
        expected = np.sum(2 * chance * (1 - chance))
        if expected < 2 or np.sum(share % 1 > 0) > expected / 4:
            return []
        return core.contradicted(
            f"{self.name!r} is known in whole strata of {strata.name!r}. The luck of which "
            "were chosen shows within none of them, so the standard errors are too small. "
            f"Pass cluster={strata.name!r}, and no strata."
        )

    def _gaps(self, inside: Array) -> Array:
        """Return the t-ratio of the validated share less the assumed one, in each cell."""
        sample, weight = self.sample, self.weight
        strata = np.zeros(len(weight), np.intp) if self.strata is None else self.strata
        centres = np.zeros((len(inside), 1))
        if strata.any():
            sums = np.array([np.bincount(strata, weight * r) for r in inside])
            centres = sums / np.bincount(strata, weight)
        elif self.strata is not None:  # The same for one stratum, but much faster.
            centres[:, 0] = [weight @ rows for rows in inside]
        deviation = np.sqrt(self.chance * (1 - self.chance).clip(0))
        gaps, spread = sample.spread(self.known - self.chance), sample.spread(deviation)
        own, within = sample.spread(strata), sample.spread(inside)

        def centred(block: Block) -> Array:
            if centres.shape[1] == 1:
                return within(block) - centres
            return within(block) - centres.take(own(block), axis=1)

        score, least = np.zeros((2, len(inside)))
        for block, share in sample.blocks():
            values = centred(block)
            score += values @ (share * gaps(block))
            least += values**2 @ (sample.squares(share) * spread(block) ** 2)
        terms = Linearised(score, lambda b, slopes: slopes @ (centred(b) * gaps(b)))
        # A robust variance is too small in a cell that happens to have few such rows.
        robust = np.diag(core.covariance(sample, terms, definite=False))
        variance = np.maximum(robust, least)
        return np.abs(score) / np.sqrt(variance.clip(1e-20))

    def doubt_chances(self, df: float) -> list[Caution]:
        """Return a caution if some kind of row is validated more or less than assumed."""
        sample, weight = self.sample, self.weight
        variables = [sample.t, sample.y, *sample.instruments, *sample.controls]
        cells = list(tails(sample, variables))
        inside = [cell.rows for cell in cells]
        if self.strata is None:  # Known chances can also be wrong for all rows alike.
            inside.append(np.ones(len(weight), bool))
        ratios = self._gaps(np.array(inside))
        if ratios.max() < alarm(df, 2 * len(inside)):
            return []
        rows = inside[worst := ratios.argmax()]
        what = f"rows where {cells[worst]}" if worst < len(cells) else "rows"
        found = np.average(self.known[rows], weights=weight[rows])
        assumed = np.average(self.chance[rows], weights=weight[rows])
        if self.strata is None:
            cure = (
                "Check probability=, and that the truth is blank where it is unknown."
            )
        else:
            cure = "Give the chances as probability=, or name the strata in within=."
        return core.contradicted(
            f"Being validated is not as random as assumed: {self.name!r} is known in "
            f"{found:.1%} of the {what}, where {assumed:.1%} was expected. The estimate "
            f"may be far off. {cure}"
        )
