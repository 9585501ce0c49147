"""The options that estimators share. `parameter_docs` describes them.

An estimator takes one of the sets below, as ``**shared: Unpack[Options]``. So an option
added to a set reaches every method that uses the set. `resolve` gives it its effect.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypedDict

from mislib.core.types import Names


@dataclass(frozen=True)
class Replicates:
    """Replicate weights, to pass as `replicates`.

    The variance is the sum of the replicates' squared deviations from the full-sample
    estimate, each times its scale. A deviation is found to first order, without a new
    fit. A warning names a column that is no replicate, or the scale that the weights
    suggest if it is not the one given.

    Parameters
    ----------
    columns : list of str
        The R columns. Each is a whole weight, not a factor that multiplies `weights`.
    scale : float or list of float
        One number, or one for each column. ``1 / R`` for balanced repeated replication;
        ``1 / (R * (1 - k)**2)`` for Fay's method with coefficient k; ``4 / R`` for
        successive differences; ``1 / (R - 1)`` for a bootstrap; and ``(n - 1) / n`` for
        a jackknife replicate that leaves out one of its stratum's n units.
    df : float, optional
        The degrees of freedom, if the survey states them. By default, one less than the
        rank of the weights, not counting what rounding and calibration add to it.

    Examples
    --------
    >>> from mislib import Replicates
    >>> Replicates([f"rep{r}" for r in range(1, 81)], scale=4 / 80).scale
    0.05
    """

    columns: Names
    scale: float | Sequence[float]
    df: float | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "scale"):
            if isinstance(given := getattr(self, name), Iterator):
                object.__setattr__(self, name, list(given))  # One call would use it up.


class Option(NamedTuple):
    """Why a method may refuse an option, and its default."""

    refusal: str = "its theory does not cover that option"
    default: object = None


class DesignOptions(TypedDict, total=False):
    """How the sample was drawn. Every method takes these."""

    weights: str | None
    cluster: Names | None
    strata: Names | None
    replicates: Replicates | None
    subset: str | None
    errors: Literal["jackknife"] | None


class _By(TypedDict, total=False):
    by: Names | None


class PooledOptions(DesignOptions, total=False):
    """For a method that takes no covariates."""

    level: float


class GroupOptions(_By, PooledOptions, total=False):
    """For a method whose theory holds only within each value of the covariates."""


class NullOptions(_By, DesignOptions, total=False):
    """For a test, which has no confidence level."""

    controls: Names | None


class Options(NullOptions, PooledOptions, total=False):
    """For most methods."""


class AbsorbOptions(Options, total=False):
    """For the methods that use the controls only in a linear regression."""

    absorb: Names | None


class LinearOptions(AbsorbOptions, total=False):
    """For the methods that are linear regressions. This set has every option."""

    lags: int | None
    time: str | None


_SERIAL = Option("it assumes independent rows or clusters")
OPTIONS = {
    "controls": Option(
        "its theory has no linear adjustment. Hold the covariates fixed"
    ),
    "by": Option("its results cannot be averaged over groups. Pass each as the subset"),
    **dict.fromkeys(DesignOptions.__annotations__, Option()),
    "level": Option("a test gives a p-value", 0.95),
    "absorb": Option(
        "residuals within small groups are not the errors that its assumptions are "
        "about. For a few large groups, use controls='C(group)', or by"
    ),
    "lags": _SERIAL,
    "time": _SERIAL,
}
