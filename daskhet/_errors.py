"""Errors that callers need to tell apart, and warnings that point at the user's own line."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from daskhet._internals import is_in_a_workers_task

_held: ContextVar[dict[str, str] | None] = ContextVar("held_warnings", default=None)


class DaskhetWarning(UserWarning):
    """Something in the data or the result needs a look. A fit that does not converge gives a `ConvergenceWarning`."""


class StoreError(OSError, ValueError):
    """A store or a file cannot be read or written as it is."""


class StoreNotFoundError(StoreError, FileNotFoundError):
    """Nothing is at the path."""


class StoreExistsError(StoreError, FileExistsError):
    """Something is at the path already."""


class NotNumericError(ValueError, TypeError):
    """Input holds something other than numbers. scikit-learn expects a TypeError of some such input."""


class ClusterError(RuntimeError):
    """The cluster cannot run the work."""


class Interrupted(ClusterError):
    """The cluster gave up on a graph that may succeed if it is submitted again."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(f"{purpose} needs {package}. Install it, or daskhet with its `{extra}` extra.") from error


@contextlib.contextmanager
def holding_warnings() -> Iterator[dict[str, str]]:
    """Collects this thread's warnings in place of giving them: the first of each kind."""
    held: dict[str, str] = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    with holding_warnings() as held:
        yield
    for message in held.values():
        warn(message)


def warn(message: str, category: type[Warning] = DaskhetWarning) -> None:
    if (held := _held.get()) is not None:
        held.setdefault(re.split(r"\b(?:line|row) \d", message)[0], message)
        return
    ours = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    if is_in_a_workers_task():
        sys.modules["distributed"].warn(message, category)  # a worker's own warnings reach only its log
    else:
        warnings.warn(message, category, stacklevel=level)
