"""Progress on standard error."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(progress: bool | str, label: str, total: int | None = None, unit: str = "rows") -> Any:
    """A tqdm bar, or with no total a count. "auto" shows it only to a person, once the work has proved long."""
    from tqdm import tqdm

    watched = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    is_shown, delay = watched if progress == "auto" else progress, _QUIET_SECONDS if progress == "auto" else 0
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}" if total else "{n:,} {unit}, {elapsed}{postfix}"
    style = {"desc": label, "unit": unit, "bar_format": "{desc}: " + layout}
    return tqdm(total=total, disable=not is_shown, delay=delay, miniters=0, **style)
