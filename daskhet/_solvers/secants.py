"""Limited-memory quasi-Newton steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from daskhet._types import Floats


class Secant(NamedTuple):
    """An earlier step, the fall in the score along it, and their product, which must be positive."""

    moved: Floats
    change: Floats
    curve: float


def corrected_step(score: Floats, secants: Sequence[Secant], solve: Callable[[Floats], Floats]) -> Floats:
    """The step that `solve` takes for a score, corrected by the two-loop recursion of L-BFGS."""
    score, shares = score.copy(), []
    for moved, change, curve in reversed(secants):
        shares.append(moved @ score / curve)
        score -= shares[-1] * change
    step = solve(score)
    for (moved, change, curve), share in zip(secants, reversed(shares), strict=True):
        step += (share - change @ step / curve) * moved
    return step
