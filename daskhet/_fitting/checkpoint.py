"""Saves a fit's coefficients as it goes. They are all that it needs to resume."""

import time
from typing import Any

import numpy as np

from daskhet._data.documents import from_json, read_document, to_json, understanding, write_document
from daskhet._data.location import Location
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._fitting.options import Options
from daskhet._inference.result import Structure
from daskhet._model.problem import BlocksOfMoments, Problem
from daskhet._solvers.loop import Step, Trace
from daskhet._types import EPSILON, Floats

CHECKPOINT_VERSION = 2
_WORK_PER_WRITE = 4  # a cycle is not saved unless this many times the last write's duration has passed


class Checkpoint:
    def __init__(self, location: Location, structure: Structure, options: Options, problem: Problem) -> None:
        self._location, self._problem = location, problem
        terms = [side.terms for side in problem.sides[: len(problem.shown)]] * problem.has_effects
        shape = "n_features", "variance_features", "n_variance_features", "intercept", "variance_intercept"
        self._model: dict[str, Any] = {"method": options.method, **{name: getattr(structure, name) for name in shape}}
        family = (
            [options.family, options.df and float(options.df), *[options.shape] * bool(options.power)]
            if options.family != "normal"
            else None
        )
        others: dict[str, Any] = {
            "family": family,
            "shapes": [[part.name, part.intercept, part.positions] for part in structure.shapes],
            "limits": structure.limits and [structure.limits, *problem.censored],
        }
        others["effects"] = [[term.penalties.size for term in side] for side in terms]
        others["terms"] = [[term.name for term in side] for side in terms]
        others["ties"] = any(term.tie is not None for side in terms for term in side) and [
            [term.tie for term in side] for side in terms
        ]
        others["weight_type"] = problem.is_survey and options.weight_type
        self._model |= {name: value for name, value in others.items() if value}
        self._n_rows = problem.n_rows
        self._moments, self._slack = np.hstack(list(map(_fingerprint, problem.moments[: len(problem.shown)])))
        if problem.term_sums is not None:
            self._moments = np.append(self._moments, problem.term_sums[0])
            self._slack = np.append(self._slack, 1e-9 * problem.term_sums[1])
        self._next_write = 0.0

    def resume(self) -> tuple[Floats, Trace] | None:
        """The saved parameters and how they were reached, with NaN for any that are not saved; or None."""
        try:
            document = read_document(self._location, "checkpoint", CHECKPOINT_VERSION)
        except StoreNotFoundError:
            return None
        with understanding(self._location, "checkpoint"):
            is_partial = document["version"] == 1 and self._problem.has_effects
            model, n_moments = self._model, self._moments.size - 2 * is_partial
            saved = {"terms": model["terms"]} | document["model"] if is_partial else document["model"]
            if differing := [name for name in model | saved if saved.get(name) != model.get(name)]:
                raise self._refusal(f"another model (it differs in {', '.join(differing)})")
            gaps = np.abs(from_json(document["moments"], (n_moments,)) - self._moments[:n_moments])
            if document["n_rows"] != self._n_rows or not (gaps <= self._slack[:n_moments]).all():
                raise self._refusal("other data")
            history = from_json(document["history"], (-1, 3))
            steps = [Step(int(cycle), float(loglik), float(distance)) for cycle, loglik, distance in history]
            params, trace = from_json(document["params"], (-1,), finite=True), Trace(int(document["cycles"]), steps)
            size = self._problem.report(np.zeros(self._problem.size)).size
            return _migrated(params, self._problem, size) if is_partial else params.reshape(size), trace

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    def write(self, params: Floats, trace: Trace) -> None:
        began = time.monotonic()
        content = {"model": self._model, "n_rows": self._n_rows, "moments": to_json(self._moments)}
        content |= {"params": to_json(params), "cycles": trace.cycles, "history": to_json(trace.steps)}
        try:
            write_document(self._location, "checkpoint", CHECKPOINT_VERSION, content)
        except StoreError as error:
            raise StoreError(f"The checkpoint could not be saved; any earlier one is intact. {error}") from None
        self._next_write = began + (1 + _WORK_PER_WRITE) * (time.monotonic() - began)

    def _refusal(self, what: str) -> StoreError:
        remedy = "Choose another path, or delete that file."
        return StoreError(f"The checkpoint {self._location} belongs to {what}. {remedy}")


def _migrated(saved: Floats, problem: Problem, size: int) -> Floats:
    """With effects, version 1 held only the variance's coefficients: its largest category's, and then its others.

    The ordinary ones among them were of centred columns.
    """
    variance, layout = problem.variance, problem.variance.layout
    n_lead, start = layout.lead.size if layout else 0, problem.mean.reported_size
    ordinary = saved[n_lead : n_lead + variance.reported_size].copy()
    if variance.asked_intercept:
        ordinary[0] -= problem.centres[variance.offered] @ ordinary[1:]
    theta = np.full(problem.size, np.nan)
    if layout:
        order = np.append(layout.lead, layout.rest[variance.n_ordinary :])
        theta[problem.spans[1].start + order] = np.delete(saved, n_lead + np.arange(ordinary.size))
    params = np.append(np.full(size - (~problem.is_ordinary).sum(), np.nan), theta[~problem.is_ordinary])
    params[start : start + ordinary.size] = ordinary
    return params


def _fingerprint(blocks: BlocksOfMoments) -> Floats:
    """Moments that tell data apart whatever its chunks, and how far rounding may move each.

    They are the total weight, then the mean, the spread and the covariance with the response of each column and of the
    response.
    """
    parts = []
    for _, moments in blocks:
        covariances = moments.about(moments.mean).gram[1:, 1:] / moments.total
        spread = np.sqrt(np.abs(np.diag(covariances)))
        blur = 1e-10 * spread + 8 * EPSILON * np.abs(moments.mean)
        values = [moments.mean, spread, covariances[-1]]
        parts.append(np.array([values, [blur, blur, blur * spread[-1] + blur[-1] * spread]]))
    columns = np.concatenate([*(part[..., :-1] for part in parts), parts[0][..., -1:]], axis=2)
    total = blocks[0][1].total
    return np.hstack([[[total], [1e-10 * total]], columns.reshape(2, -1)])
