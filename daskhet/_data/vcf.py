"""Reads the VCF Zarr layout of bio2zarr and sgkit as a matrix of allele counts, samples by alternate alleles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from zarr.storage import MemoryStore

from daskhet._data.decoded_chunks import DecodedChunks
from daskhet._data.location import Location
from daskhet._data.packing import Packing
from daskhet._data.readers import Blocks
from daskhet._data.sources import Source, regular
from daskhet._data.store import DIMENSIONS, decoded_chunks, packing_of
from daskhet._data.variant_files import AlleleColumns
from daskhet._kernels.genotypes import count_allele
from daskhet._types import Array, Span

_CALLS = "call_genotype"
_AXES = ("variants", "samples", "ploidy")


@dataclass(frozen=True)
class AlleleCounts:
    calls: DecodedChunks
    packing: Packing
    columns: AlleleColumns | None  # if the store does not list its alleles, all but the reference count as one

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        variants, counted = (self.columns or AlleleColumns(np.empty(0, np.intp))).locate(np.arange(*columns))
        for samples in pairwise(edges):
            alleles = self.calls.read((int(variants[0]), int(variants[-1]) + 1), samples)
            if self.packing.fills:
                alleles = self.packing.calls(alleles)
            if alleles.dtype.kind == "f":  # as xarray leaves calls in which it has masked the missing
                alleles = np.nan_to_num(alleles, nan=-1).astype(np.int16)
            alleles = np.ascontiguousarray(alleles if self.columns else np.minimum(alleles, 1))
            counts = np.empty((variants.size, alleles.shape[1]), np.int8)
            count_allele(alleles, variants - variants[0], counted, counts)
            yield [(columns[0], counts.T)]


class VcfZarr:
    def __init__(self, argument: str, group: Any, location: Location) -> None:
        self._group, self._location = group, location
        self._arrays: dict[str, DecodedChunks | None] = {}
        calls = self._array(_CALLS)
        if calls is None or calls.array.ndim != 3:
            raise ValueError(
                f"{argument}: {location} is a Zarr group with no {_CALLS} of variants × samples × ploidy. "
                "Pass a VCF Zarr store that has genotypes, or an array of samples × variants."
            )
        dimensions = getattr(calls.array.metadata, "dimension_names", None) or calls.array.attrs.get(DIMENSIONS)
        if dimensions and set(dimensions) == set(_AXES) and tuple(dimensions) != _AXES:
            raise ValueError(
                f"{argument}: {_CALLS} in {location} has the dimensions {tuple(dimensions)}. Transpose it to {_AXES}."
            )
        (n_variants, n_samples, _), (width, height, _) = calls.array.shape, calls.array.chunks
        edges, listed = np.cumsum([0, *regular(n_variants, width)]), self._array("variant_allele")
        counts = [np.ones(0, int)]
        if listed and listed.array.shape[1] > 2:
            counts += [
                np.isin(_texts(listed.read(span))[:, 1:], ("", "."), invert=True).sum(axis=1)
                for span in pairwise(edges.tolist())
            ]
        self._columns = AlleleColumns.of(np.concatenate(counts))
        chunks = regular(n_samples, height), tuple(np.diff(self._columns.first_columns(edges)).tolist())
        reader = AlleleCounts(calls, _other_fills(calls), self._columns if listed else None)
        on_driver = isinstance(group.store_path.store, MemoryStore)
        self.source = Source(argument, np.dtype(np.int8), chunks, reader=reader, on_driver=on_driver)

    def sample_ids(self) -> pd.Index | None:
        ids = self._array("sample_id")
        return None if ids is None else pd.Index(_texts(ids.read()), name="sample_id")

    def describe(self, variants: Span) -> dict[str, Array]:
        """Those of the variants' identifiers, contigs, positions and alleles that the store has."""
        numbers, counted = self._columns.locate(np.arange(*variants))
        first = int(numbers[0]) if numbers.size else 0
        variants, places, columns = (first, int(numbers.max(initial=-1)) + 1), numbers - first, {}
        if ids := self._array("variant_id"):
            columns["variant_id"] = _texts(ids.read(variants))
        if contigs := self._array("variant_contig"):
            names = self._array("contig_id")
            known = names.read() if names else self._group.attrs.get("contigs")  # where early sgkit kept them
            codes = contigs.read(variants)
            columns["contig"] = _texts(codes) if known is None else _texts(np.asarray(known))[codes]
        if positions := self._array("variant_position"):
            columns["position"] = positions.read(variants).astype(np.int64)
        columns = {name: labels[places] for name, labels in columns.items()}
        if alleles := self._array("variant_allele"):
            listed = np.pad(_texts(alleles.read(variants)), [(0, 0), (0, 1)], constant_values="")
            columns["ref"], columns["alt"] = listed[places, 0], listed[places, counted]
        return columns

    def _array(self, name: str) -> DecodedChunks | None:
        if name not in self._arrays:
            array = self._location.attempt("open", lambda: self._group.get(name))
            self._arrays[name] = None if array is None else decoded_chunks(array, self._location.child(name))
        return self._arrays[name]


def _other_fills(calls: DecodedChunks) -> Packing:
    """The codes of a missing allele besides -1. The format gives 0 and -2 their meanings, whatever the fill value."""
    fills = packing_of(calls.array, calls.location, zero_is_data=True).fills
    return Packing(fills=tuple(fill for fill in fills if fill not in (0, -1, -2)))


def _texts(values: Array) -> Array:
    texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values.ravel().tolist()]
    return np.array(texts, object).reshape(values.shape)
