"""Slips in the columns: stray codes, twin levels, shared labels and dropped rows."""

import re
from unicodedata import normalize

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from mislib.core.basics import FALSE_ALARM, Caution, Rows, listed, suspect
from mislib.core.columns.table import is_categorical
from mislib.core.columns.variables import Variable, positions
from mislib.core.covariances import covariance
from mislib.core.linear import Coefficient, Regressions
from mislib.core.quantiles import distribution
from mislib.core.sample import Sample

_CODE = re.compile(r"-?(9+[6-9]|77+|88+)|-[7-9]")
# Spaces and full stops, but not those that tell 1.1 and "1 1" from 11.
_IDLE = re.compile(r"[\xad\u200b-\u200f\u2060\ufeff]|\.(?!\d)|(?<!\d)\s+|\s+(?!\s*\d)")
# An instrument with more values is tested as the method reads it.
_MOST_CELLS = 50
_CURES = {
    "t": "Dropping unclear answers selects on the true treatment, so estimates and "
    "bounds can miss the effect. Count them as no, which is only one more misreport: "
    "pass mislib.coded({!r}, treated=..., unclear=[...], unclear_as='no').",
    "y": "The rows that are left may differ between the instrument's values in other "
    "ways, so estimates and bounds can miss the effect. No method here corrects for "
    "such attrition.",
}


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


def _bare(level: str) -> str:
    if level.isascii() and level.isalnum():  # Identifiers may number millions.
        return level.lower()
    return _IDLE.sub("", normalize("NFKC", level).casefold())


def doubt_twins(column: pd.Series, rows: Rows) -> list[Caution]:
    """Name two levels that differ only in case, spaces, full stops or Unicode form."""
    if column.dtype != object and not is_categorical(column):
        return []
    used = column if len(rows) == len(column) else column.take(positions(rows))
    seen: dict[str, str] = {}
    for level in (one for one in used.unique().tolist() if isinstance(one, str)):
        if (twin := seen.setdefault(_bare(level), level)) != level:
            return suspect(
                f"Column {column.name!r} holds both {twin!a} and {level!a}, which count "
                "as two levels. If they are one, spell them alike. If they are two, "
                "number the levels, as pandas.factorize does."
            )
    return []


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


def doubt_dropped(sample: Sample, role: str) -> list[Caution]:
    """Return a caution if the chance that `role` is missing depends on the instrument.

    `sample` still has those rows. This is the score test of the instrument's cells,
    given the controls and the `by` groups.
    """
    column, instruments = sample.column(role), sample.instruments
    if len(cells := sample.factor("z")) <= _MOST_CELLS:
        instruments = cells.dummies()
    gone = Variable("gone", column.isna().to_numpy().__getitem__)
    if sample.by:
        sample = sample.given(sample.factor("by"))
    model = Regressions(sample, [gone, *instruments])
    basis = model.basis(instruments)
    spread, rest = model.residual_spread(gone), model.residual(model.form(gone))
    each = [Coefficient(float(model.cov(b, rest)), [(b, rest)]) for b in basis]
    scores = model.linearise(each)
    variances, axes = np.linalg.eigh(covariance(sample, scores))
    # A robust variance is far too small where an arm happens to lose no row.
    least = spread**2 * sample.squares(sample.shares()).sum()
    if sample.variance.clusters is not None:  # Or no cluster, if those go whole.
        constant = np.eye(len(rest))[0]
        means = [Coefficient(0, [(constant, form)]) for form in (rest, *basis)]
        lost, *arms = covariance(sample, model.linearise(means)).diagonal()
        least = max(least, lost * np.mean(arms) * sample.units)
    statistic = float(np.sum((scores.value @ axes) ** 2 / variances.clip(least)))
    if chdtrc(len(axes), statistic) >= FALSE_ALARM:
        return []
    return suspect(
        f"The share of rows dropped for a missing {column.name!r} depends on the "
        f"instrument (p < {FALSE_ALARM}). {_CURES[role].format(column.name)}"
    )
