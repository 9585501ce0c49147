"""Algorithm 3.1 at one pair of rates, and its inversion over a grid.

Every moment is a short combination of *features*: the constant, 1 and y within each
cell (cell 2k + t holds z = k and T = t), the equalities' terms, and the influence of
the controls' coefficients. A mixture inequality adds one *hinge*, (q - y) on the part
of a cell at or below q. So all its covariances are look-ups in `Tables`.

The default form adds two guards for rare misreports, `_tail_share` and `_imagine`. It
also tests a grid point on behalf of the whole square around it: see `_statistic`.
"""

from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mislib.core import Array, kernel, vector_kernel

# Keeps Cholesky's factor defined where moments are collinear.
JITTER = 1e-10
# Outcomes have variance one, so a smaller standard error than this is rounding.
_NO_NOISE = 1e-11
# The search for a square's best rates stops after so many steps, or at so small a gain.
_NEWTON_STEPS, _NO_GAIN = 5, 1e-4
DRAW_BLOCK = 256
LARGEST_SUM = 0.99
# The default form's guards. The first is in rows, the others in standard deviations.
TAIL_ROWS, TAIL_MARGIN, UNSEEN = 20.0, 2.0, 1.5


class Tables(NamedTuple):
    """A sample, reduced to what the test needs.

    Cell c owns the slots from ``starts[c]`` to ``starts[c + 1] - 1``. The first is
    empty, and each later one covers the cell's rows with y at or below its knot.
    """

    starts: Array
    knots: Array
    sums: Array  # [slot, (1, y, *controls)]: weighted sums
    cross: Array  # [slot, (1, y), feature]: sampling covariances, not yet centred
    gram: Array  # [feature, feature]
    pairs: Array  # [slot, (1, y), slot, (1, y)] with clusters; otherwise empty
    equalities: Array  # [equality, 3]: its mean is these terms times (1, A, C)
    cubics: Array  # [cell, power of y, term]: a row's influence on those terms
    extent: tuple[float, float]  # the least and the greatest y
    row: float  # the weight of a typical row
    df: float  # if finite, t-ratios are Student's, and are turned into normal ones
    slack: float  # an inequality with a t-ratio above this is left out of the draws
    edge: float  # as published, a mixing share stays this far inside (0, 1)
    inflation: float  # multiplies every variance
    exogenous: bool
    nondifferential: bool
    published: bool


class Rule(NamedTuple):
    """When to stop counting the draws that exceed the statistic."""

    enough: int  # accept at this count
    floors: Array  # reject if the count is below this after each block of draws
    ceilings: tuple[float, float]  # see `_statistic`


class Workspace(NamedTuple):
    """The moments at one pair of rates. Equalities come first."""

    # A moment uses the constant, four features from its `start`, and the controls.
    start: Array
    coef: Array  # [moment, those features]
    hinge: Array  # [moment, (cell, slot)]; the cell is -1 if there is none
    hinge_coef: Array  # [moment, (1, y)]
    imagined: Array  # [cell, (y, root of the weight in a variance)]
    jump: Array  # [moment, cell]: its value at the imagined row, times that root
    mean: Array
    error: Array  # zero for a moment that is dropped
    chosen: Array  # the last entry is the step at which `_statistic` starts
    half: Array  # [chosen moment, feature]: see `_extend_root`
    root: Array
    whitened: Array  # [equality, (value, slope in alpha0, slope in alpha1)]
    simulated: Array


def aligned(shape: tuple[int, ...]) -> Array:
    """Return single-precision zeros that start on a cache line, as vector loads prefer."""
    room = np.zeros(prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: prod(shape)].reshape(shape)


def workspace(tables: Tables) -> Workspace:
    """Allocate room for the moments of `tables`."""
    cells = len(tables.starts) - 1
    count, width = len(tables.equalities) + 3 * cells, 3 + tables.sums.shape[1]
    return Workspace(
        np.zeros(count, np.int64),
        np.zeros((count, width)),
        np.zeros((count, 2), np.int64),
        np.zeros((count, 2)),
        np.zeros((cells, 2)),
        np.zeros((count, cells)),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count + 1, np.int64),
        np.zeros((count, len(tables.gram))),
        np.zeros((count, count)),
        np.zeros((count, 3)),
        aligned((2, DRAW_BLOCK)),
    )


