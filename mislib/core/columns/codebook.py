"""What a column's values mean: by its file's codebook, and however they are spelt.

A frame from `read_table` carries this in its `attrs`, as JSON: pandas copies `attrs` at
every step and writes them to Parquet. Since the frame may have been edited, an entry is
believed only where the column's values still fit it.
"""

import json
import re
import zlib
from base64 import b64decode, b64encode
from collections.abc import Hashable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from mislib.core.basics import Array, Caution, DataError, listed, plain, suspect

# In a frame's `attrs`, the entries by column. In a column's, its own entry.
ENTRIES, ENTRY = "mislib_codebook", "mislib.entry"
# In a column's `attrs`: the caller has said which of its codes mean no answer.
SCREENED = "mislib.screened"

_NO_ANSWER = re.compile(
    r"(?i)refus|declin|know|missing|\bnot (app|ask|asc|ava|in |stat|rep|sure)|answer|"
    r"respon|skip|invalid|\b(n/?a|dk|niu|iap|inap\w*|unsure|blank)\b"
)
_LIMIT = re.compile(
    r"(?i)\d\s*\+|[<>\u2264\u2265]|(top|bottom).?cod|\b(more|less|fewer) than|"
    r"\b(or|and) (more|less|fewer|over|under|above|below|up|older|younger|higher|lower)|"
    r"\b(over|under|above|below|at least|at most|up to) \W?\d|"
    r"\b(und|oder) (mehr|älter)|\b(ou|et) plus|\b[oy] más"
)
_WORDS = dict.fromkeys(["yes", "y", "true", "1", "1.0"], 1)
_WORDS |= dict.fromkeys(["no", "n", "false", "0", "0.0"], 0)


def is_no_answer(label: str) -> bool:
    """Tell a label such as "Refused"."""
    return bool(_NO_ANSWER.search(label))


def is_amount(code: Any, label: str) -> bool:
    """Tell a label that only describes its code as a quantity, such as "60 or more"."""
    if isinstance(code, str) or is_no_answer(label):
        return False
    if code == 0 and re.fullmatch(r"(?i)none|zero|never|nothing|no \w+", label):
        return True
    if re.fullmatch(rf"{plain(code)}( [a-z]+)?", label):
        return code >= 0 or " " not in label
    # "$50,000 or more" may be the label of bracket 7.
    stated = [float(n) for n in re.findall(r"\d+\.?\d*", label.replace(",", ""))]
    is_near = not stated or any(abs(n - abs(code)) <= 1 for n in stated)
    return is_near and bool(_LIMIT.search(label))


def labels_entry(labels: list[tuple[Any, Any, str]], hidden: pd.Series | None) -> str:
    """Record each labelled value: as the frame shows it, its code, and its label.

    `hidden` holds the code behind each blank, where the file declares that code missing.
    """
    entry: dict[str, Any] = {"labels": [list(map(plain, one)) for one in labels]}
    if hidden is not None and hidden.notna().any():
        places, codes = hidden.factorize()
        packed = b64encode(zlib.compress(places.astype("<i4").tobytes(), 1))
        entry["hidden"] = [list(map(plain, codes)), packed.decode()]
    return json.dumps(entry)


def spellings_entry(rows: Any, numbers: Any, texts: list[str]) -> str:
    """Record the rows whose number is spelt in several ways, such as 1.1 and 1.10."""
    lists = {"rows": rows.tolist(), "number": numbers.tolist(), "text": texts}
    return json.dumps(lists)


def _entry(column: pd.Series) -> dict[str, Any]:
    return json.loads(column.attrs[ENTRY]) if ENTRY in column.attrs else {}


def labels_of(column: pd.Series, answers: Any) -> list[list[Any]]:
    """Return what `labels_entry` recorded, unless the answers were recoded since."""
    labels = _entry(column).get("labels", [])
    shown = {one[0] for one in labels}
    return labels if shown and not shown.isdisjoint(answers) else []


def hidden_codes(column: pd.Series) -> tuple[Array | None, list[Any]]:
    """Return each row's place, or -1, among the codes that are shown as blanks.

    There are no places if the index no longer leads to the file's rows.
    """
    codes, packed = _entry(column).get("hidden", ([], None))
    if packed is not None:
        recorded = pd.Series(np.frombuffer(zlib.decompress(b64decode(packed)), "<i4"))
        places = recorded.reindex(column.index.to_flat_index()).to_numpy()
        if not np.isnan(places).any() and column[places >= 0].isna().all():
            return places, codes
    return None, codes


