"""The result of `compare`: one table, its views and its exports."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from mislib import core, plots
from mislib.practice.exports import Exported, Labels, Number, Sheet, worded
from mislib.practice.rows import MARK, span, warning_notes
from mislib.registry import METHODS

_WARNING = f"{MARK} Warning"
_NO_ANSWER = "No method has an answer."


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Exported):
    """The answers of several methods to one question.

    Attributes
    ----------
    table : DataFrame
        One row for each method, indexed by its function's name.

        - ``kind``: ``"estimate"``, ``"bounds"`` or ``"interval"``;
        - ``estimate`` and ``std_error``, for an estimate;
        - ``lower`` and ``upper``, for estimated bounds;
        - ``conf_lower`` and ``conf_upper``: the confidence interval, or the outer ends
          of a confidence set that is in pieces;
        - ``nobs``;
        - ``group``: what the method assumes of the treatment and of its errors;
        - ``caution``: the first word of each kind of warning, and ``rejected`` if a test
          in the table rejects something that the row assumes;
        - ``assumption``: what the call assumed, as its result states it. A row with no
          result has the method's key assumption;
        - ``diagnostics``, which end with the warnings;
        - ``reason``: why the row has no answer, or ``""`` if it has one;
        - ``warnings``: every warning and rejection, one on each line, or else ``""``.
    results : dict
        The full result of each method that returned one, by name.
    level : float
        The confidence level.
    title : str
        The effect in question.
    notes : tuple of str
        The rows that the methods used, how a file was read, and what was recoded.
    """

    table: pd.DataFrame
    results: Mapping[str, core.Estimate | core.Bounds]
    level: float
    title: str
    notes: tuple[str, ...]

    @property
    def _is_blocked(self) -> pd.Series:
        """Which methods were never run, for want of a column or because of an option."""
        return self.table["reason"].str.startswith(("Needs ", "Cannot take "))

    def _formatted(
        self, mark: str = MARK, number: Number = core.number
    ) -> pd.DataFrame:
        """Return the table as text: four cells of numbers, then two of words."""
        rows = []
        for row in self.table.itertuples():
            answer, interval, result = "", "", self.results.get(row.Index)
            if pd.notna(row.estimate):
                answer = number(row.estimate)
            elif pd.notna(row.lower):
                answer = span(row.lower, row.upper, number)
            if pd.notna(row.conf_lower):
                interval = span(row.conf_lower, row.conf_upper, number)
            if isinstance(result, core.Bounds):
                pieces = " or ".join(span(*p, number) for p in result.pieces) or "empty"
                if row.kind == "interval":
                    interval = pieces
                else:
                    answer = pieces
            error = number(row.std_error) if pd.notna(row.std_error) else ""
            nobs = f"{row.nobs:,}" if pd.notna(row.nobs) else ""
            if row.caution and interval and not answer:
                interval = f"{mark} {interval}".strip()
            elif row.caution:
                answer = f"{mark} {answer}".strip()
            # Every view gives the warnings in full, below the table.
            rest = row.diagnostics.removesuffix(row.warnings.replace("\n", " "))
            remarks = f"{row.reason} {rest}".strip()
            rows.append([answer, error, interval, nobs, row.assumption, remarks])
        names = ["Effect", "Std. error", f"{100 * self.level:g}% interval", "Rows"]
        names += ["Key assumption", "Diagnostics or reason"]
        return pd.DataFrame(rows, list(self.table.index), names)

    def _words(self, labels: Labels) -> dict[str, str]:
        head = ["Method", *self._formatted().columns[:4]]
        return worded(labels, self.title, [*METHODS, *head, *self.table["group"]])

    def _sheet(self, number: Number, details: bool, labels: Labels) -> Sheet:
        table, text = self.table, self._formatted(MARK, number)
        label = self._words(labels).__getitem__
        ran = table.index.isin(list(self.results))
        has_answer = ran & text.iloc[:, :3].ne("").any(axis=1)
        rows, found = [], self.results.values()
        for group, part in text[has_answer].groupby(table["group"], sort=False):
            rows.append([label(str(group))])
            rows += [[label(name), *cells[:4]] for name, *cells in part.itertuples()]
        kinds = dict.fromkeys(result.report.covariance for result in found)
        notes = [*self.notes, *(f"Standard errors: {kind}." for kind in kinds)]
        if failed := list(map(label, table.index[~has_answer & ~self._is_blocked])):
            notes.append(f"No answer from: {', '.join(failed)}.")
        cautions = warning_notes(table["warnings"].rename(label), details)
        notes = [" ".join(notes), " ".join(f"{MARK} {one}" for one in cautions)]
        if details:
            notes += [f"{label(name)}: {words}" for name, words in self._assumed()]
        head = list(map(label, ["Method", *text.columns[:4]]))
        return Sheet(label("title"), head, rows, list(filter(None, notes)))

    def _overview(self) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
        """Return the answers under their assumptions, and a few lines to put below them."""
        table = self.table
        ran = table.index.isin(list(self.results))
        text = self._formatted(mark="").iloc[:, :3].assign(Caution=table["caution"])
        groups = dict(list(text[ran].groupby(table["group"], sort=False)))
        blocked = self._is_blocked
        needs = (
            f"{', '.join(rows.index)} ({str(reason).split(',')[0].rstrip('.').lower()})"
            for reason, rows in table[blocked].groupby("reason", sort=False)
        )
        lines = [("No answer", ", ".join(table.index[~ran & ~blocked]))]
        lines += [("Not run", "; ".join(needs))] + [("Note", n) for n in self.notes]
        answers = pd.concat(groups) if groups else text[ran]
        return answers, [line for line in lines if line[1]]

    def _assumed(self) -> list[tuple[str, str]]:
        """Return each method's assumption and diagnostics, or its reason."""
        return [
            (name, f"Assumes {assumption}. " * (name in self.results) + remarks)
            for name, *_, assumption, remarks in self._formatted().itertuples()
        ]

    def _details(self) -> list[tuple[str, str]]:
        cautions = warning_notes(self.table["warnings"])
        return [*((_WARNING, note) for note in cautions), *self._assumed()]

    def summary(self, details: bool = False) -> str:
        """Return the answers, grouped by what they assume.

        With `details`, add each warning, assumption, diagnostic and reason in full.
        """
        answers, lines = self._overview()
        names = answers.index.get_level_values(-1)
        head, *rows = answers.set_axis(names).to_string().splitlines()
        body = [f"  {head}"]
        for (group, _), row in zip(answers.index, rows, strict=False):
            body += [] if group in body else [group]
            body.append(f"  {row}".rstrip())
        lines += self._details() if details else [("Details", "summary(details=True)")]
        table = "\n".join(body) if len(answers) else _NO_ANSWER
        return core.text_view(self.title, table, lines)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        answers, lines = self._overview()
        table = answers.to_html(border=0) if len(answers) else f"<p>{_NO_ANSWER}</p>"
        details = core.html_view("", "", self._details())
        fold = f"<details><summary>Warnings, assumptions and reasons</summary>{details}"
        return f"{core.html_view(self.title, table, lines)}{fold}</details>"

    def plot(
        self,
        ax: plots.Axes | None = None,
        xlim: tuple[float, float] | None = None,
        *,
        labels: Labels = None,
    ) -> plots.Axes:
        """Draw a forest plot of the methods that were run, under your `labels` if any.

        Dots are estimates, bars are bounds, and lines are confidence sets. An arrow
        marks whatever runs off the axis, and the right margin gives the confidence
        sets in numbers. By default the axis covers the bulk of the answers, so that one
        wild interval does not flatten the rest; `xlim` sets it instead.

        A row with a caution is marked ``(!)``, and its estimate is hollow. The margin
        names their kinds.
        """
        from mislib.practice.forest import forest

        shown = self.table if self._is_blocked.all() else self.table[~self._is_blocked]
        words = self._words(labels)
        return forest(shown, self.results, words, self.level, ax, xlim)
