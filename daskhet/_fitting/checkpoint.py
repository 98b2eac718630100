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

CHECKPOINT_VERSION = 1
_WORK_PER_WRITE = 4  # a cycle is not saved unless this many times the last write's duration has passed


class Checkpoint:
    def __init__(
        self, location: Location, structure: Structure, options: Options, problem: Problem, effects: Any = None
    ) -> None:
        """A model with `effects`, the sizes of those terms, saves the variance's coefficients only."""
        self._location = location
        self._model: dict[str, Any] = {
            "method": options.method,
            "n_features": structure.n_features,
            "variance_features": structure.variance_features,
            "n_variance_features": structure.n_variance_features,
            "intercept": structure.intercept,
            "variance_intercept": structure.variance_intercept,
        }
        family = [options.family, options.df and float(options.df)] if options.family != "normal" else None
        others = {
            "effects": effects,
            "family": family,
            "limits": structure.limits and [structure.limits, *problem.censored],
        }
        self._model |= {name: value for name, value in others.items() if value}
        self._n_rows = problem.n_rows
        self._moments, self._slack = np.hstack(list(map(_fingerprint, problem.moments)))
        self._next_write = 0.0

    def resume(self, size: int) -> tuple[Floats, Trace] | None:
        """The saved parameters and how they were reached, or None if nothing is saved yet."""
        try:
            document = read_document(self._location, "checkpoint", CHECKPOINT_VERSION)
        except StoreNotFoundError:
            return None
        with understanding(self._location, "checkpoint"):
            if document["model"] != self._model:
                differing = [
                    k for k in self._model | document["model"] if document["model"].get(k) != self._model.get(k)
                ]
                raise self._refusal(f"another model (it differs in {', '.join(differing)})")
            moments = from_json(document["moments"], self._moments.shape)
            if document["n_rows"] != self._n_rows or not (np.abs(moments - self._moments) <= self._slack).all():
                raise self._refusal("other data")
            history = from_json(document["history"], (-1, 3))
            steps = [Step(int(cycle), float(loglik), float(distance)) for cycle, loglik, distance in history]
            return from_json(document["params"], (size,), finite=True), Trace(int(document["cycles"]), steps)

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    def write(self, params: Floats, trace: Trace) -> None:
        began = time.monotonic()
        content: dict[str, Any] = {
            "model": self._model,
            "n_rows": self._n_rows,
            "moments": to_json(self._moments),
            "params": to_json(params),
            "cycles": trace.cycles,
            "history": to_json(trace.steps),
        }
        try:
            write_document(self._location, "checkpoint", CHECKPOINT_VERSION, content)
        except StoreError as error:
            raise StoreError(f"The checkpoint could not be saved; any earlier one is intact. {error}") from None
        self._next_write = began + (1 + _WORK_PER_WRITE) * (time.monotonic() - began)

    def _refusal(self, what: str) -> StoreError:
        return StoreError(
            f"The checkpoint {self._location} belongs to {what}. Choose another path, or delete that file."
        )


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
