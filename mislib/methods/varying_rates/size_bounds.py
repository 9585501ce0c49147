"""The bounds on an exogenous effect's size: Proposition 1's, and Bollinger's."""

import numpy as np

from mislib.core import Array


def lower_bound(no: Array, yes: Array) -> Array:
    """Return Proposition 1's bound on a positive effect.

    `no` and `yes` hold the mean outcomes of each report, with the instrument's values on
    the last axis.
    """
    return np.asarray(yes.max(axis=-1) - no.min(axis=-1))


def bollinger(reverse: Array, share: Array, explained: Array) -> list[Array]:
    """Return the reciprocals of two slopes, the larger of which is Bollinger's bound.

    `reverse` is Cov(y, t) / Var(y), `share` is E[t], and `explained` the share of Var(t)
    that the controls and the outcome explain together.
    """
    return [reverse / (w + (1 - w) * explained) for w in (share, 1 - share)]
