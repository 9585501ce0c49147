"""Every method shares one set of options, one variance, and one kind of result."""

import dataclasses
import inspect
import pickle
import pydoc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_method import CASES, arguments, call, every_estimator, survey, takes
from mypy import api as mypy

import mislib
from mislib.core import reading
from mislib.core.options import OPTIONS
from mislib.core.report import Result
from mislib.core.variance import Variance

SETS = [
    "iv_bounds",
    "sharp_set",
    "equal_variance_bounds",
    "exogenous_bounds",
    "xi_bounds",
    "robust_interval",
    "varying_rates_interval",
    "differential_bounds",
    "error_cap_bounds",
]


class Doubled(Variance):
    """A new kind of error, which is twice the clustered one."""

    def combine(self, sample, left, right):
        return 4 * super().combine(sample, left, right)


def spread(name, result):
    """Give something that grows with the standard errors."""
    if name == "gms_test":
        return result.statistic**-0.5
    if name == "threshold_rates":
        return (result.upper - result.lower)["total"].median()
    if name == "sensitivity":
        return result.table["std_error"].iloc[0]
    if isinstance(result, mislib.Estimate):
        return result.std_errors.iloc[0]
    return np.ptp(result.conf_int().to_numpy())


@every_estimator
def test_a_new_kind_of_error_reaches_every_method(name, monkeypatch):
    data, options = survey(name), arguments(name, ["cluster"])
    options |= dict(alpha0=0.3, alpha1=0.3) if name == "gms_test" else {}
    before = spread(name, call(name, data, **options))
    monkeypatch.setattr(reading, "read_variance", lambda s, _: Doubled(s.factor("c")))
    ratio = spread(name, call(name, data, **options)) / before
    assert ratio > 1.1 if name in SETS else ratio == pytest.approx(2, rel=0.2)


@every_estimator
def test_shared_options_show_in_help_and_others_are_refused(name):
    function, own = getattr(mislib, name), arguments(name)
    text = pydoc.plain(pydoc.render_doc(function))
    for option in OPTIONS:
        if option in takes(name):
            assert f"{option}: " in text and f"{option} : " in text
        else:
            with pytest.raises(TypeError, match=f"cannot take {option}=, since"):
                function(survey(name), **own, **{option: "x"})
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        function(survey(name), **own, weight="w")


DESIGNS = {
    "strata": dict(strata="s", cluster="c", subset="kept"),
    "strata of rows": dict(strata="s"),
    "replicates": dict(
        replicates=mislib.Replicates([f"r{r}" for r in range(64)], 1 / 16)
    ),
    "two-way": dict(cluster=["c", "s"]),
    "jackknife": dict(cluster="c", errors="jackknife"),
}


@every_estimator
@pytest.mark.parametrize("design", DESIGNS)
def test_independent_rows_get_similar_errors_from_every_design(name, design):
    data, options, rng = survey(name), arguments(name), np.random.default_rng(0)
    options |= dict(alpha0=0.3, alpha1=0.3) if name == "gms_test" else {}
    unit, factors = np.arange(len(data)) % 400, rng.choice([0.5, 1.5], (len(data), 64))
    data = data.assign(c=unit, s=rng.integers(100, size=len(data)), kept=unit > 0)
    if design == "strata":
        data["s"] = unit // 2
    data = data.join(pd.DataFrame(factors).add_prefix("r"))
    plain, found = (
        call(name, data, **options, **more) for more in ({}, DESIGNS[design])
    )
    assert np.isfinite(found.report.df) == (design != "two-way")
    assert 0.6 < spread(name, found) / spread(name, plain) < 1.7


def test_a_type_checker_sees_the_shared_options(tmp_path):
    calls = ["weights='w', lags=2", "weight='w'", "level='high'"]
    lines = [f"mislib.ols(None, y='y', t='t', {one})" for one in calls]
    lines.append("mislib.mahajan(None, y='y', t='t', z='z', lags=2)")
    (program := tmp_path / "program.py").write_text(
        "\n".join(["import mislib", *lines])
    )
    report = mypy.run([str(program)])[0]
    faults = {
        line.split("program.py:")[1][0]
        for line in report.splitlines()
        if "error:" in line
    }
    assert faults == {"3", "4", "5"}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("shared", [(), ("by", "weights", "cluster")])
@pytest.mark.parametrize("share", [False, True])
def test_an_interval_at_any_level_is_that_of_a_new_call(name, shared, share):
    data, options = survey(name), arguments(name, shared) | dict(level=0.8)
    if share and name != "equal_variance_bounds":  # It refuses a binary outcome.
        data = data.assign(y=data["y"] > data["y"].median())
    result = pickle.loads(pickle.dumps(call(name, data, **options)))
    for level in (0.7, 0.9):
        again = call(name, data, **options | dict(level=level))
        np.testing.assert_allclose(result.conf_int(level), again.conf_int(), 1e-3)
    with pytest.raises(mislib.DataError, match="level=95"):
        result.conf_int(95)


@pytest.mark.parametrize(
    "name", ["iv_bounds", "exogenous_bounds", "differential_bounds"]
)
@pytest.mark.parametrize("shared", [(), ("by",)])
def test_bounds_can_plot(name, shared):
    result = call(name, survey(name), **arguments(name, shared))
    unbounded = dataclasses.replace(result, confidence=(-np.inf, np.inf))
    for one in (dataclasses.replace(result, pieces=()), unbounded, result):
        ax = one.plot()
        plt.close(ax.figure)
    drawn = [tuple(line.get_xdata()) for line in ax.lines]
    assert result.pieces[0] in drawn and result.confidence in drawn


def test_every_result_class_is_exported():
    for name in [*CASES, "compare", "bias_reduction"]:
        kind = inspect.signature(getattr(mislib, name), eval_str=True).return_annotation
        assert (
            kind is getattr(mislib, kind.__name__) and kind.__name__ in mislib.__all__
        )
        assert issubclass(kind, Result) or name not in CASES
