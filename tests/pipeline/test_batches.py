"""A batch's small problems are solved as one, and the rest share an allowance for sampling."""

import subprocess
import sys
from collections import Counter

import cbor2
import numpy as np
import orjson
import pytest

from assocd.core.budget import BatchTooLargeError, Budget
from assocd.core.errors import AssocdError
from assocd.pipeline import jobs, outcomes
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import cbor
from assocd.wire.documents import error_document
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import read_packed
from benchmarks import crowds
from tests.references import enumerate_marginals


def encode(document):
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def run(problems, **limits):
    limits = RequestLimits(**limits)
    job = jobs.Job(encode({"problems": problems}), BATCH, limits)
    return orjson.loads(job.run(Budget(limits)))["results"], job


def alone(problem, index=0, **limits):
    limits = RequestLimits(**limits)
    try:
        return {"result": orjson.loads(jobs.Job(encode(problem), SOLVE, limits).run(Budget(limits)))}
    except AssocdError as error:
        return {"error": error_document(error, f"/problems/{index}")}


def clusters(job):
    return sum((Counter(outcome.clusters) for outcome in job.outcomes), Counter())


def missed_targets(job):
    return sum(outcome.target_met is False for outcome in job.outcomes)


def small(rng, scale, decades=2):
    n, m = rng.integers(1, 6, 2).tolist()
    sizes = {"weights": (n, m), "miss_weights": n, "clutter_weights": m}
    logs = {name: rng.uniform(-decades, decades, size) for name, size in sizes.items()}
    fields = {name: 10**each if scale == "linear" else each for name, each in logs.items()}
    if scale == "linear":
        fields["weights"] *= rng.random((n, m)) < rng.random()
    return {name: each for name, each in fields.items() if name == "weights" or rng.random() < 0.6} | {"scale": scale}


@pytest.fixture
def singly(monkeypatch):
    """The problems that were not solved in a stack."""
    found, answer = [], outcomes.answer
    monkeypatch.setattr(outcomes, "answer", lambda fields, *rest: found.append(fields) or answer(fields, *rest))
    return found


@pytest.mark.parametrize("decades", [2, 300])
def test_stacked_problems_get_the_answers_that_they_get_alone(singly, decades):
    rng = np.random.default_rng(decades)
    problems = [small(rng, str(rng.choice(["linear", "log", "cost"], p=[0.6, 0.2, 0.2])), decades) for _ in range(600)]
    results, job = run(problems)
    assert not singly
    assert encode(results) == encode([alone(problem) for problem in problems])
    assert clusters(job) == {"exact": sum(each["result"]["cluster_counts"].get("exact", 0) for each in results)}
    for problem, entry in zip(problems[:60], results):
        if problem["scale"] == "linear":
            own = problem.get("miss_weights"), problem.get("clutter_weights")
            expected = enumerate_marginals(problem["weights"], *own)
            np.testing.assert_allclose(entry["result"]["marginals"], expected.pairs, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "odd",
    [
        {"weights": [[1, -1]]},
        {"weights": [[1, 2], [3]]},
        {"weights": [[1], [2, 3], []]},
        {"weights": [[]]},
        {"weights": []},
        {"weights": [1, 2], "miss_weights": [1]},
        {"weights": [[1, 2]], "miss_weights": [0]},
        {"weights": [[1, 2]], "clutter_weights": [0, 0]},
        {"weights": [[1, 2]], "clutter_weights": [1]},
        {"weights": [[1, 2]], "miss_weights": [-1]},
        {"weights": [[1, 2]], "effort": -1},
        {"weights": [[1, 2], [3, 4]], "effort": 0},
        {"weights": [[1, 2], [3, 4]], "method": "bp"},
        {"weights": [[1, -1e300]], "scale": "log"},
        {"weights": [[1, "-Infinity"]], "scale": "log"},
        {"weights": [[1, 2e12]], "scale": "log"},
        {"weights": [[1, 2]], "layout": "miss_first", "track_ids": ["a"]},
        {"weights": np.ones((19, 19))},
        {"target_error": 0},
        7,
    ],
)
def test_an_odd_problem_among_plain_ones_is_answered_as_if_alone(odd):
    shared = {name: odd[name] for name in ("scale", "effort") if type(odd) is dict and name in odd}
    problems = [{"weights": [[1, index], [2, 3]]} | shared for index in range(12)]
    problems[5:5] = [odd]
    assert run(problems)[0] == [alone(problem, index) for index, problem in enumerate(problems)]


def test_only_what_cannot_be_swept_leaves_the_stack(singly):
    problems = [{"weights": np.ones((size, size))} for size in (2, 3, 19, 4, 5, 6, 7)]
    assert [next(iter(each["result"]["cluster_counts"])) for each in run(problems)[0]].count("exact") == 6
    assert [len(fields["weights"]) for fields in singly] == [19]


def test_stacks_count_against_the_limits_once():
    problems = [{"weights": np.ones((size, size))} for size in (2, 3, 19, 4, 5, 6, 7)]
    assert all("result" in entry for entry in run(problems, max_tracks=46, max_pairs=500)[0])
    for limit in ({"max_tracks": 45}, {"max_measurements": 45}, {"max_pairs": 499}):
        with pytest.raises(BatchTooLargeError):
            run(problems, **limit)
    assert [next(iter(entry)) for entry in run(problems, max_pairs=360)[0]].count("error") == 1


def test_stacks_from_cbor_and_from_a_reader(singly):
    rng, limits = np.random.default_rng(0), RequestLimits()
    problems = [small(rng, "linear") for _ in range(200)]
    job = jobs.Job(cbor.dumps({"problems": problems}), BATCH, limits, as_cbor=True)
    answers = cbor2.loads(job.run(Budget(limits), lambda body, decoder, _: read_packed(body, decoder, limits)))
    assert not singly
    each = [jobs.Job(encode(problem), SOLVE, limits, as_cbor=True).run(Budget(limits)) for problem in problems]
    assert answers["results"] == [{"result": cbor2.loads(answer)} for answer in each]


def close_tracks(count):
    rng = np.random.default_rng(0)
    return [crowds.cloud(rng, int(rng.integers(15, 19)), 3, 2, 0.99, 1e-5) for _ in range(count)]


def test_a_thousand_close_groups_all_meet_their_target():
    problems = close_tracks(1_000)
    results, job = run(problems)
    assert missed_targets(job) == 0
    assert clusters(job)["sampled"] > 800
    assert results[::100] == [alone(problem) for problem in problems[::100]]


def test_an_allowance_that_is_too_small_for_all_is_not_spread_thin():
    """It pays for about 35 in full. A 200th of it pays for no sample at all."""
    _, job = run(close_tracks(200), max_operations=2 * 10**8)
    assert 25 <= clusters(job)["sampled"] <= 60
    assert missed_targets(job) <= clusters(job)["refined_bp"] + 2


@pytest.mark.parametrize("hard", [{"target_error": 1e-6}, crowds.cloud(np.random.default_rng(0), 200, 28)])
def test_a_needy_problem_goes_last_and_gets_what_is_left(hard):
    easy = close_tracks(20)
    results, job = run([easy[0] | hard, *easy], max_operations=2 * 10**8)
    assert [entry["result"]["target_met"] for entry in results[1:]] == [True] * 20
    assert {"sampled", "exact"} & set(results[0]["result"]["cluster_counts"])
    assert missed_targets(job) <= 1


def test_a_reader_ranks_problems_without_importing_numba():
    code = "import sys, assocd.wire.reader; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
