import math

import numpy as np
import pytest

import assocd
from benchmarks.fusion import scenes
from tests.references import enumerate_hypotheses, enumerate_marginals, random_hypotheses


def solve(tracks, sets, weights, clutter, count, sensors=None, **options):
    lists = {"tracks": tracks, "measurements": sets, "weights": weights, "measurement_sensors": sensors}
    return assocd.solve(hypotheses=lists, clutter_weights=clutter, track_count=count, **options)


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(("decades", "zeros"), [(1, 0), (1, 0.25), (30, 0.1), (300, 0.1)])
def test_exact_equals_enumeration(method, decades, zeros):
    rng, outcomes = np.random.default_rng(decades), set()
    for _ in range(100):
        problem = tracks, sets, _, clutter, count = random_hypotheses(rng, decades, zeros)
        sensors = rng.integers(0, 3, len(clutter))
        expected = enumerate_hypotheses(*problem)
        outcomes.add(expected is None)
        if expected is None:
            with pytest.raises(assocd.InfeasibleError):
                solve(*problem, method=method)
            continue
        result = solve(*problem, sensors, method=method)
        assert (result.exact, result.error_estimate, result.error_bound, result.target_met) == (True, 0, 0, True)
        np.testing.assert_allclose(result.hypothesis_probabilities, expected[0], rtol=0, atol=1e-12)
        assert result.log_partition == pytest.approx(expected[1], abs=1e-9)

        pairs, missed, unseen = np.zeros((count, len(clutter))), np.zeros(count), np.ones((count, sensors.max() + 1))
        for track, members, probability in zip(tracks, sets, expected[0]):
            pairs[track, members] += probability
            unseen[track, sensors[members]] -= probability
            missed[track] += probability * (not members)
        np.testing.assert_allclose(scenes.table(result), np.hstack([pairs, unseen]), rtol=0, atol=1e-12)
        np.testing.assert_allclose(result.miss_probabilities, missed, rtol=0, atol=1e-12)
        np.testing.assert_allclose(result.clutter_probabilities, 1 - pairs.sum(axis=0), rtol=0, atol=1e-12)
    assert outcomes == {True, False}


@pytest.mark.parametrize("scale", ["log", "cost"])
def test_weights_beyond_a_double(scale):
    sets, logs, sign = (
        [[0, 1], [1, 2], [2], [0], []],
        np.array([1e6, 1e6 + 1, -5e5, -5e5 - 2, -math.inf]),
        1 - 2 * (scale == "cost"),
    )
    result = solve([0, 0, 1, 1, 1], sets, sign * logs, [0] * 3, 2, scale=scale)
    first = 1 / (1 + math.exp(-1))
    np.testing.assert_allclose(result.hypothesis_probabilities, [first, 1 - first, first, 1 - first, 0], atol=1e-12)
    assert result.log_partition == pytest.approx(5e5 - math.log(first), abs=1e-8)


def test_more_open_measurements_than_a_word_has_bits():
    rng = np.random.default_rng(0)
    tracks = np.repeat(np.arange(4), 9)
    sets = [rng.permutation(400)[: rng.integers(0, 25)].tolist() for _ in tracks]
    sets[0::9] = [list(range(400))] * 4
    problem = tracks, sets, rng.random(36), np.ones(400), 4
    np.testing.assert_allclose(solve(*problem).hypothesis_probabilities, enumerate_hypotheses(*problem)[0], atol=1e-12)


def test_single_measurements_go_to_the_solvers_for_pairs():
    weights = np.random.default_rng(0).random((18, 18))
    tracks, measurements = np.indices(weights.shape).reshape(2, -1)
    result = solve(tracks, measurements[:, None], weights.ravel(), np.ones(18), 18, miss_weights=np.ones(18))
    assert result.cluster_counts == {"refined_bp": 1}
    np.testing.assert_allclose(result.hypothesis_probabilities, assocd.solve(weights).marginals.ravel(), atol=1e-4)


def test_both_kinds_of_cluster_in_one_problem():
    sets, weights = [[0], [1], [0], [1], [2, 3], [3]], [2, 3, 1, 4, 5, 1]
    result = solve([0, 0, 1, 1, 2, 3], sets, weights, [1] * 5, 5, miss_weights=[1] * 5, include_clusters=True)
    expected = [*enumerate_marginals([[2, 3], [1, 4]]).pairs.ravel(), 5 / 7, 1 / 7]
    np.testing.assert_allclose(result.hypothesis_probabilities, expected, atol=1e-14)
    assert [(c.tracks.tolist(), c.measurements.tolist()) for c in result.clusters] == [
        ([0, 1], [0, 1]),
        ([2, 3], [2, 3]),
    ]
    assert (result.miss_probabilities[4], result.clutter_probabilities[4]) == (1, 1)
    assert result.log_partition == pytest.approx(math.log(22 * 7))


