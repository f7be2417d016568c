"""`fusion: "sequential"`, and one sensor, against a filter that is written out."""

from dataclasses import replace

import numpy as np
import pytest

import assocd
from assocd.core.methods import METHODS
from benchmarks.fusion import scenes
from tests.inputs.test_multisensor import bearing, random_scene
from tests.servers import ROUTE


def by_hand(scene, **options):
    """`gaussian` for each sensor's probabilities, and a Kalman filter for each pair."""
    means, covariances, existences, steps = scene.means, np.array(scene.covariances), scene.existence_probabilities, []
    for sensor in scene.sensors:
        motion, sees = sensor.transition_matrix, sensor.measurement_matrix
        means, covariances = means @ motion.T, motion @ covariances @ motion.T + sensor.process_noise
        spreads = sees @ covariances @ sees.T + sensor.noise_covariance
        rates = {
            name: getattr(sensor, name) for name in ("detection_probabilities", "clutter_density", "gate_probability")
        }
        given = assocd.Gaussian(
            means @ sees.T, spreads, sensor.measurements, existence_probabilities=existences, **rates
        )
        steps.append(step := assocd.solve(given, **options))
        existences, gains = step.existence_probabilities, covariances @ sees.T @ np.linalg.inv(spreads)
        for track, pairs in enumerate(step.edges.probabilities.reshape(2, -1) / existences[:, None]):
            moves = (sensor.measurements - sees @ means[track]) @ gains[track].T
            means[track] += (shift := pairs @ moves)
            covariances[track] += moves.T * pairs @ moves - np.outer(shift, shift)
            covariances[track] -= pairs.sum() * gains[track] @ spreads[track] @ gains[track].T
    return means, covariances, steps


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_each_sensor_meets_the_posteriors_of_those_before(seed, method):
    scene = replace(random_scene(np.random.default_rng(seed), motion=True), fusion="sequential")
    result, (means, covariances, steps) = assocd.solve(scene, method=method), by_hand(scene, method=method)
    np.testing.assert_allclose(result.posterior_means, means, atol=1e-8)
    np.testing.assert_allclose(result.posterior_covariances, covariances, atol=1e-8)
    np.testing.assert_allclose(result.existence_probabilities, steps[-1].existence_probabilities, atol=1e-9)
    pairs = np.hstack([step.edges.probabilities.reshape(2, -1) for step in steps])
    misses = np.column_stack([step.miss_probabilities for step in steps])
    np.testing.assert_allclose(result.edges.probabilities, pairs.ravel(), atol=1e-9)
    np.testing.assert_allclose(scenes.table(result), np.hstack([pairs, misses]), atol=1e-9)
    np.testing.assert_allclose(result.miss_probabilities, misses.prod(axis=1), atol=1e-9)
    np.testing.assert_allclose(
        result.clutter_probabilities, np.hstack([step.clutter_probabilities for step in steps]), atol=1e-9
    )
    assert result.exact is False
    assert result.error_estimate is result.target_met is result.error_bound is result.log_partition is None


def test_the_set_fit_follows_each_sensor():
    scene = tracks = replace(scenes.grid(3, 3, 3, scenes.SHARP, 0), posterior="set", existence_probabilities=[0.7] * 9)
    for sensor in scene.sensors:
        step = assocd.solve(replace(tracks, sensors=[sensor]))
        tracks = assocd.Multisensor(
            step.posterior_means, step.posterior_covariances, [], step.existence_probabilities, posterior="set"
        )
    result = assocd.solve(replace(scene, fusion="sequential"))
    np.testing.assert_allclose(result.posterior_means, tracks.means, atol=1e-9)
    np.testing.assert_allclose(result.existence_probabilities, tracks.existence_probabilities, atol=1e-12)


def test_a_later_sensor_stays_linearised_at_the_prior():
    scene = replace(random_scene(np.random.default_rng(1), motion=True), fusion="sequential")
    priors, sensors = scene.means, []
    for sensor in scene.sensors:
        priors = priors @ sensor.transition_matrix.T
        model = {
            "predicted_measurements": priors @ sensor.measurement_matrix.T,
            "jacobians": [sensor.measurement_matrix] * 2,
        }
        sensors.append(replace(sensor, measurement_matrix=None, **model))
    np.testing.assert_allclose(
        assocd.solve(replace(scene, sensors=sensors)).posterior_means, by_hand(scene)[0], atol=1e-9
    )


