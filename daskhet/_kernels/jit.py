"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Sums may be reordered, which lets them vectorize. The flags that assume no NaN or infinity stay off.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write the cache, as in a read-only container
        compiled._cache = _OptionalCache(function)  # as cache=True does with Numba's own
    return compiled


class _OptionalCache(FunctionCache):
    """A full, unwritable or damaged cache costs a compilation, not the fit."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may point at an older version's code

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()
