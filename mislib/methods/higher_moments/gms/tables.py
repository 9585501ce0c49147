"""Reduce a sample to prefix sums, so that a test costs the same at any sample size."""

from collections.abc import Callable
from functools import partial
from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from mislib import core
from mislib.core import Array, kernel
from mislib.methods.higher_moments.gms.kernels import Tables

_u: Any = np.uint64  # See `kernels`.
Combine = Callable[[Any, Any], Array]

# The default test tries q at no more than this many values of y in each cell.
MAX_KNOTS, MAX_CLUSTERED_KNOTS = 2048, 64
_DENSE_ENTRIES = 2 * 10**7


class SampleArrays(NamedTuple):
    """A sample as arrays. `y` is net of the controls `x`, whose influence is `psi`."""

    y: Array
    cell: Array
    weight: Array  # sums to one
    square: Array  # a row's weight in a variance, or in its cluster's total
    x: Array
    psi: Array
    cluster: Array  # each row's unit in `Variance.units`; empty if rows are independent
    clusters: int  # how many such units there are, or zero
    units: float  # how many of them, or of the rows, the sample holds


def plain_rows(y: Array, t: Array, z: Array) -> SampleArrays:
    """Wrap independent, equally weighted rows with no controls."""
    weight, none = np.full(len(y), 1 / len(y)), np.empty((len(y), 0))
    no_clusters = np.empty(0, np.int64)
    return SampleArrays(
        y, 2 * z + t, weight, weight**2, none, none, no_clusters, 0, float(len(y))
    )


def equality_terms(kind: str | None, published: bool, totals: Array) -> Array:
    """Return each equality's terms in (1, A, C), with theta1 and the kappas plugged in.

    ``totals[..., k, a, b]`` is E[1(z = k) y**a t**b], and A is 1 + alpha0 - alpha1. For
    higher moments (equation 22), C is theta3 / theta1**3. For an exogenous treatment it
    is alpha0 (1 - alpha1). The default form multiplies the terms by the first stage, the
    denominator of theta1, which brings their t-ratios closer to normal.
    """
    if kind is None:
        return totals[..., :0, 0, 0]
    share, overall = totals[..., 0, 0], totals.sum(axis=-3, keepdims=True)
    cov = totals - share[..., None, None] * overall
    y, yt = np.moveaxis(cov, (-1, -2), (0, 1))
    strength = (yt[0] ** 2 / share).sum(-1, keepdims=True)
    theta = (y[1] * yt[0] / share).sum(-1, keepdims=True) / strength
    factor = 1 if published else np.sqrt(strength)
    if kind == "exogenous":
        kappa = overall[..., 1, 0] - theta * overall[..., 0, 1]
        treated = totals[..., 0, 1]
        terms = [totals[..., 1, 1] - kappa * treated, -theta * treated, theta * share]
        return factor * np.stack(terms, axis=-1).reshape(*share.shape[:-1], -1)
    second = [y[2] - 2 * theta * yt[1], theta**2 * yt[0], 0 * yt[0]]
    third = [y[3] - 3 * theta * yt[2], 3 * theta**2 * yt[1], -(theta**3) * yt[0]]
    stacked = np.stack(second + third, axis=-1)[..., 1:, :]
    return factor * stacked.reshape(*share.shape[:-1], -1)


def linearise_equalities(
    kind: str | None, totals: Array, published: bool
) -> tuple[Array, Array]:
    """Return the terms, and their influence as a cubic in y: [..., cell, power, term]."""
    terms = equality_terms(kind, published, totals)
    slopes = core.jacobian(partial(equality_terms, kind, published), totals, 3)
    slopes = slopes.reshape(*terms.shape, *totals.shape[-3:])
    centre = (slopes * totals[..., None, :, :, :]).sum(axis=(-3, -2, -1))
    cubics = np.moveaxis(slopes.cumsum(axis=-1), (-4, -1), (-1, -3))
    cubics = cubics.reshape(*terms.shape[:-1], 2 * totals.shape[-3], *cubics.shape[-2:])
    cubics[..., 0, :] -= centre[..., None, :]
    return terms, np.ascontiguousarray(cubics)


@partial(kernel, _nrt=False)  # Allocating here would double the time to compile.
def _accumulate(
    rows: SampleArrays,
    slots: Array,
    starts: Array,
    cubics: Array,
    shifts: Array,
    totals: tuple[Array, Array, Array, Array, Array],
) -> None:
    """Fill in `sums`, and either `cross` and `gram` or the features' cluster totals."""
    sums, cross, gram, by_cluster, dense = totals
    cells, terms, controls = len(cubics), cubics.shape[2], rows.x.shape[1]
    first, extra, clusters = 1 + 2 * cells, terms + controls, rows.clusters
    for i in range(len(rows.y)):
        y = rows.y[i]
        cell = _u(rows.cell[i])
        slot = _u(slots[i])
        weight = rows.weight[i]
        cubic, own = cubics[cell], _u(1 + 2 * rows.cell[i])
        for f in range(terms):
            rest = cubic[1, f] + y * (cubic[2, f] + y * cubic[3, f])
            dense[f] = cubic[0, f] + y * rest
        sums[slot, 0] += weight
        sums[slot, 1] += weight * y
        for j in range(controls):
            sums[slot, 2 + j] += weight * rows.x[i, j]
            dense[terms + j] = rows.psi[i, j]
            for f in range(terms):
                dense[f] += shifts[j, f] * rows.psi[i, j]
        for power in range(1 if clusters else 2):
            square = rows.square[i] * y if power else rows.square[i]
            row = by_cluster[rows.cluster[i]] if clusters else cross[slot, power]
            row[0] += square
            row[own] += square
            row[own + _u(1)] += square * y
            for f in range(extra):
                row[_u(first + f)] += square * dense[f]
        for f in range(0 if clusters else extra):
            row, value = gram[_u(first + f)], rows.square[i] * dense[f]
            for g in range(f + 1):
                row[_u(first + g)] += value * dense[g]

    for cell in range(cells):
        for slot in range(starts[cell] + 1, starts[cell + 1]):
            here, before = _u(slot), _u(slot - 1)
            for j in range(sums.shape[1]):
                sums[here, j] += sums[before, j]
            for j in range(len(gram)):
                cross[here, 0, j] += cross[before, 0, j]
                cross[here, 1, j] += cross[before, 1, j]
        for j in range(len(gram)):
            gram[0, j] += cross[starts[cell + 1] - 1, 0, j]
            for power in range(2):
                gram[1 + 2 * cell + power, j] = cross[starts[cell + 1] - 1, power, j]
    for f in range(first, len(gram)):
        for g in range(f):
            gram[f, g] = gram[g, f] = gram[g, f] if g < first else gram[f, g]


