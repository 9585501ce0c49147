"""Columns that are recoded as they are read: `coded` and `binned`."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mislib.core.arguments import check_choice, check_count
from mislib.core.basics import Caution, DataError, Rows, listed
from mislib.core.columns import codebook
from mislib.core.columns.table import CAUTIONS, NOTE, CodedName, as_list, as_numbers
from mislib.core.columns.variables import positions
from mislib.core.quantiles import quantile_cuts

Meanings = dict[str, list[Any]]


def _doubt_unused(
    column: pd.Series, answers: pd.Index, matched: pd.Index, meanings: Meanings
) -> list[Caution]:
    """Name the listed values that are neither `matched` answers nor in the codebook."""
    labelled = [shown for shown, _, _ in codebook.labels_of(column, answers)]
    known = pd.Index([*matched, *labelled, *codebook.hidden_codes(column)[1]], object)
    absent = []
    for meaning, values in meanings.items():
        defaults = id(codebook.YES), id(codebook.NO)
        values = [v for v in values if pd.notna(v) and id(v) not in defaults]
        found = (codebook.meanings_of(column, known, {meaning: [v]}) for v in values)
        unused = [v for v, its in zip(values, found, strict=True) if not any(its)]
        # Codes for no answer are listed by the set, though few columns hold them all. In
        # a treatment a wrong one can do no harm, since every answer needs a meaning.
        is_idle = unused == values and not meanings["treated"]
        if meaning in ("treated", "untreated") or is_idle:
            absent += unused
    return codebook.doubt_absent("mislib.coded", column, answers, absent)


def _code(
    meanings: Meanings, unclear_as: str | None, column: pd.Series, rows: Rows
) -> pd.Series:
    blank = "unclear" if any(map(pd.isna, meanings["unclear"])) else "missing"
    codes, answers = codebook.with_named_blanks(column, meanings, blank).factorize()
    found = codebook.meanings_of(column, answers, meanings)
    matched = answers[[meaning is not None for meaning in found]]
    cautions = _doubt_unused(column, answers, matched, meanings)
    cautions += column.attrs.get(CAUTIONS, [])
    found.append(blank)  # A blank has code -1, which picks this last entry.
    if not meanings["treated"]:
        kept = column.mask(np.array([meaning == "missing" for meaning in found])[codes])
        kept.attrs = {**column.attrs, codebook.SCREENED: True, CAUTIONS: cautions}
        return kept
    given = np.bincount(codes[positions(rows)] + 1, minlength=len(answers) + 1)[1:]
    unknown = [answers[code] for code in np.flatnonzero(given) if found[code] is None]
    # One answer left over can only be the untreated, unless those are listed.
    if len(unknown) > (0 if meanings["untreated"] else 1):
        raise DataError(
            f"Column {column.name!r} holds {listed(unknown, 20)}, whose meaning is not "
            "given. List each under treated=, untreated=, unclear= or missing=."
        )
    numbers = {"treated": 1.0, "missing": np.nan, "unclear": float(unclear_as == "yes")}
    values = np.array([numbers.get(meaning or "", 0.0) for meaning in found])[codes]
    recoded = pd.Series(values, name=column.name)
    recoded.attrs[CAUTIONS] = cautions
    if unclear_as is not None:
        unclear = np.array([meaning == "unclear" for meaning in found])[codes]
        text = f"Unclear answers in {column.name!r} counted as {unclear_as}"
        recoded.attrs[NOTE] = lambda rows: f"{text}: {unclear[rows].sum():,}."
    return recoded


def coded(
    column: str,
    *,
    treated: Any = None,
    untreated: Any = None,
    missing: Any = None,
    unclear: Any = None,
    unclear_as: Literal["no", "yes"] | None = None,
) -> str:
    """Say what a column's codes mean. Pass the result in place of the column's name.

    Estimators read 0/1, booleans and yes/no as they are. They never guess at 1/2, or at
    codes such as 7, 9 and -99. Where a file has value labels, an answer may be given by
    its label or by its stored code, even one that the file declares missing. The data are
    not changed. A warning lists the column's values if it lacks one that `treated` or
    `untreated` names, or all that `missing` alone names, and has no label for it.

    Parameters
    ----------
    column : str
        The column's name.
    treated, untreated : value or list of values, optional
        The answers that become 1 and 0. `untreated` may be left out if just one answer
        remains. Leave out both for a column that is not a treatment, or whose clear
        answers are 0/1 or yes/no already.
    missing : value or list of values, optional
        The answers that mean no answer. Their rows are dropped and counted.
    unclear : value or list of values, optional
        The answers, such as "don't know", whose rows stay in. The summary counts them.
    unclear_as : {"no", "yes"}, optional
        What unclear answers count as: "no" unless you say otherwise. With this or
        `unclear`, blanks are unclear too, unless `missing` lists ``float("nan")``.

    Returns
    -------
    str
        The name, which carries the coding. It has no effect inside a formula.

    Notes
    -----
    If the treated are more or less likely than others to give an unclear answer,
    dropping those rows selects on the true treatment. That can spoil a valid instrument,
    and the bounds can then exclude the effect. Counting them as no, or as yes, is only
    one more kind of misreport. It must meet a method's assumptions about misreports,
    and raises the error rates that the method estimates.

    Examples
    --------
    >>> import pandas as pd, mislib
    >>> data = pd.DataFrame({"snap": [1, 1, 2, 2, 9, 2], "food": [5, 7, 1, 3, 4, -99]})
    >>> data = pd.concat([data] * 10)
    >>> t = mislib.coded("snap", treated=1, untreated=2, missing=[7, 9])
    >>> fit = mislib.ols(data, y=mislib.coded("food", missing=-99), t=t)
    >>> fit.nobs, round(float(fit.params["beta"]), 9)
    (40, 4.0)
    >>> t = mislib.coded("snap", treated=1, untreated=2, unclear=[7, 9], unclear_as="no")
    >>> fit = mislib.ols(data, y=mislib.coded("food", missing=-99), t=t)
    >>> fit.nobs, fit.report.notes[0]
    (50, "Unclear answers in 'snap' counted as no: 10.")
    """
    meanings = {"treated": treated, "untreated": untreated, "missing": missing}
    meanings = {meaning: as_list(values) for meaning, values in meanings.items()}
    meanings["unclear"] = as_list(unclear)
    if unclear is not None and unclear_as is None:
        unclear_as = "no"
    if unclear_as is not None:
        check_choice("unclear_as", unclear_as, ["no", "yes"])
        if not meanings["treated"] and not meanings["untreated"]:
            meanings |= {"treated": [codebook.YES], "untreated": [codebook.NO]}
        if not any(map(pd.isna, meanings["missing"])):
            meanings["unclear"].append(np.nan)
        elif any(map(pd.isna, meanings["unclear"])):
            raise DataError("A blank answer is listed as both missing and unclear.")
    if not meanings["treated"] and (meanings["untreated"] or not meanings["missing"]):
        raise DataError("coded needs treated=, or else missing= alone.")
    if any(map(pd.isna, meanings["treated"] + meanings["untreated"])):
        raise DataError(
            "A missing answer cannot mean yes or no. To count it as one, give "
            "unclear_as='no' or 'yes'."
        )
    return CodedName.of(column, partial(_code, meanings, unclear_as))


def _bin(bins: int, column: pd.Series, rows: Rows) -> pd.Series:
    values = as_numbers(column).astype(float)
    known = values[~np.isnan(values)]
    if not len(known) or not np.isfinite(known).all():
        raise DataError(f"Column {column.name!r} needs finite numbers to be binned.")
    cuts = quantile_cuts(known, bins)
    # A quantile at the maximum would leave the top bin empty: cut just below it.
    below = known[known < known.max()].max(initial=-np.inf)
    codes = np.searchsorted(np.unique(np.minimum(cuts, below)), values)
    known_codes = np.where(np.isnan(values), -1, codes)
    labels = pd.Categorical.from_codes(known_codes, range(1, bins + 1))
    recoded = pd.Series(labels, name=column.name)
    recoded.attrs[CAUTIONS] = column.attrs.get(CAUTIONS, [])
    return recoded


def binned(column: str, bins: int = 4) -> str:
    """Cut a continuous column at its quantiles. Pass the result in place of its name.

    Use it for an instrument or a `by` variable that a method needs to be discrete. The
    bins are categories, numbered from 1 upwards. The quantiles are those of all rows,
    unweighted. Equal values share a bin, so ties can leave fewer bins.

    Parameters
    ----------
    column : str
        The column's name, or the result of `coded`.
    bins : int
        From 2 to 200.

    Returns
    -------
    str
        The name, which carries the rule. It has no effect inside a formula.

    Examples
    --------
    >>> import mislib
    >>> data = mislib.datasets.load("k401k")
    >>> fit = mislib.ols(data, y="nettfa", t="p401k", by=mislib.binned("inc", 3))
    >>> list(fit.groups.index.unique("inc"))
    ['1', '2', '3']
    """
    check_count("bins", bins, 2, 200)
    return CodedName.of(column, partial(_bin, bins))
