"""Codes for a missing answer, such as 99 or -9, that were left in the outcome."""

import re

import numpy as np

from mislib.core.cautions import Caution, suspect
from mislib.core.errors import listed
from mislib.core.sample import Sample

_CODE = re.compile(r"-?(9+[6-9]|77+|88+)|-[1-9]")


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.12g}"))


def missing_codes(sample: Sample) -> list[Caution]:
    """Name values that are written like codes, and lie far beyond all the others.

    Far is over half of those others' range. Other outliers show in the count of units.
    """
    if "y" not in sample.roles or sample.is_population:
        return []
    if not any(map(_is_code, sample.y.extent(sample.rows))):
        return []
    values, counts = np.unique(
        sample.values(sample.y).astype(float), return_counts=True
    )
    low = next((k for k, value in enumerate(values) if not _is_code(value)), None)
    if low is None:
        return []
    high = next(value for value in values[::-1] if not _is_code(value))
    reach = (high - values[low]) / 2
    far = (values < values[low] - reach) | (values > high + reach)
    if not (reach and far.any()):
        return []
    y, named = sample.column("y").name, listed(values[far], 10)
    return suspect(
        f"Column {y!r} holds {named} in {counts[far].sum():,} of {sample.nobs:,} rows, far "
        f"from its other values. If it means a missing answer, pass mislib.coded({y!r}, "
        f"missing=[{named}]) in place of the column's name."
    )
