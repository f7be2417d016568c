import dataclasses
import datetime
import math
import tracemalloc

import numpy as np
import pytest
from scipy.stats import chi2
from stonesoup.dataassociator.probability import JPDA
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, RandomWalk
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import assocd
from assocd import Gaussian
from assocd.core.budget import Budget
from assocd.pipeline import answer
from tests.references import enumerate_marginals

SMALL = Gaussian([[0, 0], [2, 0]], [[[1, 0.3], [0.3, 2]], [[1.5, 0], [0, 1]]], [[0.8, 0.2], [1.7, -0.4]], 0.9, 0.01)


def random_covariances(rng, count, size, spread=0.5):
    roots = rng.normal(size=(count, size, size)) * np.exp(rng.normal(0, spread, (count, 1, 1)))
    return roots @ roots.transpose(0, 2, 1) + 0.01 * np.eye(size)


def likelihoods(scene):
    """Every pair's density, or 0 outside the gate, the obvious way."""
    offsets = np.asarray(scene.measurements)[None] - np.asarray(scene.means)[:, None]
    for axis, period in enumerate([] if scene.periods is None else scene.periods):
        if period:
            offsets[..., axis] -= period * np.round(offsets[..., axis] / period)
    noise = 0 if scene.measurement_covariances is None else scene.measurement_covariances
    covariances = np.asarray(scene.covariances)[:, None] + noise
    squares = np.sum(offsets * np.linalg.solve(covariances, offsets[..., None])[..., 0], axis=-1)
    inside = squares <= chi2.ppf(scene.gate_probability or 0.9999, offsets.shape[-1])
    return inside * np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariances))


@pytest.mark.parametrize("size", [1, 2, 3, 6])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("wrapped", [False, True])
def test_gating_finds_what_comparing_every_pair_finds(size, noisy, wrapped):
    rng = np.random.default_rng(size)
    units, extent = 10.0 ** rng.integers(-6, 7, size), 6 * 400 ** (1 / size)
    scaling = np.outer(units, units)
    scene = Gaussian(
        rng.uniform(-extent, extent, (150, size)) * units,
        random_covariances(rng, 150, size, spread=1.2) * scaling,
        rng.uniform(-extent, extent, (400, size)) * units,
        0.9,
        1e-3 / units.prod(),
        measurement_covariances=random_covariances(rng, 400, size) * scaling if noisy else None,
        periods=0.7 * extent * units * (np.arange(size) % 2 == 0) if wrapped else None,
        gate_probability=0.99,
    )
    weights = 0.9 * likelihoods(scene)
    options = {"method": "bp", "tolerance": 1e-9}
    result = assocd.solve(scene, **options)
    np.testing.assert_array_equal([result.edges.tracks, result.edges.measurements], np.nonzero(weights))
    assert 50 < result.edges.tracks.size < weights.size / 2
    own = {"miss_weights": np.full(150, 1 - 0.9 * 0.99), "clutter_weights": np.full(400, scene.clutter_density)}
    expected = assocd.solve(weights, **own, **options).marginals[np.nonzero(weights)]
    np.testing.assert_allclose(result.edges.probabilities, expected, atol=1e-8)


def test_existence_and_birth():
    existence, detection = np.array([0.5, 0.95]), np.array([0.9, 0.7])
    clutter, birth = np.array([0.01, 0.0]), np.array([0.03, 0.02])
    scene = Gaussian(
        SMALL.means,
        SMALL.covariances,
        SMALL.measurements,
        detection_probabilities=detection,
        clutter_densities=clutter,
        birth_densities=birth,
        existence_probabilities=existence,
        gate_probability=0.95,
    )
    miss = 1 - existence * detection * 0.95
    expected = enumerate_marginals((existence * detection)[:, None] * likelihoods(scene), miss, clutter + birth)
    result = assocd.solve(scene)
    np.testing.assert_allclose(result.edges.probabilities, expected.pairs.ravel(), atol=1e-13)
    after = expected.pairs.sum(axis=1) + expected.miss * existence * (1 - detection * 0.95) / miss
    np.testing.assert_allclose(result.existence_probabilities, after, atol=1e-13)
    np.testing.assert_allclose(result.birth_probabilities, expected.clutter * birth / (clutter + birth), atol=1e-13)
    assert result.log_partition == pytest.approx(expected.log_partition)
    plain = assocd.solve(SMALL)
    assert plain.existence_probabilities is plain.birth_probabilities is None


