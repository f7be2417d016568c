"""AssocdJPDA against Stone Soup's own exact associator, and against enumeration."""

import copy
import io
import pickle
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from stonesoup.dataassociator.probability import JPDA, JPDAwithEHM2
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser import Hypothesiser
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.serialise import YAML
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import assocd
from assocd.stonesoup import AssocdJPDA, _register_yaml
from examples import stonesoup_tracker as example
from tests.clocks import WorkClock
from tests.references import enumerate_marginals
from tests.servers import KEY

NOW = datetime(2026, 1, 1)
OLD_PICKLE = (
    b"ccopy_reg\n_reconstructor\n(cassocd.stonesoup\nAssocdJPDA\nc__builtin__\nobject\nNtR(dV_property_hypothesiser\nNs"
    b"V_property_url\nNsV_property_method\nVexact\nsV_property_tolerance\nNsV_property_effort\nNs"
    b"V_property_timeout\nF60.0\nsV_property_ca_file\nNsV_property_cert_file\nNsV_property_key_file\nNs"
    b"Vapi_key\nVsesame\nsVlast_result\nNsV_connection\nNsb."
)


@pytest.fixture(params=["in process", "remote"])
def url(request):
    return request.getfixturevalue("server").url if request.param == "remote" else None


def crowd(size, seed=0):
    """Tracks and detections that all contend with one another."""
    rng = np.random.default_rng(seed)
    tracks = [Track([GaussianState(rng.normal(size=4), np.eye(4), NOW)]) for _ in range(size)]
    return tracks, [Detection(rng.normal(size=2), NOW, example.SENSOR) for _ in range(size)]


def table(associations, tracks, detections):
    return np.array([[float(associations[track][each].probability) for each in detections] for track in tracks])


class Listed(Hypothesiser):
    """Gives each track its `entries` of (detection or None, log weight)."""

    def hypothesise(self, track, detections, timestamp, *, entries):
        return MultipleHypothesis(
            [
                SingleProbabilityHypothesis(track.state, each or MissedDetection(), Probability(log, log_value=True))
                for each, log in entries[track]
            ]
        )


@pytest.fixture(scope="module")
def reference():
    scans = example.simulate(seed=2)
    return scans, example.follow(scans, JPDAwithEHM2(example.HYPOTHESISER))


def test_tracker_gives_the_tracks_of_ehm2(url, reference):
    scans, expected = reference
    met = {(bool(tracks), bool(detections)) for tracks, (_, detections) in zip([[], *expected], scans)}
    assert len(met) == 4, "the scans must have every mix of with and without tracks and detections"
    assert len(expected[-1]) >= example.TARGETS
    for found, tracks in zip(example.follow(scans, AssocdJPDA(example.HYPOTHESISER, url)), expected, strict=True):
        np.testing.assert_allclose(found, tracks, rtol=0, atol=1e-8)


def test_example_runs(url):
    command = [sys.executable, example.__file__, *(["--url", url] if url else [])]
    lines = subprocess.check_output(command, text=True).splitlines()
    assert lines[0] == f"{example.TARGETS} tracks after {example.SCANS} scans:"
    assert float(lines[-1].split()[-1]) < 1e-8


def test_weights_far_below_the_smallest_double_are_kept(url):
    tracks, detections = crowd(3)
    logs, miss = np.array([[-2000, -2001, -np.inf], [-900, -901.5, -902], [-1, 0, -3]]), [-2003, -np.inf, -2]
    entries = {track: [*zip(detections, row), (None, log)] for track, row, log in zip(tracks, logs, miss)}
    entries[tracks[1]].pop()  # a track with no hypothesis for a miss must be detected
    found = AssocdJPDA(Listed(), url).associate(set(tracks), set(detections), NOW, entries=entries)
    expected = enumerate_marginals(logs, miss, log_scale=True)
    np.testing.assert_allclose(table(found, tracks, detections), expected.pairs, rtol=1e-11)
    assert not found[tracks[0]][0], "the miss comes first, wherever the hypothesiser put it"
    assert float(found[tracks[0]].get_missed_detection_probability()) == pytest.approx(expected.miss[0], rel=1e-11)


