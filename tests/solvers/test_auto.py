import math
from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from assocd.solvers.auto import blending, consistency, stages
from assocd.solvers.exact import ordering, planning
from benchmarks import crowds, scenes
from benchmarks.accuracy.kinds import largest_error
from tests.references import assert_consistent, enumerate_marginals, random_problem


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr(stages, "sweep_allowance", lambda *_: ordering.Allowance(0.0, 0.0, 0.0, True))
    monkeypatch.setattr(stages.PairStages, "_sweep_below", lambda *_: 0.0)


def test_solent_scans_are_exact(solent_scans):
    assert len(solent_scans) == 27
    for scan in solent_scans:
        result = assocd.solve(**scan["edges_request"])
        assert result.exact
        np.testing.assert_allclose(result.edges.probabilities, scan["exact_probabilities"], rtol=0, atol=1e-9)


def test_each_cluster_gets_what_it_can_afford():
    small, wide = np.array([[1e6, 9e5], [9e5, 1e6]]), np.random.default_rng(0).random((18, 18))
    result = assocd.solve(block_diag(small, wide, small), include_clusters=True)
    assert result.cluster_counts == {"exact": 2, "refined_bp": 1}
    assert [cluster.method for cluster in result.clusters] == ["exact", "refined_bp", "exact"]
    assert (result.exact, result.converged, result.error_bound) == (False, True, None)
    np.testing.assert_allclose(result.marginals[-2:, -2:], enumerate_marginals(small).pairs, atol=1e-12)
    assert assocd.solve(wide, effort=100).cluster_counts == {"exact": 1}
    assert assocd.solve(wide, effort=0).cluster_counts == {"bp": 1}


@pytest.mark.parametrize("limit", [{"max_table_bytes": 10_000}, {"max_operations": 100_000}])
def test_effort_stays_within_the_limits(limit):
    result = assocd.solve(np.ones((12, 12)), effort=10_000, limits=assocd.Limits(**limit))
    assert result.cluster_counts == {"refined_bp": 1}


@pytest.mark.usefixtures("never_exact")
@pytest.mark.parametrize(("effort", "within"), [(1, 0.012), (10_000, 2e-6)])
@pytest.mark.parametrize(("decades", "zeros"), [(2, 0), (2, 0.3), (12, 0), (40, 0.1), (300, 0), (300, 0.3)])
def test_a_patch_that_covers_its_cluster_errs_only_by_its_weak_pairs(monkeypatch, decades, zeros, effort, within):
    monkeypatch.setattr(stages, "reconcile", lambda *_: None)
    monkeypatch.setattr(planning, "_prune_until_affordable", lambda planned, *_: planned)
    rng = np.random.default_rng(decades)
    patched = 0
    for _ in range(60):
        weights, miss, clutter = random_problem(rng, 5, decades, zeros)
        if (expected := enumerate_marginals(weights, miss, clutter)) is not None:
            result = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, effort=effort, target_error=1)
            np.testing.assert_allclose(result.marginals, expected.pairs, rtol=0, atol=within)
            patched += "refined_bp" in result.cluster_counts
    assert patched >= 10


@pytest.mark.usefixtures("never_exact")
@pytest.mark.parametrize("tracks", [2, 7, 8, 9, 13])
def test_every_lane_holds_a_whole_patch(tracks):
    weights = 30 * np.random.default_rng(tracks).uniform(0.2, 1, (tracks, 5))
    result = assocd.solve(block_diag(weights, weights[::-1]), effort=1_000, target_error=1)
    assert result.cluster_counts == {"refined_bp": 2}
    expected = assocd.solve(weights, method="exact").marginals
    np.testing.assert_allclose(result.marginals, block_diag(expected, expected[::-1]), rtol=0, atol=1e-6)


@pytest.mark.usefixtures("never_exact")
@pytest.mark.parametrize(("effort", "within"), [(1, 1e-3), (10_000, 1e-5)])
@pytest.mark.parametrize("transposed", [False, True])
def test_patches_on_rows_of_thousands_of_pairs(transposed, effort, within):
    """Three tracks contend for three measurements, and each has 3,000 more that together weigh as much."""
    rng = np.random.default_rng(0)
    weights = np.hstack([rng.uniform(50, 100, (3, 3)), rng.uniform(0.01, 0.1, (3, 3_000))])
    weights = weights.T if transposed else weights
    result = assocd.solve(weights, effort=effort, target_error=1, limits=assocd.Limits(max_operations=10**9))
    assert result.cluster_counts == {"refined_bp": 1}
    error = largest_error(result, assocd.solve(weights, method="exact"))
    assert error <= (result.error_estimate if transposed else within)


