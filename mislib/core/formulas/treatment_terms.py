"""Controls with terms that hold the treatment, as in ``"post + t:post"``."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mislib.core.cautions import Caution
from mislib.core.columns.table import Column, Table
from mislib.core.columns.variables import Variable, binary, positions
from mislib.core.errors import DataError
from mislib.core.formulas.controls import Regressors
from mislib.core.types import Rows

# What these make of a row's treatment does not depend on other rows' treatments.
_BY_ROW = {"I", "C", "factor", "ifelse"}


class TreatmentTerms(Regressors):
    """A formula in which the name of the `report` may stand for its zeros and ones."""

    def __init__(self, table: Table, text: str, report: Any) -> None:
        super().__init__(table, text)
        self._report = Column.of(report)
        stored = table.stored_name(self._report.name)
        names = [column.name for column in self.columns]
        self._names = [name for name in names if table.stored_name(name) == stored]
        self.columns = [one for one in self.columns if one.name not in self._names]
        for factor in self._formula.factors if self._formula else ():
            if set(factor.columns) & set(self._names) and factor.called - _BY_ROW:
                raise self._refusal(f"The term {factor.source!r}")

    def _refusal(self, what: str) -> DataError:
        return DataError(
            f"{what} cannot be evaluated at the other treatment. Make the treatment a "
            f"plain factor of a product, as in {self._names[0]}:post."
        )

    def needed(self) -> list[pd.Series]:
        """Leave out the report, whose coding says which rows lack it."""
        return [column for column in super().needed() if column.name not in self._names]

    def variables(
        self, rows: Rows, absorbed: bool = False
    ) -> tuple[list[Variable], list[Caution]]:
        """Return the other controls, and then the terms that change with the report."""
        if not self._names:
            return super().variables(rows, absorbed)
        said = binary(self._table.column(self._report), rows).at(slice(None))
        # The treatment is always a regressor, and that decides a category's contrasts.
        text = f"`{self._names[0]}` + {self.text.strip().removeprefix('~')}"

        def built(report: Any) -> tuple[list[Variable], list[Caution]]:
            table = self._table.replacing(self._names, report.astype(int))
            return Regressors(table, text).variables(rows, absorbed)

        (given, cautions), (flipped, _) = built(said), built(1 - said)
        if [one.name for one in given] != [one.name for one in flipped]:
            raise self._refusal(f"controls={self.text!r}")
        kept, fixed, terms = positions(rows), [], []
        for one, other in zip(given, flipped, strict=True):
            if np.array_equal(values := one.at(kept), other.at(kept)):
                fixed.append(one)
            elif not np.array_equal(values, said[kept]):
                terms.append(replace(one, flipped=other.at))
        return fixed + terms, cautions
