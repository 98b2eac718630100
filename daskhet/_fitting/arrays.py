"""A fit to arrays: from the arguments of `HetRegressor.fit` to the engine and the structure of the model."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from daskhet._data.alignment import aligned, with_entries_counted
from daskhet._data.inputs import open_sources
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.sources import Source, from_dask, from_memory
from daskhet._engine.engine import ArrayEngine
from daskhet._engine.scheduling import cache_budget, runner_for
from daskhet._fitting import driver
from daskhet._fitting.limits import constant_limits, described
from daskhet._fitting.notices import some
from daskhet._fitting.options import Options
from daskhet._inference.result import Result, Structure
from daskhet._model.clusters import GROUPS
from daskhet._solvers.objective import Degeneracy


def fit_arrays(
    options: Options,
    arguments: Mapping[str, Any],
    start: Any,
    storage_options: Mapping[str, Any] | None,
) -> Result:
    if arguments["Z"] is not None and options.variance_features is not None:
        raise ValueError("Z and variance_features both name the variance's columns. Give only one of them.")
    options = options.with_groups(arguments["groups"] is not None)
    constants = constant_limits(arguments)
    sources = open_sources({name: data for name, data in arguments.items() if name not in constants}, storage_options)
    if "groups" in sources:
        sources |= _ways_of_clustering(sources["groups"])
    warn_of_minus_nines("y", sources["y"].values)
    structure = replace(_structure(options, sources), limits=described(arguments))
    with runner_for(options.scheduler) as runner:
        vectors = dict(zip(sources, aligned(list(sources.values()), runner.get), strict=True))
        matrices = [with_entries_counted(vectors.pop(name), runner.get) for name in ("X", "Z") if name in vectors]
        structure.check_enough_rows(matrices[0].n_rows)
        with ArrayEngine(runner, matrices, vectors, cache_budget(options.cache)) as engine:
            engine.n_reads = int(sources["X"].has_unknown_rows)  # counting its rows took a read
            return driver.fit(engine, structure, options, _Wording(matrices), start, storage_options)


@dataclass(frozen=True)
class _Wording:
    matrices: Sequence[Source]

    def column(self, position: int) -> str:
        X = self.matrices[0]
        source, column = (X, position) if position < X.width else (self.matrices[1], position - X.width)
        return f"{source.argument} {source.label(column)}"

    def row(self, number: int) -> str:
        return f"row {number}"

    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        if not degeneracy.rows:
            return "If y is an exact function of X, there is no variance to model; else use fewer columns or more rows."
        rows = some(list(map(str, degeneracy.rows)), degeneracy.n_rows)
        if degeneracy.is_censored:
            return f"The rows are {rows} (counting from 0). Drop them, or leave out the column that sets them apart."
        what = f"{column}, which sets them apart," if column else "the columns that set them apart"
        return f"The rows are {rows} (counting from 0). Drop them, or leave {what} out of Z or variance_features."


def _ways_of_clustering(groups: Source) -> dict[str, Source]:
    if not 1 <= groups.width <= len(GROUPS):
        raise ValueError(
            f"groups has {groups.width:,} columns. Give it a row for each observation, and a column for each way of "
            f"clustering, up to {len(GROUPS)}."
        )
    if groups.values is not None:
        return {name: from_memory("groups", column) for name, column in zip(GROUPS, groups.values.T, strict=False)}
    return {name: from_dask("groups", groups.to_dask()[:, k]) for k, name in enumerate(GROUPS[: groups.width])}


def _structure(options: Options, sources: Mapping[str, Source]) -> Structure:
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