def doubt_absent(
    where: str, column: pd.Series, answers: pd.Index, absent: list[Any]
) -> list[Caution]:
    """Say that a call names values which a column does not hold, and which it does."""
    if not absent:
        return []
    if answers.dtype.kind in "iuf" and len(answers) > 20:
        held = f"numbers from {answers.min():g} to {answers.max():g}"
    else:
        labels = labels_of(column, answers)
        both = {shown: f"{code} = {label}" for shown, code, label in labels}
        held = listed(sorted((both.get(a, a) for a in answers), key=str), 20)
    hidden = hidden_codes(column)[1]
    blanks = f" Its file declares {listed(hidden)} missing." if hidden else ""
    return suspect(
        f"{where} names {listed(absent)}, which column {column.name!r} does not hold. It "
        f"holds {held}.{blanks} Correct the value, or leave it out."
    )


def stored_codes(column: pd.Series) -> pd.Series | None:
    """Return the numbers that a labelled column's file holds, whatever they mean."""
    if ENTRY not in column.attrs:
        return None
    places, answers = column.factorize()
    known = {shown: code for shown, code, _ in labels_of(column, answers)}
    codes = [known.get(answer, answer) for answer in answers] if known else []
    if not known or any(isinstance(code, str) for code in codes):
        return None
    return pd.Series(np.array([*codes, np.nan], float)[places], column.index)


def amounts(column: pd.Series, answers: Any) -> list[Any] | None:
    """Return the answers' codes, if it is safe to use those as quantities."""
    known = {shown: (code, label) for shown, code, label in labels_of(column, answers)}
    pairs = [known.get(answer, (answer, None)) for answer in answers]
    for code, label in pairs:
        if isinstance(code, str):
            return None
        if label is not None and not is_amount(code, label):
            is_scale = isinstance(column.dtype, pd.CategoricalDtype)
            if is_no_answer(label) or not (is_scale and SCREENED in column.attrs):
                return None
    return [code for code, _ in pairs] if known else None


def _spellings(column: pd.Series) -> tuple[pd.DataFrame, Any, pd.DataFrame] | None:
    """Return what `spellings_entry` recorded, the rows it concerns, and their records."""
    if column.dtype.kind not in "if" or "rows" not in (entry := _entry(column)):
        return None
    stored = pd.DataFrame(entry).set_index("rows")
    shared = column.isin(stored["number"]).to_numpy()
    return stored, shared, stored.reindex(column.index[shared].to_flat_index())


def merged_spellings(column: pd.Series) -> list[Caution]:
    """Return a caution if `as_written` can no longer tell a column's identifiers apart."""
    if (spellings := _spellings(column)) is None:
        return []
    stored, shared, found = spellings
    if np.array_equal(found["number"], column[shared]):
        return []
    twins = stored["text"][stored["number"] == stored["number"].iloc[0]].unique()
    return suspect(
        f"In its file, column {column.name!r} has both {twins[0]!r} and "
        f"{twins[1]!r}, which this frame holds as one number. To keep them apart, "
        "pass the file's path, or keep the index that read_table gave the frame."
    )


def as_written(column: pd.Series) -> pd.Series:
    """Return a column as identifiers, with those apart that are equal only as numbers."""
    if (spellings := _spellings(column)) is None:
        return column
    _, shared, found = spellings
    if not np.array_equal(found["number"], column[shared]):
        return column
    texts = np.array([None if pd.isna(v) else str(plain(v)) for v in column], object)
    texts[shared] = found["text"]
    order = pd.Series(texts[np.argsort(column.to_numpy(), kind="stable")]).dropna()
    labels = pd.Categorical(texts, order.unique())
    return pd.Series(labels, column.index, name=column.name)


class _Answer(int):
    """A 1 or 0 that means yes or no, whatever a codebook does with those codes."""


YES, NO = _Answer(1), _Answer(0)


def yes_or_no(answer: object) -> int | None:
    """Return 1 or 0 for an answer that can mean nothing else, and otherwise None."""
    return _WORDS.get(str(answer).strip().casefold())


def _as_number(code: Any) -> Any:
    """Read a code as a number, since either the data or the call may hold it as text."""
    if isinstance(code, str) and (number := re.fullmatch(r" *-?\d+(\.\d+)? *", code)):
        return float(code) if number[1] else int(code)
    return code


