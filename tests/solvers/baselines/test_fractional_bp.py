import numpy as np
import pytest
from scipy.optimize import brentq

import assocd
from tests.references import assert_marginals, enumerate_marginals, random_problem


def fractional(weights, fraction, **fields):
    return assocd.solve(weights, method="fractional_bp", bethe_fraction=fraction, **fields)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_fraction_1_is_bp(tolerance):
    rng = np.random.default_rng(6)
    for _ in range(40):
        weights = random_problem(rng)[0]
        result, bp = fractional(weights, 1, tolerance=tolerance), assocd.solve(weights, method="bp", tolerance=1e-11)
        assert result.converged
        for name in ("marginals", "miss_probabilities", "clutter_probabilities"):
            np.testing.assert_allclose(getattr(result, name), getattr(bp, name), rtol=0, atol=tolerance)


@pytest.mark.parametrize("fraction", [0, 0.3, 0.8, 1])
def test_solves_its_equation(fraction):
    rng = np.random.default_rng(7)
    for _ in range(30):
        weights = random_problem(rng)[0]
        result = fractional(weights, fraction, tolerance=1e-10)
        pairs, miss, clutter = result.marginals, result.miss_probabilities, result.clutter_probabilities
        np.testing.assert_allclose(pairs * (1 - pairs) ** fraction, weights * np.outer(miss, clutter), rtol=1e-8)
        np.testing.assert_allclose(pairs.sum(axis=0) + clutter, 1, rtol=1e-9)


def test_one_pair_against_a_root_finder():
    result = fractional([[3.0]], 0.5, tolerance=1e-12)
    assert result.marginals[0, 0] == pytest.approx(brentq(lambda p: p - 3 * (1 - p) ** 1.5, 0, 1), abs=1e-11)
    assert result.converged
    assert result.iterations > 1
    assert result.deviation_bound is None


@pytest.mark.parametrize("weights", [[[1e17, 1], [0, 1e17]], [[1e308, 1e-300, 1e308], [0, 0, 1e150]]])
def test_extreme_weights_on_a_tree(weights):
    result = fractional(weights, 1)
    assert result.converged
    assert_marginals(result, enumerate_marginals(weights), 1e-14)


@pytest.mark.parametrize("zero", ["miss_weights", "clutter_weights"])
def test_weights_of_0_are_the_limit_of_small_ones(zero):
    weights = np.array([[3.0, 1.0, 2.0], [1.0, 5.0, 4.0], [2.0, 2.0, 1.0]])
    at_zero, near = (fractional(weights, 0.8, tolerance=1e-9, **{zero: [small, 1, 1]}) for small in (0, 1e-12))
    assert at_zero.converged
    np.testing.assert_allclose(at_zero.marginals, near.marginals, atol=1e-9)


def test_slow_drift_is_not_called_settled():
    result = fractional([[1e12, 0.999999e12], [0.999999e12, 1e12]], 1, max_iterations=2000)
    assert (result.converged, result.iterations) == (False, 2000)
