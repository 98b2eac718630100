"""Reads PLINK 1 files in place: the calls of a .bed, with the samples of its .fam and the variants of its .bim."""

import io
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from daskhet._data.location import Location, natural_order
from daskhet._data.patterns import files_of, split_pattern
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.readers import Blocks, overlapping
from daskhet._data.sources import Source, regular
from daskhet._data.stamps import Stamp
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._kernels.genotypes import unpack_calls
from daskhet._types import Array, Indices, Span

_MAGIC = b"\x6c\x1b\x01"
_CHUNK_CALLS, _MOST_CHUNK_VARIANTS = 16 << 20, 4096
_REMOTE_GAP_BYTES = 1 << 20  # a request costs about as much as this many bytes that are not wanted


@dataclass(frozen=True, repr=False)
class BedCalls:
    """Counts of each variant's first allele, with -1 for a missing call."""

    files: Sequence[Location]
    edges: Sequence[int]  # of the files' variants
    n_samples: int
    stamp: Stamp

    def __repr__(self) -> str:
        return f"<calls of {self.files[0]}>"

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        packed = self.packed(np.arange(*columns))
        for rows in pairwise(edges):
            yield [(columns[0], unpacked(packed, rows).T)]

    def packed(self, positions: Indices) -> Array:
        """A line of bytes for each of these variants, which are in order."""
        self.stamp.check()
        lines = np.empty((positions.size, -(-self.n_samples // 4)), np.uint8)
        for k in overlapping(self.edges, (positions[0], positions[-1] + 1)):
            start, stop = np.searchsorted(positions, self.edges[k : k + 2])
            if start < stop:
                _read_lines(self.files[k], positions[start:stop] - self.edges[k], lines[start:stop])
        return lines


def unpacked(packed: Array, rows: Span) -> Array:
    """Some samples' calls, as variants by samples."""
    first, stop = rows[0] // 4, -(-rows[1] // 4)
    words = np.empty((len(packed), stop - first), "<u4")
    unpack_calls(packed, first, words)
    return words.view(np.int8)[:, rows[0] - 4 * first : rows[1] - 4 * first]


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


def bed_files(argument: str, location: Location) -> list[Location]:
    """The file itself, or the matches of a glob, with chr2 before chr10."""
    if location.exists():
        return [location]
    filesystem, path = location.filesystem()
    root, pattern = split_pattern(filesystem, path)
    names = location.attempt("list", lambda: files_of(filesystem, root, pattern)) if pattern else {}
    matches = sorted((f"{root}/{name}" for name in names), key=natural_order)
    if not matches:
        raise StoreNotFoundError(f"{argument}: there is no file at {location}. Check the path.")
    urls = matches if location.is_local else map(filesystem.unstrip_protocol, matches)
    return [Location(url, location.options) for url in urls]


class Plink:
    def __init__(self, argument: str, files: Sequence[Location]) -> None:
        if len({file.url for file in files}) < len(files):
            raise ValueError(f"{argument} names a .bed file twice. Name each once.")
        self._people = _read_samples(files[0])
        for file in files[1:]:
            if not np.array_equal(_read_samples(file), self._people):
                raise ValueError(
                    f"The samples of {file} are not those of {files[0]}, in the same order. Write every file with the "
                    "same samples, as with PLINK's --keep and --indiv-sort."
                )
        self._variants = [_read_variants(file) for file in files]
        n_samples, widths = len(self._people), [len(own["variant_id"]) for own in self._variants]
        for file, width in zip(files, widths, strict=True):
            _check_bed(file, n_samples, width)
        chunk_width = int(np.clip(_CHUNK_CALLS // n_samples, 1, _MOST_CHUNK_VARIANTS))
        chunks = (n_samples,), tuple(size for width in widths for size in regular(width, chunk_width))
        reader = BedCalls(
            files, [0, *accumulate(widths)], n_samples, Stamp([file.url for file in files if file.is_local])
        )
        on_driver, in_place = files[0].url.startswith("memory://"), all(file.is_local for file in files)
        self.source = Source(argument, np.dtype(np.int8), chunks, reader=reader, on_driver=on_driver, in_place=in_place)

    def sample_ids(self) -> pd.Index:
        return pd.MultiIndex.from_arrays(self._people.T, names=["FID", "IID"])

    def describe(self, variants: Span) -> dict[str, Array]:
        return {name: values[slice(*variants)] for name, values in self._described.items()}

    @cached_property
    def _described(self) -> dict[str, Array]:
        return {name: np.concatenate([own[name] for own in self._variants]) for name in self._variants[0]}


def _read_samples(bed: Location) -> Array:
    fields = _read_fields(bed, "fam", "the family, sample, parents, sex and any phenotypes", range(5, 10**6))
    if "IID" in fields:
        return np.column_stack([fields.get("FID", np.full(len(fields["IID"]), "0", object)), fields["IID"]])
    # Any other header shows by a word for the sex.
    has_header = len(fields[4][0]) > 2 and all(len(sex) <= 2 for sex in fields[4][1:])
    return np.column_stack([fields[0], fields[1]])[int(has_header) :]


def _read_variants(bed: Location) -> dict[str, Array]:
    fields = _read_fields(bed, "bim", "the chromosome, name, any centimorgans, position and alleles", (5, 6))
    by_name = {"CHROM", "ID", "POS", "ALT", "REF"} <= fields.keys()
    keys = ("CHROM", "ID", "POS", "ALT", "REF") if by_name else (*list(fields)[:2], *list(fields)[-3:])
    contig, name, position, first, second = map(fields.__getitem__, keys)
    try:
        position = position.astype(np.float64).astype(np.int64)  # R writes 1e+05
    except ValueError as error:
        raise StoreError(f"The .bim of {bed} must have a position before its alleles ({error}). Correct it.") from None
    alleles = {"ref": second, "alt": first, "counted_allele": first}
    return {"variant_id": name, "contig": contig, "position": position, **alleles}


def _read_fields(bed: Location, suffix: str, wanted: str, counts: Container[int]) -> dict[Any, Array]:
    """By their numbers, or by their names under a header of PLINK 2."""
    file = Location(bed.url[:-3] + suffix, bed.options)
    if not file.exists():
        raise StoreNotFoundError(f"{bed} needs the file {file} beside it. Put it there.")
    content = re.sub(rb"\A(\xef\xbb\xbf)?(#(?![FI]ID\s|CHROM\s).*\n)*", b"", file.read_bytes())  # comments
    has_names = re.match(rb"#(IID|FID|CHROM)\s|FID\s+IID\s", content)
    # As text, so that 007 stays 007 and NA is a name.
    as_text = {"dtype": object, "na_filter": False, "quoting": 3, "encoding_errors": "replace"}
    try:
        table = pd.read_csv(io.BytesIO(content), sep=r"\s+", header=None, **as_text).to_numpy()
        if (table.shape[1] not in counts and not (has_names and suffix == "fam")) or (table[:, -1] == "").any():
            raise ValueError("some lines have more or fewer fields")
    except ValueError as error:
        raise StoreError(
            f"Each line of {file} must have {wanted} ({str(error).strip()}). Write it again with PLINK's --make-bed."
        ) from None
    names = [name.lstrip("#") for name in table[0]] if has_names else range(table.shape[1])
    return dict(zip(names, table[bool(has_names) :].T, strict=True))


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
