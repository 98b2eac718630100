"""Timing, memory and reporting, the same for every benchmark."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

GIB = 1 << 30


class Figure(NamedTuple):
    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )

    def __str__(self) -> str:
        line = f"  {self.name:<62}{self.value:>10.3g}"
        if self.at_most is None and self.at_least is None:
            return line
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = " and ".join(f"{name} {bound:g}" for name, bound in bounds.items() if bound is not None)
        return f"{line}   {target}: {'met' if self.met else 'MISSED'}"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def race(contestants: Mapping[str, Callable[[], Any]], repeats: int = 5) -> tuple[dict[str, float], dict[str, Any]]:
    """Median seconds and results. Each runs once to warm up, then all take turns, so that drift hits them alike."""
    results = {name: work() for name, work in contestants.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, work in contestants.items():
            time.sleep(0.2)  # BLAS threads spin for a while after the last contestant's call
            seconds[name].append(timed(work)[0])
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def check_same(what: str, found: float, expected: float, tolerance: float) -> None:
    """No time is compared until the answers agree."""
    if not abs(found - expected) <= tolerance:
        raise SystemExit(f"{what}: {found!r} is not within {tolerance:g} of {expected!r}.")


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak resident memory in GiB of a process that did only this."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    # Not ru_maxrss, which a new process inherits from its parent.
    return result, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / GIB


def chunk_files(*stores: Path) -> list[Path]:
    return sorted(path for store in stores for path in store.rglob("*") if path.is_file())


def plain_read(files: list[Path]) -> None:
    """Read files one after another into one reused buffer, which is the quickest plain way."""
    buffer = bytearray(max(map(os.path.getsize, files)))
    for path in files:
        with path.open("rb", buffering=0) as file:
            file.readinto(buffer)
