"""A fit to arrays: from the arguments of `HetRegressor.fit` to the engine and the structure of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from daskhet._data.alignment import aligned, with_entries_counted
from daskhet._data.inputs import open_sources
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.outcomes import coded, outcomes_of
from daskhet._data.selection import positions_of
from daskhet._data.sources import Source, from_dask, from_memory
from daskhet._engine.engine import ArrayEngine
from daskhet._engine.scheduling import cache_budget, runner_for
from daskhet._errors import warn
from daskhet._families.binary import Binary
from daskhet._fitting import driver
from daskhet._fitting.limits import constant_limits, described
from daskhet._fitting.notices import BY_DEFAULT, Wording, some
from daskhet._fitting.options import Options
from daskhet._fitting.refusals import check_no_variance
from daskhet._inference.result import Part, Result, Structure, column_names
from daskhet._model.clusters import GROUPS
from daskhet._solvers.point import Degeneracy
from daskhet._types import StorageOptions


def fit_arrays(options: Options, arguments: Mapping[str, Any], start: Any, storage_options: StorageOptions) -> Result:
    if arguments["Z"] is not None and options.variance_features is not None:
        raise ValueError("Z and variance_features both name the variance's columns. Give only one of them.")
    options = options.with_groups(arguments["groups"] is not None)
    constants, outcomes = constant_limits(arguments), None
    if isinstance(family := options.distribution(), Binary) and (outcomes := outcomes_of(arguments["y"])):
        arguments = {**arguments, "y": coded(arguments["y"], outcomes)}
    sources = open_sources({name: data for name, data in arguments.items() if name not in constants}, storage_options)
    if "groups" in sources:
        sources |= _ways_of_clustering(sources["groups"])
    warn_of_minus_nines("y", sources["y"].values)
    structure = replace(_structure(options, sources), limits=described(arguments), outcomes=outcomes)
    if isinstance(family, Binary) and arguments["Z"] is None and options.variance_features is None:
        warn(BY_DEFAULT.format("variance_features=[]"))
    with runner_for(options.scheduler) as runner:
        vectors = dict(zip(sources, aligned(list(sources.values()), runner.get), strict=True))
        if (is_weighted := "sample_weight" in vectors) and options.weight_type == "sampling":
            vectors["sample_weight"] = _with_mean_one(vectors["sample_weight"], runner.get)
        matrices = [with_entries_counted(vectors.pop(name), runner.get) for name in ("X", "Z") if name in vectors]
        structure.check_enough_rows(matrices[0].n_rows)
        with ArrayEngine(runner, matrices, vectors, cache_budget(options.cache)) as engine:
            engine.n_reads = int(sources["X"].has_unknown_rows)  # counting its rows took a read
            return driver.fit(
                engine, structure, options, _Wording(matrices), start, storage_options, is_weighted=is_weighted
            ).result


@dataclass(frozen=True)
class _Wording(Wording):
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
        if degeneracy.is_separation:
            return f"The rows are {rows} (counting from 0). Drop them, or leave out the column that sets them apart."
        what = f"{column}, which sets them apart," if column else "the columns that set them apart"
        return f"The rows are {rows} (counting from 0). Drop them, or leave {what} out of Z or variance_features."


def _with_mean_one(weights: Source, scheduler: Any) -> Source:
    """Among the positive ones. Any faults are left for the first read to name."""
    values = weights.to_dask() if weights.values is None else weights.values
    total, count = dask.compute(values.sum(dtype=np.float64), (values > 0).sum(), scheduler=scheduler)
    if not 0 < total < np.inf:
        return weights
    scaled = values[:, 0].astype(np.float64) * (count / total)
    return from_dask("sample_weight", scaled) if weights.values is None else from_memory("sample_weight", scaled)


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
    features = positions_of("variance_features", options.variance_features, X)
    if not (family := options.distribution()).has_variance:
        check_no_variance(
            bool(Z or (features and options.variance_features is not None) or "variance_offset" in sources)
        )
        features = []
    given = {"skew": options.skew_features, "tail": options.tail_features}
    shapes, names = [], column_names(X.names, "x", X.width)
    for name in options.shapes_for(given, "_features"):
        positions = [] if given[name] is None else positions_of(f"{name}_features", given[name], X)
        shapes.append(Part(name, True, positions, [names[k] for k in positions]))
    return Structure(
        n_features=X.width,
        feature_names=None if X.names is None else list(X.names),
        variance_features=None if Z else features,
        n_variance_features=Z.width if Z else len(features),
        z_names=list(Z.names) if Z and Z.names is not None else None,
        response_name=y.names[0] if y.names and y.is_named else "y",
        intercept=bool(options.fit_intercept),
        variance_intercept=bool(options.fit_variance_intercept) and family.has_variance_level,
        has_offset="offset" in sources,
        has_variance_offset="variance_offset" in sources,
        has_weights="sample_weight" in sources,
        shapes=shapes,
    )
