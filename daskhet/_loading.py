"""Reads a saved model."""

import os
from typing import Any

from daskhet._data.documents import read_document, understanding
from daskhet._data.location import Location
from daskhet._estimator import HetRegressor
from daskhet._results import MODEL_VERSION
from daskhet._types import StorageOptions


def load(path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> Any:
    """Read a model that `save` wrote, in this or any earlier version. The file is JSON, and nothing in it is run."""
    location = Location.of(path, storage_options)
    document = read_document(location, "model", MODEL_VERSION)
    with understanding(location, "model"):
        if document["kind"] == "formula":
            from daskhet._formula.model import FormulaModel  # formulaic is slow to import

            return FormulaModel._from_document(document)
        if document["kind"] == "lasso":
            from daskhet._lasso.estimator import HetLasso

            return HetLasso._from_document(document)
        return {"matrix": HetRegressor}[document["kind"]]._from_document(document)
