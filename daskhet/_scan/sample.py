"""The rows of G that a scan uses, with their trait and covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.sources import Source
from daskhet._data.subjects import Subjects
from daskhet._types import Floats, Indices


@dataclass(frozen=True)
class Sample:
    genotypes: Source
    rows: Indices | None  # the rows of G that have a trait, unless that is all of them
    y: Floats
    covariates: pd.DataFrame

    @classmethod
    def of(cls, subjects: Subjects) -> "Sample":
        if not subjects.matrix.width:
            raise ValueError("G has no columns, so there is nothing to scan.")
        rows, source = subjects.complete_rows(), subjects.tables.get("covariates")
        values = subjects.values["covariates"][rows] if source else np.empty((rows.size, 0))
        for k in range(values.shape[1]):  # the covariates' fit warns of y
            warn_of_minus_nines(f"covariates, {subjects.tables['covariates'].label(k)},", values[:, k])
        covariates = pd.DataFrame(values, columns=source.names if source else None)
        everyone = rows.size == subjects.matrix.n_rows
        return cls(subjects.matrix, None if everyone else rows, subjects.values["y"][rows, 0], covariates)
