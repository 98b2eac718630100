"""Find a category's levels in the whole table, and stop text that only poses as a category."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._errors import warn
from daskhet._formula.limits import MAX_LEVELS, MAX_LEVELS_UNMARKED
from daskhet._tables.cells import parse_numbers
from daskhet._tables.dates import parse_dates
from daskhet._tables.labels import Spellings, unguarded, visible
from daskhet._tables.table import Batch, Place, in_formula, list_some, quote

_MANY_LEVELS = 20
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|KRW|INR|IDR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|TRY|ZAR|Rs|Rp|kr"
_CURRENCY = rf"(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₪฿₫₱]|(?:{_CODES})\.?(?!\d+$))"
_SIGNS = r"[-+−–(<>≤≥~\s]*"
_UNITS = r"(?:d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|ms|w|weeks?|months?|y|yrs?|years?)"
_QUANTITY = re.compile(
    rf"{_SIGNS}{_CURRENCY}?{_SIGNS}\d[\d.,:/T'\s+-]*(?:%|{_CURRENCY}|[^\W\d]{{1,4}})?\s*\)?"  # or a date or a time
    rf"|{_SIGNS}[A-Z]{{3}}{_SIGNS}\d[\d.,'\s]*[.,]\d\d\)?"  # any other currency, with its cents
    rf"|(?i:-?(?:PT?)?(?:\d[\d.]*\s*{_UNITS}[T,\s]*)+(?:\+?\d[\d:.]*)?)"  # a duration
)


@dataclass(frozen=True)
class Levels:
    """Those that occur, or some of them if they are far too many."""

    found: frozenset[str]

    @classmethod
    def of(cls, labels: pa.DictionaryArray) -> "Levels":
        return cls(frozenset(used_labels(labels)[: 2 * MAX_LEVELS].to_pylist()))

    def __add__(self, other: "Levels") -> "Levels":
        return self if len(self.found) > MAX_LEVELS else Levels(self.found | other.found)


def used_labels(labels: pa.DictionaryArray) -> pa.Array:
    counts = np.bincount(labels.indices.to_numpy(), minlength=len(labels.dictionary))
    return visible(labels.dictionary.filter(counts > 0))


def order_levels(
    name: str, levels: Levels, declared: list[str] | None, is_marked: bool, locate: Callable[[str], Place]
) -> list[str]:
    """List the levels in the declared order, else as numbers if all are, else alphabetically."""
    is_meant = is_marked or declared is not None
    found = sorted(levels.found)
    numbers = parse_numbers(pa.array(found, pa.string())).to_pylist()
    if not is_meant:
        _refuse_quantities(name, found, numbers, locate)
    if len(found) > (MAX_LEVELS if is_meant else MAX_LEVELS_UNMARKED):
        raise _too_many(name, found, is_meant)
    remedy = "; if not, list them in C(..., levels=[...])"
    warn_of_twins(name, Spellings.of_levels(pa.array(found, pa.string())), remedy)
    declared = list(dict.fromkeys(visible(pa.array(declared or [], pa.string())).to_pylist()))
    if set(found) <= set(declared):
        return [level for level in declared if level in levels.found]
    return found if None in numbers else [level for _, level in sorted(zip(numbers, found, strict=True))]


def find_levels(known: pa.Array, labels: pa.DictionaryArray) -> pa.Array:
    """Give each row the position of its level, or null."""
    positions = pc.index_in(labels.dictionary, known)
    # One source may spell a code 07 where another has the number 7.
    for loosen in (visible, unguarded, _exact_numbers):
        if not (positions.null_count and positions.take(labels.indices).null_count):
            break
        if pc.count_distinct(loose := loosen(known)).as_py() == len(loose) - loose.null_count:
            positions = pc.coalesce(positions, pc.index_in(loosen(labels.dictionary), loose, skip_nulls=True))
    return positions.cast(pa.uint32()).take(labels.indices)


def _exact_numbers(labels: pa.Array) -> pa.Array:
    """Null for identifiers so long that a float would merge them."""
    numbers = parse_numbers(labels).cast(pa.float64(), safe=False)
    return pc.if_else(pc.less(pc.abs(numbers), 2.0**53), numbers, None)


def level_positions(name: str, levels: list[str], labels: pa.DictionaryArray, batch: Batch) -> np.ndarray:
    positions = find_levels(pa.array(levels, pa.string()), labels)
    if positions.null_count:
        row = pc.index(positions.is_null(), True).as_py()
        raise ValueError(
            f"{name} has the level {quote(labels[row].as_py())} on {batch.places.at(row)}, which the model does "
            f"not know. Its levels are {list_some(levels)}. Correct or remove such rows, or fit with this level."
        )
    return positions.to_numpy()


def _refuse_quantities(
    name: str, levels: list[str], numbers: list[float | None], locate: Callable[[str], Place]
) -> None:
    words = [level for level, number in zip(levels, numbers, strict=True) if number is None]
    n_numbers = len(levels) - len(words)
    has_fractions = any(number % 1 for number in numbers if number is not None)
    column = in_formula(name)
    remedy = f"Convert it to plain numbers, or write C({column}) if it is a category."
    if words and n_numbers > max(len(words), 2 if has_fractions else _MANY_LEVELS // 2):
        raise ValueError(f"Column {name!r} holds numbers, but {quote(words[0])} on {locate(words[0])}. {remedy}")
    # Whole numbers are often made text on purpose, such as months and postcodes.
    if _MANY_LEVELS < len(levels) <= MAX_LEVELS_UNMARKED and not (words or has_fractions):
        warn(f"Column {name!r} holds {len(levels)} different numbers as text, and is taken as a category. {remedy}")
    elif len(levels) > _MANY_LEVELS:
        text, most = pa.array(levels, pa.string()), 0.9 * len(levels)
        # Quarters are usually meant as a category.
        text = pc.if_else(pc.match_substring(text, "q", ignore_case=True), "", text)
        if any(len(levels) - parse_dates(text, day_first).null_count > most for day_first in (True, False)):
            raise ValueError(
                f"Column {name!r} holds dates: {list_some(levels, 3)}. Write days({column}) for a trend, year(), "
                f"month(), weekday() or hour() for a part of each, or C({column}) for a level for each."
            )
        if n_numbers + sum(_QUANTITY.fullmatch(word) is not None for word in words) > most:
            what = "amounts, durations or dates" if words else "numbers"
            raise ValueError(f"Column {name!r} is text that looks like {what}: {list_some(levels, 3)}. {remedy}")


def _too_many(name: str, levels: list[str], is_meant: bool) -> ValueError:
    if is_meant:
        return ValueError(
            f"{name} has more than {MAX_LEVELS:,} levels ({list_some(levels, 3)}), which is the limit. "
            "Absorb it with absorb= (--absorb), shrink it with (1 | ...), or merge rare levels."
        )
    return ValueError(
        f"Column {name!r} is text with more than {MAX_LEVELS_UNMARKED:,} different values ({list_some(levels, 3)}). "
        f"Leave it out, write C({in_formula(name)}) for up to {MAX_LEVELS:,} levels, or for any number absorb it with "
        f"absorb= (--absorb) or shrink it with (1 | {in_formula(name)})."
    )


def warn_of_twins(name: str, spellings: Spellings, otherwise: str = "") -> None:
    if twins := spellings.twins:
        warn(
            f"{name} has the levels {list_some(twins)}, which differ only in case, spacing, zeros or a full stop. "
            f"They were kept apart. If they are one level, correct the table{otherwise}."
        )
