"""The stored audit keeps its promises, and is what the library does today."""

import numpy as np
import pandas as pd
import pytest

from mislib.registry import METHODS
from mislib.replication import storage
from mislib.replication.catalogue import STUDIES
from mislib.replication.studies import audit

STUDY = STUDIES["book-audit"]
# Where the audit's page says that a method warns too often, or has grown too wide.
OUT_OF_REACH = {
    "sampling 12": "equal_variance_bounds known_rates lewbel mahajan robust_interval "
    "robust_interval(equalities=None) validated(z=None) xi_bounds",
    "sampling uneven": "chen_hu_lewbel differential_bounds eigen_decomposition lewbel "
    "equal_variance_bounds exogenous_bounds iv_bounds robust_interval sensitivity "
    "robust_interval(equalities=None) sharp_set varying_rates_interval xi_bounds",
    "sampling strata": "higher_moments",
    "sampling 50": "validated(z=None)[t:v]",
    "validated 50": "validated validated(z=None)[risk_ratio]",
    "validated clusters": "validated(z=None)[t:post] validated(z=None)[t:v]",
    "outcome log-normal": "latent_types validated(z=None)[t:v]",
    "outcome rare": "validated(z=None)[t:v]",
    "stage 0.15": "eigen_decomposition",
    "effect 0.15": "mahajan",
}


def cells(name):
    wide = storage.load(name).set_index(["design", "estimator", "statistic"]).unstack()
    return wide["value"].assign(width_se=wide["mc_se", "width"])


NOW, FIRST = cells("book-audit"), cells("book-audit-first")


def with_noise(rate):
    return rate + 2 * np.sqrt(rate * (1 - rate) / STUDY.replications)


def test_every_method_with_an_interval_is_in_every_run():
    wanted = {name for name, entry in METHODS.items() if entry.kind}
    assert wanted - set(audit.ESTIMATORS) == {"outcome_distributions"}
    assert set(NOW.index) == {(one["design"], one["estimator"]) for one in STUDY.cells}
    assert NOW.index.equals(FIRST.index)
    assert set(storage.load("book-mixed")["estimator"]) == set(audit.ESTIMATORS)


def test_no_cell_misses_in_silence():
    assert NOW["silent_miss"].max() <= with_noise(0.07) < FIRST["silent_miss"].max()


def test_well_behaved_cells_are_quiet_and_no_wider():
    behaves = FIRST.eval("coverage >= 0.93 and power * (1 - no_answer) >= 0.8")
    is_noisy = NOW["warned"] + NOW["no_answer"] > with_noise(0.05)
    noise = 2 * np.hypot(NOW["width_se"], FIRST["width_se"])
    is_wide = NOW["width"] - noise > 1.1 * FIRST["width"]
    named = {(d, name) for d, names in OUT_OF_REACH.items() for name in names.split()}
    assert set(NOW.index[behaves & (is_noisy | is_wide)]) == named


def test_unwarned_intervals_cover_in_mixed_designs():
    missed = storage.load("book-mixed").query("statistic == 'unwarned_miss'")
    assert set(missed.query("value > 0.07")["estimator"]) == {"chen_hu_lewbel"}
    assert (missed["value"] <= 0.07 + 2 * missed["mc_se"]).all()


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        ("outcome rare", "validated(z=None)"),
        ("validated 50", "validated"),
        ("validated strata", "validated(z=None)[t:v]"),
        ("stage 0.05", "iv"),
        ("effect 0.15", "mahajan"),
        ("rows 300", "higher_moments"),
        ("sampling uneven", "sharp_set"),
        ("sampling fay", "mr_late"),
        ("rows 1000", "sensitivity"),
    ],
)
def test_a_hard_cell_is_recomputed(design, estimator):
    rows = STUDY.compute({"design": design, "estimator": estimator}, STUDY.replications)
    fresh = pd.DataFrame(rows).set_index("statistic")["value"]
    stored = NOW.loc[(design, estimator), fresh.index]
    # A sample on the edge of a threshold may fall either way on another processor.
    np.testing.assert_allclose(fresh, stored, rtol=0.01, atol=2 / STUDY.replications)
