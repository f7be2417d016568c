"""`time_limit_ms`, on clocks that the tests control."""

import contextlib
import math
import subprocess
import sys
from dataclasses import replace
from functools import cache, partial

import numpy as np
import orjson
import pytest
from scipy.linalg import block_diag

import assocd
from assocd.core import clock
from assocd.core.budget import Budget
from assocd.core.deadline import CLOCK, LATE, UNTIL
from assocd.core.methods import ANYTIME, METHODS
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH
from assocd.solvers.bp.contraction import iteration_bounds
from assocd.solvers.exact import sweep
from assocd.wire.documents import encode_result
from assocd.wire.limits import RequestLimits
from benchmarks import crowds, scenes
from benchmarks.deadlines.kinds import largest_error
from benchmarks.fusion import kinds
from benchmarks.fusion import scenes as fusion
from tests.clocks import LeapingClock, WorkClock
from tests.problems import FORMS

CLOSE = crowds.cloud(np.random.default_rng(0), 18, 3, 2, 0.99, 1e-5)
CLEAN = crowds.cloud(np.random.default_rng(1), 17, 3, 2, 0.999, 1e-6)
SENSORS = fusion.grid(3, 3, 2, fusion.ORDINARY, 1, spacing=2.2)
PROBLEMS = {
    "close": CLOSE,
    "described and ranked": CLOSE | {"include_clusters": True, "best_assignments": 3},
    "several clusters": {"weights": block_diag(*[1e7 * CLOSE["weights"]] * 2, [[1e6, 9e5], [9e5, 1e6]], [[3, 4]])},
    "all assigned": crowds.cloud(np.random.default_rng(2), 18, 3, 2, 1),
    "no gate": crowds.cloud(np.random.default_rng(0), 60, 40, gate=math.inf),
    "swept after all": CLOSE | {"target_error": 0.002},
    "sampled": CLOSE | {"method": "sample"},
    "joint": {"multisensor": SENSORS},
    "joint, fitted and ranked": {"multisensor": replace(SENSORS, posterior="set"), "best_assignments": 3},
    "sequential": {"multisensor": replace(SENSORS, fusion="sequential", posterior="set")},
    "lists, sampled": fusion.as_hypotheses(SENSORS) | {"method": "sample"},
    "lists, all assigned": kinds.all_assigned(0, 3) | {"method": "sample"},
}


@cache
def truth(name):
    return assocd.solve(**PROBLEMS[name] | {"method": "exact", "effort": 10, "best_assignments": 0})


def without_flag(result):
    return encode_result(replace(result, time_limit_reached=None))


def assert_whole(result, within):
    """Each track's and each measurement's probabilities sum to 1."""
    assert b"null" not in encode_result(result)
    if result.edges is None:
        by_track, by_measurement = result.marginals.sum(axis=1), result.marginals.sum(axis=0)
        np.testing.assert_allclose(by_track + result.miss_probabilities, 1, rtol=0, atol=1e-9)
    else:
        size = result.clutter_probabilities.size
        by_measurement = np.bincount(result.edges.measurements, result.edges.probabilities, size)
    np.testing.assert_allclose(by_measurement + result.clutter_probabilities, 1, rtol=0, atol=within)
    assert min(result.miss_probabilities.min(), result.clutter_probabilities.min()) >= 0


def test_kernels_read_the_clock_that_python_reads():
    for ahead, late in ((-1, 1), (600 * 10**9, 0)):
        meter = Budget(assocd.Limits()).meter
        meter[CLOCK], meter[UNTIL] = clock.CLOCK.address, clock.CLOCK.now() + ahead
        iteration_bounds(np.full((2, 1), 9.0), 1e-3, meter)
        assert meter[LATE] == late


@pytest.mark.parametrize("fields", [*PROBLEMS.values(), *FORMS.values()], ids=[*PROBLEMS, *FORMS])
def test_a_limit_that_is_not_reached_changes_no_byte(monkeypatch, fields):
    ticking = LeapingClock(monkeypatch)
    plain = assocd.solve(**fields)
    assert (plain.time_limit_reached, ticking.reads) == (None, 0)
    timed = assocd.solve(**fields, time_limit_ms=1e6)
    assert timed.time_limit_reached is False
    assert without_flag(timed) == encode_result(plain)


