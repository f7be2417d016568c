"""A tracker made only of Stone Soup's components, behind the interface of `assocd.Tracker`.

It uses global nearest neighbour. Stone Soup's JPDA draws close tracks together, which costs more in GOSPA.
"""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from stonesoup.dataassociator.tree import DetectionKDTreeGNN2D
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator, SimpleMeasurementInitiator
from stonesoup.measures import SquaredMahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from assocd.core.arrays import Floats
from benchmarks.tracks.nearest import Estimates

_START = datetime(2026, 1, 1)
_POSITION = [0, 2]  # in a state (x, vx, y, vy)


class Rules(NamedTuple):
    confirm: int = 3  # the number of detections that confirm a track
    abandon: float = 4  # a tentative track is deleted when the trace of its position's covariance is over this
    delete: float = 4  # the same for a confirmed track
    gate: float = 3.5  # a Mahalanobis distance


_TRACES = (2, 2.5, 3, 4, 5, 6, 8, 12, 16, 24, 40)
CHOICES = {
    "confirm": (1, 2, 3, 4, 5, 6),
    "abandon": (1, 1.5, *_TRACES),
    "delete": _TRACES,  # under a detection's own trace, every track could end at every step
    "gate": (2, 2.5, 3, 3.5, 4, 4.5, 5, 6),
}
TUNED = {  # by `--tune stonesoup`
    "meeting": Rules(confirm=3, abandon=4, delete=4, gate=3.5),
    "meeting in heavy clutter": Rules(confirm=4, abandon=4, delete=6, gate=3.5),
    "meeting of ten": Rules(confirm=2, abandon=4, delete=4, gate=3.5),
    "crowd": Rules(confirm=2, abandon=4, delete=3, gate=3.5),
    "noisy crowd": Rules(confirm=2, abandon=4, delete=4, gate=2.5),
    "n10_s2": Rules(confirm=2, abandon=1.5, delete=5, gate=5),
    "n20_s2": Rules(confirm=2, abandon=1.5, delete=3, gate=4.5),
    "n20_s4": Rules(confirm=3, abandon=4, delete=2, gate=6),
    "n50_s8": Rules(confirm=4, abandon=1.5, delete=2, gate=6),
}


class StoneSoup:
    """Track points in the plane. `model` holds the keywords of `assocd.Tracker`, and its sensors are all alike."""

    def __init__(self, model: dict[str, Any], rules: Rules) -> None:
        noise = model["sensors"][0]["noise"]
        self._sensor = LinearGaussian(4, _POSITION, noise**2 * np.eye(2))
        motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(model["velocity_walk"] ** 2)] * 2)
        predictor, updater = KalmanPredictor(motion), KalmanUpdater(self._sensor)
        hypothesiser = DistanceHypothesiser(predictor, updater, SquaredMahalanobis(), rules.gate**2)
        # The tree's radius is this multiple of an innovation's variance, so it holds the whole gate.
        associator = DetectionKDTreeGNN2D(
            hypothesiser, predictor, updater, max_distance_covariance_multiplier=rules.gate / noise
        )
        abandon, delete = (CovarianceBasedDeleter(trace, mapping=_POSITION) for trace in (rules.abandon, rules.delete))
        prior = GaussianState(np.zeros(4), np.diag([0, model["speed"] ** 2] * 2))
        if rules.confirm > 1:
            initiator = MultiMeasurementInitiator(prior, abandon, associator, updater, self._sensor, rules.confirm)
        else:
            initiator = SimpleMeasurementInitiator(prior, self._sensor)
        self._tracker = MultiTargetTracker(initiator, delete, None, associator, updater)
        self._ids: dict[str, int] = {}

    def update(self, detections: Floats, time: int, sensor: int = 0) -> Estimates:
        """Take one sensor's (detections, 2) positions, and report the confirmed tracks."""
        now = _START + timedelta(seconds=time)
        _, tracks = self._tracker.update_tracker(now, {Detection(point, now, self._sensor) for point in detections})
        ids = [self._ids.setdefault(track.id, len(self._ids)) for track in tracks]
        states = np.array([track.state_vector for track in tracks], float).reshape(-1, 4)
        return Estimates(np.array(ids, int), states[:, _POSITION])
