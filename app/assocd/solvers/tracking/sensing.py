"""Describe a tracker's scan as a sensor of `multisensor`: what it measures, with what noise, and what it can see.

A track's detection probability is Pd v, the sensor's times the probability that the target is visible.

A scan that is late by t updates the tracks at their own, newer time. It measures the position less t times the
velocity, and the process noise over t is added to the sensor's. A late detection thus also counts as proof that its
target still exists.
"""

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

# The probabilities that a target's detection is in its track's gate. One that falls outside starts a second track,
# which without false alarms gets an id at once, so the gate for points is very wide. A camera has false alarms, and
# in four dimensions so wide a gate would hold many more pairs.
_POINT_GATE, _BOX_GATE = 1 - 1e-6, 1 - 1e-3


class Sensed(NamedTuple):
    """A scan as `fuse` takes it, and what it says about new targets."""

    looked: SensorScan
    velocity_variances: Floats  # (m, d): of the track that each detection starts
    lag: float  # the time by which the scan is older than the state; 0 unless it is late
    found: float  # the share of u that it detects: Pd times the share of the region in view, or 0 for bearings
    expected: float  # the expected false alarms and first detections. The log likelihood is log_partition less this


def sense(state: State, model: Model, scan: Scan, noises: Floats) -> Sensed:
    """Prepare a scan for association with the tracks of `state`. `noises` are from `add_noises`.

    The state must have been predicted to the scan's time, or be newer than the scan.
    """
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
    """Return the sensor's noise covariance plus each detection's own, in the numbers that the sensor measures.

    That is one matrix for all detections, or one for each. For a box with the score s, the sensor's deviations are
    multiplied by the box's width or height, and by 3 - 2 s.
    """
    sensor = model.sensors[scan.sensor]
    noises = _identity(sensor.variances.size) * sensor.variances
    if model.is_boxes:
        doubts = 3 - 2 * (np.full(len(scan.points), USUAL_SCORE) if scan.scores is None else scan.scores)
        noises = noises * np.square(scan.points.take(BOX_SCALES[:4], axis=1) * doubts[:, None])[:, None]
    return noises if scan.covariances is None else noises + scan.covariances


def _drift(model: Model, lag: float) -> Floats:
    """The diagonal (d, d) covariance of a target's position `lag` ago, about the straight line back from its state.

    It is the process noise of the position over `lag`. With modes, that is their mean, weighted by their durations.
    """
    d = model.dimensions
    return np.tensordot(usual_shares(model.durations), constant_velocity(model, lag)[1][:, :d, :d], 1)


def _within_view(looked: SensorScan, tracks: TrackTable, sensor: Detector, pose: Pose, matrix: Floats) -> SensorScan:
    """Add to `looked` what a miss means under a limited view: its probability, and each Gaussian's moments after it.

    A track is missed only as far as it may be in view, and a miss moves it away from the view. `matrix` is (d, 2d), and
    gives a state's position at the scan's time.
    """
    (n, modes, size), detection = tracks.means.shape, looked.detection
    means, covariances = tracks.means.reshape(-1, size), tracks.covariances.reshape(-1, size, size)
    chances = (detection.probabilities * detection.gate_probability).repeat(modes)
    in_view, *moments = after_a_miss(means, covariances, matrix, chances, sensor.view, pose)
    expected = detection.probabilities * np.minimum(np.vecdot(tracks.weights, in_view.reshape(n, modes)), 1)
    # A detected position shows that its target is in view, so a pair keeps the whole Pd v. A bearing has no range, so
    # does not show that.
    paired = expected if sensor.kind == "bearing" else detection.probabilities
    misses = Misses(expected, np.log1p(-chances * in_view), *moments)
    return looked._replace(detection=detection._replace(probabilities=paired, misses=misses))


def _by_bearing(looked: SensorScan, tracks: TrackTable, pose: Pose, drift: Floats | None) -> SensorScan:
    """Make `looked` a sensor of bearings, linearised at each track's mean as in an extended Kalman filter.

    A track that is not clear of the sensor cannot be detected. `drift` is from `_drift`, or None if the scan is not
    late.
    """
    (matrix,), (n, modes, size), (means, covariances) = looked.jacobians, tracks.means.shape, as_one(*tracks.mixtures)
    slopes, is_clear = linearise_bearings(positions := means @ matrix.T, matrix @ covariances @ matrix.T, pose)
    if drift is not None and is_clear.any():  # all tracks share one noise, so take its mean, weighted by existence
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
    """Renumber the classes of tracks and detections from 0, as gating needs. A tracker's may be any integers."""
    both = np.concatenate([tracks, detections])
    ranks = np.where(both == ANY, ANY, np.sort(both).searchsorted(both))
    return Classes(ranks[: tracks.size], ranks[tracks.size :], UNWEIGHTED)


_identity = cache(np.eye)


@lru_cache(64)
def _positions_of_states(d: int, lag: float) -> Floats:
    """The (1, d, 2d) matrix [I, -lag I], which gives a state's position `lag` ago."""
    return (np.eye(d, 2 * d) - lag * np.eye(d, 2 * d, d))[None]
