"""`bp` and `bp_plain` pass the same tests."""

import json
from functools import cache, partial

import numpy as np
import pytest
from scipy.linalg import block_diag
from stonesoup.dataassociator.probability import JPDAwithLBP

import assocd
from benchmarks import scenes
from tests.references import assert_consistent, assert_marginals, bp_fixed_point, enumerate_marginals, random_problem


@pytest.fixture(params=["bp", "bp_plain"])
def bp(request):
    def solve(weights, miss=None, clutter=None, **options):
        return assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, method=request.param, **options)

    return solve


@cache
def solved_problems(kind):
    rng = np.random.default_rng(len(kind))
    problems = []
    for _ in range(12):
        if kind == "heavy":
            n, m = rng.integers(2, 4, size=2)
            problem = 10 ** rng.uniform(2, 18) * rng.uniform(0.5, 1, (n, m)), np.ones(n), np.ones(m)
        else:
            problem = random_problem(rng, 4, {"mild": 1, "spread": 6, "any double": 300}[kind])
        problems.append((problem, bp_fixed_point(*problem, digits=1000 if kind == "any double" else 80)))
    return problems


@pytest.mark.parametrize("kind", ["mild", "spread", "heavy", "any double"])
@pytest.mark.parametrize(
    ("tolerance", "most"),
    [(0.5, 300), (1e-3, 300), (1e-9, 300), (1e-13, 300), (1e-300, 300), (1e-9, 1), (1e-9, 4), (1e-9, 13)],
)
def test_the_deviation_bound_holds(bp, kind, tolerance, most):
    for problem, fixed_point in solved_problems(kind):
        result = bp(*problem, tolerance=tolerance, max_iterations=most)
        assert_marginals(result, fixed_point, result.deviation_bound)
        assert 0 <= result.deviation_bound <= 1
        assert result.iterations <= most
        assert result.converged == (result.deviation_bound <= tolerance)
        assert_consistent(result, tolerance + 1e-14 if result.converged else 10)


@pytest.mark.parametrize("kind", ["mild", "spread", "heavy", "any double"])
def test_acceleration_certifies_any_positive_weights(kind):
    for (weights, miss, clutter), fixed_point in solved_problems(kind):
        result = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, method="bp")
        assert result.converged
        assert result.log_partition == pytest.approx(fixed_point.log_partition, abs=1e-4)


def test_bethe_estimate(bp):
    for problem, fixed_point in solved_problems("mild"):
        result = bp(*problem, tolerance=1e-9)
        assert result.converged
        assert result.log_partition == pytest.approx(fixed_point.log_partition, abs=1e-10)


def random_tree(rng, decades, zeros):
    weights, miss, clutter = random_problem(rng, 5, decades, zeros)
    groups = list(range(sum(weights.shape)))
    for i, j in np.argwhere(weights):
        one, other = groups[i], groups[len(miss) + j]
        if one == other:
            weights[i, j] = 0
        groups = [one if group == other else group for group in groups]
    return weights, miss, clutter


@pytest.mark.parametrize(("decades", "zeros"), [(2, 0), (300, 0), (2, 0.3), (300, 0.3)])
def test_exact_on_trees(bp, decades, zeros):
    rng = np.random.default_rng(decades)
    for _ in range(40):
        problem = random_tree(rng, decades, zeros)
        if (expected := enumerate_marginals(*problem)) is None:
            continue
        result = bp(*problem, tolerance=1e-9)
        assert result.converged
        assert result.error_bound == result.deviation_bound
        assert_marginals(result, expected, result.error_bound)
        assert result.log_partition == pytest.approx(expected.log_partition, abs=1e-8)


def test_no_error_bound_on_a_loop(bp):
    result = bp([[2, 3], [1, 4]])
    assert (result.exact, result.error_bound) == (False, None)


