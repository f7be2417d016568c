from fractions import Fraction

import numpy as np
import pytest

import assocd
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.limits import Limits
from assocd.core.options import Options
from assocd.core.problem import Problem
from assocd.solvers.baselines import lmipda
from assocd.solvers.protocol import SolverInput
from tests.references import assert_marginals, enumerate_marginals, random_problem


def by_definition(weights, detection):
    """Each track's miss and pair probabilities, with P and q formed as they are defined."""
    rows = [[Fraction(weight) for weight in row] for row in weights]

    def claim(s, j):
        if not rows[s][j]:
            return 0
        prior = detection[s] * rows[s][j] / sum(rows[s])
        return rows[s][j] * (1 - detection[s]) / detection[s] * prior / (1 - prior)

    expected = []
    for i, row in enumerate(rows):
        terms = [Fraction(1)]
        terms += [w / (1 + sum(claim(s, j) for s in range(len(rows)) if s != i)) for j, w in enumerate(row)]
        expected.append([float(term / sum(terms)) for term in terms])
    return np.array(expected)


@pytest.mark.parametrize("decades", [1, 300])
@pytest.mark.parametrize("detection", [1e-9, 0.6, 1 - 1e-15])
def test_matches_the_definition_in_rational_arithmetic(decades, detection):
    rng = np.random.default_rng(2)
    for _ in range(20):
        weights = random_problem(rng, decades=decades)[0]
        result = assocd.solve(weights, method="lmipda", lmipda_detection_probability=detection)
        found = np.column_stack([result.miss_probabilities, result.marginals])
        np.testing.assert_allclose(found, by_definition(weights, [Fraction(detection)] * 5), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("weights", [[[2.0, 0.5, 7.0]], [[2.0], [0.5], [7.0]]])
def test_exact_for_one_track_or_one_measurement(weights):
    result = assocd.solve(weights, method="lmipda", lmipda_detection_probability=0.7)
    assert_marginals(result, enumerate_marginals(weights), 1e-15)


def test_each_track_has_its_own_detection_probability_and_0_and_1_are_limits():
    weights = np.array([[0, 0, 0], [3, 1, 0], [0, 0, 2], [2, 5, 0], [4, 0, 0], [1, 2, 0]], float)
    tracks, measurements = np.nonzero(weights)
    problem = Problem(tracks.copy(), measurements.copy(), weights[weights > 0], np.ones(6), np.ones(3), False)
    options = Options()
    options.lmipda_detection_probability = np.array([0.5, 0.0, 0.9, 1.0, 1.0, 0.25])
    layout = lmipda.solve(SolverInput(problem, options, Budget(Limits())))
    tiny = Fraction(1, 10**30)
    expected = by_definition(weights, [0, tiny, Fraction(0.9), 1 - tiny, 1 - tiny, Fraction(1, 4)])[:, 1:]
    np.testing.assert_allclose(layout.beliefs.pairs, expected[weights > 0][layout.clusters.pair_sources], rtol=1e-14)


@pytest.mark.parametrize("weights", [[[1.0]], [[0.0]]])
def test_the_detection_probability_is_required(weights):
    with pytest.raises(InvalidProblemError, match="required by method lmipda"):
        assocd.solve(weights, method="lmipda")
