"""Timing, and the rows of the report."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

_Value = TypeVar("_Value")


class Row(NamedTuple):
    work: str
    ours: str
    other: str = ""
    ratio: str = ""


def timed(call: Callable[[], _Value], seconds: float = 0.03) -> tuple[float, _Value]:
    """The median time of calls repeated for about that long (at least one), and the last value."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        began = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - began)
    return statistics.median(times), value


def in_turn(*calls: Callable[[], object], rounds: int, seconds: float = 0.03) -> list[float]:
    """Each call's median time. They take turns, so that a slow spell of the machine falls on all alike."""
    times = [[timed(call, seconds)[0] for call in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times)]


def duration(seconds: float) -> str:
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def faster(work: str, ours: float, other: float) -> Row:
    """A row of two times, and how many times faster ours is."""
    ratio = other / ours
    shown = f"{ratio:,.0f}" if ratio > 20 else f"{ratio:.1f}"
    return Row(work, duration(ours), duration(other), f"{shown} times faster")


def multiple(work: str, ours: float, other: float, show: Callable[[float], str] = duration) -> Row:
    """A row of two costs, and ours as a multiple of the other."""
    return Row(work, show(ours), show(other), f"{ours / other:.2f} times")


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.{1 if size < 1e8 else 0}f} MB"


def peak_memory(call: Callable[[], object]) -> int:
    """The most bytes allocated at once during the call, by Python, NumPy and the kernels."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
