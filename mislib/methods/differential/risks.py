"""The two risks of a 0/1 outcome, their ratio and the odds ratio."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr

from mislib import core, theory
from mislib.core import Array, Sample

RISKS, RATIOS = ["risk0", "risk1"], ["risk_ratio", "odds_ratio"]


@dataclass(frozen=True, repr=False, eq=False)
class RiskEstimate(core.Estimate):
    """An `Estimate` for a 0/1 outcome, whose ``beta`` is the difference of two risks.

    ``risk0`` and ``risk1`` are the chances of a 1 among the truly untreated and treated.
    Their intervals are symmetric in log odds. Those of ``risk_ratio`` and ``odds_ratio``
    are symmetric in logs, and their p-values are for a ratio of one. The ratios are
    absent unless both risks lie between 0 and 1.
    """

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a ratio of one, or else for a true value of zero."""
        found, ratios = super().pvalues, self.params.filter(RATIOS)
        sizes = np.abs(np.log(ratios)) * ratios / self.std_errors[ratios.index]
        found[ratios.index] = 2 * stdtr(self.df, -sizes)
        return found

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Return confidence intervals, in columns ``lower`` and ``upper``."""
        ends = super().conf_int(level)
        for name, value in self.params.items():
            steps = ends.loc[name] - value
            if name in RATIOS:
                ends.loc[name] = value * np.exp((steps / value).clip(upper=700))
            elif name in RISKS and 0 < value < 1:
                ends.loc[name] = expit(logit(value) + steps / (value * (1 - value)))
        return ends


def has_risks(sample: Sample) -> bool:
    """Tell whether the effect is just the gap between two chances of a 1."""
    if sample.instruments or sample.controls or sample.effects or sample.by:
        return False
    return sample.ends == (0, 1) and sample.y.has_two_values(sample.rows)


class Measures(NamedTuple):
    """Risks and ratios, with their `slopes` in the effect and the untreated's risk."""

    names: list[str]
    values: Array
    slopes: Array
    remarks: list[core.Remark]


def measures(sample: Sample, beta: float, risk0: float) -> Measures:
    """Return the risks, and their ratios if the corrected table has no empty cell."""
    risks, slopes = np.array([risk0, risk0 + beta]), np.array([[0.0, 1], [1, 1]])
    cells = np.array([1 - risks, risks])
    if cells.min() > core.ROUNDING:
        more = core.jacobian(core.on_entries(theory.risk_ratios), risks) @ slopes
        values = np.append(risks, theory.risk_ratios(*risks))
        return Measures(RISKS + RATIOS, values, np.vstack([slopes, more]), [])
    outcome, status = np.unravel_index(cells.argmin(), (2, 2))
    who = f"truly {('untreated', 'treated')[status]} with {sample.y.name!r} = {outcome}"
    remarks: list[core.Remark] = [f"Nobody is {who}, so there are no ratios."]
    if cells.min() < -core.ROUNDING:
        remarks[:] = core.contradicted(
            f"The corrected table has a cell below zero: those {who}. So {RISKS[status]} "
            f"= {risks[status]:.3g} is no chance, and there are no ratios. The error "
            "rates are too large for these data, or the cell is too small to correct."
        )
    return Measures(RISKS, risks, slopes, remarks)
