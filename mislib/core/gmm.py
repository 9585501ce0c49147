"""Efficient GMM, for conditions that are smooth functions of named moments.

The delta method wants one array, with many problems on its leading axes. Such functions
want separate arrays, with the cells on the first axis and the problems after it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from mislib.core.basics import Array, Map, NotIdentifiedError
from mislib.core.covariances import covariance
from mislib.core.delta import Linearised, jacobian
from mislib.core.sample import Sample
from mislib.core.units import degrees_of_freedom
from mislib.core.variance import Variance

Conditions = Callable[[Array, Array], Array]

# A condition with no noise, as in a cell where nobody is treated, is all but imposed.
_LEAST_VARIANCE = 1e-12
_NAMES = ("1", "T", "Y", "TY", "Y2", "TY2", "Y3", "TY3")


@dataclass(frozen=True)
class ChiSquared:
    """A statistic that is chi-squared under `null`."""

    null: str
    statistic: float
    df: int
    # The covariance's own degrees of freedom. If finite, the statistic is Hotelling's.
    design_df: float = np.inf

    @property
    def pvalue(self) -> float:
        """The upper tail probability."""
        if np.isinf(self.design_df):
            return float(chdtrc(self.df, self.statistic))
        if (rest := self.design_df - self.df + 1) <= 0:
            return 1.0
        ratio = self.statistic * rest / (self.df * self.design_df)
        return float(fdtrc(self.df, rest, ratio))


def outnumber_clusters(sample: Sample, conditions: int) -> bool:
    """Tell whether so many conditions leave a clustered covariance singular."""
    return sample.variance.clusters is not None and sample.units <= conditions


def whitener(sample: Sample, estimate: Linearised, df: float | None = None) -> Array:
    """Return a matrix that makes an estimate's errors uncorrelated, of variance one."""
    df = df or degrees_of_freedom(sample)
    count = estimate.value.size
    if (clusters := sample.variance.clusters) and outnumber_clusters(sample, count):
        raise NotIdentifiedError(
            f"{clusters.name!r} has {sample.units} clusters, too few to "
            f"weight {count} conditions. Merge instrument values."
        )
    if df < count:
        raise NotIdentifiedError(
            f"The design has {df:.3g} degrees of freedom, too few to weight "
            f"{count} conditions. Bounds need no such weights."
        )
    variances, directions = np.linalg.eigh(covariance(sample, estimate))
    if variances[-1] <= 0:
        raise NotIdentifiedError("The model fits every row exactly: nothing is random.")
    return (directions / np.sqrt(variances.clip(_LEAST_VARIANCE * variances[-1]))).T


def wald_test(
    sample: Sample, estimate: Linearised, null: str, df: float | None = None
) -> ChiSquared:
    """Test that every entry of an estimate is zero, by default on the sample's `df`."""
    df = df or degrees_of_freedom(sample)
    if df < estimate.value.size:  # The design has no power against this null.
        return ChiSquared(null, 0.0, estimate.value.size, 0)
    ratios = whitener(sample, estimate, df) @ estimate.value
    return ChiSquared(null, float(ratios @ ratios), len(ratios), df)


def efficient_gmm(
    sample: Sample, moments: Linearised, conditions: Conditions, start: Map
) -> tuple[Linearised, dict[str, ChiSquared]]:
    """Solve ``conditions(moments, params) = 0``, by two-step GMM if over-identified.

    `start` maps moments to consistent parameters, and solves the conditions when they
    are exactly identified. Both functions follow the rules of `jacobian`. Returns the
    parameters, and Hansen's test where there is one.
    """
    first = start(moments.value)
    spare = conditions(moments.value, first).size - first.size
    if not spare:
        return moments.through(start), {}

    from scipy.optimize import least_squares  # Slow to import.

    # Weights from a few clusters would be noise that the standard errors leave out.
    few = sample.variance.allows_few
    weighting = replace(sample, variance=Variance()) if few else sample
    white = whitener(weighting, moments.through(lambda m: conditions(m, first)))

    def ratios(params: Array) -> Array:
        return conditions(moments.value, params) @ white.T

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    derivatives = partial(jacobian, ratios)
    solution = least_squares(ratios, first, derivatives, method="lm", **tight)
    if not solution.success:
        raise NotIdentifiedError("The GMM criterion has no clear minimum here.")
    gaps = moments.through(lambda m: conditions(m, solution.x))
    slopes, null = jacobian(ratios, solution.x), "over-identifying restrictions"
    derivative = -np.linalg.pinv(slopes) @ white
    test = ChiSquared(null, float(2 * solution.cost), spare)
    if few:
        misfit = np.linalg.svd(slopes)[0][:, -spare:].T @ white
        test = wald_test(sample, gaps.mapped(misfit @ gaps.value, misfit), null)
    return gaps.mapped(solution.x, derivative), {"overidentification": test}


def entries(vector: Array) -> Array:
    """Return a vector's entries, ready to be unpacked."""
    return np.moveaxis(vector, -1, 0)


def named(moments: Array, share: Array | None = None) -> dict[str, Any]:
    """Name the means of ``y**a * t**b``, indexed ``[..., cell, a, b]``."""
    terms = np.moveaxis(moments, (-2, -1, -3), (0, 1, 2))
    flat = [term for power in terms for term in power]
    return dict(zip(_NAMES, flat, strict=False), share=share)


def on_entries(function: Callable[..., Any]) -> Map:
    """Make a map of vectors, from a function that takes and returns several numbers."""
    return lambda vector: np.stack(function(*entries(vector)), axis=-1)


def on_moments(function: Callable[..., Any], share: Array) -> Map:
    """Make a map to a vector, from a function of the `named` moments."""
    return lambda moments: np.stack(function(named(moments, share)), axis=-1)


def as_conditions(function: Callable[..., Any]) -> Conditions:
    """Make GMM's conditions, from ``function(E, *params)``, which gives a row for each."""

    def conditions(moments: Array, params: Array) -> Array:
        each = moments * np.ones(params.shape[:-1] + (1, 1, 1))
        return np.stack(function(named(each), *entries(params)), axis=-1)

    return conditions
