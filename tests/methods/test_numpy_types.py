"""NumPy's narrow types give the results that Python's numbers and wide columns do."""

import warnings

import numpy as np
import pandas as pd
import pytest
from every_method import (
    ALL,
    CASES,
    arguments,
    call,
    effect,
    every_estimator,
    numbers,
    survey,
    takes,
)

import mislib


def narrow(value):
    if isinstance(value, bool):
        return np.bool_(value)
    if isinstance(value, int):
        return np.min_scalar_type(value).type(value)
    if isinstance(value, list | tuple):
        return type(value)(map(narrow, value))
    return np.float32(value) if isinstance(value, float) else value


@every_estimator
def test_numpy_scalars_as_options(name):
    defaults = {k: p.default for k, p in takes(name).items() if type(p.default) is bool}
    defaults |= {k: v for k, v in dict(seed=3, level=0.9).items() if k in takes(name)}
    variants = [v for v in CASES[name].variants if repr(v) != repr(narrowed(v))]
    for variant in ({}, *variants):
        options = defaults | arguments(name) | variant
        data = survey(name)
        data = data[data["z"] < 2] if options.get("as_published") else data
        found, expected = (call(name, data, **o) for o in (narrowed(options), options))
        np.testing.assert_allclose(numbers(found), numbers(expected), 1e-5, 1e-7)
        assert "np." not in str(found.summary())


def narrowed(options):
    return {name: narrow(value) for name, value in options.items()}


@every_estimator
@pytest.mark.parametrize("kind", ["int8", "uint8", "float16"])
def test_narrow_columns(name, kind):
    wide = survey(name).copy()
    for column in ("y", "truth", "report", "x", "w"):
        low = 0 if kind != "int8" or column == "w" else -120
        share = wide[column] - wide[column].min()
        wide[column] = (low + 1 + share / share.max() * (125 - low)).round()
    wide["c"] %= 120
    # A column with gaps cannot be an integer.
    kinds = dict.fromkeys(wide, kind) | {"checked": "float16"}
    found, expected = (
        call(name, data, **arguments(name, ALL))
        for data in (wide.astype(kinds), wide.astype(float))
    )
    np.testing.assert_allclose(numbers(found), numbers(expected), 1e-7, 1e-9)


@pytest.mark.parametrize(
    "name", sorted(set(mislib.designs.__all__) - {"Design", "Compliers"})
)
def test_designs_take_numpy_counts(name):
    design = getattr(mislib.designs, name)()
    pd.testing.assert_frame_equal(
        design.draw(narrow(200), narrow(1)), design.draw(200, 1)
    )


@pytest.mark.parametrize("name", [name for name in CASES if "controls" in takes(name)])
@pytest.mark.parametrize("years", [5, 20])
def test_a_quartic_in_a_two_byte_year(name, years):
    since = np.arange(len(survey(name))) % years - years // 2
    data = survey(name).assign(since=since, year=(2010 + since).astype("int16"))
    data["y"] += since**4 / np.std(since**4)
    options = arguments(name, ["controls"])
    found, expected = (
        effect(call(name, data, **options | {"controls": f"poly({x}, 4, raw=TRUE)"}))
        for x in ("year", "since")
    )
    np.testing.assert_allclose(found, expected, 1e-4, 1e-7)


def test_numpy_scalars_outside_the_estimators():
    data, ytz = survey("iv"), dict(y="y", t="t", z="z")
    fit = mislib.iv(data, **ytz)
    pd.testing.assert_frame_equal(fit.conf_int(np.float32(0.9)), fit.conf_int(0.9))
    for make in (
        lambda n: mislib.iv(data, y="y", t="t", z=["z", mislib.binned("x", n(200))]),
        lambda n: mislib.iv(data, **ytz, lags=n(255)),
        lambda n: mislib.iv(mislib.designs.HaiderStephens().population(n(250)), **ytz),
        lambda n: call("compare", data, **ytz, seed=n(1), level=n(0.9), methods=["iv"]),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mislib.IdentificationWarning)
            pd.testing.assert_frame_equal(make(narrow).tidy(), make(lambda v: v).tidy())
    found, expected = (
        mislib.replication.results("tz22-table", replications=n(5), jobs=n(1))
        for n in (narrow, int)
    )
    pd.testing.assert_frame_equal(found, expected)
