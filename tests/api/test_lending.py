"""A running job borrows the solver threads that are idle."""

import asyncio
import json
import threading
from concurrent import futures
from unittest.mock import Mock

import numpy as np
import pytest

import assocd
from assocd.api.admission import Admission
from assocd.api.metrics import Metrics
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import SOLVE
from assocd.settings import Settings
from assocd.wire.documents import encode_result


def run(main):
    admission = Admission(Settings(threads=2), Metrics())

    async def serve():
        try:
            return await main(lambda job: asyncio.ensure_future(admission.run_pooled(job, asyncio.Event().wait)))
        finally:
            await admission.close()

    return asyncio.run(serve())


def job_of(work):
    return Mock(run_in_chunks=lambda budget: work(budget) or [], time_limit_ms=None, seconds_waited=0)


@pytest.fixture
def helpers(monkeypatch):
    """For each time that a job asks for help, the helper's future, or None."""
    lend, lent = Admission.lend, []
    monkeypatch.setattr(Admission, "lend", lambda *given: lent.append(lend(*given)) or lent[-1])
    return lent


def test_a_helper_comes_when_idle_and_leaves_for_another_job(helpers):
    together, helping, arrived, finished = threading.Barrier(2, timeout=30), *(threading.Event() for _ in range(3))
    meanwhile = set()

    def first():
        together.wait()
        helping.set()
        assert arrived.wait(30)  # so the second job starts while both threads are in a task

    def later():
        meanwhile.add(threading.current_thread())
        assert not futures.wait(filter(None, helpers), 30).not_done  # so a helper that stayed would get a task

    def long(budget):
        budget.run([first] * 2 + [later] * 20)
        budget.run([later] * 20)
        finished.set()
        return threading.current_thread()

    async def main(start):
        running = start(job_of(long))
        assert await asyncio.to_thread(helping.wait, 30)
        assert await start(job_of(lambda _: arrived.set() or finished.wait(30)))
        assert meanwhile == {await running}
        await start(job_of(lambda budget: budget.run([together.wait] * 2)))  # and it is lent again

    run(main)


def test_help_changes_no_byte(helpers):
    weights = np.random.default_rng(0).uniform(size=(30, 30)).tolist()
    problem = {"weights": weights, "method": "sample", "target_error": 0.005}

    async def main(start):
        return await start(Job(json.dumps(problem).encode(), SOLVE, Settings().limits))

    assert b"".join(run(main)) == encode_result(assocd.solve(**problem))
    assert any(helpers)