def test_probabilities_of_0_and_1():
    scene = dataclasses.replace(
        SMALL, detection_probability=1, gate_probability=1, existence_probabilities=[1, 0], birth_density=0
    )
    result = assocd.solve(scene)
    assert (result.miss_probabilities.tolist(), result.birth_probabilities.tolist()) == ([0, 1], [0, 0])
    np.testing.assert_allclose(result.existence_probabilities, [1, 0])


@pytest.mark.parametrize("variance", [1e-300, 1e300])
def test_a_density_past_a_doubles_range(variance):
    points = math.sqrt(variance) * np.array([[1.0, 0, 0, 0], [0, 2, 0, 0]])
    result = assocd.solve(Gaussian(np.zeros((1, 4)), [variance * np.eye(4)], points, 1, 1, gate_probability=1))
    np.testing.assert_allclose(result.edges.probabilities, np.exp([-0.5, -2]) / np.exp([-0.5, -2]).sum(), rtol=1e-11)


def test_distances_that_overflow():
    scene = Gaussian(
        [[-1e308, 0]],
        [[[1, 0.5], [0.5, 1]]],
        [[1e308, 1e308], [-1e308, 0]],
        0.5,
        1 / (2 * math.pi * 0.75**0.5),
        gate_probability=1,
    )
    np.testing.assert_allclose(assocd.solve(scene).edges.probabilities, [0, 0.5])


def test_agrees_with_stone_soup():
    rng, now = np.random.default_rng(0), datetime.datetime(2020, 1, 1)
    means, priors, points = rng.normal(0, 1, (5, 2)), random_covariances(rng, 5, 2), rng.normal(0, 1.5, (7, 2))
    sensor = LinearGaussian(2, (0, 1), np.array([[0.5, 0.1], [0.1, 0.3]]))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([RandomWalk(0), RandomWalk(0)]))
    tracks = [Track([GaussianState(mean, prior, now)]) for mean, prior in zip(means, priors)]
    detections = [Detection(point, timestamp=now, measurement_model=sensor) for point in points]
    hypothesiser = PDAHypothesiser(predictor, KalmanUpdater(sensor), 0.02, prob_detect=0.85, prob_gate=0.95)
    associations = JPDA(hypothesiser).associate(set(tracks), set(detections), now)
    expected = {
        (i, detections.index(each.measurement)): float(each.probability)
        for i, track in enumerate(tracks)
        for each in associations[track]
        if each
    }
    edges = assocd.solve(Gaussian(means, priors + sensor.covar(), points, 0.85, 0.02, gate_probability=0.95)).edges
    assert 10 < len(expected) < 35
    assert dict(zip(zip(edges.tracks, edges.measurements), edges.probabilities)) == pytest.approx(expected, abs=1e-12)


