"""Gross outliers in the outcome, which are often codes for a missing answer."""

import re

import numpy as np

from mislib.core.cautions import Caution, suspect
from mislib.core.columns.variables import Variable, blocks
from mislib.core.errors import listed
from mislib.core.linear import Regressions
from mislib.core.sample import Sample
from mislib.core.types import Array

# Up to this many distinct values at each end, in this share of rows, may be outliers.
_SUSPECTS, _SUSPECT_SHARE = 5, 0.1
# The tail's thickness is judged from this many rows next to them.
_TAIL_ROWS = 20
# Surveys write missing answers like this, and no tail explains that away.
_CODE = re.compile(r"-?9+[6-9]")


def _tails(sample: Sample, variable: Variable, keep: int) -> tuple[Array, Array, float]:
    """Return `keep` distinct values from each end, their counts, and the mean."""
    total = 0.0
    values, counts, low, high = np.empty(0), np.empty(0), np.inf, -np.inf
    for block in blocks(sample.rows):
        part = np.asarray(variable.at(block), float)
        total += part.sum()
        new, more = np.unique(part[(part <= low) | (part >= high)], return_counts=True)
        values, places = np.unique(np.append(values, new), return_inverse=True)
        counts = np.bincount(places, np.append(counts, more)).astype(float)
        if len(values) > 2 * keep:
            values, counts = (np.append(v[:keep], v[-keep:]) for v in (values, counts))
            low, high = values[keep - 1], values[keep]
    return values, counts, total / len(sample.rows)


def _gross(sample: Sample, variable: Variable, most: int) -> Array:
    """Return up to `most` values at each end, beyond a gap that the tail cannot explain.

    In any tail, up to Pareto's, the k-th gap between the logs of the largest distances
    from the centre, times k, is about exponential. The gaps further in give its mean.
    """
    values, counts, mean = _tails(sample, variable, most + _TAIL_ROWS + 1)
    size, gross = len(sample.rows), np.zeros(len(values), bool)
    # A gap needs a ratio of 2.5 in distance, and most tails lack one of 2 in all.
    reach = most + 1
    is_thin = counts[:most].sum() + counts[-most:].sum() < 0.02 * size
    if len(values) > 2 * reach and is_thin:
        ends = np.array([mean - values[:reach], values[::-1][:reach] - mean])
        if (ends[:, 0] < 2 * ends[:, -1]).all():
            return values[gross]
    # Outliers at one end move the centre and hide those at the other, so go back.
    for side in (1, -1, 1):
        order = np.flatnonzero(~gross)[::-side]
        for k in range(min(most, len(order) - 2), 0, -1):
            out, rest = np.append(np.flatnonzero(gross), order[:k]), order[k:]
            # In a count, a step or two is no gap, however near the centre it lies.
            steps = np.abs(np.diff(values[order[k - 1 :]]))
            is_common = counts[out].sum() > _SUSPECT_SHARE * size
            if is_common or steps[0] < 2.5 * steps.min():
                continue
            pull = counts[out] @ (values[out] - mean) / (size - counts[out].sum())
            rows = counts[rest].clip(max=_TAIL_ROWS + 1).astype(int)
            tail = np.append(values[out[-1]], values[rest].repeat(rows))
            distances = side * (tail[: _TAIL_ROWS + 2] - mean + pull)
            gaps = -np.diff(np.log(distances[distances > 0]))
            usual = gaps[1:] * np.arange(1, len(gaps))
            factor = 0 if _CODE.fullmatch(f"{tail[0]:.12g}") else 7
            if len(usual) and gaps[0] > max(np.log(2.5), factor * usual.mean()):
                gross[out] = True
                break
    return values[gross]


def _driving(sample: Sample, variable: Variable, gross: Array, degree: int) -> bool:
    """Tell whether the `gross` values add 5% or more to an absolute central moment."""
    values, weights = sample.values(variable).astype(float), sample.shares()
    out = np.isin(values, gross)
    distances = np.abs(values - np.average(values[~out], weights=weights[~out]))
    terms = weights * (distances / distances.max()) ** degree
    return bool(terms[out].sum() > 0.05 * terms[~out].sum())


def outliers(sample: Sample, degree: int) -> list[Caution]:
    """Return a caution that names gross outliers which drive a moment of this `degree`."""
    if sample.is_population:
        return []
    outcome = variable = sample.y
    gross = _gross(sample, outcome, _SUSPECTS)
    if not len(gross) and sample.controls and degree > 1:
        # A code can hide within the spread that the controls explain. Each of its
        # rows then has a residual of its own.
        model = Regressions(sample, [outcome])
        rest = model.residual(model.form(outcome))
        if not model.is_explained(model.form(outcome), rest):
            variable = Variable(outcome.name, lambda block: model.at(rest, block))
            gross = _gross(sample, variable, 10 * _SUSPECTS)
    if not len(gross) or not _driving(sample, variable, gross, degree):
        return []
    found = sample.values(outcome)[np.isin(sample.values(variable), gross)]
    if len(codes := np.unique(found)) > 2 * _SUSPECTS:
        return []
    y, named = sample.column("y").name, listed(codes, 2 * _SUSPECTS)
    return suspect(
        f"Column {y!r} holds {named} in {len(found):,} of {sample.nobs:,} rows, far "
        "from its other values, and that drives the moments which this method uses. If "
        f"it means a missing answer, pass mislib.coded({y!r}, missing=[{named}]) in "
        "place of the column's name."
    )
