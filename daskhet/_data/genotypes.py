"""Opens genotypes that name their samples and variants: PLINK and BGEN files, VCF Zarr, and stores of those."""

import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from daskhet._data.bgen import open_bgen
from daskhet._data.documents import understanding
from daskhet._data.location import Location
from daskhet._data.pgen import open_pgen
from daskhet._data.plink import open_bed
from daskhet._data.sources import Source
from daskhet._data.variant_files import VariantFiles, matching_files
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._types import Array, Span, StorageOptions

_ATTRIBUTE = "daskhet-genotypes"
_VERSIONS = {"int8": 1, "float32": 2}  # of calls, and of dosages
_ONE_STORE = "Several stores cannot be read as one: give vcf2zarr all of the VCF files together."
_OPENERS = {"bed": open_bed, "pgen": open_pgen, "bgen": open_bgen}
_MAIN_SUFFIXES = {"bim": "bed", "fam": "bed", "pvar": "pgen", "psam": "pgen"} | {name: name for name in _OPENERS}
_OTHER_FORMATS = (".vcf", ".vcf.gz", ".bcf", ".ped", ".csv", ".tsv", ".parquet")


class Genotypes(Protocol):
    @property
    def source(self) -> Source:
        """Samples by variants: counts of the allele `alt`, with -1 for a missing call; or dosages, with NaN."""

    def sample_ids(self) -> pd.Index | None: ...

    def describe(self, variants: Span) -> dict[str, Array]:
        """Those of `variant_id`, `contig`, `position`, `ref`, `alt` and `counted_allele` that it has."""


def open_genotypes(argument: str, data: Any, storage_options: StorageOptions = None) -> Genotypes | None:
    """None for any other data."""
    if isinstance(data, list | tuple) and data and all(isinstance(own, str | os.PathLike) for own in data):
        files = [_as_main_file(path, storage_options) for path in data]
        if not any(files) and not any(str(path).rstrip("/").endswith((".zarr", ".vcz")) for path in data):
            return None
        if not all(files):
            raise ValueError(
                f"{argument} is a list of paths, so each must be a PLINK .bed file, a .pgen or a .bgen. {_ONE_STORE}"
            )
        return _open_files(argument, filter(None, files))
    is_path, zarr = isinstance(data, str | os.PathLike), sys.modules.get("zarr")
    if is_path and (file := _as_main_file(data, storage_options)):
        return _open_files(argument, [file])
    if not is_path and not (zarr and isinstance(data, zarr.Array | zarr.Group)):
        return None
    from daskhet._data import store, vcf  # Zarr is slow to import

    if is_path and str(data).lower().endswith(_OTHER_FORMATS):
        raise ValueError(
            f"{argument}: {Location.of(data)} cannot be read by columns. Make a store of a table with daskhet convert, "
            "and PLINK files of other genotypes with plink2 --make-pgen or --make-bed."
        )
    try:
        node, location = store.opened(argument, data, storage_options)
    except StoreNotFoundError:
        remedy = f"End a glob in .bed, .pgen or .bgen. {_ONE_STORE}" if "*" in str(data) else "Check the path."
        raise StoreNotFoundError(
            f"{argument}: there is no Zarr array or PLINK .bed file at {Location.of(data)}. {remedy}"
        ) from None
    if not hasattr(node, "shape"):
        return vcf.VcfZarr(argument, node, location)
    if (record := node.attrs.get(_ATTRIBUTE)) is None:
        return None
    with understanding(location, "store of genotypes"):
        return StoredGenotypes.of(store.from_store(argument, node, location), record, location)


def is_genotype_file(path: str) -> bool:
    """Whether it is PLINK's, BGEN or a VCF Zarr store, and so no table."""
    location = Location.of(path)
    return bool(_as_main_file(path, None)) or (not location.is_web and location.child("call_genotype").exists())


def _open_files(argument: str, patterns: Iterable[Location]) -> Genotypes:
    files = [file for pattern in patterns for file in matching_files(argument, pattern)]
    return VariantFiles(argument, [_OPENERS[file.url.rpartition(".")[2]](file) for file in files])


def _as_main_file(path: Any, storage_options: StorageOptions) -> Location | None:
    location = Location.of(path, storage_options)
    stem, dot, suffix = location.url.rpartition(".")
    if dot and suffix in _MAIN_SUFFIXES:
        return Location(f"{stem}.{_MAIN_SUFFIXES[suffix]}", location.options)
    if not location.is_local or os.path.exists(location.url):
        return None
    # PLINK's own --bfile and --pfile take the name without its suffix.
    return next((Location(name) for suffix in _OPENERS if os.path.isfile(name := f"{location.url}.{suffix}")), None)


def as_attributes(genotypes: Genotypes) -> dict[str, Any]:
    """What a store of their calls keeps beside them."""
    ids, variants = genotypes.sample_ids(), genotypes.describe((0, genotypes.source.width))
    samples = {} if ids is None else {name: ids.get_level_values(name).tolist() for name in ids.names}
    version, labels = (
        _VERSIONS[genotypes.source.dtype.name],
        {name: values.tolist() for name, values in variants.items()},
    )
    record = {"version": version, "samples": samples, "variants": labels}
    return ({"missing_value": -1} if version == 1 else {}) | {_ATTRIBUTE: record}


@dataclass(frozen=True)
class StoredGenotypes:
    source: Source
    samples: pd.DataFrame
    variants: pd.DataFrame

    @classmethod
    def of(cls, source: Source, record: Mapping[str, Any], location: Location) -> "StoredGenotypes":
        if record["version"] > max(_VERSIONS.values()):
            raise StoreError(f"The store {location} was written by a newer daskhet. Upgrade daskhet to read it.")
        samples, variants = pd.DataFrame(record["samples"], dtype=object), pd.DataFrame(record["variants"])
        fits = len(samples) in (0, source.n_rows) and len(variants) in (0, source.width)
        if not fits or _VERSIONS.get(source.dtype.name) != record["version"]:
            raise ValueError("its samples or variants are not those of its calls")
        return cls(source, samples, variants)

    def sample_ids(self) -> pd.Index | None:
        return None if self.samples.empty else self.samples.set_index(list(self.samples)).index

    def describe(self, variants: Span) -> dict[str, Array]:
        return {name: values.to_numpy() for name, values in self.variants.iloc[slice(*variants)].items()}
