"""R's .rds and .RData files: let rdata parse, and give R's classes their meaning."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from mislib.core import DataError
from mislib.files.labels import with_labels
from mislib.files.request import Request


class _Object(NamedTuple):
    """An R value with a class, left as it is until it is wanted."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, kind: str) -> bool:
        return kind in self.attributes.get("class", ())


# rdata's own factors give a missing value the last level.
_CLASSES = "data.frame factor Date POSIXct integer64 haven_labelled labelled".split()  # noqa: SIM905


def _construct(value: Any, attributes: Mapping[str, Any]) -> Any:
    found = _Object(value, attributes)
    return found if any(map(found.is_a, _CLASSES)) else value


class _EveryClass(dict[str | bytes, Any]):
    """Gives rdata one constructor for all classes, so that it lacks none to warn about."""

    def get(self, key: object, default: object = None) -> Any:
        return _construct


def _vector(name: str, values: Any) -> pd.Series:
    if not hasattr(values, "ndim") or values.ndim != 1:
        raise DataError(
            f"has a list or a matrix as column {name!r}. Leave it out with columns=."
        )
    if np.ma.is_masked(values):
        return pd.Series(values.data).mask(values.mask).infer_objects()
    column = pd.Series(np.asarray(values))
    # R's NA is a NaN of the kind that raises an error in arithmetic.
    return column.mask(column.isna()) if column.dtype.kind == "f" else column


def _column(name: str, stored: Any, request: Request) -> pd.Series:
    if not isinstance(stored, _Object):
        return _vector(name, stored)
    about = stored.attributes
    if stored.is_a("integer64"):  # Its integers are kept in the bits of floats.
        whole = np.asarray(stored.value, float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == -(2**63)))
    column = _vector(name, stored.value)
    if stored.is_a("factor"):
        levels = dict(enumerate(np.asarray(about["levels"]).tolist(), 1))
        order = [level for level in levels.values() if level is not None]
        kind = pd.CategoricalDtype(order, stored.is_a("ordered"))
        return column.map(levels).astype(kind)
    if stored.is_a("Date") or stored.is_a("POSIXct"):
        unit = "D" if stored.is_a("Date") else "s"
        return pd.to_datetime(column, unit=unit, errors="coerce")
    if "na_values" in about:
        column = column.mask(column.isin(np.asarray(about["na_values"])))
    if "na_range" in about:
        column = column.mask(column.between(*about["na_range"]))
    if hasattr(labels := about.get("labels", ()), "dims"):
        words = labels[labels.dims[0]].to_numpy().tolist()
        codes = labels.to_numpy().tolist()
        known = {c: word for c, word in zip(codes, words, strict=True) if pd.notna(c)}
        return with_labels(name, column, known, request)
    return column


def read(path: Path, kind: str, request: Request) -> pd.DataFrame:
    """Return the wanted columns of one data frame."""
    with path.open("rb") as file:
        extension = ".rda" if file.read(2) == b"RD" else ".rds"
    parsed = rdata.parser.parse_file(path, extension=extension)
    encoding = request.encoding or parsed.extra.encoding or "utf-8"
    found = rdata.conversion.convert(parsed, _EveryClass(), default_encoding=encoding)
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {
        str(name): one
        for name, one in objects.items()
        if isinstance(one, _Object) and one.is_a("data.frame")
    }
    if not frames:
        raise DataError(
            "holds no data frame. In R, save as.data.frame() of the object."
        )
    frame = frames[request.choose_sheet(list(frames), lambda: list(frames))]
    names = [str(name) for name in frame.attributes["names"]]
    wanted = [names[k] for k in request.choose(names)]
    if len(set(wanted)) < len(wanted):
        raise DataError("has two columns with one name. Rename one in R.")
    return pd.DataFrame({n: _column(n, frame.value[n], request) for n in wanted})
