"""The minimum-resampling test of one value of beta, compiled.

The estimates are laid out by `problem.terms`: each cell's mean of y, each cell's
covariance of y and t, and four terms of the bounds. The model's equalities are

    mean[j] = gamma + beta * p[j],    covariance[j] = s * beta * p[j] * (1 - p[j]),

with the signal s and every true first stage p[j] in [0, 1]. No moment's sampling error
depends on these nuisance parameters, which has two uses. The discarding statistic needs
no search. And the penalising statistic is the test statistic itself, computed at
``estimates + kappa * draw`` and divided by ``kappa**2``.
"""

import numpy as np

from mislib.core import Array, kernel

BOUND_TERMS = 4
# A search that stops above the minimum raises a p-value if it is a draw's, but lowers it
# if it is the statistic's. So the statistic gets more starting points.
STATISTIC_STARTS, DRAW_STARTS = 25, 5
_SMALL_EFFECT = 10  # In standard errors of a cell's mean.
_TOLERANCE, _ITERATIONS, _HALVINGS = 1e-10, 60, 20


@kernel
def _profile(
    data: Array, weight: Array, beta: float, p: Array
) -> tuple[float, float, float]:
    """Return the least weighted sum of squares given p, and the gamma and s there."""
    cells = len(p)
    level = total = cross = square = 0.0
    for j in range(cells):
        height = beta * p[j] * (1 - p[j])
        level += weight[j] * (data[j] - beta * p[j])
        total += weight[j]
        cross += weight[cells + j] * height * data[cells + j]
        square += weight[cells + j] * height**2
    gamma = level / total
    s = min(max(cross / square, 0.0), 1.0) if square > 0 else 1.0
    value = 0.0
    for j in range(cells):
        value += weight[j] * (data[j] - gamma - beta * p[j]) ** 2
        gap = data[cells + j] - s * beta * p[j] * (1 - p[j])
        value += weight[cells + j] * gap**2
    return value, gamma, s


@kernel
def _direction(
    data: Array, weight: Array, beta: float, gamma: float, s: float, work: Array
) -> float:
    """Write a Newton step for p to ``work[1]``; return the fall that it promises.

    The rows of `work` are p, the step, a trial p, four of scratch, and a saved p.
    Each p[j] meets only gamma and s in the Hessian, which leaves a 2 by 2 system. Where
    the Hessian is not positive definite, the step is Gauss and Newton's.
    """
    cells = work.shape[1]
    exact = 1.0
    for j in range(cells):
        work[6, j] = 1.0  # Zero while p[j] is held at 0 or 1.
    for _ in range(2 * cells + 2):
        gg = gs = ss = g_side = s_side = total = 0.0
        definite = True
        for j in range(cells):
            p, a, b = work[0, j], weight[j], weight[cells + j]
            height, slope = beta * p * (1 - p), beta * (1 - 2 * p)
            gap = data[cells + j] - s * height
            gradient = -a * beta * (data[j] - gamma - beta * p) - b * gap * s * slope
            if (p <= 0 and gradient > 0) or (p >= 1 and gradient < 0):
                work[6, j] = 0.0
            bend = b * ((s * slope) ** 2 + exact * 2 * gap * s * beta)
            inverse = work[6, j] / (a * beta**2 + bend)
            with_s = b * slope * (s * height - exact * gap) if 0 < s < 1 else 0.0
            definite = definite and inverse >= 0
            work[3, j], work[4, j], work[5, j] = gradient, inverse, with_s
            total += a
            gg += a * bend * inverse if work[6, j] else a
            gs -= a * beta * with_s * inverse
            ss += b * height**2 * (1 + 1e-12) - with_s**2 * inverse
            g_side += a * beta * gradient * inverse
            s_side += with_s * gradient * inverse
        gg += 1e-18 * total
        ss = ss if 0 < s < 1 else 1.0
        determinant = gg * ss - gs**2
        if not (definite and gg > 0 and determinant > 0):
            if not exact:
                return 0.0
            exact = 0.0
            continue
        d_gamma = (ss * g_side - gs * s_side) / determinant
        d_s = (gg * s_side - gs * g_side) / determinant
        fall, feasible = 0.0, True
        for j in range(cells):
            pull = work[3, j] + weight[j] * beta * d_gamma + work[5, j] * d_s
            step = work[1, j] = -pull * work[4, j]
            fall -= work[3, j] * step
            if (work[0, j] <= 0 and step < 0) or (work[0, j] >= 1 and step > 0):
                work[6, j], feasible = 0.0, False
        if feasible:
            return fall
    return 0.0


