import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

import assocd
from benchmarks import scenes
from tests.references import joint_events, random_problem


def check_against_enumeration(weights, miss, clutter, wanted):
    events = dict(joint_events(weights, miss, clutter))
    if not events:
        return
    found = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, best_assignments=wanted).best_assignments
    total = sum(events.values())
    logs = {event: math.log(weight.numerator) - math.log(weight.denominator) for event, weight in events.items()}
    chosen = [tuple(each.measurements) for each in found]
    assert len(set(chosen)) == len(chosen)
    np.testing.assert_allclose([each.log_weight for each in found], sorted(logs.values())[::-1][:wanted], atol=1e-9)
    np.testing.assert_allclose([each.log_weight for each in found], [logs[event] for event in chosen], atol=1e-9)
    np.testing.assert_allclose(
        [each.probability for each in found], [float(events[e] / total) for e in chosen], atol=1e-10
    )


@pytest.mark.parametrize(("decades", "zeros"), [(0, 0), (1, 0), (1, 0.3), (300, 0.2)])
@pytest.mark.parametrize("wanted", [1, 2, 7, 60])
def test_equals_sorted_enumeration(decades, zeros, wanted):
    rng = np.random.default_rng(wanted)
    for _ in range(25):
        check_against_enumeration(*random_problem(rng, 4, decades, zeros), wanted)


@pytest.mark.parametrize("wanted", [2, 3, 40, 1000])
def test_merges_clusters(wanted):
    rng = np.random.default_rng(wanted)
    for _ in range(10):
        weights, miss, clutter = zip(*(random_problem(rng, 2, 1, 0.1) for _ in range(4)))
        check_against_enumeration(block_diag(*weights), np.concatenate(miss), np.concatenate(clutter), wanted)


def test_a_large_sparse_cluster():
    weights = scenes.grid(14, 14, 0).dense()
    first, second = assocd.solve(weights, method="bp", best_assignments=2).best_assignments
    with np.errstate(divide="ignore"):
        logs = np.log(np.hstack([weights, np.eye(len(weights))]))

    def best(barred=None):
        trial = logs.copy()
        if barred:
            trial[barred] = -np.inf
        chosen = linear_sum_assignment(trial, maximize=True)
        return chosen, trial[chosen].sum()

    chosen, log_weight = best()
    assert first.log_weight == pytest.approx(log_weight)
    assert second.log_weight == pytest.approx(max(best(pair)[1] for pair in zip(*chosen) if weights[pair[0]].any()))
    assert first.probability is None


def test_an_empty_scan_has_one_event():
    (only,) = assocd.solve([[], []], miss_weights=[0.5, 0.5], best_assignments=5).best_assignments
    assert (only.measurements.tolist(), only.probability) == ([-1, -1], 1)
    assert only.log_weight == pytest.approx(math.log(0.25))


def test_refuses_a_ranking_that_cannot_finish():
    with pytest.raises(assocd.TooCostlyError, match="ask for fewer"):
        assocd.solve(**scenes.grid(40, 40, 0).edge_fields(), best_assignments=1000)
