"""The parts of an expression, and their values on a batch of complete rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._formula.transforms import State, Transform
from daskhet._tables.dates import parse_date
from daskhet._tables.labels import as_labels, visible
from daskhet._tables.table import Batch, Role, Use
from daskhet._types import Floats

_STEPS = {np.ceil, np.floor, np.round, np.sign, np.floor_divide, np.logical_and, np.logical_or, np.logical_not}
_STEPS |= {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal}


class Node(ABC):
    @property
    def is_step(self) -> bool:
        """Whether it has no slope in the table's columns."""
        return isinstance(self, IsAmong | DatePart) or (isinstance(self, Operation) and self.function in _STEPS)

    @abstractmethod
    def numbers(self, batch: Batch) -> Floats: ...

    def labels(self, batch: Batch) -> pa.DictionaryArray:
        return as_labels(pa.array(self.numbers(batch)))

    def children(self) -> list["Node"]:
        return []

    def walk(self) -> Iterator["Node"]:
        """Yield every part, the inner ones first."""
        for child in self.children():
            yield from child.walk()
        yield self

    def columns(self) -> list["Column"]:
        return [node for node in self.walk() if isinstance(node, Column)]

    def learners(self) -> list["Learner"]:
        return [node for node in self.walk() if isinstance(node, Learner)]

    def finite_numbers(self, batch: Batch, name: str) -> Floats:
        values = self.numbers(batch)
        finite = np.isfinite(values)
        if not finite.all():
            row = int(np.argmin(finite if finite.ndim == 1 else finite.all(axis=1)))
            inputs = ", ".join(f"{c.name} is {batch.columns[c.use][row].as_py()}" for c in self.columns())
            raise ValueError(
                f"{name} is not a finite number on {batch.places.at(row)}, where {inputs or 'it is constant'}. "
                "Correct or remove such rows, or change the formula."
            )
        return values


@dataclass
class Column(Node):
    name: str
    role: Role

    @property
    def use(self) -> Use:
        return Use(self.name, self.role)

    def numbers(self, batch: Batch) -> Floats:
        return batch.columns[self.use].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    def labels(self, batch: Batch) -> pa.DictionaryArray:
        column = batch.columns[self.use]
        return column if pa.types.is_dictionary(column.type) else as_labels(column)


@dataclass
class DatePart(Node):
    part: str
    column: Column

    def children(self) -> list[Node]:
        return [self.column]

    def numbers(self, batch: Batch) -> Floats:
        dates = batch.columns[self.column.use]
        if pa.types.is_duration(dates.type) and self.part != "days":
            raise ValueError(f"Column {self.column.name!r} holds durations, which have days() but no {self.part}().")
        return DATE_PARTS[self.part](dates).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _days(dates: pa.Array) -> pa.Array:
    per_day = np.timedelta64(1, "D") / np.timedelta64(1, dates.type.unit)
    return pc.divide(dates.cast(pa.int64()).cast(pa.float64(), safe=False), per_day)


DATE_PARTS = {"days": _days, "year": pc.year, "month": pc.month, "weekday": pc.day_of_week, "hour": pc.hour}


@dataclass
class Constant(Node):
    value: float

    def numbers(self, batch: Batch) -> Floats:
        return np.full(len(batch), self.value)


@dataclass
class Operation(Node):
    """A function of each row alone."""

    function: Callable[..., Any]
    arguments: list[Node]

    def children(self) -> list[Node]:
        return self.arguments

    def numbers(self, batch: Batch) -> Floats:
        return self._values(batch).astype(np.float64, copy=False)

    def labels(self, batch: Batch) -> pa.DictionaryArray:
        return as_labels(pa.array(self._values(batch)))

    def _values(self, batch: Batch) -> np.ndarray:
        batch = batch.unnudged if self.is_step else batch
        # What is not finite is reported afterwards, with its row.
        with np.errstate(all="ignore"):
            return self.function(*(argument.numbers(batch) for argument in self.arguments))


@dataclass
class Comparison(Operation):
    """A float32 column is compared in its own precision, in which its 0.1 is not above 0.1."""

    is_narrow: bool = True

    def _values(self, batch: Batch) -> np.ndarray:
        columns = [node for node in self.arguments if isinstance(node, Column)]
        are_float32 = (batch.unnudged.columns[column.use].type == pa.float32() for column in columns)
        if not (self.is_narrow and columns and all(are_float32)):
            return super()._values(batch)
        with np.errstate(all="ignore"):
            return self.function(*(argument.numbers(batch.unnudged).astype(np.float32) for argument in self.arguments))


@dataclass
class IsAmong(Node):
    """Whether a value is one of some labels."""

    argument: Node
    choices: list[str]

    def children(self) -> list[Node]:
        return [self.argument]

    def numbers(self, batch: Batch) -> Floats:
        return self._truth(batch).to_numpy(zero_copy_only=False).astype(np.float64)

    def labels(self, batch: Batch) -> pa.DictionaryArray:
        return as_labels(self._truth(batch))

    def _truth(self, batch: Batch) -> pa.Array:
        column = batch.columns[self.argument.use] if isinstance(self.argument, Column) else None
        if column is not None and pa.types.is_timestamp(column.type):
            return pc.is_in(column, pa.concat_arrays([parse_date(choice) for choice in self.choices]))
        labels = self.argument.labels(batch.unnudged)
        return pc.is_in(visible(labels.dictionary), pa.array(self.choices, pa.string())).take(labels.indices)


@dataclass
class Learner(Node):
    """A transform, with what it has learnt."""

    code: str
    transform: Transform
    argument: Node
    state: State = field(default_factory=dict)

    def children(self) -> list[Node]:
        return [self.argument]

    def numbers(self, batch: Batch) -> Floats:
        x = self.checked_argument(batch)
        with np.errstate(all="ignore"):
            finite = np.isfinite(x)
            if finite.all():
                return self.transform.apply(x, self.state)
            values = self.transform.apply(np.where(finite, x, self.state.get("lower_bound", 0)), self.state)
        values[~finite] = np.nan
        return values

    def checked_argument(self, batch: Batch) -> Floats:
        if batch.unnudged is not batch and self.transform.extrapolation in ("raise", "zero"):
            x, ends = self.checked_argument(batch.unnudged), (self.state["lower_bound"], self.state["upper_bound"])
            return np.where(x == np.clip(x, *ends), np.clip(self.argument.numbers(batch), *ends), x)
        if self.transform.extrapolation == "raise" and (row := self.first_outside(batch)) is not None:
            raise ValueError(f"{self.describe_outside(batch, row)} Remove the row, or change extrapolation.")
        return self.argument.numbers(batch)

    def first_outside(self, batch: Batch) -> int | None:
        x = self.argument.numbers(batch)
        outside = (x < self.state.get("lower_bound", -np.inf)) | (x > self.state.get("upper_bound", np.inf))
        return int(outside.argmax()) if outside.any() else None

    def describe_outside(self, batch: Batch, row: int) -> str:
        covered = f"{self.code} covers {self.state['lower_bound']:g} to {self.state['upper_bound']:g}"
        return f"{covered}, but {batch.places.at(row)} has {self.argument.numbers(batch)[row]:g}."
