"""Algorithms 3.1 and 3.2 in plain NumPy, row by row: the tests' oracle.

It shares no code with the library. It takes a binary instrument, and `draws` with a row
for each moment: two equalities, four first-stage and eight mixture inequalities.
"""

from itertools import product

import numpy as np

CELLS = [(0, 0), (0, 1), (1, 0), (1, 1)]


def matrix(draws):
    """Unpack the library's blocks of draws into one row for each moment."""
    return np.hstack(list(draws.blocks))[:, : draws.size]


def misreporters(y, t, z, alpha0, alpha1, weight):
    """Return y, t and z of a typical misreporter in each cell, and how many may lack."""
    rows, truth = [], (t - alpha0) / (1 - alpha0 - alpha1)
    for k, report in CELLS:
        state, rate = (1 - truth, alpha0) if report else (truth, alpha1)
        mean = weight @ (state * y) / max(weight @ state, 1e-11)
        expected = max(rate * weight @ (state * (z == k)) / (weight @ weight), 0)
        lacking = min(expected, 1.5 * np.sqrt(expected))
        rows.append((np.clip(mean, y.min(), y.max()), report, k, lacking))
    return np.transpose(rows)


def with_misreporters(y, t, z, alpha0, alpha1, weight):
    """Append those four rows. They have no weight in a mean, but do in a variance."""
    *extra, lacking = misreporters(y, t, z, alpha0, alpha1, weight)
    columns = map(np.append, (y, t, z), extra)
    spread = np.append(weight, np.sqrt(lacking) * (weight @ weight))
    return *columns, np.append(weight, np.zeros(4)), spread


def equalities(y, t, z, weight, spread, alpha0, alpha1, published):
    """Return the two means, and each row's influence on them."""
    centred_z = z - weight @ z

    def with_z(values):
        return centred_z * (values - weight @ values)

    stage = weight @ with_z(t)
    theta = weight @ with_z(y) / stage
    theta_influence = with_z(y - theta * t) / stage
    a, b = 1 + alpha0 - alpha1, (1 - alpha0 - alpha1) ** 2 + 6 * alpha0 * (1 - alpha1)
    residuals = [
        y**2 - 2 * theta * y * t + theta**2 * a * t,
        y**3 - 3 * theta * y**2 * t + 3 * theta**2 * a * y * t - theta**3 * b * t,
    ]
    slopes = [
        -2 * y * t + 2 * theta * a * t,
        -3 * y**2 * t + 6 * theta * a * y * t - 3 * theta**2 * b * t,
    ]
    means = np.array([weight @ with_z(u) for u in residuals])
    corrected = np.array(
        [
            with_z(u) + weight @ with_z(slope) * theta_influence
            for u, slope in zip(residuals, slopes, strict=True)
        ]
    )
    if not published:  # Multiplied by Cov(t, z) / sd(z), and then divided by its value.
        factor = with_z(t) / stage - with_z(z) / (2 * weight @ with_z(z))
        corrected += np.outer(means, factor)
    return means, (corrected - (corrected @ weight)[:, None]) * spread


def cut(share, cell, arm, t, weight, alpha0, alpha1):
    """Return the default test's share, with its margin and its 20 rows in each tail."""
    rows, report = weight @ cell / (weight @ weight), t[cell][0]
    truth = (t - alpha0) / (1 - alpha0 - alpha1)
    predicted = arm * (alpha0 * (1 - truth) if report else alpha1 * truth)
    wrong = np.clip(1 - share if report else share, 0, 1)
    noise = weight @ predicted**2 / (weight @ cell) + wrong * (
        1 - 2 * predicted[cell][0]
    )
    share += (-2 if report else 2) * np.sqrt(noise / rows)
    least = min(20.5 / rows, 0.4999)
    return np.clip(share, least, 1 - least)


