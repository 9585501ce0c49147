"""How strongly the instruments move the report, and whether that is enough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mislib.core.cautions import Caution, Remark, few_units, suspect, weakly_identified
from mislib.core.covariances import covariance
from mislib.core.delta import Linearised
from mislib.core.linear import Stages
from mislib.core.report import FirstStage
from mislib.core.sample import Sample
from mislib.core.types import WEAK_F, Array
from mislib.core.variance import Variance


def measure_stages(
    sample: Sample, estimate: Linearised, cov: Array, stages: Stages
) -> tuple[list[FirstStage], list[Caution]]:
    """Give an F to the slopes that end `estimate`, and caution where that is no guide."""
    names, count = stages.names, stages.instruments
    if not names:
        return [], []
    last, cautions = slice(-len(names), None), []
    slopes, variances = estimate.value[last], cov.diagonal()[last]
    crowded = sample.variance.clusters is not None and count > max(sample.units / 2, 1)
    is_singular = crowded or (variances < 1e-12 * slopes**2).any()
    if is_singular and not sample.variance.is_by_row:
        apart = replace(sample, variance=Variance())
        variances = covariance(apart, replace(estimate, cov=None)).diagonal()[last]
        if variances.all():
            cautions += few_units(
                "The first stage's covariance is singular, or nearly so: the instruments "
                f"({count:,}) all but name the clusters ({sample.units:,}). The F shown "
                "ignores the clusters, and the standard errors are unreliable. Use one "
                "instrument, such as each cluster's rate of treatment in other data."
            )
    found = [
        FirstStage(name, float(b), float(b**2 / v / count) if v > 0 else np.inf)
        for name, b, v in zip(names, slopes, variances, strict=True)
    ]
    # The bias of 2SLS, in standard errors, is up to the root of count / F.
    if WEAK_F <= (f := min(stage.f for stage in found)) < count:
        cautions += weakly_identified(
            f"Many weak instruments: {count:,}, with F = {f:.1f}. With an F below their "
            "number, the bias towards least squares can rival the standard error. Use "
            "fewer instruments, or merge their values."
        )
    return found, cautions


def doubt_strength(stages: Sequence[FirstStage], harm: str | None) -> list[Remark]:
    """Caution against a first stage that is weak, and does this `harm`, or is perfect."""
    cautions: list[Remark] = []
    if weak := [stage for stage in stages if stage.f < WEAK_F]:
        more = f" and {len(weak) - 4} more" if len(weak) > 4 else ""
        text = f"Weak first stage: {'; '.join(map(str, weak[:4]))}{more}."
        cautions += weakly_identified(f"{text} {harm}") if harm else [text]
    if perfect := [stage for stage in stages if stage.f == np.inf]:
        cautions += suspect(
            f"The instrument predicts {perfect[0].variable!r} perfectly, so it "
            "corrects nothing. Check that it is not a copy of the treatment."
        )
    return cautions
