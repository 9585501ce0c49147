"""The count of units and the Anderson-Rubin interval, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy import stats
from scipy.linalg import hadamard

import mislib
from mislib.core import finishing
from mislib.registry import METHODS

N = 240
ROW = np.arange(N)
UNIT = np.minimum(ROW // 10, 19)  # The last of 20 has fifty rows.
SAME = UNIT[:, None] == UNIT
FAY = hadamard(16)[:, 1 + UNIT // 2] * (-1) ** UNIT / 2
STRATUM = UNIT // 4
# Each design's options, and the matrix A for which its variance is psi' A psi.
DESIGNS = {
    "rows": ({}, np.eye(N)),
    "clusters": (dict(cluster="unit"), SAME),
    "strata": (
        dict(cluster="unit", strata="stratum"),
        np.where(SAME, 1, -(STRATUM[:, None] == STRATUM).astype(float) / 3),
    ),
    "replicates": (
        dict(replicates=mislib.Replicates([f"r{r}" for r in range(16)], 1 / 4)),
        FAY.T @ FAY / 4,
    ),
    "lags": (dict(lags=7), (1 - np.abs(ROW[:, None] - ROW) / 8).clip(0)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_count_is_satterthwaites(name, monkeypatch):
    options, A = DESIGNS[name]
    rng, counted = np.random.default_rng(0), []
    t = rng.random(N) < 0.3
    y = t + rng.standard_t(5, N)
    data = pd.DataFrame(dict(y=y, t=t, unit=UNIT, stratum=STRATUM))
    data = data.join(pd.DataFrame(1 + FAY.T).add_prefix("r"))
    monkeypatch.setattr(
        finishing, "doubt_units", lambda *given: counted.append(given) or []
    )
    fit = mislib.ols(data, y="y", t="t", **options)
    psi = (t - t.mean()) * (y - fit.params["intercept"] - fit.params["beta"] * t)
    v, own = psi**2, 2 / 3 * np.sum(psi**4)
    expected = (v.sum() ** 2 - own) / (v @ A**2 @ v - own)
    assert counted[0][1].seen == pytest.approx(expected)


@pytest.mark.parametrize(
    ("clusters", "df"), [(12, 6.3), (20, 13.3), (30, 30), (50, np.inf)]
)
def test_equal_clusters_lose_degrees_of_freedom_until_they_are_ample(clusters, df):
    row = np.arange(600 * 4)
    data = pd.DataFrame(
        dict(y=row % 2, t=row // 2 % 2, g=row // (len(row) // clusters))
    )
    data["y"] = data["y"] + 1e-6 * data["t"] * data["g"]
    assert mislib.ols(data, y="y", t="t", cluster="g").df == pytest.approx(df, 0.01)


@pytest.mark.parametrize("unit", [1e-100, 1e60])
def test_the_count_ignores_the_outcomes_units(unit):
    data = mislib.designs.CommonGround(heavy_tails=True).draw(300).eval("y = y**3")
    fits = [
        METHODS["ols"].run(data.assign(y=data["y"] * scale), y="y", t="t")
        for scale in (1, unit)
    ]
    assert fits[0].df == pytest.approx(fits[1].df) and fits[0].df < 100


def weak(stage, n=2000):
    rng = np.random.default_rng(0)
    z, rank, x = rng.integers(2, size=n), rng.random(n), rng.normal(size=n)
    t = (rank < 0.3 + stage * z + 0.05 * x) * 1
    y = t + x - 2 * rank + rng.normal(size=n)
    return pd.DataFrame(dict(y=y, t=t, z=z, x=x, one=1, g=np.arange(n) % 200))


@pytest.mark.parametrize("cluster", [None, "g"])
def test_iv_inverts_the_reduced_form_test(cluster):
    data = weak(0.1)
    fit = mislib.iv(data, y="y", t="t", z="z", controls="x", cluster=cluster)
    errors = dict(cov_type="clustered", clusters=data["g"]) if cluster else {}

    def ratio(beta):
        rest = data["y"] - beta * data["t"]
        found = IV2SLS(rest, data[["one", "x", "z"]], None, None).fit(**errors)
        return found.tstats["z"]

    for level in (0.8, 0.95):
        ends = fit.conf_int(level).loc["beta"]
        critical = stats.norm.ppf((1 + level) / 2)
        np.testing.assert_allclose([*map(ratio, ends)], [critical, -critical])
    assert fit.pvalues["beta"] == pytest.approx(2 * stats.norm.sf(abs(ratio(0))))
    assert "Anderson-Rubin" in fit.summary()
    theirs = IV2SLS(data["y"], data[["one", "x"]], data["t"], data["z"]).fit(**errors)
    assert fit.std_errors["beta"] == pytest.approx(theirs.std_errors["t"])
    np.testing.assert_allclose(fit.conf_int().loc["x"], theirs.conf_int().loc["x"])


def test_the_interval_is_the_whole_line_or_the_usual_one():
    with pytest.warns(mislib.WeakIdentificationWarning, match="Anderson-Rubin"):
        useless = mislib.iv(weak(0), y="y", t="t", z="z")
    assert useless.conf_int().loc["beta"].tolist() == [-np.inf, np.inf]
    assert np.isfinite(useless.plot().get_xlim()).all()
    strong = mislib.iv(weak(0.4), y="y", t="t", z="z")
    width = np.ptp(strong.conf_int().loc["beta"]) / strong.std_errors["beta"]
    assert width == pytest.approx(2 * stats.norm.ppf(0.975))


def test_methods_built_on_iv_share_its_interval():
    data = weak(0.1).eval("truth = t").eval("no = 1 - t")
    call = dict(y="y", z="z", controls="x")
    expected = mislib.iv(data, t="t", **call).conf_int().loc["beta"]
    for found in (
        mislib.known_rates(data, t="t", alpha0=0, alpha1=0, **call),
        mislib.validated(data, t="t", truth="truth", **call),
        mislib.xi_bounds(data, t="t", xi=1, **call),
        mislib.iv_replace(data, ta="t", tb="no", **call),
    ):
        np.testing.assert_allclose(found.conf_int().loc["beta"], expected)


def test_a_range_of_xi_from_zero_times_the_whole_line():
    found = METHODS["xi_bounds"].run(weak(0), y="y", t="t", z="z", xi=(0, 1))
    assert found.confidence == (-np.inf, np.inf)
