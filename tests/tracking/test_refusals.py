"""Bad input is refused by name, in the same words in process and through a server, and changes nothing."""

import math

import numpy as np
import pytest

import assocd
from assocd.client import AsyncClient, Client
from tests.tracking.scenes import CAMERA, MODES, assert_same, lanes, model, run, with_modes

NAN, INF = math.nan, math.inf


@pytest.fixture(params=["in process", "served"])
def client(request):
    if request.param == "in process":
        yield None
    else:
        with Client(request.getfixturevalue("server").url) as connected:
            yield connected


@pytest.mark.parametrize(
    ("scan", "pointer", "words"),
    [
        ({"time": NAN}, "time", "must be a finite number, not nan"),
        ({"time": INF}, "time", "finite"),
        ({"time": "noon"}, "time", "not 'noon'"),
        ({"time": np.datetime64("2020-01-01")}, "time", "give seconds since some moment"),
        ({"time": np.timedelta64(11, "s")}, "time", "give seconds since some moment"),
        ({"time": 3.5}, "time", "3.5 is before the last scan's time, 4.0; sort the scans by time"),
        (
            {"detections": [[1, 2, 0.9]]},
            "detections",
            "rows of length 3, but the model's region is 2-D; give 2",
        ),
        ({"detections": np.ones((2, 5))}, "detections", "transpose it"),
        ({"detections": [[1], [2], [3]]}, "detections", "rows of length 1"),
        ({"detections": [1, 2, 3, 4]}, "detections", "write a list of rows"),
        ({"detections": [[1, 2], [3]]}, "detections/1", "has length 1"),
        ({"detections": [[1, 2], [3, NAN]]}, "detections/1/1", "nan is not a finite number"),
        ({"detections": [[1e200, 2]]}, "detections/0/0", "within 1e+100"),
        ({"detections": None}, "detections", "give an empty list"),
        ({"scores": [87]}, "scores/0", "87.0 is not a score from 0 to 1; divide percentages by 100"),
        ({"scores": [-0.1]}, "scores/0", "not a score"),
        ({"scores": [NAN]}, "scores/0", "not a score"),
        ({"scores": [0.5, 0.5]}, "scores", "has size 2, but must have 1"),
        ({"scores": []}, "scores", "has size 0, but must have 1"),
        ({"classes": [1.5]}, "classes/0", "is not a class"),
        ({"classes": [2**63]}, "classes/0", "is not a class"),
        ({"classes": [2.0**60]}, "classes/0", "is not a class"),
        ({"classes": ["car"]}, "classes/0", "not 'car'; give each class an integer"),
        ({"sensor": 1}, "sensor", "sensors count from 0, and the model has 1"),
        ({"sensor": -1}, "sensor", "at least 0"),
        ({"covariances": [-np.eye(2)]}, "covariances/0/0/0", "is a variance, so cannot be negative"),
        ({"covariances": [np.eye(3)]}, "covariances", "must have 1 x 2 x 2"),
        ({"covariances": [[[1, 0], [0, INF]]]}, "covariances/0/1/1", "not a finite number"),
        (
            {"detections": [[1, 2], [1, 2], [3, 4]], "covariances": [np.eye(2)] * 2 + [[[1, 9], [9, 1]]]},
            "covariances/2",
            "not positive definite",
        ),
    ],
)
def test_a_bad_scan(client, scan, pointer, words):
    scans, _ = lanes(0, count=8)
    tracker = assocd.Tracker(**model(), client=client)
    results = [tracker.update(**each) for each in scans[:5]]
    with pytest.raises(assocd.InvalidProblemError) as refusal:
        tracker.update(**{"detections": [[1, 2]]} | scan)
    assert refusal.value.errors[0].pointer == f"/scans/0/{pointer}"
    assert words in refusal.value.detail
    assert_same(results + [tracker.update(**each) for each in scans[5:]], run(scans, **model()))


def seen_by(**sensor):
    return model(sensors=[{"noise": 0.1, "false_alarms": 1} | sensor])


@pytest.mark.parametrize(
    ("kind", "scan", "message"),
    [
        ("range_bearing", {"detections": [[-2.5, 40]]}, "detections/0/0: -2.5 is no range; give the range first"),
        ("range_bearing", {"detections": [[40, 1, 3]]}, "detections: .* a detection is a range and a bearing"),
        (
            "range_bearing",
            {"detections": [[40, 1]], "covariances": [[[1, 9], [9, 1]]]},
            "covariances/0: is not positive",
        ),
        ("bearing", {"detections": [[40, 1]]}, "detections: .* a detection is one bearing"),
        ("bearing", {"detections": [1], "covariances": [np.eye(2)]}, "covariances: .* must have 1 x 1 x 1"),
        ("position", {"detections": [], "origin": [1, 2, 3]}, "origin: has 3 numbers; give one for each of the 2 axes"),
        ("position", {"detections": [], "origin": 5}, "origin: has 1 numbers"),
        ("position", {"detections": [], "origin": [1, INF]}, "origin/1: inf is not a finite number"),
        ("position", {"detections": [], "heading": [1, 2]}, "heading: must be one number"),
    ],
)
def test_a_bad_scan_of_a_sensor_with_a_place(client, kind, scan, message):
    with pytest.raises(assocd.InvalidProblemError, match=f"^/scans/0/{message}"):
        assocd.Tracker(**seen_by(kind=kind), client=client).update(**scan)


