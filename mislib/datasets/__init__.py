"""The real data sets that ship with the package, and one that it can fetch."""

from pathlib import Path

import pandas as pd

from mislib.core import check_choice
from mislib.datasets.cdc import nhanes_1999_2016

__all__ = ["describe", "load", "nhanes_1999_2016"]

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the data inside the package; a clone keeps them beside it.
IN_CLONE = not (_PACKAGE / "data").is_dir()
FOLDER = (_PACKAGE.parent if IN_CLONE else _PACKAGE) / "data"

NAMES = ("card", "k401k", "nhanes", "nhanes_curves", "misreporting_rates", "tuberculin")


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set.

    Parameters
    ----------
    name : {"card", "k401k", "nhanes", "nhanes_curves", "misreporting_rates", "tuberculin"}
        Schooling and wages; 401(k) plans and assets; reported and measured body size;
        error rates by threshold in NHANES 1999-2016; the error rates that validation
        studies have found; or two skin tests for tuberculosis in two populations.

    Examples
    --------
    >>> from mislib.datasets import load
    >>> load("k401k").shape
    (9275, 9)
    """
    check_choice("name", name, NAMES)
    return pd.read_csv(FOLDER / "real" / f"{name}.csv")


def describe(name: str) -> pd.Series:
    """Return the meaning of each column of a data set.

    Examples
    --------
    >>> from mislib.datasets import describe
    >>> describe("k401k")["e401k"]
    '1 if eligible for a 401(k) plan'
    """
    check_choice("name", name, NAMES)
    columns = pd.read_csv(FOLDER / "real" / "columns.csv", index_col=[0, 1])
    return columns["meaning"][name]
