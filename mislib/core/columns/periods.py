"""Count the periods in a column of times, so that one with no row stays a gap."""

import numpy as np
import pandas as pd

from mislib.core.basics import Array, DataError, listed


def _from_dates(dates: pd.DatetimeIndex) -> Array:
    """Count in months, working days or days where the dates keep to those."""
    local = dates.tz_localize(None)  # A day has 23 hours when the clocks change.
    months, days = (local.to_numpy().astype(f"datetime64[{unit}]") for unit in "MD")
    if len(np.unique(months)) == len(dates):
        return months.astype(np.int64)
    if len(np.unique(days)) < len(dates):
        return ((dates - dates[0]) / pd.Timedelta(1, "s")).to_numpy()
    is_daily = np.diff(np.sort(days)).min().astype(int) == 1
    is_working = is_daily and np.is_busday(days).all()
    return np.busday_count(days[0], days) if is_working else days.astype(np.int64)


def _from_numbers(numbers: Array) -> Array:
    """Count on through the year's end in codes such as 2019.4, 201912 and 20191231."""
    for base, most in ((1, 0.53), (10, 4), (100, 53), (10_000, 1231)):
        year, part = np.divmod(numbers, base)
        if ((year > 1800) & (year < 2200) & (part > 0) & (part <= most)).all():
            if base < 10_000:
                parts, places = np.unique(part.round(3), return_inverse=True)
                return year * len(parts) + places
            dates = pd.to_datetime(numbers.astype(int).astype(str), errors="coerce")
            return numbers if dates.hasnans else _from_dates(dates)
    return numbers


def _instants(times: pd.Index, name: object) -> Array:
    if isinstance(times, pd.CategoricalIndex):
        if times.ordered:
            return times.codes
        times = pd.Index(list(times))
    if times.astype(str).str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
        times = pd.PeriodIndex(times, freq="Q")
    if isinstance(times, pd.PeriodIndex):
        return _from_dates(times.to_timestamp())
    kind = pd.api.types.infer_dtype(times)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(list(times)).total_seconds().to_numpy()
    if not (numbers := pd.to_numeric(times.astype(str), errors="coerce")).hasnans:
        return _from_numbers(numbers.to_numpy(float))
    # In text, only a date that starts with its year cannot be misread.
    if kind.startswith("date") or all(str(time)[:4].isdigit() for time in times):
        dates = pd.to_datetime(list(times), format="mixed", errors="coerce")
        if not dates.hasnans:
            return _from_dates(dates)
    raise DataError(
        f"Column {name!r} must hold numbers or dates, to order rows, but holds "
        f"{listed(times, 3)}. Convert it with pandas.to_datetime and its format=."
    )


def periods(column: pd.Series, labels: pd.Index) -> Array:
    """Return how many periods each of `labels` lies after the column's first.

    A period is the shortest step in the column. Times that keep to no such grid are
    taken as consecutive.
    """
    times = pd.Index(column.dropna().unique())
    instants, places = np.unique(_instants(times, column.name), return_inverse=True)
    steps = np.diff(instants.astype(float))
    steps /= steps.min(initial=np.inf)
    whole = steps.round()
    if (np.abs(steps - whole) > 0.15).any() or np.sum(whole == 1) < 0.05 * len(steps):
        whole[:] = 1
    return np.r_[0, whole.cumsum()].astype(np.int64)[places][times.get_indexer(labels)]
