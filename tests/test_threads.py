import threading

import pytest

import assocd
from assocd.core.team import Team
from assocd.wire.documents import encode_result
from benchmarks import scenes
from benchmarks.fusion import scenes as fusion

PROBLEMS = {
    "patches": lambda: scenes.grid(45, 45, 0).edge_fields(),
    "blended": lambda: scenes.grid(12, 12, 0, scenes.CLEAN).edge_fields(),
    "sample": lambda: scenes.grid(6, 6, 0).edge_fields() | {"method": "sample"},
    "sensors": lambda: {"weights": fusion.grid(2, 2, 3, fusion.ORDINARY, 0), "method": "sample"},
    "beams": lambda: {"weights": fusion.grid(5, 5, 2, fusion.SHARP, 0), "target_error": 0.02, "best_assignments": 3},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_number_of_threads_gives_the_same_bytes(name):
    fields = PROBLEMS[name]()
    assert len({encode_result(assocd.solve(**fields, threads=threads)) for threads in (1, 2, 5)}) == 1


def test_tasks_run_side_by_side_and_a_helpers_error_is_raised():
    meeting, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def task():
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        Team(1).run([task, task])


@pytest.mark.parametrize("threads", [0, 1.5, "2", True])
def test_threads_is_a_count(threads):
    with pytest.raises(assocd.InvalidProblemError, match="threads"):
        assocd.solve([[1]], threads=threads)
