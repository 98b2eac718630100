"""Finds each sample of a matrix among the rows of the trait and the covariates, by identifier."""

from collections.abc import Iterable, Mapping

import pandas as pd

from daskhet._data.row_labels import are_identifiers, as_text, closest_level
from daskhet._errors import warn
from daskhet._types import Indices

_NAME_THE_INDEX = "Use set_index on the column of identifiers, or rename_axis('id') if the index holds them"


def fewest_levels(samples: pd.Index, tables: Iterable[pd.Index] = ()) -> pd.Index:
    """The IID alone, unless it takes the FID too to tell these samples or a table's rows apart."""
    ids = samples.get_level_values(-1)
    is_paired = (own.nlevels == 2 and not any(own.get_level_values(k).is_unique for k in (0, 1)) for own in tables)
    return samples if ids.has_duplicates or any(is_paired) else ids


def match_samples(
    matrix: str, samples: pd.Index, labels: Mapping[str, pd.Index | None], required: bool
) -> dict[str, Indices] | None:
    """For each table, its row of each sample, or -1. None if rows go by position, which `required` rules out."""
    labels = {name: None if index is None else closest_level(index, samples) for name, index in labels.items()}
    samples = as_text(samples)
    known = [as_text(index) for index in labels.values() if index is not None and are_identifiers(index)]
    comparable = [ids for ids in known if ids.nlevels == samples.nlevels]
    if not required and all(ids.equals(samples) or not ids.isin(samples).any() for ids in comparable):
        return None
    if len(known) == sum(index is not None for index in labels.values()) and all(map(samples.equals, known)):
        return None  # there is only one order, so arrays beside them are in it too
    if samples.has_duplicates:
        raise ValueError(
            f"{matrix} has the sample {samples[samples.duplicated()][0]!r} twice. Give each a distinct identifier."
        )
    return {name: _rows(matrix, name, index, samples) for name, index in labels.items()}


def _rows(matrix: str, name: str, index: pd.Index | None, samples: pd.Index) -> Indices:
    if index is None or (index.name is None and isinstance(index, pd.RangeIndex)):
        raise _not_indexed(matrix, name)
    if (index.nlevels, samples.nlevels) == (2, 1) and (joined := as_text(index).map("_".join)).isin(samples).any():
        index = joined  # as PLINK names samples in a VCF or a BGEN file
    if index.nlevels != samples.nlevels:
        fewer = "Keep only the identifiers in it, with droplevel or set_index."
        more = 'Where an IID is repeated, give both, as with set_index(["FID", "IID"]) (--id FID --id IID).'
        fault = f"The index of {name} has {index.nlevels} levels, but {matrix}'s identifiers have {samples.nlevels}."
        raise ValueError(f"{fault} {fewer if index.nlevels > samples.nlevels else more}")
    ids = as_text(index)
    if ids.has_duplicates:
        remedy = "Keep one row for each" + ", or give its FID too" * (ids.nlevels == 1)
        raise ValueError(f"{name} has the sample {ids[ids.duplicated()][0]!r} twice. {remedy}.")
    rows = ids.get_indexer(samples)
    if (rows < 0).all():
        raise ValueError(
            f"No sample of {matrix} is in {name}. {matrix}'s identifiers begin {list(samples[:3])}, and those of "
            f"{name} {list(ids[:3])}. Index the table by the same identifiers, read as text."
        )
    # Row numbers that a filter or a sort has left behind look like the identifiers 1 to n.
    if not are_identifiers(index) and index.min() < max(len(ids), len(samples)):
        if 0 in index and "0" not in samples:
            raise _not_indexed(matrix, name)
        if 0 in index or len(ids) != len(samples) or (rows < 0).any():
            warn(
                f"The index of {name} has no name and may hold row numbers, as after dropna(), but it is matched to "
                f"{matrix}'s sample identifiers. {_NAME_THE_INDEX}."
            )
    return rows


def _not_indexed(matrix: str, name: str) -> ValueError:
    return ValueError(
        f"{name} is not indexed by sample identifier. {_NAME_THE_INDEX}; or pass y and covariates as NumPy arrays in "
        f"the order of {matrix}'s samples."
    )