# Unsigned indices spare numba a check for negative ones at every look-up.
_u: Any = np.uint64
_signed: Any = np.int64
# No reference counting: it would cost more than the arithmetic, and nothing allocates.
_entry = partial(kernel, _nrt=False, fastmath={"contract", "arcp"})
_helper = partial(_entry, no_cpython_wrapper=True)
_inline = partial(_helper, forceinline=True)
# Pasted into its only caller, and so not compiled once alone and again in each level above.
_pasted = partial(_entry, inline="always")
_vectorised = partial(vector_kernel, _nrt=False, no_cpython_wrapper=True)


@_inline
def _combine(w: Workspace, m: int, values: Array) -> float:
    """Apply moment m's coefficients to one value for each feature."""
    coef, start = w.coef[_u(m)], w.start[_u(m)]
    total = coef[0] * values[0]
    for j in range(4):
        total += coef[1 + j] * values[_u(start + j)]
    for j in range(5, len(coef)):
        total += coef[_u(j)] * values[_u(len(values) - len(coef) + j)]
    return total


@_inline
def _nonlinear_covariance(t: Tables, w: Workspace, first: int, second: int) -> float:
    """Return what two moments share through their hinges and the imagined rows."""
    a, b, total = _u(first), _u(second), 0.0
    cell, here, there = w.hinge[a, 0], _u(w.hinge[a, 1]), _u(w.hinge[b, 1])
    if cell >= 0 and w.hinge[b, 0] >= 0 and (t.pairs.size or cell == w.hinge[b, 0]):
        for i in range(2):
            for j in range(2):
                if t.pairs.size:
                    shared = t.pairs[here, i, there, j]
                else:
                    shared = t.cross[min(here, there), i, _u(1 + 2 * cell + j)]
                total += w.hinge_coef[a, i] * w.hinge_coef[b, j] * shared
    for cell in range(0 if t.published else len(w.imagined)):
        total += w.jump[a, cell] * w.jump[b, cell]
    return total


@_inline
def _as_normal(ratio: float, df: float) -> float:
    """Return the normal deviate with about the tail of this t-ratio."""
    if df == np.inf:
        return ratio
    size = np.sqrt(df * np.log1p(ratio**2 / df)) * (8 * df + 1) / (8 * df + 3)
    return size if ratio > 0 else -size


@_inline
def _studentise(t: Tables, w: Workspace, m: int, least_variance: float) -> float:
    """Return moment m's t-ratio. One with no noise is dropped if it is zero."""
    coef, start = w.coef[_u(m)], w.start[_u(m)]
    variance = coef[0] * _combine(w, m, t.gram[0]) + _nonlinear_covariance(t, w, m, m)
    for j in range(4):
        variance += coef[1 + j] * _combine(w, m, t.gram[_u(start + j)])
    for j in range(5, len(coef)):
        variance += coef[j] * _combine(w, m, t.gram[j - len(coef)])
    if w.hinge[_u(m), 0] >= 0:
        for i in range(2):
            row = t.cross[_u(w.hinge[_u(m), 1]), i]
            variance += 2 * w.hinge_coef[_u(m), i] * _combine(w, m, row)
    mean, error = w.mean[_u(m)], np.sqrt(max(variance * t.inflation, least_variance))
    if error <= _NO_NOISE:
        error = 0.0 if abs(mean) <= _NO_NOISE else _NO_NOISE
    w.error[_u(m)] = error
    return _as_normal(mean / error, t.df) if error else 0.0


@_helper
def _extend_root(t: Tables, w: Workspace, start: int, stop: int) -> None:
    """Add rows to the Cholesky factor of the chosen moments' correlations."""
    for i in range(start, stop):
        # Its hinge's covariance with each feature, and half that of the rest of it.
        a, half, rest = _u(w.chosen[i]), w.half[_u(i)], 1 + JITTER
        for f in range(len(half)):
            half[f] = _combine(w, a, t.gram[f]) / 2
        if w.hinge[a, 0] >= 0:
            level, slope = w.hinge_coef[a, 0], w.hinge_coef[a, 1]
            cross = t.cross[_u(w.hinge[a, 1])]
            for f in range(len(half)):
                half[f] += level * cross[0, f] + slope * cross[1, f]
        row = w.root[_u(i)]
        for j in range(i):
            b = _u(w.chosen[j])
            value = _combine(w, b, half) + _combine(w, a, w.half[j])
            value += _nonlinear_covariance(t, w, a, b)
            value *= t.inflation / (w.error[a] * w.error[b])
            for k in range(j):
                value -= row[k] * w.root[j, k]
            row[j] = value / w.root[j, j]
            rest -= row[j] ** 2
        row[i] = np.sqrt(max(rest, JITTER))


