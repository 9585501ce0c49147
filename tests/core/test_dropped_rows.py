"""Dropped rows that depend on the instrument, and unclear answers that are kept."""

import inspect
import pickle
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import polars
import pytest
from scipy.stats import binom

import mislib
from mislib.core import resolving
from mislib.core.checks import slips

YTZ = dict(y="y", t="t", z="z")
DROP = mislib.coded("t", treated=1, untreated=2, missing=8)


def unsure(n=50_000):
    """Only the treated say "don't know", and the effect is 1."""
    rng = np.random.default_rng(0)
    z, kind = rng.integers(0, 2, n), rng.choice(3, n, p=[0.2, 0.4, 0.4])
    true = (kind == 0) | (kind == 1) & (z == 1)
    y = true + np.array([0.0, 3.0, 0.0])[kind] + rng.standard_normal(n)
    answer = np.where(true, np.where(rng.random(n) < 0.4, 8, 1), 2)
    return pd.DataFrame(dict(y=y, t=answer, z=z))


def alarms(method, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mislib.IdentificationWarning)
        method(data, **YTZ | options)
    texts = [str(one.message) for one in caught]
    return [text for text in texts if "depends on the instrument" in text]


def test_dropping_unclear_answers_does_not_break_the_bounds():
    with pytest.warns(mislib.IdentificationWarning, match="unclear_as='no'"):
        assert 1 not in mislib.iv_bounds(unsure(), y="y", t=DROP, z="z")
    for side in ("no", "yes"):
        t = mislib.coded("t", treated=1, untreated=2, unclear=8, unclear_as=side)
        lower, upper = mislib.iv_bounds(unsure(), y="y", t=t, z="z").conf_int().iloc[0]
        assert lower <= 1 <= upper


def takes(name):
    function = getattr(mislib, name)
    return (
        inspect.signature(function).parameters if inspect.isfunction(function) else {}
    )


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in mislib.__all__
        if {"t", "z"} <= set(takes(name)) and name not in ("compare", "mr_late_levels")
    ],
)
def test_every_method_with_an_instrument_warns(name):
    rng = np.random.default_rng(0)
    if name in ("latent_types", "outcome_distributions"):
        data = mislib.designs.LatentTypes().draw(20_000, rng)
    else:
        binary = name in ("eigen_decomposition", "differential_bounds")
        z = rng.integers(2 if binary else 3, size=6000)
        v = rng.integers(2, size=6000)
        true = (
            rng.random(6000) < np.array([[0.15, 0.3], [0.85, 0.55], [0.5, 0.5]])[z, v]
        )
        t, y = true ^ (rng.random(6000) < 0.1), 2 * true + rng.normal(0, 0.5, 6000)
        data = pd.DataFrame(dict(y=y, t=t * 1, z=z, v=v))
        data["truth"] = pd.Series(true * 1)[:2000]
    data["t"] = data["t"].mask(rng.random(len(data)) < 0.1 * (data["z"] == 1))
    options = dict(v="v", u="u", truth="truth", draws=1000, starts=2, xi=(0.6, 0.9))
    options = {key: value for key, value in options.items() if key in takes(name)}
    options |= (
        dict(alpha0=0.1, alpha1=0.1) if name in ("gms_test", "known_rates") else {}
    )
    assert len(alarms(getattr(mislib, name), data, **options)) == 1


def people(seed, n=3000):
    rng = np.random.default_rng(seed)
    village = np.arange(n) % 100
    return pd.DataFrame(
        dict(
            y=rng.normal(size=n),
            t=rng.integers(2, size=n) * 1.0,
            z=rng.integers(2, size=n),
            z2=rng.integers(2, size=n),
            judge=rng.integers(20, size=n),
            x=rng.normal(size=n),
            x2=rng.normal(size=n),
            e=rng.normal(size=n),
            g=rng.integers(4, size=n),
            w=rng.lognormal(0, 0.7, n),
            village=village,
            shock=rng.random(100)[village],
            luck=rng.random(n),
        )
    )


