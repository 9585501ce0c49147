"""How many units carry a variance, and what that does to an interval.

A robust variance is a sum of squares. If a few rows or clusters hold most of it, it is
noisy and too small. They are counted here, for every method and every design.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mislib.core.basics import Array, Block, Caution, few_units
from mislib.core.columns.variables import Factor, Variable, blocks
from mislib.core.errors import REFUSALS, NotIdentifiedError
from mislib.core.kernels import add_by_code
from mislib.core.linear import Regressions
from mislib.core.sample import Sample

# With this many units, a normal 95% interval covers about 94%.
AMPLE = 50
# With no more than this many, no interval is sure to.
FEW = 10.5
# The correlation within clusters at which they are counted.
_CORRELATION = 0.25


class Part(NamedTuple):
    """A group's rows, with their `influence` on the effect and their outcomes' weight.

    The variance that is `unseen` counts as one more unit.
    """

    sample: Sample
    influence: Callable[[Block], Array] | None = None
    contrast: Variable | None = None
    unseen: float = 0.0


class Units(NamedTuple):
    """The `effective` number of equal units that would give as stable a variance.

    `seen` is that count from the influence terms alone, and `by_design` that for a normal
    outcome. The kind of error has `own_df` anyway. `way` holds the clusters, if any.
    """

    effective: float
    seen: float
    by_design: float
    own_df: float
    way: Factor | None

    def df(self, is_set: bool = False) -> float:
        """Return the degrees of freedom, which fall once the units are short of enough.

        A set loses fewer, since the effect can fall off only one of its ends.
        """
        shortfall = 1 / self.effective - 1 / min(AMPLE, self.own_df / 2)
        if shortfall < 0.004:  # The interval would grow by about 1%.
            return self.own_df
        return 1 / (1 / self.own_df + (1 if is_set else 2.5) * shortfall)


def _usual_contrast(sample: Sample) -> Variable:
    """Compare rows as the report's regression on the instruments does, or take a mean."""
    contrast = None
    with suppress(*REFUSALS):
        if "t" in sample.roles:
            model = Regressions(sample, [sample.t, *sample.instruments])
            basis = model.basis(sample.instruments or [sample.t])
            contrast = model.stages(model.index(sample.t, basis)).contrast
    return contrast or Variable("mean", lambda block: np.ones(1))


def _kurtosis(sample: Sample) -> float:
    if "y" not in sample.roles:
        return 3.0
    outcome, (low, high) = sample.y, sample.ends
    total = sum(outcome.at(block).sum(dtype=float) for block in blocks(sample.rows))
    second = fourth = 0.0
    for block in blocks(sample.rows):
        gaps = outcome.at(block).astype(float) - total / sample.nobs
        squares = (gaps / (high - low)) ** 2
        second, fourth = second + squares.sum(), fourth + squares @ squares
    return max(sample.nobs * fourth / second**2, 3.0)


def _totals(
    sample: Sample, parts: Sequence[Part], way: Factor | None
) -> tuple[Array, Array]:
    """Return each unit's part in the variance, and the sums of the rows' fourth powers.

    Each comes twice: from the influence terms, and as the design leads one to expect.
    """
    is_alone = way is None and sample.variance.is_by_row  # Then one total is enough.
    sums = np.zeros((1 if is_alone else len(way or range(sample.size)), 3))
    fourths = np.zeros(2)
    for part, influence, contrast, _ in parts:
        contrast = contrast or _usual_contrast(part)
        for block, weight in part.blocks(sample.total_weight):
            lever = contrast.at(block) * weight
            terms = lever if influence is None else influence(block) * weight
            values = np.array([terms * terms, lever * lever, lever])
            fourths += values[0] @ values[0], values[1] @ values[1]
            if is_alone:
                sums += values.sum(axis=1)
            elif way is None:
                sums[block] = values.T
            else:
                add_by_code(values, np.ones(len(weight)), way.codes[block], sums)
    seen, apart, together = sums.T
    if not is_alone:
        apart = _CORRELATION * together**2 + (1 - _CORRELATION) * apart
    return np.array([seen, apart]), fourths


