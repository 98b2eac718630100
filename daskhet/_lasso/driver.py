"""One lasso from start to finish: the first read, the path, the fit to all rows and the variance's level."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import dask
import numpy as np
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from sklearn.exceptions import ConvergenceWarning

from daskhet._data.alignment import with_entries_counted
from daskhet._data.location import Location
from daskhet._data.selection import positions_of
from daskhet._data.sources import Source
from daskhet._data.subjects import Subjects, open_subjects
from daskhet._engine.memory import cache_allowance
from daskhet._engine.scheduling import cache_budget, runner_for
from daskhet._engine.tasks import arithmetic
from daskhet._errors import warn
from daskhet._lasso.checkpoint import LassoCheckpoint, Progress
from daskhet._lasso.columns import Columns
from daskhet._lasso.cores import Cores
from daskhet._lasso.descent import Penalty
from daskhet._lasso.folds import MOST_ROWS, MOST_VALUES, N_FOLDS, Folds
from daskhet._lasso.options import LassoOptions
from daskhet._lasso.path import Follower, OutOfRoom
from daskhet._lasso.points import Observations, Point
from daskhet._lasso.result import LassoResult
from daskhet._lasso.sample import Basis, Sample, check_tables
from daskhet._lasso.schedule import Schedule
from daskhet._lasso.tiles import Tiles
from daskhet._lasso.working import WorkingSet
from daskhet._progress import progress_bar
from daskhet._types import Floats, Indices, StorageOptions

_FEW_HELD_OUT = 20


def fit_lasso(
    options: LassoOptions,
    X: Any,
    tables: Mapping[str, Any],
    storage_options: StorageOptions,
    drops_rows: bool,
    **subsets: Any,
) -> tuple[LassoResult, Source]:
    with runner_for(options.scheduler) as runner:
        tables = {**tables, "validation": options.mask}
        subjects = open_subjects("X", X, tables, runner.get, storage_options, **subsets)
        if not (source := subjects.matrix).width:
            raise ValueError(f"X has 0 feature(s) (shape=({source.n_rows}, 0)) while a minimum of 1 is required.")
        check_tables(subjects, drops_rows)
        sample, (in_variance, unpenalized) = Sample.of(subjects, options), _chosen_columns(options, subjects)
        tiles = Tiles(runner, with_entries_counted(source, runner.get), cache_budget(options.cache))
        cores = Cores(CPU_COUNT if runner.is_remote else runner.threads)
        with tiles, cores, arithmetic(), progress_bar(options.progress, "Lasso", unit="penalties") as bar:
            tiles.after_read = lambda n_reads: bar.set_postfix_str(f"read {n_reads}", refresh=False)
            columns = Columns.survey(tiles, sample.rows, sample.weight, subjects.genotypes is not None)
            problem = _Problem(options, subjects, sample, columns, in_variance, unpenalized, cores)
            checkpoint = None
            if options.checkpoint is not None:
                location = Location.of(options.checkpoint, storage_options)
                checkpoint = LassoCheckpoint(location, options, sample, columns, problem.penalty, problem.unpenalized)

            def after_round(progress: Progress) -> None:
                bar.update(len(progress.steps) - bar.n)
                if checkpoint:
                    checkpoint.write(progress)

            origin, by_folds = Point.origin(problem.rows), problem.folds is not None
            progress = (checkpoint and checkpoint.resume(by_folds)) or Progress(origin, origin, by_folds)
            problem.follow_path(progress, after_round)
            point = problem.conclude(progress)
    if not point.converged:
        warn(
            "The lasso did not converge at its last penalties, as when the variance collapses onto a few rows. "
            "Raise both penalties, or use fewer covariates and variance_features.",
            ConvergenceWarning,
        )
    elif progress.is_cut_short:
        warn(
            "The path ended at penalties where the fit does not converge, before the held-out score had turned. "
            "Lower ones might predict better. Try fewer variance_features, or transform a skewed y.",
            ConvergenceWarning,
        )
    return problem.result(point, progress, subjects), subjects.whole


def _chosen_columns(options: LassoOptions, subjects: Subjects) -> tuple[Indices, Indices]:
    """The variance's, and the unpenalized ones. Variants are named by their identifiers."""
    source, extracted = subjects.whole, subjects.positions
    if subjects.genotypes and (ids := subjects.genotypes.describe((0, source.width)).get("variant_id")) is not None:
        source = replace(source, names=tuple(ids))
    asked = {"variance_features": options.variance_features, "unpenalized": options.unpenalized}
    asked["unpenalized"] = [] if options.unpenalized is None else options.unpenalized
    in_variance, unpenalized = (np.sort(np.array(positions_of(*pair, source), np.intp)) for pair in asked.items())
    if extracted is None:
        return in_variance, unpenalized
    if (left_out := np.setdiff1d(unpenalized, extracted)).size:
        raise ValueError(f"unpenalized has {source.label(left_out[0])}, which extract leaves out. Add it there.")
    return np.flatnonzero(np.isin(extracted, in_variance)), np.searchsorted(extracted, unpenalized)


