"""Text files: find the encoding and the separator, and let pyarrow parse."""

import codecs
import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pa_csv

from mislib.core import DataError
from mislib.files import grid
from mislib.files.request import NOT_UNICODE, Request
from mislib.files.values import Cells, is_number

# In a tie the comma loses, since it is also a decimal mark.
_SEPARATORS = "\t;|,"
_BYTE_ORDER = re.compile("^(\ufeff|\xef\xbb\xbf)+")
# A row put after the last. If it does not come back, a quote was left open.
_END = "\x03"


def _wide_encoding(start: bytes) -> str | None:
    """Tell UTF-16 and UTF-32, by their marks or their zeros."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 2:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _old_encoding(raw: bytes) -> str:
    """Choose an encoding for bytes that are not UTF-8."""
    text = raw.removeprefix(codecs.BOM_UTF8).decode(errors="replace")
    accented = len(text) - len(text.encode("ascii", errors="ignore"))
    if accented > 2 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"is UTF-8 but for a stray byte in line {line}. Correct it, or give "
            "encoding=."
        )
    # Latin-1 has a character for the five bytes that Windows leaves out.
    return "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"


def _split(lines: Iterable[str], separator: str, skip: bool = True) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=skip))


def _find_separator(lines: list[str]) -> str:
    def regularity(separator: str) -> int:
        """Count the rows that it splits, plus the most that it splits alike."""
        if not any(separator in line for line in lines):
            return 0
        widths = Counter(len(row) for row in _split(lines, separator) if len(row) > 1)
        return widths.total() + max(widths.values(), default=0)

    # Spaces also occur in titles and labels, so they must give names, then numbers.
    filled = [line.strip() for line in lines if line.strip()]
    if len(filled) > 1 and not set(filled[0]) & set(_SEPARATORS):
        for skip in (True, False):
            names, *rows = _split(filter(str.strip, lines), " ", skip)
            widths = Counter(len(row) - len(names) for row in rows)
            is_regular = max(widths[0], widths[1]) > len(rows) / 2 and len(names) > 1
            if is_regular and any(map(is_number, chain(*rows[:1]))):
                return " "
    return max(_SEPARATORS, key=regularity)


class _Text:
    """A text file, whose first rows are parsed at once and the rest on demand."""

    def __init__(self, path: Path, encoding: str, request: Request) -> None:
        self.path, self.encoding, self.request = path, encoding, request
        lines = list(islice(self._lines(), grid.HEAD_ROWS + (request.header or 0)))
        text = "".join(lines)
        if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
            raise DataError(
                "is a web page or XML, not a data file. If it holds a table, open it in a "
                "spreadsheet program, and save it as .xlsx."
            )
        if re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', text):
            raise DataError("is JSON. Load it with pandas.read_json, and pass that.")
        separator = request.separator
        # Excel obeys, and hides, a first line such as "sep=;".
        if declared := re.match(r'"?sep=(.)', text, re.IGNORECASE):
            separator, lines[0] = separator or declared[1], "\n"
        self.separator = _find_separator(lines) if separator is None else separator
        if not isinstance(self.separator, str) or len(self.separator) != 1:
            raise DataError(f"cannot be split by {separator!r}: give one character.")
        is_split = separator or request.header or set(text) & set(_SEPARATORS)
        lengths = {len(line.rstrip("\n")) for line in lines if line.strip()}
        if not is_split and re.match(r"[A-Z ]*\d{5}", text) and len(lengths) == 1:
            raise DataError(
                "has fixed-width records, and no names. Load it with pandas.read_fwf and "
                "its codebook's positions, or get the extract as CSV or for Stata."
            )
        # Two spaces either line up the columns, or surround a missing value.
        self._skip = self.separator != " " or (
            len({len(row) for row in _split(lines, " ", False) if row}) > 1
            and bool(re.search(r"(?m)^ |  ", text))
        )
        self._head_lines, self._starts, self.head = lines, [0], []
        for row in (reader := self._reader(lines)):
            self.head.append(row)
            self._starts.append(reader.line_num)

    def _lines(self) -> Iterator[str]:
        # A bad byte is let through, since its column may not be wanted.
        with self.path.open(encoding=self.encoding, errors="surrogateescape") as file:
            for line in chain([_BYTE_ORDER.sub("", file.readline())], file):
                if "\0" in (line := line.rstrip("\x1a\0")):
                    raise DataError(
                        "has NUL bytes: it is damaged, or not a format that mislib reads."
                    )
                if line:
                    yield line

    def _reader(self, lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=self._skip)

    def names(self, top: int) -> list[str]:
        """Return the names in a row, with a blank one over R's row names."""
        names, rows = self.head[top], [row for row in self.head[top + 1 :] if row]
        "".join(names).encode()  # Unlike values, all names must be legible.
        is_longer = {len(row) for row in rows} == {len(names) + 1}
        is_keyed = len({row[0] for row in rows}) == len(rows)
        if not (is_longer and is_keyed and any(row[-1].strip() for row in rows)):
            return names
        if not all(self._head_lines[self._starts[k]][0] == '"' for k in (top, top + 1)):
            if self.separator == ",":  # As likely a decimal comma.
                return names
            self.request.guesses.append(
                "has one name too few, so its first column was taken for row names. If "
                "another column lacks its name, add it."
            )
        return ["", *names]

    def body(self, start: int, width: int, wanted: list[int]) -> grid.Body:
        """Read some columns of the rows from `start` on."""
        is_plain = self.encoding in ("utf-8", "cp1252", "latin-1") and (
            self.separator.isascii() and not (self.separator == " " and self._skip)
        )
        body = self._regular_body(start, width, wanted) if is_plain and wanted else None
        return body or self._irregular_body(start, width, wanted)

    def _parse(self, offset: int, width: int, wanted: list[int]) -> Any:
        """Return an Arrow table of some columns, or None if the rows do not fit."""
        names = list(map(str, range(width)))
        reading = pa_csv.ReadOptions(column_names=names, encoding=self.encoding)
        # Threads hold many blocks at once, unwanted columns and all.
        reading.use_threads = 2 * len(wanted) > width
        rules = pa_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False)
        types = {str(k): "string" for k in wanted}
        converting = pa_csv.ConvertOptions(column_types=types, null_values=[""])
        converting.include_columns, converting.strings_can_be_null = list(types), True
        with suppress(pa.ArrowInvalid, UnicodeError), pa.OSFile(str(self.path)) as file:
            file.seek(offset)
            return pa_csv.read_csv(file, reading, rules, converting)
        return None

    def _regular_body(
        self, start: int, width: int, wanted: list[int]
    ) -> grid.Body | None:
        """Parse with pyarrow, unless the rows turn out not to be one full line each."""
        with self.path.open("rb") as file:
            above = b"".join(islice(file, self._starts[start]))
            if re.search(b"\r(?!\n)", above):
                return None
            padded = re.compile(re.escape(self.separator.encode()) + b' +"')
            count, ends = 0, deque[bytes](maxlen=8)
            while block := file.read(2**18):
                if b"\0" in block or b"\x1a" in block:
                    return None
                # pyarrow would keep a quote that follows a space as part of the value.
                joined = ends[-1][-99:] + block if ends else block
                if b'"' in block and padded.search(joined):
                    return None
                count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))
                ends.append(block)
        end = b"".join(ends)
        pieces = end.removesuffix(b"\n").rsplit(b"\n", grid.SEARCHED_ROWS)
        pieces = pieces[-grid.SEARCHED_ROWS :]
        last = [piece.decode(self.encoding, "replace") for piece in pieces]
        count += not end.endswith(b"\n")
        table = self._parse(len(above), width, wanted)
        if table is None or len(table) != count or last[-1].count('"') % 2:
            return None
        blank = []
        if all(column.null_count for column in table.columns):
            gaps = np.all([c.is_null().to_numpy() for c in table.columns], axis=0)
            filler = f'{self.separator} "\r\n'.encode(self.encoding)
            with self.path.open("rb") as file:
                file.seek(len(above))
                lines = enumerate(file if gaps.any() else ())
                blank = [k for k, line in lines if gaps[k] and not line.strip(filler)]
        rows = list(self._reader(last))
        tail = list(enumerate(rows, count - len(rows)))
        return grid.Body([Cells(column) for column in table.columns], blank, tail)

    def _irregular_body(self, start: int, width: int, wanted: list[int]) -> grid.Body:
        """Parse row by row, saying what is wrong with those that do not fit."""
        lines = islice(self._lines(), self._starts[start], None)
        columns: list[list[str | None]] = [[] for _ in wanted]
        blank, short, swallowed = [], [], []
        tail = deque[tuple[int, list[str]]](maxlen=grid.SEARCHED_ROWS)
        reader, row, line = self._reader(chain(lines, [_END])), [_END], 0
        for k, row in enumerate(reader):
            if row == [_END]:
                break
            if len(row) > width and "".join(row[width:]).strip():
                raise DataError(
                    f"has more values in row {start + k + 1} than names. Look for an "
                    f"unquoted {self.separator!r} inside a value, a column with no name, "
                    "or a second table."
                )
            if reader.line_num > line + 1 and any(
                cell.count(self.separator) >= cell.count("\n") * (width - 1) > 0
                for cell in row
            ):
                swallowed.append(start + k + 1)
            line = reader.line_num
            if not any(map(str.strip, row)):
                blank.append(k)
            else:
                tail.append((k, row))
                if len(row) < width:
                    short.append(k)
            for position, column in zip(wanted, columns, strict=True):
                column.append(row[position] or None if position < len(row) else None)
        if row != [_END]:
            raise DataError(
                f"has an unmatched quote in row {start + k + 1}, or was cut short there."
            )
        if swallowed:
            self.request.guesses.append(
                f"has a quoted value in row {swallowed[0]} that seems to hold further "
                "rows. If so they were lost: look there for an unmatched quote."
            )
        cells = [Cells(pa.chunked_array([pa.array(c, pa.string())])) for c in columns]
        return grid.Body(cells, blank, list(tail), short)


def read(path: Path, kind: str, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a text file."""
    with path.open("rb") as file:
        known = request.encoding or _wide_encoding(file.read(400))
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return grid.to_table(_Text(path, known or "utf-8", request), request)
    except UnicodeError:
        if known:
            raise DataError(
                f"is not {known} text, or is damaged. Give encoding=."
            ) from None
        request.notes, request.guesses = [], []
        text = _Text(path, _old_encoding(path.read_bytes()), request)
        frame = grid.to_table(text, request)
        words = frame.select_dtypes(exclude="number").to_numpy().ravel()
        if not all(str(word).isascii() for word in [*frame, *pd.unique(words)]):
            request.guesses.append(NOT_UNICODE)
        return frame
    finally:
        csv.field_size_limit(limit)
