"""Opens genotypes that name their samples and variants: PLINK files, VCF Zarr, and stores written from either."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from daskhet._data.documents import understanding
from daskhet._data.location import Location
from daskhet._data.plink import Plink, bed_files
from daskhet._data.sources import Source
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._types import Array, Span, StorageOptions

_ATTRIBUTE, _VERSION = "daskhet-genotypes", 1
_ONE_STORE = "Several stores cannot be read as one: give vcf2zarr all of the VCF files together."
_OTHER_FORMATS = (".pgen", ".bgen", ".vcf", ".vcf.gz", ".bcf", ".ped", ".csv", ".tsv", ".parquet")


class Genotypes(Protocol):
    @property
    def source(self) -> Source:
        """Samples by variants: counts of the allele `alt`, with -1 for a missing call."""

    def sample_ids(self) -> pd.Index | None: ...

    def describe(self, variants: Span) -> dict[str, Array]:
        """Those of `variant_id`, `contig`, `position`, `ref`, `alt` and `counted_allele` that it has."""


def open_genotypes(argument: str, data: Any, storage_options: StorageOptions = None) -> Genotypes | None:
    """None for any other data."""
    if isinstance(data, list | tuple) and data and all(isinstance(own, str | os.PathLike) for own in data):
        beds = [_as_bed(own, storage_options) for own in data]
        if not any(beds) and not any(str(own).rstrip("/").endswith((".zarr", ".vcz")) for own in data):
            return None
        if not all(beds):
            raise ValueError(f"{argument} is a list of paths, so each must be a PLINK .bed file. {_ONE_STORE}")
        return Plink(argument, [file for bed in filter(None, beds) for file in bed_files(argument, bed)])
    is_path, zarr = isinstance(data, str | os.PathLike), sys.modules.get("zarr")
    if is_path and (bed := _as_bed(data, storage_options)):
        return Plink(argument, bed_files(argument, bed))
    if not is_path and not (zarr and isinstance(data, zarr.Array | zarr.Group)):
        return None
    from daskhet._data import store, vcf  # Zarr is slow to import

    if is_path and str(data).lower().endswith(_OTHER_FORMATS):
        raise ValueError(
            f"{argument}: {Location.of(data)} cannot be read by columns. Make a store of a table with daskhet convert, "
            "and PLINK 1 files of other genotypes with plink2 --make-bed."
        )
    try:
        node, location = store.opened(argument, data, storage_options)
    except StoreNotFoundError:
        remedy = _ONE_STORE if "*" in str(data) else "Check the path."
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
    """Whether it is PLINK's or a VCF Zarr store, and so no table."""
    location = Location.of(path)
    return bool(_as_bed(path, None)) or (not location.is_web and location.child("call_genotype").exists())


def _as_bed(path: Any, storage_options: StorageOptions) -> Location | None:
    location = Location.of(path, storage_options)
    if location.url.endswith((".bed", ".bim", ".fam")):
        return Location(location.url[:-3] + "bed", location.options)
    # PLINK's own --bfile takes the name without its suffix.
    is_stem = location.is_local and not os.path.exists(location.url) and os.path.isfile(f"{location.url}.bed")
    return Location(f"{location.url}.bed") if is_stem else None


def as_attributes(genotypes: Genotypes) -> dict[str, Any]:
    """What a store of their calls keeps beside them."""
    ids, variants = genotypes.sample_ids(), genotypes.describe((0, genotypes.source.width))
    samples = {} if ids is None else {name: ids.get_level_values(name).tolist() for name in ids.names}
    record = {"version": _VERSION, "samples": samples, "variants": {k: own.tolist() for k, own in variants.items()}}
    return {"missing_value": -1, _ATTRIBUTE: record}


@dataclass(frozen=True)
class StoredGenotypes:
    source: Source
    samples: pd.DataFrame
    variants: pd.DataFrame

    @classmethod
    def of(cls, source: Source, record: Mapping[str, Any], location: Location) -> "StoredGenotypes":
        if record["version"] > _VERSION:
            raise StoreError(f"The store {location} was written by a newer daskhet. Upgrade daskhet to read it.")
        samples, variants = pd.DataFrame(record["samples"], dtype=object), pd.DataFrame(record["variants"])
        if len(samples) not in (0, source.n_rows) or len(variants) not in (0, source.width) or source.dtype != np.int8:
            raise ValueError("its samples or variants are not those of its calls")
        return cls(source, samples, variants)

    def sample_ids(self) -> pd.Index | None:
        return None if self.samples.empty else self.samples.set_index(list(self.samples)).index

    def describe(self, variants: Span) -> dict[str, Array]:
        return {name: values.to_numpy() for name, values in self.variants.iloc[slice(*variants)].items()}