@pytest.mark.parametrize("size", [30, 60])
def test_a_dense_cluster_gets_patches(size):
    result = assocd.solve(np.ones((size, size)), target_error=1)
    events = [math.comb(size, count) ** 2 * math.factorial(count) for count in range(size + 1)]
    assigned = sum(count * number for count, number in enumerate(events)) / sum(events)
    assert result.cluster_counts == {"refined_bp": 1}
    assert np.abs(result.miss_probabilities - (1 - assigned / size)).max() <= result.error_estimate < 0.05


@cache
def too_wide(sensor):
    return scenes.too_wide_for_auto(7, sensor, 5)


@pytest.mark.parametrize("sensor", [scenes.BASELINE, scenes.HIGH_DETECTION, scenes.CLEAN])
def test_patches_leave_at_most_a_quarter_of_bps_error(sensor):
    errors = {"auto": 0, "bp": 0}
    for weights, exact in too_wide(sensor):
        for method in errors:
            errors[method] += scenes.paper_error(assocd.solve(weights, method=method), exact)
        assert_consistent(assocd.solve(weights), 1e-11)
    assert errors["auto"] <= errors["bp"] / 4


@pytest.mark.usefixtures("never_exact")
def test_more_effort_gives_less_error():
    errors = [
        sum(
            scenes.paper_error(assocd.solve(weights, effort=effort), exact)
            for weights, exact in too_wide(scenes.BASELINE)
        )
        for effort in (0, 0.05, 1, 20)
    ]
    assert errors == sorted(set(errors), reverse=True)


@pytest.mark.parametrize("kind", ["certain detection", "permanent", "very heavy", "any double"])
def test_patched_answers_are_consistent_for_any_weights(kind):
    rng = np.random.default_rng(0)
    n, m = 30, 40 if kind == "certain detection" else 30
    weights = rng.random((n, m)) ** 6 * (1e200 if kind == "very heavy" else 1)
    if kind == "any double":
        weights = 10 ** rng.uniform(-300, 308, (n, m))
    miss = np.full(n, float(kind not in ("certain detection", "permanent")))
    result = assocd.solve(weights, miss_weights=miss, clutter_weights=np.full(m, float(kind != "permanent")))
    assert result.exact == (kind == "any double")
    assert_consistent(result, 1e-9)
    assert not result.miss_probabilities[miss == 0].any()


@pytest.mark.parametrize("seed", range(3))
def test_patched_answers_are_consistent_with_certain_detection(seed):
    rng = np.random.default_rng(seed)
    means = rng.uniform(0, 24, (80, 2))
    reports = np.vstack([means + rng.normal(size=(80, 2)), rng.uniform(0, 24, (3, 2))])
    squares = np.sum((means[:, None] - reports) ** 2, axis=2)
    result = assocd.solve(1e3 * np.exp(-squares / 2) * (squares < 20), miss_weights=np.zeros(80), effort=0.3)
    assert not result.exact
    assert_consistent(result, 1e-9)


def test_no_updates_go_on_a_certificate_that_cannot_exist():
    scene = crowds.cloud(np.random.default_rng(1), 60, 14, 2, 1)
    assert 0 < assocd.solve(**scene, target_error=1).iterations <= 100


@pytest.mark.parametrize("target", [1, None])
@pytest.mark.parametrize("seed", range(6))
def test_consistency_leaves_a_tiny_miss_probability_tiny(seed, target):
    weights = 1e22 * crowds.cloud(np.random.default_rng(seed), 60, 14, 2, 1)["weights"]
    result = assocd.solve(weights, target_error=target)
    assert not result.exact
    assert max(result.miss_probabilities.max(), result.clutter_probabilities.max()) < 1e-8
    assert_consistent(result, 1e-10)


@pytest.mark.parametrize("length", [2, 3, 4])
@pytest.mark.parametrize("lighter", [0.03, 0.1, 0.3])
def test_patches_see_the_lighter_way_round_a_cycle_that_bp_rules_out(length, lighter):
    cycle = 400 * (np.eye(length) + np.roll(np.eye(length), 1, axis=1))
    cycle[-1, 0] *= lighter
    grid = too_wide(scenes.BASELINE)[0][0]
    weights = block_diag(grid, cycle)
    weights[-1, grid.sum(axis=0).argmax()] = 1
    result, exact = assocd.solve(weights, target_error=1), assocd.solve(weights, method="exact", effort=3)
    assert "refined_bp" in result.cluster_counts
    assert np.abs(result.marginals - exact.marginals)[-length:].max() < 0.005


def test_a_cycle_longer_than_any_patch_is_not_missed():
    # A ring of 40 tracks has two events, of weights 1 and 0.5. Weak pairs at random make it too wide for exact.
    rng = np.random.default_rng(0)
    weights = 1e12 * (np.eye(40) + 0.5 ** (1 / 40) * np.roll(np.eye(40), 1, axis=1) + 1e-6 * rng.random((40, 40)))
    for target in (1, None):
        result = assocd.solve(weights, target_error=target)
        assert abs(result.marginals[0, 0] - 2 / 3) <= result.error_estimate + 1e-3
    assert result.error_estimate < 0.1