@_inline
def _mass(t: Tables, cell: int) -> float:
    return t.sums[_u(t.starts[_u(cell + 1)] - 1), 0]


@_helper
def _imagine(t: Tables, w: Workspace, alpha0: float, alpha1: float) -> None:
    """Describe the misreporters whom each cell may lack by chance.

    A sample that lacks some has both a wrong mean and too small a variance. So, as a
    score test does for a rare count, every variance gains the missing rows. Each has
    the mean outcome of its true state under the null.
    """
    for report in range(2):
        rate, other = (alpha0, alpha1) if report else (alpha1, alpha0)
        mass, total = 0.0, 0.0
        for cell in range(len(w.imagined)):
            stand_in = (cell % 2 != report) - other
            mass += stand_in * _mass(t, cell)
            total += stand_in * t.sums[t.starts[cell + 1] - 1, 1]
        y = min(max(total / max(mass, _NO_NOISE), t.extent[0]), t.extent[1])
        share = rate / max(1 - alpha0 - alpha1, 1 - LARGEST_SUM) / t.row
        for cell in range(report, len(w.imagined), 2):
            state = (1 - other) * _mass(t, cell ^ 1) - other * _mass(t, cell)
            expected = max(share * state, 0.0)
            missing = min(expected, UNSEEN * np.sqrt(expected))
            w.imagined[cell, 0], w.imagined[cell, 1] = y, np.sqrt(missing) * t.row


@_inline
def _jumps(t: Tables, w: Workspace, m: int) -> None:
    """Evaluate moment m at each cell's imagined row."""
    coef, cells = w.coef[m], len(w.imagined)
    for cell in range(0 if t.published else cells):
        y, value = w.imagined[cell, 0], coef[0]
        if m < len(t.equalities):
            for j in range(3):
                cubic = t.cubics[cell, :, 3 * m + j]
                rest = cubic[1] + y * (cubic[2] + y * cubic[3])
                value += coef[2 + j] * (cubic[0] + y * rest)
        elif cell // 2 == w.hinge[m, 0] // 2:
            value += coef[1 + 2 * (cell % 2)] + coef[2 + 2 * (cell % 2)] * y
        if cell == w.hinge[m, 0]:
            value += max(w.hinge_coef[m, 0] + w.hinge_coef[m, 1] * y, 0.0)
        w.jump[m, cell] = value * w.imagined[cell, 1]


@_inline
def _first_stage(t: Tables, w: Workspace, cell: int, rate: float) -> float:
    """Equation 17: at least a share `rate` of the arm does not give this cell's report."""
    m, side = _u(len(t.equalities) + cell), cell & 1
    common, rare = _mass(t, cell), _mass(t, cell ^ 1)
    w.mean[m] = mean = (1 - rate) * rare - rate * common
    w.start[m], w.hinge[m, 0], w.coef[m, 0] = 1 + 2 * (cell - side), -1, -mean
    w.coef[m, 1], w.coef[m, 3] = side - rate, 1 - side - rate
    least = 0.0
    if rare == 0:  # No such report was seen, so use the null's variance.
        least = rate * (1 - rate) * t.gram[1 + 2 * cell, 1 + 2 * cell]
    elif mean < 0 and not t.published:  # So too if fewer were seen than it needs.
        least = rate * (1 - rate) * (rare + common) * t.row
    return _studentise(t, w, m, least)


