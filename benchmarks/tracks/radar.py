"""Whether the covariances of a track from ranges and bearings match its errors, beside Stone Soup's filters.

The sensor is at the origin, and detects the one target once a second. Lengths are in metres, and a state is
(x, y, vx, vy).
"""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

import assocd
from assocd.core.arrays import Floats
from benchmarks.report import Rows
from benchmarks.tracks.scenarios import DRIFT, STEP

_SCANS, _SPEED, _VELOCITY_WALK = 41, 3.0, 0.2
_RANGE_NOISE, _BEARING_NOISE = 3.0, np.pi / 180
_ELLIPSE = chi2.ppf(0.99, 2)  # the squared Mahalanobis distance that holds 99% of a position's errors
_START = datetime(2026, 1, 1)
_SWAPPED = [0, 2, 1, 3]  # to Stone Soup's (x, vx, y, vy), and back
_SCENES: dict[str, tuple[float, float | None]] = {  # the range and bearing at the middle scan; None is any bearing
    "at 100 m": (100, None),
    "at 1 km": (1e3, None),
    "at 10 km": (1e4, None),
    "at 100 km": (1e5, None),
    "passing within 3 m": (3, None),
    "crossing the bearing of pi, at 1 km": (1e3, np.pi),
}


class Run(NamedTuple):
    states: Floats  # (scans, 4)
    detections: Floats  # (scans, 2): range and bearing
    model: dict[str, Any]  # keywords for `assocd.Tracker`


class Estimate(NamedTuple):
    scan: int
    track: int
    mean: Floats  # (4,)
    covariance: Floats  # (4, 4)


def make_run(seed: int, distance: float, bearing: float | None) -> Run:
    """Draw a path from the model's own motion, and shift it to have this range and bearing at the middle scan."""
    rng, root = np.random.default_rng(seed), _VELOCITY_WALK * np.linalg.cholesky(DRIFT)
    path = [np.r_[0, 0, rng.normal(0, _SPEED, 2)]]
    for _ in range(_SCANS - 1):
        path.append(STEP @ path[-1] + root @ rng.normal(size=4))
    states, angle = np.array(path), rng.uniform(-np.pi, np.pi) if bearing is None else bearing
    states[:, :2] += distance * np.array([np.cos(angle), np.sin(angle)]) - states[_SCANS // 2, :2]

    places = states[:, 0] + 1j * states[:, 1]
    ranges = np.abs(rng.normal(np.abs(places), _RANGE_NOISE))  # no sensor reports a negative range
    bearings = np.angle(places * np.exp(1j * rng.normal(0, _BEARING_NOISE, _SCANS)))
    sensor = {
        "kind": "range_bearing",
        "noise": [_RANGE_NOISE, _BEARING_NOISE],
        "detection_probability": 0.999,
        "false_alarms": 0.01,
    }
    reach = 1.1 * distance + 500
    model = {"region": [[-reach, reach]] * 2, "speed": _SPEED, "velocity_walk": _VELOCITY_WALK, "lifetime": 1e4}
    return Run(states, np.column_stack([ranges, bearings]), model | {"sensors": [sensor]})


def _by_tracker(run: Run) -> list[Estimate]:
    """Give the likeliest track of each scan that has one."""
    tracker, found = assocd.Tracker(**run.model), []
    for scan, detection in enumerate(run.detections):
        tracks = tracker.update([detection], scan)
        if len(tracks.ids):
            best = tracks.existence_probabilities.argmax()
            mean = np.r_[tracks.positions[best], tracks.velocities[best]]
            found.append(Estimate(scan, int(tracks.ids[best]), mean, tracks.covariances[best]))
    return found


def _first_estimate(distance: float, bearing: float) -> Estimate:
    """Start at a detection's own place. The variance in range includes the bend of the arc of likely places."""
    axes = np.array([[np.cos(bearing), -np.sin(bearing)], [np.sin(bearing), np.cos(bearing)]])
    along = _RANGE_NOISE**2 + 0.75 * distance**2 * _BEARING_NOISE**4
    across = (distance**2 + _RANGE_NOISE**2) * _BEARING_NOISE**2
    covariance = block_diag(axes @ np.diag([along, across]) @ axes.T, _SPEED**2 * np.eye(2))
    return Estimate(0, 1, np.r_[distance * axes[:, 0], 0, 0], covariance)


def _by_stonesoup(make_updater: Callable[..., Any], run: Run) -> list[Estimate]:
    """Filter every detection, with no gate. The track ends if its covariance is no longer positive definite."""
    sensor = CartesianToBearingRange(4, [0, 2], np.diag([_BEARING_NOISE**2, _RANGE_NOISE**2]))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(_VELOCITY_WALK**2)] * 2))
    updater, found, cells = make_updater(sensor), [_first_estimate(*run.detections[0])], np.ix_(_SWAPPED, _SWAPPED)
    state = GaussianState(found[0].mean[_SWAPPED], found[0].covariance[cells], _START)
    for scan, (distance, bearing) in enumerate(run.detections[1:], 1):
        now = _START + timedelta(seconds=scan)
        detection = Detection([Bearing(bearing), distance], now, sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
        mean, covariance = np.array(state.state_vector, float).ravel(), np.array(state.covar, float)
        if np.linalg.eigvalsh(covariance)[0] <= 0:  # the unscented filter can break down beside the sensor
            break
        found.append(Estimate(scan, 1, mean[_SWAPPED], covariance[cells]))
    return found


FILTERS: dict[str, Callable[[Run], list[Estimate]]] = {
    "`Tracker`": _by_tracker,
    "Stone Soup, extended": partial(_by_stonesoup, ExtendedKalmanUpdater),
    "Stone Soup, unscented": partial(_by_stonesoup, UnscentedKalmanUpdater),
}


def _cells(runs: list[Run], found: list[list[Estimate]]) -> list[str]:
    """Score the estimates, which are by run, over all the scans that have one."""
    squares = []
    for run, estimates in zip(runs, found, strict=True):
        for scan, _, mean, covariance in estimates:
            error = mean - run.states[scan]
            offset = error[:2]
            whole, planar = np.linalg.solve(covariance, error), np.linalg.solve(covariance[:2, :2], offset)
            squares.append([error @ whole / 4, offset @ planar > _ELLIPSE, offset @ offset])
    nees, outside, square = np.mean(squares, axis=0) if squares else [np.nan] * 3
    tracked = len(squares) / (len(runs) * _SCANS)
    ids = np.mean([len({estimate.track for estimate in estimates}) for estimates in found])
    return [f"{nees:.2f}", f"{outside:.1%}", f"{square**0.5:.2f}", f"{tracked:.1%}", f"{ids:.2f}"]


def table(seeds: range) -> Rows:
    """NEES is of position and velocity, and the ellipse is of position. A consistent filter has 1 and 1%.

    A tracker that drops a bad track and starts another hides its errors, so the last two columns show that.
    """
    yield [
        "target",
        "filter",
        "NEES / 4",
        "outside the 99% ellipse",
        "RMS position error",
        "scans tracked",
        "ids a run",
    ]
    for scene, middle in _SCENES.items():
        runs = [make_run(seed, *middle) for seed in seeds]
        for name, follow in FILTERS.items():
            yield [scene, name, *_cells(runs, [follow(run) for run in runs])]