@pytest.mark.parametrize("method", ["auto", "bp", "mcmc"])
def test_order_of_the_input_does_not_move_a_bit(method):
    tracks, detections = crowd(5)
    associator = AssocdJPDA(example.HYPOTHESISER, method=method)
    forwards, backwards = (associator.associate(tracks[::step], detections[::step], NOW) for step in (1, -1))
    assert list(forwards) == list(backwards)
    assert table(forwards, tracks, detections).tolist() == table(backwards, tracks, detections).tolist()


def test_options_reach_the_solver(url):
    scan = *crowd(6), NOW
    associator = AssocdJPDA(example.HYPOTHESISER, url, method="bp", tolerance=1e-10)
    associator.associate(*scan)
    assert associator.last_result.cluster_counts == {"bp": 1}
    assert associator.last_result.deviation_bound <= 1e-10
    associator.tolerance = 1e-300
    with pytest.warns(RuntimeWarning, match="did not converge"):
        associator.associate(*scan)
    associator.method, associator.effort = "exact", 0
    with pytest.raises(assocd.TooCostlyError):
        associator.associate(*scan)


def test_a_tracker_warns_of_a_missed_target_and_goes_on(url):
    """A formation of thirty is too wide for an exact answer, and no effort is allowed for improving on BP."""
    tracks, detections = crowd(30)
    for track in tracks:
        track.state.timestamp = NOW - timedelta(seconds=1)
    associator = AssocdJPDA(example.HYPOTHESISER, url, effort=0)
    initiator = SimpleMeasurementInitiator(tracks[0].state, example.SENSOR)
    scans = [(NOW, set(detections)), (NOW + timedelta(seconds=1), set())]
    tracker = iter(MultiTargetMixtureTracker(initiator, UpdateTimeStepsDeleter(6), scans, associator, example.UPDATER))
    tracker.tracks.update(tracks)
    with pytest.warns(RuntimeWarning, match="missed its target_error"):
        next(tracker)
    assert associator.last_result.target_met is False
    assert associator.last_result.error_estimate > 0.01
    next(tracker)
    assert associator.last_result.target_met
    assert {len(track) for track in tracks} == {3}


def test_a_met_target_holds(url):
    tracks, detections = crowd(6)
    associator = AssocdJPDA(example.HYPOTHESISER, url, method="sample", target_error=0.01)
    found, exact = (
        table(each.associate(tracks, detections, NOW), tracks, detections)
        for each in (associator, JPDAwithEHM2(example.HYPOTHESISER))
    )
    assert associator.last_result.target_met
    assert 1e-6 < np.abs(found - exact).max() <= 0.01


def run(program, *arguments):
    start = "import sys\nfrom tests.stonesoup.test_associator import NOW, AssocdJPDA, crowd, example\n"
    command = [sys.executable, "-c", start + program, *arguments]
    return subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2]).strip()


WARM_AFTER_AN_EMPTY_SCAN = """
import copy, warnings
from numba.core.dispatcher import Dispatcher
def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("assocd")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return sum(len(kernel.signatures) for kernel in kernels)
warnings.simplefilter("ignore")
associator = AssocdJPDA(copy.copy(example.HYPOTHESISER), effort=0.01)
associator.associate(set(), set(), NOW)
before, methods = loaded(), set()
for size, density in [(2, 1e-3), (30, 1e-3), (3, 1e-300), (30, 1e-300)]:
    associator.hypothesiser.clutter_spatial_density = density
    associator.associate(*crowd(size), NOW)
    methods |= associator.last_result.cluster_counts.keys()
print(loaded() - before, len(methods) > 1)
"""


def test_no_scan_after_the_first_loads_a_kernel():
    assert run(WARM_AFTER_AN_EMPTY_SCAN) == "0 True"


def test_calling_a_server_takes_the_fast_path_without_numba(server):
    program = """
associator = AssocdJPDA(example.HYPOTHESISER, sys.argv[1])
print(len(associator.associate(*crowd(3), NOW)), associator.last_slow_reason, "numba" in sys.modules)
"""
    assert run(program, server.url) == "3 None False"


def test_key_is_sent_and_never_shown(locked_server):
    scan = *crowd(2), NOW
    associator = AssocdJPDA(example.HYPOTHESISER, locked_server.url, api_key="wrong")
    with pytest.raises(assocd.UnauthorizedError):
        associator.associate(*scan)
    associator.api_key = KEY
    assert associator.associate(*scan).keys() == set(scan[0])
    assert KEY not in repr(associator)