@pytest.mark.parametrize("transposed", [False, True])
def test_zero_miss_or_clutter_weights_are_the_limit_of_small_ones(bp, transposed):
    rng = np.random.default_rng(1)
    for _ in range(4):
        weights, sides = rng.uniform(0.1, 1, (2, 4)), [np.zeros(2), rng.uniform(0.1, 1, 4)]
        if transposed:
            weights, sides = weights.T, sides[::-1]
        result = bp(weights, *sides, tolerance=1e-8)
        assert result.converged
        assert_marginals(result, bp_fixed_point(weights, *(side + 1e-30 for side in sides)), result.deviation_bound)


def test_says_so_when_nothing_can_be_certified(bp):
    # Every track and measurement must be assigned, so messages have no scale of their own, and no bracket exists.
    result = bp([[1, 2, 3], [4, 5, 6], [7, 8, 9]], np.zeros(3), np.zeros(3), max_iterations=300)
    assert (result.converged, result.deviation_bound) == (False, 1)
    assert_consistent(result, 1e-9)


def test_weights_that_cancel_in_total_minus_own(bp):
    result = bp([[1e17, 1], [1, 1e17]])
    assert result.converged
    np.testing.assert_allclose(result.marginals, [[1, 1e-34], [1e-34, 1]], rtol=1e-6)


@pytest.mark.parametrize("shift", [-5000, 5000])
def test_logarithms_in_the_thousands(bp, shift):
    (weights, miss, clutter), fixed_point = solved_problems("mild")[0]
    with np.errstate(divide="ignore"):
        result = bp(np.log(weights) + shift, np.log(miss) + shift, np.log(clutter), scale="log", tolerance=1e-9)
    assert_marginals(result, fixed_point, 1e-9)


def test_a_tiny_weight_keeps_its_digits(bp):
    assert bp([[1, 1e-290]]).marginals[0, 1] == pytest.approx(0.5e-290, rel=1e-9, abs=0)


def test_clusters_do_not_affect_each_other(bp):
    blocks = [np.array([[2.0, 3], [1, 4]]), np.array([[1e200, 1], [1, 1e200]]), np.full((3, 2), 40.0)]
    together, apart = bp(block_diag(*blocks), include_clusters=True), [bp(block) for block in blocks]
    np.testing.assert_allclose(together.marginals, block_diag(*(each.marginals for each in apart)), atol=1e-3)
    assert together.iterations == max(cluster.iterations for cluster in together.clusters)
    assert len({cluster.iterations for cluster in together.clusters}) == 3


def test_agrees_with_stone_soup(bp):
    pairs = scenes.grid(4, 4, 0, scenes.HIGH_DETECTION).dense()
    matrix = np.hstack([np.ones((len(pairs), 1)), pairs])
    expected = JPDAwithLBP._loopy_belief_propagation(matrix, 1, 1e-10)
    np.testing.assert_allclose(bp(matrix, layout="miss_first", tolerance=1e-10).marginals, expected, atol=1e-9)