@pytest.mark.parametrize("leap", [0.9, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_wherever_the_time_runs_out_the_answer_is_whole_and_honest(monkeypatch, name, leap):
    leaping, fields, limit = LeapingClock(monkeypatch), PROBLEMS[name], 2_000
    whole = without_flag(assocd.solve(**fields, time_limit_ms=limit))
    reads, results = leaping.reads, []
    for at in np.unique(np.geomspace(1, reads, 60).round().tolist() + np.linspace(1, reads, 40).round().tolist()):
        leaping.forget()
        leaping.leap(at, leap * limit)
        with contextlib.suppress(assocd.DeadlineExceededError):
            results.append(assocd.solve(**fields, time_limit_ms=limit))
    assert sum(result.time_limit_reached for result in results) >= 3
    covered = []
    for result in results:
        assert result.time_limit_reached or without_flag(result) == whole
        # Where nothing may be left out, the consistency step has no quick way to end.
        assert_whole(result, 0.5 if name == "all assigned" else 1e-9)
        assert len(result.best_assignments or ()) >= ("best_assignments" in fields)
        if result.error_estimate is not None:
            error = largest_error(result, truth(name))
            covered.append(error <= result.error_estimate + 1e-9)
            assert error <= (1 if result.error_bound is None else result.error_bound) + 1e-9
    assert sum(covered) >= 0.95 * len(covered)


@pytest.mark.parametrize("pace", [0.5, 1, 4])
@pytest.mark.parametrize("name", ["close", "several clusters", "sampled", "joint", "lists, sampled"])
def test_an_answer_is_on_time_and_better_for_more_time(monkeypatch, name, pace):
    working, estimates = WorkClock(monkeypatch, pace), []
    for limit in pace * np.array([8, 40, 200]):
        request = PROBLEMS[name] | {"target_error": 0.001, "time_limit_ms": limit}
        *_, (result, taken) = (working.time(partial(assocd.solve, **request)) for _ in range(3))  # it learns the pace
        assert taken <= 1.1 * limit + pace
        assert result.exact or (result.time_limit_reached and taken > limit / 2)
        assert largest_error(result, truth(name)) <= result.error_estimate + 1e-9
        estimates.append(result.error_estimate)
    assert estimates[2] <= min(estimates[0] / 2, estimates[1], 0.03)


STALLED = {
    "patches after BP was cut off": {
        "weights": 1e3 * np.random.default_rng(0).random((100, 100)) ** 8,
        "target_error": 1,
    },
    "a first guess that is certain and wrong": {
        "weights": 1e4 * np.array([[1, -9, -2, 0], [2, 1, 0, 2], [-9, 1, -1, -2], [1, -9, -9, 1]]),
        "scale": "log",
        "max_iterations": 1,
        "effort": 0,
    },
}


@pytest.mark.parametrize("stall", [0.3, 2])
@pytest.mark.parametrize("name", STALLED)
def test_after_a_stall_at_any_moment_the_answer_is_finite_and_consistent(monkeypatch, name, stall):
    leaping, fields, late = LeapingClock(monkeypatch), STALLED[name] | {"time_limit_ms": 2_000}, 0
    assocd.solve(**fields)
    for at in range(1, leaping.reads):
        leaping.forget()
        leaping.leap(at, stall * 2_000)
        with contextlib.suppress(assocd.DeadlineExceededError):
            assert_whole(result := assocd.solve(**fields), 1e-9)
            late += result.time_limit_reached
    assert late


def test_the_work_stops_at_the_target(monkeypatch):
    result, taken = WorkClock(monkeypatch).time(lambda: assocd.solve(**CLOSE, time_limit_ms=1_000))
    assert (result.target_met, result.time_limit_reached) == (True, False)
    assert taken < 20


def test_a_limit_takes_the_place_of_the_default_allowance(monkeypatch):
    LeapingClock(monkeypatch)
    assert not assocd.solve(**CLEAN, effort=0.001).target_met
    assert assocd.solve(**CLEAN, effort=0.001, time_limit_ms=1e6).target_met


def test_the_time_goes_where_the_estimate_is_worst(monkeypatch):
    """Alike but for their size, the larger takes more steps to the same estimate. Neither can be swept."""
    blocks = [crowds.cloud(np.random.default_rng(0), n, n**0.5, 2, 0.99, 1e-5)["weights"] for n in (30, 90)]
    request = {"method": "sample", "target_error": 1e-4, "include_clusters": True, "time_limit_ms": 150}
    result, _ = WorkClock(monkeypatch).time(lambda: assocd.solve(1e7 * block_diag(*blocks, [[1e-7]]), **request))
    small, large, lone = (cluster.error_estimate for cluster in result.clusters)
    assert max(small, large, lone) < 1.4 * min(small, large)


@pytest.mark.parametrize("method", ["bp", "bp_plain"])
def test_bp_that_is_cut_short_keeps_its_bound(monkeypatch, method):
    grid, chain = scenes.grid(5, 5, 0, scenes.HIGH_DETECTION).dense(), 9 * (np.eye(40) + np.eye(40, k=1))
    leaping = LeapingClock(monkeypatch)
    for weights in (block_diag(grid, grid[::-1]), chain):
        leaping.leap(None)
        fixed_point = assocd.solve(weights, method=method, tolerance=1e-10, time_limit_ms=1e3)
        reads, bounds = leaping.reads, set()
        for at in range(reads):
            leaping.leap(at, 2e3)
            with contextlib.suppress(assocd.DeadlineExceededError):
                result = assocd.solve(weights, method=method, tolerance=1e-10, time_limit_ms=1e3)
                assert largest_error(result, fixed_point) <= result.deviation_bound + 1e-10
                assert result.converged or result.time_limit_reached
                assert (result.error_bound is not None) == (weights is chain)
                bounds.add(result.deviation_bound)
        assert sum(1e-10 < bound < 0.1 for bound in bounds) >= 3


def test_a_sweep_that_cannot_finish_is_not_begun(monkeypatch):
    working, begun = WorkClock(monkeypatch), []
    monkeypatch.setattr(sweep, "_sweep", lambda *given, kernel=sweep._sweep: begun.append(given[2]) or kernel(*given))
    weights = block_diag(np.ones((13, 13)), np.ones((3, 3)))
    assert assocd.solve(weights).exact
    result, _ = working.time(lambda: assocd.solve(weights, time_limit_ms=2))
    assert (begun[-1]["cell_bytes"] > 0).tolist() == [False, True]
    assert (result.time_limit_reached, result.cluster_counts["exact"]) == (True, 1)

    refusal, taken = working.time(lambda: assocd.solve(np.ones((20, 20)), method="exact", time_limit_ms=50))
    assert 'raise it, or use method "auto"' in refusal.detail
    assert (len(begun), taken < 1) == (2, True)


def test_a_slow_machine_is_learned(monkeypatch):
    working, weights = WorkClock(monkeypatch, 8), np.ones((13, 13))
    times = [working.time(lambda: assocd.solve(weights, time_limit_ms=10))[1] for _ in range(4)]
    assert times[0] > 11 > max(times[2:])  # this clock counts a sweep in full as soon as it is begun


def test_chains_that_have_hardly_run_claim_little(monkeypatch):
    """Round a heavy ring they all stay where they start, and agree."""
    ring = 1e9 * (np.eye(300) + 0.5 ** (1 / 300) * np.roll(np.eye(300), 1, axis=1))
    working, estimates = WorkClock(monkeypatch), []
    for limit in np.geomspace(0.5, 12, 25):
        result, _ = working.time(partial(assocd.solve, ring, method="sample", time_limit_ms=limit))
        if isinstance(result, assocd.Result):
            assert abs(result.marginals[0, 0] - 2 / 3) <= result.error_estimate
            estimates.append(result.error_estimate)
    assert estimates[0] == 1 > estimates[-1]


@pytest.mark.parametrize("method", sorted(METHODS.keys() - ANYTIME))
def test_a_method_without_an_early_answer_is_refused(monkeypatch, method):
    request = {"method": method, "lmipda_detection_probability": 0.5, "time_limit_ms": 1e3}
    leaping, weights = LeapingClock(monkeypatch), np.arange(1.0, 17).reshape(4, 4)
    assert assocd.solve(weights, **request).time_limit_reached is False
    leaping.leap(leaping.reads - 3, 2e3)
    with pytest.raises(assocd.DeadlineExceededError, match=r'/time_limit_ms: 1000 ms is too short.*use method "auto"'):
        assocd.solve(weights, **request)


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"weights": np.ones((2_000, 2_000))}, "reading this problem; raise it, or send a smaller"),
        ({"weights": [[1.0] * 500] * 500}, "reading this problem"),
        ({"weights": np.ones((600, 600))}, "splitting this problem"),
        ({"multisensor": fusion.grid(6, 6, 4, fusion.ORDINARY, 0)}, 'use fusion: "sequential"'),
    ],
)
def test_a_refusal_is_prompt_and_says_what_to_change(monkeypatch, fields, says):
    refusal, taken = WorkClock(monkeypatch).time(lambda: assocd.solve(**fields, time_limit_ms=2))
    assert says in refusal.detail
    assert (refusal.errors[0].pointer, taken < 6) == ("/time_limit_ms", True)


