"""No stage writes into an earlier one, keeps the data, or warns before the last."""

import dataclasses
import gc
import re
import subprocess
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_method import CASES, REFUSALS, arguments, call, every_estimator, survey

import mislib
from mislib.core.cautions import WARNINGS
from mislib.registry import METHODS

PACKAGE = Path(mislib.__file__).parent
YTZ = dict(y="y", t="t", z="z")


def files_that_match(pattern, *folders):
    paths = (path for folder in folders for path in (PACKAGE / folder).rglob("*.py"))
    return {path.name for path in paths if re.search(pattern, path.read_text("utf-8"))}


def test_one_module_issues_warnings_and_none_catches_them():
    assert files_that_match(r"import warnings|from warnings", "") == {"cautions.py"}
    assert not files_that_match(r"catch_warnings|simplefilter|filterwarnings", "")


def test_no_method_asks_for_the_kind_of_variance():
    assert "covariances.py" in files_that_match(
        asks := r"\.variance\b|in_means", "core"
    )
    assert not files_that_match(asks, "methods", "practice")


def test_a_sample_is_frozen():
    sample = mislib.core.resolve(survey("iv"), YTZ, {})
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.rows = range(3)


def test_import_loads_no_study_and_nothing_to_draw_with():
    code = """
import sys, mislib
print([name for name in sys.modules if name.startswith(("matplotlib", "sympy"))])
print([name for name in sys.modules if "replication" in name])
print(len(mislib.replication.published("tz22")))
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["[]", "[]", "144"]


# The registry


def test_the_registry_has_every_method():
    assert set(METHODS) == set(CASES)
    assert all(getattr(mislib, name) is one.function for name, one in METHODS.items())


@pytest.mark.parametrize("values", [2, 3])
@pytest.mark.parametrize("name", [name for name in CASES if "z" in METHODS[name].roles])
def test_the_registry_knows_how_many_values_z_may_take(name, values):
    data = survey(name)
    if values != CASES[name].z_values:
        third = np.where(data["x"] > 1, 2, data["z"])
        data = data[data["z"] < 2] if values == 2 else data.assign(z=third)
    fewest, most = METHODS[name].z_values
    if fewest <= values <= most:
        assert call(name, data, **arguments(name)).nobs
    else:
        with pytest.raises(REFUSALS, match="values"):
            call(name, data, **arguments(name))


# Cautions


def troubled_calls():
    """Give a call for each kind of caution, which draws no other."""
    data = survey("iv")
    year = 1990 + data["c"] % 30
    powers = {f"p{k}": (year.astype("float32")) ** k for k in (1, 2, 3)}
    data = data.assign(few=data["c"] % 8, noise=data["x"], code=data["y"], **powers)
    data.loc[:20, "code"] = 999
    return data, {
        "few units": ("iv", YTZ | dict(cluster="few")),
        "weak identification": ("iv", YTZ | dict(z="noise")),
        "contradicted model": ("known_rates", YTZ | dict(alpha0=0.4, alpha1=0)),
        "suspect input": ("iv", YTZ | dict(controls="x/w")),
        "numerical trouble": ("iv", YTZ | dict(controls=list(powers))),
    }


@pytest.mark.parametrize("kind", WARNINGS)
def test_a_caution_is_on_the_result_and_its_warning_can_be_filtered(kind):
    data, calls = troubled_calls()
    name, options = calls[kind]
    with pytest.warns(mislib.IdentificationWarning) as caught:
        found = getattr(mislib, name)(data, **options)
    assert {caution.kind for caution in found.cautions} == {kind}
    issued = [(one.category, str(one.message), one.filename) for one in caught]
    assert issued == [(WARNINGS[kind], text, __file__) for _, text in found.cautions]
    assert found.cautions[0].text in found.report.notes

    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", getattr(mislib, WARNINGS[kind].__name__))
        for other, (name, options) in calls.items():
            with nullcontext() if other == kind else pytest.raises(WARNINGS[other]):
                getattr(mislib, name)(data, **options)


def test_threads_do_not_mix_cautions():
    data, calls = troubled_calls()

    def table(options):
        methods = ["iv", "mahajan", "robust_interval"]
        hybrid = {"robust_interval": dict(hybrid=True, step=0.05)}
        return mislib.compare(data, **options, methods=methods, options=hybrid).table

    each = [options for name, options in calls.values() if name == "iv"] + [YTZ]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(table, each * 3))
    for found, alone in zip(together, list(map(table, each)) * 3, strict=True):
        pd.testing.assert_frame_equal(found, alone)


# Memory


@contextmanager
def no_collector():
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def is_let_go(name, frame, options):
    """Tell whether every column is freed, while the result or the refusal is kept."""
    with no_collector():
        columns = {key: frame[key].to_numpy(copy=True) for key in frame}
        alive = [weakref.ref(column) for column in columns.values()]
        data = pd.DataFrame(columns, copy=False)
        del columns
        assert all(one() is not None for one in alive)
        try:
            kept = call(name, data, **options)
        except REFUSALS as error:
            kept = str(error)
        del data
        return kept is not None and all(one() is None for one in alive)


@every_estimator
def test_a_call_lets_go_of_its_data(name):
    data, plain = survey(name), arguments(name)
    call(name, data, **plain)  # Compiling keeps what it was first called with.
    busy = arguments(name, ("by", "weights", "cluster", "controls"))
    busy |= dict(errors="jackknife", subset=mislib.coded("v", treated=[0, 1]))
    busy |= dict(controls="x + I(x**2)") if "controls" in busy else {}
    assert is_let_go(name, data, plain)
    assert is_let_go(name, data.assign(y=data["y"].mask(data["x"] > 2)), busy)
    assert is_let_go(name, data.assign(z=0, truth=0), plain)  # A refusal.


def test_a_comparison_lets_go_of_its_data():
    options = YTZ | dict(by="g", ta="ta", tb="tb", truth="checked", v="v")
    call("compare", survey("iv"), **options)
    assert is_let_go("compare", survey("iv"), options)
