"""Parse a formula into terms, with formulaic's grammar."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from daskhet._errors import warn
from daskhet._formula.foreign import instead_of_smooth
from daskhet._formula.limits import MAX_COLUMNS, MAX_SURFACE_BASIS
from daskhet._formula.operators import Operators, check_products, in_groups
from daskhet._internals import parse_formula
from daskhet._tables.table import Table, in_formula, quote

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")
_STAND_IN = re.compile(r"_daskhet(\d+)_")
_BAR, _OPENS_CALL = "_random(", re.compile(r"(\w\s*\(|\{)$")
_SURFACE_BASIS = 8
_ROW_NUMBERS = ("index", "level_0", "rownames", "row.names", "...1")  # as pandas and R name them
_OPERATOR_WORDS = ("in", "and", "or", "not", "True", "False", "None")


class BareBarError(ValueError):
    """Its remedies are options of `fit_formula`, which not every user of formulas has."""


@dataclass(frozen=True)
class Written:
    """A factor: `name` is shown to people, and `code` is for `compile_expression`."""

    name: str
    code: str


@dataclass(frozen=True)
class WrittenEffect:
    """A grouping with its slopes, or a smooth, whose one term is its margins and any `by`."""

    name: str
    terms: tuple[tuple[Written, ...], ...]
    grouping: tuple[Written, ...] = ()
    has_intercept: bool = False
    is_correlated: bool = False
    label: str = ""  # terms of one grouping that share it are correlated


@dataclass(frozen=True)
class Terms:
    has_intercept: bool
    terms: list[tuple[Written, ...]]
    effects: list[WrittenEffect]


class FormulaParser:
    """Hides quoted names and text behind stand-ins, so that formulaic never takes them for syntax."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._hidden: dict[Written, int] = {}
        self._parser = DefaultFormulaParser(Operators(), feature_flags=DefaultFormulaParser.FeatureFlags.NONE)

    def split(self, formula: object, argument: str) -> tuple[str, str]:
        """Return what is left and right of the tilde."""
        if not isinstance(formula, str):
            raise ValueError(f"{argument} must be a formula such as 'y ~ a + b', not a {type(formula).__name__}.")
        masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
        tilde = re.match(r"[^~]*", masked).end()  # type: ignore[union-attr]
        if tilde == len(formula) or masked.count("(", 0, tilde) > masked.count(")", 0, tilde):
            return "", formula.strip()
        return formula[:tilde].strip(), formula[tilde + 1 :].strip()

    def response(self, text: str) -> Written:
        if re.match(r"[^(]*\|", self._hide(text)):
            raise ValueError(
                "A response takes no |. For weights, cens or se, pass sample_weight=, event= or variance_offset=."
            )
        terms = self.terms(text).terms
        if len(terms) != 1 or len(terms[0]) != 1 or len(list(tokenize(self._hide(text)))) != 1:
            raise ValueError(f"The left of the ~ must be one response. For arithmetic, write I({text}).")
        return terms[0][0]

    def column_or_expression(self, text: object, argument: str) -> Written:
        if not isinstance(text, str):
            raise ValueError(
                f"{argument} must be the name of a column, not a {type(text).__name__}. Add it to the table."
            )
        if self._table.has(text) or not re.search(r"[-+*/(`<>=]", text):
            return _column(text)
        return Written(text, self._restore(self._hide(text)).code)

    def clusters(self, text: object) -> list[tuple[Written, ...]]:
        """Each way of clustering, as the columns that are combined in it. Other arithmetic gives one label."""
        if not isinstance(text, str):
            raise ValueError(f"groups must be text such as 'firm' or 'firm + year', not a {type(text).__name__}.")
        if self._table.has(text):
            return [(self.column_or_expression(text, "groups"),)]
        text = text.strip().removeprefix("~").strip()
        text = text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text
        outside_calls = self._hide(text)
        while (shorter := re.sub(r"\([^()]*\)", "_", outside_calls)) != outside_calls:
            outside_calls = shorter
        if re.search(r"[-%<>=]|//|(?<![\w.])\d", outside_calls) or not re.search(r"[+:*/]", outside_calls):
            return [(self.column_or_expression(text, "groups"),)]
        if re.search(r"[*/]", outside_calls):
            raise ValueError(
                f"groups={text!r} could mean several things. Write a + b to cluster in two ways, a:b for each "
                "combination of the two, or I(...) for arithmetic."
            )
        return self.terms(text).terms

    def terms(self, text: str, taken: Collection[str] = ()) -> Terms:
        """Parse one side. A dot stands for every column that is not `taken`."""
        if not text:
            raise ValueError("Nothing follows the ~ of a formula. Write ~ 1 for a constant.")
        if (count := _QUOTED.sub("", text).count("+")) > MAX_COLUMNS:  # which would take long to parse
            raise ValueError(
                f"The formula has {count + 1:,} terms, and the limit is {MAX_COLUMNS:,} columns. For more, write them "
                "to a store with to_zarr, and fit that with HetRegressor or HetLasso."
            )
        hidden, bars = self._without_bars(in_groups(self._hide(text)))
        taken = [*taken, *self.columns_of(factor for bar in bars for effect in bar for factor in effect.grouping)]
        try:
            available = self._available(hidden, taken)
            check_products(self._parser.get_ast(hidden), len(available), lambda code: self._restore(code).name)
            parsed = parse_formula(hidden, self._parser, available)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            reason = _STAND_IN.sub(lambda found: self._restore(found[0]).name, str(error).splitlines()[0]).rstrip(".")
            if "|" in hidden:
                raise BareBarError(
                    f"A bare | has no meaning in {quote(text)}. For fixed effects, as in fixest, pass absorb= "
                    "(--absorb). For the variance, as in crch, pass variance= (--variance). For random effects, "
                    "write + (1 | g). Instrumental variables have no equivalent."
                ) from None
            raise ValueError(
                f"Cannot parse {quote(text)}: {reason}. Put `backticks` round a name with spaces or symbols."
            ) from None
        terms = [tuple(map(self._written, term.factors)) for term in parsed if str(term) != "1"]
        plain, effects = [], []
        for term in terms:
            if not (special := [own for own in term if own.code.startswith((_BAR, "s("))]):
                plain.append(term)
            elif term[1:]:
                raise ValueError(
                    f"In {quote(text)}, a smooth or a term with | is part of an interaction. Write s(x, by=g) for a "
                    "curve in each level, (0 + x | g) for a slope in each, or (1 | g:h) for combinations of levels."
                )
            else:
                code = special[0].code
                effects += bars[int(code[len(_BAR) : -1])] if code.startswith(_BAR) else [self._smooth(special[0])]
        return Terms(len(terms) < len(parsed), plain, list(dict.fromkeys(effects)))

    def groupings(self, text: object, argument: str) -> list[tuple[Written, ...]]:
        """The categories in "firm + year", "firm:year" or "school / class"."""
        if isinstance(text, list | tuple) and all(isinstance(own, str) for own in text):
            return list(dict.fromkeys(found for own in text for found in self.groupings(own, argument)))
        if not isinstance(text, str):
            raise ValueError(f"{argument} must be text such as 'firm' or 'firm + year', not a {type(text).__name__}.")
        if self._table.has(text):
            return [(_column(text),)]
        if re.fullmatch(r"[^(`]*\w\s*\^\s*[^\W\d].*", text):
            raise ValueError(f"{argument} takes a colon for combinations of levels: write {text.replace('^', ':')!r}.")
        found = self.terms(text.strip().removeprefix("~").strip() or "1")
        if found.effects or not found.terms:
            raise ValueError(f"{argument} must name categories, as 'firm + year' or 'firm:year' does, not {text!r}.")
        return found.terms

    def absorbed(self, text: object) -> list[WrittenEffect]:
        """The same, where "firm[year]" has a slope in each level too."""
        if isinstance(text, list | tuple) and all(isinstance(part, str) for part in text):
            text = " + ".join(in_formula(part) if self._table.has(part) else part for part in text)
        sloped: list[tuple[tuple[Written, ...], list[tuple[Written, ...]]]] = []

        def without_slopes(match: re.Match[str]) -> str:
            levels, inside = (self._restore(match[k]).name.strip() for k in (1, 2))
            if inside.startswith("["):
                raise ValueError(f"Slopes without their levels have no equivalent. Write {levels}{inside}.")
            terms = self.terms(re.sub(r",(?![^()]*\))", " +", inside)).terms
            sloped.extend((grouping, terms) for grouping in self.groupings(levels, "absorb"))
            return match[1]

        if isinstance(text, str) and "[" in text and not self._table.has(text):
            hidden = re.sub(r"([^+\[\]=]*[\w)])\[(\[?[^\[\]]*\]?)\]", without_slopes, self._hide(text))
            text = self._restore(hidden).name.replace("**", "^").strip()
        effects: dict[frozenset[Written], WrittenEffect] = {}
        for grouping, terms in [*((grouping, []) for grouping in self.groupings(text, "absorb")), *sloped]:
            effect = effects.get(key := frozenset(grouping)) or WrittenEffect(_joined(grouping), (), grouping, True)
            effects[key] = replace(effect, terms=tuple(dict.fromkeys([*effect.terms, *terms])))
        return list(effects.values())

    def columns_of(self, factors: Iterable[Written]) -> list[str]:
        return [factor.name for factor in factors if self._table.has(factor.name)]

    def _without_bars(self, hidden: str) -> tuple[str, list[list[WrittenEffect]]]:
        """Put a numbered call in the place of each (... | ...) that is not within a call."""
        bars: list[list[WrittenEffect]] = []
        opened: list[int] = []
        at, bar = 0, -1
        while at < len(hidden):
            if hidden[at] in "({":
                opened.append(at)
            elif hidden[at] == "|" and opened and bar < 0:
                if not any(_OPENS_CALL.search(hidden[: k + 1]) for k in opened):
                    bar, depth = at, len(opened)
            elif hidden[at] in ")}" and opened:
                start = opened.pop()
                if bar >= 0 and len(opened) < depth:
                    left, right = self._restore(hidden[start + 1 : bar]), self._restore(hidden[bar + 1 : at])
                    bars.append(self._random(left.name, right.name))
                    call = f"{_BAR}{bars.index(bars[-1])})"
                    hidden, at, bar = hidden[:start] + call + hidden[at + 1 :], start + len(call) - 1, -1
            at += 1
        return hidden, bars

    def _random(self, left: str, right: str) -> list[WrittenEffect]:
        whole, slopes = f"({left}|{right})", self.terms(left.strip() or "0")
        bar, levels = re.fullmatch(r"(\||\s*\w+\s*\|(?!\|)|)(.*)", right, re.DOTALL).groups()  # type: ignore[union-attr]
        groupings, label = (
            self.groupings(levels.strip().replace("**", "^"), f"The right of the | in {whole}"),
            bar.strip(" |"),
        )
        if slopes.effects or not (slopes.has_intercept or slopes.terms):
            raise ValueError(
                f"Cannot use {whole}. Write (1 | g) for a level in each group, or (0 + x | g) for a slope."
            )
        bar = f"| {label} |" if label else f"|{bar}"
        left = " ".join(left.split())
        return [
            WrittenEffect(
                f"({left} {bar} {_joined(grouping)})",
                tuple(slopes.terms),
                grouping,
                slopes.has_intercept,
                bar != "||",
                label,
            )
            for grouping in groupings
        ]

    def _smooth(self, written: Written) -> WrittenEffect:
        call = ast.parse(written.code, mode="eval").body
        keywords = {str(each.arg): ast.unparse(each.value) for each in getattr(call, "keywords", ())}
        if not isinstance(call, ast.Call) or len(call.args) not in (1, 2) or keywords.keys() - {"k", "by"}:
            advice = instead_of_smooth(keywords) if keywords.keys() - {"k", "by"} else "More have no equivalent."
            raise ValueError(
                f"Cannot use {written.name}. A smooth has one or two variables, and may have k= and by=. {advice}"
            )
        # A column in quotes is taken as that column.
        by = self.terms(re.sub(r"^'(.*)'$", r"`\1`", keywords["by"])).terms if "by" in keywords else [()]
        if len(by) != 1 or by[0][1:]:
            raise ValueError(f"Cannot use {written.name}. by= takes one column or expression.")
        variables, sizes = list(map(ast.unparse, call.args)), [f", k={keywords['k']}" if "k" in keywords else ""]
        if variables[1:] and variables[1].isdigit():
            raise ValueError(f"Cannot use {written.name}. Write its size as k={variables[1]}.")
        if variables[1:]:
            given = re.fullmatch(r"(?:c?[(\[])?(\d+)(?:, (\d+))?[)\]]?", keywords.get("k", str(_SURFACE_BASIS)))
            counts = [int(count or given[1]) for count in given.groups()] if given else [0]
            if not 4 <= min(counts) <= max(counts) <= MAX_SURFACE_BASIS or variables[0] == variables[1]:
                raise ValueError(
                    f"Cannot use {written.name}. A surface has two different variables. Its k is for each margin, from "
                    f"4 to {MAX_SURFACE_BASIS}: one number, or two, as in k=[10, 5]."
                )
            sizes = [f", k={count}" for count in counts]
        margins = (
            Written(written.name, f"s({variable}{size})") for variable, size in zip(variables, sizes, strict=True)
        )
        return WrittenEffect(written.name, ((*margins, *by[0]),))

    def _available(self, hidden: str, taken: Collection[str]) -> list[str]:
        """List the columns for a dot, spelt as the formula spells them, so that `. - Age` removes "age"."""
        tokens = list(tokenize(hidden))
        names = [token.token for token in tokens if token.kind.value == "name"]
        if any(a.kind.value == b.kind.value == "name" for a, b in pairwise(tokens)):
            raise SyntaxError("two names have no operator between them")
        spelt = {self._table.position(self._lookup(name).name): name for name in names}
        if not any(token.token == "." for token in tokens):
            return []
        skipped = {self._table.position(name) for name in taken}
        free = {self._table.position(name): name for name in self._table.data_names}
        if 0 in free and 0 not in spelt and 0 not in skipped and free[0] in _ROW_NUMBERS:
            warn(f"The dot takes in {free[0]!r}. If that only numbers the rows, write . - {in_formula(free[0])}")
        return [spelt.get(at) or self._hide_name(name) for at, name in free.items() if at not in skipped]

    def _hide(self, text: str) -> str:
        text = _QUOTED.sub(lambda quoted: self._hide_quoted(quoted[0]), unicodedata.normalize("NFC", text))
        # Columns such as `class` and `yield` need no quotes, and ^ is a power inside I() too, as in R.
        text = _PLAIN_NAME.sub(lambda word: word[0] if word[0] in _OPERATOR_WORDS else self._hide_name(word[0]), text)
        return text.replace("^", "**")

    def _hide_quoted(self, quoted: str) -> str:
        if quoted[0] == "`":
            return self._hide_name(quoted[1:-1])
        try:
            literal = repr(ast.literal_eval(quoted))
        except SyntaxError:
            raise ValueError(f"Cannot parse the text {quoted} in the formula. Write a backslash twice.") from None
        return self._stand_in(Written(literal, literal))

    def _hide_name(self, name: str) -> str:
        if _PLAIN_NAME.fullmatch(name) and not keyword.iskeyword(name) and not re.search(r"\.(\d|\.|$)", name):
            return name
        return self._stand_in(Written(f"`{name}`", _column(name).code))

    def _stand_in(self, written: Written) -> str:
        return f"_daskhet{self._hidden.setdefault(written, len(self._hidden))}_"

    def _restore(self, hidden: str) -> Written:
        parts = list(self._hidden)
        name = _STAND_IN.sub(lambda found: parts[int(found[1])].name, hidden)
        return Written(name, _STAND_IN.sub(lambda found: parts[int(found[1])].code, hidden))

    def _lookup(self, token: str) -> Written:
        if not _STAND_IN.fullmatch(token) or self._table.has(token):
            return _column(token)
        name = self._restore(token).name
        if not name.startswith("`"):
            raise ValueError(f"{name} is quoted text. Put `backticks` round a column's name.")
        return _column(name[1:-1])

    def _written(self, factor: Any) -> Written:
        if factor.eval_method.value == "literal":
            raise ValueError(f"The number {factor.expr} is not a term. To multiply, write I({factor.expr} * x).")
        return self._lookup(factor.expr) if factor.eval_method.value == "lookup" else self._restore(factor.expr)


def _joined(term: tuple[Written, ...]) -> str:
    return ":".join(factor.name for factor in term)


def _column(name: str) -> Written:
    return Written(name, f"Q({name!r})")
