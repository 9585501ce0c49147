"""Calls that mean the same give the same estimate, interval and cautions."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
from every_method import (
    DESIGNS,
    REPLICATES,
    arguments,
    call,
    designed,
    every_estimator,
    numbers,
    takes,
)

import mislib

TREATMENTS = ("t", "ta", "tb")
# Few clusters draw a caution, and the jackknife's intervals rest on how they are counted.
SETTINGS = {
    "clusters": dict(cluster="uneven"),
    "jackknife": dict(cluster="uneven", errors="jackknife"),
}
every_setting = pytest.mark.parametrize("setting", SETTINGS)


@cache
def troubled(name):
    """Give the survey unequal clusters, and outcomes that go missing with z."""
    data = designed(name).drop(columns=REPLICATES.columns)
    rng = np.random.default_rng(2)
    lost = rng.random(len(data)) < 0.02 + 0.1 * (data["z"] == 1)
    uneven = np.where(data["c"] < 30, 0, data["c"] % 20)
    return data.assign(y=data["y"].mask(lost), uneven=uneven)


@cache
def expected(name, setting):
    return call(name, troubled(name), **arguments(name), **SETTINGS[setting])


def assert_agrees(found, plain):
    """Compare every number that both show, their intervals' df, and their cautions."""
    ours, theirs = numbers(found), numbers(plain)
    if isinstance(found, mislib.Estimate):  # With `by`, a regression shows only beta.
        theirs = theirs.loc[ours.index]
    assert ours.size
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert found.report.df == pytest.approx(plain.report.df)
    assert found.nobs == plain.nobs
    kinds = [Counter(one.kind for one in result.cautions) for result in (found, plain)]
    assert kinds[0] == kinds[1]


def check(name, setting, data, same_words=True, **changes):
    found = call(name, data, **arguments(name) | SETTINGS[setting] | changes)
    assert_agrees(found, expected(name, setting))
    assert not same_words or found.cautions == expected(name, setting).cautions


@every_estimator
def test_the_troubled_sample_draws_a_caution(name):
    found = expected(name, "clusters")
    assert np.isfinite(found.report.df)
    assert found.cautions or "z" not in arguments(name)
    assert np.isfinite(expected(name, "jackknife").report.df)


@every_estimator
@every_setting
def test_coded_or_plain(name, setting):
    data, roles = troubled(name), arguments(name)
    stored = {role: 2 - data[role] for role in TREATMENTS} | {"y": data["y"].fillna(-9)}
    names = {role: mislib.coded(role, treated=1) for role in TREATMENTS}
    names |= {role: mislib.coded(role, missing=np.nan) for role in ("z", "v", "report")}
    names["y"] = mislib.coded("y", missing=-9 if data["y"].hasnans else np.nan)
    changes = {role: name for role, name in names.items() if role in roles}
    check(name, setting, data.assign(**stored), **changes)


@every_estimator
@every_setting
def test_a_subset_or_the_filtered_rows(name, setting):
    data = troubled(name)
    # Nothing in the other rows may matter: not blanks, text, new codes or new clusters.
    others = data.head(300).assign(y="refused", t=9, ta=np.nan, z=7, uneven=-1)
    both = pd.concat([others.assign(asked=0), data.assign(asked=1)], ignore_index=True)
    changes = {"t": mislib.coded("t", treated=1)} if "t" in takes(name) else {}
    check(name, setting, both, subset="asked", **changes)


@every_estimator
@every_setting
def test_one_group_or_none(name, setting):
    if "by" not in takes(name):
        with pytest.raises(mislib.DataError, match="cannot take by"):
            call(name, troubled(name), **arguments(name), by="one")
        return
    check(name, setting, troubled(name).assign(one=1), same_words=False, by="one")


@every_estimator
@every_setting
def test_weights_of_one_or_none(name, setting):
    check(name, setting, troubled(name).assign(one=1), weights="one")


@every_estimator
def test_a_file_or_its_frame(name, tmp_path):
    troubled(name).to_csv(path := tmp_path / "survey.csv", index=False)
    check(name, "jackknife", path)


@every_estimator
def test_iterators_or_lists(name):
    changes = {"cluster": iter(["uneven"])}
    if "z" in takes(name) and "v" not in takes(name):
        changes["z"] = (one for one in ["z"])
    check(name, "jackknife", troubled(name), **changes)


