"""R's .rds and .RData files: find the data frame, and give R's classes their meaning."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RData, RObject, parse_file
from rdata.parser import RObjectType as Kind

from mislib.core import DataError
from mislib.files.formats import MAX_BYTES
from mislib.files.labels import with_labels
from mislib.files.request import NOT_UNICODE, Request

# Types that rdata lacks, and those that are laid out alike: a raw vector is read as a
# string, a package as a namespace, and two special values as the global environment.
_ALIKE = {24: 9, 248: 249, 250: 253, 252: 253}
# In byte code, these types come before an object that has no header of its own.
_HEADLESS = (2, 6, 21, 239, 240, 243, 244)


def _parse_leniently(content: bytes) -> RData:
    """Parse past the types in `_ALIKE`. This extends a class that rdata keeps private."""
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, repeats: Any = None, info_int: Any = None
        ) -> RObject:
            with self.file.getbuffer() as view:
                if info_int not in _HEADLESS:
                    kind = view[self.file.tell() + 3]
                    view[self.file.tell() + 3] = _ALIKE.get(kind, kind)
            return super().parse_R_object(reference_list, repeats, info_int)

    body = memoryview(re.sub(rb"^(RDX\d\n)?X\n", b"", content))
    parser = Lenient(body, expand_altrep=False, altrep_constructor_dict={})
    found = parser.parse_all()
    parser.check_complete()
    return found


def _pairs(chain: RObject | None) -> list[tuple[RObject | None, RObject]]:
    found = []
    while chain is not None and chain.info.type == Kind.LIST:
        found.append((chain.tag, chain.value[0]))
        chain = chain.value[1]
    return found


class Objects:
    """A parsed file: its `top` object, and the means to read any object in it."""

    def __init__(self, path: Path, request: Request) -> None:
        with path.open("rb") as file:
            suffix = ".rda" if file.read(2) == b"RD" else ".rds"
        try:
            parsed = parse_file(path, expand_altrep=False, extension=suffix)
        except (NotImplementedError, ValueError):
            try:
                parsed = _parse_leniently(path.read_bytes())
            except Exception:  # The private class, too, may have changed.
                raise DataError(
                    "cannot be read: it is damaged, or holds an object of a rare kind. In "
                    "R, save the data frame alone, with saveRDS()."
                ) from None
        self.top, self._request = parsed.object, request
        own = [parsed.extra.encoding or "utf-8", "utf-8"]
        self._encodings = [request.encoding] if request.encoding else own

    def _text(self, char: RObject, is_name: bool = False) -> str | None:
        if char.value is None:
            return None
        encodings = self._encodings
        if char.info.gp & (CharFlags.UTF8 | CharFlags.LATIN1):
            encodings = ["utf-8" if char.info.gp & CharFlags.UTF8 else "cp1252"]
        for encoding in encodings:
            with suppress(UnicodeError, LookupError):
                return char.value.decode(encoding)
        if not is_name and NOT_UNICODE not in self._request.guesses:
            self._request.guesses.append(NOT_UNICODE)
        # Latin-1 has a character for the five bytes that Windows leaves out.
        is_latin = re.search(b"[\x81\x8d\x8f\x90\x9d]", char.value)
        return char.value.decode("latin-1" if is_latin else "cp1252")

    def _symbol(self, symbol: Any) -> str:
        return str(self._text((symbol.referenced_object or symbol).value, True))

    def attributes(self, one: RObject) -> dict[str, RObject]:
        """Return an object's attributes, such as its names and its class."""
        chain = one.value[2] if one.info.type == Kind.ALTREP else one.attributes
        return {self._symbol(tag): value for tag, value in _pairs(chain)}

    def texts(self, one: RObject, attribute: str) -> list[Any]:
        """Return an attribute that holds text, or else nothing."""
        found = self.attributes(one).get(attribute)
        return [] if found is None else list(self.vector(found, attribute == "names"))

    def members(self, one: RObject) -> list[tuple[str, RObject]]:
        """Return the named parts of a workspace, a list or a data frame."""
        if one.info.type == Kind.LIST:
            return [(self._symbol(tag), value) for tag, value in _pairs(one)]
        parts = one
        while parts.info.type == Kind.ALTREP:  # A list in a wrapper.
            parts = parts.value[1].value[0]
        names = self.texts(one, "names") if parts.info.type == Kind.VEC else []
        return list(zip(map(str, names), parts.value, strict=True)) if names else []

    def vector(self, one: RObject, is_name: bool = False) -> Any:
        """Return an array of numbers or of text, masked where integers are missing."""
        if one.info.type == Kind.STR:
            return np.array([self._text(char, is_name) for char in one.value], object)
        if one.info.type != Kind.ALTREP:
            return one.value if isinstance(one.value, np.ndarray) else None
        # R stores a sequence by its ends, and as.character(x) as x.
        kind, state = self._symbol(one.value[0].value[0]), one.value[1]
        if kind.startswith("compact_"):
            count, start, step = state.value
            if count > MAX_BYTES / 8:
                raise DataError(f"is too large: it has a column of {count:,.0f} rows.")
            sequence = start + step * np.arange(count)
            return sequence.astype(np.int32) if kind == "compact_intseq" else sequence
        values = self.vector(state.value[0], is_name)
        if kind == "deferred_string":
            numbers = np.ma.filled(values.astype(float), np.nan).tolist()
            return np.array([f"{v:.15g}" if v == v else None for v in numbers], object)
        return values if kind.startswith("wrap_") else None


