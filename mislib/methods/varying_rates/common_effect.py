"""The test of one effect in every group (Haider and Stephens, section 4.2)."""

import numpy as np

from mislib import core
from mislib.core import Array, Linearised


def common_effect(found: core.Finished) -> dict[str, core.HypothesisTest]:
    """Test that the first parameter is the same in each group, if that can be tested."""
    sample, groups = found.sample, list(found.groups.values())
    count = len(groups)
    if count < 2 or core.outnumber_clusters(sample, count):
        return {}
    contrasts = np.eye(count)[1:] - np.eye(count)[0]

    def influence(group: core.Group, column: Array) -> core.Influence:
        # A mean over the group is a mean over the sample, divided by the group's share.
        slopes = np.zeros((count - 1, group.fit.estimate.value.size))
        slopes[:, 0] = column / group.share
        return lambda block: group.fit.estimate.influence(block, slopes)

    # One sandwich over all groups adds up a cluster's rows wherever they fall.
    pairs = zip(groups, contrasts.T, strict=True)
    terms = [(g.sample, influence(g, c)) for g, c in pairs]
    gaps = contrasts @ [group.numbers.array[0] for group in groups]
    cov, _ = core.sandwich(sample, terms, count - 1)
    null = f"the same {found.numbers.names[0]} in every group"
    # Given `cov`, the test reads no rows.
    differences = Linearised(gaps, groups[0].fit.estimate.influence, cov)
    df = min(found.report.df, core.independent_units(sample) - 1)
    wald = core.wald_test(sample, differences, null, df)
    test = core.HypothesisTest(null, wald.statistic, wald.pvalue, wald.df, found.report)
    return {"common_effect": test}
