"""One method's result as a row of the comparison."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mislib import core
from mislib.methods.differential.error_cap import ErrorCapBounds
from mislib.methods.higher_moments.iv_bounds import IVBounds
from mislib.methods.mr_late.proxies import PLAIN_IV
from mislib.practice.exports import Number, one_line, warning
from mislib.registry import METHODS

NUMBERS = ["estimate", "std_error", "lower", "upper", "conf_lower", "conf_upper"]
WORDS = ["group", "caution", "assumption", "diagnostics", "reason", "warnings"]
COLUMNS = ["kind", *NUMBERS, "nobs", *WORDS]
MARK = "(!)"
# The tests of an assumption, and the words in which a result states that it makes it.
# A test with no words is of its own method's model, which other methods may share.
_TESTED = {
    "non-differential_errors": "non-differential|correctly reported",
    "no_misclassification": "correctly reported",
    "overidentification": "",
    "homoskedasticity": "",
}


def span(lower: float, upper: float, number: Number = core.number) -> str:
    """Spell out an interval."""
    return f"{number(lower)} to {number(upper)}"


def _rates(result: core.Estimate | core.Bounds) -> list[str]:
    if isinstance(result, IVBounds):
        most = result.details[["max_alpha0", "max_alpha1"]].max()
        return [f"alpha0 up to {most.iloc[0]:.3f}, alpha1 up to {most.iloc[1]:.3f}."]
    if not isinstance(result, core.Estimate):
        return []
    found = []
    for rate in ("alpha0", "alpha1"):
        values = [x for k, x in result.params.items() if re.match(rf"{rate}($|\[)", k)]
        if len(values) == 1:
            found.append(f"{rate} = {values[0]:.3f}")
        elif values:
            found.append(f"{rate} from {min(values):.3f} to {max(values):.3f}")
    return [", ".join(found) + "."] if found else []


def _diagnostics(result: core.Estimate | core.Bounds) -> str:
    found = [PLAIN_IV] if PLAIN_IV in result.report.notes else []
    if stages := result.report.first_stages:
        weakest = " at its weakest" if len(stages) > 1 else ""
        found.append(f"First-stage F = {min(s.f for s in stages):,.1f}{weakest}.")
    found += _rates(result)
    if isinstance(result, core.Estimate):
        found += [
            f"Test of {name.replace('_', ' ')}: p = {test.pvalue:.3f}."
            for name, test in result.tests.items()
        ]
    elif isinstance(result, ErrorCapBounds):
        found.append(f"The sign is {result.sign}.")
    elif len(result.pieces) > 1:
        found.append(f"In pieces: {'; '.join(span(*p) for p in result.pieces)}.")
    return " ".join(found)


def warning_notes(cells: pd.Series, details: bool = True) -> list[str]:
    """Give each warning once, after the names of the methods that raised it."""
    users: dict[str, list[str]] = {}
    for name, cell in cells.items():
        for caution in cell.splitlines():
            users.setdefault(warning(caution, details), []).append(name)
    # What concerns most rows comes first, since a plot has room for only a few.
    ordered = sorted(users, key=lambda caution: -len(users[caution]))
    return [f"{', '.join(users[caution])}: {caution}" for caution in ordered]


def describe(result: core.Estimate | core.Bounds, how: str) -> dict[str, Any]:
    """Return the row's numbers, or why it has none. Its diagnostics start with `how`."""
    cautions = list(dict.fromkeys(one_line(text) for _, text in result.cautions))
    row: dict[str, Any] = {"nobs": result.nobs, "reason": ""}
    row["assumption"] = result.report.assumptions
    row["caution"] = ", ".join(sorted({kind.split()[0] for kind, _ in result.cautions}))
    rest = f"{_diagnostics(result)} {' '.join(cautions)}".strip()
    row["diagnostics"], row["warnings"] = f"{how}{rest}".strip(), "\n".join(cautions)
    if isinstance(result, core.Estimate):
        if "beta" not in result.params:
            return row | {"reason": "No overall effect: see the method's own summary."}
        row["estimate"] = result.params["beta"]
        row["std_error"] = result.std_errors["beta"]
        row["conf_lower"], row["conf_upper"] = result.conf_int().loc["beta"]
    elif result.is_empty:
        row["reason"] = "The set is empty, which is evidence against the assumptions."
    elif isinstance(result, core.ConfidenceSet):
        row["conf_lower"], row["conf_upper"] = result.lower, result.upper
    else:
        row["lower"], row["upper"] = result.lower, result.upper
    if isinstance(result, core.Bounds) and result.confidence is not None:
        row["conf_lower"], row["conf_upper"] = result.confidence
    return row


def mark_rejected(table: pd.DataFrame, results: Mapping[str, Any], size: float) -> None:
    """Mark each row that assumes something which a test in the table rejects."""
    found = {}
    for tester, result in results.items():
        for name, test in getattr(result, "tests", {}).items():
            if test.pvalue >= size or name not in _TESTED:
                continue
            verdict = f"{tester} rejects {test.null} (p = {test.pvalue:.3f})."
            for row, stated in table.loc[list(results), "assumption"].items():
                is_alike = METHODS[row].assumes == METHODS[tester].assumes
                if re.search(_TESTED[name], stated) if _TESTED[name] else is_alike:
                    found[row] = verdict
    for row, verdict in found.items():
        caution, rest, others = table.loc[row, ["caution", "diagnostics", "warnings"]]
        table.loc[row, "caution"] = f"rejected, {caution}" if caution else "rejected"
        table.loc[row, "diagnostics"] = f"{rest} {verdict}".strip()
        table.loc[row, "warnings"] = f"{others}\n{verdict}".strip()


def row_notes(results: Mapping[str, core.Estimate | core.Bounds]) -> list[str]:
    """Say which rows were used, by which methods if they differ, and each one's target."""
    users: dict[str, list[str]] = {}
    aims: dict[str, list[str]] = {}
    for name, result in results.items():
        # Equal counts can hide different rows, so the reasons are compared too.
        users.setdefault(dict(result.report.lines())["Rows"], []).append(name)
        aims.setdefault(result.report.target, []).append(name)
    notes = [f"Target of {', '.join(by)}: {aim}." for aim, by in aims.items() if aim]
    for note in (PLAIN_IV, core.NOT_WALD):
        if names := [name for name in results if note in results[name].report.notes]:
            notes.append(f"{', '.join(names)}: {note}")
    if {"iv", "iv_bounds"} <= results.keys() and "step" in results["iv"].report.target:
        notes.append("iv takes z as it is, and the bounds a dummy for each value.")
    usual = sorted(users, key=lambda rows: -len(users[rows]))
    each = [f"Rows: {rows}." for rows in usual[:1]]
    each += [f"{', '.join(users[r])} used different rows: {r}." for r in usual[1:]]
    return [" ".join(each), *notes] if each else notes