@pytest.mark.parametrize("zeros", [0, 0.2])
def test_a_sample_is_within_its_estimate_on_any_lists(zeros):
    rng, covered, met = np.random.default_rng(1), [], []
    for _ in range(80):
        problem = random_hypotheses(rng, 1, zeros)
        if (expected := enumerate_hypotheses(*problem)) is not None:
            result = solve(*problem, method="sample")
            covered.append(np.abs(result.hypothesis_probabilities - expected[0]).max() <= result.error_estimate + 1e-12)
            met.append(result.target_met)
    assert np.mean(covered) >= 0.95
    assert np.mean(met) >= 0.95


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_of_truncated_lists_is_right_or_says_that_it_is_not(seed):
    fields = scenes.as_hypotheses(scenes.grid(3, 3, 4, scenes.SHARP, seed), keep=10)
    exact, sampled = assocd.solve(**fields), assocd.solve(**fields, method="sample", effort=0.2)
    assert exact.exact
    assert np.abs(sampled.edges.probabilities - exact.edges.probabilities).max() <= sampled.error_estimate


def test_truncated_lists_that_are_too_wide_to_sweep_miss_the_target():
    fields = scenes.as_hypotheses(scenes.grid(8, 8, 4, scenes.ORDINARY, 0, spacing=2.5), keep=10)
    result = assocd.solve(**fields, effort=0.02)
    assert (result.exact, result.target_met) == (False, False)
    assert result.error_estimate > 0.3
    with pytest.raises(assocd.TooCostlyError, match='method "auto"'):
        assocd.solve(**fields, method="exact", effort=1e-5)


@pytest.mark.parametrize(
    ("change", "pointer", "said"),
    [
        ({"method": "bp"}, "/method", "bp cannot solve hypotheses"),
        ({"prune_below": 0.1}, "/prune_below", "leave it out"),
        ({"sets": [[0, 0], [1]]}, "/hypotheses/measurements/0", "twice"),
        ({"sets": [[0], [0, 2]]}, "/hypotheses/measurements/1/1", "subtract 1"),
        ({"sets": [[0, -1], [1]]}, "/hypotheses/measurements/0/1", "leave a miss out"),
        ({"sets": [[0], [0.5]]}, "/hypotheses/measurements/1/0", "whole number"),
        ({"sets": [[0], ["1"]]}, "/hypotheses/measurements/1/0", "number"),
        ({"sets": [[True, False], [False, True]]}, "/hypotheses/measurements/0", "list the indices"),
        ({"sets": [[0]]}, "/hypotheses/measurements", "in step"),
        ({"sets": 3}, "/hypotheses/measurements", "list of lists"),
        ({"weights": [1, math.nan]}, "/hypotheses/weights/1", "not a weight"),
        ({"sensors": [0, -1]}, "/hypotheses/measurement_sensors/1", "from 0"),
        ({"sensors": [0]}, "/clutter_weights", "measurement_sensors has 1"),
    ],
)
def test_refusals(change, pointer, said):
    given = {"tracks": [0, 1], "sets": [[0], [1]], "weights": [1, 1], "clutter": [1, 1], "count": 2}
    with pytest.raises(assocd.InvalidProblemError, match=said) as caught:
        solve(**given | change)
    assert caught.value.errors[0].pointer == pointer


@pytest.mark.parametrize("sets", [[(0, 1), {1}], [np.array([0, 1]), 1], [range(2), np.int32(1)]])
def test_sets_in_any_container(sets):
    assert solve([0, 0], sets, [3, 1], [1, 1], 1).hypothesis_probabilities == pytest.approx([0.75, 0.25])


def test_limits():
    with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_HYPOTHESES"):
        solve([0, 0], [[0], []], [1, 1], [1], 1, limits=assocd.Limits(max_hypotheses=1))
    with pytest.raises(assocd.TooLargeError, match="measurement_sensors"):
        solve([0], [[0]], [1], [1], 1, [2_000_000_000])


def test_nothing_at_all():
    result = solve([], [], [], [], 0)
    assert (result.exact, result.log_partition, result.hypothesis_probabilities.dtype) == (True, 0, np.float64)
