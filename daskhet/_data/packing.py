"""Decodes values that are stored by the CF conventions, as xarray writes them: scaled, shifted, or with fill codes."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._data.readers import Blocks, Reader
from daskhet._data.sources import Source, from_memory
from daskhet._errors import StoreError
from daskhet._types import Array, Span


@dataclass(frozen=True)
class Packing:
    """A value is `stored · scale + offset`, or is missing where `stored` is one of `fills`."""

    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[Any, ...] = ()
    view: np.dtype[Any] | None = None  # the type that the stored bits stand for, if it is not their own

    @classmethod
    def of(cls, attributes: Mapping[str, Any], dtype: np.dtype[Any], owner: object) -> "Packing":
        if dtype.kind not in "iuf":
            return cls()

        def numbers(name: str, single: bool = False) -> list[Any]:
            try:
                found = _numbers(attributes.get(name))
                if single and (len(found) > 1 or not np.isfinite(found).all()):
                    raise ValueError
            except (TypeError, ValueError):
                raise StoreError(
                    f"The attribute {name!r} of {owner} is {attributes[name]!r}, which is not a number, so its values "
                    "cannot be decoded. Correct the attribute, or remove it."
                ) from None
            return found

        [scale], [offset] = numbers("scale_factor", True) or [1], numbers("add_offset", True) or [0]
        kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), dtype.kind)
        view = None if dtype.kind in ("f", kind) else np.dtype(f"{kind}{dtype.itemsize}")
        # A code that is NaN, or that the type cannot hold, needs no decoding.
        codes = [*numbers("_FillValue"), *numbers("missing_value")]
        fills = [own for code in codes for each in {dtype, view or dtype} for own in _held(code, each)]
        return cls(float(scale), float(offset), tuple(dict.fromkeys(fills)), view)

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def is_missing(self, stored: Array) -> Array:
        missing = np.zeros_like(stored, bool)
        for fill in self.fills:
            missing |= stored.astype(fill.dtype, copy=False) == fill
        return missing

    def numbers(self, stored: Array) -> Array:
        """The values, with NaN where they are missing."""
        values = stored.astype(self.view or stored.dtype, copy=False)
        if self.is_scaled:
            values = values.astype(np.float64)
            values *= self.scale
            values += self.offset
        elif self.fills:
            values = values.astype(np.result_type(values.dtype, np.float32))
        if self.fills:
            values[self.is_missing(stored)] = np.nan
        return values

    def calls(self, stored: Array) -> Array:
        """The values, where integers stay integers and have -1 where they are missing."""
        if self.is_scaled or stored.dtype.kind == "f" or not self.fills:
            return self.numbers(stored)
        values = stored.astype(self.view or stored.dtype, copy=False)
        values = values.astype(values.dtype if values.dtype.kind == "i" else f"i{min(2 * values.itemsize, 8)}")
        values[self.is_missing(stored)] = -1
        return values


def unpacked(source: Source, packing: Packing, as_calls: bool = False) -> Source:
    """The source decoded, a block at a time unless it is in memory."""
    if packing == Packing() or (as_calls and source.dtype.kind == "i" and packing == Packing(fills=(-1,))):
        return source
    decode = packing.calls if as_calls else packing.numbers
    meta = decode(np.empty((0, 0), source.dtype))
    if source.values is not None:
        return replace(from_memory(source.argument, decode(source.values), source.names), is_vector=source.is_vector)
    if source.lazy is not None:
        return replace(source, dtype=meta.dtype, lazy=source.lazy.map_blocks(decode, meta=meta))
    assert source.reader is not None
    return replace(source, dtype=meta.dtype, reader=_Unpacked(source.reader, decode), in_place=False)


@dataclass(frozen=True)
class _Unpacked:
    stored: Reader
    decode: Callable[[Array], Array]

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        for partition in self.stored.stream(edges, columns, verify):
            yield [(first, self.decode(block)) for first, block in partition]


def _numbers(attribute: Any) -> list[Any]:
    if isinstance(attribute, str):
        try:
            return [float(attribute)]
        except ValueError:  # JSON has no NaN, so xarray writes a float's bytes
            return [np.frombuffer(base64.b64decode(attribute, validate=True), "<f8").item()]
    items = [] if attribute is None else np.ravel(attribute).tolist()
    return [item if isinstance(item, int) else float(item) for item in items]


def _held(code: float, dtype: np.dtype[Any]) -> list[Any]:
    """The code in that type, if a value of the type can equal it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return [] if np.isnan(code) else [dtype.type(code)]
    return [dtype.type(code)] if code % 1 == 0 and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max else []
