"""What a sensor reports beside its measurements, in `multisensor` and in `gaussian`."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import assocd
from assocd.client import Client
from benchmarks.fusion import scenes
from tests.inputs.test_multisensor import bearing, conditioned, random_scene, spread
from tests.problems import plain
from tests.references import enumerate_hypotheses, enumerate_marginals
from tests.servers import ROUTE

PLANE = {"measurement_matrix": np.eye(2), "detection_probability": 0.9, "clutter_density": 0.01, "gate_probability": 1}


def test_a_sharp_and_a_vague_detection():
    first = assocd.Sensor(
        measurements=[[2, 0], [-2, 0]], measurement_covariances=[0.1 * np.eye(2), 9 * np.eye(2)], **PLANE
    )
    second = assocd.Sensor(measurements=[[0, 0]], noise_covariance=np.eye(2), **PLANE)
    result = assocd.solve(assocd.Multisensor([[0, 0]], [np.eye(2)], [first, second]))
    np.testing.assert_allclose(result.edges.probabilities[:2], [0.397, 0.558], atol=1e-3)


def rich_scene(rng):
    scene, sensors = random_scene(rng, motion=False), []
    for index, sensor in enumerate(scene.sensors):
        m, d = sensor.measurements.shape
        fields = {
            "transition_matrices": np.eye(3) + 0.3 * rng.normal(size=(2, 3, 3)),
            "process_noises": np.array([spread(rng, 3) for _ in range(2)]),
            "measurement_classes": rng.integers(-1, 3, m),
            "class_weights": rng.choice([0, 0.2, 1, 5], (2, 3)),
            "birth_densities": rng.uniform(0, 0.02, m) * index,
            "measurement_covariances": np.reshape([spread(rng, d) for _ in range(m)], (m, d, d)),
        }
        left_out = {"noise_covariance": None} if index == 0 else {"measurement_covariances": None} if index == 1 else {}
        sensors.append(replace(sensor, **fields | left_out))
    return replace(scene, sensors=sensors, track_classes=rng.integers(-1, 2, 2))


def as_one_branch(sensor, track, pick):
    """The sensor with one noise and one motion: those of this track and measurement."""
    noise = 0 if sensor.noise_covariance is None else sensor.noise_covariance
    if sensor.measurement_covariances is not None and pick >= 0:
        noise = noise + sensor.measurement_covariances[pick]
    motion = {"transition_matrix": sensor.transition_matrices[track], "process_noise": sensor.process_noises[track]}
    return replace(sensor, noise_covariance=noise, **motion)


@pytest.mark.parametrize("seed", range(12))
def test_hypotheses_stay_exact(seed):
    scene = rich_scene(np.random.default_rng(seed))
    counts = [len(sensor.measurements) for sensor in scene.sensors]
    offsets, choices = np.cumsum([0, *counts]), list(itertools.product(*(range(-1, count) for count in counts)))
    rows = []
    for track, choice in itertools.product(range(2), choices):
        own = [as_one_branch(sensor, track, pick) for sensor, pick in zip(scene.sensors, choice)]
        weight, mean, covariance = conditioned(replace(scene, sensors=own), track, choice)
        for sensor, pick in zip(scene.sensors, choice):
            rate = sensor.detection_probabilities[track]
            weight *= rate if pick >= 0 else 1 - rate
            if pick >= 0 and min(pair := (scene.track_classes[track], sensor.measurement_classes[pick])) >= 0:
                weight *= sensor.class_weights[pair]
        held = [offset + pick for offset, pick in zip(offsets, choice) if pick >= 0]
        rows.append((track, held, weight * scene.existence_probabilities[track], mean, covariance))
    tracks, sets, weights, means, covariances = zip(*rows)
    births = np.concatenate([sensor.birth_densities for sensor in scene.sensors])
    clutter = births + np.repeat([sensor.clutter_density for sensor in scene.sensors], counts)
    shares, log_total = enumerate_hypotheses([*tracks, 1], [*sets, []], [*weights, 0.4], clutter, 2)

    result = assocd.solve(scene)
    assert result.log_partition == pytest.approx(log_total, abs=1e-10)
    used = [sum(share for share, held in zip(shares, sets) if j in held) for j in range(offsets[-1])]
    np.testing.assert_allclose(result.birth_probabilities, (1 - np.array(used)) * births / clutter, atol=1e-12)
    for track, own in enumerate(np.split(np.arange(len(tracks)), 2)):
        mean = np.average(np.array(means)[own], 0, shares[own])
        moments = [covariances[h] + np.outer(means[h] - mean, means[h] - mean) for h in own]
        np.testing.assert_allclose(result.posterior_means[track], mean, atol=1e-9)
        np.testing.assert_allclose(result.posterior_covariances[track], np.average(moments, 0, shares[own]), atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_client_sends_it_all(server, seed):
    scene = replace(rich_scene(np.random.default_rng(seed)), fusion="sequential", posterior="set")
    with Client(server.url) as client:
        remote, local = client.solve(scene), assocd.solve(scene)
    np.testing.assert_array_equal(remote.posterior_covariances, local.posterior_covariances)
    np.testing.assert_array_equal(remote.birth_probabilities, local.birth_probabilities)


@pytest.mark.parametrize("class_weights", [None, [[3, 0, 0.5], [0.1, 1, 0]]])
def test_one_sensor_is_gaussian(class_weights):
    rng, scene = np.random.default_rng(0), scenes.grid(4, 4, 1, scenes.ORDINARY, 0)
    points = scene.sensors[0].measurements
    of_tracks = {"track_classes": rng.integers(-1, 2, 16), "existence_probabilities": rng.random(16)}
    shared = {
        "measurements": points,
        "measurement_covariances": [0.3 * spread(rng, 2) for _ in points],
        "measurement_classes": rng.integers(-1, 3, len(points)),
        "class_weights": class_weights,
        "birth_density": 0.004,
        "detection_probability": 0.9,
        "clutter_density": 0.01,
    }
    fused = assocd.solve(replace(scene, sensors=[shared | {"measurement_matrix": np.eye(2)}], **of_tracks))
    alone = assocd.solve(assocd.Gaussian(scene.means, scene.covariances, **shared, **of_tracks))
    for name in ("tracks", "measurements", "probabilities"):
        np.testing.assert_allclose(getattr(fused.edges, name), getattr(alone.edges, name), atol=1e-12)
    for name in ("birth_probabilities", "existence_probabilities", "log_partition"):
        np.testing.assert_allclose(getattr(fused, name), getattr(alone, name), atol=1e-11)


def line(**fields):
    rates = {"detection_probability": 0.5, "clutter_density": 0.1, "gate_probability": 1}
    return {"means": [0, 1, 2], "covariances": [1, 1, 1], "measurements": [0, 1, 3], **rates} | fields


def test_class_weights_multiply_and_a_forbidden_pair_is_not_counted():
    classes = {"track_classes": [1, -1, 0], "measurement_classes": [0, 2, -1], "class_weights": [[2, 9, 0], [0, 9, 7]]}
    result = assocd.solve(gaussian=line(**classes), limits=assocd.Limits(max_pairs=7))
    weights = 0.5 * norm.pdf(np.subtract.outer([0, 1, 2], [0, 1, 3])) * [[0, 7, 1], [1, 1, 1], [2, 0, 1]]
    expected = enumerate_marginals(weights, [0.5] * 3, [0.1] * 3)
    np.testing.assert_allclose(result.edges.probabilities, expected.pairs[weights > 0], atol=1e-12)


@pytest.mark.parametrize(
    ("tracks", "points", "matrix"), [([0, 1, 1], [0, 0, -1], [[2], [3]]), ([0] * 3, [0, 1, 1], [[2, 3]])]
)
def test_flat_class_weights_follow_the_classes(http, tracks, points, matrix):
    scene = line(track_classes=tracks, measurement_classes=points)
    expected = assocd.solve(gaussian=scene | {"class_weights": matrix}).miss_probabilities.tolist()
    flat = scene | {"class_weights": [2, 3]}
    assert assocd.solve(gaussian=flat).miss_probabilities.tolist() == expected
    assert http.post(ROUTE, json={"gaussian": flat}).json()["miss_probabilities"] == expected


def test_a_sensor_need_not_classify():
    scene = scenes.grid(2, 2, 2, scenes.ORDINARY, 0)
    classed = replace(scene, track_classes=[0, 1, 2, 3])
    np.testing.assert_array_equal(scenes.table(assocd.solve(classed)), scenes.table(assocd.solve(scene)))


def half_blind(unknown):
    sensor = {
        "measurements": [[0.5]],
        "predicted_measurements": np.array([[0], [unknown]]),
        "jacobians": np.array([[[1]], [[unknown]]]),
        "noise_covariance": [[1]],
        "detection_probabilities": [1, 0],
        "clutter_density": 0,
    }
    return {"means": [[0], [1]], "covariances": [[[1]], [[2]]], "sensors": [sensor, sensor]}


@pytest.mark.parametrize("fusion", ["joint", "sequential"])
@pytest.mark.parametrize("word", ["NaN", "null", '"NaN"'])
def test_a_track_out_of_sight_needs_no_projection(http, server, fusion, word):
    scene = half_blind(math.nan) | {"fusion": fusion}
    answer = http.post(ROUTE, content=json.dumps(plain({"multisensor": scene})).replace("NaN", word)).json()
    assert answer["edges"]["tracks"] == [0, 0]
    with Client(server.url) as client:
        assert client.solve(multisensor=scene).posterior_means.tolist() == answer["posterior_means"]
    for means, covariances in (
        (answer["posterior_means"], answer["posterior_covariances"]),
        ((result := assocd.solve(multisensor=scene)).posterior_means, result.posterior_covariances),
    ):
        np.testing.assert_allclose([np.ravel(means), np.ravel(covariances)], [[1 / 3, 1], [1 / 3, 2]])


@pytest.mark.parametrize(
    "model", [{"measurement_matrix": [[1, 0]]}, {"predicted_measurements": [[1]], "jacobians": [[[1, 0]]]}]
)
def test_an_empty_scan_needs_no_noise(http, model):
    sensor = {"measurements": [], "measurement_covariances": [], "detection_probability": 0.5, "gate_probability": 1}
    scene = {
        "means": [[0, 0]],
        "covariances": [np.eye(2)],
        "sensors": [sensor | model],
        "existence_probabilities": [0.5],
    }
    assert assocd.solve(multisensor=scene).existence_probabilities == pytest.approx([1 / 3])
    assert http.post(ROUTE, json=plain({"multisensor": scene})).json()["existence_probabilities"] == pytest.approx(
        [1 / 3]
    )


OWN_NOISE = {"measurements": [0, 1], "noise_covariance": None}
LINEARISED = {"measurement_matrix": None, "predicted_measurements": [0], "jacobians": [1]}


@pytest.mark.parametrize(
    ("change", "field", "said"),
    [
        ({"noise_covariance": None}, "noise_covariance", "or measurement_covariances"),
        ({"noise_covariance": [[[1]], [[2]]]}, "noise_covariance", "in measurement_covariances"),
        (OWN_NOISE | {"measurement_covariances": [1]}, "measurement_covariances", "needs 2 x 1 x 1"),
        (OWN_NOISE | {"measurement_covariances": [1, -1]}, "measurement_covariances/1", "not positive definite"),
        (OWN_NOISE | {"measurement_covariances": [1, math.nan]}, "measurement_covariances/1/0/0", "finite"),
        (
            OWN_NOISE | {"measurement_covariances": [1, 0], "measurement_matrix": 0},
            "measurement_covariances/1",
            "singular",
        ),
        (OWN_NOISE | {"measurement_covariances": np.ones((2, 2, 3))}, "measurement_covariances", "permute"),
        ({"birth_density": 1, "birth_densities": [1]}, "birth_densities", "not both"),
        ({"transition_matrix": 1, "transition_matrices": [1]}, "transition_matrices", "not both"),
        ({"process_noises": [[[1]], [[1]]]}, "process_noises", "needs 1 x 1 x 1"),
        ({"process_noises": [-1]}, "process_noises/0", "has a negative variance"),
        ({"class_weights": [[1]]}, "measurement_classes", "is missing"),
        ({"measurement_classes": [0], "class_weights": [[1]]}, "class_weights", "no row for class 1 of track 0"),
        ({"measurement_classes": [1], "class_weights": [[1], [1]]}, "class_weights", "no column for class 1"),
        ({"measurement_classes": [0], "class_weights": [[1], [-1]]}, "class_weights/1/0", "negative"),
        ({"measurement_classes": [1], "class_weights": [1, 1, 1, 1]}, "class_weights", "flat list"),
        (LINEARISED | {"jacobians": [math.nan]}, "jacobians/0/0/0", "detection probability is 0"),
        (LINEARISED | {"predicted_measurements": [math.inf]}, "predicted_measurements/0/0", "finite"),
    ],
)
def test_refusals(change, field, said):
    with pytest.raises(assocd.InvalidProblemError, match=said) as caught:
        assocd.solve(assocd.Multisensor([0], [1], [bearing(0), bearing(0, **change)], track_classes=[1]))
    assert caught.value.errors[0].pointer == f"/multisensor/sensors/1/{field}"


def test_classes_of_measurements_need_those_of_tracks():
    with pytest.raises(assocd.InvalidProblemError, match="/multisensor/track_classes: is missing"):
        assocd.solve(assocd.Multisensor([0], [1], [bearing(0, measurement_classes=[0])]))