BAD_MODELS = [
    (model(region=[[0, 100], [5, 5]]), "region/1", "has no width"),
    (model(region=[[0, 0], [100, 100]]), "region/0", "give this axis's lowest value and then a higher one"),
    (model(region=[[100, 0]]), "region/0", "runs from 100 to 0"),
    (model(region=[0, 100, 0, 50]), "region", "a row of lowest and highest value"),
    (model(region=[[0, 1]] * 4), "region", "1 to 3 axes"),
    (model(region=[[0, 1e200]]), "region/0/1", "rescale the units"),
    (model(region=None), "region", "is missing; for points, give region, speed"),
    (model(lifetime=None), "lifetime", "is missing"),
    (model(lifetime=0), "lifetime", "above 0"),
    (model(speed=-1), "speed", "at least 0"),
    (model(speed=[1, 2, 3]), "speed", "has 3 numbers; give one for all axes, or one for each of the 2"),
    (model(velocity_walk=1e200), "velocity_walk", "rescale the units"),
    (model(hide_rate=0.1), "return_rate", "give both, or neither"),
    (model(initial_count=0), "birth_rate", "would let no track start"),
    (model(confirm_above=1), "confirm_above", "below 1"),
    (model(posterior="sett"), "posterior", "did you mean 'set'"),
    (model(life_time=5), "life_time", "did you mean 'lifetime'"),
    (model() | {"noise": 5}, "noise", "it belongs in one of the model's sensors"),
    (model(sensors=[]), "sensors", "sensors"),
    (model(sensors=[{"noise": 1}]), "sensors/0/false_alarms", "is missing"),
    (model(detection_probability=0), "sensors/0/detection_probability", "above 0"),
    (model(noise=[1, 0]), "sensors/0/noise", "is 0, and the scan has no covariances"),
    (model() | CAMERA, "region", "give one of the two"),
    ({"boxes": {"width": 640}}, "boxes/height", "is missing"),
    ({"boxes": {"width": 640, "height": 0}}, "boxes/height", "above 0"),
    ({"boxes": {"width": 1e-300, "height": 1}}, "boxes/width", "rescale the units"),
    (CAMERA | {"sensors": [{"noise": 3}]}, "sensors/0/noise", "give a share of that size"),
    (model(modes=MODES), "modes", "give one of the two"),
    (with_modes([{"velocity_walk": 1}]), "modes/0/duration", "is missing"),
    (with_modes([*MODES, {"velocity_walk": 1, "duration": 0}]), "modes/2/duration", "above 0"),
    (with_modes([*MODES, {"velocity_walk": [1, 2, 3], "duration": 1}]), "modes/2/velocity_walk", "has 3 numbers"),
    (with_modes([*MODES, {"velocity_walk": 1, "duration": 1e50}]), "modes", "times another"),
    (with_modes(MODES * 6), "modes", "from 1 to 10 modes"),
    (model(max_delay=-1), "max_delay", "at least 0"),
    (seen_by(kind="range_bering"), "sensors/0/kind", "did you mean 'range_bearing'"),
    (seen_by(kind="range_bearing", noise=5), "sensors/0/noise", "then the bearing's, in radians"),
    (seen_by(kind="bearing", noise=[1, 0.1]), "sensors/0/noise", "has 2 numbers"),
    (seen_by(kind="range_bearing") | {"region": [[0, 1]] * 3}, "sensors/0/kind", "is for a 2-D region"),
    (seen_by(field_of_view=1) | {"region": [[0, 1]]}, "sensors/0/field_of_view", "region is 1-D"),
    (seen_by(field_of_view=90), "sensors/0/field_of_view", "at most 6.2832"),
    (seen_by(min_range=50, max_range=50), "sensors/0/min_range", "must be below max_range"),
    (CAMERA | {"sensors": [{"resolution": 3}]}, "sensors/0/resolution", "is for points"),
    (CAMERA | {"sensors": [{"kind": "bearing"}]}, "sensors/0/kind", "is for points"),
]


@pytest.mark.parametrize(("fields", "pointer", "words"), BAD_MODELS)
def test_a_bad_model(http, fields, pointer, words):
    with pytest.raises(assocd.InvalidProblemError) as refusal:
        assocd.Tracker(**fields).update([[1, 2]])
    response = http.post("/v1/tracks", json={"model": fields, "scans": [{"detections": [[1, 2]]}]})
    assert response.status_code == 422
    for place, message in (refusal.value.errors[0], response.json()["errors"][0].values()):
        assert place == f"/model/{pointer}"
        assert words in message


def test_a_model_is_given_as_keywords():
    with pytest.raises(assocd.InvalidProblemError, match=r"as in Tracker\(\*\*model\)"):
        assocd.Tracker(model=model())


def test_a_box_has_four_numbers():
    with pytest.raises(
        assocd.InvalidProblemError, match=r"left, top, right and bottom; .* scores or classes in their own"
    ):
        assocd.Tracker(**CAMERA).update([[0, 0, 5, 5, 0.9, 1]])


def test_a_tracker_cannot_wait_for_an_async_client():
    for client in (AsyncClient("http://127.0.0.1:9"), "http://127.0.0.1:9"):
        with pytest.raises(assocd.InvalidProblemError, match=r"must be an assocd\.client\.Client; with asyncio"):
            assocd.Tracker(**model(), client=client)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_measurements": 5}, "/scans/0/detections: more than the limit of 5 measurements"),
        ({"max_tracks": 5}, "/scans/0: would leave more than the limit of 5 tracks"),
        ({"max_hypotheses": 20}, "/scans/0: cannot be associated .*ASSOCD_MAX_HYPOTHESES.*check the model's noise"),
    ],
)
def test_limits_in_process(limit, words):
    scans = [{"detections": np.random.default_rng(0).normal(10, 1, (6, 2))}] * 2
    with pytest.raises(assocd.TooLargeError, match=words):
        run(scans, **model(), limits=assocd.Limits(**limit))
