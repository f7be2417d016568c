"""Requests with and without a short time limit share a worker's threads, memory and processor."""

import asyncio
import json
import os
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import pytest

from assocd.api.admission import Admission
from assocd.api.metrics import Metrics
from assocd.api.priority import Priority
from assocd.api.room import Room
from assocd.core.budget import Budget, Interrupted, NoRoom
from assocd.core.errors import DeadlineExceededError, OverloadedError
from assocd.core.team import Team, start_thread
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.settings import Settings
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import read_packed
from tests.problems import FORMS, plain
from tests.servers import SMALL, SMALL_MARGINALS, crowd

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives each thread its own niceness")
URGENT = 1_000
SIZE_LIMITS = ["max_pairs", "max_tracks", "max_measurements", "max_hypotheses", "max_assignment_entries"]
SIZE_LIMITS += ["max_table_bytes", "max_body_bytes", "max_body_values"]


def serving(main, **settings):
    """Run `main(admission, start)`, where `start(job)` gives a task for the job's answer."""

    async def serve():
        admission = Admission(Settings(**settings), Metrics())
        try:
            async with asyncio.timeout(60):
                return await main(
                    admission, lambda job: asyncio.ensure_future(admission.run_pooled(job, asyncio.Event().wait))
                )
        finally:
            await admission.close()

    return asyncio.run(serve())


def job_of(work, limit=None):
    return Mock(run_in_chunks=lambda budget, *_: [work(budget)], time_limit_ms=limit, seconds_waited=0, is_parsed=True)


def real_job(document, route=SOLVE):
    return Job(json.dumps(document).encode(), route, RequestLimits())


class Holder:
    """Work that announces a size, and keeps its thread until it is released or stopped."""

    def __init__(self, size=0.0):
        self.size, self.holds, self.release = size, threading.Event(), threading.Event()

    def __call__(self, budget):
        budget.occupy("max_table_bytes", self.size * budget.limits.max_table_bytes)
        self.holds.set()
        while not self.release.wait(0.002):
            budget.check()

    async def holding(self):
        while not self.holds.is_set():
            await asyncio.sleep(0.002)


@pytest.mark.parametrize("limit", [None, URGENT])
def test_a_refused_thread_is_an_overload_that_passes(monkeypatch, limit):
    async def main(admission, start):
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError("can't start new thread")))
            for _ in range(50):
                with pytest.raises(OverloadedError, match="start a thread"):
                    await start(job_of(Mock(), limit))
                assert admission.lend(unwanted) is None
        together = threading.Barrier(2, timeout=30)
        await start(job_of(lambda budget: budget.run([together.wait] * 2), limit))
        unwanted.assert_not_called()

    unwanted = Mock()
    serving(main)


def test_a_job_that_gets_only_one_thread_is_solved_on_it(monkeypatch):
    really_start = threading.Thread.start

    def start_from_the_loop_only(thread):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("can't start new thread")
        really_start(thread)

    async def main(_, start):
        return await start(real_job(SMALL))

    monkeypatch.setattr(threading.Thread, "start", start_from_the_loop_only)
    assert json.loads(b"".join(serving(main)))["marginals"] == SMALL_MARGINALS


@pytest.mark.parametrize(("crowding", "other"), [(None, URGENT), (URGENT, None)])
def test_a_full_queue_of_one_kind_does_not_shut_out_the_other(crowding, other):
    async def main(_, start):
        holder = Holder()
        queued = [start(job_of(holder, crowding)) for _ in range(4)]
        with pytest.raises(OverloadedError, match="ASSOCD_MAX_QUEUE_REQUESTS"):
            await start(job_of(holder, crowding))
        assert await start(job_of(lambda _: "answer", other)) == ["answer"]
        holder.release.set()
        await asyncio.gather(*queued)

    serving(main, max_queue_requests=2)


@pytest.mark.parametrize("is_shared", [False, True])
def test_urgent_jobs_take_turns_on_a_shared_server_but_each_starts_within_its_limit(monkeypatch, is_shared):
    async def main(_, start):
        if is_shared:
            await start(job_of(Mock()))
        holders = [Holder() for _ in range(3)]
        answers = [start(job_of(holder, limit)) for holder, limit in zip(holders, (URGENT, URGENT, 10))]
        await asyncio.sleep(0)
        assert shown.call_args.args == ((2, 1) if is_shared else (3, 0))  # running and queued
        await holders[1].holding()  # although no other has ended
        for holder in holders:
            holder.release.set()
        await asyncio.gather(*answers)
        assert shown.call_args.args == (0, 0)

    monkeypatch.setattr("assocd.api.admission.usable_cores", lambda: 1)
    monkeypatch.setattr(Metrics, "show_jobs", shown := Mock())
    serving(main, threads=1)


