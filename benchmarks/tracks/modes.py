"""Two modes of motion against the best single `velocity_walk`, on a target that turns."""

from collections.abc import Callable
from typing import Any

import numpy as np

import assocd
from benchmarks.report import Rows
from benchmarks.tracks.recordings import Recording, turning
from benchmarks.tracks.scores import squared_gospa

MODES = [{"velocity_walk": 0.01, "duration": 20}, {"velocity_walk": 0.77, "duration": 20}]
_WALKS = np.arange(20, 81, 2) / 100
_TUNING_SEEDS = range(50, 100)
_TUNED = {  # by `--tune single-walk`
    ("live", "GOSPA"): 0.42,
    ("live", "position error"): 0.42,
    ("smoothed", "GOSPA"): 0.4,
    ("smoothed", "position error"): 0.4,
}


def with_motion(run: Recording, **motion: Any) -> Recording:
    """Put `modes`, or another `velocity_walk`, in place of the model's `velocity_walk`."""
    return run._replace(model={name: value for name, value in run.model.items() if name != "velocity_walk"} | motion)


def _live(run: Recording) -> list[assocd.Tracks]:
    tracker = assocd.Tracker(**run.model)
    return [tracker.update(detections, time) for time, (detections,) in enumerate(run.steps)]


def _smoothed(run: Recording) -> list[assocd.Tracks]:
    scans = [{"detections": detections, "time": time} for time, (detections,) in enumerate(run.steps)]
    return assocd.track(scans, **run.model)


_WAYS: dict[str, Callable[[Recording], list[assocd.Tracks]]] = {"live": _live, "smoothed": _smoothed}


def _errors(way: str, runs: list[Recording], **motion: Any) -> dict[str, float]:
    """Give the RMS of GOSPA, and of the distance from the target to the nearest track, which is cut as GOSPA's is."""
    squares = []
    for run in runs:
        for targets, tracks in zip(run.truth, _WAYS[way](with_motion(run, **motion)), strict=True):
            nearest = np.square(tracks.positions - targets.places).sum(axis=1).min(initial=run.cut**2)
            squares.append([squared_gospa(targets.places, tracks.positions, run.cut), nearest])
    return dict(zip(("GOSPA", "position error"), np.sqrt(np.mean(squares, axis=0)).tolist()))


def table(seeds: range) -> Rows:
    """Each row has the single walk that was best for its own way and measure."""
    runs = [turning(seed) for seed in seeds]
    yield ["tracks", "RMS of", "best single walk", "with that walk", "with two modes", "ratio"]
    for way in _WAYS:
        for measure, error in _errors(way, runs, modes=MODES).items():
            walk = _TUNED[way, measure]
            single = _errors(way, runs, velocity_walk=walk)[measure]
            yield [way, measure, f"{walk:.2f}", f"{single:.3f}", f"{error:.3f}", f"{error / single:.3f}"]


def tune() -> None:
    """Print the entries of `_TUNED`."""
    runs = [turning(seed) for seed in _TUNING_SEEDS]
    for way in _WAYS:
        errors = [_errors(way, runs, velocity_walk=walk) for walk in _WALKS]
        for measure in errors[0]:
            best = _WALKS[np.argmin([each[measure] for each in errors])]
            print(f'    ("{way}", "{measure}"): {best},', flush=True)
