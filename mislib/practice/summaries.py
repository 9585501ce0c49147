"""Statistics over replications, each with its Monte Carlo standard error."""

from typing import Any

import numpy as np

from mislib.core import Array

Row = dict[str, Any]


def mean_row(statistic: str, values: Array) -> Row:
    """Return a mean over replications, with its Monte Carlo standard error."""
    if len(values) < 2:  # A short run may have too few.
        return {"statistic": statistic, "value": np.nan, "mc_se": np.nan}
    error = float(np.std(values, ddof=1) / np.sqrt(len(values)))
    return {"statistic": statistic, "value": float(np.mean(values)), "mc_se": error}


def sd_row(statistic: str, values: Array) -> Row:
    """Return a standard deviation, with an error that allows for heavy tails."""
    if len(values) < 2:
        return mean_row(statistic, values)
    squares = mean_row(statistic, (values - values.mean()) ** 2)
    sd = float(np.std(values, ddof=1))
    return squares | {"value": sd, "mc_se": squares["mc_se"] / (2 * sd or 1)}


def median_row(statistic: str, values: Array, method: Any = "linear") -> Row:
    """Return a median, with an error from the order statistics around it."""
    if not len(values):
        return mean_row(statistic, values)
    reach = min(0.5, 1 / np.sqrt(len(values)))  # Two binomial standard errors.
    chances = [0.5 - reach, 0.5, 0.5 + reach]
    low, median, high = np.quantile(values, chances, method=method).tolist()
    error = (high - low) / 4 if np.isfinite(high) else np.inf
    return {"statistic": statistic, "value": median, "mc_se": error}
