"""The test of one effect in every `by` group."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mislib
from mislib.designs import HaiderStephens

pytestmark = pytest.mark.filterwarnings("ignore::mislib.IdentificationWarning")
COLUMNS = {"y": "y", "t": "t", "z": "z"}
WIDE = HaiderStephens(p_star=(0.15, 0.5, 0.85))


def common(data, **options):
    return mislib.varying_rates(data, **COLUMNS, by="g", **options).tests[
        "common_effect"
    ]


def groups(effects):
    return pd.concat(
        replace(WIDE, beta=beta).draw(3000 * (g + 1), g).assign(g=g)
        for g, beta in enumerate(effects)
    )


def households(size, rng):
    """Three members share a treatment and most of an error; their rates differ."""
    first = WIDE.draw(size, rng).assign(home=np.arange(size))
    return pd.concat(
        first.assign(
            g=g,
            y=first["y"] + g + rng.normal(0, 0.1, size),
            t=abs(first["t"] - (rng.random(size) < 0.005 * g)),
        )
        for g in range(3)
    )


def test_independent_groups_give_the_precision_weighted_sum_of_squares():
    data = groups([1, 1.05, 1.3])
    fits = [mislib.varying_rates(part, **COLUMNS) for _, part in data.groupby("g")]
    beta, se = np.transpose([[f.params["beta"], f.std_errors["beta"]] for f in fits])
    expected = (((beta - np.average(beta, weights=se**-2)) / se) ** 2).sum()
    for frame in (data, data.assign(g=(data["g"] + 1) % 3)):
        test = common(frame)
        assert test.statistic == pytest.approx(expected, rel=1e-6)
        assert test.df == 2 and test.pvalue < 0.001


def test_spanning_clusters_match_a_jackknife():
    data = households(4000, np.random.default_rng(0)).eval("block = home % 100")
    cells = data.eval("yt = y * t").assign(n=1).groupby(["block", "g", "z"])
    sums = cells[["y", "t", "yt", "n"]].sum().to_numpy().reshape(100, 3, 3, 4)

    def gaps(totals):
        y, t, yt = np.moveaxis(totals[..., :3] / totals[..., 3:], -1, 0)
        roots = [np.roots(np.polyfit(y[g], (yt - y * t)[g], 2)) for g in range(3)]
        return np.diff(np.ptp(roots, axis=1))

    total = sums.sum(axis=0)
    cov = 99 * np.cov([gaps(total - block) for block in sums], rowvar=False, ddof=0)
    expected = gaps(total) @ np.linalg.solve(cov, gaps(total))
    # The two agree to first order, and a block is 1% of the data.
    assert common(data, cluster="block").statistic == pytest.approx(expected, rel=0.05)
    assert common(data).statistic < expected / 2


@pytest.mark.simulation
def test_size_with_clusters_that_span_groups():
    rng, count = np.random.default_rng(0), 300
    tests = [common(households(2000, rng), cluster="home") for _ in range(count)]
    size = np.mean([test.pvalue < 0.05 for test in tests])
    mean = np.mean([test.statistic for test in tests])
    print(f"Size {size:.3f}; mean statistic {mean:.2f}")
    assert abs(size - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / count)
    assert abs(mean - 2) < 3.5 * np.sqrt(4 / count)


def test_weights_count_as_repeated_rows_of_one_cluster():
    data = groups([1, 1]).reset_index(drop=True)
    data = data.assign(row=data.index, w=1 + data.index % 3)
    repeated = common(data.loc[data.index.repeat(data["w"])], cluster="row")
    assert common(data, weights="w").statistic == pytest.approx(
        repeated.statistic, rel=1e-3
    )


def test_without_a_sign_it_compares_sizes():
    data = groups([1, -1])
    sizes = common(data, sign=None)
    assert "abs_beta" in sizes.null and sizes.pvalue > 0.001 > common(data).pvalue


def test_one_group_has_nothing_to_compare():
    for options in ({}, {"by": "g"}):
        assert not mislib.varying_rates(groups([1]), **COLUMNS, **options).tests
