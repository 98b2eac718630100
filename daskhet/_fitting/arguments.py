"""From the arguments of `fit` to the sources and the structure of the model."""

import difflib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from daskhet._data.inputs import as_labels, as_matrix, as_vector
from daskhet._data.row_labels import check_pairing, row_labels
from daskhet._data.sources import Source, from_dask, from_memory
from daskhet._fitting.options import Options
from daskhet._inference.result import Structure
from daskhet._model.clusters import GROUPS
from daskhet._types import Floats

_READERS = {"X": as_matrix, "Z": as_matrix, "groups": as_labels}


def open_sources(
    options: Options, arguments: Mapping[str, Any], storage_options: Mapping[str, Any] | None
) -> dict[str, Source]:
    given = {name: data for name, data in arguments.items() if data is not None or name in ("X", "y")}
    if "Z" in given and options.variance_features is not None:
        raise ValueError("Z and variance_features both name the variance's columns. Give only one of them.")
    if options.cov_type == "cluster" and "groups" not in given:
        raise ValueError('cov_type="cluster" needs each row\'s cluster. Pass groups= to fit.')
    if "groups" in given and options.cov_type != "cluster":
        raise ValueError('groups is used only for cluster-robust errors. Set cov_type="cluster", or leave groups out.')
    labels = row_labels(given)
    sources = {name: _READERS.get(name, as_vector)(name, data, storage_options) for name, data in given.items()}
    check_pairing(labels, sources.values())
    if "groups" in sources:
        sources |= _ways_of_clustering(sources["groups"])
    return sources


def _ways_of_clustering(groups: Source) -> dict[str, Source]:
    if not 1 <= groups.width <= len(GROUPS):
        raise ValueError(
            f"groups has {groups.width:,} columns. Give it a row for each observation, and a column for each way of "
            f"clustering, up to {len(GROUPS)}."
        )
    if groups.values is not None:
        return {name: from_memory("groups", column) for name, column in zip(GROUPS, groups.values.T, strict=False)}
    return {name: from_dask("groups", groups.to_dask()[:, k]) for k, name in enumerate(GROUPS[: groups.width])}


def structure_of(options: Options, sources: Mapping[str, Source]) -> Structure:
    X, y, Z = sources["X"], sources["y"], sources.get("Z")
    features = _positions(options.variance_features, X)
    return Structure(
        n_features=X.width,
        feature_names=None if X.names is None else list(X.names),
        variance_features=None if Z else features,
        n_variance_features=Z.width if Z else len(features),
        z_names=list(Z.names) if Z and Z.names is not None else None,
        response_name=y.names[0] if y.names and y.is_named else "y",
        intercept=bool(options.fit_intercept),
        variance_intercept=bool(options.fit_variance_intercept),
        has_offset="offset" in sources,
        has_variance_offset="variance_offset" in sources,
    )


def check_enough_rows(structure: Structure, n_rows: int, which: str = "rows") -> None:
    if structure.n_mean > n_rows:
        raise ValueError(
            f"X gives the mean {structure.n_mean} parameters, which is more than its {which} (n_samples={n_rows}). "
            "Use fewer columns or more rows."
        )


def checked_start(start: Any, structure: Structure) -> Floats:
    try:
        values = np.array(start, np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (structure.n_params,) or not np.isfinite(values).all():
        raise ValueError(
            f"start must hold {structure.n_params} finite numbers in the order of params_: "
            "mean intercept, β, variance intercept, α, without the intercepts that are not fitted."
        )
    return values


def _positions(features: Any, X: Source) -> list[int]:
    if features is None:
        return list(range(X.width))
    if isinstance(features, slice):
        return list(range(X.width)[features])
    wanted = list(features) if np.iterable(features) and not isinstance(features, str) else [features]
    if wanted and all(isinstance(feature, bool | np.bool_) for feature in wanted):
        if len(wanted) != X.width:
            raise ValueError(f"variance_features is a mask of {len(wanted)} values, but X has {X.width} columns.")
        return np.flatnonzero(wanted).tolist()
    positions = [_position(feature, X) for feature in wanted]
    if len(set(positions)) < len(positions):
        repeated = next(k for k in positions if positions.count(k) > 1)
        raise ValueError(f"variance_features names {X.label(repeated)} twice. Name each column once.")
    return positions


def _position(feature: Any, X: Source) -> int:
    if isinstance(feature, Integral) and -X.width <= int(feature) < X.width:
        return int(feature) % X.width
    if not isinstance(feature, str):
        raise ValueError(f"variance_features has {feature!r}, which is no position among the {X.width} columns of X.")
    if X.names is None:
        raise ValueError(f"variance_features has the name {feature!r}, but X has no column names. Give positions.")
    if X.names.count(feature) > 1:
        raise ValueError(f"variance_features has {feature!r}, which names several columns of X. Give positions.")
    if feature not in X.names:
        close = difflib.get_close_matches(feature, X.names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns begin {list(X.names[:10])}."
        raise ValueError(f"variance_features has {feature!r}, which is not a column of X. {hint}")
    return X.names.index(feature)