@pytest.mark.parametrize("option", ["cluster", "strata", "controls", "by", "absorb"])
def test_every_option_may_be_an_iterator(option, tmp_path):
    data, plain = designed("iv"), arguments("iv")
    data.to_parquet(path := tmp_path / "survey.parquet")
    listed = call("iv", data, **plain, **{option: ["few"]})
    assert listed.std_errors["beta"] != call("iv", data, **plain).std_errors["beta"]
    for source in (data, path):
        assert_agrees(call("iv", source, **plain, **{option: iter(["few"])}), listed)
    found = mislib.compare(
        data, **plain, **{option: iter(["few"])}, methods=["ols", "iv"]
    )
    assert_agrees(found.results["iv"], listed)


def test_replicates_from_an_iterator_serve_more_than_one_call():
    data, plain = designed("iv"), arguments("iv")
    once = mislib.Replicates(iter(REPLICATES.columns), REPLICATES.scale)
    for _ in range(2):
        found = call("iv", data, **plain, replicates=once)
        assert_agrees(found, call("iv", data, **plain, replicates=REPLICATES))


def test_one_group_keeps_a_confidence_set_in_its_pieces():
    rng, n = np.random.default_rng(0), 2000
    z, t = np.arange(n) % 2, (rng.random(n) < 0.5) * 1
    data = pd.DataFrame(dict(y=z + rng.normal(size=n), t=t, z=z, one=1))
    whole, grouped = (
        call("robust_interval", data, y="y", t="t", z="z", by=by)
        for by in (None, "one")
    )
    assert len(whole.pieces) == 2
    assert grouped.pieces == whole.pieces


# Methods that reduce to one another


def offered_to_few():
    """Four of sixty clusters hold nearly all the variation in a continuous instrument."""
    rng, n = np.random.default_rng(0), 3000
    g = np.arange(n) // 50
    z = np.where(g < 4, 1 + rng.random(n), 0.01 * rng.random(n))
    t = (rng.random(n) < 0.15 + 0.4 * z) * 1
    y = t + rng.normal(size=n) + rng.normal(size=60)[g]
    return pd.DataFrame(dict(y=y, t=t, z=z, g=g))


@pytest.mark.parametrize("design", [*DESIGNS, "offered to few"])
def test_without_errors_the_corrections_are_iv(design):
    data, options = designed("iv"), DESIGNS.get(design)
    if options is None:
        data, options = offered_to_few(), dict(cluster="g", errors="jackknife")
    data, options = data.assign(no=1 - data["t"]), options | dict(y="y", z="z")
    plain = call("iv", data, t="t", **options)
    assert design != "offered to few" or plain.df < 4
    for found in (
        call("known_rates", data, t="t", alpha0=0, alpha1=0, **options),
        call("xi_bounds", data, t="t", xi=1, **options),
        call("iv_drop", data, ta="t", tb="no", **options),
        call("iv_replace", data, ta="t", tb="no", **options),
        call("mr_late", data, ta="t", tb="no", **options),
    ):
        assert found.report.df == pytest.approx(plain.df)
        if found.report.method.startswith(
            "MR-LATE"
        ):  # It allows for an estimated index.
            continue
        np.testing.assert_allclose(*(r.conf_int().loc["beta"] for r in (found, plain)))


def test_a_coded_treatment_in_few_clusters_is_counted_as_the_plain_one():
    rng, n = np.random.default_rng(0), 3000
    g = np.arange(n) // 50
    t = ((g < 4) & (rng.random(n) < 0.9)) * 1
    y = t + rng.normal(size=n) + rng.normal(size=60)[g]
    data = pd.DataFrame(dict(y=y, t=t, answer=2 - t, g=g))
    data["word"] = np.where(t, rng.choice(["Yes", "yes"], n), "no")
    options = dict(y="y", share=0.001, cluster="g", errors="jackknife")
    plain = call("error_cap_bounds", data, t="t", **options)
    assert plain.report.df < 5
    for name in (mislib.coded("answer", treated=1), "word"):
        assert_agrees(call("error_cap_bounds", data, t=name, **options), plain)


@pytest.mark.parametrize(
    "name", ["iv", "lewbel", "varying_rates", "eigen_decomposition", "mr_late"]
)
def test_two_way_errors_are_the_two_way_formula(name):
    data, rng = designed(name), np.random.default_rng(0)
    a, b = rng.integers(50, size=(2, len(data)))
    data = data.assign(a=a, b=b, both=50 * a + b)
    a, b, both, two_way = (
        call(name, data, **arguments(name), cluster=cluster).cov.loc["beta", "beta"]
        for cluster in ("a", "b", "both", ["a", "b"])
    )
    assert two_way == pytest.approx(a + b - both, rel=1e-6)


def test_a_coded_name_still_serves_as_the_name():
    name = mislib.binned(mislib.coded("age", missing=99))
    assert (name, f"{name}", {"age": 1}[name]) == ("age", "age", 1)
