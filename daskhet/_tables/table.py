"""What every kind of table offers: column names, and batches of rows that know where they came from."""

import difflib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

from daskhet._data.sources import even_size
from daskhet._tables.files import File

Role = Literal["auto", "copy", "number", "label", "text", "date", "date or text"]
"""How a column is wanted. "copy" is "auto", but codes such as 007 stay text. A "label" may also mix in words."""
Kind = Literal["number", "boolean", "date", "text"]

CELLS_PER_BATCH = 2**21
PARTITION_ROWS = 2**17  # enough to dwarf a task's overhead
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__|__null_dask_index__")


class Use(NamedTuple):
    """A column in one role. Each use is read by itself, so that no term changes what the column means in another."""

    name: str
    role: Role


@dataclass(frozen=True)
class Origin:
    """What the numbers of rows count, for messages."""

    source: str
    unit: Literal["line", "row"] = "row"
    lines_before: Callable[[], int] | None = None
    """Of a range of a text file. Counting them takes a read, so only a message does it."""


class Place(NamedTuple):
    origin: Origin
    number: int

    @property
    def absolute(self) -> int:
        return self.number + (self.origin.lines_before() if self.origin.lines_before else 0)

    def __str__(self) -> str:
        source, unit = self.origin.source, self.origin.unit
        return f"{unit} {self.absolute} of {source}" + (" (counting from 0)" if unit == "row" else "")


@dataclass(frozen=True)
class Places:
    """The position of each row of a batch in its source."""

    origin: Origin
    numbers: range | np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, row: int) -> Place:
        return Place(self.origin, int(self.numbers[row]))

    def select(self, rows: np.ndarray | slice) -> "Places":
        numbers = self.numbers
        if isinstance(rows, slice):
            return Places(self.origin, numbers[rows])
        listed = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        return Places(self.origin, listed[rows])


@dataclass(frozen=True)
class Batch:
    """Some rows of some columns.

    A plain string array holds a text file's cells, whose type is not known yet. Text that is known to be text has
    another type. Parsing makes it a dictionary, which is marked as ordered where its source declares it a category.
    """

    columns: dict[Use, pa.Array]
    places: Places

    def __len__(self) -> int:
        return len(self.places)

    @property
    def unnudged(self) -> "Batch":
        """What a step function sees, while a slope is taken by moving a column slightly."""
        return self

    def complete_rows(self) -> np.ndarray:
        """Mark the rows in which no column is missing."""
        complete = np.ones(len(self), bool)
        for column in self.columns.values():
            if column.null_count:
                complete &= column.is_valid().to_numpy(zero_copy_only=False)
        return complete

    def complete(self, uses: Iterable[Use] | None = None) -> "Batch":
        """The rows in which no column is missing, of some columns or all."""
        chosen = self if uses is None else Batch({use: self.columns[use] for use in uses}, self.places)
        return chosen.filter(self.complete_rows()) if any(c.null_count for c in self.columns.values()) else chosen

    @property
    def n_bytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def filter(self, keep: np.ndarray) -> "Batch":
        if keep.all():
            return self
        mask = pa.array(keep)
        return Batch({name: column.filter(mask) for name, column in self.columns.items()}, self.places.select(keep))

    def slice(self, start: int, stop: int) -> "Batch":
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        return Batch(columns, self.places.select(slice(start, stop)))

    def pieces(self, most: int) -> Iterator["Batch"]:
        height = even_size(len(self), most)
        return (self.slice(start, start + height) for start in range(0, len(self), height))


class NoSuchColumn(ValueError):
    pass


class Table(ABC):
    """A source of rows that can be read more than once."""

    delimiter: str | None = None
    decimal_marks: frozenset[str] = frozenset()
    """The decimal marks that the top of a text file shows beyond doubt."""
    index_names: Collection[str] = ()
    """Columns that label the rows. A formula may name them, but a dot leaves them out."""
    categories: Collection[str] = ()
    """The columns that were categories when the file was written, even if its folder's name holds them."""
    texts: Collection[str] = ()
    """Those that were text."""
    file: File | None = None
    on_driver = False
    """Whether only this process can read it."""
    is_cheap = False
    """Whether reading it again costs little more than keeping it on disk."""
    rows_guess = 1 << 20

    def __init__(self, source: str, names: Iterable[object]) -> None:
        self.source, self.origin = source, Origin(source)
        self.names = [_tidy(str(name)) or f"Unnamed: {position}" for position, name in enumerate(names)]

    @abstractmethod
    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        """Read some columns, from the first row to the last."""

    def partitions(self, uses: Collection[Use]) -> Sequence["Table"]:
        """Runs of its rows that can each be read alone. They depend on the data only."""
        return [self]

    def files(self) -> Iterator["Table"]:
        """The parts that each have a form of their own."""
        yield self

    def changed(self, **attributes: Any) -> Self:
        other = copy(self)
        vars(other).update(attributes)
        return other

    @cached_property
    def data_names(self) -> list[str]:
        """The names, without those of row numbers that another program added."""
        return [name for name in self.names if not _UNNAMED.fullmatch(name) and name not in self.index_names]

    def has(self, name: str) -> bool:
        return _fold(name) in self._positions

    def position(self, name: str) -> int:
        """Find a column. Letter case counts only where it tells two columns apart."""
        alike = self._positions.get(_fold(name), [])
        found = [position for position in alike if self.names[position] == _tidy(name)] or alike
        if not found:
            raise NoSuchColumn(f"There is no column {name!r} in {self.source}. {self._suggest(name)}")
        if len(found) > 1:
            raise ValueError(f"There are {len(found)} columns called {name!r} in {self.source}. Rename all but one.")
        return found[0]

    def advice_on_names(self) -> str:
        """Say what to try when no column is even near the name that was asked for."""
        return ""

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for position, name in enumerate(self.names):
            positions[_fold(name)].append(position)
        return dict(positions)

    def _suggest(self, name: str) -> str:
        folded = _fold(name)
        close = difflib.get_close_matches(folded, self._positions, n=1)
        if close:
            return f"Did you mean {self.names[self._positions[close[0]][0]]!r}?"
        return f"Its columns are {list_some(self.names, 12)}.{self.advice_on_names()}"


def list_some(items: list[str], most: int = 6) -> str:
    shown = ", ".join(quote(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def rows_per_batch(n_columns: int) -> int:
    return max(CELLS_PER_BATCH // max(n_columns, 4), 1)


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(re.sub("[\ufeff\u200b]", "", name).split()))


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", _tidy(name)).casefold().lstrip("'")
