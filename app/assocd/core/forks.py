"""A fork waits until no other thread is importing, compiling or loading kernels.

The child has only the thread that forked, so a lock that another thread held would stay held there for ever.
"""

import logging  # noqa: F401  # first, so that its own hook takes its lock after the wait: the compiler needs that lock
import os
import sys
import threading
import time
from functools import cache
from importlib import _bootstrap
from operator import attrgetter
from typing import Any

_PACKAGES = {"assocd", "llvmlite", "numba", "numpy", "scipy"}
# In the order in which Numba takes them. They are looked up, since a program that only calls a server has no Numba.
_LOCKS = {"numba.core.compiler_lock": "global_compiler_lock._lock", "llvmlite.binding.ffi": "lib._lock._lock"}
_forking = threading.local()


@cache
def guard_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_release)


def _hold() -> None:
    held = _forking.held = []
    while True:
        if not _others_are_importing():
            for lock in _compiler_locks():
                lock.acquire()
                held.append(lock)
            if not _others_are_importing() and held == _compiler_locks():
                return
            _release()  # the import may need them
        time.sleep(0.005)


def _release() -> None:
    held = getattr(_forking, "held", [])
    while held:
        held.pop().release()


def _compiler_locks() -> list[Any]:
    try:
        return [attrgetter(path)(sys.modules[name]) for name, path in _LOCKS.items()]
    except (KeyError, AttributeError):  # Numba is not imported, or only in part
        return []


def _others_are_importing() -> bool:
    locks = _bootstrap._module_locks.copy()  # type: ignore[attr-defined]
    owners = {getattr(lock(), "owner", None) for name, lock in locks.items() if name.partition(".")[0] in _PACKAGES}
    return bool(owners - {None, threading.get_ident()})
