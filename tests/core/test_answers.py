import pickle

import numpy as np
import pandas as pd
import polars
import pytest

import mislib


def effect(data, **options):
    return mislib.iv(data, **dict(y="y", t="t", z="z") | options).tidy().loc["beta"]


def spelt(t, no, yes):
    return pd.Series(np.where(t, np.resize(yes, len(t)), np.resize(no, len(t))))


FORMS = {
    "yes and no": lambda t: spelt(t, ["no", "NO", " No"], ["Yes", "yes ", "Y"]),
    "true and false": lambda t: spelt(t, ["FALSE"], ["True"]),
    "digits as text": lambda t: t.astype(str),
    "categorical": lambda t: pd.Categorical(
        spelt(t, ["no"], ["yes"]), ["yes", "no", "?"]
    ),
    "categorical numbers": lambda t: pd.Categorical(t, [1, 0]),
    "nullable": lambda t: t.astype("Int8"),
    "arrow": lambda t: t.astype(bool).astype("bool[pyarrow]"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_treatments_as_surveys_code_them(survey, form):
    data = survey.assign(t=form(survey["t"]))
    data.loc[:9, "t"] = None
    np.testing.assert_allclose(effect(data), effect(survey[10:]), 1e-10)


@pytest.mark.parametrize(
    "codes", [(2, 1), (0, 1, 9), (0, 1, -99), ("no", "yes", "Refused")]
)
def test_other_codes_are_never_guessed(survey, codes):
    t = pd.Series([codes[value] for value in survey["t"]])
    t[:10] = codes[-1]
    with pytest.raises(mislib.DataError, match=r"coded\('t', treated=") as error:
        effect(survey.assign(t=t))
    assert all(repr(code) in str(error.value) for code in codes)


def test_coded_says_what_codes_mean(survey):
    data = survey.assign(t=2 - survey["t"])
    data.loc[:4, "t"], data.loc[5:9, "y"] = 9, -99
    before, y = data.copy(), mislib.coded("y", missing=-99)
    t = pickle.loads(pickle.dumps(mislib.coded("t", treated=1, missing=[7, 9])))
    for table in (data, polars.from_pandas(data)):
        np.testing.assert_allclose(effect(table, y=y, t=t), effect(survey[10:]), 1e-10)
    assert "10 with missing values" in mislib.ols(data, y=y, t=t).summary()
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(mislib.DataError, match="holds 9, 2, whose meaning"):
        effect(data, t=mislib.coded("t", treated=1))
    with pytest.raises(mislib.DataError, match="holds 9, whose meaning"):
        effect(data, t=mislib.coded("t", treated=1, untreated=2))
    with pytest.raises(mislib.DataError, match="both treated and missing"):
        effect(data, t=mislib.coded("t", treated=1, missing=1))
    for options in ({}, {"untreated": 2}, {"treated": np.nan}):
        with pytest.raises(mislib.DataError):
            mislib.coded("t", **options)


@pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
def test_a_code_matches_as_a_number_or_as_text():
    data = pd.DataFrame({"y": [5, 7, 1, 3, -99, 0], "t": list("112229")})
    t = mislib.coded("t", treated=1, untreated=2, missing=9)
    fit = mislib.ols(data, y=mislib.coded("y", missing="-99"), t=t)
    assert (fit.nobs, fit.params["beta"]) == (4, pytest.approx(4))


def test_proxies_read_yes_and_no():
    marked = mislib.proxies(
        pd.DataFrame({"a": ["Yes", "no ", "?", None]}), "a", unclear="?"
    )
    assert marked[["ta", "tb"]].to_numpy().tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]


def test_binned_cuts_at_quantiles(survey):
    data = survey.assign(z=survey["z"] + np.random.default_rng(0).random(len(survey)))
    with pytest.raises(mislib.DataError, match=r"20,000 values.*mislib\.binned"):
        mislib.iv_bounds(data, y="y", t="t", z="z")
    expected = effect(data.assign(z=pd.qcut(data["z"], 5)))
    np.testing.assert_allclose(effect(data, z=mislib.binned("z", 5)), expected, 1e-10)
    with pytest.raises(mislib.DataError, match="2 to 200"):
        mislib.binned("z", 1)


def test_binned_keeps_ties_together_and_follows_coded():
    x = np.r_[-99, [1] * 10, [5] * 89]
    data = pd.DataFrame({"x": x, "t": np.arange(100) % 2, "y": np.arange(100.0) % 7})
    by = mislib.binned(mislib.coded("x", missing=-99), 4)
    assert mislib.ols(data, y="y", t="t", by=by).groups["nobs"].tolist() == [10, 89]
