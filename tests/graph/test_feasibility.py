import re

import numpy as np
import pytest

import assocd
from assocd.core.methods import METHODS
from tests.references import enumerate_marginals, random_problem


def test_the_named_tracks_or_measurements_really_cannot_be_served():
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(200):
        weights, miss, clutter = random_problem(rng, 5, 1, zeros=0.6)
        if enumerate_marginals(weights, miss, clutter) is not None:
            continue
        with pytest.raises(assocd.InfeasibleError) as caught:
            assocd.solve(weights, miss_weights=miss, clutter_weights=clutter)
        fields, indices = zip(*(re.fullmatch(r"/(\w+)/(\d+)", pointer).groups() for pointer, _ in caught.value.errors))
        own, gates = (miss, weights) if set(fields) == {"miss_weights"} else (clutter, weights.T)
        named = [int(index) for index in indices]
        assert not own[named].any()
        assert np.count_nonzero(gates[named].any(axis=0)) < len(named)  # Hall's condition fails
        refused += 1
    assert refused > 50


@pytest.mark.parametrize("method", METHODS)
def test_every_method_refuses_and_spares_the_innocent(method):
    with pytest.raises(assocd.InfeasibleError, match=r"tracks 0, 2 must be assigned .* only measurement 1;"):
        assocd.solve([[0, 1], [1, 1], [0, 1]], miss_weights=[0, 0, 0], method=method)


def test_a_long_list_is_cut_short():
    with pytest.raises(assocd.InfeasibleError, match="and 980 more") as caught:
        assocd.solve(np.ones((1000, 1)), miss_weights=np.zeros(1000))
    assert len(caught.value.errors) == 20


def test_a_chain_of_forced_pairs():
    result = assocd.solve(
        np.tril(np.full((50, 50), 2.0)), miss_weights=np.zeros(50), method="bp", include_clusters=True
    )
    np.testing.assert_array_equal(result.marginals, np.eye(50))
    assert result.log_partition == pytest.approx(50 * np.log(2))
    assert (result.exact, result.cluster_counts, len(result.clusters)) == (True, {"exact": 50}, 50)
