"""Answers within 2 to 50 ms: how punctual they are, and how good."""

import argparse
import gc
from collections.abc import Iterator
from functools import partial

import numpy as np

import assocd
from assocd.core.arrays import Flags, Floats
from benchmarks.accuracy.kinds import Case
from benchmarks.deadlines import sharing
from benchmarks.deadlines.kinds import kinds
from benchmarks.deadlines.runs import (
    ANY_WORK,
    Run,
    answered_in_time,
    kept_busy,
    punctual,
    run,
    run_tracker,
    through,
    with_control,
)
from benchmarks.report import Report, Rows, is_standard_run
from benchmarks.serving import running_server

LIMITS, _SERVER_LIMITS = (2, 10, 50), (3, 10, 50)
_HEADING = "median ms", "p99 ms", "on time", "answered", "error"
_PARTS = "process", "server", "sharing", "plot"
Found = dict[str, list[Case]]


def _times(times: Floats) -> list[str]:
    return [f"{np.median(times):.1f}", f"{np.quantile(times, 0.99):.1f}"]


def _accuracy(ours: Run) -> Iterator[str]:
    if not ours.errors.size:
        yield from [""] * 4
        return
    yield from (f"{ours.reached.mean():.0%}", f"{ours.errors.max():.3f}", f"{np.median(ours.estimates):.3f}")
    yield f"{ours.covered.mean():.1%}"


def process(found: Found, calls: int) -> Rows:
    yield ["scenes", "limit, ms", *_HEADING, "reached", "largest", "estimate", "covered", "control"]
    for name, cases in found.items():
        for limit in LIMITS:
            stalls: list[float] = []
            ours = run(with_control(stalls), cases, limit, calls)
            yield [
                *(name, str(limit), *_times(ours.times), f"{punctual(ours.times, limit):.1%}"),
                f"{ours.answered.mean():.0%}",
                f"{ours.errors.mean():.3f}" if ours.errors.size else "",
                *_accuracy(ours),
                f"{punctual(limit + np.array(stalls), limit):.1%}",
            ]


def server(found: Found, calls: int) -> Rows:
    def cells(times: Floats, answered: Flags, limit: float) -> list[str]:
        return [*_times(times), f"{answered_in_time(times, answered, limit):.1%}", f"{answered.mean():.0%}"]

    def marginals(cases: list[Case], limit: float) -> list[str]:
        ours = run(call, cases, limit, calls)
        error = f"{ours.errors.mean():.3f}" if ours.errors.size else ""
        return [*cells(ours.times, ours.answered, limit), error]

    def tracks(targets: int, limit: float) -> list[str]:
        return [*cells(*run_tracker(running, targets, limit, calls), limit), ""]

    trials = {name: partial(marginals, cases) for name, cases in found.items()}
    trials |= {f"tracker, {targets} targets": partial(tracks, targets) for targets in (12, 100)}
    yield ["scenes", "limit, ms", "server", *_HEADING]
    with running_server(**ANY_WORK) as running, through(running) as call:
        for name, trial in trials.items():
            for limit in _SERVER_LIMITS:
                yield [name, str(limit), "idle", *trial(limit)]
                with kept_busy(running):
                    busy = trial(limit)
                yield [name, str(limit), "busy", *busy]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.deadlines", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="just these parts")
    parser.add_argument("--calls", type=int, default=300, help="at least, for each kind and limit")
    parser.add_argument("--seed", type=int, default=5_000, help="of the first scene of each kind")
    arguments = parser.parse_args()
    report = Report("deadlines", is_standard_run(parser, arguments))
    assocd.warm_up()
    found = kinds(arguments.seed)
    gc.freeze()  # as the manual advises
    if "process" in arguments.only:
        report.table("process", process(found, arguments.calls))
    if "server" in arguments.only:
        report.table("server", server(found, arguments.calls))
    if "sharing" in arguments.only:
        report.table("on-time", sharing.on_time(found["crowded"], arguments.calls))
        report.table("slowdown", sharing.slowdown())
    if "plot" in arguments.only:
        from benchmarks.deadlines.plot import draw

        draw(found, report.folder / "deadlines.png")


if __name__ == "__main__":
    main()
