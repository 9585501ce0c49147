"""Read a formula's text as a list of terms, and refuse what would be misread.

formulaic splits the text and orders the operators. The operators are applied here,
because by its rules, and R's, ``age^2`` and ``a - b`` lose a term without a word.
"""

import re
from collections.abc import Iterable
from itertools import chain, pairwise
from textwrap import shorten
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from mislib.core.columns.table import Table
from mislib.core.errors import DataError, check_width
from mislib.core.formulas.expressions import Expression

# The factors that are multiplied. The intercept has none.
Term = tuple[Expression, ...]

_STATA_PREFIX = r"(?:c|i|ibn|i?b(\d+))\."
_SLIPS = {
    r"~": "Give the right-hand side alone, such as 'age + C(region)'.",
    r"\|": "For fixed effects, write + C(name), or pass absorb=. For 'or', I(a | b).",
    r"^\.$": "Name the columns: '.' does not stand for the others.",
    r"[<>=&!]|//": "Put a comparison or arithmetic inside I(), as in I(age > 40).",
}


def _from_stata(word: str) -> str:
    """Respell one item of a Stata variable list."""
    factors = []
    for part in re.split("#+", word):
        if (prefix := re.match(_STATA_PREFIX, part)) is None:
            factors.append(f"C({part})" if "#" in word else part)
        elif part.startswith("c."):
            factors.append(part[2:])
        else:
            base = f", Treatment({prefix[1]})" if prefix[1] else ""
            factors.append(f"C({part[prefix.end() :]}{base})")
    powers = []
    for factor in dict.fromkeys(factors):
        top = factors.count(factor)
        each = [factor, *(f"I({factor}**{k})" for k in range(2, top + 1))]
        both = "##" in word and top > 1
        powers.append(f"({' + '.join(each)})" if both else each[-1])
    return ("*" if "##" in word else ":").join(powers)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        # With room for terms that are subtracted later.
        if len(found) > 2000:
            check_width(len(found), "at least ")
    return list(found.values())


def _spelt(terms: list[Term]) -> str:
    text = " + ".join(":".join(f.source for f in term) or "1" for term in terms)
    return text if len(terms) == 1 else f"({text})"


