"""Show a column whose codes carry labels, and keep both for `coded`."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from mislib.core import plain
from mislib.core.columns import codebook
from mislib.files.request import Request


def _scale(codes: list[Any], words: dict[Any, str]) -> range:
    """Find a scale with its ends labelled, as from 1 "Poor" to 7 "Excellent"."""
    bare = [code for code in codes if code not in words]
    if isinstance(bare[0], str) or bare[0] not in (1, 2):
        return range(0)
    low, high = int(bare[0]) - 1, int(bare[-1]) + 1
    scale = range(low, high + 1)
    is_whole = {low, high} <= words.keys() and set(scale) <= set(codes)
    return scale if is_whole and len(bare) >= max(2, len(scale) - 3) else range(0)


def with_labels(
    name: str,
    column: pd.Series,
    labels: dict[Any, str],
    request: Request,
    hidden: pd.Series | None = None,
) -> pd.Series:
    """Put labels in the place of codes, unless the codes are what is meant.

    `hidden` holds the codes of the rows that are blank because the file declares them so.
    """
    labels = {code: label.strip() for code, label in labels.items() if label.strip()}
    labels = labels if request.labels else {}
    codes = sorted(column.dropna().unique()) if labels else []
    words = {code: labels[code] for code in codes if code in labels}
    is_partial = len(words) < len(codes)
    meanings = {codebook.yes_or_no(code): words.get(code) for code in codes}
    if None not in meanings and None in map(codebook.yes_or_no, meanings.values()):
        if re.match(r"(?i)yes\b.*\nnot?\b", f"{meanings.get(0)}\n{meanings.get(1)}"):
            request.guesses.append(
                f"has 1 for {meanings[1]!r} in column {name!r}, and estimators take 1 for "
                "yes. If that is not what you mean, use mislib.coded."
            )
        words = {}
    elif words and is_partial:
        scale = _scale(codes, words)
        amounts = [
            c for c, w in words.items() if c in scale or codebook.is_amount(c, w)
        ]
        idle = [code for code in amounts if not codebook.is_no_answer(words[code])]
        words = {code: word for code, word in words.items() if code not in idle}
    # Two codes with one label stay apart: they may be two villages with one name.
    uses = Counter(words.values())
    values = {code: plain(code) for code in codes}
    for code, word in words.items():
        values[code] = word if uses[word] == 1 else f"{word} ({plain(code)})"
    if labels or hidden is not None:
        every = [(values.get(code, code), code, labels[code]) for code in labels]
        request.codebook[name] = codebook.labels_entry(every, hidden)
    if not words:
        return column
    named = column.astype(object).map(values)
    # A quantity with a few labelled codes, such as "refused", is left as a mixture,
    # which estimators refuse: they neither use the codes nor make dummies of it.
    if is_partial and name not in request.identifiers:
        return named
    return named.astype(pd.CategoricalDtype(list(values.values())))
