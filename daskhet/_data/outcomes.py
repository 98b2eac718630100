"""A response of two labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def in_order(labels: Sequence[str], name: str) -> list[str]:
    """Those that count as 0 and 1."""
    if len(labels) != 2:
        listed = ", ".join(map(repr, labels[:5])) + ", ..." * (len(labels) > 5)
        raise ValueError(
            f"A binary response needs two labels, and {name} has {len(labels):,}: {listed}. To say what counts as 1, "
            f"make it a condition, such as I({name} == {labels[-1]!r})."
        )
    return sorted(labels, key=lambda label: label.strip().lower() in ("yes", "y", "true", "1", "1.0"))


def outcomes_of(y: Any) -> list[str] | None:
    """None unless it is labels in memory."""
    if (labels := _labels(y)) is None:
        return None
    return in_order(list(map(str, labels.astype("category").cat.remove_unused_categories().cat.categories)), "y")


def coded(y: Any, outcomes: Sequence[str] | None) -> Any:
    if not outcomes or (labels := _labels(y)) is None:
        return y
    codes = labels.astype(object).map(str, "ignore").map(dict(zip(outcomes, (0.0, 1.0), strict=True))).astype(float)
    if (is_unknown := (codes.isna() & labels.notna()).to_numpy()).any():
        row = int(is_unknown.argmax())
        raise ValueError(f"y is {labels.iloc[row]!r} in row {row}, but the model knows only {list(outcomes)}.")
    return codes if isinstance(y, pd.Series) else codes.to_numpy()


def _labels(y: Any) -> pd.Series | None:
    is_in_memory = isinstance(y, np.ndarray | list | pd.Series | pd.Categorical) or type(y).__module__.startswith(
        "polars"
    )
    if not is_in_memory or np.ndim(y) != 1:
        return None
    labels = pd.Series(y if isinstance(y, pd.Series | pd.Categorical) else np.asarray(y))
    return labels if pd.api.types.infer_dtype(labels) in ("string", "categorical") else None
