"""The "newton" solver: the paper's section 4, weighted least squares for β and then a scoring step for α."""

from functools import partial

import numpy as np

from daskhet._solvers.point import Point, Want
from daskhet._solvers.solver import Solver, ascend


class Newton(Solver):
    def cycle(self, point: Point) -> list[Point]:
        accepted = []
        for k, span in enumerate(point.spans):
            step = np.zeros(point.theta.size)
            step[span] = point.scoring_step[span]
            # A change in the mean leaves the weights alone, so its half-step takes no Gram matrix.
            evaluate = partial(self._objective.evaluate, base=point, want=Want.MEAN_GRAM if k else Want.NOTHING)
            if step[span].size and (better := ascend(point, step, evaluate)):
                accepted.append(point := better)
        return accepted
