"""Decide what a column of text cells holds, from all of them: its type may first show itself late in a file."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._errors import warn
from daskhet._tables.cells import Cells, Reading, is_present, parse_numbers
from daskhet._tables.dates import parse_date
from daskhet._tables.labels import Spellings
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.table import Place, Places, Role, Use, in_formula, list_some, quote

# A float would merge 007 with 7, and neighbouring 16-digit identifiers.
_CODE = r"^[-+]?(0\d+|\d{16,}([.,]\d*)?|\d{2,}[eE]\d+)$"
_LIST = r"^[1-9]\d\d(,[1-9]\d\d)*$"
_FEW_NUMBERS = 10


class Example(NamedTuple):
    cell: str
    place: Place

    @classmethod
    def first(cls, cells: Cells, marked: np.ndarray, places: Places) -> "Example":
        row = int(marked.argmax())
        return cls(cells.raw[row].as_py().strip(), places.at(row))

    def __str__(self) -> str:
        return f"{quote(self.cell)} on {self.place}"


def readings_for(role: Role, options: ReadOptions) -> list[Reading]:
    """The readings to choose from, besides text. Among those that fit, the first is taken."""
    if role in ("date", "date or text"):
        orders: dict[Reading, bool] = {"day first": True, "month first": False}
        return [order for order, day_first in orders.items() if options.day_first in (None, day_first)]
    marks: list[Reading] = [mark for mark in (".", ",") if options.decimal in (None, mark)]
    return [] if role == "text" else [*marks, "boolean"]


@dataclass(frozen=True)
class Evidence:
    """What some cells of one column show. That of one file's batches adds up, in their order."""

    n_filled: int = 0
    misfits: Counter[Reading] = field(default_factory=Counter)
    first_misfits: Mapping[Reading, Example] = field(default_factory=dict)
    doubtful: Example | None = None
    """A cell that two readings accept with different values."""
    distinct_numbers: int = 0
    distinct_words: int = 0
    signs: frozenset[str] = frozenset()
    fractions: Spellings = field(default_factory=Spellings)

    @classmethod
    def of(cls, cells: Cells, places: Places, role: Role, readings: Sequence[Reading]) -> "Evidence":
        n_filled, fitting = int(cells.filled.sum()), list[Reading]()
        misfits, first_misfits = Counter[Reading](), {}
        for reading in sorted(readings, key=lambda reading: cells.head.misfits(reading).sum()):
            # Once a reading fits, another that fails at the top is not worth counting exactly.
            is_beaten = fitting and cells.head.misfits(reading).any()
            if (marked := (cells.head if is_beaten else cells).misfits(reading)).any():
                misfits[reading] = n_filled if is_beaten else int(marked.sum())
                first_misfits[reading] = Example.first(cells, marked, places)
            else:
                fitting.append(reading)

        doubtful, n_numbers, n_words = None, 0, 0
        if len(rivals := [cells.read(reading) for reading in fitting if reading != "boolean"]) == 2:  # noqa: SIM102
            if rivals[0] is not rivals[1] and pc.any(differ := pc.not_equal(*rivals).fill_null(False)).as_py():
                doubtful = Example.first(cells, differ.to_numpy(zero_copy_only=False), places)
        if not fitting:
            n_numbers = pc.count_distinct(cells.read(min(readings, key=misfits.__getitem__))).as_py()
            n_words = len(cells.text.dictionary) - n_numbers
        may_be_codes = role in ("label", "copy")
        fractions = _fractions(cells, role) if may_be_codes and fitting else Spellings()
        signs = {
            "codes": may_be_codes and bool(fitting) and cells.matches(_CODE),
            "small integers": "," in fitting and cells.matches(r"^-?[1-9]\d{0,2}$"),
            **_list_signs(cells),
        }
        shown = frozenset(sign for sign, is_shown in signs.items() if is_shown)
        return cls(n_filled, misfits, first_misfits, doubtful, n_numbers, n_words, shown, fractions)

    @classmethod
    def of_numbers(cls, numbers: pa.Array, places: Places) -> "Evidence":
        """Of cells that were parsed as they were read, in a file whose decimal mark is a point."""
        n_filled = len(numbers) - numbers.null_count
        row = int(is_present(numbers).argmax()) if numbers.null_count else 0
        misfits = Counter[Reading]({",": n_filled})
        if any(pc.any(pc.not_equal(pc.multiply(some, some), some)).as_py() for some in (numbers[:64], numbers)):
            misfits["boolean"] = n_filled
        example = Example(str(numbers[row].as_py()), places.at(row))
        return cls(n_filled, misfits, dict.fromkeys(misfits, example), distinct_numbers=len(numbers[:1024].unique()))

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            self.n_filled + later.n_filled,
            self.misfits + later.misfits,
            {**later.first_misfits, **self.first_misfits},
            self.doubtful or later.doubtful,
            max(self.distinct_numbers, later.distinct_numbers),
            max(self.distinct_words, later.distinct_words),
            self.signs | later.signs,
            self.fractions + later.fractions,
        )

    def leaders(self, readings: Sequence[Reading]) -> list[Reading]:
        fewest = min(self.misfits[reading] for reading in readings)
        return [reading for reading in readings if self.misfits[reading] == fewest]

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if these cells prove it."""
        fitting = [mark for mark in (".", ",") if not self.misfits[mark]]  # type: ignore[index]
        return fitting[0] if len(fitting) == 1 else None


def _fractions(cells: Cells, role: Role) -> Spellings:
    """How fractions are spelt, since 1.1 and 1.10 in one column are sections or versions."""
    if role == "copy" and pc.count_distinct(cells.raw[:8192]).as_py() > 4096:
        return Spellings()  # measurements, and slow to search
    distinct = pc.replace_substring(cells.text.dictionary, ",", ".")
    distinct = distinct.filter(pc.match_substring_regex(distinct, r"^-?\d+\.\d*[1-9]0*$"))
    return Spellings.of(distinct.cast(pa.float64()), distinct)


def _list_signs(cells: Cells) -> dict[str, bool]:
    def are_lists(some: Cells) -> bool:
        return pc.all(pc.match_substring_regex(some.text.dictionary, _LIST)).as_py() is not False

    if not (are_lists(cells.head) and are_lists(cells)):
        return {"no lists": True}
    return {f"list of {n}": True for n in pc.count_substring(cells.text.dictionary, ",").unique().to_pylist()}


class Testimony(NamedTuple):
    """One file's evidence on a column, and what the rest of that file shows."""

    evidence: Evidence
    delimiter: str | None
    marks: frozenset[str]


