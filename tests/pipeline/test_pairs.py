import gc
import itertools
import math
import sys

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from assocd.core.budget import Budget
from assocd.core.methods import METHODS
from assocd.core.problem import Problem
from assocd.graph import layout, matching
from assocd.pipeline import answer
from assocd.wire.documents import encode_result
from benchmarks import scenes
from tests.references import assert_marginals, enumerate_marginals

ANY_METHOD = {"lmipda_detection_probability": 0.9, "mcmc_steps": 100}


def python_calls(function):
    function()
    calls = []
    gc.disable()  # a collection would add the calls of other tests' finalisers
    sys.setprofile(lambda *_: calls.append(None))
    try:
        function()
    finally:
        sys.setprofile(None)
        gc.enable()
    return len(calls)


@pytest.mark.parametrize("method", ["auto", "exact", "bp", "bp_plain"])
def test_python_calls_do_not_grow_with_the_clusters(method):
    def blocks(count):
        slots = np.arange(4 * count)
        edges = {
            "tracks": slots // 2,
            "measurements": slots // 4 * 2 + slots % 2,
            "weights": np.tile([2, 3, 1, 4], count),
        }
        return assocd.solve(edges=edges, track_count=2 * count, measurement_count=2 * count, method=method)

    assert sum(blocks(5000).cluster_counts.values()) == 5000
    assert python_calls(lambda: blocks(50_000)) == python_calls(lambda: blocks(5000))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(0, 0), (2, 0), (0, 3), (2, 3)])
def test_a_scan_without_pairs_has_the_trivial_answer(method, shape):
    result = assocd.solve(np.zeros(shape), miss_weights=np.full(shape[0], 0.5), method=method, **ANY_METHOD)
    np.testing.assert_array_equal(result.marginals, np.zeros(shape), strict=True)
    assert (result.miss_probabilities.tolist(), result.clutter_probabilities.tolist()) == (
        [1] * shape[0],
        [1] * shape[1],
    )
    assert (result.exact, result.converged, result.iterations, result.cluster_counts) == (True, True, 0, {})
    assert result.log_partition == pytest.approx(shape[0] * math.log(0.5))


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("exact", "jpda_star")])
def test_the_same_request_gives_the_same_bytes(method):
    weights = scenes.grid(10, 10, 0, scenes.HIGH_DETECTION).dense()
    options = {"method": method, "include_clusters": True, "decay_depth": 2, **ANY_METHOD}
    assert encode_result(assocd.solve(weights, **options)) == encode_result(assocd.solve(weights.copy(), **options))


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_pruning_goes_by_normalised_weight(scale):
    weights, miss, clutter = np.array([[4, 1.0], [0.03, 3], [1e-9, 0]]), np.array([5, 0.01, 0]), np.array([1, 10])
    with np.errstate(divide="ignore"):
        given = [np.log(each) if scale == "log" else each for each in (weights, miss, clutter)]
    options = {"miss_weights": given[1], "clutter_weights": given[2], "scale": scale}
    result = assocd.solve(given[0], prune_below=0.1, **options)
    assert_marginals(result, enumerate_marginals([[4, 0], [0.03, 3], [1e-9, 0]], miss, clutter), 1e-12)
    assert not result.exact
    assert (
        np.abs(result.marginals - enumerate_marginals(weights, miss, clutter).pairs).max() <= result.error_bound < 0.02
    )
    assert assocd.solve(given[0], prune_below=0.01, **options).exact


@pytest.mark.parametrize(
    ("weight", "own", "kept"), [(0.1, 1, True), (0.0999, 1, False), (1e300, 1e200, False), (1e-300, 1e-200, True)]
)
def test_pruning_at_the_threshold_and_past_a_doubles_range(weight, own, kept):
    assert assocd.solve([[weight]], miss_weights=[own], clutter_weights=[own], prune_below=0.1).exact == kept


