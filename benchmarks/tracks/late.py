"""What a tracker loses when the scans of one of two sensors come late, against one that could sort them."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

import assocd
from assocd.core.arrays import Integers
from benchmarks.report import Rows
from benchmarks.tracks.modes import MODES, with_motion
from benchmarks.tracks.recordings import Recording, meeting, score_reports, turning, watched
from benchmarks.tracks.scores import Report

_MAX_DELAY = 2  # steps
_SHARP = "turning, a tenth of the noise in the late sensor"
_SCENES: dict[str, Callable[[int], Recording]] = {
    "meeting": meeting,
    "meeting in heavy clutter": partial(meeting, pd=0.7, false_alarms=40),
    "turning": turning,
    "turning, two modes": lambda seed: with_motion(turning(seed), modes=MODES),
    _SHARP: turning,
}
_DELAYS: dict[str, Callable[[np.random.Generator, int], Integers]] = {
    "0, 1 or 2": lambda rng, steps: rng.integers(_MAX_DELAY + 1, size=steps),
    "always 2": lambda _, steps: np.full(steps, _MAX_DELAY),
}


class Scan(NamedTuple):
    time: int
    sensor: int
    arrival: int  # the step at which the tracker gets it


def _with_second_sensor(rng: np.random.Generator, run: Recording, noise: float = 1) -> Recording:
    """Add a sensor that scans at the same times as the first, and is like it but for its noise."""
    (sensor,), truth = run.model["sensors"], [Report(ids, places / noise) for ids, places in run.truth]
    rates, region = (sensor["detection_probability"], sensor["false_alarms"]), np.divide(run.model["region"], noise)
    other = watched(rng, truth, *rates, run.cut, region=region)
    steps = [[*first, noise * second] for first, (second,) in zip(run.steps, other.steps)]
    return run._replace(steps=steps, model=run.model | {"sensors": [sensor, sensor | {"noise": noise}]})


def _schedule(delays: Integers) -> list[Scan]:
    """List the scans in the order of their times. Those of sensor 1 have the `delays`."""
    first = [Scan(time, 0, time) for time in range(len(delays))]
    return sorted(first + [Scan(time, 1, time + delay) for time, delay in enumerate(delays.tolist())])


def _update(tracker: assocd.Tracker, run: Recording, scans: list[Scan]) -> list[Report]:
    found = [tracker.update(run.steps[scan.time][scan.sensor], scan.time, sensor=scan.sensor) for scan in scans]
    return [Report(tracks.ids, tracks.positions) for tracks in found]


def _in_sorted_order(run: Recording, scans: list[Scan]) -> Iterator[Report]:
    """At each step, give the tracks from exactly the scans that have arrived, taken in the order of their times.

    One tracker stays `_MAX_DELAY` steps behind, where no scan is missing, and a copy of it takes the rest.
    """
    settled = assocd.Tracker(**run.model)
    for now in range(len(run.steps)):
        _update(settled, run, [scan for scan in scans if scan.time == now - _MAX_DELAY])
        rest = [scan for scan in scans if scan.time > now - _MAX_DELAY and scan.arrival <= now]
        yield _update(copy(settled), run, rest)[-1]


def _as_they_arrive(run: Recording, scans: list[Scan]) -> Iterator[Report]:
    """At each step, sensor 0's scan comes first, so that a scan with a delay of 2 is late by 2."""
    tracker = assocd.Tracker(**run.model | {"max_delay": _MAX_DELAY})
    for now in range(len(run.steps)):
        arrived = sorted((scan for scan in scans if scan.arrival == now), key=lambda scan: scan.sensor)
        yield _update(tracker, run, arrived)[-1]


def _without_late_scans(run: Recording, scans: list[Scan]) -> Iterator[Report]:
    return _as_they_arrive(run, [scan for scan in scans if scan.arrival == scan.time])


def table(seeds: range) -> Rows:
    """A cell holds the RMS GOSPA at the newest time, after all that has arrived by each step."""
    yield ["scene", "delay, in steps", "sorted", "as they arrive", "ratio", "late scans dropped", "ratio"]
    for scene, make in _SCENES.items():
        for delay, draw in _DELAYS.items():
            runs, schedules = [], []
            for seed in seeds:
                rng = np.random.default_rng([seed, 1])  # a stream apart from the scene's own
                runs.append(_with_second_sensor(rng, make(seed), 0.1 if scene == _SHARP else 1))
                schedules.append(_schedule(draw(rng, len(runs[-1].steps))))
            best, *others = (
                score_reports(runs, [list(follow(run, scans)) for run, scans in zip(runs, schedules)])[0]
                for follow in (_in_sorted_order, _as_they_arrive, _without_late_scans)
            )
            yield [scene, delay, f"{best:.3f}", *(f"{cell:.3f}" for error in others for cell in (error, error / best))]
