import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import ks_2samp, norm

import mislib
from mislib import replication
from mislib.designs import HaiderStephens
from mislib.replication import scores
from mislib.replication.catalogue import STUDIES
from mislib.replication.studies import batch, hs20
from mislib.replication.studies.hs20_sums import (
    closed_form,
    normal_sums,
    row_sums,
    table_2,
    table_a4,
)

MODEL = dict(y="y", t="t", z="z")


def sums_of(data, degree):
    columns = {name: data[name].to_numpy()[None] for name in data}
    return batch.power_sums(columns, 3, degree)


def assert_same_distribution(ours, theirs):
    """Compare each sum, and each cell's variance and covariance, which join sums."""

    def features(sums):
        n, y = sums[..., 0, 0].clip(1), sums[..., 1, 0]
        variance = sums[..., 2, 0] - y**2 / n
        covariance = sums[..., 1, 1] - y * sums[..., 0, 1] / n
        return np.hstack([sums.reshape(len(sums), -1), variance, covariance]).round(9)

    pvalues = ks_2samp(features(ours), features(theirs), method="asymp").pvalue
    assert pvalues.min() > 0.001 / len(pvalues)


# With six rows, many cells hold one person or none.
@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("errors", ["normal", "heteroskedastic"])
def test_the_normal_shortcut_is_distributed_as_rows_are(n, errors):
    design = HaiderStephens(beta=0.3, intercept=0.1, error_sd=1, errors=errors)
    rng, shape = np.random.default_rng(0), (10_000, n)
    rows = batch.power_sums(design.arrays(shape, rng), 3, 2)
    assert_same_distribution(normal_sums(design, shape, rng), rows)


@pytest.mark.parametrize("errors", mislib.designs.hs20.ERRORS)
def test_the_row_kernel_is_distributed_as_the_design_is(errors):
    design = HaiderStephens(beta=0.3, intercept=0.1, error_sd=1, errors=errors)
    rng, shape = np.random.default_rng(0), (10_000, 30)
    rows = batch.power_sums(design.arrays(shape, rng), 3, 6)
    assert_same_distribution(row_sums(design, shape, rng, 6), rows)


@pytest.mark.parametrize("change", [{"errors": "skewed"}, {"gap": 0.1}, {"psi": 1.0}])
def test_the_shortcut_refuses_designs_that_it_would_get_wrong(change):
    with pytest.raises(mislib.DataError):
        normal_sums(HaiderStephens(**change), (2, 10), np.random.default_rng(0))


@pytest.mark.parametrize("beta", [1.0, -1.0])
def test_batched_estimators_are_the_public_ones(beta):
    data = HaiderStephens(beta=beta).draw(100_000)
    public = {
        "ols": mislib.ols(data, y="y", t="t"),
        "2sls": mislib.iv(data.astype({"z": "category"}), **MODEL),
        "varying_rates": mislib.varying_rates(data, **MODEL),
        "frazis_loewenstein": mislib.frazis_loewenstein(data, **MODEL),
        "mahajan": mislib.mahajan(data, **MODEL),
        "lewbel": mislib.lewbel(data, **MODEL),
        "chen_hu_lewbel_a": mislib.chen_hu_lewbel(data, y="y", t="t"),
        "chen_hu_lewbel_b": mislib.chen_hu_lewbel(data, y="y", t="t", assume="no_skew"),
        "higher_moments": mislib.higher_moments(data, **MODEL),
    }
    sums = sums_of(data, 6)
    batched = table_2(sums) | table_a4(sums)
    for name, fit in public.items():
        np.testing.assert_allclose(
            batched[name], fit.params["beta"], 1e-8, 0, True, name
        )
    error = public["varying_rates"].std_errors["beta"]
    np.testing.assert_allclose(closed_form(sums)[1], error, 1e-8)
    means = data.groupby(["t", "z"])["y"].mean() * beta
    bound = beta * (means[1].max() - means[0].min())
    np.testing.assert_allclose(batched["lower_bound"], bound, 1e-9)


def test_the_batch_is_missing_exactly_where_the_estimator_refuses():
    refusals = []
    for seed in range(20):
        data = HaiderStephens(beta=0.25).draw(1000, seed)
        refusals.append(np.isnan(closed_form(sums_of(data, 2))[0][0]))
        if refusals[-1]:
            with pytest.raises(mislib.NotIdentifiedError):
                mislib.varying_rates(data, **MODEL)
        else:
            with warnings.catch_warnings(record=True):
                warnings.simplefilter("always", mislib.IdentificationWarning)
                mislib.varying_rates(data, **MODEL)
    assert 0 < sum(refusals) < 20


def test_table_2_designs_have_the_rates_of_its_panel_a():
    alpha0 = [
        [0.070, 0.055, 0.035, 0.059, 0.023, 0.014],
        [0.070, 0.070, 0.070, 0.078, 0.046, 0.039],
        [0.070, 0.085, 0.105, 0.097, 0.065, 0.059],
    ]
    total = [
        [0.130, 0.130, 0.130, 0.156, 0.165, 0.173],
        [0.130, 0.130, 0.130, 0.155, 0.158, 0.159],
        [0.130, 0.130, 0.130, 0.156, 0.156, 0.156],
    ]
    designs = hs20.TABLE_2.values()
    ours = np.array([[design.alpha0, design.alpha1] for design in designs]).T
    np.testing.assert_allclose(ours[:, 0], alpha0, atol=0.001)
    np.testing.assert_allclose(ours.sum(axis=1), total, atol=0.002)


