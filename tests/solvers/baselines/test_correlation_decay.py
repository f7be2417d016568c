from fractions import Fraction

import numpy as np
import pytest

import assocd
from assocd.core.budget import LEFT, Budget
from assocd.core.errors import TooCostlyError
from assocd.core.limits import Limits
from assocd.pipeline import answer
from tests.references import assert_marginals, enumerate_marginals, random_problem


def decay(weights, depth, **fields):
    return assocd.solve(weights, method="correlation_decay", decay_depth=depth, **fields)


def phi(weights, rows, columns, row, depth):
    """The paper's recursion. A measurement is a row of the transpose."""
    if depth == 0:
        return Fraction(1)
    terms = (Fraction(weights[row, j]) * phi(weights.T, columns, rows - {row}, j, depth - 1) for j in columns)
    return 1 / Fraction(1 + sum(terms))


@pytest.mark.parametrize("depth", [1, 2, 3, 4, 5])
def test_matches_the_recursion_in_rational_arithmetic(depth):
    rng = np.random.default_rng(depth)
    for _ in range(10):
        weights = random_problem(rng, most=4)[0]
        rows, columns = (set(range(size)) for size in weights.shape)
        miss = [float(phi(weights, rows, columns, i, depth)) for i in rows]
        clutter = [float(phi(weights.T, columns, rows, j, depth)) for j in columns]
        free = [[float(phi(weights.T, columns, rows - {i}, j, depth - 1)) for j in columns] for i in rows]
        result = decay(weights, depth)
        np.testing.assert_allclose(result.miss_probabilities, miss, rtol=1e-13)
        np.testing.assert_allclose(result.clutter_probabilities, clutter, rtol=1e-13)
        np.testing.assert_allclose(result.marginals, weights * np.c_[miss] * free, rtol=1e-13)


@pytest.mark.parametrize(("decades", "log_scale"), [(0.5, False), (3, False), (300, False), (5, True), (5000, True)])
def test_the_bound_holds_at_every_depth_and_full_depth_is_exact(decades, log_scale):
    rng = np.random.default_rng(3)
    for _ in range(25):
        weights, miss, clutter = random_problem(rng, decades=1 if log_scale else decades)
        if log_scale:
            weights, miss, clutter = (rng.uniform(-decades, decades, part.shape) for part in (weights, miss, clutter))
        fields = {"miss_weights": miss, "clutter_weights": clutter, "scale": "log" if log_scale else "linear"}
        expected = enumerate_marginals(weights, miss, clutter, log_scale)
        for depth in [*range(1, 10), 10**30]:
            result = decay(weights, depth, **fields)
            assert_marginals(result, expected, result.error_bound)
        assert result.error_bound < 1e-12


def test_the_bound_shrinks_with_depth():
    weights = np.random.default_rng(4).uniform(0, 0.3, (6, 6))
    bounds = [decay(weights, depth).error_bound for depth in range(1, 8)]
    assert bounds == sorted(bounds, reverse=True)
    assert bounds[-1] < 1e-3


def chain(length):
    tracks = np.repeat(np.arange(length), 2)[:-1]
    edges = {"tracks": tracks, "measurements": np.repeat(np.arange(length), 2)[1:], "weights": np.ones(tracks.size)}
    return {"edges": edges, "track_count": length, "measurement_count": length}


def test_a_long_chain_at_full_depth():
    # Matchings of a path are counted by Fibonacci numbers, so its end is left out with probability 1 / golden ratio.
    result = decay(None, 10**9, **chain(500))
    assert result.miss_probabilities[-1] == pytest.approx(2 / (1 + 5**0.5), abs=result.error_bound)
    assert result.error_bound < 1e-10


@pytest.mark.parametrize(("weights", "fields"), [(np.ones((30, 30)), {}), (None, chain(100_000))])
def test_a_depth_that_explodes_is_refused(weights, fields):
    with pytest.raises(TooCostlyError, match="lower decay_depth"):
        decay(weights, 10**9, **fields)


@pytest.mark.parametrize(("shape", "density"), [((5, 6), 1.0), ((2, 20), 1.0), ((9, 9), 0.25)])
@pytest.mark.parametrize("depth", [1, 2, 5, 100])
def test_the_prediction_covers_the_work(shape, density, depth):
    weights = 1.0 * (np.random.default_rng(5).random(shape) < density)
    budget = Budget(Limits(), 10**12)
    answer({"weights": weights, "method": "correlation_decay", "decay_depth": depth}, budget)
    predicted, spent = Limits().max_operations - budget.left("max_operations"), 10**12 - budget.meter[LEFT]
    # What is spent includes the prediction itself, and reading the input.
    assert spent - 20_000 <= predicted <= 30 * spent
