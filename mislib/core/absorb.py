"""Take fixed effects out of a variable, without building their dummies."""

from functools import partial
from typing import Any

import numpy as np

from mislib.core.basics import Array, NotIdentifiedError, listed
from mislib.core.columns.variables import Factor, Variable, positions
from mislib.core.kernels import kernel
from mislib.core.sample import Sample

# Estimates then agree with a regression on the dummies to about eight digits.
_TOLERANCE = 1e-11
_MOST_STEPS = 100_000
# Leverages are exact for smaller effects of up to this many levels, and cells of dummies.
_EXACT_LEVELS, _EXACT_CELLS = 1000, 5e7


@kernel
def _normal_product(levels: Array, weight: Array, effects: Array) -> Array:
    """Multiply `effects` by the dummies' weighted cross-products."""
    found = np.zeros(len(effects))
    for i in range(len(levels)):
        fitted = 0.0
        for j in range(levels.shape[1]):
            fitted += effects[levels[i, j]]
        for j in range(levels.shape[1]):
            found[levels[i, j]] += weight[i] * fitted
    return found


def demeaned(sample: Sample, variables: list[Variable]) -> list[Variable]:
    """Return what the sample's effects leave of each variable, by conjugate gradients."""
    if not sample.effects:
        return variables
    from scipy.sparse import diags_array  # Slow to import.
    from scipy.sparse.linalg import LinearOperator, cg

    rows, weight = positions(sample.rows), sample.shares()
    *starts, size = np.cumsum([0, *map(len, sample.effects)], dtype=np.uint32)
    pairs = zip(sample.effects, starts, strict=True)
    columns = [effect.codes[rows] + start for effect, start in pairs]
    levels = np.column_stack(columns).astype(np.uint32)

    def totals(values: Array) -> Array:
        return np.sum([np.bincount(column, values, size) for column in columns], axis=0)

    mass = totals(weight)
    inverse = diags_array(np.divide(1, mass, out=np.zeros(size), where=mass > 0))
    multiply = partial(_normal_product, levels, weight)
    normal = LinearOperator((size, size), multiply, dtype=float)
    solve = partial(cg, normal, rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=inverse)

    def without_effects(values: Array) -> Array:
        values = values - weight @ values
        # The floor ends the search for a variable that has no effects to remove.
        floor = _TOLERANCE * np.sqrt(weight @ values**2 * mass[mass > 0].min())
        effects, failed = solve(totals(weight * values), atol=floor)
        if failed:
            raise NotIdentifiedError(
                f"The effects of {listed(e.name for e in sample.effects)} could not be "
                "told apart: few rows link them. Absorb fewer, or coarser ones."
            )
        for column in columns:
            values -= effects[column]
        return values

    found, outcome = [], sample.y.name if "y" in sample.roles else None
    for variable in variables:
        given = sample.values(variable).astype(float)
        values = without_effects(given)
        variance = weight @ (given - weight @ given) ** 2
        # A regressor may hold the effects alone, but in single precision.
        rounding = 1e-14 * variance
        if variable.name == outcome and weight @ values**2 < 1e-6 * variance:
            # The search errs by a share of the effects, and so by much of what is left.
            values, rounding = without_effects(values), 1e-30 * (weight @ given**2)
        values *= weight @ values**2 > rounding
        found.append(Variable(variable.name, sample.spread(values)))
    return found


def leverages(sample: Sample, rows: Array) -> list[Any]:
    """Return matrices H, with a row for each of `rows`, that factor the effects' fit.

    The sum of H H' is the hat matrix there, over the weights. The largest effect is taken
    out of the others. If those are too many to invert, each is taken as if it stood alone,
    which gives the right mean leverage.
    """
    if not sample.effects:
        return []
    from scipy import sparse  # Slow to import.

    def dummies(effect: Factor, rows: Array, scales: Array | None = None) -> Any:
        codes = effect.codes[rows].astype(np.int32)
        values = np.ones(len(rows)) if scales is None else scales[codes]
        shape = len(rows), len(effect)
        return sparse.csr_array((values, codes, np.arange(len(rows) + 1)), shape)

    def inverse(effect: Factor) -> Array:
        return 1 / np.bincount(sample.codes(effect), weight, len(effect)).clip(1e-300)

    first, *others = sorted(sample.effects, key=len, reverse=True)
    others = [other for other in others if not sample.is_nested(first, other)]
    weight, every = sample.shares(), positions(sample.rows)
    apart = [dummies(one, rows, np.sqrt(inverse(one))) for one in (first, *others)]
    if not 0 < sum(map(len, others)) <= min(_EXACT_LEVELS, _EXACT_CELLS / len(every)):
        return apart
    smaller = sparse.hstack([dummies(other, every) for other in others], "csr")
    weighted = sparse.diags_array(weight) @ smaller
    shared = (dummies(first, every).T @ weighted).toarray()
    means = inverse(first)[:, None] * shared
    sizes, axes = np.linalg.eigh(weighted.T @ smaller - shared.T @ means)
    rests = smaller[every.searchsorted(rows)] - means[first.codes[rows]]
    return [apart[0], rests @ axes / np.sqrt(np.where(sizes > 1e-12, sizes, np.inf))]
