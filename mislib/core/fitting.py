"""A call's second stage: what a method computes on one sample, or on each of its groups."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mislib.core.basics import Array, Caution, Remark
from mislib.core.checks.sizes import check_controls, require_spread
from mislib.core.checks.slips import missing_codes
from mislib.core.columns.variables import Variable
from mislib.core.delta import Linearised, stack
from mislib.core.errors import REFUSALS, checked_arithmetic, offer_bins
from mislib.core.gmm import ChiSquared
from mislib.core.linear import Stages
from mislib.core.report import FirstStage
from mislib.core.sample import Sample

_NOTHING = Linearised(np.empty(0), lambda block, slopes: slopes, np.empty((0, 0)))


@dataclass(frozen=True)
class Fit:
    """What a method finds in one sample or group. It holds no standard errors.

    Attributes
    ----------
    names, estimate
        The parameters, with each row's influence on them. After them, `estimate` holds
        one first-stage slope for each of the variables in `stages`.
    stages
        What the regression behind the fit says of itself: see `Stages`.
    first_stages
        In place of those slopes, for a method that has had to measure its own strength.
    tests, remarks
        The method's own tests, and its notes and cautions.
    effects, means, chances, rates
        Which parameters are effects and mean outcomes, which must fit in the outcome's
        range; which are probabilities; and which add up to the share of a report that
        is noise.
    is_ratio
        Whether ``beta`` is a reduced form over the first-stage slope. With one weak
        instrument, its interval is then Anderson and Rubin's.
    outside
        The parameters' errors [parameter, source] from sources outside the data, which
        are independent of each other and common to all groups.
    unseen
        Variances to add to those of `estimate`, for events too rare to have shown.
    details
        Whatever else the method's result needs.
    """

    names: Sequence[str] = ()
    estimate: Linearised = _NOTHING
    stages: Stages = field(default_factory=Stages)
    first_stages: Sequence[FirstStage] = ()
    tests: Mapping[str, ChiSquared] = field(default_factory=dict)
    remarks: Sequence[Remark] = ()
    effects: Sequence[str] = ("beta",)
    means: Sequence[str] = ()
    chances: Sequence[str] = ()
    rates: Sequence[Sequence[str]] = ()
    is_ratio: bool = False
    outside: Array | None = None
    unseen: Array | float = 0.0
    details: Any = None

    def with_stage(self, stage: tuple[Linearised, Stages]) -> Self:
        """Add the report's `first_stage`."""
        return replace(self, estimate=stack(self.estimate, stage[0]), stages=stage[1])


def control_names(controls: Sequence[Variable], taken: Sequence[str]) -> list[str]:
    """Name the controls' coefficients, so that none passes for a parameter."""
    names = list(taken)
    for control in controls:
        name = control.name
        clash = name in names or name.startswith("beta[")
        names.append(f"control[{name}]" if clash else name)
    return names[len(taken) :]


def run_fit(sample: Sample, fit: Callable[[Sample], Fit]) -> Fit:
    """Fit a method after the usual checks.

    Suspect input is named also where there is no estimate, since it may be the cause.
    """
    require_spread(sample)
    before = [*check_controls(sample), *missing_codes(sample)]
    try:
        with checked_arithmetic():
            found = fit(sample)
    except REFUSALS as error:
        every = *before, *sample.remarks
        cautions = [one for one in every if isinstance(one, Caution)]
        if not (causes := [text for kind, text in cautions if kind == "suspect input"]):
            raise
        raise type(error)(f"{causes[0]} As the data stand: {error}") from None
    remarks = [*before, *found.stages.remarks, *found.remarks]
    return replace(found, remarks=remarks)


@contextmanager
def naming_group(where: str, group: Sample) -> Iterator[None]:
    """Put `where`, a `by` group's name, on whatever goes wrong inside that group."""
    try:
        with checked_arithmetic():
            group.require_clusters()
            yield
    except REFUSALS as error:
        if group.nobs > 2:
            raise type(error)(f"{where}{error}") from None
        cure = f"`by` leaves too few rows in this group. {offer_bins()}"
        raise type(error)(f"{where}{error} {cure}") from None
