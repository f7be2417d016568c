"""One worker's state, from warming up to draining."""

import asyncio
import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import AsyncIterator
from time import perf_counter
from types import FrameType
from typing import Any

from assocd.api import logs
from assocd.api.admission import Admission
from assocd.api.logs import logger
from assocd.api.metrics import Metrics
from assocd.core.errors import OverloadedError
from assocd.kernels.cache import loading_notice
from assocd.settings import Settings
from assocd.warmup import warm_up


class Service:
    """What a worker's routes share: its settings, metrics and admission, and whether it is ready.

    While it drains, each answer closes its connection. Once the drain time is over and no accepted request is left, the
    server ends, even with connections open.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = Metrics()
        self.admission = Admission(settings, self.metrics)
        self.warm = False
        self.draining = False  # readiness is off
        self.closed = False  # and no new problem is taken
        self.accepted = 0
        self._drain: asyncio.Task[None] | None = None

    def require_ready(self, probe: bool = False) -> None:
        """Raise `OverloadedError` while warming up or closed, and for a readiness `probe` also while draining."""
        if not self.warm:
            raise OverloadedError("the server is still compiling or loading its kernels; retry shortly")
        if self.draining if probe else self.closed:
            raise OverloadedError("the server is shutting down; retry on another, or shortly")

    @contextlib.asynccontextmanager
    async def running(self, _app: object) -> AsyncIterator[dict[str, Any]]:
        if self.settings.workers > 1:
            self._warm_up()  # the socket is shared, so a cold worker must not take connections from warm ones
        else:
            threading.Thread(target=self._warm_up, name="warm-up", daemon=True).start()
        if threading.current_thread() is threading.main_thread():
            self._drain_on(signal.SIGTERM)
            self._drain_on(signal.SIGINT)
        if self.settings.workers > 1:
            threading.Thread(target=_end_with_parent, name="parent", daemon=True).start()
        yield {"patience": self.settings.upload_timeout_seconds}
        await self.admission.close()
        logger.info("stopped")
        if self.settings.workers > 1:
            logs.finish()  # uvicorn now ends this worker with the signal, and so without exit handlers

    def _warm_up(self) -> None:
        began = perf_counter()
        try:
            logger.info(loading_notice())
            self.admission.readers.prepare()
            warm_up()
        except Exception:
            logger.exception("the kernels could not be compiled")
            logs.finish()
            os._exit(1)  # a server that can never be ready must not look alive
        gc.freeze()  # so that collections during requests do not walk Numba's objects
        self.warm = True
        logger.info("ready: kernels warm after %.1f s", perf_counter() - began)

    def _drain_on(self, number: signal.Signals) -> None:
        """Put the drain before uvicorn's own handler, which would close the port at once."""
        shut_down, loop = signal.getsignal(number), asyncio.get_running_loop()
        if not callable(shut_down):
            return

        async def drain() -> None:
            logger.info("draining: readiness is off; finishing accepted requests")
            await asyncio.sleep(self.settings.drain_seconds if self.warm else 0)
            self.closed = True
            while self.accepted:
                await asyncio.sleep(0.02)
            shut_down(number, None)

        def begin() -> None:
            self._drain = self._drain or loop.create_task(drain())

        def handle(_number: int, frame: FrameType | None) -> None:
            if self.draining and number == signal.SIGINT:
                os._exit(130)  # a second Ctrl-C
            self.draining = True
            loop.call_soon_threadsafe(begin)

        signal.signal(number, handle)


def _end_with_parent() -> None:
    """Shut this worker down when its supervisor dies, so that it does not go on holding the port."""
    if parent := multiprocessing.parent_process():
        parent.join()
        signal.raise_signal(signal.SIGTERM)