class Formula:
    """The `terms` of a formula, their `factors`, and the pairs that ``/`` has `nested`."""

    def __init__(self, table: Table, text: str, role: str) -> None:
        self._table, self._text, self.role = table, text, role
        self._factors: list[Expression] = []
        self.nested: list[tuple[Term, str, str]] = []
        try:
            tokens = list(tokenize(text.strip().removeprefix("~")))
            self._check_spelling(tokens)
            tree = DefaultFormulaParser().get_ast(" ".join(map(self._stand_in, tokens)))
            terms = self._expand(tree)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            # Its message goes on to quote the stand-ins, in colour.
            reason = str(getattr(error, "msg", error)).split("\n")[0]
            reason = re.sub(
                r"`f(\d+)`", lambda m: self._factors[int(m[1])].name, reason
            )
            raise DataError(
                f"{self} is neither a column nor a formula: {reason}"
            ) from None
        for term in terms:
            if term and all(factor.is_number for factor in term):
                raise self._refusal("A number is not a term. Put arithmetic in I().")
        self.terms = sorted(terms, key=len)
        self.factors = list(dict.fromkeys(chain(*self.terms)))

    def __str__(self) -> str:
        return f"{self.role}={shorten(self._text, 200)!r}"

    def _refusal(self, cure: str) -> DataError:
        return DataError(f"{self} cannot be read as meant. {cure}")

    def _check_spelling(self, tokens: list[Any]) -> None:
        """Refuse the habits of other programs, with the spelling that works here."""
        text, find = self._text, self._table.find
        operators = [t.token for t in tokens if t.kind.value == "operator"]
        names = [t.token for t in tokens if t.kind.value == "name"]
        stata = any("#" in symbol for symbol in operators) or any(
            re.match(_STATA_PREFIX, name) and not find(name) for name in names
        )
        if any(re.match(r"[LFDS]\d*\.", n, re.I) and not find(n) for n in names):
            raise self._refusal("Build a lag or a difference as a column first.")
        words = [word for word in re.split(r"[\s,;+]+", text) if word]
        if stata:
            right = " + ".join(map(_from_stata, words))
            if "(" in text:
                right = "C(region)*age + I(age**2), for i.region##c.age c.age#c.age"
            raise self._refusal(f"In place of Stata's notation, write {right!r}.")
        touching = any(
            a.kind.value in ("name", "python")
            and b.kind.value in ("name", "python", "value")
            and "in" not in (a.token, b.token)
            for a, b in pairwise(tokens)
        )
        if touching or {",", ";"} & set("".join(operators)):
            for name in map(str, self._table.names):
                if re.search(r"[\s,]", name) and re.search(
                    rf"(?<![`\w]){re.escape(name)}(?![`\w])", text
                ):
                    raise self._refusal(f"Put the name in backticks: `{name}`.")
            if re.fullmatch(r"[\w. ]*", text) and not all(map(find, words)):
                self._table.column(text)  # It is one name, misspelt.
            right = " + ".join(words) if all(map(find, words)) else "age + C(region)"
            raise self._refusal(f"Join terms with +, as in {right!r}.")
        for pattern, cure in _SLIPS.items():
            loose = operators + [t.token for t in tokens if t.token == "."]
            if any(re.search(pattern, symbol) for symbol in loose):
                raise self._refusal(cure)

    def _stand_in(self, token: Any) -> str:
        """Hide a factor from formulaic, which takes only Python's syntax."""
        text, kind = token.token, token.kind.value
        if kind in ("operator", "context") or (kind == "value" and text in ("0", "1")):
            return "%in%" if text == "in" else text
        factor = Expression(self._table, text, is_column=kind == "name")
        if factor not in self._factors:
            self._factors.append(factor)
        return f"f{self._factors.index(factor)}"

    def _expand(self, node: Any) -> list[Term]:
        steps = []
        while hasattr(node, "args"):  # A long sum is too deep for recursion.
            steps.append(node)
            node = node.args[0]
        terms: list[Term] = [
            () if node.token == "1" else (self._factors[int(node.token[1:])],)
        ]
        for step in reversed(steps):
            left, right = [], terms
            if len(step.args) == 2:
                left, right = terms, self._expand(step.args[1])
            terms = _distinct(self._apply(step.operator.symbol, left, right))
        return terms

    def _apply(
        self, symbol: str, left: list[Term], right: list[Term]
    ) -> Iterable[Term]:
        if symbol == "+":
            return left + right
        if symbol == "in":
            symbol, left, right = "/", right, left
        a, b = _spelt(left), _spelt(right)
        if symbol == "-":
            gone = set(map(frozenset, right))
            kept = [term for term in left if frozenset(term) not in gone]
            if len(kept) == len(left) and right != [()]:
                first = _spelt(left[-1:]) + " " if any(left) else ""
                raise self._refusal(
                    f"A minus removes a term, and {b} is not among those before it. "
                    f"For arithmetic, write I({first}- {b}). For a range, name each column."
                )
            return kept
        if symbol in ("^", "**"):
            if b != "1" and not (len(left) > 1 and b.isdigit()):
                raise self._refusal(f"For a power, write I({a}**{b}).")
            terms = left
            for _ in range(min(int(b), len(left)) - 1):
                terms = _distinct(one + other for one in terms for other in left)
            return terms
        ours, theirs = set(chain(*left)), set(chain(*right))
        if symbol != ":" and any(factor.is_number for factor in ours | theirs):
            raise self._refusal(f"For arithmetic, write I({a} {symbol} {b}).")
        if min(len(left), len(right)) == 1 and (twice := ours & theirs):
            name = min(factor.source for factor in twice)
            raise self._refusal(
                f"{name} cannot interact with itself. For its square, write I({name}**2)."
            )
        if symbol == "/":
            outer = tuple(chain(*left))
            self.nested.append((outer, a, b))
            return left + [outer + term for term in right]
        products = (one + other for one in left for other in right)
        return products if symbol == ":" else chain(left, right, products)
