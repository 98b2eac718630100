"""Read the files of Stata, SPSS and SAS, whose numbers may carry labels."""

import io
import struct
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import count, repeat
from typing import Any

import pandas as pd

from daskhet._errors import import_extra, warn
from daskhet._internals import stata_label_sets
from daskhet._tables.files import File
from daskhet._tables.frames import from_pandas
from daskhet._tables.labels import label_of
from daskhet._tables.options import ReadOptions
from daskhet._tables.table import Batch, Places, Table, Use, list_some, rows_per_batch
from daskhet._tables.typed import MissingCodes

_DATE_ROLES = ("date", "date or text")


class _LabelledTable(Table):
    """A variable whose values all have labels is a category, unless it is wanted as a number."""

    def __init__(
        self, file: File, names: list[str], labels: Mapping[str, Mapping[Any, str]], options: ReadOptions
    ) -> None:
        super().__init__(file.label, names)
        self.file = self._file = file
        self._stored_names, self.rows_guess = names, file.size // (2 * len(names) + 1)
        missing = MissingCodes(options)
        self._labels = {name: own for name, own in labels.items() if not any(isinstance(code, str) for code in own)}
        self._missing = {
            name: [*missing.numbers, *(code for code, label in own.items() if label.strip() in missing.labels)]
            for name, own in self._labels.items()
        }

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        stored = {use: self._stored_names[self.position(use.name)] for use in uses}
        as_words = {use for use in uses if use.role not in ("number", *_DATE_ROLES)}
        categories = self._fully_labelled({stored[use] for use in as_words})
        names = list(dict.fromkeys(stored.values())) or self._stored_names[:1]
        with_dates = self._frames(names, True) if any(use.role in _DATE_ROLES for use in uses) else repeat(None)
        start = 0
        for frame, dated in zip(self._frames(names, False), with_dates, strict=False):
            columns = {}
            for use, name in stored.items():
                series = self._known(frame, name) if dated is None or use.role not in _DATE_ROLES else dated[name]
                if name in categories and use in as_words:
                    series = _apply_labels(series, self._labels[name])
                columns[use] = from_pandas(series, use.name)
            yield Batch(columns, Places(self.origin, range(start, start := start + len(frame))))

    def _known(self, frame: pd.DataFrame, name: str) -> pd.Series:
        codes = self._missing.get(name)
        return frame[name].mask(frame[name].isin(codes)) if codes else frame[name]

    def _fully_labelled(self, names: set[str]) -> set[str]:
        labelled = names & set(self._labels)
        for frame in self._frames(sorted(labelled), False) if labelled else ():
            for name in sorted(labelled):
                labels = {code: label for code, label in self._labels[name].items() if code not in self._missing[name]}
                if not self._known(frame, name).dropna().isin(list(labels)).all():
                    labelled.remove(name)
                    if codes := [f"{label_of(code)} = {label}" for code, label in labels.items()]:
                        warn(
                            f"Only some values of {name!r} have labels ({list_some(codes)}), so it was read as "
                            "numbers. If those codes mean a missing value, name them with missing (--missing)."
                        )
        return labelled

    @abstractmethod
    def _frames(self, names: list[str], with_dates: bool) -> Iterator[pd.DataFrame]: ...


def _apply_labels(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    texts = list(labels.values())
    # Two codes with one label are still two levels.
    ordered = sorted(labels.items())
    names = {code: text if texts.count(text) == 1 else f"{text} ({label_of(code)})" for code, text in ordered}
    return codes.map(names).astype(pd.CategoricalDtype(list(names.values())))


class StataTable(_LabelledTable):
    """Its dates are numbers, as in Stata, except where they are wanted as dates."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        with _stata_reader(file, chunksize=1, convert_dates=False) as reader:
            descriptions, label_sets = reader.variable_labels(), reader.value_labels()
            used = zip(descriptions, stata_label_sets(reader), strict=True)
        labels = {name: label_sets[label_set] for name, label_set in used if label_set in label_sets}
        super().__init__(file, list(descriptions), labels, options)
        # pandas writes a frame's index first, under such a name.
        first = self._stored_names[0]
        if first in ("index", "level_0") and not descriptions[first]:
            top = next(self._frames([first], False), pd.DataFrame({first: []}))[first]
            self.index_names = [first] if top.dtype.kind != "f" else []

    def _frames(self, names: list[str], with_dates: bool) -> Iterator[pd.DataFrame]:
        rows = rows_per_batch(len(self.names))
        with _stata_reader(self._file, chunksize=rows, convert_dates=with_dates) as reader:
            yield from reader


@contextmanager
def _stata_reader(file: File, **options: Any) -> Iterator[Any]:
    with file.open() as stream:
        try:
            with pd.read_stata(stream, convert_categoricals=False, **options) as reader:
                yield reader
        except (ValueError, struct.error) as error:
            raise ValueError(f"{file.label} cannot be read as a Stata file: {error}") from None


class ReadStatTable(_LabelledTable):
    """An SPSS or SAS file. The values that it declares as missing are missing."""

    def __init__(self, file: File, form: str, options: ReadOptions) -> None:
        self._file, self._form, self._encoding = file, form, options.encoding
        about = self._read(metadataonly=True)[1]
        super().__init__(file, about.column_names, about.variable_value_labels, options)
        if form == "xport":
            _check_whole(file, sum(about.variable_storage_width.values()))

    def _frames(self, names: list[str], with_dates: bool) -> Iterator[pd.DataFrame]:
        rows = 4 * rows_per_batch(len(names))  # each read skips the earlier rows anew
        for start in count(0, rows):
            frame = self._read(usecols=names, row_offset=start, row_limit=rows)[0]
            if len(frame):
                yield frame
            if len(frame) < rows:
                return

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        pyreadstat = import_extra("pyreadstat", "formats", f"Reading {self._file.label}")
        with self._file.open() as stream:
            try:
                options |= {} if self._form == "por" else {"encoding": self._encoding}
                return getattr(pyreadstat, f"read_{self._form}")(stream, **options)
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
                raise ValueError(f"{self._file.label} cannot be read as a .{self._form} file: {error}") from None


def _check_whole(file: File, row_bytes: int) -> None:
    """A transport file does not count its rows. They follow a record that says so, and blanks fill the last record."""
    with file.open() as stream:
        while (record := stream.read(80)) and not record.startswith(b"HEADER RECORD*******OBS"):
            pass
        size, tail = 0, b""
        if file.is_packed():
            while block := stream.read(1 << 20):
                size, tail = size + len(block), (tail + block)[-row_bytes:]
        else:
            size = file.size - stream.tell()
            stream.seek(-min(size, row_bytes), io.SEEK_END)
            tail = stream.read()
    if size % 80 or tail[len(tail) - size % max(row_bytes, 1) :].strip(b" \0"):
        raise ValueError(f"{file.label} is cut short: it ends within a row or a record. Copy or export it again.")