def fires(seed, chance, z="z", column="t", n=3000, **options):
    """Drop rows with the chance that an expression gives, and tell if `iv` warns."""
    data = people(seed, n)
    data["z"] = data.eval(z)
    gone = data["luck"] < data.eval(chance)
    data[column] = data[column].mask(gone)
    instruments = options.pop("instruments", "z")
    with suppress(mislib.NotIdentifiedError):
        return bool(alarms(mislib.iv, data, z=instruments, **options))


GAPS = {
    "binary": dict(chance="0.05 + 0.1 * z"),
    "attrition": dict(chance="0.05 + 0.1 * z", column="y"),
    "continuous": dict(chance="0.05 + 0.1 * (z > 0)", z="x"),
    "far from zero": dict(chance="0.05 + 0.1 * (x > 0)", z="1e9 + x"),
    "numbered cells": dict(chance="0.05 + 0.15 * (z % 2)", z="judge"),
    "the second of two": dict(chance="0.05 + 0.1 * z2", instruments=["z", "z2"]),
    "two together": dict(chance="0.05 + 0.1 * (z == z2)", instruments=["z", "z2"]),
    "clusters": dict(
        chance="0.2 * shock + 0.2 * z", z="village % 2", cluster="village"
    ),
    "weights": dict(chance="0.05 + 0.15 * z", weights="w"),
    "controls": dict(chance="0.05 * g + 0.15 * z", controls="x + C(g)"),
    "lags": dict(chance="0.05 + 0.1 * z", lags=3),
    "groups": dict(chance="0.05 * g + 0.1 * z", by="g"),
    "hidden by a control": dict(
        chance="0.2 + 0.25 * z - 0.15 * z2", z="x + 2 * z2 > 1", controls=["z2"]
    ),
}


@pytest.mark.parametrize("case", GAPS.values(), ids=GAPS)
def test_a_gap_is_found(case):
    assert all(fires(seed, **case) for seed in range(3))


NO_GAP = {
    "at random": dict(chance="0.1 + 0 * z"),
    "rare, in a small arm": dict(chance="0.005 + 0 * z", z="judge == 0"),
    "a skewed instrument": dict(chance="0.02 + 0 * z", z="exp(2 * x)"),
    "several": dict(chance="0.1 + 0 * z", instruments=["z", "judge", "x"]),
    "clusters": dict(chance="shock**4", z="village % 2", cluster="village"),
    "whole clusters": dict(chance="shock < 0.1", z="village < 20", cluster="village"),
    "weights": dict(chance="0.1 + 0 * z", weights="w"),
    "a control": dict(chance="0.1 * g", z="g + 2 * e > 1.5", controls="C(g)"),
    "groups": dict(chance="0.1 * g", z="g + 2 * e > 1.5", by="g"),
}


@pytest.mark.parametrize("case", NO_GAP.values(), ids=NO_GAP)
@pytest.mark.simulation
def test_false_alarms_are_rare(case):
    count = sum(bool(fires(seed, **case)) for seed in range(200))
    assert count <= binom.ppf(0.999, 200, slips.FALSE_ALARM)


def test_weights_decide_whose_share_it_is():
    """The instrument oversamples those who answer less, and the weights undo that."""
    data = people(0, 20_000)
    shy = data["e"] > np.where(data["z"], -0.5, 0.5)
    data["w"] = 1 / shy.groupby([data["z"], shy]).transform("size")
    data["t"] = data["t"].mask(data["luck"] < 0.3 * shy)
    assert alarms(mislib.iv, data) and not alarms(mislib.iv, data, weights="w")


def test_rows_that_lack_both_are_put_down_to_attrition():
    data = unsure(5000).replace({"t": {8: np.nan, 2: 0}})
    (text,) = alarms(mislib.iv, data.assign(y=data["y"] + 0 * data["t"]))
    assert "attrition" in text