def _warn_of_lone_rows(subjects: Subjects, line: int, unpenalized: Indices) -> None:
    table = subjects.tables.get("covariates")
    k = table.width if table else 0
    if table and line < k:
        name = f"covariates, {table.label(line)}"
    else:
        name = f"X, {subjects.matrix.label(unpenalized[line - k])}"
    warn(
        f"Unpenalized columns (such as {name}) set fewer than five fitted rows apart, whose variance could vanish. "
        "That difference is left out of the variance. Merge rare levels to avoid this."
    )


class _NoOptimum(Exception):
    """Penalties that had an optimum in some rows have none nearby in others."""


class _Problem:
    def __init__(
        self,
        options: LassoOptions,
        subjects: Subjects,
        sample: Sample,
        columns: Columns,
        in_variance: Indices,
        unpenalized: Indices,
        cores: Cores,
    ) -> None:
        self._columns, self._sample = columns, sample
        allowed = np.zeros((2, columns.spread.size), bool)
        allowed[0] = allowed[1, in_variance] = True
        is_in_variance = allowed[1, unpenalized]
        allowed[:, unpenalized] = allowed[:, columns.spread == 0] = False
        scale = columns.spread if options.standardize else np.sign(columns.spread)
        self.penalty = Penalty(options.l1_ratio, scale, allowed)

        self.unpenalized, values = (unpenalized, unpenalized[is_in_variance]), columns.dense(unpenalized)
        unpenalized_lines = (np.vstack([sample.covariates, lines]) for lines in (values, values[is_in_variance]))
        self._bases = [Basis.of(lines, sample.weight) for lines in unpenalized_lines]
        self._bases[1], parts = self._bases[1].without_lone_directions(~sample.is_held_out)
        if parts is not None:
            _warn_of_lone_rows(subjects, int(parts.argmax()), self.unpenalized[1])
        self._y_centre = sample.y[0] + np.average(sample.y - sample.y[0], weights=sample.weight)
        free = np.vstack([np.ones(sample.y.size), self._bases[0].lines]), self._bases[1].lines
        self.rows = Observations(sample.y - self._y_centre, sample.weight, sample.is_held_out, free)
        if len(free[0]) >= (n_fitted := int((~sample.is_held_out).sum())):
            raise ValueError(
                f"The intercept, covariates and unpenalized columns are {len(free[0])}, which fit the {n_fitted} rows "
                "that are not held out exactly. Use fewer of them."
            )
        self._schedules = self._plan(options)
        self._is_search = bool(self._schedules[-1].n_held_out)
        budget = parse_bytes(dask.config.get("daskhet.working-bytes", cache_allowance()))
        self._working = WorkingSet.of(columns, budget, cores)
        self._follower, self.folds, n = Follower(self._working, self.penalty), None, sample.y.size
        is_small = n <= MOST_ROWS and n * len(scale) <= MOST_VALUES and self._working.capacity == len(scale)
        if options.is_auto and is_small and n >= max(2 * len(free[0]), N_FOLDS):
            assert sample.order is not None
            self.folds = Folds(self._working, self.penalty, self.rows, sample.order % N_FOLDS)
        elif self._is_search and (n_held_out := int(sample.is_held_out.sum())) < _FEW_HELD_OUT:
            warn(
                f"The penalties are chosen by only {n_held_out} held-out rows, so largely by chance. Raise validation."
            )

    def _plan(self, options: LassoOptions) -> list[Schedule]:
        """The way down to the penalties that are given; and then, if one is not, the search for it."""
        given = np.array([options.penalty, options.variance_penalty], np.float64)
        has_columns, is_given, sample = np.asarray(self.penalty.allowed.any(axis=1)), ~np.isnan(given), self._sample
        spreads = (self._columns.spread / np.maximum(self.penalty.scale, 1e-300))[self.penalty.allowed[0]]
        noise = float(spreads.min(initial=1.0) / np.sqrt(self.rows.count()))
        low, high = np.nan_to_num(given), np.where(is_given, given, np.inf)
        fixed = Schedule(low, np.where(has_columns, np.inf, high), has_columns, noise, sample.y.size, 0)
        if not (is_sought := has_columns & ~is_given).any():
            return [fixed]
        if not (n_held_out := int(sample.is_held_out.sum())):
            raise ValueError(
                "No row is held out, so no penalty can be chosen. Raise validation, or give both penalties."
            )
        search = Schedule(low, high, is_sought, noise, sample.y.size - n_held_out, self.rows.count(held_out=True))
        lead_in = replace(fixed, low=np.where(is_sought, np.inf, low), moving=has_columns & is_given)
        return [lead_in, search] if lead_in.moving.any() else [search]

    def follow_path(self, progress: Progress, after_round: Callable[[Progress], None]) -> None:
        rows = self.rows if self._is_search else self.rows.holding_out(False)
        try:
            while True:
                schedule = self._schedules[progress.stage]
                rounds: Iterable[list[Point]] = self._follower.follow(rows, schedule, progress.last, progress.steps)
                if self.folds and progress.by_folds and schedule.n_held_out:  # in one round
                    rounds = [] if progress.steps else [self.folds.search(schedule, progress.last)]
                for points in rounds:
                    for point in points:
                        progress.accept(point)
                    after_round(progress)
                if progress.stage + 1 == len(self._schedules):
                    return
                progress.stage, progress.steps = progress.stage + 1, []
                progress.last = progress.best = replace(progress.last, place=np.inf)
        except OutOfRoom:
            warn(f"The path stopped at the penalty {progress.last.penalties[0]:.3g}. Going on needs {self._more_room}")

    def conclude(self, progress: Progress) -> Point:
        """The fit to all rows. Its own residuals make the variance too small; held-out ones are few and so noisy."""
        best, rows, folds = progress.best, self.rows, self.folds if progress.by_folds else None
        n_rows = rows.count() + rows.count(held_out=True)
        n_held_out = n_rows if folds else rows.count(held_out=True)
        try:
            point = self._settled(rows.holding_out(False), best) if self._is_search else best
            bias = 2 * point.counts.sum() / n_rows
            if bias * np.sqrt(n_held_out / 2) <= 1 or not point.converged:  # within the held-out rows' noise
                return point
            if folds and np.isfinite(level := folds.held_out_level(point)):
                return replace(point, level=level)
            return replace(point, level=(best if self._is_search else self._settled(rows, best)).held_out_level)
        except OutOfRoom:
            cause = f"needs {self._more_room}"
        except _NoOptimum:
            cause = "does not converge, as when the variance collapses onto a few rows. Larger penalties avoid that."
        if progress.by_folds and self._is_search:  # its points are fits to all rows already
            return replace(best, level=best.held_out_level)
        loss = "The held-out rows were left out of the final fit" if self._is_search else "The variance is too small"
        warn(f"{loss}, since one more fit {cause}")
        return replace(best, level=best.held_out_level) if self._is_search else best

    def _settled(self, rows: Observations, start: Point) -> Point:
        if not (point := self._follower.settle(rows, start)).converged and start.converged:
            raise _NoOptimum
        return point

    @property
    def _more_room(self) -> str:
        return (
            f"more than the {self._working.capacity:,} columns that {format_bytes(self._working.budget)} can hold. "
            "Allow more with dask.config.set({'daskhet.working-bytes': '8GiB'}), or DASK_DASKHET__WORKING_BYTES=8GiB."
        )

    def result(self, point: Point, progress: Progress, subjects: Subjects) -> LassoResult:
        k, positions = len(self._sample.covariates), np.union1d(point.columns, self.unpenalized[0])
        effects, of_covariates = np.zeros((2, positions.size)), np.zeros((2, k))
        effects[:, np.searchsorted(positions, point.columns)] = point.effects
        levels: Floats = np.array([self._y_centre + point.free[0, 0], point.level])
        for line, (basis, free) in enumerate(zip(self._bases, (point.free[0, 1:], point.free[1]), strict=True)):
            of_covariates[line], own = np.split(basis.coefficients(free), [k])
            effects[line, np.searchsorted(positions, self.unpenalized[line])] = own
            levels[line] -= of_covariates[line] @ basis.centre[:k]
        covariates, width = subjects.tables.get("covariates"), subjects.matrix.width
        return LassoResult(
            n_features=subjects.whole.width,
            columns=positions if subjects.positions is None else subjects.positions[positions],
            labels={name: own[positions].tolist() for name, own in subjects.describe((0, width)).items()},
            centres=self._columns.missing.fill[positions],
            effects=effects,
            levels=levels,
            covariate_names=list(covariates.names) if covariates and covariates.names and covariates.is_named else None,
            covariate_effects=of_covariates,
            are_calls=self._columns.are_calls,
            penalties=point.penalties,
            steps=progress.steps,
            converged=point.converged,
            n_reads=round(self._columns.tiles.n_reads),
        )