@_inline
def _quantile(t: Tables, cell: int, share: float) -> tuple[int, float]:
    """Return the slot and the value of q."""
    first, last = t.starts[_u(cell)] + 1, t.starts[_u(cell + 1)] - 1
    position = share * (last - first)
    slot = first + int(position + 1e-9)  # Round rates can put it exactly on a row.
    if t.published:  # NumPy's default: interpolate between order statistics.
        step = t.knots[_u(min(slot + 1, last))] - t.knots[_u(slot)]
        return slot, t.knots[_u(slot)] + (position - (slot - first)) * step
    # Any q is valid. Take the knot that makes the inequality tightest.
    target = share * t.sums[last, 0]
    while slot < last and t.sums[slot, 0] < target:
        slot += 1
    while slot > first and t.sums[slot - 1, 0] >= target:
        slot -= 1
    if slot > first:
        here = t.knots[slot] * (t.sums[slot, 0] - target) - t.sums[slot, 1]
        back = t.knots[slot - 1] * (t.sums[slot - 1, 0] - target) - t.sums[slot - 1, 1]
        if back < here - 1e-13:
            slot -= 1
    return slot, t.knots[slot]


@_inline
def _tail_share(
    t: Tables, cell: int, treated: float, alpha0: float, alpha1: float
) -> float:
    """Return the share at which to cut a cell, given its share of the truly treated.

    Any cut is valid. By default each side keeps enough rows for a normal limit. The
    misreporters' side gets a margin too, or q would jump across any gap between the two
    true states, and take the moments' correlations with it.
    """
    least = t.edge
    if not t.published:
        rows, report = _mass(t, cell) / t.row, cell % 2
        rate, other = (alpha0, alpha1) if report else (alpha1, alpha0)
        wrong = min(max(1 - treated if report else treated, 0.0), 1.0)
        # The variance of the misreporters' count, less the count that the null predicts.
        slope = rate / (1 - alpha0 - alpha1)
        noise = wrong * (1 + 2 * slope * other) + (slope * other) ** 2
        noise += (slope * (1 - other)) ** 2 * _mass(t, cell ^ 1) / _mass(t, cell)
        treated += (1 - 2 * report) * TAIL_MARGIN * np.sqrt(noise / rows)
        # Neither limit falls between two rows, where rounding would choose the cut.
        least = min((TAIL_ROWS + 0.5) / rows, 0.4999)
    return min(max(treated, least), 1 - least)


@_inline
def _mixture(
    t: Tables, w: Workspace, cell: int, upper: int, alpha0: float, alpha1: float
) -> float:
    """Equations 19 and 20, written around the quantile as Lemma 3.1 implies."""
    m, report = _u(len(t.equalities) + len(w.imagined) + 2 * cell + upper), cell & 1
    no, yes, mass = cell - report, cell - report + 1, _mass(t, cell)
    if not ((alpha0 if report else alpha1) and mass and _mass(t, cell ^ 1)):
        w.mean[m] = w.error[m] = 0.0  # The cell is not a mixture: nothing to test.
        return 0.0
    ratio = (1 - alpha0 - alpha1) / (1 - alpha1 if report else alpha1)
    excess = (1 - alpha0) * _mass(t, yes) - alpha0 * _mass(t, no)
    share = _tail_share(t, cell, excess / ratio / mass, alpha0, alpha1)
    slot, q = _quantile(t, cell, 1 - share if upper else share)

    coef, below = w.coef[m], t.sums[_u(slot)]
    w.start[m], w.hinge[m, 0], w.hinge[m, 1] = 1 + 2 * no, cell, slot
    w.hinge_coef[m, 0], w.hinge_coef[m, 1] = ratio * q, -ratio
    mean = ratio * (q * below[0] - below[1])
    for j in range(2, len(below)):
        coef[3 + j] = ratio * below[j]
    for value in range(2):
        # An upper hinge is the lower one plus (y - q) on the whole cell.
        slope = alpha0 - value + ratio * (value == report) if upper else value - alpha0
        whole = t.sums[_u(t.starts[_u(no + value + 1)] - 1)]
        mean += slope * (whole[1] - q * whole[0])
        coef[1 + 2 * value], coef[2 + 2 * value] = -slope * q, slope
        for j in range(2, len(below)):
            coef[3 + j] -= slope * whole[j]
    coef[0] = -mean
    if t.published:  # The paper leaves the quantile's own condition out of the mean.
        tail = mass - below[0] if upper else below[0]
        mean -= q * (ratio * tail - excess) * (-1 if upper else 1)
    w.mean[m] = mean
    _jumps(t, w, _signed(m))
    return _studentise(t, w, m, 0.0)


