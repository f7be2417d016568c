"""No single step of writing a large answer, or of freeing a large request, is large."""

import json

import numpy as np
import pytest

import assocd
from assocd.core.budget import Budget, Interrupted
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import chunks
from assocd.wire.documents import encode_result
from assocd.wire.limits import RequestLimits
from tests.servers import crowd

LIMITS = RequestLimits()
EXTRAS = {"include_clusters": True, "best_assignments": 3, "track_ids": [f'"{track}' for track in range(9)]}
PROBLEMS = [{"weights": np.eye(9).tolist()} | EXTRAS, crowd(9) | EXTRAS, {"weights": [], "track_count": 9}]


@pytest.mark.parametrize("size", [1, 4, 20, 100])
def test_the_chunks_make_up_the_same_bytes(monkeypatch, size):
    monkeypatch.setattr(chunks, "_VALUES", size)
    expected = [encode_result(assocd.solve(**problem)) for problem in PROBLEMS]
    assert [Job(json.dumps(each).encode(), SOLVE, LIMITS).run(Budget(LIMITS)) for each in PROBLEMS] == expected
    batch = Job(json.dumps({"problems": PROBLEMS}).encode(), BATCH, LIMITS).run(Budget(LIMITS))
    assert json.loads(batch) == {"results": [{"result": json.loads(each)} for each in expected]}


@pytest.mark.parametrize("problem", [crowd(600), {"weights": [[1] * 400_000]}], ids=["edges", "one long row"])
def test_a_large_answer_is_written_in_small_steps_that_the_deadline_can_stop(monkeypatch, problem):
    body, sizes = json.dumps(problem | {"method": "bp"}).encode(), []
    monkeypatch.setattr(chunks, "encode_result", lambda part: sizes.append(len(text := encode_result(part))) or text)
    assert len(Job(body, SOLVE, LIMITS).run(Budget(LIMITS))) > 5 * max(sizes)

    budget = Budget(LIMITS)
    monkeypatch.setattr(chunks, "encode_result", lambda part: budget.stop() or encode_result(part))
    with pytest.raises(Interrupted):
        Job(body, SOLVE, LIMITS).run(budget)


def test_a_request_is_freed_in_small_steps(monkeypatch):
    class Value:
        def __del__(self):
            steps[-1] += 1

    def count(value, *depth):
        steps.append(0)
        return measure(value, *depth)

    steps, measure = [0], chunks._count
    monkeypatch.setattr(chunks, "_VALUES", 10)
    monkeypatch.setattr(chunks, "_count", count)
    problems = [{"weights": [[Value() for _ in range(width)] for _ in range(90 // width)]} for width in (1, 3, 45)]
    chunks.free_gradually(problems)
    assert sum(steps) == 270
    assert max(steps) <= 10


def test_a_repeat_among_many_ids_is_named():
    ids = [f"t{track}" for track in range(60_000)]
    problem = {"edges": {}, "measurement_count": 0, "track_ids": ids}
    assert assocd.solve(**problem).track_ids == ids
    ids[59_000] = ids[50] = ids[7]
    with pytest.raises(assocd.InvalidProblemError, match="/track_ids/50: 't7' is also the id of track 7"):
        assocd.solve(**problem)