def test_a_limit_that_went_on_waiting_for_a_turn_names_the_wait(monkeypatch):
    async def main(_, start):
        await start(job_of(Mock()))
        first = start(job_of(holder := Holder(), URGENT))
        late = job_of(Mock(side_effect=DeadlineExceededError("too short for reading")), URGENT)
        late.seconds_waited = 0.6
        with pytest.raises(DeadlineExceededError, match="1000 ms is too short for the wait for a turn"):
            await start(late)
        holder.release.set()
        await first

    monkeypatch.setattr("assocd.api.admission.usable_cores", lambda: 1)
    serving(main, threads=1)


def test_no_helper_outlives_a_list_of_tasks_that_fails():
    together, ended, order = threading.Barrier(3, timeout=30), [], {}

    def task():
        together.wait()
        if order.get(threading.current_thread()) == 0:
            raise NoRoom
        if threading.current_thread() in order:
            time.sleep(0.1)
            ended.append(True)

    def lend(work):
        place = len(lent)
        lent.append(start_thread(lambda: order.update({threading.current_thread(): place}) or work(lambda: False)))
        return lent[-1]

    lent = []
    with pytest.raises(NoRoom):
        Team(2, lend).run([task] * 3)
    assert ended


@pytest.mark.parametrize("is_batch", [False, True])
def test_an_urgent_job_is_refused_memory_that_others_hold(is_batch):
    """A million pairs are a fifth of the limit. One solver thread leaves a quarter to urgent jobs."""
    problem = crowd(1_000) | {"method": "baa"}
    document = {"problems": [SMALL, problem]} if is_batch else problem

    async def main(_, start):
        held = [start(job_of(full := Holder(1))), start(job_of(slight := Holder(0.1), URGENT))]
        await asyncio.gather(full.holding(), slight.holding())
        with pytest.raises(OverloadedError, match="memory"):
            await start(real_job(document | {"time_limit_ms": URGENT}, BATCH if is_batch else SOLVE))
        slight.release.set()
        await held[1]
        assert await start(job_of(lambda budget: budget.occupy("max_pairs", 10**6), URGENT))
        full.release.set()
        await held[0]

    serving(main, threads=1)