@pytest.mark.parametrize("limit", [0, -1, math.nan, math.inf, "10", True])
def test_a_limit_must_be_a_positive_number(limit):
    with pytest.raises(assocd.InvalidProblemError, match="/time_limit_ms: must be a finite number above 0"):
        assocd.solve([[1]], time_limit_ms=limit)


LOADING_IS_SLOW = """
import assocd, ctypes, numpy, sys
from assocd.core import clock
loaded = []
sys.addaudithook(lambda event, details: event == "open" and str(details[0]).endswith(".kernel") and loaded.append(1))
def now(_=None):
    return 10**9 * (1 + len(loaded))
in_c = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(now)
clock.CLOCK = clock.Clock(now, ctypes.cast(in_c, ctypes.c_void_p).value)
print(assocd.solve(numpy.ones((30, 30)), time_limit_ms=200).cluster_counts)
assert loaded
"""


def test_loading_kernels_does_not_count():
    """On this clock each kernel takes a second to load, so without a warm-up the call would be refused."""
    assert "refined_bp" in subprocess.check_output([sys.executable, "-c", LOADING_IS_SLOW], text=True)


def batch(problems, **fields):
    body, limits = orjson.dumps({"problems": problems, **fields}, option=orjson.OPT_SERIALIZE_NUMPY), RequestLimits()
    return orjson.loads(Job(body, BATCH, limits).run(Budget(limits)))["results"]


