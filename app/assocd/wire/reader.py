"""What a reader process does: bodies come in on standard input, and their problems go out ready to solve.

A parser holds the interpreter for as long as it runs, and so do the collection and the freeing of the millions of
objects that it makes. In a process of its own it delays nobody, and can be stopped at any moment. Only pickles that
assocd made pass between the two processes.
"""

import gc
import io
import math
import os
import pickle
import signal
import sys
from typing import Any, NamedTuple

from assocd.core.budget import Budget, NoRoom
from assocd.core.errors import AssocdError
from assocd.inputs.priority import priority_of
from assocd.inputs.reading import Fields
from assocd.wire.decoding import Decoder
from assocd.wire.limits import RequestLimits

READY = b"\0assocd reader ready\n"
_SMALL = 1 << 14  # bytes of a pickle whose lists are quicker left as they are


class PackedProblem(NamedTuple):
    """One problem, packed until its turn comes, so that a batch is never a million objects at once."""

    data: bytes
    buffers: list[Any]  # the memory of its arrays
    priority: tuple[float, float]  # from `priority_of`

    @property
    def is_small(self) -> bool:
        return len(self.data) <= _SMALL

    def open(self, budget: Budget) -> Fields | AssocdError:
        if self.is_small:
            return pickle.loads(self.data, buffers=self.buffers)  # type: ignore[no-any-return]
        return pickle.load(_Pausing(self.data, budget), buffers=self.buffers)  # type: ignore[no-any-return]


class _Pausing(io.BytesIO):
    """Runs some Python for each 64 KiB of a pickle, which lets other threads have their turn."""

    def __init__(self, data: bytes, budget: Budget) -> None:
        super().__init__(data)
        self._budget = budget

    def read(self, size: int | None = -1) -> bytes:
        self._budget.check()
        gc.collect(1)  # a list that grows old while it is short is not walked again when it is long
        return super().read(size)


def read_packed(body: bytes, decoder: Decoder, limits: RequestLimits, size: float = math.inf) -> list[PackedProblem]:
    """Decode a body's problems, and pack each. Raises `NoRoom` if that needs a `Budget.size` above `size`."""

    def make_room(share: float) -> None:
        if share > size:
            raise NoRoom

    budget = Budget(limits)
    budget.make_room = make_room
    problems, found = [], decoder.read(body, limits, budget)
    for problem in found:
        priority = priority_of(problem)
        if not (len(found) > 1 and (packed := _pack(problem, priority)).is_small):
            try:
                fields = problem if isinstance(problem, AssocdError) else decoder.compact(problem, Budget(limits))
                packed = _pack(fields, priority)
            except AssocdError as error:
                packed = _pack(error, priority_of(error))
        problems.append(packed)
    return problems


def _pack(problem: Fields | AssocdError, priority: tuple[float, float]) -> PackedProblem:
    stream = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    pickler = pickle.Pickler(stream, 5, buffer_callback=buffers.append)
    pickler.fast = True  # no table of every object, which the other side would fill and free
    pickler.dump(problem)
    return PackedProblem(stream.getvalue(), [pickle.PickleBuffer(buffer.raw()) for buffer in buffers], priority)


def serve() -> None:
    """Answer requests until standard input closes, which is also how the server's death is noticed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # a server that drains still needs its readers
    gc.freeze()
    gc.disable()
    with open(sys.stdin.fileno(), "rb") as source, open(os.dup(1), "wb") as sink:
        with open(os.devnull, "wb") as nowhere:  # so that nothing that prints can get into the data
            for printed in (1, 2):
                os.dup2(nowhere.fileno(), printed)
        sink.write(b"\n" + READY)
        sink.flush()
        while source.peek(1):
            pickle.dump(_outcome(*pickle.load(source)), sink, 5)
            sink.flush()
            gc.collect()


def _outcome(body: bytes, decoder: Decoder, limits: RequestLimits, size: float) -> list[PackedProblem] | Exception:
    try:
        return read_packed(body, decoder, limits, size)
    except (AssocdError, MemoryError, NoRoom) as error:
        return error
    except Exception as error:
        return RuntimeError(f"{type(error).__name__} in a reader")
