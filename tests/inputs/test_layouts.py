import math

import numpy as np
import pytest
from scipy import sparse

import assocd
from tests.references import enumerate_marginals, random_problem


def arrange(layout, pairs, miss, clutter, corner=0.0):
    return {
        "pairs": pairs,
        "miss_first": np.column_stack([miss, pairs]),
        "miss_last": np.column_stack([pairs, miss]),
        "miss_diagonal": np.hstack([pairs, np.diag(miss)]),
        "jpda_events": np.vstack([[corner, *miss], np.column_stack([clutter, pairs.T])]),
    }[layout]


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("layout", ["pairs", "miss_first", "miss_last", "miss_diagonal", "jpda_events"])
def test_the_answer_comes_in_the_callers_layout(layout, scale):
    rng = np.random.default_rng(0)
    empty = [(np.ones((n, m)), np.ones(n), np.ones(m)) for n, m in ((0, 0), (2, 0), (0, 2))]
    for weights, miss, clutter in [random_problem(rng, 4) for _ in range(10)] + empty:
        fields = {"weights": arrange(layout, weights, miss, clutter, corner=math.nan)}
        fields |= {"miss_weights": miss} if layout == "pairs" else {}
        fields |= {"clutter_weights": clutter} if layout != "jpda_events" else {}
        if scale == "log":
            with np.errstate(divide="ignore"):
                fields = {name: np.log(value) for name, value in fields.items()}
        exactly = assocd.Limits(max_pairs=np.count_nonzero(weights))
        expected = arrange(layout.replace("diagonal", "last"), *enumerate_marginals(weights, miss, clutter)[:3])
        result = assocd.solve(**fields, layout=layout, scale=scale, limits=exactly)
        np.testing.assert_allclose(result.marginals, expected, atol=1e-12, strict=True)


WEIGHTS = np.array([[2.0, 3, 0], [1, 4, 5]])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "given",
    [
        WEIGHTS.tolist(),
        [tuple(row) for row in WEIGHTS],
        list(WEIGHTS),
        WEIGHTS.astype(np.float32),
        WEIGHTS.astype(np.uint8),
        WEIGHTS.astype(">f8"),
        WEIGHTS.astype(object),
        np.asfortranarray(WEIGHTS),
        np.repeat(WEIGHTS, 2, axis=1)[:, ::2],
        read_only(WEIGHTS),
        sparse.csr_array(WEIGHTS),
        sparse.csc_matrix(WEIGHTS),
        sparse.csc_matrix(WEIGHTS).todense(),
        sparse.coo_array(([1, 1, 3, 1, 4, 5], ([0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 2]))),
    ],
)
def test_any_kind_of_array(given):
    marginals = assocd.solve(given).marginals
    assert sparse.issparse(marginals) == sparse.issparse(given)
    np.testing.assert_allclose(sparse.csr_array(marginals).toarray(), enumerate_marginals(WEIGHTS).pairs, atol=1e-15)


def test_a_sparse_problem_is_never_made_dense():
    result = assocd.solve(3 * sparse.eye_array(300_000))  # 720 GB as a dense matrix
    np.testing.assert_allclose(result.marginals.diagonal(), 0.75)


def test_edges_keep_their_order_and_their_zeros():
    edges = {"tracks": [1, 0, 0, 1, 0, 1], "measurements": [2, 2, 0, 0, 1, 1], "weights": [5, 0, 2, 1, 3, 4]}
    result = assocd.solve(edges=edges, track_ids=["a", 7], measurement_count=3)
    expected = enumerate_marginals(WEIGHTS).pairs[edges["tracks"], edges["measurements"]]
    np.testing.assert_allclose(result.edges.probabilities, expected, atol=1e-15)
    assert (result.edges.tracks.tolist(), result.track_ids, result.marginals) == (edges["tracks"], ["a", "7"], None)


@pytest.mark.parametrize("stand_in", [-1e15, -1e300, -np.finfo(float).max])
def test_a_vast_negative_logarithm_is_weight_0(stand_in):
    result = assocd.solve([[0, stand_in, 0]], miss_weights=[stand_in], scale="log")
    np.testing.assert_array_equal(result.marginals, [[0.5, 0, 0.5]])


def test_the_callers_arrays_are_left_alone():
    weights, miss = WEIGHTS.copy(), np.array([0.0, 1])
    assocd.solve(weights, miss_weights=miss, prune_below=2, best_assignments=2)
    assert (weights.tolist(), miss.tolist()) == (WEIGHTS.tolist(), [0, 1])


def edges(**changes):
    return {
        "edges": {"tracks": [0], "measurements": [0], "weights": [1]} | changes,
        "track_count": 1,
        "measurement_count": 1,
    }


