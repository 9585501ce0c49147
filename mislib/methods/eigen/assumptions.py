"""What the four matrices Q[z, v] say about Assumptions 1 and 2 of ks22."""

from itertools import product
from typing import NamedTuple

import numpy as np

from mislib import core
from mislib.core import Array, Sample
from mislib.methods.eigen.kernels import descend

# A condition whose failure is not rejected at this level is in doubt.
DOUBT = 0.05


class Labels(NamedTuple):
    """The user's names, for messages and parameters."""

    z: str = "z"
    v: str = "v"
    z_values: tuple[str, ...] = ("0", "1")
    v_values: tuple[str, ...] = ("0", "1")

    @classmethod
    def of(cls, z: core.Factor, v: core.Factor) -> "Labels":
        """Take the names of two columns that have two values each."""
        return cls(z.name, v.name, *((one.label(0), one.label(1)) for one in (z, v)))

    def cell(self, z: int | None = None, v: int | None = None) -> str:
        """Spell out a value of z, of v, or of both."""
        parts = [] if z is None else [f"{self.z}={self.z_values[z]}"]
        of_v = [] if v is None else [f"{self.v}={self.v_values[v]}"]
        return ", ".join(parts + of_v)


class Evidence(NamedTuple):
    """The test of the rank condition, and the condition that is least sure to hold."""

    tests: dict[str, core.ChiSquared]
    weakest: core.ChiSquared
    fault: str

    @property
    def is_weak(self) -> bool:
        """Whether the data cannot reject that the condition fails."""
        return self.weakest.pvalue > DOUBT

    def __str__(self) -> str:
        test = self.weakest
        return (
            f"the test that {test.null} gives chi2({test.df}) = {test.statistic:.1f}, "
            f"p = {test.pvalue:.2g}. {self.fault}"
        )


def two_valued(sample: Sample, role: str, assumption: str) -> core.Factor:
    """Read z or v, which this assumption needs to take two values."""
    factor = sample.factor(role)
    if len(factor) == 1:
        raise core.DataError(
            f"Column {factor.name!r} is constant: it is {factor.label(0)} in every row "
            f"used. Assumption {assumption} needs two values of {role}."
        )
    cure = f"{role} must take two values: merge or drop some. {core.offer_bins(2)}"
    return factor.at_most(2, role, cure)


def require_people(counts: Array, labels: Labels, assumptions: str) -> None:
    """Refuse an empty cell of z and v."""
    for z, v in np.argwhere(counts == 0):
        raise core.NotIdentifiedError(
            f"No row has {labels.cell(z)} and {labels.cell(v=v)}. Assumptions "
            f"{assumptions} need treated and untreated people in all four cells."
        )


def twelve_means(Q: Array) -> Array:
    """Return the twelve means in Q, leaving out the four ones."""
    return Q.reshape(*Q.shape[:-4], 4, 4)[..., 1:].reshape(*Q.shape[:-4], 12)


def eigenvalues(Q: Array, same_rates: bool) -> Array:
    """Return the two eigenvalues that must differ, which may be complex.

    With one set of rates, each v gives a product of two matrices (Proposition 2), and
    the better separated pair is returned.
    """
    ratios = Q[0] @ np.linalg.inv(Q[1])
    if not same_rates:
        ratios = ratios[:1] @ np.linalg.inv(ratios[1:])
    return np.sort(max(np.linalg.eigvals(ratios).astype(complex), key=gap))


def gap(pair: Array) -> float:
    """Return a gap between 0 and 1 that no relabelling changes; 0 for a complex pair."""
    return float(abs(pair[0].real - pair[1].real) / np.abs(pair).sum())


def equal_eigenvalues(Q: Array, white: Array) -> core.ChiSquared:
    """Test the null that Assumption 2 fails.

    The gap is a square root of the moments near zero, so its t-ratio is not normal.
    But under the null the product of four matrices is a multiple of the identity. That
    is three smooth restrictions, and the distance to them is chi-squared.
    """
    limit, distances = np.full(16, np.inf), []
    for z, v in product((0, 1), repeat=2):  # Each start fits three cells exactly.
        start = np.r_[Q[:, v] @ np.linalg.inv(Q[z, v]), Q[z].mT].ravel()
        found = descend(start, np.arange(16), -limit, limit, twelve_means(Q), white)
        distances.append(found)
    return core.ChiSquared("the eigenvalues are equal", float(np.nanmin(distances)), 3)