@pytest.mark.parametrize("noise", [0.05, 0.248, 3.0])
@pytest.mark.parametrize("share", [0.001, 0.35, 0.5, 0.9])
def test_threshold_rates_are_the_integrals(share, noise):
    design, cutoff = HaiderStephens.noisy_threshold([share], noise), norm.ppf(share)

    def crosses(index):
        return norm.pdf(index) * norm.cdf(-abs(index - cutoff) / noise)

    below, above = quad(crosses, -10, cutoff)[0], quad(crosses, cutoff, 10)[0]
    np.testing.assert_allclose(design.alpha1, below / share, 1e-6)
    np.testing.assert_allclose(design.alpha0, above / (1 - share), 1e-6)


@pytest.mark.parametrize(("failures", "excluded"), [(0, False), (5, False), (6, True)])
def test_not_comparable_means_more_than_half_a_percent_missing(failures, excluded):
    ours = replication.results("hs20-grid")
    shares = ours["statistic"] == "share_converged"
    ours.loc[shares, "value"] = 1.0
    design = "n == 100_000 and design == '0.00' and beta == 1"
    ours.loc[shares & ours.eval(design), "value"] = (1000 - failures) / 1000
    card = scores.score(STUDIES["hs20-grid"], ours)
    assert card.eval(design).sum() == 3
    assert (
        (card["verdict"] == "not comparable") == (card.eval(design) & excluded)
    ).all()


def test_a_rate_of_convergence_is_scored_on_one_side():
    ours = replication.results("hs20-grid")
    cell = "n == 1000 and design == '0.39a' and beta == 0.25"
    share = f"{cell} and statistic == 'share_converged'"  # Printed as 0.827
    for exists, verdict in [
        (0.5, "not comparable"),
        (0.83, "not comparable"),
        (0.98, "differs"),
    ]:
        ours.loc[ours.eval(share), "value"] = exists
        card = scores.score(STUDIES["hs20-grid"], ours)
        assert list(card.query(share)["verdict"]) == [verdict]
        assert set(card.query(f"{cell} and statistic == 'mean'")["verdict"]) == {
            "not comparable"
        }


def test_a_cell_that_is_set_aside_still_shows_its_gap():
    card = replication.scorecard("hs20").query("verdict == 'not comparable'")
    for cell in card.itertuples():
        gap = cell.ours - cell.published
        side = "within" if abs(gap) <= cell.tolerance else "outside"
        assert cell.reason.endswith(f"The gap is {gap:+.3f}, {side} the tolerance.")


def test_a_share_of_exactly_one_has_the_noise_of_one_exception():
    card = replication.scorecard("hs20:A3").query("statistic == 'share_converged'")
    tolerances = card.query("ours == 1")["tolerance"]
    assert len(tolerances) > 10
    np.testing.assert_allclose(tolerances, 3.5 * np.sqrt(2) / 1000 + 0.0005)


def test_every_design_stores_existence_medians_and_coverage():
    stored = replication.results("hs20-grid")
    counts = stored.dropna()["statistic"].value_counts()
    assert set(counts[["share_converged", "median", "median_se", "coverage"]]) == {126}
    assert "0.00" in set(stored["design"]) & set(
        replication.published("hs20")["design"]
    )


def test_which_cells_agree():
    card = replication.scorecard("hs20").query("verdict != 'not comparable'")
    agrees = card["verdict"] == "agrees"
    assert agrees[card["table"] == "2"].sum() == 48
    assert agrees[(card["table"] == "A4") & (card["design"] != "column_5")].sum() == 56
    # Mean standard errors are too heavy-tailed for the rule: see the next test.
    assert agrees[card["statistic"] != "mean_se"].mean() >= 0.95


def test_rare_samples_rule_a_mean_standard_error():
    """Repeat Table 1's one differing cell: our own studies straddle the printed 0.300."""
    rng = np.random.default_rng(0)
    errors = closed_form(normal_sums(HaiderStephens(0.5), (50_000, 10_000), rng))[1]
    studies = errors.reshape(50, 1000)
    means = np.nanmean(studies, axis=1)
    assert means.min() < 0.300 < means.max()
    assert np.ptp(np.nanmedian(studies, axis=1)) < 0.01


def test_column_5_agrees_once_the_untreated_error_is_mirrored():
    ours = replication.results("hs20-estimators").query("design != 'column_5'")
    ours = ours.replace({"design": {"column_5_mirrored": "column_5"}})
    assert set(scores.score(STUDIES["hs20-estimators"], ours)["verdict"]) == {"agrees"}


@pytest.mark.parametrize("name", [study.name for study in hs20.STUDIES])
def test_two_replications_can_be_run_and_scored(name):
    card = scores.score(
        STUDIES[name], replication.results(name, replications=2, jobs=1)
    )
    assert card["verdict"].notna().all()
