"""What many dummies, or absorbed effects, do to the corrected cross-products.

Taking out the controls subtracts the square of what they fit of the corrected errors. A
validated unit's error counts 1 / π times there, and so its own square 1 / π² times, where
1 / π would be right. With many controls, that excess biases every coefficient.
"""

from typing import Any

import numpy as np

from mislib import core
from mislib.core import Array
from mislib.methods.differential.subsample import Subsample

_MOST_OF_FEW = 30


def are_many(sub: Subsample) -> bool:
    """Tell whether the bias could reach about a fifth of a standard error."""
    sample, units = sub.sample, len(np.unique(sub.batches.codes))
    count = sum(one.flipped is None for one in sample.controls)
    count += sum(len(effect) - 1 for effect in sample.effects)
    return not sample.is_population and count > min(np.sqrt(units) / 2, _MOST_OF_FEW)


def fitted_by_effects(sub: Subsample, errors: Array) -> Array:
    """Return what the absorbed effects fit of the corrected `errors`, less its mean."""
    sample, corrected = sub.sample, np.zeros((len(errors), len(sub.weight)))
    corrected[:, sub.seen] = errors / sub.chance[sub.seen]
    each = [core.Variable("", sample.spread(row)) for row in corrected]
    centred = corrected - (corrected @ sub.weight)[:, None]
    return centred - [sample.values(rest) for rest in core.demeaned(sample, each)]


def own_squares(sub: Subsample, errors: Array, basis: Array) -> Array:
    """Return each wrong report's part in the excess, as [term, term, wrong report].

    `errors` are those of each term, and `basis` the constant and the controls made
    orthonormal, both in the validated rows. A batch's part goes to one of its rows.
    """
    from scipy.sparse import csr_array  # Slow to import.

    wrong, tie = np.flatnonzero(sub.wrong), sub.batches.tie
    chance, each = sub.chance[sub.seen[wrong]], np.arange(len(wrong))
    # The part of a pair's weight that is too much, since one brings the other along.
    of_pairs = 1 - chance / (chance + tie * (1 - chance))
    basis = basis[bool(sub.sample.effects) :]  # Absorbed effects hold the constant.
    parts: list[Any] = [basis[:, wrong].T, *core.leverages(sub.sample, sub.rows[wrong])]
    found = np.zeros((len(errors), len(errors), len(wrong)))
    of_rows = 1 - chance - of_pairs
    for codes, share in (sub.batches.codes[wrong], of_pairs), (each, of_rows):
        if not (share > core.ROUNDING).any():
            continue
        _, first, units = np.unique(codes, return_index=True, return_inverse=True)
        terms = errors[:, wrong] * sub.mass[wrong] * np.sqrt(share.clip(0))
        for part in parts:
            sums = [csr_array((term, (units, each))) @ part for term in terms]
            found[..., first] += [[(a * b).sum(axis=1) for a in sums] for b in sums]
    return found
