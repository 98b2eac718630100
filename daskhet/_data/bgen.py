"""Reads BGEN files in place, as the expected copies of each allele but the first."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._data.location import Location
from daskhet._data.plink import beside
from daskhet._data.variant_files import AlleleColumns, Contents, between, kept_open, require_local, split_alleles
from daskhet._errors import StoreError, StoreNotFoundError, import_extra
from daskhet._types import Array, Indices


@dataclass(frozen=True)
class Bgen:
    location: Location
    n_samples: int
    alleles: AlleleColumns
    positions: Array  # of its variants on their contigs, by which an index is checked
    dtype: type = np.float32

    def read(self, columns: Indices, edges: Sequence[int]) -> Iterator[Array]:
        lines = np.empty((columns.size, self.n_samples), np.float32)
        with _reading(self.location):
            reader = kept_open(self.location, lambda: _open(self.location))
            for line, number, allele in zip(lines, *self.alleles.locate(columns), strict=True):
                if (variant := reader[number]).pos != self.positions[number]:
                    raise StoreError(f"The index {self.location}.bgi does not belong to its file. Delete it.")
                line[:] = _dosages(variant, allele)
        return between(lines, edges)


def _dosages(variant: Any, allele: int) -> Array:
    """Haploid samples count twice, as in PLINK's files."""
    n_alleles, ploidy = len(variant.alleles), variant.ploidy
    if n_alleles < 2:
        return np.zeros(ploidy.size)
    if n_alleles == 2 and (ploidy == 2).all() and not variant.is_phased:
        return variant.alt_dosage
    if ploidy.max() > 2:
        raise StoreError(f"The variant {variant.rsid!r} has a ploidy above 2. Leave it out with extract.")
    probabilities = variant.probabilities
    haploid = np.where(ploidy == 1, 2 * probabilities[:, allele], np.nan)
    if ploidy.max() < 2:
        return haploid
    if variant.is_phased:
        return np.where(ploidy == 2, probabilities[:, allele::n_alleles].sum(axis=1), haploid)
    copies = [
        (first == allele) * 1.0 + (second == allele) for second in range(n_alleles) for first in range(second + 1)
    ]
    return np.where(ploidy == 2, probabilities @ copies, haploid)


def open_bgen(location: Location) -> Contents:
    require_local(location)
    with _reading(location), _open(location) as reader:
        people = _people(location, reader)
        listed = [(each.rsid or each.varid, each.chrom, each.pos, each.alleles) for each in reader]
    fields = [(name, contig, position, alleles[0], ",".join(alleles[1:])) for name, contig, position, alleles in listed]
    names, table = ("variant_id", "contig", "position", "ref", "alt"), np.array(fields, object).reshape(-1, 5)
    positions = table[:, 2].astype(np.int64)
    alleles, labels = split_alleles(dict(zip(names, table.T, strict=True)) | {"position": positions})
    return Contents(Bgen(location, len(people), alleles, positions.astype(np.uint32)), people, labels)


def _people(location: Location, reader: Any) -> Array:
    """A .sample file comes first, since PLINK joins the FID and the IID in the file's own list."""
    try:
        file = beside(location, "sample")
    except StoreNotFoundError:
        if not reader.header.has_sample_ids:
            raise
        return np.array([("0", name) for name in reader.samples], object)
    lines = [line.split() for line in file.read_bytes().decode("utf-8-sig", "replace").splitlines() if line.strip()]
    if len(lines) - 2 != reader.header.nsamples:
        raise StoreError(
            f"{file} must have two lines of header and then the {reader.header.nsamples:,} samples of {location}, but "
            f"has {len(lines):,} lines. Restore it."
        )
    return np.array([line[:2] if lines[0][1:2] == ["ID_2"] else ("0", line[0]) for line in lines[2:]], object)


def _open(location: Location) -> Any:
    return import_extra("bgen", "bgen", "Reading a .bgen").BgenReader(location.url, delay_parsing=True)


@contextmanager
def _reading(location: Location) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except (ValueError, IndexError, RuntimeError) as error:
        raise StoreError(f"{location} is damaged, or is not a BGEN file ({error}). Restore it from a copy.") from None
