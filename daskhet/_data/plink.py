"""Reads PLINK 1's .bed in place, and the lists of samples and variants that go with it or with a .pgen."""

import io
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskhet._data.location import Location
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.variant_files import Contents
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._kernels.genotypes import unpack_calls
from daskhet._types import Array, Indices

_MAGIC = b"\x6c\x1b\x01"
_REMOTE_GAP_BYTES = 1 << 20  # a request costs about as much as this many bytes that are not wanted


@dataclass(frozen=True)
class Bed:
    """Counts of each variant's first allele."""

    location: Location
    n_samples: int
    dtype: type = np.int8

    def read(self, columns: Indices, edges: Sequence[int]) -> Iterator[Array]:
        packed = np.empty((columns.size, -(-self.n_samples // 4)), np.uint8)
        _read_lines(self.location, columns, packed)
        for start, stop in pairwise(edges):
            words = np.empty((len(packed), -(-stop // 4) - start // 4), "<u4")
            unpack_calls(packed, start // 4, words)
            yield words.view(np.int8)[:, start % 4 :][:, : stop - start]


def open_bed(location: Location) -> Contents:
    people, labels = read_samples(beside(location, "fam")), read_variants(beside(location, "bim"))
    _check_bed(location, len(people), len(labels["alt"]))
    return Contents(Bed(location, len(people)), people, labels)


def _read_lines(file: Location, variants: Indices, lines: Array) -> None:
    size = lines.shape[1]
    widest_gap = 1 if file.is_local else 1 + _REMOTE_GAP_BYTES // size
    runs = list(pairwise([0, *(np.flatnonzero(np.diff(variants) > widest_gap) + 1), variants.size]))
    cut = StoreError(f"{file} became shorter while it was read. Restore it from a copy.")

    def from_disk() -> None:
        with open(file.url, "rb") as stream:
            for start, stop in runs:
                stream.seek(len(_MAGIC) + int(variants[start]) * size)
                if stream.readinto(lines[start:stop].data) < (stop - start) * size:
                    raise cut

    def from_afar() -> None:
        filesystem, path = file.filesystem()
        for start, stop in runs:
            own = variants[start:stop]
            begin, end = len(_MAGIC) + int(own[0]) * size, len(_MAGIC) + (int(own[-1]) + 1) * size
            if len(content := filesystem.cat_file(path, start=begin, end=end)) != end - begin:
                raise cut
            lines[start:stop] = np.frombuffer(content, np.uint8).reshape(-1, size)[own - own[0]]

    try:
        file.attempt("read", from_disk if file.is_local else from_afar)
    except StoreNotFoundError:
        raise unseen_store(file) from None


def beside(location: Location, *suffixes: str) -> Location:
    """The first file that exists, with the same name but one of these suffixes."""
    files = [Location(f"{location.url.rpartition('.')[0]}.{suffix}", location.options) for suffix in suffixes]
    if (file := next((file for file in files if file.exists()), None)) is None:
        raise StoreNotFoundError(f"{location} needs the file {files[0]} beside it. Put it there.")
    return file


def read_samples(file: Location) -> Array:
    fields = _read_fields(file, "the family, sample, parents, sex and any phenotypes", range(5, 10**6))
    if "IID" in fields:
        return np.column_stack([fields.get("FID", np.full(len(fields["IID"]), "0", object)), fields["IID"]])
    # Any other header shows by a word for the sex.
    has_header = len(fields[4][0]) > 2 and all(len(sex) <= 2 for sex in fields[4][1:])
    return np.column_stack([fields[0], fields[1]])[int(has_header) :]


def read_variants(file: Location) -> dict[str, Array]:
    fields = _read_fields(file, "the chromosome, name, any centimorgans, position and alleles", (5, 6))
    by_name = {"CHROM", "ID", "POS", "ALT", "REF"} <= fields.keys()
    keys = ("CHROM", "ID", "POS", "ALT", "REF") if by_name else (*list(fields)[:2], *list(fields)[-3:])
    contig, name, position, first, second = map(fields.__getitem__, keys)
    try:
        position = position.astype(np.float64).astype(np.int64)  # R writes 1e+05
    except ValueError as error:
        raise StoreError(f"{file} must have a position before its alleles ({error}). Correct it.") from None
    alleles = {"ref": second, "alt": first, "counted_allele": first}
    return {"variant_id": name, "contig": contig, "position": position, **alleles}


def _read_fields(file: Location, wanted: str, counts: Container[int]) -> dict[Any, Array]:
    """By their numbers, or by their names under a header of PLINK 2."""
    content = re.sub(rb"\A(\xef\xbb\xbf)?(#(?![FI]ID\s|CHROM\s).*\n)*", b"", decompressed(file))  # comments
    has_names = re.match(rb"#(IID|FID|CHROM)\s|FID\s+IID\s", content)
    # As text, so that 007 stays 007 and NA is a name.
    as_text = {"dtype": object, "na_filter": False, "quoting": 3, "encoding_errors": "replace"}
    if content.startswith(b"#CHROM") and b"INFO" in (header := content[: content.find(b"\n")].split()):
        as_text["usecols"] = range(header.index(b"INFO"))  # which is long, and may hold spaces
    try:
        table = pd.read_csv(io.BytesIO(content), sep=r"\s+", header=None, **as_text).to_numpy()
        if (table.shape[1] not in counts and not has_names) or (table[:, -1] == "").any():
            raise ValueError("some lines have more or fewer fields")
    except ValueError as error:
        raise StoreError(
            f"Each line of {file} must have {wanted} ({str(error).strip()}). Write it again with PLINK's --make-bed."
        ) from None
    names = [name.lstrip("#") for name in table[0]] if has_names else range(table.shape[1])
    return dict(zip(names, table[bool(has_names) :].T, strict=True))


def decompressed(file: Location) -> bytes:
    codec = {"zst": "zstd", "gz": "gzip"}.get(file.url.rpartition(".")[2])
    return pa.input_stream(pa.py_buffer(file.read_bytes()), codec).read() if codec else file.read_bytes()


def _check_bed(file: Location, n_samples: int, n_variants: int) -> None:
    filesystem, path = file.filesystem()
    magic, size = file.attempt("read", lambda: (filesystem.cat_file(path, start=0, end=3), filesystem.size(path)))
    if magic != _MAGIC:
        raise StoreError(f"{file} is not a PLINK 1 .bed file in variant order. Write it again with PLINK's --make-bed.")
    line, start = -(-n_samples // 4), len(_MAGIC)
    if size != (expected := start + n_variants * line):
        raise StoreError(
            f"{file} has {size:,} bytes, but the {n_samples:,} samples of its .fam and the {n_variants:,} variants of "
            f"its .bim make {expected:,}. It is cut short, or the three files do not belong together. Restore them."
        )
    if not n_samples % 4:
        return
    # The size cannot show that the .fam lacks a line or two, but calls where there should be padding do.
    stop = start + line * (1 + (1 << 20) // line)
    top = file.attempt("read", lambda: filesystem.cat_file(path, start=start, end=stop))
    if len({last >> 2 * (n_samples % 4) for last in top[line - 1 :: line]}) > 1:
        raise StoreError(f"{file} has calls for more than the {n_samples:,} samples of its .fam. Restore that.")