@pytest.mark.parametrize("updates", [100, None])
@pytest.mark.parametrize("seed", [*range(30), 78])
def test_patches_that_contradict_one_another_are_still_made_consistent(seed, updates):
    rng = np.random.default_rng(seed)
    own = {name: np.where(rng.random(16) < 0.5, -np.inf, 0) for name in ("miss_weights", "clutter_weights")}
    logs = 1e4 * np.round(rng.normal(size=(16, 16)))
    result = assocd.solve(logs, scale="log", **own, effort=0.002, target_error=1, max_iterations=updates)
    assert_consistent(result, 1e-9)


def test_patches_that_leave_nothing_to_scale_are_made_consistent():
    """After one update of BP, on weights hundreds of decades apart. A few of these need the best event's help."""
    for seed in range(400):
        rng = np.random.default_rng(seed)
        blocks = [np.exp(rng.normal(100, 60, (20, 20))) * (np.eye(20) + (rng.random((20, 20)) < 0.3)) for _ in range(2)]
        options = {"target_error": 1, "max_iterations": 1, "limits": assocd.Limits(max_table_bytes=3_000)}
        result = assocd.solve(block_diag(*blocks), miss_weights=0, clutter_weights=0, **options)
        assert_consistent(result, 1e-9)


@pytest.mark.parametrize("target", [1, None])
def test_patches_after_one_update_of_bp_do_not_overflow(target):
    weights = 1e3 * np.random.default_rng(0).random((60, 60)) ** 8
    result = assocd.solve(weights, max_iterations=1, target_error=target)
    assert_consistent(result, 1e-9)
    reference = assocd.solve(weights, method="sample", target_error=0.02)
    assert largest_error(result, reference) <= result.error_estimate + reference.error_estimate < 1


@pytest.mark.parametrize("scale", [1, 1e200])
def test_bp_that_has_not_converged_is_made_consistent(scale):
    result = assocd.solve(scale * np.array([[9, 9, 1], [9, 1, 1], [9, 1, 9]]), effort=1e-6, max_iterations=1)
    assert result.cluster_counts == {"bp": 1}
    assert_consistent(result, 1e-9)


def test_many_more_heavy_tracks_than_measurements_are_made_consistent():
    """After one update of BP every miss is all but impossible, though most tracks must be missed."""
    for seed in range(30):
        weights = np.exp(np.random.default_rng(seed).normal(50, 0.1, (50, 22)))
        result = assocd.solve(weights, effort=0, max_iterations=1)
        assert_consistent(result, 1e-9)
        assert 0.01 < result.marginals.min(axis=1).max() < 0.1  # and not by falling back on one event


@pytest.mark.parametrize("updates", [1, 10_000])
def test_a_bound_on_a_tree_is_not_kept_for_a_sample(updates):
    weights = np.array([[30.0, 20, 0], [0, 150, 40], [0, 0, 9]])
    limits = assocd.Limits(max_table_bytes=1, max_operations=2 * 10**7)
    result = assocd.solve(weights, target_error=1e-300, tolerance=1e-300, max_iterations=updates, limits=limits)
    assert result.cluster_counts == ({"sampled": 1} if updates == 1 else {"bp": 1})
    assert (result.error_bound is None) == (updates == 1)
    assert np.abs(result.marginals - enumerate_marginals(weights).pairs).max() <= result.error_estimate


@pytest.mark.usefixtures("never_exact")
@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize(("broken", "last_sound"), [(stages, "bp"), (blending, "refined_bp")])
def test_a_cluster_that_a_stage_breaks_keeps_its_last_sound_answer(monkeypatch, broken, last_sound, fault):
    def spoil(layout, *arguments):
        consistency.reconcile(layout, *arguments)
        layout.beliefs.pairs[0] = fault

    weights = block_diag(*[crowds.cloud(np.random.default_rng(0), 18, 3, 2, 0.99, 1e-5)["weights"]] * 2)
    before = assocd.solve(weights, target_error=1, effort=float(broken is blending), include_clusters=True)
    monkeypatch.setattr(broken, "reconcile", spoil)
    result = assocd.solve(weights, target_error=1 if broken is stages else 0.02, include_clusters=True)
    first, second = result.clusters
    assert (first.method, second.method) == (last_sound, "refined_bp" if broken is stages else "sampled")
    assert result.error_estimate == pytest.approx(before.error_estimate, rel=0.01)
    np.testing.assert_allclose(result.marginals[:18], before.marginals[:18], rtol=0, atol=1e-3)