def require_invertible(Q: Array, labels: Labels) -> None:
    """Refuse a cell in which Cov(y, t), the determinant of Q, is zero."""
    flat = np.abs(np.linalg.det(Q)) < core.ROUNDING**1.5
    if not flat.any():
        return
    z, v = map(int, np.argwhere(flat)[0])
    if flat[:, v].all():
        where, need = labels.cell(v=v), "1(g), that the treatment moves the outcome"
    elif flat[z].all():
        where, need = labels.cell(z=z), "1(f), that the report is informative"
    else:
        where = labels.cell(z, v)
        need = "1(h), that each cell has treated and untreated"
    raise core.NotIdentifiedError(
        f"The outcome and the report are uncorrelated where {where}. That contradicts "
        f"Assumption {need}."
    )


def examine(Q: Array, white: Array, same_rates: bool, labels: Labels) -> Evidence:
    """Test each condition that identification needs, and refuse one that plainly fails."""
    root = np.linalg.inv(white).reshape(2, 2, 3, 12)
    y, t = Q[..., 0, 1], Q[..., 1, 0]
    y_noise, t_noise, yt_noise = np.moveaxis(root, 2, 0)
    cov = np.linalg.det(Q)
    cov_noise = yt_noise - y[..., None] * t_noise - t[..., None] * y_noise

    def zero(null: str, values: Array, noise: Array) -> core.ChiSquared:
        ratios = np.linalg.lstsq(noise.reshape(-1, 12), values.ravel())[0]
        return core.ChiSquared(null, float(ratios @ ratios), values.size)

    unrelated = "the outcome and the report are uncorrelated"
    effect = "Assumption 1(g) needs the treatment to move the outcome."
    instrument = f"Assumption 1(c) needs {labels.z!r} to move the true treatment."
    if same_rates:
        null = f"{labels.z!r} does not move the report"
        rank = zero(null, t[1] - t[0], t_noise[1] - t_noise[0])
        tests = {"irrelevant_instrument": rank}
        needs = [(rank, instrument), (zero(unrelated, cov, cov_noise), effect)]
    else:
        rank = equal_eigenvalues(Q, white)
        tests = {"equal_eigenvalues": rank}
        fault = (
            f"Assumption 2 needs {labels.z!r} and {labels.v!r} to interact in the log "
            "odds of the true treatment. If the error rates do not depend on the "
            "instrument, pass same_rates=True."
        )
        # Either variable's irrelevance would explain equal eigenvalues.
        if zero("", t[:, 1] - t[:, 0], t_noise[:, 1] - t_noise[:, 0]).pvalue > DOUBT:
            fault = (
                f"{labels.v!r} looks irrelevant, and Assumptions 1(e) and 2 need it to "
                "move the true treatment. If the error rates do not depend on the "
                "instrument, pass proposition=2."
            )
        elif zero("", y[1] - y[0], y_noise[1] - y_noise[0]).pvalue > DOUBT:
            fault = f"{labels.z!r} looks irrelevant. {instrument} So does Assumption 2."
        needs = [(rank, fault)]
        for k in (0, 1):
            null = f"{unrelated} where {labels.cell(v=k)}"
            needs.append((zero(null, cov[:, k], cov_noise[:, k]), effect))
            null = f"{unrelated} where {labels.cell(z=k)}"
            report = "Assumption 1(f) needs the report to be informative."
            needs.append((zero(null, cov[k], cov_noise[k]), report))
    weakest, fault = min(needs, key=lambda need: need[0].statistic / need[0].df)
    if weakest.statistic < core.ROUNDING:
        raise core.NotIdentifiedError(f"Not identified, since {weakest.null}. {fault}")
    return Evidence(tests, weakest, fault)
