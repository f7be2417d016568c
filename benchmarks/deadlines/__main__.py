"""Answers within 2, 10 and 50 ms: how punctual they are, and how good."""

import argparse
import gc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import assocd
from benchmarks.accuracy.kinds import Case
from benchmarks.accuracy.tables import Rows, report
from benchmarks.deadlines.kinds import kinds
from benchmarks.deadlines.runs import Run, kept_busy, logged_times, punctual, run, through, with_control
from benchmarks.serving import running_server

LIMITS = 2, 10, 50
_HEADING = "ms: median; p99", "on time", "answered", "error"
_PARTS = "process", "server", "plot"
Found = dict[str, list[Case]]


def _times(ours: Run) -> str:
    return f"{np.median(ours.times):.1f}; {np.quantile(ours.times, 0.99):.1f}"


def _accuracy(ours: Run) -> Iterator[str]:
    if not ours.errors.size:
        yield from [""] * 4
        return
    yield from (f"{ours.reached.mean():.0%}", f"{ours.errors.max():.3f}", f"{np.median(ours.estimates):.3f}")
    yield f"{ours.covered.mean():.1%}"


def process(found: Found, calls: int) -> Rows:
    yield ["scenes", "limit", *_HEADING, "reached", "largest", "estimate", "covered", "control"]
    for name, cases in found.items():
        for limit in LIMITS:
            stalls: list[float] = []
            ours = run(with_control(stalls), cases, limit, calls)
            yield [
                *(name, str(limit), _times(ours), f"{punctual(ours.times, limit):.1%}"),
                f"{ours.errors.size / ours.times.size:.0%}",
                f"{ours.errors.mean():.3f}" if ours.errors.size else "",
                *_accuracy(ours),
                f"{punctual(limit + np.array(stalls), limit):.1%}",
            ]


def server(found: Found, calls: int) -> Rows:
    def cells(ours: Run) -> list[str]:
        error = f"{ours.errors.mean():.3f}" if ours.errors.size else ""
        on_time = punctual(logged_times(running, ours.times.size), ours.limit)
        return [_times(ours), f"{on_time:.0%}", f"{ours.errors.size / ours.times.size:.0%}", error]

    yield ["scenes", "limit", f"idle, {_HEADING[0]}", *_HEADING[1:], f"busy, {_HEADING[0]}", *_HEADING[1:]]
    with running_server(max_operations=10**16, deadline_seconds=600) as running, through(running) as call:
        for name, cases in found.items():
            for limit in LIMITS:
                idle = cells(run(call, cases, limit, calls))
                with kept_busy(running):
                    busy = cells(run(call, cases, limit, calls))
                yield [name, str(limit), *idle, *busy]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.deadlines", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="just these parts")
    parser.add_argument("--calls", type=int, default=300, help="at least, for each kind and limit")
    parser.add_argument("--seed", type=int, default=5_000, help="of the first scene of each kind")
    parser.add_argument("--plot", type=Path, default=Path("build/deadlines.png"), help="where the plot goes")
    arguments = parser.parse_args()
    assocd.warm_up()
    found = kinds(arguments.seed)
    gc.freeze()  # as the manual advises
    if "process" in arguments.only:
        report("In process", process(found, arguments.calls))
    if "server" in arguments.only:
        report("Through a server", server(found, arguments.calls))
    if "plot" in arguments.only:
        from benchmarks.deadlines.plot import draw

        draw(found, arguments.plot)


if __name__ == "__main__":
    main()
