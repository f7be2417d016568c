"""The time of a small scan beside its bare association, and how a tracker's step grows with its targets."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import assocd
from assocd.core.arrays import Floats
from benchmarks.report import Rows, timing_rows
from benchmarks.speed.measure import Row, in_turn, megabytes, multiple, peak_memory
from benchmarks.tracks.modes import MODES

_SPACE = 60.0  # the side of the square that each target has on average, in units of the sensor's noise
_PD = 0.9


def drifting_scene(targets: int) -> tuple[dict[str, Any], list[Floats]]:
    """A model, and 20 scans of targets that drift to and fro, with two false alarms for every three targets."""
    rng, side, false_alarms = np.random.default_rng(1_000), _SPACE * targets**0.5, 2 * targets // 3
    centres, swings = rng.uniform(0, side, (targets, 2)), rng.normal(0, 1, (targets, 2))
    scans = [
        np.vstack([rng.normal(centres + np.sin(phase) * swings), rng.uniform(0, side, (false_alarms, 2))])
        for phase in np.linspace(0, 2 * np.pi, 20, endpoint=False)
    ]
    sensor = {"noise": 1, "false_alarms": false_alarms, "detection_probability": _PD}
    model = {"region": [[0, side]] * 2, "speed": 1, "velocity_walk": 0.2, "lifetime": 100, "initial_count": targets}
    return model | {"sensors": [sensor]}, scans


def _stepper(model: dict[str, Any], scans: list[Floats]) -> Callable[[], assocd.Tracks]:
    """The next step of a tracker that has already been through the scans once."""
    tracker, endless = assocd.Tracker(**model), cycle(scans)
    for _ in scans:
        tracker.update(next(endless))
    return lambda: tracker.update(next(endless))


def _small_scan() -> list[Row]:
    model, scans = drifting_scene(12)
    step = _stepper(model, scans)
    tracks, density = step(), model["sensors"][0]["false_alarms"] / model["region"][0][1] ** 2
    sensor = assocd.Sensor(
        measurements=scans[1],
        measurement_matrix=np.eye(2, 4),
        noise_covariance=np.eye(2),
        detection_probability=_PD,
        clutter_density=density,
    )
    means = np.hstack([tracks.positions, tracks.velocities])
    plain, fitted = (assocd.Multisensor(means, tracks.covariances, [sensor], posterior=fit) for fit in ("track", "set"))
    pairs = assocd.solve(plain).edges
    assert pairs is not None
    offsets = scans[1][pairs.measurements] - tracks.positions[pairs.tracks]
    innovations = tracks.covariances[pairs.tracks, :2, :2] + np.eye(2)
    squares = np.vecdot(offsets, np.linalg.solve(innovations, offsets[..., None])[..., 0])
    weights = _PD * np.exp(-squares / 2) / (2 * np.pi * np.sqrt(np.linalg.det(innovations)))
    as_edges = partial(
        assocd.solve,
        edges={"tracks": pairs.tracks, "measurements": pairs.measurements, "weights": weights},
        miss_weights=np.full(len(means), 1 - _PD),
        clutter_weights=np.full(len(scans[1]), density),
    )
    calls: dict[str, Callable[[], object]] = {
        "`multisensor`": partial(assocd.solve, plain),
        "`multisensor` with the set fit": partial(assocd.solve, fitted),
        "a tracker's step": step,
        "a step with two modes": _stepper(model | {"velocity_walk": None, "modes": MODES}, scans),
    }
    bare, *times = in_turn(as_edges, *calls.values(), rounds=31)
    work = "12 targets and 8 false alarms, against the same scan as edges"
    return [multiple(f"{name}, {work}", seconds, bare) for name, seconds in zip(calls, times)]


def _scaling() -> list[Row]:
    large, small = (_stepper(*drifting_scene(targets)) for targets in (10_000, 1_000))
    work, (slow, quick) = "a tracker's step, 10,000 targets against 1,000", in_turn(large, small, rounds=11)
    return [
        multiple(f"{work}, time", slow, quick),
        multiple(f"{work}, memory", peak_memory(large), peak_memory(small), megabytes),
    ]


def table() -> Rows:
    yield from timing_rows([*_small_scan(), *_scaling()])
