"""Compare every printed cell with ours, by one rule."""

from functools import partial

import numpy as np
import pandas as pd

from mislib.replication import storage
from mislib.replication.catalogue import select, table_of
from mislib.replication.runner import results
from mislib.replication.study import Study

STANDARD_ERRORS = 3.5
MOST_MISSING = 0.005
UNEXPLAINED = "No cause found."
_SCORES = ["published", "ours", "mc_se", "tolerance", "verdict", "reason"]


def _missing(study: Study, ours: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Return, for each row of `table`, how often its design has no closed form."""
    if study.existence is None:
        return pd.Series(0.0, table.index)
    keys = list(study.cells[0])
    chosen = (ours[list(study.existence)] == pd.Series(study.existence)).all(axis=1)
    found = table[keys].merge(ours[chosen], on=keys, how="left", validate="many_to_one")
    # Rounded, or 5 failures in 1,000 would come out a hair above the limit.
    return (1 - found["value"]).round(9)


def _half_digit(table: pd.DataFrame) -> pd.Series:
    """Return half of each cell's last digit, with its trailing zeros put back.

    The papers print a table to a fixed number of decimals, or else to four digits.
    """
    parts = table["printed"].str.lstrip("-0").str.partition(".")
    digits, decimals = parts[0].str.len(), parts[2].str.len()
    usual = decimals.groupby(table["table"]).transform("max")
    return 0.5 * 10.0 ** -np.maximum(decimals, np.minimum(usual, 4 - digits))


def tolerance(table: pd.DataFrame, half_digit: pd.Series | float) -> pd.Series:
    """Return the largest gap at which a printed value still agrees with ``ours``."""
    # A share of exactly none or all has the noise that one exception would give it.
    whole = np.where(table["statistic"].str.endswith("_pct"), 100, 1)
    error = table["mc_se"].mask(table["mc_se"] == 0, whole / table["our_replications"])
    # Their study has noise too: ours, rescaled to their number of replications.
    ratio = table["our_replications"] / table["replications"]
    return STANDARD_ERRORS * error * np.sqrt(1 + ratio) + half_digit


def _not_comparable(row: pd.Series) -> str:
    gap = row["ours"] - row["published"]
    side = "within" if abs(gap) <= row["tolerance"] else "outside"
    return (
        f"The closed form does not exist in {row['missing']:.1%} of our samples, so the "
        f"printed value depends on where the optimiser stopped. The gap is {gap:+.3f}, "
        f"{side} the tolerance."
    )


def score(study: Study, ours: pd.DataFrame) -> pd.DataFrame:
    """Score a study's results against the tables that it regenerates."""
    theirs = storage.published(study.paper)
    theirs = theirs[theirs["table"].isin(study.tables)]
    keys = list(theirs.columns.drop(["table", "replications", "value", "printed"]))
    ours_as = {"value": "ours", "replications": "our_replications"}
    printed = ours[ours["statistic"].isin(theirs["statistic"])].rename(columns=ours_as)
    table = theirs.rename(columns={"value": "published"})
    table = table.merge(printed, on=keys, how="left", validate="many_to_one")
    table["tolerance"] = tolerance(table, _half_digit(table))
    table["missing"] = _missing(study, ours, table)
    gap = table["ours"] - table["published"]
    # An optimiser may stop where no solution exists, but should find those that do.
    too_few = (table["statistic"] == "share_converged") & (gap > table["tolerance"])
    exempt = (table["missing"] > MOST_MISSING) & ~too_few
    agrees = gap.abs() <= table["tolerance"]
    verdicts = ["not comparable", "agrees"]
    table["verdict"] = np.select([exempt, agrees], verdicts, "differs")
    table["reason"] = UNEXPLAINED
    for query, cause in study.causes.items():
        table.loc[table.eval(query), "reason"] = cause
    table.loc[agrees, "reason"] = ""
    for index, row in table[exempt].iterrows():
        table.at[index, "reason"] = _not_comparable(row)
    return table.assign(paper=study.paper)[["paper", "table", *keys, *_SCORES]]


def scorecard(
    target: str | None = None,
    *,
    recompute: bool = False,
    folder: storage.Folder | None = None,
) -> pd.DataFrame:
    """Return a row for each printed cell, with our value and a verdict.

    A cell ``agrees`` when the gap is within 3.5 Monte Carlo standard errors of the
    difference between the two studies, plus half of the last printed digit. Otherwise
    it ``differs``, and its reason gives the cause or says that none was found. In Haider
    and Stephens' tables, a design's cells are ``not comparable``, whatever the gap, when
    their estimator's closed form fails to exist in more than 0.5% of our replications.
    Even there a rate of convergence ``differs`` if it is too low. Their Table 1 repeats
    54 cells of their appendix, and each printing has a row. See
    :doc:`/book/reference/scorecard`.

    Parameters
    ----------
    target : str, optional
        A paper (``"tz22"``), a table (``"tz22:1"``) or a study. By default, all.
    recompute : bool
        Simulate now, in place of reading stored results.
    folder : path, optional
        Score the output of `run` in this folder, in place of the shipped results.

    Returns
    -------
    DataFrame
        ``paper``, ``table``, the cell's keys, ``published``, ``ours``, our Monte Carlo
        standard error ``mc_se``, ``tolerance``, ``verdict`` and ``reason``.

    Examples
    --------
    >>> from mislib.replication import scorecard
    >>> len(scorecard("tz22"))
    144
    """
    studies = [study for study in select(target) if study.tables]
    read = partial(results, recompute=recompute, folder=folder)
    parts = [score(study, read(study.name)) for study in studies]
    if not parts:
        return pd.DataFrame(columns=["paper", "table", *_SCORES])
    table = pd.concat(parts, ignore_index=True)
    if table_of(target):
        table = table[table["table"] == table_of(target)]
    return table[[*table.columns.drop(_SCORES), *_SCORES]].reset_index(drop=True)
