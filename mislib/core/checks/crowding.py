"""Whether the controls use up so many rows or clusters that residuals are too small."""

import numpy as np
import pandas as pd

from mislib.core.cautions import Caution, few_units
from mislib.core.errors import NotIdentifiedError
from mislib.core.rows import spans
from mislib.core.sample import Sample
from mislib.core.types import Array

# Controls are many from this number on, if they also use up a share of the rows.
_MANY_CONTROLS = 10


def _free_strata(sample: Sample, units: Array) -> Array | None:
    """Return the strata if their effects are free: if rows, not units, are compared."""
    if "strata" not in sample.roles:
        return None
    strata = sample.codes(sample.factor("strata"))
    compared = pd.Series(sample.values((sample.instruments or [sample.t])[0]) * 1.0)
    gaps = compared - compared.groupby(strata).transform("mean")
    between = gaps.groupby(units).transform("mean")
    return strata if between.var() < 0.2 * gaps.var() else None


def _fitted(sample: Sample, units: Array) -> tuple[int, int, int, int]:
    """Count the controls, the coefficients that span `units`, their traits, and the rows.

    A row that is alone in its group adds nothing.
    """
    every = spanning = traits = 0
    strata, alone = _free_strata(sample, units), np.zeros(len(units), bool)

    def is_trait(values: Array) -> bool:
        within = strata is None or spans(values, strata).any()
        return bool(within and not spans(values, units).any())

    for control in sample.controls:
        values = sample.values(control)
        if (values != values[0]).any():
            holders = units[values != 0]
            across = int((holders != holders[0]).any())
            every, spanning = every + 1, spanning + across
            traits += across and is_trait(values)
            alone |= (values != 0) & (len(holders) == 1)
    for effect in sample.effects:
        levels = sample.codes(effect)
        across = int(spans(units, levels).sum())
        spanning, traits = spanning + across, traits + across * is_trait(levels)
        alone |= np.bincount(levels)[levels] == 1
    return every, spanning, traits, max(sample.nobs - int(alone.sum()), 1)


def check_controls(sample: Sample) -> list[Caution]:
    """Doubt controls that use up the rows, and refuse them where residuals must be errors.

    An effect that lies within one cluster does no harm to a clustered variance.
    """
    count = len(sample.controls) + sum(map(len, sample.effects))
    rows, clusters = sample.nobs, sample.variance.clusters
    if count < max(_MANY_CONTROLS, min(0.05 * rows, np.sqrt(rows), 0.2 * sample.units)):
        return []
    units = np.arange(len(sample.rows)) if clusters is None else sample.codes(clusters)
    every, spanning, traits, used = _fitted(sample, units)
    many, texts = max(_MANY_CONTROLS, min(0.05 * rows, np.sqrt(rows))), []
    if not sample.linear_controls and every >= many:
        reason = (
            f"The controls fit {every:,} coefficients to {rows:,} rows. Each residual "
            "then holds part of other rows' outcomes and misreports, so it is not the "
            "error that this method's assumptions are about"
        )
        cure = "Use fewer controls, or a linear method: iv, iv_bounds or mr_late."
        if every > 0.05 * rows:
            raise NotIdentifiedError(f"{reason}. {cure}")
        texts.append(f"{reason}, and the bias may rival the noise. {cure}")
    share, what = spanning / used, "rows"
    if clusters is not None and traits / sample.units > max(share, 0.2):
        share, what = traits / sample.units, "clusters"
    if share > 0.1 and spanning >= _MANY_CONTROLS and not sample.variance.leaves_out:
        texts.append(
            f"The controls use up {min(share, 1):.0%} of the {what}, so the standard "
            f"errors are too small. {sample.variance.cure(clusters)}"
        )
    return few_units(*texts)