@_inline
def _whiten(t: Tables, w: Workspace, i: int, alpha0: float, alpha1: float) -> float:
    """Keep what the earlier equalities leave of the i-th, and of its two slopes."""
    m, total = w.chosen[i], 1 + alpha0 - alpha1
    by_total, by_product = t.equalities[m, 1], t.equalities[m, 2]
    if not t.exogenous:
        by_total, by_product = by_total + 2 * total * by_product, 2 * by_product
    w.whitened[i, 0] = w.mean[m]
    w.whitened[i, 1] = by_total + (1 - alpha1) * by_product
    w.whitened[i, 2] = -by_total - alpha0 * by_product
    for k in range(3):
        value = w.whitened[i, k] / w.error[m]
        for j in range(i):
            value -= w.root[i, j] * w.whitened[j, k]
        w.whitened[i, k] = value / w.root[i, i]
    if t.df == np.inf:
        return w.whitened[i, 0]
    # As a regression's t-ratio would, this pays for the slopes on the earlier equalities.
    spread = t.df
    for j in range(i):
        spread += w.whitened[j, 0] ** 2
    return _as_normal(w.whitened[i, 0] * np.sqrt((t.df - i) / spread), t.df - i)


@_inline
def _best_move(
    w: Workspace, count: int, low0: float, high0: float, low1: float, high1: float
) -> tuple[float, float, float]:
    """Return the linearised equalities' best move within these limits, and its gain."""
    g0, g1, h00, h01, h11 = 0.0, 0.0, 1e-300, 0.0, 1e-300
    for i in range(count):
        value, slope0, slope1 = w.whitened[i, 0], w.whitened[i, 1], w.whitened[i, 2]
        g0, g1 = g0 + value * slope0, g1 + value * slope1
        h00, h01, h11 = h00 + slope0**2, h01 + slope0 * slope1, h11 + slope1**2
    # The best point is inside or on an edge. Each start below leads to one of those.
    free = (h01 * g1 - h11 * g0) / max(h00 * h11 - h01**2, 1e-300)
    on_low1, on_high1 = -(g0 + h01 * low1) / h00, -(g0 + h01 * high1) / h00
    least, best0, best1 = 0.0, 0.0, 0.0
    for start in (free, low0, high0, on_low1, on_high1):
        move0 = min(max(start, low0), high0)
        move1 = min(max(-(g1 + h01 * move0) / h11, low1), high1)
        change = move0 * (2 * g0 + h00 * move0 + 2 * h01 * move1)
        change += move1 * (2 * g1 + h11 * move1)
        if change < least:
            least, best0, best1 = change, move0, move1
    return best0, best1, -least


@_inline
def _equalities(
    t: Tables, w: Workspace, alpha0: float, alpha1: float
) -> tuple[float, int]:
    """Return the equalities' part of the statistic, and how many have any noise."""
    total, product = 1 + alpha0 - alpha1, alpha0 * (1 - alpha1)
    last = product if t.exogenous else total**2 + 2 * product
    statistic, count = 0.0, _signed(0)  # A plain 0 would compile its callees twice.
    for m in range(len(t.equalities)):
        terms = t.equalities[m]
        w.start[m], w.hinge[m, 0] = 2 * len(w.imagined) + 3 * m, -1
        w.coef[m, 2], w.coef[m, 3], w.coef[m, 4] = 1.0, total, last
        w.mean[m] = terms[0] + total * terms[1] + last * terms[2]
        _jumps(t, w, m)
        ratio = _studentise(t, w, _u(m), 0.0)
        if w.error[m]:
            w.chosen[_u(count)] = m
            if not t.published:
                _extend_root(t, w, count, count + 1)
                ratio = _whiten(t, w, count, alpha0, alpha1)
            statistic += ratio**2
            count += 1
    return statistic, count


