"""`validated` and `known_rates` against their point estimates in plain NumPy."""

from functools import partial

import numpy as np
import pandas as pd
from sharp_set import SETTINGS, make_data
from timing import seconds

import mislib

RATES = {"alpha0": 0.1, "alpha1": 0.2}


def corrected_iv(data):
    """Return IV on the corrected report, which gives the reports a weight of one."""
    y, t, z, truth = (data[name].to_numpy() for name in ("y", "t", "z", "truth"))
    seen = ~np.isnan(truth)
    tilde = t + np.where(seen, truth - t, 0) / seen.mean()
    return np.cov(z, y)[0, 1] / np.cov(z, tilde)[0, 1]


def scaled_iv(data):
    cov = np.cov(data[["z", "y", "t"]].to_numpy(float).T)
    return (1 - sum(RATES.values())) * cov[0, 1] / cov[0, 2]


def rows():
    data = make_data(1_000_000)
    rng = np.random.default_rng(1)
    wrong = rng.random(len(data)) < np.where(
        data["t_star"], RATES["alpha1"], RATES["alpha0"]
    )
    data = data.assign(t=data["t_star"] ^ wrong, truth=data["t_star"][::10])
    for method, options, baseline in [
        (mislib.validated, {"truth": "truth"}, corrected_iv),
        (mislib.known_rates, RATES, scaled_iv),
    ]:
        ours = partial(method, data, y="y", t="t", z="z", **options)
        fit = ours()
        assert abs(fit.params["beta"] - baseline(data)) < 0.5 * fit.std_errors["beta"]
        row = {name: seconds(partial(ours, **more)) for name, more in SETTINGS.items()}
        yield {
            "function": method.__name__,
            **row,
            "NumPy": seconds(lambda b=baseline: b(data)),
        }


def absorbed_rows(n=1_000_000):
    rng = np.random.default_rng(0)
    for levels in [(10_000, 10_000), (100_000, 10)]:
        a, b = (rng.integers(count, size=n) for count in levels)
        true, x = 1 * (rng.random(n) < 0.4), rng.standard_normal(n)
        y = true + np.sin(a) + np.cos(b) + x + rng.standard_normal(n)
        t = true ^ (rng.random(n) < 0.1)
        for share in (0.01, 0.1):
            truth = np.where(rng.random(n) < share, true, np.nan)
            data = pd.DataFrame(dict(y=y, t=t, x=x, a=a, b=b, truth=truth))
            for more in ({}, dict(controls=["x"], cluster="a")):
                call = dict(y="y", t="t", absorb=["a", "b"], **more)
                ours = seconds(partial(mislib.validated, data, truth="truth", **call))
                plain = seconds(partial(mislib.ols, data, **call))
                row = {
                    "levels": levels,
                    "validated share": share,
                    "clusters": bool(more),
                }
                yield row | {"validated": ours, "ols": plain, "ratio": ours / plain}


def tables():
    yield "Seconds for IV at a million rows", pd.DataFrame(rows())
    yield "Seconds with two absorbed effects", pd.DataFrame(absorbed_rows())
