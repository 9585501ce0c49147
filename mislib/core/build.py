"""The end of the third stage: from a finished fit to an `Estimate`, or to `Bounds`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mislib.core.checks.outcome_range import within_range
from mislib.core.finish import Finished, Group
from mislib.core.intervals import average
from mislib.core.results import Bounds, ConfidenceSet, Estimate, HypothesisTest
from mislib.core.types import Piece

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)
AnyBounds = TypeVar("AnyBounds", bound=Bounds)


def estimate(
    found: Finished,
    result: type[AnyEstimate] = Estimate,  # type: ignore[assignment]
    **fields: Any,
) -> AnyEstimate:
    """Return an `Estimate`, or a `result` of a subclass with its further `fields`."""
    index = pd.Index(found.numbers.names)
    return result(
        params=pd.Series(found.numbers.array, index, name="estimate"),
        cov=pd.DataFrame(found.numbers.cov, index, index),
        level=found.sample.level,
        report=found.report,
        groups=_each_group(found) if found.sample.by else None,
        tests=_tests(found) | fields.pop("tests", {}),
        **fields,
    )


def _each_group(found: Finished) -> pd.DataFrame:
    def rows(group: Group) -> pd.DataFrame:
        table = {"estimate": group.numbers.values, "std_error": group.numbers.errors}
        sizes = {"share": group.share, "nobs": group.sample.nobs}
        df = {"df": group.df} if np.isfinite(found.report.df) else {}
        return pd.DataFrame(table | sizes | df, group.numbers.names)

    tables = {label: rows(group) for label, group in found.groups.items()}
    return pd.concat(tables, names=[found.sample.by, "parameter"])


def _tests(found: Finished) -> dict[str, HypothesisTest]:
    """Use Bonferroni's rule over groups: it holds even if clusters span them."""
    groups, combined = found.groups.values(), {}
    for name in dict.fromkeys(name for group in groups for name in group.fit.tests):
        tests = [
            replace(group.fit.tests[name], design_df=group.df)
            for group in groups
            if name in group.fit.tests
        ]
        worst = min(tests, key=lambda test: test.pvalue)
        pvalue = min(1.0, len(tests) * worst.pvalue)
        combined[name] = HypothesisTest(
            worst.null, worst.statistic, pvalue, worst.df, found.report
        )
    return combined


def bounds(
    found: Finished,
    result: type[AnyBounds],
    interval: Callable[[float], Iterable[Piece]],
    *,
    rows: Sequence[Mapping[str, float]] = (),
    pieces: Sequence[Piece] | None = None,
    **fields: Any,
) -> AnyBounds:
    """Return `Bounds` of the class `result`, cut to the effects that the outcome allows.

    Parameters
    ----------
    interval : callable
        From a level to a confidence set. It must hold on to none of the data.
    rows : list of dict
        Each group's ``lower`` and ``upper`` end, and anything else for ``details``.
    pieces : list of (float, float), optional
        The set. By default, the average of the groups' ends.
    """
    ends, level = [(row["lower"], row["upper"]) for row in rows], found.sample.level
    if pieces is None:
        pieces = [average(ends, found.shares)]
    confidence = None
    if not issubclass(result, ConfidenceSet):
        confidence = next(iter(interval(level)), None)
    each = dict(zip(found.groups, ends, strict=False))
    cut = within_range(found.limits, tuple(pieces), confidence, each, found.shares)
    if rows and "details" not in fields:
        pairs = zip(rows, cut.ends, strict=True)
        rows = [{**row, "lower": low, "upper": high} for row, (low, high) in pairs]
        fields["details"] = found.table(rows)
    return result(
        cut.pieces,
        level,
        found.report.adding(cut.remarks),
        cut.confidence,
        _interval=interval,
        _largest=cut.largest,
        **fields,
    )