def inequalities(y, t, z, weight, spread, alpha0, alpha1, published):
    """Return the twelve means, each row's influence on them, and their least variances."""
    real, plain, floors = weight > 0, [], np.zeros(12)
    for k, (gap, rate) in product((0, 1), [(t, alpha0), (1 - t, alpha1)]):
        plain.append((z == k) * (gap - rate))
        if weight @ plain[-1] < 0 and not published:  # The variance under the null.
            floors[len(plain) - 1] = (
                rate * (1 - rate) * weight @ (z == k) * (weight @ weight)
            )
    corrected, spreads = list(plain), [weight] * 4 + [spread] * 8
    for k, report in CELLS:
        if (alpha0 if report else alpha1) == 0:
            plain, corrected = plain + [0 * y] * 2, corrected + [0 * y] * 2
            continue
        cell, excess = (z == k) & (t == report), (z == k) * (t - alpha0)
        ratio = (1 - alpha0 - alpha1) / (1 - alpha1 if report else alpha1)
        share, options = weight @ excess / ratio / (weight @ cell), {}
        if published:
            edge = 2 / (np.sqrt(len(y)) * np.log(len(y)))
            share = np.clip(share, edge, 1 - edge)
        else:
            share = cut(share, cell, z == k, t, weight, alpha0, alpha1)
            options = dict(method="inverted_cdf", weights=weight[cell & real])
        for sign, level in ((1, share), (-1, 1 - share)):
            q = np.quantile(y[cell & real], level, **options)
            tail = cell & ((y <= q) if sign == 1 else (y > q))
            around_q = sign * (y - q) * (excess - ratio * tail)
            corrected.append(around_q)
            plain.append(sign * y * (excess - ratio * tail) if published else around_q)
    corrected = np.array(corrected)
    influence = (corrected - (corrected @ weight)[:, None]) * spreads
    return np.array(plain) @ weight, influence, floors


def decide(means, influence, floors, n, draws, published):
    """Return the statistic and the p-value. `influence` has a column for each row."""
    if not published:  # Remove from the third moment what the second explains.
        slope = influence[0] @ influence[1] / (influence[0] @ influence[0])
        means, influence = means.copy(), influence.copy()
        means[1] -= slope * means[0]
        influence[1] -= slope * influence[0]
    cov = influence @ influence.T * (n / (n - 1) if published else 1)
    np.fill_diagonal(cov, np.maximum(np.diag(cov), [0, 0, *floors]))
    errors = np.sqrt(np.diag(cov))
    ratios = np.divide(means, errors, out=np.full(len(means), np.inf), where=errors > 0)
    is_equality = np.arange(len(means)) < 2
    chosen = is_equality | (ratios <= np.sqrt(np.log(n)))
    caps = np.where(is_equality, np.inf, 0)[chosen]
    statistic = np.sum(np.minimum(ratios[chosen], caps) ** 2)
    correlation = cov[np.ix_(chosen, chosen)] / np.outer(errors[chosen], errors[chosen])
    root = np.linalg.cholesky(correlation + 1e-10 * np.eye(chosen.sum()))
    simulated = np.sum(np.minimum(root @ draws[chosen], caps[:, None]) ** 2, axis=0)
    return statistic, np.mean(simulated > statistic)


def gms(y, t, z, alpha0, alpha1, draws, published, weight=None):
    n, null = len(y), (alpha0, alpha1)
    weight = np.full(n, 1 / n) if weight is None else weight / weight.sum()
    rows = y, t, z, weight, weight
    if not published:
        rows = with_misreporters(y, t, z, *null, weight)
    equal, its_influence = equalities(*rows, *null, published)
    means, influence, floors = inequalities(*rows, *null, published)
    every = np.append(equal, means), np.vstack([its_influence, influence])
    return decide(*every, floors, n, draws, published)


def region(y, t, z, draws, step, published, size=0.025):
    """Return every accepted pair of rates on the grid."""
    top = int(0.99 / step + 1e-9)
    points = [(i * step, j * step) for i in range(top + 1) for j in range(top + 1 - i)]
    return np.array(
        [p for p in points if gms(y, t, z, *p, draws, published)[1] >= size]
    )