@pytest.mark.parametrize("fusion", ["joint", "sequential"])
def test_one_sensor_keeps_its_figures_and_its_events(fusion):
    scene = replace(scenes.grid(2, 2, 1, scenes.ORDINARY, 0), fusion=fusion)
    result, lists = (
        assocd.solve(**fields, best_assignments=5) for fields in ({"weights": scene}, scenes.as_hypotheses(scene))
    )
    assert (result.exact, result.error_estimate, result.best_assignments_proven) == (True, 0, True)
    assert result.log_partition == pytest.approx(lists.log_partition)
    for ours, theirs in zip(result.best_assignments, lists.best_assignments, strict=True):
        assert (ours.measurement_sets, ours.probability) == (theirs.measurement_sets, pytest.approx(theirs.probability))


@pytest.mark.parametrize("method", ["auto", "bp", "sample"])
@pytest.mark.parametrize("existence", [1e-9, 1e-200])
def test_a_very_doubtful_track_has_its_posterior(existence, method):
    sensor = bearing(0, measurements=[1, -0.5], detection_probability=0.9, clutter_density=0.1, periods=None)
    found, expected = (
        assocd.solve(assocd.Multisensor([0, -0.5], [1, 1], [sensor], [each, 1]), method=how).posterior_means[0]
        for each, how in ((existence, method), (0.5, "exact"))
    )
    np.testing.assert_allclose(found, expected, atol=0.05 if method == "sample" else 0.01)


def test_clusters_are_each_steps_own():
    scene = replace(scenes.grid(3, 3, 2, scenes.SPARSE, 0, spacing=20), fusion="sequential")
    result = assocd.solve(scene, include_clusters=True)
    listed = sorted((int(each.tracks[0]), int(j)) for each in result.clusters for j in each.measurements)
    assert listed == list(zip(result.edges.tracks.tolist(), result.edges.measurements.tolist()))
    assert sum(result.cluster_counts.values()) == len(result.clusters)


def test_too_many_hypotheses_name_the_hint_which_works():
    scene, limits = scenes.grid(3, 3, 8, scenes.ORDINARY, 0), assocd.Limits(max_hypotheses=5_000)
    with pytest.raises(assocd.TooLargeError, match='fusion: "sequential"'):
        assocd.solve(scene, limits=limits)
    assert assocd.solve(replace(scene, fusion="sequential"), limits=limits).sensor_miss_probabilities.shape == (9, 8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("means", "count"), [([], 2), ([], 1), ([1], 0), ([], 0)])
def test_empty_scenes(means, count, method):
    scene = assocd.Multisensor(
        means, means, [bearing(1, clutter_density=1)] * count, fusion="sequential", posterior="set"
    )
    result = assocd.solve(scene, method=method)
    assert (result.posterior_means.ravel().tolist(), result.clutter_probabilities.tolist()) == (means, [1] * count)


def test_rounding_that_spoils_a_later_sensor_is_refused():
    model = {"detection_probability": 1, "gate_probability": 1, "noise_covariance": 1, "clutter_density": 0}
    sensors = [{"measurements": [0], "measurement_matrix": [row], **model} for row in ([3, 4], [-4, 3], [3, 4])]
    with pytest.raises(assocd.InvalidProblemError, match=r"sensors/2/.*lost in rounding"):
        assocd.solve(assocd.Multisensor([[0, 0]], [1e17 * np.eye(2)], sensors, fusion="sequential"))


def test_an_impossible_step_is_named():
    with pytest.raises(assocd.InfeasibleError, match="/multisensor/sensors/1, counting its own"):
        assocd.solve(assocd.Multisensor([0], [0.01], [bearing(0), bearing(2)], fusion="sequential"))


@pytest.mark.parametrize(
    ("inside", "outside", "said"),
    [
        ({"fusion": "serial"}, {}, "/multisensor/fusion: .*sequential"),
        ({"posterior": "sets"}, {}, "/multisensor/posterior: .*set"),
        ({}, {"posterior": "set"}, "/posterior: .*belongs in multisensor"),
        ({}, {"method": "bp"}, '/method: .*fusion: "sequential"'),
        ({"fusion": "sequential"}, {"best_assignments": 1}, "/best_assignments: .*no joint events"),
    ],
)
def test_refusals(http, inside, outside, said):
    fields = {"multisensor": {"means": [0], "covariances": [1], "sensors": [bearing(0)] * 2} | inside} | outside
    with pytest.raises(assocd.InvalidProblemError, match=said) as caught:
        assocd.solve(**fields)
    assert http.post(ROUTE, json=fields).json()["detail"] == caught.value.detail
