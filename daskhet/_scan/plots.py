"""Manhattan and QQ plots of a scan."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from daskhet._inference.plots import BLUE, GREY, ORANGE, new_figure
from daskhet._scan.solving import HYPOTHESES
from daskhet._types import Floats, Indices

_MOST_POINTS = 100_000


def plot_scan(result: Any, test: str = "variance", threshold: float = 5e-8) -> Any:
    """A Matplotlib figure with the Manhattan and QQ plots of a result of `scan`.

    `test` is "mean", "variance" or "joint", and a line marks the p-value `threshold`.
    """
    if test not in HYPOTHESES:
        raise ValueError(f'test must be "mean", "variance" or "joint", not {test!r}.')
    name = f"neg_log10_p_{test}"
    table = result[[column for column in (name, "contig", "position", "trait") if column in result.columns]]
    table = (table if isinstance(table, pd.DataFrame) else table.compute()).dropna(subset=name)
    if table.empty:
        raise ValueError("No column of this scan has a p-value. Its status says why.")
    if "trait" in table and table["trait"].nunique() > 1:
        raise ValueError(
            f"This scan has several traits. Plot one, as with result[result.trait == {table.trait.iloc[0]!r}]."
        )
    figure, (manhattan, quantiles) = new_figure(2, (12, 3.8), width_ratios=[3, 1.1])
    _manhattan(manhattan, table, table[name].to_numpy())
    manhattan.axhline(-np.log10(threshold), color=ORANGE, linewidth=1)
    manhattan.set(title=f"Test of the {test} effect" + "s" * (test == "joint"), ylabel="-log10 p", ylim=(0, None))
    _quantiles(quantiles, np.sort(table[name].to_numpy())[::-1], 2 if test == "joint" else 1)
    return figure


def _shown(logs: Floats) -> Indices:
    """The strongest points, and an even share of the crowd beneath them."""
    strongest, crowd = np.split(np.argsort(-logs), [_MOST_POINTS // 2])
    return np.sort(np.concatenate([strongest, crowd[:: 1 + 2 * logs.size // _MOST_POINTS]]))


def _manhattan(panel: Any, table: pd.DataFrame, logs: Floats) -> None:
    place, codes = table.index.to_numpy(float), np.zeros(len(table), int)
    panel.set_xlabel("Column")
    if {"contig", "position"} <= set(table.columns):
        codes, contigs = pd.factorize(table["contig"])
        ends = table["position"].groupby(codes).agg(["min", "max"]).to_numpy(float)
        lengths = np.diff(ends)[:, 0] + np.diff(ends).sum() / 100 + 1
        starts = np.cumsum(lengths) - lengths
        place = table["position"].to_numpy() - ends[codes, 0] + starts[codes]
        panel.set_xticks(starts + np.diff(ends)[:, 0] / 2, list(contigs), parse_math=False)
        panel.set_xlabel("Contig")
    shown = _shown(logs)
    for parity, colour in enumerate((BLUE, GREY)):
        own = shown[codes[shown] % 2 == parity]
        panel.plot(place[own], logs[own], ".", color=colour, markersize=4, rasterized=True)


def _quantiles(panel: Any, descending: Floats, df: int) -> None:
    expected = -np.log10((np.arange(descending.size) + 0.5) / descending.size)
    shown = _shown(descending)
    panel.plot([0, expected[0]], [0, expected[0]], color=GREY, linewidth=1)
    panel.plot(expected[shown], descending[shown], ".", color=BLUE, markersize=4, rasterized=True)
    inflation = chdtri(df, 10.0 ** -np.median(descending)) / chdtri(df, 0.5)
    panel.set(title=f"QQ (inflation λ = {inflation:.2f})", xlabel="Expected -log10 p", ylabel="Observed -log10 p")