@pytest.mark.parametrize(
    ("fields", "pointer", "words"),
    [
        ({"weights": [[1, -2]]}, "/weights/0/1", 'scale: "log"'),
        ({"weights": [[1, math.nan]]}, "/weights/0/1", "nan is not a weight"),
        ({"weights": [[math.inf]], "scale": "log"}, "/weights/0/0", "inf is not a weight"),
        ({"weights": [[1e13]], "scale": "log"}, "/weights/0/0", "is the scale linear"),
        ({"weights": [[-1.1e12]], "miss_weights": [-9e11], "scale": "log"}, "/scale", "could change"),
        ({"weights": [[1, 2], [3]]}, "/weights/1", "has length 1"),
        ({"weights": [[1, None]]}, "/weights/0/1", "must be a number"),
        ({"weights": [["1"]]}, "/weights/0/0", "must be a number"),
        ({"weights": [[1j]]}, "/weights/0/0", "must be a number"),
        ({"weights": [[10**400]]}, "/weights", "must be"),
        ({"weights": [1, 2]}, "/weights", "list of rows"),
        ({"weights": np.ma.masked_equal([[1.0]], 1)}, "/weights", "masked"),
        ({"weights": [np.ma.masked_equal([1.0], 1)]}, "/weights", "masked"),
        ({"weights": sparse.coo_array(([1, 1], ([0, 0], [0, 0]))), "scale": "log"}, "/edges/tracks/1", "repeated"),
        ({"weights": sparse.bsr_array(np.eye(2)), "scale": "log"}, "/weights", "use csr"),
        ({"weights": [[1]], "miss_weights": [-1]}, "/miss_weights/0", "negative"),
        ({"weights": [[1]], "miss_weights": [0.5] * 9}, "/miss_weights", "make them agree"),
        ({"weights": [[1]], "clutter_weights": [1, 1]}, "/clutter_weights", "weights has 1"),
        ({"weights": [], "track_count": 2, "measurement_count": 2}, "/track_count", "weights has 0"),
        ({"weights": [[1, 1]], "layout": "miss_first", "miss_weights": [1]}, "/miss_weights", "already has"),
        ({"weights": [[1]], "layout": "jpda_events", "clutter_weights": []}, "/clutter_weights", "already has"),
        ({"weights": [[1, 1, 1], [1, 0, 1]], "layout": "miss_diagonal"}, "/weights/0/2", "off the diagonal"),
        ({"weights": [[1], [1]], "layout": "miss_diagonal"}, "/weights", "n x (m + n)"),
        ({"weights": [[1]], "layout": "missfirst"}, "/layout", "'miss_first'"),
        ({"weights": [[1], [1]], "track_ids": ["7", 7]}, "/track_ids/1", "unique"),
        ({"weights": [[1], [1]], "track_ids": "ab"}, "/track_ids", "must be a list"),
        ({"weights": [[1]], "track_ids": [1.5]}, "/track_ids/0", "string or an integer"),
        ({"weights": [[1]], "tolerance": 0}, "/tolerance", "above 0"),
        ({"weights": [[1]], "tolerance": math.nan}, "/tolerance", "finite"),
        ({"weights": [[1]], "tolerance": np.float32("inf")}, "/tolerance", "finite"),
        ({"weights": [[1]], "max_iterations": 1.5}, "/max_iterations", "whole"),
        ({"weights": [[1]], "effort": True}, "/effort", "number"),
        ({"weights": [[1]], "method": "exakt"}, "/method", "'exact'"),
        ({"weights": [[1]], "misweights": [1]}, "/misweights", "'miss_weights'"),
        ({"edges": edges()["edges"]}, "/track_count", "largest index"),
        (edges(tracks=[1]), "/edges/tracks/0", "subtract 1"),
        (edges(measurements=[-1]), "/edges/measurements/0", "start at 0"),
        (edges(tracks=[0.5]), "/edges/tracks/0", "whole"),
        (edges(tracks=[math.inf]), "/edges/tracks/0", "not among"),
        (edges(tracks=[0, 0]), "/edges/tracks", "in step"),
        (edges(tracks=[0, 0], measurements=[0, 0], weights=[1, 0]), "/edges/tracks/1", "repeated"),
        (edges(weight=[1]), "/edges/weight", "'weights'"),
        (edges() | {"layout": "miss_first"}, "/layout", "leave layout out"),
    ],
)
def test_an_error_names_the_place_and_the_cause(fields, pointer, words):
    with pytest.raises(assocd.InvalidProblemError) as caught:
        assocd.solve(**fields)
    assert caught.value.errors[0].pointer == pointer
    assert words in caught.value.detail
