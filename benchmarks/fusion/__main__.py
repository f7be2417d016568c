"""Several sensors: accuracy, ranking and speed."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

import assocd
from benchmarks.fusion import accuracy, kinds, plain, scenes
from benchmarks.report import Report, Rows, is_standard_run, timing_rows
from benchmarks.serving import running_server
from benchmarks.speed.library import SOLENT
from benchmarks.speed.measure import duration, faster, in_turn, megabytes, multiple, peak_memory, timed

_PARTS = "accuracy", "ranking", "speed", "example"


def _ranking(count: int) -> Rows:
    yield ["scenes", "events", "proven", "equal to enumeration", "time added"]
    rng, proven = np.random.default_rng(0), list[bool]()
    while len(proven) < 10 * count:
        fields = kinds.short_lists(rng)
        if logs := plain.rank(fields)[:30]:
            result = assocd.solve(**fields, best_assignments=30)
            found = [each.log_weight for each in result.best_assignments or []]
            if len(found) != len(logs) or not np.allclose(found, logs, rtol=0, atol=1e-9):
                raise RuntimeError(f"the best assignments have log weights {found}, but enumeration gives {logs}")
            proven.append(bool(result.best_assignments_proven))
    yield [f"{len(proven)} short lists, with ties and zeros", "30", str(sum(proven)), str(len(proven)), ""]
    trees = [kinds.trees(seed, 20) for seed in accuracy.seeds(count)]
    for name, problems in (("ship scans", kinds.ships()), ("N-scan trees of 20 tracks", trees)):
        for wanted in (10, 100) if problems else ():
            added, proven = [], []
            for fields in problems:
                call = partial(assocd.solve, **fields, target_error=1)
                seconds, result = timed(partial(call, best_assignments=wanted))
                added.append(seconds - timed(call)[0])
                proven.append(bool(result.best_assignments_proven))
            yield [f"{len(problems)} {name}", str(wanted), str(sum(proven)), "", duration(float(np.median(added)))]


def _speed() -> Iterator[list[str]]:
    rows = []
    for spacing in (6, 7):
        times = []
        for seed in range(1, 6):
            fields = scenes.as_hypotheses(scenes.grid(3, 3, 5, scenes.ORDINARY, seed, spacing), 100)
            ours, result = timed(partial(assocd.solve, **fields, method="exact"))
            theirs, probabilities = timed(partial(plain.sweep, fields), 0)
            np.testing.assert_allclose(np.asarray(result.hypothesis_probabilities), probabilities, rtol=0, atol=1e-10)
            times.append([ours, theirs])
        ours, theirs = np.median(times, axis=0)
        rows.append(faster(f"9 tracks {spacing} apart, 100 branches over 5 scans, against plain Python", ours, theirs))
    calls = [partial(assocd.solve, scenes.grid(side, 50, 3, scenes.SPARSE, 0, spacing=8)) for side in (200, 20)]
    work = "3 sensors, 10,000 tracks against 1,000"
    slow, quick = in_turn(*calls, rounds=5)
    rows.append(multiple(f"{work}: time", slow, quick))
    rows.append(multiple(f"{work}: memory", peak_memory(calls[0]), peak_memory(calls[1]), megabytes))
    yield from timing_rows(rows)


def _example() -> str:
    """What examples/fusion.py prints for the ship scans."""
    with running_server() as server:
        command = [sys.executable, "-m", "examples.fusion", str(SOLENT), "--url", server.url]
        return subprocess.check_output(command, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fusion", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="just these")
    parser.add_argument("--scenes", type=int, default=20, help="of each kind")
    arguments = parser.parse_args()
    parts = {
        "accuracy": accuracy.table(arguments.scenes),
        "ranking": _ranking(arguments.scenes),
        "speed": _speed(),
    }
    report = Report("fusion", is_standard_run(parser, arguments))
    assocd.warm_up()
    for name in arguments.only:
        if name in parts:
            report.table(name, parts[name])
        elif SOLENT.exists():
            print(printed := _example())
            report.keep(name, f"```text\n{printed}```")


if __name__ == "__main__":
    main()
