"""Follow crossing targets with a Stone Soup tracker: once with AssocdJPDA, and once with JPDAwithEHM2 to compare.

pip install ".[stonesoup]"
python examples/stonesoup_tracker.py [--url http://127.0.0.1:8000]
"""

import argparse
import sys
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import assocd
from assocd.stonesoup import AssocdJPDA

TARGETS, SCANS, DETECTION_PROBABILITY, FALSE_ALARMS, HALF_WIDTH = 5, 50, 0.9, 2, 60
SILENT_SCANS = {0, 12, 30, 31}

SENSOR = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=0.25 * np.eye(2))
PREDICTOR = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2))
UPDATER = KalmanUpdater(SENSOR)
HYPOTHESISER = PDAHypothesiser(
    PREDICTOR, UPDATER, FALSE_ALARMS / (2 * HALF_WIDTH) ** 2, prob_detect=DETECTION_PROBABILITY, prob_gate=0.9999
)

Scan = tuple[datetime, set[Any]]


def simulate(seed: int = 1) -> list[Scan]:
    """Targets that all pass the origin halfway through, among false alarms. Some scans are empty."""
    rng = np.random.default_rng(seed)
    headings = 2 * np.pi * np.arange(TARGETS) / TARGETS
    velocities = 1.5 * np.column_stack([np.cos(headings), np.sin(headings)])
    scans = []
    for step in range(SCANS):
        time = datetime(2026, 1, 1) + timedelta(seconds=step)
        seen = (step - SCANS / 2) * velocities[rng.random(TARGETS) < DETECTION_PROBABILITY]
        clutter = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (rng.poisson(FALSE_ALARMS), 2))
        points = [] if step in SILENT_SCANS else [*rng.normal(seen, 0.5), *clutter]
        scans.append((time, {Detection(point, time, SENSOR) for point in points}))
    return scans


def follow(scans: list[Scan], associator: Any) -> list[list[list[float]]]:
    """After each scan, every track's (x, x speed, y, y speed), from left to right."""
    nearest = GNNWith2DAssignment(DistanceHypothesiser(PREDICTOR, UPDATER, Mahalanobis(), missed_distance=3))
    prior = GaussianState([0, 0, 0, 0], np.diag([0, 2, 0, 2]))
    initiator = MultiMeasurementInitiator(prior, UpdateTimeStepsDeleter(2), nearest, UPDATER, SENSOR, min_points=3)
    tracker = MultiTargetMixtureTracker(initiator, UpdateTimeStepsDeleter(6), scans, associator, UPDATER)
    return [sorted(track.state_vector.ravel().astype(float).tolist() for track in tracks) for _, tracks in tracker]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", help="an assocd server; by default, solve in this process")
    url = parser.parse_args().url

    scans = simulate()
    try:
        ours = follow(scans, AssocdJPDA(HYPOTHESISER, url=url))
    except assocd.AssocdError as error:
        sys.exit(str(error))
    theirs = follow(scans, JPDAwithEHM2(HYPOTHESISER))

    print(f"{len(ours[-1])} tracks after {len(scans)} scans:")
    for x, x_speed, y, y_speed in ours[-1]:
        print(f"  at ({x:6.1f}, {y:6.1f}), moving ({x_speed:5.2f}, {y_speed:5.2f})")
    if list(map(len, ours)) != list(map(len, theirs)):
        sys.exit("JPDAwithEHM2 gives another number of tracks")
    difference = max(np.abs(np.subtract(*states)).max(initial=0) for states in zip(ours, theirs))
    print(f"largest difference from JPDAwithEHM2, over all scans: {difference:.1e}")


if __name__ == "__main__":
    main()