@pytest.mark.parametrize("values", [[1, "1"], pd.to_datetime(["2020", "2021"])])
def test_instruments_that_can_only_be_cells(values):
    data = unsure(5000)
    data["z"] = pd.Series(values).to_numpy()[data["z"]]
    assert alarms(mislib.iv_bounds, data, t=DROP)


def test_a_population_is_doubted_only_for_a_real_gap():
    frame = unsure(500).replace({"t": {8: 1, 2: 0}})
    for gap in (0, 0.01):
        lost = 0.1 + gap * frame["z"]
        parts = frame.assign(probability=(1 - lost) / 500)
        parts = pd.concat([parts, frame.assign(t=np.nan, probability=lost / 500)])
        assert bool(alarms(mislib.iv, mislib.Population(parts))) == (gap > 0)


def test_nothing_is_tested_when_nothing_is_missing(monkeypatch):
    monkeypatch.delattr(resolving, "doubt_dropped")
    data = unsure(5000)
    mislib.iv(data, y="y", t=mislib.coded("t", treated=[1, 8], missing=9), z="z")
    marked = mislib.proxies(data, "t", treated=1, untreated=2, unclear=8)
    mislib.iv_drop(marked, y="y", ta="ta", tb="tb", z="z")


# Counting unclear answers

ANSWERS = pd.DataFrame(
    {"y": [5, 7, 1, 3, 4, 9, 2, np.nan], "t": [1, 1, 2, 2, 8, np.nan, 9, 8]}
)


@pytest.mark.parametrize(
    "options, expected, note",
    [
        (dict(unclear=[8, 9]), [0, 0, 0], "no: 3."),
        (dict(unclear=["8", 9, None], unclear_as="yes"), [1, 1, 1], "yes: 3."),
        (dict(unclear=8, missing=9), [0, 0, np.nan], "no: 2."),
        (dict(unclear=[8, 9], missing=np.nan), [0, np.nan, 0], "no: 2."),
        (dict(missing=[8, 9], unclear_as="yes"), [np.nan, 1, np.nan], "yes: 1."),
    ],
)
@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
def test_unclear_answers_are_counted(options, expected, note):
    t = pickle.loads(pickle.dumps(mislib.coded("t", treated=1, **options)))
    plain = mislib.ols(ANSWERS.assign(t=[1, 1, 0, 0, *expected, 0]), y="y", t="t")
    for data in (ANSWERS, polars.from_pandas(ANSWERS)):
        fit = mislib.ols(data, y="y", t=t)
        np.testing.assert_allclose(fit.tidy(), plain.tidy())
        assert f"Unclear answers in 't' counted as {note}" in fit.summary()
    found = mislib.compare(ANSWERS, y="y", t=t, methods=["ols"])
    assert note in found.results["ols"].summary()


@pytest.mark.parametrize("yes, no", [(1, 0), (True, False), ("Yes", "no ")])
@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
def test_blanks_among_plain_answers_need_no_list(yes, no):
    data = pd.DataFrame({"y": [5, 7, 1, 3, 2], "t": [yes, yes, no, no, None]})
    fit = mislib.ols(data, y="y", t=mislib.coded("t", unclear_as="no"))
    assert (fit.nobs, fit.params["beta"]) == (5, pytest.approx(4))


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(unclear=[8, 9]), "holds 2, whose meaning"),
        (dict(treated=1, unclear=8), "holds 2, 9, whose meaning"),
        (dict(treated=1, unclear=8, missing=8), "both missing and unclear"),
        (dict(treated=1, unclear=np.nan, missing=[None]), "both missing and unclear"),
        (dict(treated=1, unclear=8, unclear_as="drop"), "not one of 'no', 'yes'"),
        (dict(untreated=2, unclear=8), "needs treated="),
    ],
)
def test_unclear_codings_are_refused(options, message):
    with pytest.raises(mislib.DataError, match=message):
        mislib.ols(ANSWERS, y="y", t=mislib.coded("t", **options))
