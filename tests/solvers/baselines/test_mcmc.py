from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import assocd
from assocd.core.errors import TooCostlyError
from tests.references import assert_marginals, enumerate_marginals, random_problem

WEIGHTS = np.array([[3.0, 1.0, 0.5], [1.0, 5.0, 4.0], [2.0, 0.0, 1.0]])


def mcmc(weights, steps, **fields):
    return assocd.solve(weights, method="mcmc", mcmc_steps=steps, **fields)


def test_agrees_with_enumeration():
    rng = np.random.default_rng(8)
    for seed in range(20):
        weights, miss, clutter = random_problem(rng, most=4, decades=0.5)
        result = mcmc(weights, 10**6, miss_weights=miss, clutter_weights=clutter, seed=seed)
        assert_marginals(result, enumerate_marginals(weights, miss, clutter), 0.02)
        np.testing.assert_allclose(result.marginals.sum(axis=0) + result.clutter_probabilities, 1, rtol=1e-14)


def test_error_falls_as_the_root_of_the_steps():
    exact = enumerate_marginals(WEIGHTS).pairs
    short, long = (
        np.mean([np.abs(mcmc(WEIGHTS, steps, seed=seed).marginals - exact).max() for seed in range(10)])
        for steps in (10**4, 10**6)
    )
    assert 5 < short / long < 20


def test_a_seed_repeats_in_any_thread_and_another_differs():
    seeds = [0, 0, 0, 0, 1, 2**63 - 1]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda seed: mcmc(WEIGHTS, 10**5, seed=seed).marginals.tobytes(), seeds))
    assert len(set(answers[:4])) == 1
    assert len(set(answers)) == 3


def test_starts_at_the_best_assignment():
    # A greedy choice would take the largest weight, and leave the second track with nothing.
    assert mcmc([[1e30, 1e29], [1e29, 0]], 1).marginals.tolist() == [[0, 1], [1, 0]]


def test_switches_between_weights_beyond_a_double():
    result = mcmc([[5000.0, 5000 + np.log(3)]], 10**6, scale="log")
    np.testing.assert_allclose(result.marginals, [[0.25, 0.75]], atol=0.005)


def test_too_many_steps_are_refused():
    for steps in (10**12, 1e308):
        with pytest.raises(TooCostlyError, match="lower mcmc_steps"):
            mcmc(WEIGHTS, steps)