ENDLESS = crowds.cloud(np.random.default_rng(0), 30, 4, 2, 0.99, 1e-5) | {"target_error": 1e-4}
SMALL = {"weights": [[1, 2]]}


@pytest.mark.parametrize("each", [False, True])
def test_a_batch_shares_its_time(monkeypatch, each):
    limit = {"time_limit_ms": 100}
    request = {"problems": [ENDLESS | limit] * 5} if each else {"problems": [ENDLESS] * 5, **limit}
    results, taken = WorkClock(monkeypatch).time(lambda: batch(**request))
    estimates = [entry["result"]["error_estimate"] for entry in results]
    assert 85 < taken <= 111
    assert max(estimates) < min(0.05, 2 * min(estimates))


def test_what_easy_problems_leave_goes_to_one_that_came_before_them(monkeypatch):
    lone = {"edges": {"tracks": [0], "measurements": [0], "weights": [1]}, "track_count": 99, "measurement_count": 1}
    results, _ = WorkClock(monkeypatch).time(lambda: batch([CLOSE, *[lone] * 60], time_limit_ms=40))
    assert (results[0]["result"]["target_met"], results[0]["result"]["time_limit_reached"]) == (True, False)


def test_stacked_and_untimed_problems_say_whether_they_had_a_limit(monkeypatch):
    LeapingClock(monkeypatch)
    results = batch([SMALL | {"time_limit_ms": 5}] * 7 + [SMALL] * 7 + [SMALL | {"time_limit_ms": 0}])
    assert [entry["result"].get("time_limit_reached") for entry in results[:-1]] == [False] * 7 + [None] * 7
    assert results[-1]["error"]["errors"][0]["pointer"] == "/problems/14/time_limit_ms"
    assert results[0] == batch([SMALL], time_limit_ms=5)[0]


def test_wherever_the_time_of_a_batch_runs_out_each_problem_has_an_entry(monkeypatch):
    leaping, problems, codes = LeapingClock(monkeypatch), [SMALL] * 8 + [CLOSE, {"weights": [[-1]]}], set()
    whole = batch(problems, time_limit_ms=1e3)
    for at in range(leaping.reads):
        leaping.leap(at, 2e3)
        with contextlib.suppress(assocd.DeadlineExceededError):
            for entry, expected in zip(batch(problems, time_limit_ms=1e3), whole, strict=True):
                codes.add(code := entry["error"]["code"] if "error" in entry else entry["result"]["time_limit_reached"])
                assert code in (True, "deadline_exceeded") or entry == expected
    assert codes == {False, True, "deadline_exceeded", "invalid_problem"}


@pytest.mark.parametrize("limit", [0, "soon", [1, 2]])
def test_a_batch_with_a_bad_limit_is_refused(limit):
    with pytest.raises(assocd.InvalidProblemError, match="/time_limit_ms: must be"):
        batch([SMALL], time_limit_ms=limit)
