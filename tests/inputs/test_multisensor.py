import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import assocd
from benchmarks.fusion import scenes
from tests.references import enumerate_hypotheses


def spread(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.2 * np.eye(size)


def random_scene(rng, motion, size=3):
    sensors = []
    for d in rng.integers(1, 4, 3):
        moves = {
            "transition_matrix": np.eye(size) + 0.3 * rng.normal(size=(size, size)),
            "process_noise": spread(rng, size),
        }
        sensors.append(
            assocd.Sensor(
                measurements=2 * rng.normal(size=(rng.integers(0, 3), d)),
                measurement_matrix=rng.normal(size=(d, size)),
                noise_covariance=spread(rng, d),
                detection_probabilities=rng.uniform(0.3, 0.95, 2),
                clutter_density=rng.uniform(0.001, 0.05),
                gate_probability=1,
                **(moves if motion else {}),
            )
        )
    return assocd.Multisensor(rng.normal(size=(2, size)), [spread(rng, size) for _ in range(2)], sensors, [1, 0.6])


def conditioned(scene, track, choice):
    """The density of some measurements and the last state given them, from one joint Gaussian and no recursion."""
    size = scene.means.shape[1]
    noises = [np.zeros((size, size)) if each.process_noise is None else each.process_noise for each in scene.sensors]
    mean = np.concatenate([scene.means[track], np.zeros(size * len(noises))])
    covariance, state = block_diag(scene.covariances[track], *noises), np.eye(size, mean.size)
    rows, errors, points = [np.empty((0, mean.size))], [np.empty((0, 0))], [[]]
    for index, (sensor, pick) in enumerate(zip(scene.sensors, choice), 1):
        if sensor.transition_matrix is not None:
            state = sensor.transition_matrix @ state + np.eye(size, mean.size, size * index)
        if pick >= 0:
            rows.append(sensor.measurement_matrix @ state)
            errors.append(sensor.noise_covariance)
            points.append(sensor.measurements[pick])
    seen, z = np.vstack(rows), np.concatenate(points)
    if not z.size:
        return 1, state @ mean, state @ covariance @ state.T
    total = seen @ covariance @ seen.T + block_diag(*errors[1:])
    gain = state @ covariance @ seen.T @ np.linalg.inv(total)
    density = multivariate_normal(seen @ mean, total).pdf(z)
    return density, state @ mean + gain @ (z - seen @ mean), state @ covariance @ state.T - gain @ total @ gain.T


@pytest.mark.parametrize("motion", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_weights_are_the_joint_density_and_posteriors_the_mixture(seed, motion):
    scene = random_scene(np.random.default_rng(seed), motion)
    counts = [len(sensor.measurements) for sensor in scene.sensors]
    offsets, choices = np.cumsum([0, *counts]), list(itertools.product(*(range(-1, count) for count in counts)))
    tracks, sets, weights, states = [], [], [], []
    for track, choice in itertools.product(range(2), choices):
        density, *state = conditioned(scene, track, choice)
        rates = [sensor.detection_probabilities[track] for sensor in scene.sensors]
        chance = math.prod(rate if pick >= 0 else 1 - rate for rate, pick in zip(rates, choice))
        tracks.append(track)
        sets.append([offset + pick for offset, pick in zip(offsets, choice) if pick >= 0])
        weights.append(scene.existence_probabilities[track] * chance * density)
        states.append(state)
    clutter = np.repeat([sensor.clutter_density for sensor in scene.sensors], counts)
    shares, log_total = enumerate_hypotheses([*tracks, 1], [*sets, []], [*weights, 0.4], clutter, 2)

    result = assocd.solve(scene)
    assert result.log_partition == pytest.approx(log_total, abs=1e-10)
    np.testing.assert_allclose(result.existence_probabilities, [1, 1 - shares[-1]], atol=1e-12)
    for track, own in enumerate(np.split(np.arange(len(tracks)), 2)):
        means, covariances = (np.array(part) for part in zip(*(states[h] for h in own)))
        mean = np.average(means, 0, shares[own])
        covariance = np.average(covariances + np.einsum("hi,hj->hij", means - mean, means - mean), 0, shares[own])
        np.testing.assert_allclose(result.posterior_means[track], mean, atol=1e-9)
        np.testing.assert_allclose(result.posterior_covariances[track], covariance, atol=1e-9)
        pairs = [sum(shares[h] for h in own if j in sets[h]) for j in range(offsets[-1])]
        np.testing.assert_allclose(scenes.table(result)[track, : offsets[-1]], pairs, atol=1e-12)


def test_the_order_of_linear_sensors_does_not_matter():
    scene = random_scene(np.random.default_rng(3), motion=False)
    one, other = assocd.solve(scene), assocd.solve(replace(scene, sensors=scene.sensors[::-1]))
    np.testing.assert_allclose(one.sensor_miss_probabilities, other.sensor_miss_probabilities[:, ::-1], atol=1e-12)
    np.testing.assert_allclose(one.posterior_means, other.posterior_means, atol=1e-11)
    np.testing.assert_allclose(one.posterior_covariances, other.posterior_covariances, atol=1e-11)


@pytest.mark.parametrize("detection", [0.9, 1, 0])
def test_one_sensor_is_gaussian(detection):
    scene = replace(scenes.grid(3, 4, 1, scenes.ORDINARY, 0), existence_probabilities=np.linspace(0, 1, 12))
    sensor = replace(scene.sensors[0], detection_probability=detection, periods=[0, 7])
    fused = assocd.solve(replace(scene, sensors=[sensor]))
    covariances = scene.covariances + sensor.noise_covariance
    extras = {"existence_probabilities": scene.existence_probabilities, "periods": [0, 7]}
    plain = assocd.solve(assocd.Gaussian(scene.means, covariances, sensor.measurements, detection, 0.01, **extras))
    for name in ("tracks", "measurements", "probabilities"):
        np.testing.assert_allclose(getattr(fused.edges, name), getattr(plain.edges, name), atol=1e-12)
    for name in ("miss_probabilities", "clutter_probabilities", "existence_probabilities", "log_partition"):
        np.testing.assert_allclose(getattr(fused, name), getattr(plain, name), atol=1e-11)
    np.testing.assert_array_equal(fused.posterior_means[0], scene.means[0])  # it cannot exist, so keeps its prior


def test_a_linearised_sensor_is_the_linear_one_shifted():
    scene = random_scene(np.random.default_rng(1), motion=True)
    priors, sensors = scene.means, []
    for sensor in scene.sensors:
        priors = priors @ sensor.transition_matrix.T
        model = {
            "predicted_measurements": priors @ sensor.measurement_matrix.T + 50,
            "jacobians": [sensor.measurement_matrix] * 2,
        }
        sensors.append(replace(sensor, measurement_matrix=None, measurements=sensor.measurements + 50, **model))
    linear, shifted = assocd.solve(scene), assocd.solve(replace(scene, sensors=sensors))
    np.testing.assert_allclose(scenes.table(shifted), scenes.table(linear), atol=1e-11)
    np.testing.assert_allclose(shifted.posterior_means, linear.posterior_means, atol=1e-10)


def bearing(z, **changes):
    model = {"measurement_matrix": 1, "noise_covariance": 0.01, "periods": [2 * math.pi]}
    return {"measurements": [z], "detection_probability": 1, "clutter_density": 0, **model} | changes


def test_bearings_are_fused_across_pi():
    sensors = [bearing(-math.pi + 0.1), bearing(math.pi + 0.05)]
    result = assocd.solve(assocd.Multisensor([math.pi - 0.03], [0.01], sensors))
    assert result.posterior_means[0, 0] == pytest.approx(math.pi + 0.04)
    assert result.posterior_covariances[0, 0, 0] == pytest.approx(0.01 / 3)


def test_gates_follow_the_measurements_so_far():
    # Each is inside the prior's gate, but the second is not inside the gate that the first leaves.
    sensors = [bearing(z, periods=None, clutter_density=1e-9, detection_probability=0.5) for z in (2, -2)]
    result = assocd.solve(assocd.Multisensor([0], [4], sensors))
    np.testing.assert_allclose(result.edges.probabilities, 0.5, atol=1e-6)


def test_too_many_hypotheses_are_refused_while_they_grow():
    scene = scenes.grid(3, 3, 1, scenes.ORDINARY, 0)
    with pytest.raises(assocd.TooLargeError, match=r"sensors/3: .*ASSOCD_MAX_HYPOTHESES.*gate_probability"):
        assocd.solve(replace(scene, sensors=scene.sensors * 40), limits=assocd.Limits(max_hypotheses=40_000))


@pytest.mark.parametrize(("means", "sensors"), [([], [bearing(1, clutter_density=1)]), ([1], []), ([], [])])
def test_empty_scenes(means, sensors):
    result = assocd.solve(assocd.Multisensor(means, means, sensors))
    assert result.sensor_miss_probabilities.shape == (len(means), len(sensors))
    assert (result.posterior_means.ravel().tolist(), result.clutter_probabilities.tolist()) == (
        means,
        [1] * len(sensors),
    )


@pytest.mark.parametrize(
    ("change", "field", "said"),
    [
        ({"measurement_matrix": None}, "measurement_matrix", "either this"),
        ({"jacobians": [[[1]]]}, "measurement_matrix", "either this"),
        ({"measurement_matrix": [[1, 0]]}, "measurement_matrix", "must be 1 x 1"),
        ({"noise_covariance": [1, 1]}, "noise_covariance", "diagonal matrix"),
        ({"noise_covariance": -1}, "noise_covariance", "not positive definite"),
        ({"noise_covariance": 0, "measurement_matrix": 0}, "noise_covariance", "singular"),
        ({"process_noise": math.inf}, "process_noise/0/0", "finite"),
        ({"measurements": [[1, 2]]}, "measurements", "1 x 2"),
        ({"detection_probability": 2}, "detection_probability", "at most 1"),
        ({"clutter_density": None}, "clutter_density", "missing"),
        ({"measurements": [[1, 2]], "measurement_matrix": [[1], [1]]}, "noise_covariance", "must be 2 x 2"),
        ({"noise": 1}, "noise", "unknown field"),
    ],
)
def test_refusals(change, field, said):
    with pytest.raises(assocd.InvalidProblemError, match=said) as caught:
        assocd.solve(assocd.Multisensor([0], [1], [bearing(0), bearing(0, **change)]))
    assert caught.value.errors[0].pointer == f"/multisensor/sensors/1/{field}"


def test_an_overflow_is_named():
    with pytest.raises(assocd.InvalidProblemError, match="overflow"):
        assocd.solve(assocd.Multisensor([1e200], [1e200], [bearing(0, transition_matrix=1e200)]))


def doubtful(existence, **options):
    model = {"noise_covariance": 0.1 * np.eye(2), "measurement_matrix": np.eye(2)}
    sensor = assocd.Sensor(measurements=[[1, 1], [-1, 0]], **model, detection_probability=0.9, clutter_density=0.01)
    return assocd.solve(assocd.Multisensor([[0, 0], [-1, 0]], [np.eye(2)] * 2, [sensor] * 2, [existence, 1]), **options)


@pytest.mark.parametrize("existence", [1e-20, 1e-200])
def test_a_posterior_given_existence_does_not_depend_on_that_existence(existence):
    found, expected = doubtful(existence), doubtful(0.5)
    np.testing.assert_allclose(found.posterior_means[0], expected.posterior_means[0], atol=1e-10)
    np.testing.assert_allclose(found.posterior_covariances[0], expected.posterior_covariances[0], atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_a_track_that_a_sample_seldom_sees_gets_a_steady_posterior(seed):
    found, expected = doubtful(1e-7, method="sample", seed=seed), doubtful(0.5)
    np.testing.assert_allclose(found.posterior_means[0], expected.posterior_means[0], atol=0.3)


def test_fields_that_matlab_leaves_empty_are_absent(http):
    unset = {
        name: [] for name in ("jacobians", "predicted_measurements", "transition_matrix", "process_noise", "periods")
    }
    sensor = bearing(0) | unset | {"measurements": [[1]], "measurement_matrix": [[1]], "noise_covariance": [[1]]}
    scene = {"means": [[0]], "covariances": [[[1]]], "sensors": [sensor]}
    answer = http.post("/v1/marginals", json={"multisensor": scene}).json()
    assert answer["posterior_means"] == assocd.solve(multisensor=scene).posterior_means.tolist() == [[0.5]]


def oblique(variance, directions):
    """One track in the plane, and a sensor along each direction, with clutter to match a first sight of it."""
    model = {"detection_probability": 0.9, "gate_probability": 1, "noise_covariance": 1}
    densities = [0.01 / math.sqrt(variance)] * (len(directions) - 1) + [0.01]
    sensors = [
        assocd.Sensor(measurements=[[3.0 * index]], measurement_matrix=[row], clutter_density=density, **model)
        for index, (row, density) in enumerate(zip(directions, densities))
    ]
    return assocd.solve(assocd.Multisensor([[0, 0]], [variance * np.eye(2)], sensors)).edges.probabilities


@pytest.mark.parametrize(
    ("slanted", "upright"),
    [([[0.6, 0.8]] * 2, [[1, 0]] * 2), ([[0.6, 0.8], [-0.8, 0.6], [0.6, 0.8]], [[1, 0], [0, 1], [1, 0]])],
)
def test_a_diffuse_prior_is_right_or_refused(slanted, upright):
    np.testing.assert_allclose(oblique(1e11, slanted), oblique(1e11, upright), atol=1e-4)
    for variance in (1e14, 1e17, 1e20):
        np.testing.assert_allclose(oblique(variance, upright), oblique(1e11, upright), atol=1e-4)
        with pytest.raises(assocd.InvalidProblemError, match="lost in rounding"):
            oblique(variance, slanted)


def test_a_prior_that_drifted_below_singular_gives_no_negative_variance():
    prior = 1e6 * np.array([[1, 1 + 5e-6], [1 + 5e-6, 1]])
    sensor = bearing(1, measurement_matrix=[[1, 0]], noise_covariance=1, periods=None)
    result = assocd.solve(assocd.Multisensor([[0, 0]], [prior], [sensor]))
    np.testing.assert_allclose(result.posterior_covariances[0], np.ones((2, 2)), atol=1e-5)


@pytest.mark.parametrize(("existence", "detection"), [(1, 0), (0, 0.9)])
def test_branches_of_weight_zero_do_not_multiply(existence, detection):
    sensor = bearing(0, measurements=[0] * 8, detection_probability=detection, clutter_density=1)
    scene = assocd.Multisensor([0], [1], [sensor] * 7, [existence])
    result = assocd.solve(scene, limits=assocd.Limits(max_hypotheses=100))
    assert (result.miss_probabilities.tolist(), result.edges.probabilities.tolist()) == ([1], [0] * 56)


def test_no_tracks_in_very_many_dimensions():
    def solve(size):
        return assocd.solve(assocd.Multisensor(np.empty((0, size)), np.empty((0, size, size)), []))

    assert solve(2_000).posterior_covariances.shape == (0, 2_000, 2_000)
    with pytest.raises(assocd.TooCostlyError, match="fewer dimensions"):
        solve(100_000)
