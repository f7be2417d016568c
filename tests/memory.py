"""Whether a request keeps within the memory that it has announced to its budget."""

import tracemalloc
from typing import NamedTuple

import orjson

import assocd
from assocd.core.budget import Budget
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import SOLVE
from assocd.wire.limits import RequestLimits

MIB = 1 << 20
# What docs/operations.md allows for any request, and for one that is as large as the default limits allow.
ANY_REQUEST, FULL_SIZE = 16 * MIB, 3_072 * MIB


class Traced(NamedTuple):
    outcome: bytes | assocd.AssocdError
    peak: int  # bytes, with those of NumPy and of the kernels
    size: float  # the largest share of a default limit that was announced
    excess: float  # the most bytes that were held beyond the allowance for the size announced by then


def trace(document, route=SOLVE, **limits):
    body = document if isinstance(document, bytes) else orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
    budget, size, excess = Budget(RequestLimits(**limits)), 0.0, 0.0

    def make_room(share):
        nonlocal size, excess
        excess = max(excess, tracemalloc.get_traced_memory()[1] - ANY_REQUEST - FULL_SIZE * size)
        size = max(size, min(share, 1))

    budget.make_room = make_room
    assocd.warm_up()
    tracemalloc.start()
    try:
        try:
            outcome = Job(body, route, budget.limits).run(budget)
        except assocd.AssocdError as error:
            outcome = error
        make_room(0.0)
        return Traced(outcome, tracemalloc.get_traced_memory()[1], size, excess)
    finally:
        tracemalloc.stop()