def test_cluster_diagnostics():
    weights = [[0, 6, 0, 2], [1e300, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
    first, second = assocd.solve(weights, miss_weights=[2, 1e-300, 1, 1], include_clusters=True).clusters
    assert (first.tracks.tolist(), first.measurements.tolist()) == ([0, 2], [1, 3])
    assert (first.max_track_weight, first.max_measurement_weight) == (4, 4)

    def alpha(ratio):
        return math.log((1 + 4 * ratio) / 5) / math.log(ratio)

    goal, distance, count = math.log(1.001) / 2, math.log(5), 1
    assert first.closed_form_iteration_bound == 1 + math.ceil(math.log(goal / distance) / math.log(alpha(5) ** 2))
    while distance > goal:
        for _ in range(2):
            distance *= alpha(math.exp(distance))
        count += 1
    assert first.computable_iteration_bound == count
    assert second.max_track_weight is second.closed_form_iteration_bound is second.computable_iteration_bound is None


def test_the_computable_bound_is_absent_past_a_million():
    (cluster,) = assocd.solve([[1e7]], include_clusters=True).clusters
    assert cluster.computable_iteration_bound is None
    assert cluster.closed_form_iteration_bound > 10**6


@pytest.mark.parametrize("weight", [100, 3_000, 30_000])
def test_the_computable_bound_strides_safely_and_cheaply(weight):
    goal, distance, halves = math.log(1.001) / 2, math.log1p(weight), 0
    while distance > goal:
        distance, halves = math.log1p(weight * math.expm1(distance) / (1 + weight)), halves + 1
    one_by_one = 1 + math.ceil(halves / 2)
    budget = Budget(assocd.Limits(), operations=100_000)
    (cluster,) = answer({"weights": [[weight]], "include_clusters": True}, budget).clusters
    assert one_by_one <= cluster.computable_iteration_bound <= 1.01 * one_by_one


@pytest.mark.parametrize("method", METHODS)
def test_best_assignments_share_the_layout_of_the_method(monkeypatch, method):
    splits, split = [], layout.split
    monkeypatch.setattr(layout, "split", lambda problem: splits.append(problem) or split(problem))
    result = assocd.solve([[2, 3], [1, 4]], method=method, best_assignments=2, **ANY_METHOD)
    assert [each.measurements.tolist() for each in result.best_assignments] == [[0, 1], [-1, 1]]
    assert len(splits) == 1


@pytest.mark.parametrize("events", [0, 1])
def test_each_cluster_s_best_assignment_is_found_once(monkeypatch, events):
    """The ranking, the estimate of the heavy block and the sampler all need it."""
    rng, found, match = np.random.default_rng(0), [], matching.match
    weights = block_diag(*(np.exp(rng.uniform(low, low + 3, (22, 22))) for low in (20, 0)))

    def watch(graph, chosen, state, *rest):
        if np.allclose(state[0], np.log(weights[weights > 0])):  # and not the sampler's jolted weights
            found.extend(chosen.tolist())
        return match(graph, chosen, state, *rest)

    monkeypatch.setattr(matching, "match", watch)
    assert assocd.solve(weights, best_assignments=events, target_error=0.004).cluster_counts == {"sampled": 2}
    assert sorted(found) == [0, 1]


@pytest.mark.parametrize("max_operations", [10**exponent for exponent in range(2, 8)])
def test_a_limit_on_the_best_assignment_does_not_depend_on_earlier_calls(max_operations):
    weights, budget = block_diag(np.ones((40, 40)), np.ones((9, 9))), Budget(assocd.Limits())
    tracks, measurements = map(np.ascontiguousarray, np.nonzero(weights))
    problem = Problem(tracks, measurements, 2 * weights[tracks, measurements], np.ones(49), np.ones(49), False)
    for chosen, earlier, its_limit in itertools.product([[0], [1], [0, 1]], [[0], [1], [0, 1]], [1e3, 1e9]):
        used, fresh = layout.lay_out(problem, budget), layout.lay_out(problem, budget)
        used.best.find(np.array(earlier), its_limit, budget)
        alone = matching.try_matching(
            fresh.clusters, np.array(chosen), fresh.clusters.log_weights(), max_operations, budget
        )
        assert used.best.find(np.array(chosen), max_operations, budget) == (alone is not None)