def test_reproduces_an_lmb_filter(bp, data_file):
    step = json.loads(data_file("lmb-step.json").read_text())
    result = bp(step["L"], layout="miss_first", tolerance=1e-12)
    assert result.converged
    weighted = result.marginals * step["R"]
    np.testing.assert_allclose(weighted.sum(axis=1), step["r"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(weighted / weighted.sum(axis=1, keepdims=True), step["W"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6])
def test_the_a_priori_bounds_suffice_for_plain_bp(tolerance):
    rng = np.random.default_rng(0)
    for weights in [10 ** rng.uniform(-3, 1.3) * rng.uniform(0.8, 1, rng.integers(1, 4, 2)) for _ in range(10)]:
        fixed_point = bp_fixed_point(weights, np.ones(len(weights)), np.ones(len(weights.T)))
        (cluster,) = assocd.solve(weights, tolerance=tolerance, include_clusters=True).clusters
        assert cluster.computable_iteration_bound <= cluster.closed_form_iteration_bound
        for count in (cluster.computable_iteration_bound, cluster.closed_form_iteration_bound):
            result = assocd.solve(weights, method="bp_plain", tolerance=1e-12, max_iterations=count)
            assert_marginals(result, fixed_point, tolerance)


def test_a_very_clean_sensor_needs_few_updates():
    results = [assocd.solve(scenes.grid(2, 3, seed, scenes.VERY_CLEAN, 1).dense(), method="bp") for seed in range(100)]
    assert all(result.converged for result in results)
    assert np.median([result.iterations for result in results]) <= 100


def test_acceleration_adds_no_updates_to_easy_cases():
    for seed in range(20):
        weights = scenes.grid(2, 3, seed).dense()
        assert assocd.solve(weights, method="bp").iterations <= assocd.solve(weights, method="bp_plain").iterations + 1


def test_a_crowd_with_as_many_measurements_as_tracks_converges_at_very_high_weights():
    rng = np.random.default_rng(0)
    targets = rng.uniform(0, 8, (25, 2))
    squares = np.square(targets[:, None] - rng.normal(targets)).sum(axis=2)
    assert assocd.solve(1e17 * np.exp(-squares / 2) * (squares < 20), method="bp").converged


def test_acceleration_does_not_stall_on_heavy_uneven_weights():
    weights = np.array([[7e11, 0, 4e8], [8e8, 2e8, 2e12], [6e10, 9e8, 9e12]])
    result = assocd.solve(weights, method="bp")
    assert result.converged
    assert_marginals(result, bp_fixed_point(weights, np.ones(3), np.ones(3)), result.deviation_bound)
    crowded = [scenes.grid(5, 5, seed, scenes.Sensor(0.999, 1e-8)).dense() for seed in range(20)]
    assert all(assocd.solve(weights, method="bp").converged for weights in crowded)


def uneven_edges(kind, rng):
    if kind == "hubs":  # long rows among short ones, in every window of both sides
        size = 3_000
        tracks, measurements = rng.integers(0, size, (2, 4 * size))
        hubs, spokes = np.arange(0, size, 500).repeat(2_000), rng.integers(0, size, 12_000)
        pairs = np.concatenate([tracks, hubs, spokes]) * size + np.concatenate([measurements, spokes, hubs])
        return *np.divmod(np.unique(pairs), size), size, size
    n, m = {"rows": (3, 70_000), "columns": (70_000, 3), "one more than a slice": (9, 17)}[kind]
    return *np.divmod(np.arange(n * m), m), n, m


@pytest.mark.parametrize("decades", [(-2, 1), (-40, 1), (-300, -20), (-320, 2)])
@pytest.mark.parametrize("kind", ["hubs", "rows", "columns", "one more than a slice"])
def test_slices_agree_with_plain_bp_for_any_degrees(kind, decades):
    rng = np.random.default_rng(0)
    tracks, measurements, n, m = uneven_edges(kind, rng)
    edges = {"tracks": tracks, "measurements": measurements, "weights": 10 ** rng.uniform(*decades, tracks.size)}
    solve = partial(assocd.solve, edges=edges, track_count=n, measurement_count=m)
    expected = solve(method="bp_plain", tolerance=1e-6)
    for tolerance in (1e-3, 1e-6):
        result = solve(method="bp", tolerance=tolerance)
        assert result.converged
        assert expected.converged
        within = result.deviation_bound + expected.deviation_bound
        np.testing.assert_allclose(result.edges.probabilities, expected.edges.probabilities, rtol=within, atol=1e-300)
        np.testing.assert_allclose(result.clutter_probabilities, expected.clutter_probabilities, rtol=within)
        assert result.log_partition == pytest.approx(expected.log_partition, abs=1e-4)


@pytest.mark.parametrize("level", [1e-45, 1e-20, 1e7, 1e11, 9e11, 2e12, 1e39, 1e79, 1e81])
def test_the_bound_holds_where_the_number_type_changes(level):
    weights = level * np.array([[0.3, 0.2, 1e-9], [0.25, 0.4, 0], [0, 1e-25, 0.3]])
    fixed_point = bp_fixed_point(weights, np.ones(3), np.ones(3), digits=300)
    for tolerance, most in ((1e-3, 10_000), (1e-10, 10_000), (1e-10, 2), (1e-10, 9)):
        result = assocd.solve(weights, method="bp", tolerance=tolerance, max_iterations=most)
        assert_marginals(result, fixed_point, result.deviation_bound)