def _count(sample: Sample, parts: Sequence[Part], way: Factor | None) -> Units:
    """Count by Satterthwaite's rule: the squared mean of the variance, over its noise.

    The influence terms show an outlier, but not an event that a small arm happened to
    miss. So the count is also taken from the design, at the outcome's own kurtosis.
    """
    variance, (shares, fourths) = sample.variance, _totals(sample, parts, way)
    sizes = np.array([one.sample.total_weight for one in parts]) / sample.total_weight
    unseen = sizes**2 @ [one.unseen for one in parts]
    whole, noise = (shares.sum(axis=1) + [unseen, 0]) ** 2, fourths
    if not variance.is_by_row:
        noise = np.array([variance.overlap(sample, one) for one in shares])
    by_design = float(whole[1] / noise[1]) if noise[1] else np.inf
    # Normal errors would triple the fourth powers, and that is not held against them.
    extra = fourths * [-2 / 3, _kurtosis(sample) / 3 - 1]
    whole, noise = whole + extra, noise + extra + [unseen**2, 0]
    seen, expected = np.divide(whole, noise, out=np.full(2, np.inf), where=noise > 0)
    # A variance that allows for unseen errors is still noisy, but seldom too small.
    seen *= 3 if unseen and variance.is_by_row else 1
    own_df = by_design - 1 if variance.leaves_out else sample.nominal_df
    return Units(float(min(seen, expected)), float(seen), by_design, own_df, way)


def count_units(sample: Sample, parts: Sequence[Part]) -> Units:
    """Count the units that carry the effect. Of two-way clusters, the fewer count."""
    if sample.is_population:
        return Units(np.inf, np.inf, np.inf, np.inf, None)
    ways: Sequence[Factor | None] = sample.variance.groupings or [None]
    units = min((_count(sample, parts, w) for w in ways), key=lambda u: u.effective)
    if sample.variance.leaves_out and units.by_design < 1.5:
        unit = "row" if units.way is None else f"value of {units.way.name!r}"
        raise NotIdentifiedError(
            f"The estimate rests on a single {unit}, so nothing shows how much it "
            "would vary. No standard error is valid here."
        )
    return units


def degrees_of_freedom(sample: Sample) -> float:
    """Return those that the kind of error has, whatever is estimated."""
    if sample.variance.leaves_out:
        return count_units(sample, [Part(sample)]).own_df
    return sample.nominal_df


def independent_units(sample: Sample) -> float:
    """Count the units that a covariance rests on. Independent rows are always enough."""
    if sample.variance.is_by_row:
        return np.inf
    return min(sample.units, degrees_of_freedom(sample) + 1)


def doubt_units(sample: Sample, units: Units, is_set: bool) -> list[Caution]:
    """Return a caution if the units are too few even for a t interval.

    A set can stand more of the doubt that comes from the design alone.
    """
    count = min(1.5 * units.seen, 3.5 * units.effective) if is_set else units.effective
    if count > FEW or units.effective > units.own_df / 3:
        return []
    way, variance, cures = units.way, sample.variance, []
    what = "rows" if way is None else f"values of {way.name!r}"
    few = f"{units.effective:.2g}"
    found = f"Of the {sample.count(way):,} {what}, only about {few} carry"
    if not (way or variance.is_by_row or variance.leaves_out):
        found = f"Only about {few} independent units carry"
    if units.effective < units.by_design / 2:
        cures.append("Look for outliers. With rare events or errors, more data help.")
    elif units.by_design >= 1.5:
        cures.append(variance.cure(way))
    if sample.weights is not None:
        cures.append(f"Check the largest weights in {sample.weights.name!r}.")
    harm = "the estimate, too few for reliable standard errors."
    return few_units(" ".join([found, harm, *cures]))
