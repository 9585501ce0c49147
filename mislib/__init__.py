"""Estimators, bounds and tests for a misreported yes/no treatment."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from mislib import _moved, datasets, designs, theory
from mislib.core.cautions import Caution, ContradictedModelWarning, FewUnitsWarning
from mislib.core.cautions import NumericalWarning, SuspectInputWarning
from mislib.core.cautions import WeakIdentificationWarning
from mislib.core.columns.population import Population
from mislib.core.columns.recoding import binned, coded
from mislib.core.errors import DataError, IdentificationWarning, NotIdentifiedError
from mislib.core.options import Replicates
from mislib.core.report import FirstStage, Report
from mislib.core.results import Bounds, Estimate, HypothesisTest
from mislib.files import read_table
from mislib.methods.differential.error_cap import ErrorCapBounds, error_cap_bounds
from mislib.methods.differential.outside_rates import known_rates
from mislib.methods.differential.risks import RiskEstimate
from mislib.methods.differential.total_variation import DifferentialBounds
from mislib.methods.differential.total_variation import differential_bounds
from mislib.methods.differential.validation import validated
from mislib.methods.eigen.distributions import OutcomeDistributions
from mislib.methods.eigen.distributions import outcome_distributions
from mislib.methods.eigen.estimator import eigen_decomposition
from mislib.methods.eigen.latent import latent_types
from mislib.methods.eigen.results import EigenEstimate
from mislib.methods.exogenous.chen_hu_lewbel import chen_hu_lewbel
from mislib.methods.exogenous.lewbel import lewbel
from mislib.methods.exogenous.mahajan_frazis import frazis_loewenstein, mahajan
from mislib.methods.exogenous.naive import iv, ols
from mislib.methods.higher_moments.equal_variances import equal_variance_bounds
from mislib.methods.higher_moments.estimator import higher_moments
from mislib.methods.higher_moments.gms.inference import gms_test, robust_interval
from mislib.methods.higher_moments.gms.results import RobustInterval
from mislib.methods.higher_moments.iv_bounds import IVBounds, iv_bounds
from mislib.methods.higher_moments.sharp_set import SharpSet, sharp_set
from mislib.methods.mr_late.baselines import iv_drop, iv_replace
from mislib.methods.mr_late.binary import mr_late
from mislib.methods.mr_late.levels import LevelsEstimate, mr_late_levels
from mislib.methods.mr_late.naive_bias import BiasReduction, XiBounds, bias_reduction
from mislib.methods.mr_late.naive_bias import xi_bounds
from mislib.methods.mr_late.proxies import proxies
from mislib.methods.varying_rates.estimator import varying_rates
from mislib.methods.varying_rates.exogenous_bounds import ExogenousBounds
from mislib.methods.varying_rates.exogenous_bounds import exogenous_bounds
from mislib.methods.varying_rates.minimum_resampling.inference import (
    VaryingRatesInterval,
    varying_rates_interval,
)
from mislib.methods.varying_rates.threshold_rates import ThresholdRates, threshold_rates
from mislib.practice.compare import compare
from mislib.practice.sensitivity import Sensitivity, sensitivity
from mislib.practice.simulate import simulate
from mislib.practice.views import Comparison

if TYPE_CHECKING:
    from mislib import replication

# Every name above from a part of mislib is public, and so are four of its packages.
__all__ = ["datasets", "designs", "replication", "theory"]
__all__ += [
    name
    for name, value in list(vars().items())
    if getattr(value, "__module__", "").startswith("mislib.")
]


def __getattr__(name: str) -> ModuleType:
    """Load the replication studies only when they are asked for."""
    if name == "replication":
        return import_module("mislib.replication")
    raise AttributeError(f"module 'mislib' has no attribute {name!r}")


_moved.keep_old_paths()
