"""The result of `compare`: one table, its views and its exports."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mislib import core, plots
from mislib.practice import markup
from mislib.practice.rows import MARK, WORDS, span, warning_notes

Destination = str | os.PathLike[str] | None
_WARNING = f"{MARK} Warning"
_NO_ANSWER = "No method has an answer."


def _deliver(text: str, path: Destination, encoding: str = "utf-8") -> str | None:
    if path is None:
        return text
    try:
        Path(path).expanduser().write_text(text, encoding=encoding, newline="")
    except (OSError, TypeError) as error:
        raise core.DataError(
            f"The table cannot be written to {path!r}: {error}"
        ) from None
    return None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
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
        - ``warnings``: every warning, one on each line, or ``""`` if there is none.
    results : dict
        The full result of each method that returned one, by name.
    level : float
        The confidence level.
    title : str
        The effect in question.
    notes : tuple of str
        The rows that the methods used, and how a file was read.
    """

    table: pd.DataFrame
    results: Mapping[str, core.Estimate | core.Bounds]
    level: float
    title: str
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a copy of `table`."""
        return self.table.copy()

    def _formatted(self, mark: str = MARK) -> pd.DataFrame:
        """Return the table as text: four cells of numbers, then two of words."""
        rows = []
        for row in self.table.itertuples():
            answer, interval, result = "", "", self.results.get(row.Index)
            if pd.notna(row.estimate):
                answer = core.number(row.estimate)
            elif pd.notna(row.lower):
                answer = span(row.lower, row.upper)
            if pd.notna(row.conf_lower):
                interval = span(row.conf_lower, row.conf_upper)
            if isinstance(result, core.Bounds):
                pieces = " or ".join(span(*p) for p in result.pieces) or "empty"
                if row.kind == "interval":
                    interval = pieces
                else:
                    answer = pieces
            error = core.number(row.std_error) if pd.notna(row.std_error) else ""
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

    def _footnotes(self) -> list[str]:
        """Return the paragraphs that follow an exported table."""
        cautions = warning_notes(self.table["warnings"])
        return [*(f"{_WARNING} for {caution}" for caution in cautions), *self.notes]

    def _overview(self) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
        """Return the answers under their assumptions, and a few lines to put below them."""
        table = self.table
        ran = table.index.isin(list(self.results))
        text = self._formatted(mark="").iloc[:, :3].assign(Caution=table["caution"])
        groups = dict(list(text[ran].groupby(table["group"], sort=False)))
        blocked = ~ran & table["reason"].str.startswith(("Needs ", "Cannot take "))
        needs = (
            f"{', '.join(rows.index)} ({str(reason).split(',')[0].rstrip('.').lower()})"
            for reason, rows in table[blocked].groupby("reason", sort=False)
        )
        lines = [("No answer", ", ".join(table.index[~ran & ~blocked]))]
        lines += [("Not run", "; ".join(needs))] + [("Note", n) for n in self.notes]
        answers = pd.concat(groups) if groups else text[ran]
        return answers, [line for line in lines if line[1]]

    def _details(self) -> list[tuple[str, str]]:
        """Return each warning, and each method's assumption and diagnostics or reason."""
        lines = [(_WARNING, note) for note in warning_notes(self.table["warnings"])]
        for name, *_, assumption, remarks in self._formatted().itertuples():
            words = f"Assumes {assumption}. " if name in self.results else ""
            lines.append((name, words + remarks))
        return lines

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
        self, ax: plots.Axes | None = None, xlim: tuple[float, float] | None = None
    ) -> plots.Axes:
        """Draw a forest plot of the methods whose columns were given.

        Dots are estimates, bars are bounds, and lines are confidence sets. An arrow
        marks whatever runs off the axis, and the right margin gives the confidence
        sets in numbers. By default the axis covers the bulk of the answers, so that one
        wild interval does not flatten the rest; `xlim` sets it instead.

        A row with a caution is marked ``(!)``, and its estimate is hollow. The margin
        names their kinds.
        """
        from mislib.practice.forest import forest

        shown = self.table[~self.table["reason"].str.startswith("Needs ")]
        shown = shown if len(shown) else self.table
        return forest(shown, self.results, self.title, self.level, ax, xlim)

    def to_csv(self, path: Destination = None) -> str | None:
        """Return `table` as CSV at full precision, or write it to `path`.

        Text that a spreadsheet would run as a formula gets a leading apostrophe. The
        file is UTF-8, with the byte-order mark by which Excel knows that.
        """
        table = self.tidy()
        table[WORDS] = table[WORDS].map(markup.spreadsheet)
        return _deliver(table.to_csv(lineterminator="\n"), path, "utf-8-sig")

    def to_markdown(self, path: Destination = None) -> str | None:
        """Return a Markdown table with its warnings and notes, or write it to `path`."""

        def line(cells: Iterable[str]) -> str:
            return f"| {' | '.join(map(markup.markdown, cells))} |"

        text = self._formatted()
        table = [line(["Method", *text]), "|:--|--:|--:|--:|--:|:--|:--|"]
        table += map(line, text.itertuples())
        notes = map(markup.markdown, self._footnotes())
        parts = [markup.markdown(self.title), "\n".join(table), *notes]
        return _deliver("\n\n".join(parts) + "\n", path)

    def to_latex(self, path: Destination = None) -> str | None:
        """Return a LaTeX table with its notes, or write it to `path`.

        It needs the ``booktabs`` package. Warnings, assumptions, diagnostics and reasons
        follow the ``tabular`` as paragraphs, so that it fits a page.
        """

        def figures(cell: str) -> str:
            cell = re.sub(r"(?<!e)-", "$-$", cell)
            return cell.replace("inf", r"$\infty$").replace("$$", "")

        text = self._formatted()
        head = " & ".join(map(markup.latex, ["Method", *text.columns[:4]]))
        body, notes = [], self._footnotes()
        for name, *cells, assumption, remarks in text.itertuples():
            body.append(" & ".join([markup.latex(name), *map(figures, cells)]) + r" \\")
            notes.append(f"{name}: {assumption}. {remarks}".strip())
        lines = [
            r"\begingroup\footnotesize",
            rf"\noindent {markup.latex(self.title)}\par\smallskip",
            r"\noindent\begin{tabular}{lrrrr}",
            r"\toprule",
            head + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}\par\smallskip",
            *(rf"\noindent {markup.latex(note)}\par" for note in notes),
            r"\endgroup",
        ]
        return _deliver("\n".join(lines) + "\n", path)
