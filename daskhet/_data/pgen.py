"""Reads PLINK 2's .pgen in place, through pgenlib."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._data.location import Location
from daskhet._data.plink import beside, read_samples, read_variants
from daskhet._data.variant_files import AlleleColumns, Contents, between, kept_open, require_local, split_alleles
from daskhet._errors import StoreError, import_extra
from daskhet._kernels.genotypes import replace_value
from daskhet._types import Array, Indices


@dataclass(frozen=True)
class Pgen:
    location: Location
    n_samples: int
    n_variants: int
    alleles: AlleleColumns
    dtype: type

    def read(self, columns: Indices, edges: Sequence[int]) -> Iterator[Array]:
        reader, (variants, alleles) = kept_open(self.location, self.open), self.alleles.locate(columns)
        lines: Array = np.empty((columns.size, self.n_samples), self.dtype)
        calls, has_several = np.empty(self.n_samples, np.int8), np.isin(variants, self.alleles.extras)
        try:
            if not has_several.any():
                (reader.read_list if self.dtype == np.int8 else reader.read_dosages_list)(variants.astype("u4"), lines)
            for k in range(columns.size * has_several.any()):
                if self.dtype == np.int8 or has_several[k]:  # the format has no dosages for several alleles
                    reader.read(variants[k], calls, alleles[k])
                    lines[k] = calls
                else:
                    reader.read_dosages(variants[k], lines[k])
        except RuntimeError as error:
            raise self._damaged(error) from None
        replace_value(lines.ravel(), lines.dtype.type(-9), lines.dtype.type(-1 if self.dtype == np.int8 else np.nan))
        return between(lines, edges)

    def open(self) -> Any:
        pgenlib, variants = import_extra("pgenlib", "pgen", "Reading a .pgen"), np.arange(self.n_variants + 1)
        offsets = (
            (self.alleles.first_columns(variants) + variants).astype(np.uintp) if self.alleles.extras.size else None
        )
        try:
            path = os.fsencode(self.location.url)
            return pgenlib.PgenReader(path, self.n_samples, self.n_variants, allele_idx_offsets=offsets)
        except RuntimeError as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> StoreError:
        return StoreError(
            f"{self.location} is damaged, or does not belong with its .pvar and .psam "
            f"({str(error).strip()}). Restore them."
        )


def open_pgen(location: Location) -> Contents:
    require_local(location)
    people, variants = (
        read_samples(beside(location, "psam", "fam")),
        read_variants(beside(location, "pvar", "pvar.zst", "bim")),
    )
    alleles, labels = split_alleles(variants)
    with open(location.url, "rb") as stream:
        header = stream.read(12).ljust(12)
    # Dosages need a byte for each record's type. So does phase, and such calls are read as floats too.
    are_calls = header[2] in (1, 2) or (header[2] in (0x10, 0x11) and not 4 <= header[11] & 15 < 8)
    file = Pgen(location, len(people), len(variants["alt"]), alleles, np.int8 if are_calls else np.float32)
    file.open().close()
    return Contents(file, people, labels)
