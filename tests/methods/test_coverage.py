"""Coverage where the audit does not look: weights that matter, `by`, a fitted index."""

import numpy as np
import pandas as pd
import pytest

import mislib

pytestmark = pytest.mark.simulation
REPLICATIONS = 1000
NOISE = 3.5 * np.sqrt(0.95 * 0.05 / REPLICATIONS)


def clustered_survey(rng, villages=300, size=12):
    """Villages share an instrument and a shock; high-gain people are oversampled."""
    n, village = villages * size, np.repeat(np.arange(villages), size)
    z = rng.integers(0, 3, villages)[village]
    keen = rng.random(n) < 0.6  # They are 30% of the population.
    x, selection, noise = rng.standard_normal((3, n))
    t_star = (z - 1 + 0.5 * x + selection > 0) * 1
    shock = rng.standard_normal(villages)[village]
    y = (0.4 + 2 * keen) * t_star + x + 0.5 * selection + noise + shock
    clear = rng.random(n) < np.where(t_star, 0.7, 0.9)
    return pd.DataFrame(
        {"y": y, "z": z, "x": x, "t_star": t_star, "village": village}
        | {"ta": t_star * clear, "tb": (1 - t_star) * clear, "keen": keen}
        | {"w": np.where(keen, 0.3 / 0.6, 0.7 / 0.4)}
    )


def coverage(estimator):
    rng = np.random.default_rng(0)
    fits = (estimator(clustered_survey(rng)) for _ in range(REPLICATIONS))
    errors = [(fit.params["beta"] - 1) / fit.std_errors["beta"] for fit in fits]
    return np.mean(np.abs(errors) <= 1.959964)


OPTIONS = dict(y="y", z="z", controls=["x"], weights="w", cluster="village")
PROXIES = dict(ta="ta", tb="tb", **OPTIONS)
ESTIMATORS = {
    "propensity": lambda data: mislib.mr_late(data, g="propensity", **PROXIES),
    "by": lambda data: mislib.mr_late(data, by="keen", **PROXIES),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_intervals_cover(name):
    rate = coverage(ESTIMATORS[name])
    print(f"{name}: {rate:.3f}")
    assert rate == pytest.approx(0.95, abs=NOISE)


@pytest.mark.parametrize("ignored", ["cluster", "weights"])
def test_the_design_punishes_ignoring_an_option(ignored):
    assert coverage(lambda d: mislib.mr_late(d, **PROXIES | {ignored: None})) < 0.9
