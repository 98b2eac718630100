"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

from daskhet._internals import cache_if_possible, without_c_wrapper, without_reference_counts

# Sums may be reordered, which lets them vectorize. The flags that assume no NaN or infinity stay off.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_OPTIONS |= without_c_wrapper()


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = numba.njit(**_OPTIONS | options)(function)
    cache_if_possible(compiled)
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that allocates nothing, and is called so often that counting references to its arrays would show."""
    return kernel(function, **without_reference_counts())


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that tracks its own rounding errors, which reordering would cancel."""
    return kernel(function, fastmath=False)
