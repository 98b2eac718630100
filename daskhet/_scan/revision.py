"""Goes back over a scan's stored rows: to check that they are of this G, to bring old ones up to date, and to refit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from daskhet._errors import warn
from daskhet._scan.output import ParquetParts, Parts
from daskhet._scan.solving import Fits
from daskhet._scan.tasks import ScanTasks
from daskhet._types import Span

_CHECKED_COLUMNS = 64


def check_same_genotypes(parts: ParquetParts, tasks: ScanTasks) -> None:
    """G is too large to hash. Its labels are compared, and the first and the last stored columns are fitted again."""
    if not parts.spans:
        return
    for span, stored in zip(parts.spans, parts, strict=True):
        for name, labels in tasks.labels(span).items():
            if name not in stored or not np.array_equal(stored[name], labels):
                raise parts.refusal(f"G, by its {name}")
    first, last, n_traits = parts.spans[0], parts.spans[-1], tasks.n_traits
    ends = (first, (0, min(_CHECKED_COLUMNS, first[1]))), (last, (max(last[0], last[1] - _CHECKED_COLUMNS), last[1]))
    for part, span in ends:
        stored = parts.read(part).iloc[(span[0] - part[0]) * n_traits : (span[1] - part[0]) * n_traits]
        again = tasks.as_frame(tasks.fit([span], replace(tasks.settings, holds_covariates=_is_old(stored))), span)
        plain = ~stored["refitted"].to_numpy()
        old, new = (frame.loc[plain, ["n", "neg_log10_p_mean", "neg_log10_p_variance"]] for frame in (stored, again))
        if not np.allclose(old, new, rtol=1e-6, atol=1e-3, equal_nan=True):
            raise parts.refusal("G")


def upgrade(parts: ParquetParts, tasks: ScanTasks) -> None:
    """Format 1 lacks `frequency`, and held the covariates fixed. Each part is replaced whole, so this can resume."""
    if not parts.is_outdated:
        return
    warn("The output is of an earlier release, which held the covariates fixed. Its columns are fitted again.")
    for span in parts.spans:
        if _is_old(stored := parts.read(span)):
            frame = tasks.as_frame(tasks.fit(tasks.chunks(*span)), span)
            parts.write(span, _with_refits(frame, span, np.flatnonzero(stored["refitted"]).tolist(), tasks))
    parts.write_manifest()


def refit_strongest(count: int, parts: Parts, tasks: ScanTasks) -> None:
    """Replace rows until `count` of each trait's are exact fits, taking the smallest joint p-values first."""
    n_traits, candidates = tasks.n_traits, list[pd.DataFrame]()
    for span, frame in zip(parts.spans, parts, strict=True):
        rows, strength = np.arange(len(frame)), frame["neg_log10_p_joint"].mask(frame["refitted"], np.inf).to_numpy()
        table = pd.DataFrame({"part": span[0], "row": rows, "trait": rows % n_traits, "strength": strength}).dropna()
        ordered = pd.concat([*candidates, table]).sort_values("strength", ascending=False, kind="stable")
        candidates = [ordered.groupby("trait").head(count)]
    for span in parts.spans:
        if chosen := candidates[0].query(f"part == {span[0]} and strength < inf")["row"].tolist():
            parts.write(span, _with_refits(parts.read(span), span, chosen, tasks))


def _with_refits(frame: pd.DataFrame, span: Span, rows: Sequence[int], tasks: ScanTasks) -> pd.DataFrame:
    if not rows:
        return frame
    n_traits, frame = tasks.n_traits, frame.copy()
    columns = [(span[0] + row // n_traits, span[0] + row // n_traits + 1) for row in rows]
    fits = tasks.fit(columns, replace(tasks.settings, exact=True))
    for k, (row, column) in enumerate(zip(rows, columns, strict=True)):
        of_column = Fits(*(field[..., k * n_traits : (k + 1) * n_traits] for field in fits))
        frame.iloc[row] = tasks.as_frame(of_column, column).assign(refitted=True).iloc[row % n_traits]
    return frame


def _is_old(frame: pd.DataFrame) -> bool:
    return "frequency" not in frame