def _series(values: Any) -> pd.Series:
    if np.ma.is_masked(values):
        return pd.Series(values.data).mask(values.mask).infer_objects()
    column = pd.Series(np.asarray(values))
    # R's NA is a NaN of the kind that raises an error in arithmetic.
    return column.mask(column.isna()) if column.dtype.kind == "f" else column


def _labelled(
    name: str, column: pd.Series, file: Objects, one: RObject, request: Request
) -> pd.Series:
    """Read what haven keeps of a Stata or SPSS column: its labels and missing codes."""
    about, labels = file.attributes(one), {}
    is_hidden = np.zeros(len(column), bool)
    if "na_values" in about:
        is_hidden |= column.isin(file.vector(about["na_values"])).to_numpy()
    if "na_range" in about:
        is_hidden |= column.between(*file.vector(about["na_range"])).to_numpy()
    if "labels" in about and (words := file.texts(about["labels"], "names")):
        codes = _series(file.vector(about["labels"])).tolist()
        labels = {c: word for c, word in zip(codes, words, strict=True) if pd.notna(c)}
    hidden = column.where(is_hidden)
    return with_labels(name, column.mask(is_hidden), labels, request, hidden)


def _times(seconds: pd.Series, zones: list[Any]) -> pd.Series:
    micro = (seconds.where(seconds.abs() < 1e12) * 1e6).round()
    times = pd.Series(micro.to_numpy().astype("datetime64[us]"))
    if not zones or zones[0] in ("", "UTC", "GMT"):
        return times
    return times.dt.tz_localize("UTC").dt.tz_convert(zones[0])


def _column(name: str, file: Objects, one: RObject, request: Request) -> pd.Series:
    values, about = file.vector(one), file.attributes(one)
    classes = file.texts(one, "class")
    # scale() gives a matrix of one column.
    if values is None or ("dim" in about and file.vector(about["dim"])[1:].prod() != 1):
        raise DataError(
            f"has a list or a matrix as column {name!r}. Leave it out with columns=."
        )
    if "integer64" in classes:  # Its integers are kept in the bits of floats.
        whole = np.asarray(values, float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == -(2**63)))
    if "factor" in classes:  # With addNA(), NA is a level like any other.
        levels = file.texts(one, "levels")
        levels = ["<NA>" if level is None else level for level in levels]
        codes = np.ma.filled(values, 0).astype(int) - 1
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
    if "Date" in classes:
        return _times(_series(values) * 86_400.0, [])
    if "POSIXct" in classes:
        return _times(_series(values) * 1.0, file.texts(one, "tzone"))
    if about.keys() & {"labels", "na_values", "na_range"}:
        return _labelled(name, _series(values), file, one, request)
    return _series(values)


def read(path: Path, kind: str, request: Request) -> pd.DataFrame:
    """Return the wanted columns of one data frame."""
    file = Objects(path, request)
    objects = [("data", file.top)]
    if "data.frame" not in file.texts(file.top, "class"):
        objects = file.members(file.top)
    frames = {
        name: one for name, one in objects if "data.frame" in file.texts(one, "class")
    }
    if not frames:
        raise DataError("holds no data frame. In R, save as.data.frame() of it.")
    chosen = request.choose_sheet(list(frames), lambda: list(frames))
    members = file.members(frames[chosen])
    wanted = [members[k] for k in request.choose(name for name, _ in members)]
    columns = {name: _column(name, file, one, request) for name, one in wanted}
    if len(columns) < len(wanted):
        raise DataError("has two columns with one name. Rename one in R.")
    if len(set(map(len, columns.values()))) > 1:
        raise DataError("cannot be read: it is damaged. Its columns differ in length.")
    return pd.DataFrame(columns)
