"""Reads PLINK's phenotype and covariate files, and its lists of samples and variants."""

import io
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskhet._data.location import Location
from daskhet._data.plink import decompressed
from daskhet._errors import StoreError
from daskhet._types import StorageOptions

_HEADER = re.compile(r"#?(FID[ \t]+)?IID(\s|$)")
_MISSING = ("NA", "na", "Na", "NaN", "nan", "NAN", "NONE", "")
_NOT_VALUES = ("SID", "PAT", "MAT")


def text_of(data: Any, storage_options: StorageOptions) -> tuple[Location, str] | None:
    """None unless `data` is the path of a file. A store is a folder."""
    if not isinstance(data, str | os.PathLike):
        return None
    location = Location.of(data, storage_options)
    filesystem, path = location.filesystem()
    if location.url.rstrip("/").endswith((".zarr", ".zip")) or not location.attempt(
        "read", lambda: filesystem.isfile(path)
    ):
        return None
    return location, re.sub(r"\A(##.*\n|\s*\n)*", "", decompressed(location).decode("utf-8-sig", "replace"))


def read_fields(location: Location, text: str, first: str) -> pd.DataFrame:
    """Cells as text, indexed by IID, or by FID and IID. Without a header, columns are `first` with a number."""
    text = re.sub(r"\AID_1(\s+)ID_2(.*\n).*\n", r"FID\1IID\2", text)  # a .sample has a line of types
    has_header = _HEADER.match(text)
    is_tabbed = has_header and " " not in has_header[0] and "\t" in has_header[0]  # then a cell may be empty
    as_text = {"dtype": object, "na_filter": False, "quoting": 3, "header": None}
    try:
        table = pd.read_csv(io.StringIO(text), sep="\t" if is_tabbed else r"\s+", **as_text)
        if not is_tabbed and (table.iloc[:, -1] == "").any():
            raise ValueError("some lines have fewer fields")
    except ValueError as error:
        raise StoreError(f"{location} is not a table in PLINK's form ({str(error).strip()}). Correct it.") from None
    if has_header:
        table = table[1:].set_axis([name.lstrip("#") for name in table.iloc[0]], axis=1)
    elif table.shape[1] == 1:
        table.columns = ["IID"]
    else:
        known = ["FID", "IID", *["PAT", "MAT", "SEX"] * location.url.endswith(".fam")][: table.shape[1]]
        table.columns = [*known, *(f"{first}{k + 1}" for k in range(table.shape[1] - len(known)))]
    unused = [*_NOT_VALUES, *["missing"] * location.url.endswith(".sample"), *["SEX", "sex"] * (first == "PHENO")]
    return table.set_index([name for name in ("FID", "IID") if name in table]).drop(columns=unused, errors="ignore")


def read_values(argument: str, location: Location, text: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    return as_values(
        argument, location, read_fields(location, text, "COVAR" if argument == "covariates" else "PHENO"), (), names
    )


def as_values(
    argument: str,
    location: Location,
    fields: pd.DataFrame,
    missing: Iterable[str] = (),
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """As in PLINK, -9 and NA are missing. A covariate of words becomes an indicator for each level but the first.

    With the `names` of a fit's covariates, its levels are those.
    """
    if fields.columns.has_duplicates:
        raise StoreError(
            f"{location} has two columns named {fields.columns[fields.columns.duplicated()][0]!r}. Rename one."
        )
    columns, codes = {}, [-9, *pd.to_numeric(list(missing), errors="coerce")]
    for name, cells in fields.items():
        cells = cells.mask(cells.isin([*_MISSING, *missing]))
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        if (words := cells[numbers.isna() & cells.notna()]).empty:
            columns[name] = numbers.mask(numbers.isin(codes))
        elif argument != "covariates" or (numbers.notna() & (numbers != -9)).any():
            raise StoreError(
                f"{argument}: column {name!r} of {location} has {words.iloc[0]!r}, which is not a number. Write NA for "
                "a missing value. A header must start with FID and IID, or with IID."
            )
        else:
            is_missing = cells.isna() | (numbers == -9)
            fitted = [label.partition("=")[2] for label in names or () if label.startswith(f"{name}=")]
            if fitted and (others := set(words) - set(fitted)) and (len(others) > 1 or min(others) > min(fitted)):
                raise StoreError(
                    f"Column {name!r} of {location} has the level {max(others)!r}, which is new. Make it NA."
                )
            for level in fitted or sorted(set(words))[1:]:
                columns[f"{name}={level}"] = np.where(is_missing, np.nan, cells == level)
    if not columns:
        raise StoreError(
            f"{argument}: {location} has no values after its FID and IID. Separate its fields with tabs or spaces, or "
            "read it with pandas and index it by sample."
        )
    return pd.DataFrame(columns, fields.index)
