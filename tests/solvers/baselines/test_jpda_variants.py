from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from tests.references import assert_consistent, joint_events, random_problem


@pytest.mark.parametrize("decades", [1, 100])
def test_cheap_jpda_is_fitzgeralds_formula(decades):
    rng = np.random.default_rng(decades)
    for _ in range(50):
        weights, miss, clutter = random_problem(rng, 5, decades)
        psi = np.array(
            [[Fraction(w) / Fraction(a) / Fraction(b) for w, b in zip(row, clutter)] for row, a in zip(weights, miss)]
        )
        expected = psi / (psi.sum(axis=1, keepdims=True) + psi.sum(axis=0) - psi + 1)
        result = assocd.solve(weights, miss_weights=miss, clutter_weights=clutter, method="cheap_jpda")
        np.testing.assert_allclose(result.marginals, expected.astype(float), rtol=0, atol=1e-12)
        assert_consistent(result, 1e-12)


def test_cheap_jpda_refuses_weights_of_0():
    with pytest.raises(assocd.InvalidProblemError, match="cheap_jpda cannot handle"):
        assocd.solve([[1, 2], [3, 4]], miss_weights=[0, 1], method="cheap_jpda")


def star(weights, miss, clutter):
    heaviest = {}
    for event, weight in joint_events(weights, miss, clutter):
        kind = tuple(j >= 0 for j in event), frozenset(event) - {-1}
        heaviest[kind] = max(heaviest.get(kind, (0,)), (weight, event))
    total, pairs = sum(weight for weight, _ in heaviest.values()), np.zeros((len(miss), len(clutter) + 1))
    for weight, event in heaviest.values():
        pairs[range(len(event)), event] += float(weight / total)
    return pairs[:, :-1] if total else None


@pytest.mark.parametrize(("decades", "zeros"), [(1, 0), (1, 0.3), (100, 0.2)])
def test_jpda_star_keeps_the_heaviest_event_of_each_kind(decades, zeros):
    rng = np.random.default_rng(decades)
    for _ in range(40):
        parts = [random_problem(rng, 4, decades, zeros) for _ in range(2)]
        expected = [star(*part) for part in parts]
        if all(each is not None for each in expected):
            weights, miss, clutter = zip(*parts)
            own = {"miss_weights": np.concatenate(miss), "clutter_weights": np.concatenate(clutter)}
            result = assocd.solve(block_diag(*weights), **own, method="jpda_star")
            np.testing.assert_allclose(result.marginals, block_diag(*expected), rtol=0, atol=1e-11)
            assert_consistent(result, 1e-11)


def test_jpda_star_refuses_a_cluster_that_it_cannot_afford():
    with pytest.raises(assocd.TooCostlyError, match=r"track 0 \(30 tracks\).*prune_below"):
        assocd.solve(np.ones((30, 30)), method="jpda_star", effort=0.05)