@pytest.mark.parametrize(("lowered", "fitting"), [(SIZE_LIMITS[:1], 12), (SIZE_LIMITS, 1)], ids=["one", "all"])
def test_only_all_the_size_limits_together_lower_the_room(lowered, fitting):
    """Each job has a tenth of the default's pairs, and one thread gives room for 1.25 times the largest request."""
    limits = RequestLimits(**{name: getattr(RequestLimits, name) // 10 for name in lowered})
    room = Room(1, limits)

    def grow():
        budget = Budget(limits)
        budget.make_room = partial(room.take, object())
        budget.claim("max_pairs", 500_000, "edges")

    for _ in range(fitting):
        grow()
    with pytest.raises(NoRoom):
        grow()


def test_a_job_without_a_limit_waits_for_memory_and_keeps_its_place():
    async def main(_, start):
        first = start(job_of(urgent := Holder(1), URGENT))
        await urgent.holding()
        second = start(job_of(patient := Holder(1)))
        with suppress(OverloadedError):  # which comes as soon as the second has asked
            while True:
                await start(job_of(lambda budget: budget.occupy("max_pairs", 10**5), URGENT))
        assert not patient.holds.is_set()
        urgent.release.set()
        await patient.holding()
        patient.release.set()
        await asyncio.gather(first, second)

    serving(main, threads=1)


def test_a_queued_job_does_not_start_while_too_many_answers_are_unread():
    async def main(admission, start):
        holder = Holder()

        async def first():
            await admission.run_pooled(job_of(holder), asyncio.Event().wait)
            admission.hold(answers=1 << 30)

        running, queued = asyncio.ensure_future(first()), start(job_of(Mock()))
        await holder.holding()
        holder.release.set()
        with pytest.raises(OverloadedError, match="ASSOCD_MAX_QUEUE_BYTES"):
            await queued
        await running

    serving(main, threads=1)


def test_urgent_jobs_share_as_many_readers_as_there_are_threads():
    async def main(admission, start):
        holder = Holder()
        admission.readers.read = lambda _body, _decoder, budget: holder(budget)
        body = json.dumps(SMALL | {"time_limit_ms": URGENT}).encode().ljust(400_000)
        first = start(Job(body, SOLVE, RequestLimits()))
        await holder.holding()
        with pytest.raises(OverloadedError, match="parse large bodies"):
            await start(Job(body, SOLVE, RequestLimits()))
        holder.release.set()
        await asyncio.gather(first, return_exceptions=True)

    serving(main, threads=1)


def nicenesses(budget):
    """Of the job's thread and of a helper, above the test's own."""
    together, found = threading.Barrier(2, timeout=30), []
    budget.run([lambda: found.append(os.nice(0) - os.getpriority(os.PRIO_PROCESS, os.getpid())) or together.wait()] * 2)
    return found


def until_lowered(budget):
    while os.nice(0) == os.getpriority(os.PRIO_PROCESS, os.getpid()):
        budget.check()
        time.sleep(0.001)


@on_linux
def test_a_short_limit_lowers_running_solves_and_their_helpers_but_nothing_else(monkeypatch):
    async def main(admission, start):
        assert await start(job_of(lambda budget: time.sleep(0.05) or nicenesses(budget))) == [[0, 0]]
        holder = Holder()
        running = start(job_of(lambda budget: holder(budget) or until_lowered(budget) or nicenesses(budget)))
        await holder.holding()
        admission.run_inline(real_job(SMALL | {"time_limit_ms": URGENT}))
        holder.release.set()
        assert await running == [[3, 3]]
        for limit in (URGENT, 20_000):
            assert await start(job_of(lambda budget: time.sleep(0.05) or nicenesses(budget), limit)) == [[0, 0]]
        parsing, job = [], job_of(until_lowered)
        job.parse = lambda budget, _: time.sleep(0.05) or parsing.extend(nicenesses(budget))
        await start(job)
        assert parsing == [0, 0]

    monkeypatch.setattr("assocd.api.priority._LEAST_SHARE", 1e-9)
    serving(main, niceness=3)


@on_linux
def test_no_solve_is_lowered_while_urgent_jobs_take_every_core(monkeypatch):
    async def main(admission, start):
        admission.run_inline(real_job(SMALL | {"time_limit_ms": URGENT}))
        urgent = start(job_of(holder := Holder(), URGENT))
        await holder.holding()
        assert await start(job_of(lambda _: time.sleep(0.05) or os.nice(0))) == [os.nice(0)]
        holder.release.set()
        await asyncio.gather(urgent, start(job_of(until_lowered)))

    monkeypatch.setattr("assocd.api.admission.usable_cores", lambda: 1)
    serving(main, threads=1)


@on_linux
def test_a_starved_solve_starts_again_at_the_usual_priority_and_so_does_the_next():
    def starve_at_first(budget):
        runs.append(None)
        while len(runs) == 1:  # a thread that sleeps gets as little processor time as one that is starved
            time.sleep(0.01)
            budget.check()
        time.sleep(0.05)
        return nicenesses(budget)

    async def main(admission, start):
        admission.run_inline(real_job(SMALL | {"time_limit_ms": URGENT}))
        return [await start(job_of(starve_at_first)) for _ in range(2)]

    runs = []
    assert (serving(main), len(runs)) == ([[[0, 0]]] * 2, 3)


@on_linux
def test_much_earlier_work_does_not_let_a_solve_starve_for_long(monkeypatch):
    """By the clocks, it has a whole core for 10 s, and then none."""
    clock = Mock(now=0.0, monotonic=lambda: clock.now, clock_gettime=lambda _: min(clock.now, 10))
    monkeypatch.setattr("assocd.api.priority.time", clock)
    monkeypatch.setattr(os, "setpriority", Mock())

    def goes_on():
        clock.now += 0.01
        return clock.now < 100

    (priority := Priority(19)).note_urgent_request()
    assert priority._lowered_and_starved(0, 0, goes_on)
    assert 10 < clock.now < 15


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_packed", [False, True])
def test_a_solve_that_starts_again_gives_the_same_bytes(form, is_packed):
    job, operations = real_job(document := plain(FORMS)[form]), 1
    if is_packed:
        job._problems = read_packed(json.dumps(document).encode(), SOLVE.decoder, RequestLimits())
    while True:
        try:
            answer = job.run(Budget(RequestLimits(), operations))
            break
        except Interrupted:
            operations *= 2
    assert operations > 1
    assert answer == real_job(document).run(Budget(RequestLimits()))
