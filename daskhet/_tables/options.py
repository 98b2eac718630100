"""The options that settle how a file is read."""

import codecs
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from daskhet._types import StorageOptions

USUAL_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N", ".")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def spell_option(name: str, value: object) -> str:
    """Write an option for a message, as both Python and the command line take it."""
    word = value[0] if isinstance(value, list) else value
    return f"{name}={value!r} (--{name.replace('_', '-')} {shlex.quote(str(word))})"


@dataclass
class ReadOptions:
    """What a user can say about a table's form. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    missing: Iterable[str] = ()
    not_missing: Iterable[str] = ()
    day_first: bool | None = None
    sheet: str | None = None
    storage_options: StorageOptions = None

    def __post_init__(self) -> None:
        self.missing, self.not_missing = _as_words(self.missing), _as_words(self.not_missing)
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.day_first not in (None, True, False):
            raise ValueError(f"day_first must be True or False, not {self.day_first!r}.")
        if self.skip_rows is not None and (not isinstance(self.skip_rows, int) or self.skip_rows < 0):
            raise ValueError(f"skip_rows must be the number of lines above the header, not {self.skip_rows!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(f"encoding {self.encoding!r} is unknown. Use a name such as 'cp1252'.") from None
            self.encoding = codecs.lookup(self.encoding).name

    @classmethod
    def take_from(cls, keywords: dict[str, Any]) -> "ReadOptions":
        """Build the options from `keywords`, and remove those that were used."""
        return cls(**{field.name: keywords.pop(field.name) for field in fields(cls) if field.name in keywords})

    @property
    def missing_in_text(self) -> list[str]:
        """Every cell that stands for a missing value in a text file."""
        return ["", *(word for word in USUAL_MISSING if word not in self.not_missing), *self.missing]


def _as_words(words: Any) -> tuple[str, ...]:
    if words is None:
        return ()
    return tuple(str(word).strip() for word in ([words] if isinstance(words, str | Real) else words))
