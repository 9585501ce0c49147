"""Whether the instrument predicts which rows were dropped for a missing value."""

import numpy as np
from scipy.special import chdtrc

from mislib.core.cautions import Caution, suspect
from mislib.core.columns.variables import Variable
from mislib.core.covariances import covariance
from mislib.core.linear import Coefficient, Regressions
from mislib.core.sample import Sample
from mislib.core.types import FALSE_ALARM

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
