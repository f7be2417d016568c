import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import optimize, sparse

import assocd
from assocd.solvers.hypotheses import ranking
from benchmarks.fusion import kinds, scenes
from tests.references import hypothesis_events, random_hypotheses


def solve(tracks, sets, weights, clutter, count, **options):
    lists = {"tracks": tracks, "measurements": sets, "weights": weights}
    return assocd.solve(hypotheses=lists, clutter_weights=clutter, track_count=count, **options)


def check(result, problem, wanted):
    """Returns whether the events are the best. They must be possible, distinct, in order and rightly described."""
    events, found = hypothesis_events(*problem), result.best_assignments
    chosen, logs = [tuple(each.hypotheses) for each in found], [each.log_weight for each in found]
    assert len(set(chosen)) == len(chosen) <= wanted
    assert logs == sorted(logs, reverse=True)
    np.testing.assert_allclose(logs, [float(mpmath.log(events[event])) for event in chosen], rtol=0, atol=1e-9)
    for each, event in zip(found, chosen):
        assert each.measurement_sets == [sorted(problem[1][h]) for h in event]
        assert each.measurements.tolist() == [max(problem[1][h], default=-1) for h in event]
        assert each.probability == pytest.approx(float(events[event] / sum(events.values())), abs=1e-10)
    best = [float(mpmath.log(weight)) for weight in sorted(events.values(), reverse=True)[:wanted]]
    return len(best) == len(logs) and np.allclose(logs, best, rtol=0, atol=1e-9)


def feasible(seed, count, *arguments):
    rng = np.random.default_rng(seed)
    problems = [random_hypotheses(rng, *arguments) for _ in range(count)]
    return [problem for problem in problems if hypothesis_events(*problem)]


@pytest.mark.parametrize(("decades", "zeros"), [(0, 0), (0, 0.2), (1, 0), (1, 0.25), (300, 0.1)])
@pytest.mark.parametrize("wanted", [1, 2, 7, 1000])
def test_equals_sorted_enumeration(decades, zeros, wanted):
    for problem in feasible(wanted, 40, decades, zeros, 5):
        result = solve(*problem, best_assignments=wanted)
        assert result.best_assignments_proven is True
        assert check(result, problem, wanted)


@pytest.mark.parametrize(("decades", "zeros"), [(0.2, 0), (1, 0), (1, 0.15), (30, 0.1)])
def test_a_beam_that_cuts_claims_a_proof_only_where_it_is_right(decades, zeros, monkeypatch):
    monkeypatch.setattr(ranking, "_FIRST_WIDTH", -3)  # three moves for three events
    monkeypatch.setattr(ranking, "_GROWTH", 1)
    outcomes = []
    for problem in feasible(0, 200, decades, zeros, 5):
        try:
            result = solve(*problem, best_assignments=3)
        except assocd.TooCostlyError:
            continue
        outcomes.append((result.best_assignments_proven, check(result, problem, 3)))
    assert (True, False) not in outcomes
    assert {(True, True), (False, False)} <= set(outcomes)


def test_the_best_event_is_not_each_tracks_best():
    sets, weights = [[0], [1], [2], [0], [3], [4]], [9, 2, 2, 8, 2, 1.9]
    found = solve([0, 0, 0, 1, 1, 1], sets, weights, [1] * 5, 2, best_assignments=2).best_assignments
    assert [each.measurement_sets for each in found] == [[[0], [3]], [[0], [4]]]
    assert [math.exp(each.log_weight) for each in found] == pytest.approx([18, 17.1])


def test_a_miss_weight_a_repeat_and_a_faint_hypothesis_are_each_an_event():
    found = solve(
        [0] * 4, [[], [1, 0], [0, 1], [1]], [2, 5, 4, 1e-200], [1, 1], 1, miss_weights=[3], best_assignments=9
    )
    assert [each.hypotheses.tolist() for each in found.best_assignments] == [[1], [2], [-1], [0], [3]]


def test_no_tracks_have_one_event():
    result = solve([], [], [], [0.5], 0, best_assignments=3)
    assert [(each.measurement_sets, each.log_weight) for each in result.best_assignments] == [([], math.log(0.5))]
    assert result.best_assignments_proven


@pytest.mark.parametrize("side", [2, 6])
def test_one_sensor_is_ranked_as_murtys_method_ranks_it(side):
    scene = scenes.grid(side, side, 1, scenes.ORDINARY, 0)
    scene = replace(scene, existence_probabilities=np.linspace(0.3, 1, side**2))
    sensor = scene.sensors[0]
    given = scene.means, scene.covariances + sensor.noise_covariance, sensor.measurements, 0.9, 0.01
    plain = assocd.Gaussian(*given, existence_probabilities=scene.existence_probabilities)
    ours, theirs = (assocd.solve(each, best_assignments=50) for each in (scene, plain))
    assert ours.best_assignments_proven
    assert theirs.best_assignments_proven is theirs.best_assignments[0].measurement_sets is None
    for one, other in zip(ours.best_assignments, theirs.best_assignments, strict=True):
        assert (one.measurements.tolist(), one.hypotheses) == (other.measurements.tolist(), None)
        assert one.log_weight == pytest.approx(other.log_weight)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_event_of_a_wide_cluster_is_that_of_integer_programming(seed):
    fields = kinds.trees(seed, 25)
    part, clutter = fields["hypotheses"], fields["clutter_weights"]
    rows = [[track, *(25 + j for j in own)] for track, own in zip(part["tracks"], part["measurements"])]
    columns = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    uses = sparse.coo_array((np.ones(columns.size), (np.concatenate(rows), columns)), (25 + clutter.size, len(rows)))
    gains = part["weights"] - [clutter[own].sum() for own in part["measurements"]]
    once = optimize.LinearConstraint(uses, np.arange(uses.shape[0]) < 25, 1)
    best = optimize.milp(-gains, constraints=once, integrality=1, options={"mip_rel_gap": 0})
    result = assocd.solve(**fields, best_assignments=5, target_error=1)
    assert result.best_assignments[0].log_weight == pytest.approx(clutter.sum() - best.fun)
    assert result.best_assignments_proven


def test_little_effort_gives_events_without_a_proof():
    result = assocd.solve(scenes.grid(6, 6, 2, scenes.ORDINARY, 0), best_assignments=200, effort=1e-3)
    assert (result.best_assignments_proven, len(result.best_assignments)) == (False, 200)
    for each in result.best_assignments:
        held = [j for own in each.measurement_sets for j in own]
        assert (len(held), each.probability) == (len(set(held)), None)


def test_the_sets_count_against_the_limit():
    with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_ASSIGNMENT_ENTRIES"):
        solve([0], [[0, 1]], [1], [1, 1], 1, best_assignments=2, limits=assocd.Limits(max_assignment_entries=10))
