"""How far a path has come, and the file from which it resumes."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskhet._data.documents import from_json, read_document, to_json, understanding, write_document
from daskhet._data.location import Location
from daskhet._errors import StoreError, StoreNotFoundError
from daskhet._lasso.columns import Columns
from daskhet._lasso.descent import Penalty
from daskhet._lasso.options import LassoOptions
from daskhet._lasso.points import Point
from daskhet._lasso.sample import Sample
from daskhet._lasso.schedule import Step

LASSO_CHECKPOINT_VERSION = 2
_KIND = "lasso-checkpoint"


@dataclass
class Progress:
    last: Point
    best: Point  # by the held-out score; where there is none, the last
    by_folds: bool
    stage: int = 0  # which of the schedules it is on
    steps: list[Step] = field(default_factory=list)
    is_cut_short: bool = False  # by a point that did not converge, straight after the best

    def accept(self, point: Point) -> None:
        if self.steps and not point.converged and not np.isnan(point.score):
            self.is_cut_short = self.best is self.last
            return  # a search ends there, and keeps only optima
        if not self.last.converged:
            del self.steps[-1:]
        if not self.steps or np.isnan(self.best.score) or point.score > self.best.score:
            self.best = point
        self.last = point
        self.steps.append(Step.of(point))


class LassoCheckpoint:
    def __init__(
        self, location: Location, options: LassoOptions, sample: Sample, columns: Columns, penalty: Penalty, free: Any
    ) -> None:
        """X is known by its columns' moments. `free` has the unpenalized columns."""
        width = columns.spread.size
        settings = ("penalty", "variance_penalty", "l1_ratio", "standardize")
        self._location, self._is_format_1 = location, False
        self._identity = {
            **{name: None if (value := getattr(options, name)) is None else float(value) for name in settings},
            "X": width,
            "the rows": _digest(sample.rows, sample.weight, sample.is_held_out),
            "y": _digest(sample.y),
            "covariates": _digest(sample.covariates),
            "the columns of each predictor": _digest(penalty.allowed, *free),
        }
        # Sums over other chunks round differently, so the moments cannot be hashed. Every column counts alike.
        means = columns.missing.fill
        sizes = np.abs(means) + columns.spread + 1e-300
        terms = np.array([means / sizes, columns.probe / sizes, np.log(sizes)]) * np.cos(np.arange(width))
        self._moments, self._slack = terms.sum(axis=1), 1e-11 * np.sqrt(width) * (1 + np.abs(terms).max(axis=1))

    def resume(self, by_folds: bool) -> Progress | None:
        try:
            document = read_document(self._location, _KIND, LASSO_CHECKPOINT_VERSION)
        except StoreNotFoundError:
            return None
        with understanding(self._location, _KIND):
            differing = [name for name, value in self._identity.items() if document["identity"][name] != value]
            # A search of format 1 had one split, and goes on with it.
            differing += ["validation"] * (document.get("by_folds", by_folds) != by_folds)
            if differing or (np.abs(from_json(document["moments"], (3,)) - self._moments) > self._slack).any():
                raise StoreError(
                    f"The checkpoint {self._location} is of a lasso that differs in {', '.join(differing or ['X'])}. "
                    "Choose another path, or delete that file."
                )
            self._is_format_1 = "by_folds" not in document
            last, best = (Point.from_document(document[name]) for name in ("last", "best"))
            return Progress(
                last, best, document.get("by_folds", False), int(document["stage"]), Step.from_lines(document["steps"])
            )

    def write(self, progress: Progress) -> None:
        points = {"last": progress.last.to_document(), "best": progress.best.to_document()}
        content = {"identity": self._identity, "moments": to_json(self._moments), **points}
        content |= {} if self._is_format_1 else {"by_folds": progress.by_folds}
        content |= {"stage": progress.stage, "steps": to_json(progress.steps)}
        write_document(self._location, _KIND, 1 if self._is_format_1 else LASSO_CHECKPOINT_VERSION, content)


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"|".join(np.asarray(own, "<f8").tobytes() for own in arrays)).hexdigest()
