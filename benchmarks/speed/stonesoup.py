"""`AssocdJPDA` in a Stone Soup tracker, beside `JPDAwithLBP` and `JPDAwithEHM2`."""

import copy
import statistics
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from stonesoup.dataassociator.probability import JPDAwithEHM2, JPDAwithLBP
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater

from assocd.stonesoup import AssocdJPDA
from benchmarks.speed.measure import Row, faster

_START = datetime(2026, 1, 1)
_SPACING, _DETECTION_PROBABILITY, _FALSE_ALARMS_PER_TARGET, _AGREEMENT = 12, 0.9, 0.2, 1e-9
_COVARIANCE = np.diag([1, 0.25, 1, 0.25])
_PEERS = JPDAwithLBP, JPDAwithEHM2


class _Scene(NamedTuple):
    hypothesiser: Any
    priors: list[Any]
    scans: list[tuple[datetime, set[Any]]]


def _scene(targets: int, radar: bool, scans: int) -> _Scene:
    """Targets at random in a square that grows with their number. The radar is east of it, so bearings cross pi."""
    rng, side = np.random.default_rng(targets), _SPACING * targets**0.5
    area = side**2  # in the sensor's coordinates
    if radar:
        noise, site = np.diag([side**-2, 1]), np.array([[1.5 * side], [side / 2]])
        sensor = CartesianToBearingRange(4, (0, 2), noise, translation_offset=site)
        updater, area = ExtendedKalmanUpdater(sensor), area / side
    else:
        sensor = LinearGaussian(4, (0, 2), np.eye(2))
        updater = KalmanUpdater(sensor)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2))
    false_alarms = _FALSE_ALARMS_PER_TARGET * targets
    hypothesiser = PDAHypothesiser(predictor, updater, false_alarms / area, _DETECTION_PROBABILITY, prob_gate=0.99)

    truths = rng.uniform([0, -1, 0, -1], [side, 1, side, 1], (targets, 4))
    priors = [GaussianState(rng.multivariate_normal(truth, _COVARIANCE), _COVARIANCE, _START) for truth in truths]
    scene = _Scene(hypothesiser, priors, [])
    for step in range(1, scans + 1):
        now = _START + timedelta(seconds=step)
        truths[:, ::2] += truths[:, 1::2]
        seen = truths[rng.random(targets) < _DETECTION_PROBABILITY]
        sources = [*seen, *rng.uniform(0, side, (rng.poisson(false_alarms), 4))]
        errors = rng.multivariate_normal([0, 0], sensor.covar(), len(sources))
        points = [sensor.function(State(source), noise=error[:, None]) for source, error in zip(sources, errors)]
        scene.scans.append((now, {Detection(point, now, sensor) for point in points}))
    return scene


def _tracks(scene: _Scene) -> list[Any]:
    """With states of their own, so that no associator finds another's predictions in Stone Soup's caches."""
    return [Track([copy.copy(prior)]) for prior in scene.priors]


def _agreement(work: str, difference: float) -> Row:
    if not difference <= _AGREEMENT:
        raise RuntimeError(f"{work}: {difference:.1e} apart, where rounding explains only {_AGREEMENT:.0e}")
    return Row(work, f"{difference:.1e} apart")


def _associate(targets: int, radar: bool, rounds: int) -> Iterator[Row]:
    scene = _scene(targets, radar, 1)
    now, detections = scene.scans[0]
    associators = [kind(scene.hypothesiser) for kind in (AssocdJPDA, *_PEERS)]
    seconds: list[list[float]] = [[] for _ in associators]
    answers = {}
    for _ in range(rounds):
        for associator, taken in zip(associators, seconds):
            tracks = _tracks(scene)
            began = time.perf_counter()
            found = associator.associate(set(tracks), detections, now)
            taken.append(time.perf_counter() - began)
            answers[type(associator)] = {
                (index, each.measurement or None): float(each.probability)
                for index, track in enumerate(tracks)
                for each in found[track]
            }
    work = f"`associate`, {targets} targets, {'bearing and range' if radar else 'linear sensor'}"
    ours, *others = map(statistics.median, seconds)
    for peer, other in zip(_PEERS, others):
        yield faster(f"{work}, against `{peer.__name__}`", ours, other)
    mine, exact = answers[AssocdJPDA], answers[JPDAwithEHM2]
    difference = max(abs(mine[key] - exact[key]) for key in exact) if mine.keys() == exact.keys() else np.inf
    yield _agreement(f"{work}: probabilities, against `JPDAwithEHM2`", difference)


def _tracker(targets: int, scans: int) -> Iterator[Row]:
    """The trackers take turns, scan by scan. They start and delete tracks as well as update them."""
    scene = _scene(targets, False, scans)
    updater = scene.hypothesiser.updater
    initiator = SimpleMeasurementInitiator(GaussianState(np.zeros(4), np.diag([0, 1, 0, 1])), updater.measurement_model)
    trackers = []
    for kind in (AssocdJPDA, *_PEERS):
        associator = kind(scene.hypothesiser)
        tracker = MultiTargetMixtureTracker(initiator, UpdateTimeStepsDeleter(2), scene.scans, associator, updater)
        tracker.tracks.update(_tracks(scene))
        trackers.append(iter(tracker))
    seconds: list[list[float]] = [[] for _ in trackers]
    difference = 0.0
    for _ in scene.scans:
        states = []
        for tracker, taken in zip(trackers, seconds):
            began = time.perf_counter()
            _, tracks = next(tracker)
            taken.append(time.perf_counter() - began)
            states.append(np.array(sorted(np.ravel(track.state_vector).astype(float).tolist() for track in tracks)))
        mine, _, exact = states
        difference = max(difference, np.abs(mine - exact).max() if mine.shape == exact.shape else np.inf)
    work = f"a whole `MultiTargetMixtureTracker` scan, {targets} targets"
    ours, *others = map(statistics.median, seconds)
    for peer, other in zip(_PEERS, others):
        yield faster(f"{work}, against `{peer.__name__}`", ours, other)
    yield _agreement(f"{work}: tracks over {scans} scans, against `JPDAwithEHM2`", difference)


def stonesoup() -> Iterator[Row]:
    yield from _associate(5, radar=False, rounds=41)
    yield from _associate(5, radar=True, rounds=41)
    yield from _associate(100, radar=False, rounds=5)
    yield from _associate(100, radar=True, rounds=5)
    yield from _associate(300, radar=False, rounds=1)
    yield from _tracker(100, scans=7)