@kernel
def _descend(
    data: Array, weight: Array, beta: float, target: float, work: Array
) -> float:
    """Go from ``p = work[0]`` to a local minimum, or until the value is below `target`."""
    p, step, trial = work[0], work[1], work[2]
    value, gamma, s = _profile(data, weight, beta, p)
    for _ in range(_ITERATIONS):
        if value < target:
            break
        if _direction(data, weight, beta, gamma, s, work) <= _TOLERANCE * (1 + value):
            break
        length = 1.0
        for j in range(len(p)):
            if step[j] != 0:  # Stop a hair past the nearest end, to land on it.
                room = (1 - p[j] if step[j] > 0 else p[j]) / abs(step[j])
                length = min(length, room * (1 + 1e-9))
        new = value
        for _ in range(_HALVINGS):
            for j in range(len(p)):
                trial[j] = min(max(p[j] + length * step[j], 0.0), 1.0)
            new, gamma, s = _profile(data, weight, beta, trial)
            if new < value:
                break
            length /= 2
        if not new < value:
            break
        value = new
        for j in range(len(p)):
            p[j] = trial[j]
    return value


@kernel
def _distance(
    data: Array, weight: Array, beta: float, starts: int, target: float, work: Array
) -> float:
    """Minimise the equalities' sum of squares over gamma, s and p.

    The starts put the average p at a half, then ever nearer to 0 and to 1, as far as a
    signal of 1 allows. The search ends early at any value below `target`.
    """
    cells = work.shape[1]
    centre = total = height = precision = 0.0
    for j in range(cells):
        centre += weight[j] * data[j]
        total += weight[j]
        height += weight[cells + j] * data[cells + j]
        precision += weight[cells + j]
        work[0, j] = 0.5
    if beta == 0:
        return float(_profile(data, weight, beta, work[0])[0])
    edge = min(max(abs(height) / precision, precision**-0.5) / abs(beta), 0.1)
    best = np.inf
    for start in range(starts):
        middle = 0.5 * (2 * edge) ** ((start + 1) // 2 / (starts // 2))
        middle = 1 - middle if start % 2 else middle
        for j in range(cells):
            work[0, j] = min(max(middle + (data[j] - centre / total) / beta, 0.0), 1.0)
        best = min(best, _descend(data, weight, beta, target, work))
        if best < target:
            return best
    if beta**2 * total / cells > _SMALL_EFFECT**2:
        return best

    # The means now say little about p, and each covariance fits p and 1 - p alike. Start
    # from the covariances, with p high where the mean is, then try each cell's mirror.
    lowest, kept = np.inf, work[7]
    for j in range(cells):
        root = np.sqrt(min(max(0.25 - data[cells + j] / beta, 0.01), 0.25))
        kept[j] = 0.5 + (root if (data[j] - centre / total) * beta > 0 else -root)
    for mirrored in range(-1, cells):
        for j in range(cells):
            work[0, j] = 1 - kept[j] if j == mirrored else kept[j]
        value = _descend(data, weight, beta, target, work)
        if value < target:
            return float(value)
        if value < lowest:
            lowest = value
            for j in range(cells):
                kept[j] = work[0, j]
    return min(best, lowest)


@kernel
def exceedances(
    estimates: Array, cov: Array, errors: Array, beta: float, kappa: float, enough: int
) -> tuple[float, int]:
    """Return the profiled statistic, and how many resampled ones are as large.

    Each row of `errors` is a draw from N(0, `cov`). Counting stops at `enough`.
    """
    size = len(estimates) - BOUND_TERMS
    weight, moved, work = np.empty(size), np.empty(size), np.empty((8, size // 2))
    for k in range(size):
        weight[k] = 1 / cov[k, k]

    # The three inequalities, each a combination of the last terms with unit variance.
    loads, slack = np.zeros((3, BOUND_TERMS)), np.zeros(3)
    loads[0, 0], loads[0, 1] = abs(beta), -1.0
    loads[1, 0], loads[1, 1] = abs(beta), 1.0
    loads[2, 2], loads[2, 3] = -beta, 1.0
    statistic = _distance(estimates, weight, beta, STATISTIC_STARTS, 0.0, work)
    for i in range(3):
        variance = 0.0
        for k in range(BOUND_TERMS):
            for m in range(BOUND_TERMS):
                variance += loads[i, k] * cov[size + k, size + m] * loads[i, m]
        for k in range(BOUND_TERMS):
            loads[i, k] /= np.sqrt(max(variance, 1e-30))
            slack[i] += loads[i, k] * estimates[size + k]
        statistic += min(slack[i], 0.0) ** 2

    count = 0
    for draw in range(len(errors)):
        if count >= enough:
            break
        discard = penalise = 0.0
        for k in range(size):
            discard += weight[k] * errors[draw, k] ** 2
            moved[k] = estimates[k] + kappa * errors[draw, k]
        for i in range(3):
            noise = 0.0
            for k in range(BOUND_TERMS):
                noise += loads[i, k] * errors[draw, size + k]
            if slack[i] <= kappa:
                discard += min(noise, 0.0) ** 2
            penalise += min(noise + slack[i] / kappa, 0.0) ** 2
        # The minimum of the two reaches the statistic only if each does.
        if discard >= statistic:
            target = kappa**2 * (statistic - penalise)
            count += (
                target <= 0
                or _distance(moved, weight, beta, DRAW_STARTS, target, work) >= target
            )
    return statistic, count
