import math

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from assocd.core.budget import Budget
from assocd.core.problem import Problem
from assocd.graph.pruning import PrunedProblem
from assocd.graph.pruning.by_weight import drop_by_weight
from assocd.solvers.auto import stages
from benchmarks import crowds
from benchmarks.accuracy.kinds import largest_error
from tests.references import assert_consistent, enumerate_marginals, random_problem

BLOCK = np.array([[6, 5.5], [5.8, 6.1]])


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("forbidden", [-1e5, -1e9, math.log(1e-30)])
@pytest.mark.parametrize(("miss", "clutter"), [(0, 0), (-math.inf, 0), (0, -math.inf), (-math.inf, -math.inf)])
def test_stand_ins_are_exact(method, forbidden, miss, clutter):
    expected = enumerate_marginals(BLOCK, [miss] * 2, [clutter] * 2, log_scale=True)
    own = {"miss_weights": [miss] * 100, "clutter_weights": [clutter] * 100}
    result = assocd.solve(**crowds.stand_ins(50, forbidden), **own, method=method, best_assignments=1)
    assert (result.exact, result.error_bound, result.error_estimate, result.target_met) == (True, 0, 0, True)
    np.testing.assert_allclose(result.marginals, block_diag(*[expected.pairs] * 50), rtol=0, atol=1e-14)
    assert result.log_partition == pytest.approx(50 * expected.log_partition)
    assert result.best_assignments[0].probability == pytest.approx(math.exp(50 * (12.1 - expected.log_partition)))


def test_a_stand_in_need_not_be_small_if_the_rest_is_huge():
    result = assocd.solve(crowds.stand_ins(30)["weights"] + 2e5, scale="log")
    assert result.exact
    assert result.marginals[0, 0] == pytest.approx(1 / (1 + math.exp(-0.8)), abs=1e-9)


def test_a_dropped_pair_keeps_its_place_and_its_size():
    weights = np.maximum(block_diag(*[np.exp(BLOCK)] * 30), 1e-30)
    expected = enumerate_marginals(weights[:4, :4]).pairs
    np.testing.assert_allclose(assocd.solve(weights).marginals[:4, :4], expected, rtol=1e-9)


def test_an_affordable_cluster_loses_nothing():
    small = np.array([[1, 1e-7], [1e-7, 1e-60]])
    result = assocd.solve(block_diag(small, np.ones((18, 18))))
    np.testing.assert_allclose(result.marginals[:2, :2], enumerate_marginals(small).pairs, rtol=1e-12)


def test_stand_ins_that_must_be_used_are_kept():
    # Three tracks must be assigned and have two real measurements, so one takes a stand-in, each as likely as the next.
    logs = np.full((40, 41), -1e5)
    logs[:3, :2] = logs[np.arange(3, 40), np.arange(3, 40)] = 0
    result = assocd.solve(logs, scale="log", miss_weights=np.full(40, -np.inf))
    np.testing.assert_allclose(result.marginals[:3, :2], 1 / 3, atol=max(result.error_estimate, 1e-9))
    np.testing.assert_allclose(result.marginals[:3, 2], 1 / 6, atol=max(result.error_estimate, 1e-9))


def test_a_light_pair_that_opens_many_events_is_not_passed_over():
    # The triangle has one event of weight 1, and 2^28 more through its far corner, which weighs 2^-28.
    weights = np.triu(np.ones((30, 30)))
    weights[29, 0] = 2.0**-28
    result = assocd.solve(weights, miss_weights=np.zeros(30), clutter_weights=np.zeros(30))
    assert abs(result.marginals[29, 0] - 0.5) <= result.error_estimate + 1e-12


@pytest.mark.parametrize("detection", [0.95, 1])
@pytest.mark.parametrize("seed", range(3))
def test_ungated_scenes(detection, seed):
    scene, wide = (crowds.cloud(np.random.default_rng(seed), 100, 55, 2, detection, gate=g) for g in (math.inf, 64))
    result, truth = assocd.solve(**scene), assocd.solve(**wide, method="exact")
    assert set(result.cluster_counts) == {"exact"}
    assert largest_error(result, truth) <= min(result.error_bound or 1, result.error_estimate, 1e-4) + 1e-10
    assert_consistent(result, 1e-12)


