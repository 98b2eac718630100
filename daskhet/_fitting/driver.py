"""Runs one fit: the survey, the solver and the inference, all on one engine."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskhet._data.alignment import aligned
from daskhet._data.location import Location
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.sources import Source
from daskhet._engine.graph import Engine
from daskhet._engine.scheduling import cache_budget, runner_for
from daskhet._fitting import notices
from daskhet._fitting.arguments import check_enough_rows, checked_start, open_sources, structure_of
from daskhet._fitting.checkpoint import Checkpoint
from daskhet._fitting.notices import Wording
from daskhet._fitting.options import AUTO_COVARIANCE_PARAMETERS, Options
from daskhet._fitting.progress import FitProgress, progress_bar
from daskhet._inference import hypotheses
from daskhet._inference.covariance import Covariance, NoCovariance, closing_reductions, covariance
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._kernels.blas import single_threaded_blas
from daskhet._model.design import Design
from daskhet._model.likelihood import LOG_2PI, Likelihood
from daskhet._model.predictor import Predictor
from daskhet._model.restricted import RestrictedLikelihood
from daskhet._model.survey import Data, Survey, take_survey
from daskhet._model.two_step import TwoStep
from daskhet._solvers.loop import SOLVERS, Step, StopRule, Trace, maximize, retry_cautiously
from daskhet._solvers.objective import Point, Want
from daskhet._types import Floats

_OBJECTIVES: dict[str, type[Likelihood]] = {"ml": Likelihood, "reml": RestrictedLikelihood, "twostep": TwoStep}


def fit(
    options: Options,
    arguments: Mapping[str, Any],
    start: Any,
    storage_options: Mapping[str, Any] | None,
    wording: Wording | None = None,
    needs_variance_level: bool = False,
) -> Result:
    """With `needs_variance_level`, the variance gets an intercept unless its columns span one."""
    sources = open_sources(options, arguments, storage_options)
    if wording is None:
        wording = Wording()
        warn_of_minus_nines("y", sources["y"].values)
    structure = structure_of(options, sources)
    widest = max(structure.n_features, structure.n_variance_features)
    one_block_limit = options.one_block_limit(structure.n_params, widest)
    location = None if options.checkpoint is None else Location.of(options.checkpoint, storage_options)

    with runner_for(options.scheduler) as runner, single_threaded_blas(), np.errstate(all="ignore"):
        data = _data(dict(zip(sources, aligned(list(sources.values()), runner.get), strict=True)), structure)
        check_enough_rows(structure, data.matrices[0].n_rows)
        engine = Engine(runner, data.matrices, data.vectors, cache_budget(options.cache))
        engine.n_reads = int(sources["X"].has_unknown_rows)  # counting its rows took a read
        try:
            with progress_bar(options.progress, 100, "Fitting") as bar:
                progress = FitProgress(bar, options.tol)
                engine.after_read = progress.read
                survey = take_survey(engine, data, one_block_limit)
                if needs_variance_level and Predictor.of(survey.variance_blocks, survey.centre, False).constant is None:
                    structure = replace(structure, variance_intercept=True)
                initial = None if start is None else checked_start(start, structure)
                checkpoint = Checkpoint(location, structure, options.method, survey) if location else None
                run = _Fit(options, structure, engine, survey)
                notices.warn_of_dropped_columns(run.design, data, wording)
                point, status = run.estimate(initial, checkpoint, progress)
                degeneracy = run.likelihood.blame(point) if status == "degenerate" else None
                result = run.result(point, status)
        finally:
            engine.release()
    if degeneracy:
        column = run.design.variance.culprit(point.alpha)
        notices.warn_of_degeneracy(degeneracy, None if column is None else wording.column(data, column), wording)
    notices.warn_of_status(status, point, result.n_iter, options.solver)
    notices.warn_of_covariance(result, run.design.estimated)
    return result


def _data(sources: Mapping[str, Source], structure: Structure) -> Data:
    matrices = [sources[name] for name in ("X", "Z") if name in sources]
    vectors = {name: source for name, source in sources.items() if name not in ("X", "Z")}
    variance = structure.variance_features
    if variance is None:
        variance = [structure.n_features + k for k in range(structure.n_variance_features)]
    return Data(matrices, vectors, np.arange(structure.n_features), np.array(variance, np.intp))


class _Fit:
    """What follows the survey."""

    def __init__(self, options: Options, structure: Structure, engine: Engine, survey: Survey) -> None:
        self._options, self._structure = options, structure
        self._cov_type = options.covariance_for(structure.n_params)
        self._n_clusters = survey.n_clusters
        check_enough_rows(structure, survey.n_rows, "rows of positive sample_weight")
        if self._cov_type == "cluster" and min(survey.n_clusters.values()) < 2:
            raise ValueError('groups has only one cluster. Cluster-robust errors need many; try cov_type="robust".')
        self.design = design = Design.of(survey, structure.intercept, structure.variance_intercept)
        if options.method == "reml" and design.total_weight <= design.mean.size:
            raise ValueError(
                f'method="reml" needs more observations ({design.total_weight:g}, the sum of sample_weight or the rows '
                f"of X) than mean parameters ({design.mean.size}). Weights count rows: do not normalize them."
            )
        # Tiny weights make standard errors huge, which must not loosen the stop.
        self._tol = options.tol * min(1.0, float(np.sqrt(design.total_weight / design.n_rows)))
        closing = closing_reductions(design, options.method, self._cov_type)
        self.likelihood = _OBJECTIVES[options.method](engine, design, options.tol, closing)
        self._trace = Trace()
        self._null: Point | None = None

    def estimate(self, start: Floats | None, checkpoint: Checkpoint | None, progress: FitProgress) -> tuple[Point, str]:
        options, design, likelihood = self._options, self.design, self.likelihood
        if isinstance(likelihood, TwoStep):
            point = likelihood.estimate()
            self._trace = Trace(1, [Step(1, point.loglik, point.distance)])
            return point, "degenerate" if point.degeneracy else "converged"

        may_retry = start is None and options.solver == "mm" and design.is_dense
        if checkpoint and (saved := checkpoint.resume()):
            start, self._trace = saved
        solver = SOLVERS[options.solver](likelihood, self._tol)
        if start is None:
            point = likelihood.begin(design.least_squares(), solver.first_read | Want.OPENING)
        else:
            point = likelihood.begin(design.adopt(start), solver.first_read)
        if not np.isfinite(point.loglik):
            raise ValueError(
                "The log-likelihood overflows at the start. "
                + ("Rescale y and the offsets, or fit a variance intercept." if start is None else "Leave start out.")
            )
        if start is None and options.method == "ml":
            self._null = point

        def after_cycle(point: Point) -> None:
            progress.reached(point.loglik, point.distance)
            if checkpoint and checkpoint.is_due():
                checkpoint.write(design.report(point.theta), self._trace)

        after_cycle(point)
        rule = StopRule(self._tol, options.loglik_tol, options.max_iter)
        point, status = maximize(likelihood, solver, point, rule, self._trace, after_cycle)
        if status == "degenerate" and may_retry and self._trace.cycles > 1:
            found = retry_cautiously(likelihood, likelihood.begin(design.least_squares(), Want.NOTHING), rule)
            if found:
                (point, self._trace), status = found, "converged"
        if checkpoint:
            checkpoint.write(design.report(point.theta), self._trace)
        return point, status

    def result(self, point: Point, status: str) -> Result:
        options, design, likelihood = self._options, self.design, self.likelihood
        found, why_no_cov = None, None
        try:
            found = self._covariance(point, status)
        except NoCovariance as reason:
            why_no_cov = str(reason)
        statistics = np.full(len(TESTS), np.nan)
        if not (why_no_tests := hypotheses.why_untestable(design, status)):
            statistics = hypotheses.statistics(likelihood, point, self._null, options.method, found)
        return Result(
            structure=self._structure,
            method=options.method,
            solver=options.solver,
            status=status,
            params=design.report(point.theta),
            loglik=float(-(design.total_weight * LOG_2PI + point.sums["log_variances"] + point.sums["squares"]) / 2),
            n_obs=design.total_weight,
            n_estimated=design.size,
            n_iter=self._trace.cycles,
            n_reads=likelihood.engine.n_reads,
            history=np.array(self._trace.steps, np.float64),
            cov_type=self._cov_type if found else None,
            cov=found.report(design) if found else None,
            why_no_cov=why_no_cov,
            n_clusters=found.n_clusters if found else None,
            statistics=statistics,
            test_df=design.variance.size - 1,
            why_no_tests=why_no_tests,
            cov_rank=found.rank if found else None,
            alias=None if design.estimated.all() else np.concatenate([design.mean.alias, design.variance.alias]),
        )

    def _covariance(self, point: Point, status: str) -> Covariance:
        if status == "degenerate":
            raise NoCovariance("The fit is degenerate: the likelihood has no maximum.")
        if self._options.cov_type is None:
            raise NoCovariance("The model was fitted with cov_type=None.")
        if self._cov_type is None:
            raise NoCovariance(
                f'The model has {self._structure.n_params:,} parameters, too many for cov_type="auto", which stops at '
                f'{AUTO_COVARIANCE_PARAMETERS:,}. Ask for one by name, such as cov_type="observed".'
            )
        return covariance(self.likelihood, point, self._options.method, self._cov_type, self._n_clusters)
