"""Today's code against an earlier commit, each in its own process, in one run."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import seconds

RELEASE = "9695e15"
TURNS = 9
ROOT = Path(__file__).parents[2]


def measure():
    """Time whichever mislib is on the path. Its cache of kernels must start empty."""
    import mislib
    from mislib.replication.catalogue import STUDIES

    design, columns = mislib.designs.DiTragliaGarciaJimeno, dict(y="y", t="t", z="z")
    start = time.perf_counter()
    mislib.robust_interval(design().draw(1000), **columns)
    found = {"first robust_interval, s": time.perf_counter() - start}
    for point in [(0.25, 0.1, 0.1), (1, 0.1, 0.2), (3, 0.2, 0.2)]:
        call = partial(mislib.robust_interval, as_published=True, **columns)
        times = [
            seconds(partial(call, design(*point).draw(1000, k))) for k in range(10)
        ]
        found[f"as published at {point}, ms"] = 1000 * np.mean(times)
    for name, count in (("dg17-tests", 500), ("dg17-intervals", 40)):
        study = STUDIES[name]
        cells = study.cells[::9]
        total = seconds(
            lambda s=study, c=cells, n=count: [s.compute(x, n) for x in c], 1
        )
        found[f"{name}, ms a sample"] = 1000 * total / len(cells) / count
    many = design(2, p_star=tuple(np.linspace(0.15, 0.85, 200))).draw(1_000_000)
    call = partial(mislib.sharp_set, many.sample(frac=1, random_state=0), **columns)
    found["sharp_set, 200 values, a million rows, s"] = seconds(call, 1)
    return found


def small_calls():
    """Time each method that is named on standard input, with its defaults."""
    from every_method import arguments, survey

    import mislib

    for name in map(str.strip, sys.stdin):
        quick = ("draws", "step", "level", "starts", "grid")  # The tests' savings.
        options = {k: v for k, v in arguments(name).items() if k not in quick}
        call = partial(getattr(mislib, name), survey(name)[:1000].copy(), **options)
        call()
        print(1000 * min(timeit.repeat(call, number=1, repeat=5)), flush=True)


@contextmanager
def process(code, task):
    """Start a task on one version's code, with an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as cache:
        path = os.pathsep.join([str(code), str(ROOT / "tests")])
        settings = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": cache}
        settings |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        run = [sys.executable, __file__, task]
        with subprocess.Popen(run, env=os.environ | settings, **pipes) as started:
            yield started


def measured(code):
    with process(code, "figures") as started:
        return json.load(started.stdout)


def in_turns(old):
    """Let the versions take turns, so that a slow spell of the machine hits both."""
    from mislib.registry import METHODS

    def timed(started, name):
        print(name, file=started.stdin, flush=True)
        return float(started.stdout.readline())

    with process(old, "calls") as before, process(ROOT, "calls") as now:
        times = [
            {"method": name, RELEASE: timed(before, name), "now": timed(now, name)}
            for _ in range(TURNS)
            for name in METHODS
        ]
    table = pd.DataFrame(times).assign(share=lambda turn: turn["now"] / turn[RELEASE])
    table = table.groupby("method").median().sort_values("share")
    table.loc["median"] = table.median()
    return table.reset_index()


def tables():
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        yield "A call on 1,000 rows, ms", in_turns(old)
        table = pd.DataFrame({RELEASE: measured(old), "now": measured(ROOT)})
    yield "Before and after", table.reset_index(names="figure")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "calls":
        small_calls()
    else:
        print(json.dumps(measure()))
