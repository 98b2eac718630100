"""Looks at new genotypes before they are scored: which strand they are on, and how much of a score they lack."""

import numpy as np

from daskhet._errors import warn
from daskhet._lasso import reductions
from daskhet._lasso.result import LassoResult
from daskhet._lasso.tiles import Tiles
from daskhet._lasso.variants import Match, some
from daskhet._types import Array, Floats

_CLEAR = 0.16  # a mean count this far from 1, which is a frequency below 0.42, tells the alleles apart
_MOST_CHANCE_REVERSALS = 0.02  # among the other variants, for two cohorts to count as one population
_UNCALLED_ON_AVERAGE, _UNCALLED_IN_A_SAMPLE = 0.05, 0.25  # of a score; and of its variants
_FEW_VARIANTS = 30  # of which a sample may lack a quarter by chance


def audit(result: LassoResult, match: Match, tiles: Tiles, code: float) -> Array:
    """Which of the model's variants X counts the other way."""
    # Each variant's share of both scores' variance, if the variants were independent.
    shares = result.effects**2 * np.abs(result.centres * (2 - result.centres))
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    is_found, n_rows = match.columns >= 0, tiles.source.n_rows
    wanted, places = match.distinct()
    of_wanted = np.array([np.bincount(places, line[is_found], wanted.size) for line in shares])
    of_wanted = np.vstack([of_wanted, np.full(wanted.size, 1 / max(wanted.size, _FEW_VARIANTS))])
    sums = tiles.run(reductions.coverage, (wanted, code, of_wanted), wanted)
    by_column, uncalled = np.zeros((2, wanted.size)), np.zeros((3, n_rows))
    for (kind, first), part in sums.items():
        (by_column if kind == "columns" else uncalled)[:, first : first + part.shape[1]] += part
    n_called, totals = counts = np.zeros((2, is_found.size))
    counts[:, is_found] = by_column[:, places]
    _report_losses(match, shares[:, ~is_found].sum(axis=1), uncalled)
    return _by_frequency(match, shares, result.centres, totals / np.maximum(n_called, 1), n_called)


def _report_losses(match: Match, absent: Floats, uncalled: Floats) -> None:
    if match.loss:
        warn(
            f"{match.loss} Everyone gets their mean count, which loses {_amount(absent)}, and understates the spread. "
            "Check that the files have the same identifiers, build and strand."
        )
    average, n_poor = uncalled[:2].mean(axis=1), np.count_nonzero(uncalled[2] > _UNCALLED_IN_A_SAMPLE)
    if average.max() > _UNCALLED_ON_AVERAGE or n_poor:
        samples = f" {n_poor:,} samples lack over a quarter of the variants." * bool(n_poor)
        warn(
            f"Missing calls in X count as their variant's mean, which loses {_amount(average)}.{samples} Impute them, "
            "or leave those samples out."
        )


def _by_frequency(match: Match, shares: Floats, centres: Floats, means: Floats, n_called: Floats) -> Array:
    """An A/T or C/G variant on the other strand looks like one with its alleles swapped, but for its frequency."""
    gaps = np.where(match.is_swapped, 1 - means, means - 1)
    is_clear = (np.abs(centres - 1) > _CLEAR) & (np.abs(gaps) > _CLEAR + 2 / np.sqrt(np.maximum(n_called, 1e-9)))
    is_reversed, controls = is_clear & (gaps * (centres - 1) < 0), is_clear & ~match.is_ambiguous
    is_alike = is_reversed[controls].sum() <= _MOST_CHANCE_REVERSALS * controls.sum()
    is_mended = match.is_ambiguous & is_reversed & is_alike
    if is_mended.any():
        warn(
            f"The frequencies of {some(match.names[is_mended])} A/T or C/G variants show that X has them on the other "
            f"strand, and they are counted so. They carry {_amount(shares[:, is_mended].sum(axis=1))}."
        )
    is_untold = match.is_ambiguous & ~(is_clear & is_alike)
    if not (is_mended.any() or match.is_on_other_strand.any()):
        is_untold &= match.is_swapped | is_reversed
    if is_untold.any():
        warn(
            f"X may have {some(match.names[is_untold])} A/T or C/G variants on the other strand, which their "
            f"frequencies cannot settle. They are matched by their letters, and carry "
            f"{_amount(shares[:, is_untold].sum(axis=1))}. Align the strands, or fit without such variants."
        )
    if is_reversed[controls].sum() > max(controls.sum() / 2, 5) and means.max() <= 2:
        warn("Most variants have the other allele as their common one in X. Check that it counts the same alleles.")
    return match.is_swapped ^ is_mended


def _amount(shares: Floats) -> str:
    return f"about {shares[0]:.1%} of the mean's score and {shares[1]:.1%} of the variance's"