def test_solent_scenes_give_the_answers_of_their_edges(solent_scans):
    for scan in solent_scans:
        edges = assocd.solve(**scan["gaussian_request"]).edges
        assert edges.measurements.tolist() == scan["edges_request"]["edges"]["measurements"]
        np.testing.assert_allclose(edges.probabilities, scan["exact_probabilities"], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "kind", ["plain", "a few wide gates", "unequal units", "thin slanted gates", "a few vague reports"]
)
def test_cost_follows_the_gated_pairs(kind):
    count, rng = 5000, np.random.default_rng(0)
    means, covariances = rng.uniform(0, 1000, (count, 2)), np.tile(np.eye(2), (count, 1, 1))
    scene = {"detection_probability": 0.5, "clutter_density": 1}
    if kind == "a few wide gates":
        covariances[:3] *= 1e6
    elif kind == "unequal units":
        means, covariances = means * [1e6, 1e-6], covariances * [1e12, 1e-12]
    elif kind == "thin slanted gates":
        covariances = 1e4 * np.ones((2, 2)) + 1e-4 * covariances
    elif kind == "a few vague reports":
        scene["measurement_covariances"] = covariances * np.where(np.arange(count) < 3, 1e6, 1)[:, None, None]
    scene |= {"means": means, "covariances": covariances, "measurements": means}
    budget = Budget(assocd.Limits(), operations=10**10)
    result = answer({"gaussian": scene, "method": "bp"}, budget)
    assert result.edges.tracks.size >= count
    assert 10**10 - budget.meter[1] < 2 * count**2  # comparing every pair is charged 20 * count**2


@pytest.mark.parametrize("gate_probability", [0.99, 1])
def test_stops_at_the_pair_limit_before_spending_memory(gate_probability):
    points = np.zeros((20_000, 1))
    scene = Gaussian(points, np.ones((20_000, 1, 1)), points, 0.9, 1, gate_probability=gate_probability)
    assocd.solve(SMALL)
    tracemalloc.start()
    try:
        with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_PAIRS"):
            assocd.solve(scene)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


def test_empty_scenes():
    assert assocd.solve(dataclasses.replace(SMALL, measurements=[])).miss_probabilities.tolist() == [1, 1]
    assert assocd.solve(dataclasses.replace(SMALL, means=[], covariances=[])).clutter_probabilities.tolist() == [1, 1]
    assert assocd.solve(Gaussian([], [], [], 0.9, 1, periods=[0, 360])).edges.tracks.size == 0


def test_covariances_with_one_reading():
    expected = assocd.solve(SMALL).edges.probabilities
    lopsided = dataclasses.replace(SMALL, covariances=np.add(SMALL.covariances, [[0, 1e-7], [-1e-7, 0]]))
    noiseless = dataclasses.replace(SMALL, measurement_covariances=np.zeros((2, 2, 2)))
    for scene in (lopsided, noiseless):
        np.testing.assert_allclose(assocd.solve(scene).edges.probabilities, expected, atol=1e-13)
    certain = dataclasses.replace(SMALL, covariances=np.zeros((2, 2, 2)), measurement_covariances=[np.eye(2)] * 2)
    same = dataclasses.replace(SMALL, covariances=[np.eye(2)] * 2)
    np.testing.assert_allclose(assocd.solve(certain).edges.probabilities, assocd.solve(same).edges.probabilities)


@pytest.mark.parametrize(
    ("changes", "place", "words"),
    [
        ({"covariances": [np.eye(2), [[1, 2], [2, 1]]]}, "covariances/1", "not positive definite"),
        ({"covariances": [np.eye(2), [[0.1, 0.3], [0.3, 0.9]]]}, "covariances/1", "singular"),
        ({"covariances": [np.eye(2), [[1, 0], [0.5, 1]]]}, "covariances/1", "not symmetric"),
        ({"measurement_covariances": [np.eye(2), -0.1 * np.eye(2)]}, "measurement_covariances/1", "not positive"),
        (
            {"covariances": np.zeros((2, 2, 2)), "measurement_covariances": np.ones((2, 2, 2))},
            "covariances/0",
            "singular",
        ),
        ({"covariances": [np.eye(2)]}, "covariances", "needs 2 x 2 x 2"),
        ({"covariances": None}, "covariances", "missing"),
        ({"measurements": [[1, 2, 3]]}, "measurements", "needs 1 x 2"),
        ({"means": [[0, 0], [math.nan, 0]]}, "means/1/0", "finite"),
        ({"means": [[], []]}, "means", "no coordinates"),
        ({"detection_probability": 90}, "detection_probability", "at most 1"),
        ({"detection_probability": [0.9, 0.9]}, "detection_probability", "use detection_probabilities"),
        ({"detection_probabilities": [0.9, 0.9]}, "detection_probabilities", "not both"),
        ({"clutter_density": None}, "clutter_density", "missing"),
        ({"birth_densities": [0, -1]}, "birth_densities/1", "negative"),
        ({"existence_probabilities": [1, 1.5]}, "existence_probabilities/1", "not a probability"),
        ({"gate_probability": 0}, "gate_probability", "above 0"),
        ({"periods": [360]}, "periods", "needs 2"),
    ],
)
def test_an_error_names_the_place_and_the_cause(changes, place, words):
    with pytest.raises(assocd.InvalidProblemError) as caught:
        assocd.solve(dataclasses.replace(SMALL, **changes))
    assert caught.value.errors[0].pointer == f"/gaussian/{place}"
    assert words in caught.value.detail