def _tidied(answer: Hashable) -> Hashable:
    """Return an answer as a reader of files would leave it."""
    if (meaning := yes_or_no(answer)) is not None:
        return meaning
    answer = _as_number(answer)
    return normalize("NFC", answer.strip()) if isinstance(answer, str) else answer


def _spelling(answer: Hashable) -> Hashable:
    answer = _tidied(answer)
    return answer.casefold() if isinstance(answer, str) else answer


def _as_shown(value: Any, labels: list[list[Any]]) -> list[Any]:
    """Return the answers of a labelled column that a label or a code stands for."""
    if isinstance(value, _Answer | bool | np.bool_):
        is_spelt = any(yes_or_no(label) is not None for _, _, label in labels)
        if is_spelt or all(code != 0 for _, code, _ in labels):
            value = "yes" if value else "no"
    if isinstance(value, str):
        text = value.strip().casefold()
        if any(value == shown for shown, _, _ in labels):
            return [value]
        if found := [s for s, _, label in labels if label.casefold() == text]:
            return found
    exact = [shown for shown, code, _ in labels if code == value]
    alike = [s for s, code, _ in labels if _as_number(code) == _as_number(value)]
    numbered = [s for s, _, label in labels if _as_number(label) == value]
    return exact or alike or numbered or [value]


def _as_stored(value: Any) -> list[Any]:
    """Return a code, and what single precision makes of it: 999.99 is 999.98999."""
    if isinstance(value, int | float | np.number) and 0 < abs(float(value)) < 1e38:
        return [value, float(np.float32(value))]
    return [value]


def _is_single_precision(answers: pd.Index) -> bool:
    if answers.dtype.kind == "f":
        numbers = answers.to_numpy(float)
    else:
        numbers = np.array([a for a in answers if isinstance(a, float)])
    with np.errstate(over="ignore"):
        return bool(len(numbers)) and bool((numbers.astype("f") == numbers).all())


def answers_named(column: pd.Series, answers: pd.Index, value: Any) -> list[Any]:
    """Return those of a column's answers that `value` names, as shown, stored or labelled.

    Unlike `meanings_of`, this minds case, as a condition does in any other program.
    """
    labels = labels_of(column, answers)
    shown = _as_shown(value, labels) if labels else [value]
    if not labels and answers.dtype.kind not in "biuf":
        alike = [answer for answer in answers if _tidied(answer) == _tidied(value)]
        return [answer for answer in alike if answer == value] or alike
    shown += map(_as_number if labels else _tidied, shown.copy())
    if _is_single_precision(answers):
        shown = [stored for one in shown for stored in _as_stored(one)]
    return list(answers[answers.isin(shown)])


def with_named_blanks(
    column: pd.Series, meanings: dict[str, list[Any]], blank: str
) -> pd.Series:
    """Put back the codes that a file declares missing, unless meant as `blank`."""
    places, hidden = hidden_codes(column)
    answers = pd.Index(hidden, dtype=object)
    values = [v for m in meanings.keys() - {blank} for v in meanings[m]]
    values = [v for v in values if column.hasnans and not isinstance(v, _Answer)]
    for code in {c for v in values for c in answers_named(column, answers, v)}:
        if places is None:
            raise DataError(
                f"Column {column.name!r} shows {code!r} as a blank, in rows that this "
                "frame has lost. Keep the index that read_table gave it, or pass a path."
            )
        column = column.astype(object).mask(places == hidden.index(code), code)
    return column


def meanings_of(
    column: pd.Series, answers: pd.Index, meanings: dict[str, list[Any]]
) -> list[str | None]:
    """Find the list that holds each of a column's answers, in any spelling or code."""
    labels, is_single = labels_of(column, answers), _is_single_precision(answers)
    exact: dict[Any, str] = {}
    loose: dict[Any, str | None] = {}
    for meaning, values in meanings.items():
        if labels:
            values = [shown for value in values for shown in _as_shown(value, labels)]
        if is_single:
            values = [stored for value in values for stored in _as_stored(value)]
        for value in values:
            if exact.setdefault(value, meaning) != meaning:
                raise DataError(
                    f"The answer {listed([value])} is listed as both {exact[value]} "
                    f"and {meaning}."
                )
            if loose.setdefault(_spelling(value), meaning) != meaning:
                loose[_spelling(value)] = None
    return [exact.get(answer) or loose.get(_spelling(answer)) for answer in answers]
