"""The default's error on each kind of scene, against an exact answer or a far longer run."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import assocd
from assocd.core.arrays import Floats
from benchmarks.accuracy.kinds import check_answer
from benchmarks.fusion import kinds, scenes
from benchmarks.fusion.kinds import Fields
from benchmarks.report import Rows
from benchmarks.speed.measure import duration, timed

_QUALITIES = {"ordinary": scenes.ORDINARY, "sharp": scenes.SHARP}
_REFERENCE_TARGET = 0.012


class Case(NamedTuple):
    fields: Fields
    truth: assocd.Result
    whole: bool = True  # or else the truth is only of the first hypotheses


def seeds(count: int) -> range:
    """No constant was chosen on these."""
    return range(1000, 1000 + count)


def probabilities(result: assocd.Result) -> Floats:
    """All that the answer has."""
    assert result.edges is not None
    names = "hypothesis", "miss", "sensor_miss", "clutter", "existence"
    parts = [result.edges.probabilities, *(getattr(result, f"{name}_probabilities") for name in names)]
    return np.concatenate([part.ravel() for part in parts if part is not None])


def _judged(fields: Fields, effort: float = 0.3) -> Case:
    with contextlib.suppress(assocd.TooCostlyError):
        return Case(fields, assocd.solve(**fields, method="exact", effort=effort))
    return Case(fields, assocd.solve(**fields, method="sample", target_error=_REFERENCE_TARGET, seed=1, threads=2))


def _swept(fields: Fields) -> Case:
    """For competing readings, which no sample can vouch for."""
    limits = assocd.Limits(max_table_bytes=8 << 30)
    return Case(fields, assocd.solve(**fields, method="exact", effort=15, limits=limits))


def _grid(shapes: list[tuple[int, int]], sensors: int, quality: scenes.Quality, seed: int) -> Case:
    return _judged({"multisensor": scenes.grid(*shapes[seed % len(shapes)], sensors, quality, seed)})


def _convoy_and_group(seed: int) -> Case:
    """The reference leaves out the sets that lack a sensor, which weigh about 1e-9 of a whole one."""
    fields = scenes.as_hypotheses(kinds.convoy_and_crowd(seed)["multisensor"])
    lists = fields["hypotheses"]
    weights = np.where([len(each) % 3 for each in lists["measurements"]], -math.inf, lists["weights"])
    return Case(fields, _swept(fields | {"hypotheses": lists | {"weights": weights}}).truth)


def _tied_to_a_crowd(seed: int) -> Case:
    line = scenes.as_hypotheses(kinds.formation(seed, 1, 20, 4)["multisensor"])
    crowd = scenes.as_hypotheses(scenes.grid(6, 6, 2, scenes.ORDINARY, seed))
    return Case(kinds.chained(line, crowd), _swept(line).truth, False)


def _kinds(count: int) -> Iterator[tuple[str, Iterator[Case]]]:
    makers: dict[str, Callable[[int], Case]] = {}
    for name, quality in _QUALITIES.items():
        for sensors in (2, 3, 4):
            makers[f"{name}, 6 or 9 tracks, {sensors} sensors"] = partial(_grid, [(2, 3), (3, 3)], sensors, quality)
        for sensors in (2, 3):
            makers[f"{name}, 36 tracks, {sensors} sensors"] = partial(_grid, [(6, 6)], sensors, quality)
    lists = partial(scenes.grid, 3, 3, 4, scenes.ORDINARY)
    makers |= {
        "convoy of 30, 6 sensors": lambda seed: _swept(kinds.convoy(seed)),
        "convoy and a tight group": _convoy_and_group,
        "shifted line of 40, 7 sensors": lambda seed: _swept(kinds.formation(seed, 1, 40, 7)),
        "shifted formation, 6 x 14": lambda seed: _swept(kinds.formation(seed, 6, 14, 2)),
        "shifted line tied to 36 tracks": _tied_to_a_crowd,
        "bearings only, 3 sensors": lambda seed: _judged(kinds.bearings(seed)),
        "N-scan trees, 16 tracks": lambda seed: _judged(kinds.trees(seed, 16), 1),
        "top 30, 9 tracks, 4 sensors": lambda seed: _judged(scenes.as_hypotheses(lists(seed), 30), 1),
        "extended-target cells": lambda seed: _judged(kinds.cells(seed)),
        "no misses or clutter": lambda seed: _judged(kinds.all_assigned(seed)),
        "sensors not given": lambda seed: _judged(kinds.without_sensors(scenes.as_hypotheses(lists(seed)))),
    }
    if ships := kinds.ships():
        yield "ship scans", map(_judged, ships)
    yield from ((name, map(make, seeds(count))) for name, make in makers.items())


def _measure(case: Case) -> list[float]:
    seconds, result = timed(partial(assocd.solve, **case.fields), 0)
    truth, means = case.truth, [math.nan, math.nan]
    if case.whole:
        error = np.abs(probabilities(result) - probabilities(truth)).max()
    else:
        known = np.asarray(truth.hypothesis_probabilities)
        error = np.abs(np.asarray(result.hypothesis_probabilities)[: known.size] - known).max()
    check_answer(result, truth, error)
    if scene := case.fields.get("multisensor"):
        tables = scenes.table(result), scenes.table(assocd.solve(replace(scene, fusion="sequential")))
        means = [np.abs(each - scenes.table(truth)).max(axis=1).mean() for each in tables]
    allowed = math.hypot(result.error_estimate or 0, truth.error_estimate or 0) + 1e-9
    return [
        result.exact,
        bool(result.target_met),
        *means,
        error,
        allowed,
        truth.exact,
        truth.error_estimate or 0,
        seconds,
    ]


def table(count: int) -> Rows:
    yield [
        *("kind", "scenes", "exact", "target met", "mean", "sequential", "largest", "within 0.05", "covered"),
        *("over twice", "exact reference", "worst reference", "time"),
    ]
    for name, cases in _kinds(count):
        exact, met, means, in_turn, errors, allowed, sure, unsure, times = np.array(list(map(_measure, cases))).T
        twice = np.sum((errors > 2 * allowed) & (met > 0))
        yield [
            *(name, str(errors.size), f"{exact.sum():.0f}", f"{met.sum():.0f}"),
            *(("", "") if np.isnan(means).any() else (f"{means.mean():.4f}", f"{in_turn.mean():.3f}")),
            f"{errors.max():.3f}",
            *(str(held.sum()) for held in (errors <= 0.05, errors <= allowed)),
            str(twice),
            *(f"{sure.sum():.0f}", f"{unsure.max():.3f}", duration(float(np.median(times)))),
        ]
