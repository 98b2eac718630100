"""Progress on standard error."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(progress: bool | str, label: str, total: int | None = None, unit: str = "rows") -> Any:
    """A tqdm bar, or with no total a count. "auto" shows it only to a person, once the work has proved long."""
    from tqdm import tqdm

    watched = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=label,
        disable=not (watched if progress == "auto" else progress),
        delay=_QUIET_SECONDS if progress == "auto" else 0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        if total
        else "{desc}: {n:,} {unit}, {elapsed}{postfix}",
        miniters=0,
        unit=unit,
    )
