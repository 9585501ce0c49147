"""Whether a cluster's label means the same place in every stratum."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from mislib.core.cautions import Caution, suspect
from mislib.core.sample import Sample


def doubt_nesting(sample: Sample) -> list[Caution]:
    """Return a caution if units with one label are alike, though in different strata.

    Surveys number their units afresh in each stratum, and then the number predicts
    nothing. This is the F test of that, on the units' mean outcomes.
    """
    if not {"cluster", "y"} <= sample.roles.keys():
        return []
    labels, strata = sample.factor("cluster"), sample.factor("strata")
    keys = [sample.codes(strata), sample.codes(labels)]
    means = pd.Series(sample.values(sample.y), dtype=float).groupby(keys).mean()
    gaps = means - means.groupby(level=0).transform("mean")
    shared = gaps.groupby(level=1).transform("mean")
    between = len(labels) - 1
    within = len(means) - len(labels) - len(strata) + 1
    if min(between, within) < 2:
        return []
    noise = np.sum((gaps - shared) ** 2) / within
    if not noise or fdtrc(between, within, np.sum(shared**2) / between / noise) > 1e-3:
        return []
    return suspect(
        f"Rows with the same {labels.name!r} are alike across the strata of "
        f"{strata.name!r}, but were taken for separate units, so the standard errors may "
        "be too small. If the clusters cross the strata, leave out strata=."
    )
