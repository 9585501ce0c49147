"""Newey-West errors count periods in any kind of time, and keep the gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mislib

STEP = np.arange(400)
MONTHS = pd.period_range("1990-01", periods=400, freq="M")
QUARTERS = pd.period_range("1901Q1", periods=400, freq="Q")
DAYS = pd.date_range("2019-12-01", periods=400)
TIMES = {
    "integers": STEP,
    "every second year": 1300 + 2 * STEP,
    "fractions of a year": (1990 + STEP / 12).round(3),
    "201912": MONTHS.year * 100 + MONTHS.month,
    "20194": QUARTERS.year * 10 + QUARTERS.quarter,
    "2019.4": QUARTERS.year + QUARTERS.quarter / 10,
    "201910, for a quarter": QUARTERS.year * 100 + 3 * QUARTERS.quarter - 2,
    "201912 as text": MONTHS.strftime("%Y%m"),
    "20191231": DAYS.strftime("%Y%m%d").astype(int),
    "days": DAYS,
    "days with clock changes": DAYS.tz_localize("America/New_York"),
    "working days": pd.bdate_range("2020-01-01", periods=400),
    "weeks": pd.date_range("2020-01-01", periods=400, freq="7D"),
    "hours": pd.date_range("2020-03-01", periods=400, freq="h", tz="Europe/Paris"),
    "month ends": pd.date_range("1990-01-31", periods=400, freq="ME"),
    "months": MONTHS,
    "quarters": QUARTERS,
    "dates": DAYS.date,
    "text": DAYS.strftime("%Y-%m-%d"),
    "quarters as text": QUARTERS.astype(str),
    "quarters with a dash": QUARTERS.strftime("%Y-q%q"),
    "categories": pd.Categorical(DAYS),
    "ordered labels": pd.Categorical.from_codes(
        STEP, [f"wave {k}" for k in STEP], True
    ),
    "durations": pd.to_timedelta(STEP, "D"),
    "Arrow's dates": pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
}


@pytest.fixture(scope="module")
def series():
    rng, t = np.random.default_rng(0), STEP // 25 % 2
    y = t + np.convolve(rng.normal(size=409), np.ones(10), "valid")
    return pd.DataFrame(dict(y=y, t=t, kept=rng.random(400) < 0.6))


def by_hand(series, kept):
    y, t = series["y"].to_numpy(), series["t"].to_numpy()
    lever = kept * (t - t[kept].mean())
    rest = y - lever @ y / (lever @ t) * t
    terms = lever * (rest - rest[kept].mean()) / (lever @ t)
    return np.sqrt(terms @ (1 - np.abs(STEP - STEP[:, None]) / 5).clip(0) @ terms)


def error(data, **options):
    return mislib.ols(data, y="y", t="t", lags=4, time="when", **options).std_errors[
        "beta"
    ]


@pytest.mark.parametrize("kind", TIMES)
def test_a_period_with_no_row_stays_a_gap(series, kind):
    data, kept = series.assign(when=TIMES[kind]), series["kept"].to_numpy()
    assert error(data) == pytest.approx(by_hand(series, STEP >= 0))
    right = pytest.approx(by_hand(series, kept))
    assert error(data, subset="kept") == right
    assert error(data.assign(y=data["y"].where(kept))) == right
    assert error(data[kept].sample(frac=1, random_state=0)) == right


def test_polars_dates(series):
    data = pl.from_pandas(series.assign(when=DAYS)).with_columns(
        pl.col("when").cast(pl.Date)
    )
    assert error(data) == pytest.approx(by_hand(series, STEP >= 0))


def test_irregular_times_are_consecutive(series):
    when = np.sort(np.random.default_rng(0).random(400))
    assert error(series.assign(when=when)) == pytest.approx(by_hand(series, STEP >= 0))


def test_text_that_could_be_misread_is_refused(series):
    with pytest.raises(mislib.DataError, match="format="):
        error(series.assign(when=DAYS.strftime("%d/%m/%Y")))


def test_many_lags_are_doubted_and_the_advice_is_silent(series):
    with pytest.warns(mislib.FewUnitsWarning, match="Use fewer lags"):
        mislib.ols(series, y="y", t="t", lags=160)
    # Bartlett weights on L of n periods leave about 3n / 2L units, and fewer df.
    assert 4 < mislib.ols(series, y="y", t="t", lags=40).df < 3 * 400 / (2 * 40)
    assert mislib.ols(series, y="y", t="t", lags=4).df == np.inf
