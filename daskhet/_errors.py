"""Errors that callers need to tell apart, and warnings that point at the user's own line."""

import contextlib
import os
import sys
import warnings
from importlib import import_module
from typing import Any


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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    ours = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    if (distributed := sys.modules.get("distributed")) and hasattr(distributed.worker.thread_state, "execution_state"):
        distributed.warn(message, category)  # a worker's own warnings reach only its log
    else:
        warnings.warn(message, category, stacklevel=level)
