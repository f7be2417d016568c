"""A tracker's scan as a sensor of `multisensor`: what it measures, with what noise, and which tracks it can see."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, UNWEIGHTED, Classes, Detection, Misses, SensorScan
from assocd.core.tracking import Detector, Model, Scan, State, TrackTable
from assocd.core.views import EVERYTHING, Pose
from assocd.solvers.tracking.coverage import after_a_miss
from assocd.solvers.tracking.densities import USUAL_SCORE, weigh_unexplained
from assocd.solvers.tracking.modes import as_one, usual_shares
from assocd.solvers.tracking.motion import BOX_SCALES, constant_velocity
from assocd.solvers.tracking.polar import convert, linearise_bearings

# A target that is detected outside its gate is a second target. With no false alarms, that would get an id at once.
# A camera has false alarms, and in four dimensions so wide a gate would hold many more pairs.
_POINT_GATE, _BOX_GATE = 1 - 1e-6, 1 - 1e-3


class Sensed(NamedTuple):
    """A scan as `fuse` takes it, and what it says about new targets."""

    looked: SensorScan
    velocity_variances: Floats  # (m, d): of the track that each detection starts
    lag: float  # by which the scan is older than the state
    found: float  # the share of the targets that were never detected for which it starts tracks
    expected: float  # the number of its detections that are no track's


def sense(state: State, model: Model, scan: Scan, noises: Floats) -> Sensed:
    """For a state that has been predicted to the scan's time, or is newer. `noises` are from `add_noises`."""
    sensor, tracks, m, d = model.sensors[scan.sensor], state.tracks, len(scan.points), model.dimensions
    if m and scan.covariances is None and 0 in sensor.variances.tolist():
        raise InvalidProblemError.at(
            f"/model/sensors/{scan.sensor}/noise", "is 0, and the scan has no covariances; give noise on every axis"
        )
    lag = 0.0 if state.time is None else state.time - scan.time
    share = sensor.view.share_of(model.region, scan.pose)
    found = sensor.detection_probability * share
    log_clutter, birth_shares = weigh_unexplained(scan, model, state.undetected, share)
    points, sizes = scan.points, scan.points.take(BOX_SCALES[:d], axis=1) if model.is_boxes else None
    if sensor.kind == "range_bearing":
        points, noises = convert(points, noises, scan.pose)
    speeds = np.full((m, d), model.speed) if sizes is None else sizes * model.speed
    drift = _drift(model, lag) if lag else None
    if drift is not None and sensor.kind != "bearing":
        noises = noises + (drift if sizes is None else drift * np.square(sizes)[:, None])

    gate = _BOX_GATE if model.is_boxes else _POINT_GATE
    looked = SensorScan(
        pointer=scan.pointer,
        points=points,
        noises=noises,
        jacobians=_positions_of_states(d, lag),
        predicted=None,
        projected=np.ones(tracks.weights.size, np.bool_),
        transitions=None,
        process_noises=None,
        detection=Detection(sensor.detection_probability * tracks.visibilities, gate, log_clutter, birth_shares),
        classes=None if scan.classes is None else _ranked(tracks.classes, scan.classes),
        periods=np.zeros(d),
    )
    if sensor.kind == "bearing":
        looked = _by_bearing(looked, tracks, scan.pose, drift)
    if sensor.view != EVERYTHING:
        looked = _within_view(looked, tracks, sensor, scan.pose, _positions_of_states(d, lag)[0])
    expected = sensor.false_alarms + found * state.undetected
    return Sensed(looked, speeds * speeds, lag, 0.0 if sensor.kind == "bearing" else found, expected)


def add_noises(scan: Scan, model: Model) -> Floats:
    """The sensor's noise plus the detections' own, in the numbers that it measures: one covariance, or one for each."""
    sensor = model.sensors[scan.sensor]
    noises = _identity(sensor.variances.size) * sensor.variances
    if model.is_boxes:
        doubts = 3 - 2 * (np.full(len(scan.points), USUAL_SCORE) if scan.scores is None else scan.scores)
        noises = noises * np.square(scan.points.take(BOX_SCALES[:4], axis=1) * doubts[:, None])[:, None]
    return noises if scan.covariances is None else noises + scan.covariances


def _drift(model: Model, lag: float) -> Floats:
    """The (d, d) covariance of a position a while ago, about the straight line back from the state. It is diagonal."""
    d = model.dimensions
    return np.tensordot(usual_shares(model.durations), constant_velocity(model, lag)[1][:, :d, :d], 1)


def _within_view(looked: SensorScan, tracks: TrackTable, sensor: Detector, pose: Pose, matrix: Floats) -> SensorScan:
    """A track is missed only as far as it may be in view, and a miss moves it away from there.

    `matrix` gives a state's position at the scan's time.
    """
    (n, modes, size), detection = tracks.means.shape, looked.detection
    means, covariances = tracks.means.reshape(-1, size), tracks.covariances.reshape(-1, size, size)
    chances = (detection.probabilities * detection.gate_probability).repeat(modes)
    in_view, *moments = after_a_miss(means, covariances, matrix, chances, sensor.view, pose)
    expected = detection.probabilities * np.minimum(np.vecdot(tracks.weights, in_view.reshape(n, modes)), 1)
    # A detected position shows that its target is in view. A bearing does not, as it has no range.
    paired = expected if sensor.kind == "bearing" else detection.probabilities
    misses = Misses(expected, np.log1p(-chances * in_view), *moments)
    return looked._replace(detection=detection._replace(probabilities=paired, misses=misses))


def _by_bearing(looked: SensorScan, tracks: TrackTable, pose: Pose, drift: Floats | None) -> SensorScan:
    """Linearise at each track's mean, as an extended Kalman filter does. `drift` is a late scan's."""
    (matrix,), (n, modes, size), (means, covariances) = looked.jacobians, tracks.means.shape, as_one(*tracks.mixtures)
    slopes, is_clear = linearise_bearings(positions := means @ matrix.T, matrix @ covariances @ matrix.T, pose)
    if drift is not None and is_clear.any():  # tracks share the noise, so it is the mean over those that are likely
        variances = np.square(slopes) @ drift.diagonal()
        looked = looked._replace(noises=looked.noises + np.average(variances, weights=tracks.existences * is_clear))
    jacobians = slopes @ matrix
    predicted = pose.bearings(positions)[:, None] + np.vecdot(tracks.means - means[:, None], jacobians[:, None])
    return looked._replace(
        jacobians=jacobians.repeat(modes, axis=0).reshape(n * modes, 1, size),
        predicted=predicted.reshape(n * modes, 1),
        projected=is_clear.repeat(modes),
        detection=looked.detection._replace(probabilities=looked.detection.probabilities * is_clear),
        periods=np.array([math.tau]),
    )


def _ranked(tracks: Integers, detections: Integers) -> Classes:
    """Gating takes classes from 0, where a tracker takes any integers."""
    both = np.concatenate([tracks, detections])
    ranks = np.where(both == ANY, ANY, np.sort(both).searchsorted(both))
    return Classes(ranks[: tracks.size], ranks[tracks.size :], UNWEIGHTED)


_identity = cache(np.eye)


@lru_cache(64)
def _positions_of_states(d: int, lag: float) -> Floats:
    """The (1, d, 2d) matrix that gives a state's position a while ago."""
    return (np.eye(d, 2 * d) - lag * np.eye(d, 2 * d, d))[None]
