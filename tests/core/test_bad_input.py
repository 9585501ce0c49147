import re

import numpy as np
import pandas as pd
import pytest

import mislib

CALLS = {
    "iv": lambda data, **k: mislib.iv(data, **dict(y="y", t="ta", z="z") | k),
    "mr_late": lambda data, **k: mislib.mr_late(
        data, **dict(y="y", ta="ta", tb="tb", z="z") | k
    ),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def last(name, value):
    """Spoil only the final row, which lies in the final block."""
    return lambda d: d.assign(**{name: [*d[name][:-1], value]})


REFUSED = [
    (lambda d: d.rename(columns={"y": "Y "}), {}, "no column 'y'. Did you mean 'Y '"),
    (lambda d: d, {"controls": "agee + x"}, "no column 'agee'. Did you mean 'age'"),
    (lambda d: d.assign(ta=d["ta"] + 1), {}, "'ta' must be binary.*1, 2"),
    (last("ta", 0.5), {}, "'ta' must be binary"),
    (last("ta", "maybe"), {}, "'ta' must be binary"),
    (lambda d: d.assign(ta=0), {}, "'ta' is constant"),
    (lambda d: d.assign(z=3), {}, "'z' is constant"),
    (lambda d: d.assign(z="same"), {}, "'z' is constant"),
    (lambda d: d, {"z": "ta"}, "'ta' is given as both"),
    (lambda d: d, {"z": []}, "z must name a column"),
    (lambda d: d, {"y": ["y"]}, "name of one column"),
    (lambda d: d, {"controls": ["z"]}, "'z' is given as z"),
    (lambda d: d, {"controls": "y ~ x"}, "right-hand side"),
    (lambda d: d, {"controls": "x + ("}, "neither a column nor a formula"),
    (lambda d: d, {"controls": "np.log(age - 20)"}, r"age - 20\)' .* infinite"),
    (last("y", np.inf), {}, "'y' has infinite"),
    (last("z", -np.inf), {}, "'z' has infinite"),
    (last("x", np.inf), {"controls": ["x"]}, "'x' has infinite"),
    (last("w", np.inf), {"weights": "w"}, "'w' has infinite"),
    (last("y", 1e200), {}, "'y' reaches"),
    (last("y", "n/a"), {}, "'y' must hold numbers.*'n/a'"),
    (last("w", -1), {"weights": "w"}, "'w' has negative"),
    (lambda d: d.assign(w=0), {"weights": "w"}, "zero weight in 'w'"),
    (lambda d: d.assign(village=7), {"cluster": "village"}, "'village' has only one"),
    (lambda d: d.head(0), {}, "no rows.*'y'"),
    (lambda d: d.assign(y=np.nan), {}, "No rows are left.*'y'"),
    (lambda d: pd.concat([d, d[["y"]]], axis=1), {}, "two columns named 'y'"),
    (lambda d: d.to_numpy(), {}, "must be a pandas"),
    (lambda d: d, {"level": 95}, "between 0 and 1"),
    (lambda d: d, {"lags": 30, "time": "age"}, "over half of the 45 periods"),
    (lambda d: d, {"weights": pd.Series([1.0, 2.0])}, "name of one column"),
    (lambda d: d.assign(x=pd.Timestamp(0)), {"controls": "x + age"}, "controls|'x'"),
    (lambda d: d, {"lags": -1}, "whole number"),
    (lambda d: d, {"lags": 2, "cluster": "village"}, "not both"),
    (lambda d: d, {"time": "age"}, "give lags"),
    (lambda d: d, {"by": "x"}, "'x' takes 20,000 values"),
    (
        lambda d: d.assign(z=d["z"] * (d["region"] != "west")),
        {"by": "region"},
        "Where region is west: Column 'z' is constant",
    ),
]


@every_call
@pytest.mark.parametrize(("spoil", "options", "message"), REFUSED)
def test_bad_data_are_refused_by_name(survey, call, spoil, options, message):
    with pytest.raises(mislib.DataError, match=message):
        call(spoil(survey), **options)


def test_proxies_cannot_both_be_one(survey):
    with pytest.raises(mislib.DataError, match="'ta' and 'tb' are both 1"):
        CALLS["mr_late"](survey.assign(tb=survey["tb"] | survey["z2"]))


@every_call
def test_an_instrument_that_copies_the_treatment_is_flagged(survey, call):
    with pytest.warns(mislib.IdentificationWarning, match="predicts 'ta' perfectly"):
        call(survey.assign(z=survey["ta"]))


@every_call
def test_no_first_stage_is_not_identified(survey, call):
    balanced = pd.concat([survey.assign(z=0), survey.assign(z=1)])
    with pytest.raises(mislib.NotIdentifiedError, match="does not move 'ta'"):
        call(balanced)
    with pytest.raises(mislib.NotIdentifiedError, match="'z' does not vary"):
        call(survey.assign(copy=2 * survey["z"] + 1), controls=["copy"])
    with pytest.raises(mislib.NotIdentifiedError, match="'ta' does not vary"):
        call(survey.assign(copy=survey["ta"]), controls=["copy"])


@every_call
def test_collinear_controls_are_left_out_with_a_note(survey, call):
    data = survey.assign(sum=survey["x"] + survey["age"], one=0.1)
    fit = call(data, controls=["x", "age", "sum", "one"])
    assert re.search("collinear.*'sum', 'one'", fit.report.notes[0])
    np.testing.assert_allclose(fit.tidy(), call(data, controls=["x", "age"]).tidy())


@every_call
def test_fragile_estimates_warn_at_the_callers_line(survey, call):
    with pytest.warns(mislib.IdentificationWarning) as caught:
        call(survey.assign(z=survey["age"]))
    assert any("Weak first" in str(one.message) for one in caught)
    assert {one.filename for one in caught} == {__file__}
    with pytest.warns(
        mislib.IdentificationWarning, match="Of the 3 values of 'region'"
    ):
        call(survey, cluster="region")


@every_call
def test_missing_rows_are_dropped_and_counted_and_the_frame_is_kept(survey, call):
    data = survey.astype({"z": "Int64"})
    data.loc[:9, "y"], data.loc[5:14, "z"], data.loc[20, "region"] = np.nan, None, None
    data.loc[30:31, "w"] = 0
    data.loc[0, "x"] = np.inf  # In a dropped row, so it does no harm.
    before = data.copy(deep=True)
    options = dict(controls="x + C(region)", weights="w", cluster="village")
    fit = call(data, **options)
    pd.testing.assert_frame_equal(data, before)
    assert fit.report.dropped == {
        "missing values in 'y' (10), 'z' (10), 'region' (1)": 16,
        "zero weight in 'w'": 2,
    }
    assert fit.nobs == len(data) - 18
    clean = call(data.dropna().query("w > 0"), **options)
    np.testing.assert_allclose(fit.tidy(), clean.tidy(), 1e-9)


@pytest.mark.parametrize("seed", [-1, 0.5, "a"])
def test_a_bad_seed_is_named(seed):
    design = mislib.designs.DiTragliaGarciaJimeno()
    with pytest.raises(mislib.DataError, match="seed="):
        design.draw(10, seed)
    with pytest.raises(mislib.DataError, match="seed="):
        mislib.robust_interval(design.draw(500), y="y", t="t", z="z", seed=seed)
