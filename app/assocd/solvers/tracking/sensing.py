"""A tracker's scan as a sensor of `multisensor`: what it measures, with what noise, and which tracks it can see."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, UNWEIGHTED, Classes, Detection, SensorScan
from assocd.core.tracking import Detector, Model, Scan, State, TrackTable
from assocd.core.views import EVERYTHING, Pose
from assocd.solvers.tracking.coverage import chances_in_view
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
        looked = _by_bearing(looked, tracks, sensor, scan.pose, drift)
    elif sensor.view != EVERYTHING:
        looked = _within_view(looked, tracks, sensor, scan.pose)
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


def _positions(looked: SensorScan, tracks: TrackTable) -> tuple[Floats, Floats]:
    """The (n, d) positions of the tracks at the scan's time, and their covariances."""
    (matrix,), (means, covariances) = looked.jacobians, as_one(*tracks.mixtures)
    return means @ matrix.T, matrix @ covariances @ matrix.T


def _within_view(looked: SensorScan, tracks: TrackTable, sensor: Detector, pose: Pose) -> SensorScan:
    """A track is missed only as far as its detection would have been in view.

    One whose mean is out of view is not missed at all. A miss does not move a Gaussian, so the same tail of it would
    count against the track in scan after scan.
    """
    positions, covariances = _positions(looked, tracks)
    noises = np.diag(sensor.variances)
    covariances += convert(positions, noises, pose)[1] if sensor.kind == "range_bearing" else noises
    in_view = chances_in_view(positions, covariances, sensor.view, pose) * sensor.view.holds(positions, pose)
    return looked._replace(detection=looked.detection._replace(in_view=in_view))


def _by_bearing(
    looked: SensorScan, tracks: TrackTable, sensor: Detector, pose: Pose, drift: Floats | None
) -> SensorScan:
    """Linearise at each track's mean, as an extended Kalman filter does. `drift` is a late scan's."""
    (positions, covariances), (n, modes, size) = _positions(looked, tracks), tracks.means.shape
    slopes, is_clear = linearise_bearings(positions, covariances, pose)
    if drift is not None and is_clear.any():  # tracks share the noise, so it is the mean over those that are likely
        variances = np.square(slopes) @ drift.diagonal()
        looked = looked._replace(noises=looked.noises + np.average(variances, weights=tracks.existences * is_clear))
    jacobians = slopes @ looked.jacobians[0]
    offsets = tracks.means - tracks.weights[:, None] @ tracks.means
    predicted = pose.bearings(positions)[:, None] + np.vecdot(offsets, jacobians[:, None])
    detection = looked.detection._replace(probabilities=looked.detection.probabilities * is_clear)
    if sensor.view != EVERYTHING:  # a bearing does not show that a track is within the ranges
        chances = chances_in_view(positions, covariances, sensor.view, pose)
        in_view = sensor.view.holds(positions, pose).astype(np.float64)
        detection = detection._replace(probabilities=detection.probabilities * chances, in_view=in_view)
    return looked._replace(
        jacobians=jacobians.repeat(modes, axis=0).reshape(n * modes, 1, size),
        predicted=predicted.reshape(n * modes, 1),
        projected=is_clear.repeat(modes),
        detection=detection,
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
