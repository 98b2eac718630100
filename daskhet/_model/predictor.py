"""A linear predictor, and the three forms that its parameters take.

Kernels see a level and a coefficient for every centred column. Solvers see the intercept, if there is one, the
coefficients of the columns that are kept, those of any effects, and the logs of their penalties. Users see coefficients
of their own columns, not centred.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskhet._blocks.block import Columns
from daskhet._curvature.blocks import BlockCurvature
from daskhet._curvature.collinearity import independent_columns, vanishing_combination
from daskhet._curvature.layout import Layout
from daskhet._model.moments import Moments
from daskhet._model.rows import Whitening
from daskhet._types import Array, Floats, Indices

_ENTRY_ROUNDING = 1e-12  # of the sum of 65,536 equal weights, which is about the worst case


@dataclass(frozen=True)
class Predictor:
    offered: Indices  # the user's columns
    asked_intercept: bool
    anchor: int | None  # a constant column of the user's that serves as the intercept
    centres: Floats
    blocks: Sequence[Indices]  # the columns that are kept
    grams: Sequence[Floats]  # for each block, of an intercept, its centred columns and the centred response
    low: Floats  # these two are for the kept columns
    high: Floats
    alias: Floats  # for the user's parameters: see `Result.alias`
    layout: Layout | None = None  # if its Gram matrix is sparse, as it is with effects
    n_shared: int = 0  # the variance has the parameters of its correlations with the mean

    @classmethod
    def of(
        cls, blocks_of_moments: Sequence[tuple[Indices, Moments]], centres: Floats, asked_intercept: bool
    ) -> "Predictor":
        offered = np.concatenate([columns for columns, _ in blocks_of_moments])
        constant = np.concatenate([((m.low == m.high) & (m.low != 0))[:-1] for _, m in blocks_of_moments])
        # Centring needs an intercept to absorb it, and without centring timestamps lose their digits.
        anchor = int(offered[constant][0]) if constant.any() and not asked_intercept else None
        blocks, grams, low, high = [], [], [], []
        alias, level = np.zeros(centres.size), 0.0
        for columns, moments in blocks_of_moments:
            gram, centre = moments.gram[:-1, :-1], centres[columns]
            raw = _without_intercept(gram, centre)
            about_mean = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:] / gram[0, 0])
            has_level = asked_intercept or anchor is not None
            is_constant = (moments.low == moments.high)[:-1]
            # Sums of entries are taken one by one, and about zero.
            rounding = np.where(moments.is_dense[:-1], 0.0, _ENTRY_ROUNDING * np.diag(gram)[1:])
            gram = about_mean if has_level else raw
            kept = independent_columns(gram, np.where(is_constant, np.inf, np.diag(raw)), rounding)
            if (dropped := ~kept & (columns != anchor)).any():
                sizes = np.where(moments.high > moments.low, moments.high - moments.low, np.abs(moments.low))[:-1]
                alias[columns] = vanishing_combination(gram, kept, dropped, sizes)
                level -= has_level * float(alias[columns] @ moments.mean[:-1])
            lines = np.concatenate([[True], kept, [True]])
            blocks.append(columns[kept])
            grams.append(moments.gram if kept.all() else moments.gram[np.ix_(lines, lines)])
            low.append(moments.low[:-1][kept])
            high.append(moments.high[:-1][kept])
        if anchor is not None:
            alias[anchor] = level / centres[anchor]
        # Large offsets, as of timestamps, bring rounding errors that must not pass for a departure.
        size = max(1, 1e-9 * np.abs(alias) @ abs(centres))
        alias = np.concatenate([[level] * asked_intercept, alias[offered]]) / size
        least, most = np.concatenate(low), np.concatenate(high)
        return cls(offered, asked_intercept, anchor, centres, blocks, grams, least, most, alias)

    def without_level(self) -> "Predictor":
        """With neither its intercept nor the columns that could stand in for that."""
        return replace(self, asked_intercept=False, alias=self.alias[1:] * (abs(self.alias[0]) < 1e-9))

    @cached_property
    def intercept(self) -> bool:
        return self.asked_intercept or self.anchor is not None

    @cached_property
    def positions(self) -> Indices:
        return np.concatenate(self.blocks)

    @cached_property
    def centre(self) -> Floats:
        return self.centres[self.positions]

    @cached_property
    def kept(self) -> Columns:
        return self.columns(self.positions)

    def columns(self, positions: Indices) -> Columns:
        return Columns(positions, self.centres[positions])

    @cached_property
    def n_ordinary(self) -> int:
        return self.intercept + self.positions.size

    @cached_property
    def n_coefficients(self) -> int:
        return self.layout.size if self.layout else self.n_ordinary

    @property
    def has_columns(self) -> bool:
        return self.n_coefficients > self.intercept

    @property
    def n_penalties(self) -> int:
        return self.layout.n_penalties + self.n_shared if self.layout else 0

    @cached_property
    def size(self) -> int:
        return self.n_coefficients + self.n_penalties

    def has_block(self, number: int) -> bool:
        return bool(self.layout and any(term.block == number for term in self.layout.terms))

    @cached_property
    def dropped(self) -> Indices:
        return self.offered[~self.is_reported(np.ones(self.n_ordinary, bool))[int(self.asked_intercept) :]]

    @cached_property
    def total(self) -> float:
        return float(self.grams[0][0, 0])

    @cached_property
    def column_totals(self) -> Floats:
        """The weighted sums of the centred columns."""
        return np.concatenate([gram[0, 1:-1] for gram in self.grams])

    @cached_property
    def totals(self) -> Floats:
        """The same for the solver's parameters."""
        return self.contract(self.total, self.column_totals)

    @cached_property
    def gram(self) -> Floats:
        """Over the solver's parameters, if it is one block."""
        gram = self.grams[0][:-1, :-1]
        return gram if self.intercept else _without_intercept(gram, self.centre)

    @cached_property
    def spreads(self) -> Floats:
        return np.sqrt(np.concatenate([np.diag(gram)[1:-1] for gram in self.grams]) / self.total)

    @property
    def is_off_centre(self) -> bool:
        return bool(np.linalg.norm(self.centre / self.spreads) > 1.5)

    @property
    def lone_columns(self) -> Indices:
        """Those that are zero in all rows but one."""
        squares = self.total * (self.spreads**2 + self.centre**2) + 2 * self.centre * self.column_totals
        peaks = self.magnitudes[int(self.intercept) :]
        return self.positions[(self.low * self.high == 0) & (np.abs(squares - peaks**2) < 1e-9 * peaks**2)]

    def culprit(self, theta: Floats) -> int | None:
        """The column that alone sets apart the rows of a degenerate fit, if one stands out."""
        if self.lone_columns.size:
            return int(self.lone_columns[0])
        effects = np.append(np.abs(self.slopes(theta)) * (self.high - self.low), [0, 0])
        second, first = np.sort(effects)[-2:]
        return int(self.positions[effects.argmax()]) if first > 2 * second else None

    @cached_property
    def curvature(self) -> BlockCurvature:
        """Of the first read's weights."""
        return self.curvature_of([gram[:-1, :-1] for gram in self.grams])

    def curvature_of(self, grams: Sequence[Floats]) -> BlockCurvature:
        return BlockCurvature.of(self.over_parameters(grams), self.intercept)

    def over_parameters(self, grams: Sequence[Floats]) -> Sequence[Floats]:
        """Its blocks' Gram matrices, from those of an intercept and their centred columns."""
        both = zip(grams, self.blocks, strict=True)
        return grams if self.intercept else [_without_intercept(gram, self.centres[block]) for gram, block in both]

    def reach(self, change: Floats, n_rows: int) -> float:
        """About the most that a change in its parameters moves any row, beyond a shift of them all."""
        slopes = self.slopes(change)
        if not self.intercept and self.constant is not None:
            slopes = slopes - self.constant * (self.level(change) + float(slopes @ self.column_totals) / self.total)
        # Column by column this overstates the change where columns cancel; the norm over all rows bounds it.
        squares, start, moves = 0.0, 0, slopes * self.extents
        for gram in self.grams:
            part = slopes[start : (start := start + len(gram) - 2)]
            squares += float(part @ gram[1:-1, 1:-1] @ part)
        return min(float(moves @ moves), abs(squares) * n_rows / self.total) ** 0.5

    @cached_property
    def extents(self) -> Floats:
        """How far each kept column goes from its centre."""
        return np.maximum(self.high - self.centre, self.centre - self.low)

    # Between solvers and kernels

    def slopes(self, theta: Floats) -> Floats:
        return theta[int(self.intercept) : self.n_ordinary]

    def level(self, theta: Floats) -> float:
        return float(theta[0] if self.intercept else self.centre @ self.slopes(theta))

    def contract(self, level: Floats | float, by_column: Floats) -> Floats:
        """Derivatives for the solver's parameters, along the first axis, from those for the kernel's."""
        if self.intercept:
            return np.concatenate([np.asarray(level)[None], by_column])
        return by_column + np.multiply.outer(self.centre, level)

    def score(self, level: float, by_column: Floats) -> Floats:
        """For all of its coefficients, from that for the level and for every column of the engine."""
        ordinary = self.contract(level, by_column[self.positions])
        return np.append(ordinary, by_column[self.layout.positions]) if self.layout else ordinary

    def whitenings(self, curvature: BlockCurvature) -> list[Whitening]:
        whitenings = []
        for columns, (means, whitener) in zip(self.blocks, curvature.blocks, strict=True):
            centre = self.centres[columns]
            matrix = np.column_stack([whitener @ (-means if self.intercept else centre), whitener])
            if curvature.total is not None:
                matrix = np.vstack([np.eye(1, 1 + columns.size) / np.sqrt(curvature.total), matrix])
            whitenings.append(Whitening(Columns(columns, centre), matrix / np.sqrt(curvature.scale)))
        return whitenings

    @cached_property
    def constant(self) -> Floats | None:
        """The parameters at which the predictor is 1 in every row, if there are such."""
        if self.intercept:
            return np.eye(1, self.n_ordinary)[0]
        totals = self.raw_totals
        direction = self.curvature.solve(totals)
        return direction if len(self.blocks) == 1 and abs(1 - totals @ direction / self.total) < 1e-10 else None

    # Between solvers and the paper's raw columns

    @cached_property
    def magnitudes(self) -> Floats:
        return np.concatenate([np.ones(int(self.intercept)), np.maximum(np.abs(self.low), np.abs(self.high))])

    @cached_property
    def raw_totals(self) -> Floats:
        return self.raw_score(self.totals)

    def raw_score(self, score: Floats) -> Floats:
        return np.concatenate([score[:1], score[1:] + self.centre * score[0]]) if self.intercept else score

    def from_raw_step(self, step: Floats) -> Floats:
        return np.concatenate([step[:1] + self.centre @ step[1:], step[1:]]) if self.intercept else step

    # Between solvers and users

    @property
    def reported_size(self) -> int:
        return self.asked_intercept + self.offered.size

    @cached_property
    def reported_at(self) -> Indices:
        """Where each of the solver's parameters stands among the user's."""
        where = np.zeros(self.centres.size, np.intp)
        where[self.offered] = self.asked_intercept + np.arange(self.offered.size)
        first = [0] if self.asked_intercept else [] if self.anchor is None else [where[self.anchor]]
        return np.concatenate([np.array(first, np.intp), where[self.positions]])

    @property
    def anchor_value(self) -> float:
        return 1.0 if self.anchor is None else float(self.centres[self.anchor])

    def report(self, theta: Floats, shift: float = 0.0) -> Floats:
        """The user's parameters, along the first axis. `shift` is what was taken off the response."""
        theta = theta[: self.n_ordinary]
        reported = np.zeros((self.reported_size, *theta.shape[1:]))
        reported[self.reported_at] = theta
        if self.intercept:
            reported[self.reported_at[0]] = (theta[0] - self.centre @ theta[1:] + shift) / self.anchor_value
        return reported

    def is_reported(self, is_chosen: Array) -> Array:
        """The same for a choice of parameters."""
        return np.bincount(self.reported_at[is_chosen[: self.n_ordinary]], minlength=self.reported_size) > 0

    def adopt(self, reported: Floats, shift: float = 0.0) -> Floats:
        theta = reported[self.reported_at]
        if self.intercept:
            level = self.centres[self.offered] @ reported[int(self.asked_intercept) :]
            theta[0] = level + (reported[0] if self.asked_intercept else 0.0) - shift
        return theta


def _without_intercept(gram: Floats, centre: Floats) -> Floats:
    """The Gram matrix of raw columns, from that of an intercept and the centred ones."""
    cross = np.outer(centre, gram[0, 1:] + gram[0, 0] / 2 * centre)
    return gram[1:, 1:] + cross + cross.T
