"""Several sensors, solved jointly and one by one. A missed target sets the exit status."""

import argparse
import contextlib
import itertools
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import assocd
from assocd.core.arrays import Floats
from benchmarks.accuracy.tables import Rows, mark, report
from benchmarks.fusion import plain, scenes
from benchmarks.speed.measure import at_most, duration, faster, in_turn, megabytes, peak_memory, timed

QUALITIES = {"ordinary": scenes.ORDINARY, "sharp": scenes.SHARP}


def _reference(fields: dict[str, Any], target: float) -> assocd.Result:
    """Exact where that can be afforded; otherwise a longer sample from another seed."""
    with contextlib.suppress(assocd.TooCostlyError):
        return assocd.solve(**fields, method="exact", effort=0.3)
    return assocd.solve(**fields, method="sample", target_error=target, seed=1, threads=2)


def _errors(found: Floats, truth: assocd.Result) -> Floats:
    return np.asarray(np.abs(found - scenes.table(truth)).max(axis=1))


def _grids(shapes: list[tuple[int, int]], sensors: tuple[int, ...], count: int, most: float | None) -> Rows:
    yield ["scenes", "sensors", "exact", "mean", "each alone", "largest", "covered", "exact reference", "time"]
    for (name, quality), each in itertools.product(QUALITIES.items(), sensors):
        rows = []
        for shape, seed in itertools.product(shapes, range(count)):
            scene = scenes.grid(*shape, each, quality, seed)
            seconds, result = timed(partial(assocd.solve, scene), 0)
            truth = _reference({"weights": scene}, 0.012 if most is None else 0.025)
            errors, alone = (_errors(table, truth) for table in (scenes.table(result), scenes.each_alone(scene)))
            covered = errors.max() <= (result.error_estimate or 0) + 1e-12
            rows.append([result.exact, errors.mean(), alone.mean(), errors.max(), covered, truth.exact, seconds])
        exact, means, alone, largest, covers, sure, times = np.array(rows, np.float64).T
        yield [
            *(f"{len(rows)} {name}", str(each), f"{exact.sum():.0f}"),
            *(mark(f"{means.mean():.4f}", means.mean() <= (most or alone.mean() / 10)), f"{alone.mean():.3f}"),
            mark(f"{largest.max():.3f}", most or largest.max() <= 0.05),
            mark(f"{covers.sum():.0f}", most or covers.mean() >= 0.95),
            *(f"{sure.sum():.0f}", duration(float(np.median(times)))),
        ]


def _truncated(count: int) -> Rows:
    yield ["9 tracks, 4 sensors", "method", "exact", "target met", "largest error where met", "elsewhere", "covered"]
    for (name, quality), keep in itertools.product(QUALITIES.items(), (10, 30)):
        problems, truths = [], []
        for seed in range(2 * count):
            fields = scenes.as_hypotheses(scenes.grid(3, 3, 4, quality, seed), keep)
            with contextlib.suppress(assocd.TooCostlyError):
                truths.append(assocd.solve(**fields, method="exact"))
                problems.append(fields)
        for method in ("auto", "sample"):
            results = [assocd.solve(**fields, method=method) for fields in problems]
            errors = np.array([_errors(scenes.table(each), truth).max() for each, truth in zip(results, truths)])
            met, estimates = np.array([[each.target_met, each.error_estimate] for each in results], np.float64).T
            covered = errors <= estimates + 1e-12
            yield [
                *(f"{len(problems)} {name}, top {keep}", f"`{method}`", str(sum(each.exact for each in results))),
                *(f"{met.sum():.0f}", *(f"{errors[met == side].max(initial=0):.3f}" for side in (1, 0))),
                mark(str(covered.sum()), covered.mean() >= 0.95),
            ]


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
        rows.append(
            faster(f"9 tracks {spacing} apart, 100 branches over 5 scans, against plain Python", ours, theirs, 50)
        )
    calls = [partial(assocd.solve, scenes.grid(side, 50, 3, scenes.SPARSE, 0, spacing=8)) for side in (200, 20)]
    work = "3 sensors, 10,000 tracks against 1,000"
    slow, quick = in_turn(*calls, rounds=5)
    rows.append(at_most(f"{work}: time", slow, quick, 13))
    rows.append(at_most(f"{work}: memory", peak_memory(calls[0]), peak_memory(calls[1]), 13, megabytes))
    yield ["work", "assocd", "against", "ratio", "target"]
    yield from ([*row[:4], mark(row.target, row.met)] for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fusion", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("small", "truncated", "large", "speed"), help="just these parts")
    parser.add_argument("--scenes", type=int, default=10, help="of each size and kind")
    arguments = parser.parse_args()
    parts = {
        "small": _grids([(2, 3), (3, 3)], (2, 3, 4), arguments.scenes, None),
        "truncated": _truncated(arguments.scenes),
        "large": _grids([(6, 6)], (2, 3), max(arguments.scenes // 2, 1), 0.04),
        "speed": _speed(),
    }
    assocd.warm_up()
    met = [report(name, parts[name]) for name in arguments.only or parts]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
