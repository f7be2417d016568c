"""Arrays, costs and scenes as users hold them: the same answer in process, through the client and over HTTP."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal
from stonesoup.types.angle import Bearing
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors

import assocd
from assocd.client import Client
from assocd.graph import gating
from assocd.inputs import covariances, edges, layouts, weights
from tests.references import assert_marginals, enumerate_marginals

INF = math.inf
W = np.array([[2.5, 3.5], [1.25, 4.5]])
MEANS, POINTS = np.array([[0.0, 1.0], [2.0, 0.5]]), np.array([[0.8, 0.2], [1.7, -0.4]])
SPREADS = np.array([[[1, 0.3], [0.3, 2]], [[1.5, 0], [0, 1]]])
RATES = {"detection_probability": 0.9, "clutter_density": 0.01, "gate_probability": 1}


class Tensor:
    """Like those of PyTorch: no NumPy array and no number, but convertible to either."""

    def __init__(self, values):
        self._values = np.asarray(values)
        self.shape, self.ndim = self._values.shape, self._values.ndim

    def __array__(self, dtype=None, copy=None):
        return self._values

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(type(self), self._values)


class DeviceTensor(Tensor):
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("use Tensor.cpu() first")


@pytest.fixture(params=["in process", "client", "batch"])
def solve(request):
    if request.param == "in process":
        yield assocd.solve
        return

    def in_batch(weights=None, **arguments):
        (outcome,) = client.solve_batch([{"weights": weights, **arguments}])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    with Client(request.getfixturevalue("server").url) as client:
        yield client.solve if request.param == "client" else in_batch


def scene(means=MEANS, covariances=SPREADS, measurements=POINTS, **more):
    return {"means": means, "covariances": covariances, "measurements": measurements, **RATES, **more}


def expected_pairs(means=MEANS, spreads=SPREADS, points=POINTS):
    pairs = [[0.9 * multivariate_normal(*track).pdf(point) for point in points] for track in zip(means, spreads)]
    return enumerate_marginals(pairs, [0.1] * len(means), [0.01] * len(points)).pairs.ravel()


def refusal(solve, *first, **arguments):
    with pytest.raises(assocd.InvalidProblemError) as caught:
        solve(*first, **arguments)
    return caught.value.detail


@pytest.mark.parametrize(
    "hold",
    [
        lambda rows: [row[:, None] for row in rows],
        lambda rows: rows[..., None],
        lambda rows: [rows[0][:, None], *rows[1:]],
        lambda rows: [StateVector(row) for row in rows],
        lambda rows: [StateVector([Bearing(row[0]), row[1]]) for row in rows],
        lambda rows: StateVectors([StateVector(row) for row in rows]),
        lambda rows: StateVectors(rows.T),
        lambda rows: StateVectors([StateVector(row) for row in rows]).T,
        lambda rows: StateVectors(np.ascontiguousarray(rows.T.repeat(2, axis=0)))[::2],
        lambda rows: pd.DataFrame(rows).convert_dtypes(),
        lambda rows: [Tensor(row) for row in rows],
        lambda rows: [[Tensor(entry) for entry in row] for row in rows],
    ],
)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_points_in_any_holder(solve, hold, count):
    points = np.vstack([POINTS, [0.1, 0.9]])[:count]
    result = solve(gaussian=scene(hold(MEANS), list(map(CovarianceMatrix, SPREADS)), hold(points)))
    np.testing.assert_allclose(result.edges.probabilities, expected_pairs(points=points), atol=1e-12)


@pytest.mark.parametrize("hold", [list, np.vstack, StateVector])
def test_one_track_and_one_measurement_without_lists(solve, http, hold):
    given = scene(hold(MEANS[1]), SPREADS[0], hold(POINTS[0]))
    expected = expected_pairs(MEANS[1:], SPREADS[:1], POINTS[:1])
    np.testing.assert_allclose(solve(gaussian=given).edges.probabilities, expected, atol=1e-12)
    answer = http.post("/v1/marginals", content=json.dumps({"gaussian": given}, default=np.ndarray.tolist)).json()
    np.testing.assert_allclose(answer["edges"]["probabilities"], expected, atol=1e-12)


def test_a_slice_of_transposed_state_vectors(solve):
    states = StateVectors([StateVector([x, 9, y, 9]) for x, y in MEANS])
    np.testing.assert_allclose(
        solve(gaussian=scene(states.T[:, ::2])).edges.probabilities, expected_pairs(), atol=1e-12
    )


@pytest.mark.parametrize("hold", [list, np.vstack])
def test_one_measurement_and_no_tracks(solve, hold):
    result = solve(gaussian=scene(np.empty((0, 2)), np.empty((0, 2, 2)), hold(POINTS[0]), birth_density=0.03))
    assert result.birth_probabilities == pytest.approx([0.75])


def test_a_word_as_numpy_loads_it(solve):
    assert solve([[-math.log(3)]], scale=np.array("cost")).miss_probabilities == pytest.approx([0.25])


@pytest.mark.parametrize("variances", [[1, 2], [[1], [2]], [[[1]], [[2]]]])
def test_flat_lists_for_one_dimension(solve, variances):
    result = solve(gaussian=scene([0, 2], variances, [0.5, 1.5]))
    np.testing.assert_allclose(result.edges.probabilities, expected_pairs([0, 2], [1, 2], [0.5, 1.5]), atol=1e-12)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (scene(measurements=[[]]), "/gaussian/measurements: has rows with no coordinates; if there are none, give an"),
        (scene(measurements=[1, 2, 3, 4]), "not one point of 2 coordinates"),
        (scene(measurements=np.ones((2, 3))), "transpose"),
        (scene(np.ones((2, 3)), [np.eye(2)] * 3), "/gaussian/means: has shape 2 x 3, but the scene needs 3 x 2"),
        (scene(np.ones((3, 2)), np.ones((2, 2, 3))), "permute"),
        (scene(measurements=StateVectors(np.ones((3, 2)))), "columns are points of 3 coordinates"),
        (scene([], [], [1, 2]), "could be one point, or one for each number"),
        (scene(detection_probability=Tensor([0.9, 0.8])), "must be one number"),
        (scene(detection_probability=np.ma.masked), "not --"),
    ],
)
def test_a_scene_with_no_reading_or_two(solve, given, words):
    assert words in refusal(solve, gaussian=given)


@pytest.mark.parametrize("box", [np.array, Tensor, lambda value: np.array([[value]])])
def test_numbers_in_boxes(solve, box):
    given = scene(**{name: box(value) for name, value in RATES.items()})
    result = solve(gaussian=given, tolerance=box(0.1), track_count=box(2), include_clusters=box(True))
    np.testing.assert_allclose(result.edges.probabilities, expected_pairs(), atol=1e-12)
    assert len(result.clusters) == 1


@pytest.mark.parametrize("kind", ["Float64", "Float32", object])
def test_data_frames(solve, kind):
    result = solve(pd.DataFrame(W).astype(kind), miss_weights=pd.Series([0.5, 2], [7, 3], kind))
    assert_marginals(result, enumerate_marginals(W, [0.5, 2]), 1e-14)
    table = pd.DataFrame({"tracks": [0, 0], "measurements": [1, 0], "weights": [1, 2]}).astype(kind)
    assert solve(edges=table, track_count=1, measurement_count=2).edges.probabilities == pytest.approx([0.25, 0.5])
    assert solve(edges=table[:0], track_count=1, measurement_count=2).miss_probabilities.tolist() == [1]
    assert solve(pd.DataFrame(columns=["a", "b"], dtype=kind)).marginals.shape == (0, 2)
    assert solve(pd.DataFrame(index=["a", "b"], dtype=kind)).marginals.shape == (2, 0)
    assert refusal(solve, pd.DataFrame([[1, 2], [pd.NA, 3]]).astype(kind)).startswith("/weights/1/0: ")


def test_lists_as_rows_and_columns(solve):
    result = solve(W, miss_weights=[[0.5], [2]], clutter_weights=np.array([[3, 4]]), track_ids=Tensor([7.0, 8.0]))
    assert_marginals(result, enumerate_marginals(W, [0.5, 2], [3, 4]), 1e-14)
    assert result.track_ids == ["7", "8"]
    assert solve([1, 2], measurement_count=1).marginals.tolist() == [[0.25], [0.5]]
    assert "list of ids" in refusal(solve, W, track_ids=pd.DataFrame(W, columns=["a", "b"]))


@pytest.mark.parametrize(
    ("arguments", "pointer"),
    [
        ({"weights": DeviceTensor(W)}, "/weights"),
        ({"weights": list(DeviceTensor(W))}, "/weights/0"),
        ({"weights": W, "miss_weights": DeviceTensor([1, 1])}, "/miss_weights"),
        ({"weights": W, "track_ids": DeviceTensor([1, 2])}, "/track_ids/0"),
        ({"weights": W, "tolerance": DeviceTensor(0.1)}, "/tolerance"),
        ({"gaussian": scene(DeviceTensor(MEANS))}, "/gaussian/means"),
        ({"gaussian": scene(clutter_density=DeviceTensor(0.1))}, "/gaussian/clutter_density"),
    ],
)
def test_what_an_array_type_raises(solve, arguments, pointer):
    detail = refusal(solve, **arguments)
    assert detail.startswith(f"{pointer}: this DeviceTensor")
    assert "use Tensor.cpu() first" in detail


def test_a_list_that_holds_itself():
    endless = []
    endless.append(endless)
    assert "must be a number" in refusal(assocd.solve, endless)


def test_no_input_compiles_a_kernel_again():
    def frozen(array):
        return np.broadcast_to(array, np.shape(array))

    for hold in (np.asfortranarray, frozen, np.float32, lambda array: np.repeat(array, 2, axis=0)[::2]):
        classes = {"track_classes": hold(np.int8([0, -1])), "measurement_classes": hold(np.uint8([0, 1]))}
        assocd.solve(gaussian=scene(hold(MEANS), hold(SPREADS), StateVectors(hold(POINTS)), **classes))
        assocd.solve(gaussian=scene(measurement_covariances=hold(SPREADS * [[1, 0], [0, 0]])))
        assocd.solve(hold(W), scale="cost", miss_weights=hold(W)[:, :1])
        assocd.solve(sparse.csc_array(hold(W)), scale="cost")
    kernels = covariances._judge, gating._build, gating._search, edges.find_repeat, layouts._list_pairs
    assert [len(kernel.signatures) for kernel in (*kernels, weights.count_positive)] == [1] * 6


COSTS, MISS, CLUTTER = np.array([[0, -1.5, INF], [2, 0.5, 900]]), np.array([1.0, INF]), np.array([0.5, 0, -2])


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": COSTS, "miss_weights": MISS},
        {"weights": np.minimum(COSTS, 1.797e308), "miss_weights": np.minimum(MISS, 1e300)},
        {"weights": np.column_stack([MISS, COSTS]), "layout": "miss_first"},
        {"weights": np.column_stack([COSTS, [MISS[0], 1e300], [INF, MISS[1]]]), "layout": "miss_diagonal"},
        {"weights": np.block([[np.nan, MISS], [CLUTTER[:, None], COSTS.T]]), "layout": "jpda_events"},
        {"weights": sparse.coo_array((COSTS[COSTS < INF], np.nonzero(COSTS < INF))), "miss_weights": MISS},
    ],
)
def test_costs(solve, arguments):
    clutter = None if arguments.get("layout") == "jpda_events" else CLUTTER
    result = solve(**arguments, clutter_weights=clutter, scale="cost")
    expected = enumerate_marginals(-COSTS, -MISS, -CLUTTER, log_scale=True)
    np.testing.assert_allclose(result.miss_probabilities, expected.miss, atol=1e-14)
    np.testing.assert_allclose(result.clutter_probabilities, expected.clutter, atol=1e-14)
    assert result.log_partition == pytest.approx(expected.log_partition)


def test_costs_left_out_are_zero_and_the_input_is_not_changed(solve):
    costs = COSTS.copy()
    assert_marginals(solve(costs, scale="cost"), enumerate_marginals(-COSTS, log_scale=True), 1e-14)
    np.testing.assert_array_equal(costs, COSTS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weights": COSTS}, '/weights/0/2: inf is not a weight; if these are costs, set scale: "cost"'),
        ({"weights": COSTS, "scale": "log"}, 'set scale: "cost"'),
        ({"weights": -COSTS, "scale": "cost"}, "/weights/0/2: -inf is not a cost"),
        ({"weights": W, "miss_weights": [0, -1e13], "scale": "cost"}, "/miss_weights/1: -10000000000000.0 is below"),
        ({"weights": [[1, 7], [7, 1]], "layout": "miss_diagonal", "scale": "cost"}, "/weights/0/1: 7.0 is off"),
        ({"weights": [[1.1e12]], "miss_weights": [9e11], "scale": "cost"}, "write Infinity"),
        ({"weights": sparse.dia_array(W), "scale": "cost"}, "use csr"),
        ({"gaussian": scene(), "scale": "cost"}, "leave scale out"),
    ],
)
def test_faults_in_costs(solve, arguments, words):
    assert words in refusal(solve, **arguments)


def test_a_drifted_covariance(solve):
    result = solve(assocd.Gaussian([[0, 0]], [[[2, 0.5001], [0.5, 1]]], [[0.5, 0.5]], 0.9, 0.01))
    assert result.edges.probabilities[0] == pytest.approx(0.989, abs=5e-4)
    for matrix, hint in [([[2, 0.502], [0.5, 1]], "(S + S.T) / 2"), ([[1, 1.0001], [1.0001, 1]], "eigenvalues")]:
        detail = refusal(solve, gaussian=scene(covariances=[np.eye(2), matrix]))
        assert detail.startswith("/gaussian/covariances/1: ")
        assert "drift" in detail
        assert hint in detail


@pytest.mark.parametrize(
    ("spread", "noise"),
    [
        ([[1, 1.001], [1.001, 1]], np.eye(2)),
        (np.eye(2), [[1, 1.001], [1.001, 1]]),
        ([[1, 0], [0, 0]], [[0, 0], [0, 1]]),
        ([[1, 0], [0, -1e-9]], np.eye(2)),
        ([[1e-4, 1e-5], [0, 1e-4]], np.eye(2)),
    ],
)
def test_the_sum_is_judged(solve, spread, noise):
    total = np.add(spread, noise)
    result = solve(gaussian=scene(covariances=[spread] * 2, measurement_covariances=[noise] * 2))
    np.testing.assert_allclose(result.edges.probabilities, expected_pairs(spreads=[(total + total.T) / 2] * 2))
    assert solve(gaussian=scene(MEANS, [spread] * 2, [], measurement_covariances=[])).miss_probabilities.sum() == 2


def test_one_sum_that_is_not_definite(solve):
    given = scene(covariances=[np.eye(2), np.ones((2, 2))], measurement_covariances=[np.eye(2), np.zeros((2, 2))])
    assert refusal(solve, gaussian=given).startswith("/gaussian/covariances/1: plus measurement_covariances/1 is")


def test_classes_on_every_way_in(solve):
    result = solve(gaussian=scene(track_classes=[4, -1], measurement_classes=np.array([9.0, 4.0])))
    assert (result.edges.tracks.tolist(), result.edges.measurements.tolist()) == ([0, 1, 1], [1, 0, 1])
    for given, words in [
        ({"track_classes": [0, 1]}, "/gaussian/measurement_classes: is missing"),
        ({"track_classes": [0, -2], "measurement_classes": [0, 0]}, "/gaussian/track_classes/1: "),
        ({"track_classes": [0, 0.5], "measurement_classes": [0, 0]}, "/gaussian/track_classes/1: "),
        ({"track_classes": [0, 2**53 + 1], "measurement_classes": [0, 0]}, "/gaussian/track_classes/1: "),
        ({"track_classes": [0, 1], "measurement_classes": [0]}, "needs 2"),
    ]:
        assert words in refusal(solve, gaussian=scene(**given))