@_inline
def _highest(t: Tables, report: int, rate: float, reach: float) -> float:
    """Return the highest rate of wrongly giving `report` that the equalities may try.

    If nobody in an arm gives it, that arm's exogenous equality says that the rate is zero.
    At zero it has no noise and is dropped, so Newton's step would not see it.
    """
    for cell in range(report, len(t.starts) - 1, 2):
        if t.exogenous and rate == 0 and not _mass(t, cell):
            return 0.0
    return rate + reach


@_pasted
def _fitted_equalities(
    t: Tables, w: Workspace, alpha0: float, alpha1: float, reach: float
) -> tuple[float, int]:
    """Return `_equalities` at the rates within `reach` of these that fit them best."""
    low0, low1 = max(alpha0 - reach, 0.0), max(alpha1 - reach, 0.0)
    high0, high1 = _highest(t, 1, alpha0, reach), _highest(t, 0, alpha1, reach)
    for _ in range(_NEWTON_STEPS):
        if not t.published:
            _imagine(t, w, alpha0, alpha1)
        statistic, count = _equalities(t, w, alpha0, alpha1)
        if not reach:
            break
        limits = low0 - alpha0, high0 - alpha0, low1 - alpha1, high1 - alpha1
        move0, move1, gain = _best_move(w, count, *limits)
        if gain < _NO_GAIN:
            break
        alpha0, alpha1 = alpha0 + move0, alpha1 + move1
    return statistic, count


@_pasted
def _statistic(
    t: Tables,
    w: Workspace,
    alpha0: float,
    alpha1: float,
    reach: float,
    spent: float,
    ceilings: tuple[float, float],
) -> tuple[float, int]:
    """Return the statistic, and the count of equalities.

    The null is that each rate is within `reach` of the one given. Lowering a rate
    keeps every inequality true, so those are taken at the lowest rates. The equalities
    are taken at the rates that fit them best.

    Returns infinity as soon as the statistic passes the sum of the `ceilings`: one for
    each inequality that may still be chosen, and one for each equality. The first stage
    has used up `spent` of that sum. The rest start with the moment that was most violated
    at the last point, a neighbour.
    """
    low0, low1 = max(alpha0 - reach, 0.0), max(alpha1 - reach, 0.0)
    cells, equalities, imagined = len(w.imagined), _signed(0), t.published
    mixtures = 2 * cells if t.nondifferential else 0
    room = (cells + mixtures) * ceilings[0] + len(t.equalities) * ceilings[1] - spent
    statistic, largest, step = 0.0, 0.0, w.chosen[-1]
    for _ in range(mixtures + 1):
        if step == mixtures:
            part, equalities = _fitted_equalities(t, w, alpha0, alpha1, reach)
            imagined = t.published
        else:
            if not imagined:
                _imagine(t, w, low0, low1)
                imagined = True
            ratio = _mixture(t, w, step >> 1, step & 1, low0, low1)
            part = min(ratio, 0.0) ** 2
            if ratio > t.slack or not w.error[_u(len(t.equalities) + cells + step)]:
                room -= ceilings[0]
        statistic += part
        if part > largest:
            largest, w.chosen[-1] = part, step
        if statistic > room + 1e-9 * ceilings[0]:
            return np.inf, equalities
        step = 0 if step == mixtures else step + 1
    for cell in range(cells):
        statistic += min(_first_stage(t, w, cell, low1 if cell & 1 else low0), 0.0) ** 2
    return statistic, equalities


