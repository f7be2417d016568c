"""One number for all misses or all clutter, and covariances as rows: the same answer on every way in."""

import json

import cbor2
import lap
import numpy as np
import pytest

import assocd
from assocd.client import Client
from assocd.core.budget import Budget
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import cbor
from assocd.wire.documents import encode_result
from assocd.wire.limits import RequestLimits
from tests.manual import blocks
from tests.problems import FORMS, plain

LIMITS = RequestLimits()


def reply(body, route=SOLVE):
    return Job(body, route, LIMITS).run(Budget(LIMITS))


@pytest.fixture(params=["solve", "json", "cbor", "typed cbor", "batch", "client"])
def solve(request):
    if request.param == "client":
        with Client(request.getfixturevalue("server").url) as client:
            yield lambda fields: encode_result(client.solve(**fields))
        return
    yield {
        "solve": lambda fields: encode_result(assocd.solve(**fields)),
        "json": lambda fields: reply(json.dumps(plain(fields)).encode()),
        "cbor": lambda fields: reply(cbor2.dumps(plain(fields))),
        "typed cbor": lambda fields: reply(cbor.dumps(fields)),
        "batch": lambda fields: encode_result(
            json.loads(reply(json.dumps({"problems": [plain(fields)] * 7}).encode(), BATCH))["results"][6]["result"]
        ),
    }[request.param]


@pytest.mark.parametrize(
    ("fields", "n", "m"),
    [
        ({"weights": FORMS["weights"]["weights"]}, 3, 4),
        ({"weights": np.array([[1.0, 2], [np.inf, 3]]), "scale": "cost"}, 2, 2),
        ({"weights": np.eye(40)}, 40, 40),  # which the client sends as edges
        ({"weights": np.array([2.0, 3]), "track_count": 2}, 2, 1),
        ({"weights": []}, 0, 0),
        ({"weights": [], "measurement_count": 3}, 0, 3),
        ({"weights": [], "track_count": 3}, 3, 0),
        ({"weights": [[], []]}, 2, 0),
        (FORMS["edges"], 2, 3),
        (FORMS["hypotheses"], 2, 3),
    ],
)
def test_a_bare_number_is_for_all(solve, fields, n, m):
    listed = fields | {"miss_weights": [0.25] * n, "clutter_weights": [2] * m}
    assert solve(fields | {"miss_weights": 0.25, "clutter_weights": 2}) == encode_result(assocd.solve(**listed))


def test_where_nothing_else_counts_them_a_bare_number_is_still_a_list_of_one(solve):
    edges = {"edges": {"tracks": [0], "measurements": [1], "weights": [3]}, "measurement_count": 2}
    for fields in ({"weights": [2, 3]}, edges):
        assert solve(fields | {"miss_weights": 0.5}) == solve(fields | {"miss_weights": [0.5]})


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"weights": np.eye(2), "miss_weights": [0.5]}, "or one bare number for all"),
        ({"weights": np.eye(2), "clutter_weights": -1}, "/clutter_weights: -1.0 is negative"),
        ({"weights": np.empty((0, 2)), "track_count": 0, "miss_weights": np.nan}, "/miss_weights: nan is not"),
        ({"weights": [2, 3], "miss_weights": 1, "clutter_weights": 1}, "one row or one column"),
        (
            {"edges": {"tracks": [4], "measurements": [0], "weights": [3]}, "miss_weights": 1, "clutter_weights": 1},
            "give track_count",
        ),
    ],
)
def test_refusals(fields, words):
    for call in (lambda: assocd.solve(**fields), lambda: reply(json.dumps(plain(fields)).encode())):
        with pytest.raises(assocd.InvalidProblemError, match=words):
            call()


def test_a_bare_infinity_may_be_quoted():
    answer = json.loads(reply(b'{"weights": [[1, 2], [3, 4]], "scale": "cost", "miss_weights": "Infinity"}'))
    assert answer["miss_probabilities"] == [0, 0]


def test_half_the_threshold_each_is_laps_cost_limit():
    names, rng, matched = {}, np.random.default_rng(0), 0
    recipe = blocks("docs/inputs.md", "python")[0]
    exec(recipe, names)
    assert names["matched"].best_assignments[0].measurements.tolist() == [0, -1]
    for _ in range(200):
        shape = rng.integers(1, 30, 2)
        costs = np.where(rng.random(shape) < rng.random(), rng.random(shape), 1.0)  # most boxes do not overlap
        names |= {"costs": costs, "threshold": rng.uniform(0.01, 0.99), "print": len}
        exec(recipe[recipe.index("half =") :], names)
        expected = lap.lapjv(costs, extend_cost=True, cost_limit=names["threshold"])[1]
        assert names["matched"].best_assignments[0].measurements.tolist() == expected.tolist()
        matched += (expected >= 0).sum()
    assert matched > 500


def spreads(rng, count, size):
    roots = rng.normal(size=(count, size, size))
    return roots @ roots.mT + np.eye(size)


@pytest.mark.parametrize("size", [2, 3])
def test_matlabs_stack_is_named_where_its_shape_does_not_show_it(size):
    stack = np.moveaxis(spreads(np.random.default_rng(0), size, size), 0, 2)
    scene = {"means": np.eye(size), "measurements": np.eye(size), "detection_probability": 0.9, "clutter_density": 1}
    with pytest.raises(assocd.InvalidProblemError, match=r"send permute\(S, \[3 1 2\]\)"):
        assocd.solve(gaussian=scene | {"covariances": stack})


@pytest.mark.parametrize(("count", "size"), [(1, 2), (2, 2), (4, 2), (3, 3), (9, 3), (1, 4)])
def test_covariances_as_rows(solve, count, size):
    rng = np.random.default_rng(0)
    tracks = {"means": rng.normal(size=(count, size)), "covariances": spreads(rng, count, size)}
    scan = {"measurements": rng.normal(size=(count, size)), "measurement_covariances": spreads(rng, count, size)}
    scan |= {"detection_probability": 0.9, "clutter_density": 0.01}
    model = {"measurement_matrix": np.eye(size), "noise_covariance": spreads(rng, 1, size)[0]}
    model |= {"process_noises": spreads(rng, count, size)}

    def flat(part):
        rows = [name for name in part if "covariance" in name or "noise" in name]
        return part | {name: part[name].reshape(*part[name].shape[:-2], -1) for name in rows}

    for form in (
        lambda shaped: {"gaussian": shaped(tracks | scan)},
        lambda shaped: {"multisensor": shaped(tracks) | {"sensors": [shaped(scan | model)]}},
    ):
        assert solve(form(flat)) == encode_result(assocd.solve(**form(dict)))


def test_one_matrix_of_four_rows_is_not_four_covariances(solve):
    scene = {"means": np.zeros(4), "covariances": 1 + np.eye(4), "measurements": np.ones((1, 4))}
    scene |= {"detection_probability": 0.9, "clutter_density": 0.01}
    assert solve({"gaussian": scene}) == solve({"gaussian": scene | {"covariances": scene["covariances"][None]}})
