"""Invariance in the linear methods: more codings than test_properties.py, and tighter."""

import numpy as np
import polars
import pyarrow
import pytest

import mislib

OPTIONS = dict(controls=["x"], by="region", weights="w", cluster="village")
PROXIES = dict(y="y", ta="ta", tb="tb", z="z", **OPTIONS)
ESTIMATORS = {
    "ols": lambda d: mislib.ols(d, y="y", t="t", **OPTIONS),
    "iv": lambda d: mislib.iv(d, y="y", t="t", z="z", **OPTIONS),
    "iv_drop": lambda d: mislib.iv_drop(d, **PROXIES),
    "mr_late": lambda d: mislib.mr_late(d, pairwise=True, **PROXIES),
    "propensity": lambda d: mislib.mr_late(d, g="propensity", **PROXIES),
}
RECODINGS = {
    "row order": lambda d: d.sample(frac=1, random_state=0),
    "origin of y": lambda d: d.assign(y=d["y"] + 1e6),
    "origin of x": lambda d: d.assign(x=d["x"] * 1e3 + 1e9),
    "direction of z": lambda d: d.assign(z=5 - 2 * d["z"]),
    "booleans": lambda d: d.astype({"t": bool, "ta": "boolean", "tb": object}),
    "small integers": lambda d: d.astype({"t": "uint8", "ta": "int8", "z": "uint8"}),
    "scale of weights": lambda d: d.assign(w=d["w"] * 1e9),
    "cluster labels": lambda d: d.assign(village="v" + d["village"].astype(str)),
    "categorical groups": lambda d: d.astype({"region": "category"}),
    "polars": polars.from_pandas,
    "arrow": pyarrow.Table.from_pandas,
}


def effect(fit):
    return fit.tidy().filter(like="beta", axis=0)[["estimate", "std_error"]]


@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
def test_coding_does_not_matter(survey, estimator):
    expected = effect(estimator(survey))
    for name, recode in RECODINGS.items():
        found = effect(estimator(recode(survey)))
        np.testing.assert_allclose(found, expected, 1e-7, err_msg=name)


@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_effect_has_the_units_of_y(survey, estimator, unit):
    scaled = estimator(survey.assign(y=survey["y"] * unit))
    np.testing.assert_allclose(effect(scaled) / unit, effect(estimator(survey)), 1e-9)


def test_instrument_labels_do_not_matter_where_it_is_a_category(survey):
    named = survey.assign(z=survey["z"].map({0: "far", 1: "close", 2: "door"}))
    ours, numbered = (
        mislib.mr_late(data, g=g, pairwise=True, **PROXIES)
        for data, g in ((named, "linear"), (survey, "saturated"))
    )
    np.testing.assert_allclose(ours.tidy(), numbered.tidy(), 1e-8)
    assert "beta[close -> door]" in ours.params
