"""The response in a level whose effect is uncertain, as is a new one's: its first predictor is then normal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskhet._families.binary import Binary
from daskhet._families.compiled import Compiled, of_rows
from daskhet._families.family import Cases, Family
from daskhet._types import Floats

_REACH, _MOST_NODES = 7.0, 700
_NARROW = 0.5  # of the spread within a level; below it, a few of Gauss and Hermite's nodes will do
_VALUES = 1 << 16  # at once


def with_new_levels(family: Family, predictors: Sequence[Floats], variance: Floats) -> tuple[Family, list[Floats]]:
    """Symmetric errors, a probit's too, keep their shape and get the whole variance."""
    if isinstance(family, Compiled) and not isinstance(family, Binary):
        return Mixture(within=family), [*predictors, np.sqrt(variance)]
    of_error = (
        family.normal_scale**2 if isinstance(family, Binary) else min(float(family.moments([0.0, 0.0])[1]) ** 2, 4)
    )
    return family, [predictors[0], np.logaddexp(predictors[1], np.log(variance / of_error))]


def _of_within(name: str) -> Any:
    return property(lambda mixture: getattr(mixture.within, name))


@dataclass(frozen=True)
class Mixture(Compiled):
    """For forecasts alone. Its last predictor is the standard deviation of the first."""

    within: Compiled = field(kw_only=True)

    mean_needs_all = True
    kernel, support, is_discrete, is_location = map(_of_within, ("kernel", "support", "is_discrete", "is_location"))
    extremes, holds, before, link = map(_of_within, ("extremes", "holds", "before", "link"))
    inverse_link, unit = map(_of_within, ("inverse_link", "unit"))

    def _spread_within(self, predictors: Sequence[Any]) -> Floats:
        """About that of the first predictor which one response leaves, in a high level."""
        high = [predictors[0] + 2 * predictors[-1], *predictors[1:-1]]
        mean, std = self.within.inverse_link(high[0])[0], np.exp(high[1] / 2)
        return std if self.is_location else self.within.lines(mean, high)[1 - len(predictors)] ** -0.5

    def _average(
        self, function: Callable[..., Any], y: Floats, predictors: Sequence[Any], is_fine: bool = True
    ) -> Floats:
        """Of a function's lines. Trapezoids are exact once their nodes are closer than a level's own spread."""
        is_new = predictors[-1] > 0
        known = np.array(function(y[~is_new], of_rows(predictors[:-1], ~is_new)))
        lines, new = np.zeros((len(known), y.size)), of_rows(predictors, is_new)
        lines[:, ~is_new], (m, *others, spread) = known, new
        if not m.size:
            return lines
        ratio = np.nanmax(spread / self._spread_within(new), initial=0) if is_fine else 0
        nodes = np.linspace(-_REACH, _REACH, int(np.clip(2.5 * _REACH * ratio, 29, _MOST_NODES)))
        weights = np.exp(nodes**2 / -2)
        if is_fine and ratio < _NARROW:
            nodes, weights = np.polynomial.hermite_e.hermegauss(3 + 4 * int(ratio > _NARROW / 5))
        count = min(-(-nodes.size * m.size // _VALUES), nodes.size)
        for some, shares in zip(
            np.array_split(nodes, count), np.array_split(weights / weights.sum(), count), strict=True
        ):
            tiled = [np.tile(line, some.size) for line in (y[is_new], *others)]
            values = np.array(function(tiled[0], [np.ravel(m + np.outer(some, spread)), *tiled[1:]]))
            lines[:, is_new] += shares @ values.reshape(len(lines), some.size, -1)
        return lines

    def lines(self, y: Floats, predictors: Sequence[Any]) -> Floats:
        """Only the log density."""
        densities = self._average(lambda y, part: np.exp(self.within.lines(y, part)[:1]), y, predictors)
        return np.where(predictors[-1] > 0, np.log(densities), self.within.lines(y, predictors[:-1])[:1])

    def loglik(self, cases: Cases) -> float:
        [line] = self.lines(cases.y, cases.predictors)
        if cases.censored is not None:
            rows = cases.censored.rows
            low, high = cases.y[rows] + cases.censored[1:]
            line[rows] = np.log(self._between(self.before(low), high, of_rows(cases.predictors, rows))[0])
        return cases.total(line)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        below, above = self._average(self.within.tails, y, predictors)
        return below, above

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        def about(centre: Floats, part: Sequence[Any]) -> list[Floats]:
            mean, std = self.within.moments(part)
            return [mean - centre, (mean - centre) ** 2 + std**2]

        gap, squares = self._average(about, centre := self.within.mean(predictors[:-1]), predictors, False)
        return centre + gap, np.sqrt(squares - gap**2)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        quantiles, new = self.within.quantiles(q, predictors[:-1]), of_rows(predictors, is_new := predictors[-1] > 0)
        quantiles[..., is_new] = self._solved_quantiles(
            q, new, new[0], new[-1] + np.minimum(self._spread_within(new), 2)
        )
        return quantiles

    def landmarks(self, predictors: Sequence[Any]) -> Floats:
        """Those of ever higher levels."""
        m, *others, spread = predictors
        low, high = (self.within.landmarks([m + side * _REACH * spread, *others]) for side in (-0.7, 0.7))
        middle = self.inverse_link(m + np.outer(np.arange(-5.0, 6.0), spread))[0]
        return np.sort(np.vstack([low[0], self.within.landmarks([m, *others])[1::2], middle, high[-1]]), axis=0)
