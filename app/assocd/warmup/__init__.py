"""Compile every kernel, or load it from the cache, so that no call pays for that."""

import logging
import sys
import threading
from contextlib import ExitStack
from time import perf_counter
from typing import Any

from numba.core import event

from assocd.core.limits import Limits
from assocd.core.options import READERS, read_options
from assocd.kernels.cache import cache_folder, expected_compiles, loading_notice
from assocd.warmup.steps import all_steps

_warm: set[str | None] = set()


def warm_up(method: str | None = None) -> None:
    """Compile or load every kernel, so that no later call stalls to do so.

    The first time on a machine, this takes about half a minute and uses the cores there are; a terminal shows its
    progress. Later it takes about a second, and again in the same process nothing.

    Args:
        method: warm only what this method can need for `weights` and `edges`.
    """
    if method is not None:
        READERS["method"](method, "/method")
    if method in _warm or None in _warm:
        return
    work, left = all_steps(method), []
    with expected_compiles(), _Cold(method, len(work)) as cold, event.install_listener("numba:compile", cold):
        for index, step in enumerate(work):
            if cold.claim(index):
                step()
                cold.advance()
            else:
                left.append(step)
        cold.wait()
        for step in left:
            step()
            cold.advance()
    _warm.add(method)


def warm_up_for(fields: dict[str, Any], limits: Limits) -> None:
    """Compile or load whatever kernels a request with the form and method of `fields` can need."""
    if None not in _warm:
        warm_up(read_options(fields, limits).method if "weights" in fields or "edges" in fields else None)


def warm_up_aloud() -> None:
    began = perf_counter()
    print(loading_notice(), flush=True)
    warm_up()
    print(f"kernels warm after {perf_counter() - began:.1f} s")


class _Cold(event.Listener, ExitStack):  # type: ignore[misc]
    """Does nothing until a kernel turns out not to be cached. Then it calls for help, and shows progress."""

    def __init__(self, method: str | None, total: int) -> None:
        super().__init__()
        self._method, self._total, self._done = method, total, 0
        self._thread = threading.get_ident()
        self._helpers: Any = None
        self._bar: Any = None

    def on_start(self, _event: object) -> None:
        if self._helpers is not None or threading.get_ident() != self._thread:
            return
        from tqdm import tqdm

        from assocd.warmup.helpers import Helpers

        logging.getLogger("assocd").info("compiling kernels into %s", cache_folder())
        self._helpers = self.enter_context(Helpers(self._method))
        self._helpers.start(self._done + 1)
        if sys.stderr is not None and sys.stderr.isatty():
            shape = "assocd: compiling kernels {bar} {elapsed}"
            self._bar = self.enter_context(tqdm(total=self._total, initial=self._done, leave=False, bar_format=shape))

    def on_end(self, _event: object) -> None:
        if self._bar is not None:
            self._bar.update(0)

    def claim(self, step: int) -> bool:
        return self._helpers is None or bool(self._helpers.claim(step))

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()

    def wait(self) -> None:
        if self._helpers is not None:
            self._helpers.wait()
