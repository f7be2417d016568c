"""Solving in the command's own process. It is apart from `engines`, since with --url no Numba is loaded."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from numba.core import event

from assocd.cli.terminal import tell
from assocd.core.budget import Budget
from assocd.inputs.reading import Fields
from assocd.kernels.cache import expected_compiles
from assocd.pipeline import answer
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import ROUTES
from assocd.warmup import warm_up, warm_up_for
from assocd.wire.documents import encode_result
from assocd.wire.limits import RequestLimits


@contextmanager
def open_local(limits: RequestLimits) -> Iterator["_Local"]:
    pool = ThreadPoolExecutor(1)
    try:
        with compile_notice():
            yield _Local(limits, pool)
    finally:
        pool.shutdown(wait=False)


@contextmanager
def compile_notice() -> Iterator[None]:
    """Tell the user once if any kernel must be compiled."""
    with expected_compiles(), event.install_listener("numba:compile", _CompileNotice()):
        yield


class _Local:
    """Solves on a second thread, since a thread that is inside a kernel cannot notice Ctrl-C."""

    def __init__(self, limits: RequestLimits, pool: ThreadPoolExecutor) -> None:
        self._limits, self._pool = limits, pool

    def solve_body(self, path: str, body: bytes) -> bytes:
        if b"time_limit_ms" in body:  # loading kernels must not count against it
            self._pool.submit(warm_up).result()
        return self._pool.submit(Job(body, ROUTES[path], self._limits).run, Budget(self._limits)).result()

    def solve_fields(self, fields: Fields) -> bytes:
        if "time_limit_ms" in fields:
            self._pool.submit(warm_up_for, fields, self._limits).result()
        return encode_result(self._pool.submit(answer, fields, Budget(self._limits)).result())


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Prints one notice at the first compile. Numba calls it only for kernels that are not in the cache."""

    _told = False

    def on_start(self, _event: object) -> None:
        if not self._told:
            self._told = True
            tell("compiling kernels, which can take a minute; later runs will use the cache")

    def on_end(self, _event: object) -> None:
        pass
