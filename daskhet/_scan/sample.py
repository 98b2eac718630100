"""The rows of G that a scan uses, with their traits, covariates and groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.sources import Source
from daskhet._data.subjects import Subjects
from daskhet._errors import warn
from daskhet._types import Floats, Indices

_FEW_GROUPS = 200


@dataclass(frozen=True)
class Sample:
    genotypes: Source
    rows: Indices  # with each group's together
    traits: Floats  # a line for each, with NaN where it is missing
    names: list[str] | None  # of the traits, if there are several
    covariates: pd.DataFrame
    groups: Floats | None

    @classmethod
    def of(cls, subjects: Subjects) -> "Sample":
        if not subjects.matrix.width:
            raise ValueError("G has no columns, so there is nothing to scan.")
        rows, source, groups = subjects.complete_rows(), subjects.tables.get("covariates"), None
        if "groups" in subjects.values:
            rows = rows[np.argsort(subjects.values["groups"][rows, 0], kind="stable")]
            _check_groups(groups := subjects.values["groups"][rows, 0])
        values = subjects.values["covariates"][rows] if source else np.empty((rows.size, 0))
        for k in range(values.shape[1]):  # the covariates' fit warns of y
            warn_of_minus_nines(f"covariates, {subjects.tables['covariates'].label(k)},", values[:, k])
        covariates = pd.DataFrame(values, columns=source.names if source else None)
        traits = subjects.values["y"][rows].T
        names = list(subjects.tables["y"].names or map(str, range(len(traits)))) if len(traits) > 1 else None
        if names and (twice := [name for name in names if names.count(name) > 1]):
            raise ValueError(f"y has two traits named {twice[0]!r}. Rename one.")
        return cls(subjects.matrix, rows, traits, names, covariates, groups)

    def label(self, trait: int) -> str:
        return f"y, column {self.names[trait]!r}," if self.names else "y"


def group_numbers(groups: Any) -> Any:
    """Labels of any type as numbers, with NaN for a missing one. A series keeps its index."""
    if groups is None:
        return None
    groups = groups.compute() if hasattr(groups, "compute") else groups
    groups = groups.to_pandas() if hasattr(groups, "to_pandas") else groups
    if isinstance(groups, str) or np.shape(groups)[1:] not in ((), (1,)):
        raise ValueError(
            "groups must hold one label for each sample, such as its family. Pass a series or an array, "
            "such as the column FID of the .fam."
        )
    codes = pd.factorize(np.asarray(groups, object if isinstance(groups, list) else None).ravel())[0]
    numbers = np.where(codes < 0, np.nan, codes)
    return pd.Series(numbers, groups.index) if isinstance(groups, pd.Series | pd.DataFrame) else numbers


def _check_groups(groups: Floats) -> None:
    sizes = np.unique(groups, return_counts=True)[1]
    remedy = "Give each unrelated person a group of their own, and make sites or batches covariates."
    if sizes.size < 3:
        raise ValueError(f"groups has only {sizes.size} distinct labels, as when every FID is 0. {remedy}")
    if (count := sizes.sum() ** 2 / (sizes @ sizes)) < _FEW_GROUPS:
        warn(f"The groups count as only {count:.0f} of equal size, which is too few for small p-values. {remedy}")
