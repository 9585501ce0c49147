"""Whether the weights are sampling weights, and leave anything to estimate from."""

import re

import numpy as np
import pandas as pd

from mislib.core.cautions import Caution, suspect
from mislib.core.columns.variables import positions
from mislib.core.errors import NotIdentifiedError
from mislib.core.sample import Sample

# No table of counts is looked for among more rows than this.
_TABLE_ROWS = 20_000


def doubt_counts(sample: Sample, needed: list[pd.Series]) -> list[Caution]:
    """Recognise a table whose rows are kinds of people, with their numbers as weights.

    Its weights are whole and its outcome is coarse. Most combinations of values occur,
    all in equally many rows, or else the weights are named as counts.
    """
    if sample.weights is None or sample.nobs > _TABLE_ROWS or "y" not in sample.roles:
        return []
    name, counts = sample.weights.name, sample.values(sample.weights)
    if (counts % 1).any() or np.ptp(counts) == 0 or not sample.variance.is_by_row:
        return []
    rows = positions(sample.rows)
    codes = [c.take(rows).factorize()[0] for c in needed if str(c.name) != name]
    sizes = np.unique(codes, axis=1, return_counts=True)[1]
    is_table = np.ptp(sizes) == 0 and np.prod(np.max(codes, 1) + 1.0) <= 2 * len(sizes)
    is_named = re.fullmatch(r"(?i)_?(counts?|freq\w*|n|fw\w*)", name)
    is_coarse = sample.column("y").take(rows).nunique() <= min(20, len(rows) / 2)
    if not (is_coarse and (is_table or is_named)):
        return []
    return suspect(
        f"The weights in {name!r} look like counts of people, but each row was "
        "taken for one person, so the standard errors are far too large. If they are "
        f"counts, pass data.loc[data.index.repeat(data[{name!r}])] and no weights."
    )


def require_spread(sample: Sample) -> None:
    """Refuse weights that leave about three rows, by Kish's formula, of many more."""
    if sample.weights is None or sample.is_population:
        return
    effective = 1 / sum(weight @ weight for _, weight in sample.blocks())
    if effective < 3.5 and 20 * (effective - 1) < sample.nobs - 1:
        raise NotIdentifiedError(
            f"The weights in {sample.weights.name!r} leave {effective:.1f} effective rows "
            f"of the {sample.nobs:,}: a few have most or nearly all the weight. Check the "
            "largest weights, or trim them."
        )
