"""Codes for a missing answer, such as 99 or -9, that were left in the outcome."""

import re

from mislib.core.cautions import Caution, suspect
from mislib.core.errors import listed
from mislib.core.quantiles import distribution
from mislib.core.sample import Sample

_CODE = re.compile(r"-?(9+[6-9]|77+|88+)|-[7-9]")


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.12g}"))


def missing_codes(sample: Sample) -> list[Caution]:
    """Name values that are written like codes, and lie far beyond all the others.

    Far is over half of those others' range. Other outliers show in the count of units.
    """
    if "y" not in sample.roles or sample.is_population:
        return []
    if not any(map(_is_code, sample.ends)):
        return []
    values, counts = distribution(sample.values(sample.y).astype(float), None)
    if not len(others := values[[not _is_code(value) for value in values]]):
        return []
    reach = (others[-1] - others[0]) / 2
    far = (values < others[0] - reach) | (values > others[-1] + reach)
    if not (reach and far.any()):
        return []
    y, named = sample.column("y").name, listed(values[far], 10)
    return suspect(
        f"Column {y!r} holds {named} in {counts[far].sum():,} of {sample.nobs:,} rows, far "
        f"from its other values. If it means a missing answer, pass mislib.coded({y!r}, "
        f"missing=[{named}]) in place of the column's name."
    )