@_vectorised
def _exceed(
    w: Workspace,
    draws: Array,
    statistic: float,
    equalities: int,
    whitened: bool,
    count: int,
    rule: Rule,
) -> int:
    """Count the simulated statistics above `statistic`, until `rule` can decide."""
    found, simulated, moment, zero = 0, w.simulated[0], w.simulated[1], np.float32(0)
    for block in range(len(draws)):
        normals = draws[block]
        for r in range(DRAW_BLOCK):
            simulated[r] = moment[r] = zero
        for i in range(count):
            first = i if whitened and i < equalities else 0
            cap = np.float32(1e30) if i < equalities else zero
            # Four terms at a time, so that the sum stays in a register.
            for j in range(first, i + 1, 4):
                j1, j2, j3 = min(j + 1, i), min(j + 2, i), min(j + 3, i)
                l0 = np.float32(1 if first else w.root[i, j])
                l1 = np.float32(w.root[i, j1] * (j + 1 <= i))
                l2 = np.float32(w.root[i, j2] * (j + 2 <= i))
                l3 = np.float32(w.root[i, j3] * (j + 3 <= i))
                z0, z1 = normals[w.chosen[j]], normals[w.chosen[j1]]
                z2, z3 = normals[w.chosen[j2]], normals[w.chosen[j3]]
                if j + 4 <= i:
                    for r in range(DRAW_BLOCK):
                        moment[r] += l0 * z0[r] + l1 * z1[r] + l2 * z2[r] + l3 * z3[r]
                    continue
                for r in range(DRAW_BLOCK):
                    value = (
                        moment[r] + l0 * z0[r] + l1 * z1[r] + l2 * z2[r] + l3 * z3[r]
                    )
                    value = value if value < cap else cap
                    simulated[r] += value * value
                    moment[r] = zero
        above = np.int32(0)
        for r in range(DRAW_BLOCK):
            above += np.int32(simulated[r] > np.float32(statistic))
        found += int(above)
        if found >= rule.enough or found < rule.floors[block]:
            break
    return found


@_pasted
def _exceedances(
    t: Tables,
    w: Workspace,
    draws: Array,
    alpha0: float,
    alpha1: float,
    reach: float,
    spent: float,
    rule: Rule,
) -> tuple[float, int]:
    """Return the statistic, and the number of draws that `rule` counted above it."""
    statistic, equalities = _statistic(
        t, w, alpha0, alpha1, reach, spent, rule.ceilings
    )
    if statistic == np.inf:
        return statistic, 0
    if statistic == 0:
        return statistic, rule.enough
    count, whitened = equalities, not t.published
    for m in range(len(t.equalities), len(w.mean)):
        if w.error[m] and _as_normal(w.mean[m] / w.error[m], t.df) <= t.slack:
            w.chosen[count] = m
            count += 1
    _extend_root(t, w, equalities * whitened, count)
    return statistic, _exceed(w, draws, statistic, equalities, whitened, count, rule)


@_entry
def exceedances(
    t: Tables, w: Workspace, draws: Array, alpha0: float, alpha1: float, rule: Rule
) -> tuple[float, int]:
    """Test one pair of rates: see `_exceedances`."""
    return _exceedances(t, w, draws, alpha0, alpha1, 0.0, 0.0, rule)


@_entry
def scan(
    t: Tables,
    w: Workspace,
    draws: Array,
    rates: Array,
    reach: float,
    rule: Rule,
    violations: Array,
    region: Array,
) -> tuple[int, int]:
    """Return the least and greatest i + j for which (rates[i], rates[j]) is accepted.

    Both are -1 if none is. Lines of equal s are tried from each end, up to the first
    accepted point. If `region` has room, every point is tried and marked in it.
    `violations` starts at zero for each value of each rate, or infinity to skip it.
    """
    cells, top = len(t.starts) - 1, len(rates) - 1
    for side in range(2):
        for i in range(top + 1):
            for cell in range(side, cells, 2):
                ratio = _first_stage(t, w, cell, max(rates[i] - reach, 0.0))
                violations[side, i] += min(ratio, 0.0) ** 2
                if ratio > t.slack:  # It is not chosen, so its ceiling is not needed.
                    violations[side, i] += rule.ceilings[0]
    limit = (3 * cells if t.nondifferential else cells) * rule.ceilings[0]
    limit += len(t.equalities) * rule.ceilings[1]

    least, greatest, line, step = -1, -1, 0, 1
    while 0 <= line <= top and (step > 0 or line > least):
        found = False
        for i in range(line + 1):
            spent = violations[0, i] + violations[1, line - i]
            if spent > limit + 1e-9:
                continue
            alpha0, alpha1 = rates[i], rates[line - i]
            if max(alpha0 - reach, 0) + max(alpha1 - reach, 0) > LARGEST_SUM + 1e-9:
                continue
            _, above = _exceedances(t, w, draws, alpha0, alpha1, reach, spent, rule)
            if above >= rule.enough:
                found = True
                if not region.size:
                    break
                region[i, line - i] = True
        if found:
            least, greatest = (line if least < 0 else least), line
            if step < 0:
                break
            if not region.size:
                line, step = top + 1, -1
        line += step
    return least, greatest
