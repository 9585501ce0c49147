"""`robust_interval` against a plain NumPy transcription of the same algorithm."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import seconds

import mislib
from mislib.methods.higher_moments.gms import search
from mislib.methods.higher_moments.gms import tables as gms_tables
from mislib.replication.catalogue import STUDIES
from mislib.replication.studies import batch

sys.path.append(str(Path(__file__).parents[1] / "methods/higher_moments"))
import gms_oracle


def inside_the_monte_carlo(replications=10):
    """Return the seconds for one sample: its draws, both intervals and all overheads."""
    study = STUDIES["dg17-intervals"]
    cells = [cell for cell in study.cells if cell["n"] == 1000]
    total = seconds(lambda: [study.compute(cell, replications) for cell in cells], 2)
    return total / len(cells) / replications


def against_numpy(data):
    """Return the baseline's seconds, after checking that it finds the same ends."""
    y, t, z = (data[name].to_numpy() for name in "ytz")
    totals = batch.power_sums({"y": y[None], "t": t[None], "z": z[None]}, 2, 3)[
        0
    ] / len(y)
    terms = gms_tables.linearise_equalities("higher_moments", totals, True)
    sample = gms_tables.tabulate(gms_tables.plain_rows(y, t, z), *terms, published=True)
    draws = search.normal_draws(sample, 5000, np.random.default_rng(0))
    start = time.perf_counter()
    signals = 1 - gms_oracle.region(y, t, z, gms_oracle.matrix(draws), 0.005, True).sum(
        axis=1
    )
    elapsed = time.perf_counter() - start
    ends = search.signal_range(sample, draws, 0.025, 0.005)
    np.testing.assert_allclose(ends, (signals.min(), signals.max()))
    return elapsed


def tables():
    design = mislib.designs.DiTragliaGarciaJimeno()
    small, large = design.draw(1000), design.draw(1_000_000)
    call = partial(mislib.robust_interval, y="y", t="t", z="z")
    times = {
        "plain NumPy, 1,000 rows": against_numpy(small),
        "inside the Monte Carlo, 1,000 rows": inside_the_monte_carlo(),
        "robust_interval, 1,000 rows": seconds(partial(call, small), 10),
        "robust_interval, a million rows": seconds(partial(call, large)),
    }
    table = pd.DataFrame(
        {"call": list(times), "ms": 1000 * np.array(list(times.values()))}
    )
    yield "One interval, with 5,000 draws", table
