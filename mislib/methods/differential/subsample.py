"""The validated rows: their chances, their part in a variance, and checks on both."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from mislib import core
from mislib.core import Array, Caution, Linearised, Sample
from mislib.methods.differential.tails import alarm, t_ratios, tails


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
        gaps = (values - usual) / self.chance[self.seen]
        if self.strata is not None and self.strata.any():
            # In small strata, their own means take up much of the variance.
            sizes = np.bincount(own)[own].clip(2)
            lost = (1 - self.chance[self.seen]) / (sizes - 1)
            gaps *= np.sqrt(1 + lost * (sizes < core.SMALL_CELL))
        terms[:, self.seen] = usual + gaps
        return terms

    def linearised(self, value: Array, terms: Array) -> Linearised:
        """Hand each row's influence to the variance mechanism."""
        at = self.sample.spread(terms)
        return Linearised(value, lambda block, slopes: slopes @ at(block))

    def means(self, value: Array, seen: Array) -> Linearised:
        """Return an estimate made of the means of values that are `seen` if validated."""
        influence = self.linearised(value, self.expand(seen)).influence
        return core.of_means(self.sample, value, influence)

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

    def _centred(self, inside: Array) -> core.Features:
        """Take each stratum's mean from some marks, since its chance was fitted to it."""
        marks, strata = self.sample.spread(inside), self.strata
        if strata is None:
            return marks
        sums = np.array([np.bincount(strata, self.weight * row) for row in inside])
        means, own = sums / np.bincount(strata, self.weight), self.sample.spread(strata)
        return lambda block: marks(block) - means.take(own(block), axis=1)

    def doubt_chances(self, df: float) -> list[Caution]:
        """Return a caution if some kind of row is validated more or less than assumed."""
        sample, weight = self.sample, self.weight
        variables = [sample.t, sample.y, *sample.instruments, *sample.controls]
        cells = list(tails(sample, variables))
        inside = np.array([cell.rows for cell in cells] + [np.ones(len(weight), bool)])
        noise = self.chance * (1 - self.chance).clip(0)
        gaps = self.known - self.chance
        ratios = np.abs(t_ratios(sample, self._centred(inside), gaps, noise))
        if ratios.max() < alarm(df, 2 * len(inside)):
            return []
        rows = inside[worst := ratios.argmax()]
        what = f"rows where {cells[worst]}" if worst < len(cells) else "rows"
        found = np.average(self.known[rows], weights=weight[rows])
        assumed = np.average(self.chance[rows], weights=weight[rows])
        cure = "Give the chances as probability=, or name the strata in within=."
        if self.strata is None:
            cure = "Check probability=, and that the truth is blank where unknown."
        return core.contradicted(
            f"Being validated is not as random as assumed: {self.name!r} is known in "
            f"{found:.1%} of the {what}, where {assumed:.1%} was expected. The estimate "
            f"may be far off. {cure}"
        )