@pytest.mark.parametrize("field", [{"miss_weights": [1, 1]}, {"scale": "log"}, {"track_count": 3}])
def test_fields_that_contradict_the_scene(field):
    with pytest.raises(assocd.InvalidProblemError, match=next(iter(field))):
        assocd.solve(SMALL, **field)


@pytest.mark.parametrize("kinds", [1, 3, 500])
def test_classes_remove_just_the_pairs_that_differ(kinds):
    rng = np.random.default_rng(kinds)
    ours, theirs = (np.where(rng.random(count) < 0.2, -1, 10**9 * rng.integers(0, kinds, count)) for count in (80, 120))
    plain = Gaussian(
        rng.uniform(0, 40, (80, 2)), random_covariances(rng, 80, 2), rng.uniform(0, 40, (120, 2)), 0.9, 0.1
    )
    weights = 0.9 * likelihoods(plain) * ((ours[:, None] == theirs) | (ours[:, None] == -1) | (theirs == -1))
    scene = dataclasses.replace(plain, track_classes=ours, measurement_classes=theirs)
    options = {"method": "bp", "tolerance": 1e-9}
    pairs = np.count_nonzero(weights)
    result = assocd.solve(scene, **options, limits=assocd.Limits(max_pairs=pairs))
    np.testing.assert_array_equal([result.edges.tracks, result.edges.measurements], np.nonzero(weights))
    own = {"miss_weights": np.full(80, 1 - 0.9 * 0.9999), "clutter_weights": np.full(120, 0.1)}
    expected = assocd.solve(weights, **own, **options).marginals[np.nonzero(weights)]
    np.testing.assert_allclose(result.edges.probabilities, expected, atol=1e-8)
    with pytest.raises(assocd.TooLargeError):
        assocd.solve(scene, limits=assocd.Limits(max_pairs=pairs - 1))


def test_pairs_that_classes_forbid_take_no_work():
    count = 20_000
    scene = vars(Gaussian(np.zeros(count), np.ones(count), np.zeros(count), 0.9, 0.1, gate_probability=1))
    scene |= {"track_classes": np.arange(count), "measurement_classes": np.arange(count)[::-1]}
    result = answer({"gaussian": scene}, Budget(assocd.Limits(max_pairs=count), operations=count**2 // 4))
    np.testing.assert_array_equal(result.edges.measurements, np.arange(count)[::-1])


def test_indefinite_noise_loses_no_pair():
    rng = np.random.default_rng(0)
    noises = np.tile([[0.01, -1.9], [-1.9, 0.01]], (400, 1, 1))
    scene = Gaussian([[0, 0]], [[[2, 1.99], [1.99, 2]]], rng.uniform(-8, 8, (400, 2)), 0.9, 0.1)
    scene = dataclasses.replace(scene, measurement_covariances=noises)
    np.testing.assert_array_equal(assocd.solve(scene).edges.measurements, np.flatnonzero(likelihoods(scene)))
