"""Miss and clutter probabilities far below the rounding of 1, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from tests.references import enumerate_marginals, joint_events, random_problem


def assert_remainders(result, pairs):
    for found, axis in ((result.miss_probabilities, 1), (result.clutter_probabilities, 0)):
        np.testing.assert_allclose(found, (1 - pairs.sum(axis=axis)).astype(float), rtol=1e-10)


@pytest.mark.parametrize("method", ["bp_plain", "correlation_decay", "lmipda", "baa", "cheap_jpda", "jpda_star"])
@pytest.mark.parametrize("weights", [[[1e20]], [[1e200, 3]], [[1e20], [3]], [[2, 0, 0], [0, 1e30, 1e5]]])
def test_one_heavy_pair(method, weights):
    result = assocd.solve(weights, method=method, lmipda_detection_probability=0.9)
    expected = enumerate_marginals(weights)
    np.testing.assert_allclose(result.miss_probabilities, expected.miss, rtol=1e-10)
    np.testing.assert_allclose(result.clutter_probabilities, expected.clutter, rtol=1e-10)


@pytest.mark.parametrize("decades", [1, 20, 100])
def test_cheap_jpda(decades):
    rng = np.random.default_rng(decades)
    for _ in range(50):
        weights = random_problem(rng, 5, decades)[0]
        exact = np.frompyfunc(Fraction, 1, 1)(weights)
        pairs = exact / (exact.sum(axis=1, keepdims=True) + exact.sum(axis=0) - exact + 1)
        assert_remainders(assocd.solve(weights, method="cheap_jpda"), pairs)


@pytest.mark.parametrize("decades", [1, 20, 50])
def test_jpda_star(decades):
    rng = np.random.default_rng(decades)
    for _ in range(30):
        weights = block_diag(*(random_problem(rng, 3, decades)[0] for _ in range(2)))
        (n, m), heaviest = weights.shape, {}
        for event, weight in joint_events(weights, [1] * n, [1] * m):
            kind = tuple(j >= 0 for j in event), frozenset(event)
            heaviest[kind] = max(heaviest.get(kind, (0,)), (weight, event))
        pairs = np.zeros((n, m + 1), object)
        for weight, event in heaviest.values():
            pairs[range(n), event] += weight
        assert_remainders(assocd.solve(weights, method="jpda_star"), pairs[:, :-1] / pairs[0].sum())