@pytest.mark.parametrize(("decades", "zeros"), [(12, 0), (12, 0.3), (60, 0), (60, 0.5)])
def test_every_bound_holds_against_enumeration(monkeypatch, decades, zeros):
    monkeypatch.setattr(stages, "ALLOWANCE", 25.0)
    monkeypatch.setattr(stages, "ALLOWANCE_PER_PAIR", 0.0)
    rng, bounded = np.random.default_rng(decades), 0
    for _ in range(150):
        weights, miss, clutter = random_problem(rng, 5, decades, zeros)
        if (expected := enumerate_marginals(weights, miss, clutter)) is not None:
            result = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter)
            found = result.marginals, result.miss_probabilities, result.clutter_probabilities
            error = max(np.abs(each - truth).max() for each, truth in zip(found, expected))
            assert error <= result.error_estimate + 1e-14
            if result.error_bound is not None:
                assert result.error_estimate <= result.error_bound
                bounded += not result.exact
    assert bounded >= 3


@pytest.mark.parametrize("method", ["auto", "correlation_decay"])
@pytest.mark.parametrize("threshold", [0.02, 0.5, 5])
def test_the_bound_after_pruning_holds(method, threshold):
    rng, bounded = np.random.default_rng(0), 0
    for _ in range(120):
        weights, miss, clutter = random_problem(rng, 4, 1.5)
        result = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, prune_below=threshold, method=method)
        found = result.marginals, result.miss_probabilities, result.clutter_probabilities
        error = max(np.abs(a - b).max() for a, b in zip(found, enumerate_marginals(weights, miss, clutter)))
        assert error <= (1 if result.error_bound is None else result.error_bound) + 1e-14
        bounded += result.error_bound is not None and not result.exact
    assert bounded >= 20


def test_pruning_many_clusters_costs_no_more_than_pruning_one():
    one, many = (assocd.solve(block_diag(*[[[1, 0.01]]] * count), prune_below=0.1) for count in (1, 300))
    assert 0.01 / 2.01 <= one.error_bound == pytest.approx(many.error_bound)
    assert many.error_bound < 0.01


def test_a_dense_matrix_whose_pairs_are_mostly_impossible_is_exact():
    result = assocd.solve(np.triu(np.ones((150, 150))), miss_weights=np.zeros(150))
    assert (result.exact, result.error_bound) == (True, 0)
    np.testing.assert_array_equal(result.marginals, np.eye(150))


@pytest.mark.parametrize("own", [1e14, 1e20, 1e30])
def test_a_dropped_pair_may_be_likelier_than_its_track_s_miss(own):
    weights = np.full((40, 45), 100.0)
    np.fill_diagonal(weights, own)
    result = assocd.solve(weights)
    assert_consistent(result, 1e-12)
    # To first order in 1 / own, a track is missed or takes one of the five spare measurements.
    within = result.error_bound + 1e-27
    np.testing.assert_allclose(result.marginals[:, 40:], 100 / own, rtol=1e-9, atol=within)
    np.testing.assert_allclose(result.miss_probabilities, 1 / own, rtol=1e-9, atol=within)


def test_pairs_dropped_against_their_rivals_are_as_unlikely_as_allowed():
    rng, more = np.random.default_rng(0), 0
    for _ in range(300):
        weights, miss, clutter = random_problem(rng, 4, 3, rng.choice([0, 0.2]))
        if (expected := enumerate_marginals(weights, miss, clutter)) is None or not weights.any():
            continue
        tracks, measurements = map(np.ascontiguousarray, np.nonzero(weights))
        problem = Problem(tracks, measurements, weights[tracks, measurements], miss, clutter, False)
        for allowed in 10.0 ** np.arange(-9, -1, 0.25):
            whole = PrunedProblem.whole(problem, budget := Budget(assocd.Limits()))
            kept = (drop_by_weight(whole, 3 * allowed, np.ones(tracks.size, bool), 0, budget) or whole).kept
            assert np.delete(expected.pairs[tracks, measurements], kept).sum() <= allowed
            more += np.delete(whole.weights, kept).sum() > allowed  # than their weights alone would allow
    assert more >= 300


@pytest.mark.parametrize("square", [True, False])
@pytest.mark.parametrize(("low", "floor"), [(5, 1.2e-7), (5, 1e-9), (5, 5e-7), (2, 1.2e-7), (12, 1e-3), (30, 1)])
def test_a_floor_under_independent_blocks_is_dropped(square, low, floor):
    """Without the floor the blocks can be enumerated, and the estimate must cover what it changes."""
    rng = np.random.default_rng(low)
    shapes = rng.integers(2, 5, (45, 1 if square or floor > 1e-4 else 2)) * [1, 1]
    blocks = [np.exp(rng.uniform(low, low + 2, shape)) for shape in shapes]
    weights, expected = block_diag(*blocks), block_diag(*(enumerate_marginals(block).pairs for block in blocks))
    shuffled = np.ix_(*map(rng.permutation, weights.shape))
    result = assocd.solve(np.maximum(weights, floor)[shuffled])
    assert set(result.cluster_counts) == {"exact"}
    assert np.abs(result.marginals - expected[shuffled]).max() <= result.error_estimate < 0.0025
