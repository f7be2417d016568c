import math
from fractions import Fraction

import numpy as np
import pytest

import assocd
from tests.references import assert_marginals, enumerate_marginals, random_problem


@pytest.mark.parametrize("decades", [1, 150, 300])
def test_exact_for_two_tracks(decades):
    rng = np.random.default_rng(decades)
    for _ in range(50):
        weights, miss, clutter = random_problem(rng, decades=decades)
        result = assocd.solve(weights[:2], miss_weights=miss[:2], clutter_weights=clutter, method="baa")
        assert_marginals(result, enumerate_marginals(weights[:2], miss[:2], clutter), 1e-13)


@pytest.mark.parametrize("decades", [1, 300])
def test_matches_the_definition_in_rational_arithmetic(decades):
    rng = np.random.default_rng(1)
    for _ in range(40):
        weights = random_problem(rng, decades=decades)[0]
        rows = [[Fraction(1), *map(Fraction, row)] for row in weights]
        result = assocd.solve(weights, method="baa")
        for i, row in enumerate(rows):
            rivals = rows[:i] + rows[i + 1 :]
            terms = [w * math.prod(sum(r) - (r[j] if j else 0) for r in rivals) for j, w in enumerate(row)]
            expected = [float(term / sum(terms)) for term in terms]
            assert [result.miss_probabilities[i], *result.marginals[i]] == pytest.approx(expected, 1e-12, 1e-300)


def test_tracks_that_cannot_be_missed():
    weights, miss = [[3.0, 1.0, 2.0], [1.0, 5.0, 4.0]], [0.0, 0.0]
    assert_marginals(assocd.solve(weights, miss_weights=miss, method="baa"), enumerate_marginals(weights, miss), 1e-15)