def test_copies_of_a_connected_associator_work(server):
    tracks, detections = crowd(3)
    associator = AssocdJPDA(example.HYPOTHESISER, server.url, method="exact")
    expected = table(JPDA(example.HYPOTHESISER).associate(tracks, detections, NOW), tracks, detections)
    associator.associate(tracks, detections, NOW)
    for twin in (copy.deepcopy(associator), pickle.loads(pickle.dumps(associator))):
        np.testing.assert_allclose(table(twin.associate(tracks, detections, NOW), tracks, detections), expected)


def test_a_pickle_from_before_target_error_works():
    tracks, detections = crowd(3)
    associator = pickle.loads(OLD_PICKLE)
    assert (associator.method, associator.api_key, associator.last_slow_reason) == ("exact", "sesame", None)
    associator.hypothesiser = example.HYPOTHESISER
    found, expected = (each.associate(tracks, detections, NOW) for each in (associator, JPDA(example.HYPOTHESISER)))
    np.testing.assert_allclose(table(found, tracks, detections), table(expected, tracks, detections))
    assert "target_error=None" in repr(associator)


def test_yaml_keeps_all_but_the_key():
    tracks, detections = crowd(3)
    associator, yaml, text = AssocdJPDA(example.HYPOTHESISER, method="bp", api_key="sesame"), YAML(), io.StringIO()
    _register_yaml(yaml)
    yaml.dump(associator, text)
    assert "sesame" not in text.getvalue()
    loaded = yaml.load(text.getvalue())
    found, expected = (each.associate(tracks, detections, NOW) for each in (loaded, associator))
    np.testing.assert_allclose(table(found, tracks, detections), table(expected, tracks, detections))


def test_unfit_hypothesisers_are_named():
    tracks, detections = crowd(1)
    distances = DistanceHypothesiser(example.PREDICTOR, example.UPDATER, Mahalanobis())
    with pytest.raises(assocd.InvalidProblemError, match="PDAHypothesiser"):
        AssocdJPDA(distances).associate(tracks, detections, NOW)
    with pytest.raises(assocd.InvalidProblemError, match="two for a miss"):
        AssocdJPDA(Listed()).associate(tracks, detections, NOW, entries={tracks[0]: [(None, 0), (None, -1)]})


def test_missing_stone_soup_names_the_extra():
    program = "import sys; sys.modules['stonesoup'] = None; import assocd.stonesoup"
    last = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr.splitlines()[-1]
    assert last.startswith("ImportError")
    assert 'pip install ".[stonesoup]"' in last


def test_a_nan_detection_is_named_with_its_track(url):
    tracks, detections = crowd(2)
    broken = Detection([1.5, np.nan], NOW, example.SENSOR)
    hypothesiser = copy.copy(example.HYPOTHESISER)
    hypothesiser.include_all = True
    with pytest.raises(assocd.InvalidProblemError, match=rf"track {tracks[0].id}.*the detection \[1.5, nan\].*drop"):
        AssocdJPDA(hypothesiser, url).associate(tracks[:1], {*detections, broken}, NOW)
    with pytest.raises(assocd.InvalidProblemError, match=r"a track, at .*the detection \[1.5, nan\]"):
        AssocdJPDA(hypothesiser, url).associate([tracks[0].state], {*detections, broken}, NOW)


@pytest.mark.parametrize("place", ["in process", "remote"])
def test_a_time_limit_is_taken_and_warned_of(request, monkeypatch, place):
    WorkClock(monkeypatch, pace=100)
    url = request.getfixturevalue("clocked_server").url if place == "remote" else None
    tracks, detections = crowd(6)
    associator = AssocdJPDA(example.HYPOTHESISER, url, time_limit_ms=20_000)
    associator.associate(tracks, detections, NOW)
    assert associator.last_result.time_limit_reached is False
    associator.method, associator.target_error = "sample", 1e-6
    with pytest.warns(RuntimeWarning, match="reached its time_limit_ms"):
        associator.associate(tracks, detections, NOW)
    assert associator.last_result.time_limit_reached