class Verdict:
    """How a column is read in each file.

    Whether it is text is decided from all files together. Each file's decimal mark and order of day and month are
    what they would be if it stood alone.
    """

    def __init__(self, use: Use, files: Sequence[Testimony], options: ReadOptions) -> None:
        self._name, self._role = use
        self._files = files
        self._choices = [reading for reading in readings_for(use.role, options) if reading != "boolean"]
        self._total = sum((file.evidence for file in files), Evidence())
        self._some_file_has_commas = any("," in file.marks for file in files)
        self._n_words = sum(min(file.evidence.misfits[reading] for reading in self._choices) for file in files)
        self._is_boolean = "boolean" in readings_for(use.role, options)
        self._is_boolean &= self._total.misfits["boolean"] < self._n_words
        if self._is_boolean:
            self._n_words = self._total.misfits["boolean"]

    @property
    def readings(self) -> list[Reading]:
        """The best so far, for each file."""
        chosen = [self._choose(file) or "text" for file in self._files]
        return ["text"] * len(chosen) if self._is_text() or "text" in chosen else chosen

    def check(self) -> None:
        """Refuse a column that cannot be read without a guess, and warn of one that may be misread."""
        if self._role == "copy" and not self._n_words and (twins := self._twins()):
            warn(f"Column {self._name!r} was kept as text, since as numbers {list_some(twins)} would be the same.")
        if self._role == "label" or self._is_text():
            return
        for file in self._files:
            reading = self._choose(file)
            if reading is None:
                raise self._doubt(file.evidence)
            if file.evidence.misfits[reading]:
                raise self._stray(file.evidence.first_misfits[reading], reading)
        lengths = [sign for sign in self._total.signs if sign.startswith("list of")]
        has_lists = len(lengths) > 1 and "no lists" not in self._total.signs
        has_odd_commas = any(file.evidence.decimal_mark == "," and "." in file.marks for file in self._files)
        if self._role in ("auto", "copy") and len(self._choices) > 1 and (has_lists or has_odd_commas):
            warn(
                f"Column {self._name!r} was read as numbers, but its commas may separate the items of lists. "
                f"If they do, {self._as_text()}; if not, {spell_option('decimal', ',' if has_odd_commas else '.')} "
                "says so."
            )

    def _twins(self) -> list[str]:
        fractions = self._total.fractions
        return [] if self._role == "copy" and fractions.is_sample else fractions.twins

    def _is_text(self) -> bool:
        total = self._total
        if "codes" in total.signs or self._twins():
            return True
        if self._role in ("number", "date"):
            return False
        if self._role in ("label", "date or text") or self._is_boolean:
            return self._n_words > 0
        return self._n_words > total.n_filled / 2 and total.distinct_numbers <= max(total.distinct_words, _FEW_NUMBERS)

    def _choose(self, file: Testimony) -> Reading | None:
        if self._is_boolean:
            return "boolean"
        leaders, doubtful = file.evidence.leaders(self._choices), file.evidence.doubtful
        if len(leaders) == 1 or doubtful is None or file.evidence.misfits[leaders[0]]:
            return leaders[0]
        if leaders[0] != ".":
            return None
        if len(file.marks) == 1:
            return "." if "." in file.marks else ","
        # Between commas, 1.234 is what programs write, and "1,234" beside 987 is what spreadsheets write.
        is_usual = "." in doubtful.cell or "small integers" in file.evidence.signs
        may_assume = file.delimiter in (",", None) and (bool(file.marks) or not self._some_file_has_commas)
        return "." if is_usual and may_assume else None

    def _doubt(self, evidence: Evidence) -> ValueError:
        if self._role in ("date", "date or text"):
            question = "the day or the month comes first. Pass day_first=True (--day-first) or False (--month-first)"
        else:
            question = (
                "that mark is a decimal or a thousands separator. "
                f"Pass {spell_option('decimal', '.')} or {spell_option('decimal', ',')}"
            )
        return ValueError(f"Column {self._name!r} has {evidence.doubtful}, and nothing there shows whether {question}.")

    def _stray(self, stray: Example, reading: Reading) -> ValueError:
        more = f" (nor are {self._n_words - 1:,} more of its cells)" if self._n_words > 1 else ""
        remedy = f"If it means a missing value, pass {spell_option('missing', [stray.cell])}."
        if self._role == "date":
            return ValueError(
                f"Column {self._name!r} should hold dates, but {stray} is not one{more}. Write years with four digits "
                f"and months in one place, as in 2023-01-31. {remedy * (self._n_words < self._total.n_filled)}"
            )
        if any(not parse_numbers(pa.array([stray.cell]), mark).null_count for mark in (".", ",")):
            remedy = f"The column is read with {reading!r} as its decimal mark; decimal (--decimal) sets that."
        elif parse_date(stray.cell) is not None:
            remedy = f"For a number, write days({in_formula(self._name)})."
            return ValueError(f"Column {self._name!r} has the date {stray}. {remedy}")
        if self._role in ("auto", "copy"):
            remedy += f" If it is a category, {self._as_text()}."
        fault = f"Column {self._name!r} should hold numbers, but {stray} is not one{more}."
        return ValueError(f"{fault} Correct it, or remove the line. {remedy}")

    def _as_text(self) -> str:
        name = self._name
        return f"pass --text {shlex.quote(name)}" if self._role == "copy" else f"write C({in_formula(name)})"