def thin(ordered: Array, most: int) -> Array:
    """Choose knots among sorted values: all distinct ones, or more of them in the tails."""
    distinct = np.unique(ordered)
    if len(distinct) <= most:
        return distinct
    angles = np.linspace(0, np.pi / 2, most)[: most // 2]
    ranks = np.round(np.sin(angles) ** 2 * (len(ordered) - 1)).astype(int)
    return np.unique(ordered[np.append(ranks, -1 - ranks)])


def _slots(
    rows: SampleArrays, cells: int, published: bool
) -> tuple[Array, Array, Array]:
    """Return each row's slot, where each cell's slots start, and the knots."""
    most = MAX_CLUSTERED_KNOTS if rows.cluster.size else MAX_KNOTS
    slots, starts, knots = np.empty(len(rows.y), np.int64), [0], []
    for cell in range(cells):
        (members,) = (rows.cell == cell).nonzero()
        values = rows.y[members]
        # The studies pass rows that are in order already, with no ties.
        if len(values) <= most and (values[1:] > values[:-1]).all():
            ordered, places = values, np.arange(len(values))
        else:
            ordered = np.sort(values) if published else thin(np.sort(values), most)
            places = ordered.searchsorted(values)
        slots[members] = places + (starts[-1] + 1)
        starts.append(starts[-1] + 1 + len(ordered))
        knots += [(0.0,), ordered]
    return slots, np.array(starts), np.concatenate(knots)


def _cluster_covariances(
    rows: SampleArrays, slots: Array, starts: Array, features: Array, combine: Combine
) -> tuple[Array, Array, Array]:
    """Return `cross`, `gram` and `pairs` from totals by cluster."""
    from scipy import sparse

    count = int(starts[-1])
    where = np.tile(rows.cluster, 2), np.append(2 * slots, 2 * slots + 1)
    values = np.append(rows.square, rows.square * rows.y)
    totals = sparse.coo_array((values, where), shape=(len(features), 2 * count))
    fits = 2 * count * len(features) <= _DENSE_ENTRIES
    totals = totals.toarray() if fits else totals.tocsr()
    cross = np.ascontiguousarray(combine(totals, features)).reshape(count, 2, -1)
    pairs = np.ascontiguousarray(combine(totals, totals)).reshape(count, 2, count, 2)
    for cell in map(slice, starts[:-1], starts[1:]):
        cross[cell] = cross[cell].cumsum(axis=0)
        pairs[cell] = pairs[cell].cumsum(axis=0)
        pairs[:, :, cell] = pairs[:, :, cell].cumsum(axis=2)
    return cross, combine(features, features), pairs


def tabulate(
    rows: SampleArrays,
    terms: Array,
    cubics: Array,
    *,
    exogenous: bool = False,
    nondifferential: bool = True,
    published: bool = False,
    combine: Combine = core.product,
    df: float = np.inf,
) -> Tables:
    """Build the tables, given the output of `linearise_equalities`.

    Unless rows are independent, `combine` is `Variance.combine` on their sample.
    """
    slots, starts, knots = _slots(rows, len(cubics), published)
    # How the terms move with the controls' coefficients: their slope in y, times -x.
    shifts = np.zeros((rows.x.shape[1], len(terms)))
    for cell in range(len(cubics) if shifts.size else 0):
        members = rows.cell == cell
        gradient = np.vander(rows.y[members], 3, increasing=True) * [1, 2, 3]
        weighted = rows.x[members].T * rows.weight[members]
        shifts -= weighted @ gradient @ cubics[cell, 1:]
    count, controls = len(knots), rows.x.shape[1]
    size = 1 + 2 * len(cubics) + len(terms) + controls
    sums, cross = np.zeros((count, 2 + controls)), np.zeros((count, 2, size))
    gram, features = np.zeros((size, size)), np.zeros((rows.clusters, size))
    totals = sums, cross, gram, features, np.empty(size)
    _accumulate(rows, slots, starts, cubics, shifts, totals)
    pairs = np.empty((0, 0, 0, 0))
    if rows.clusters:
        cross, gram, pairs = _cluster_covariances(
            rows, slots, starts, features, combine
        )
    n = rows.units
    return Tables(
        starts,
        knots,
        sums,
        cross,
        gram,
        pairs,
        np.ascontiguousarray(terms).reshape(-1, 3),
        cubics,
        extent=(float(rows.y.min()), float(rows.y.max())),
        row=float(rows.weight @ rows.weight if rows.clusters else rows.square.sum()),
        df=df,
        slack=core.tie_threshold(n),
        edge=min(0.5, 2 / (sqrt(n) * log(n))),
        inflation=n / (n - 1) if published else 1.0,
        exogenous=exogenous,
        nondifferential=nondifferential,
        published=published,
    )
