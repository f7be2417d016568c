"""An earlier release, from git, in a process of its own that times what it is sent."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import assocd
from assocd.core.budget import Budget
from assocd.pipeline.jobs import Job
from assocd.wire.limits import RequestLimits
from benchmarks.speed.measure import timed

LATEST = "0b4f146"
_ROOT = Path(__file__).parents[1]
_SERVE = """
import pickle, sys
import assocd
from benchmarks.release import time_request

assocd.warm_up()
while True:
    pickle.dump(time_request(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    sys.stdout.flush()
"""

Request = dict[str, Any] | bytes  # the arguments of `assocd.solve`, or the body of a batch
Timer = Callable[[Request, float], tuple[float, Any]]


def time_request(request: Request, seconds: float) -> tuple[float, Any]:
    """As `timed`, with whichever assocd this process has."""
    if isinstance(request, bytes):
        return timed(lambda: Job(request, True, RequestLimits()).run(Budget(RequestLimits())), seconds)
    return timed(partial(assocd.solve, **request), seconds)


def source(commit: str) -> Path:
    """For PYTHONPATH. It is kept under build/, and so are its kernels."""
    folder = _ROOT / "build" / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit, "app"], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder / "app"


@contextmanager
def timer(commit: str) -> Iterator[Timer]:
    """That release's `time_request`."""
    command, settings = [sys.executable, "-c", _SERVE], os.environ | {"PYTHONPATH": str(source(commit))}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=_ROOT, env=settings) as process:
        requests, replies = process.stdin, process.stdout
        assert requests
        assert replies

        def ask(request: Request, seconds: float) -> tuple[float, Any]:
            if isinstance(request, dict) and isinstance(scene := request.get("multisensor"), assocd.Multisensor):
                # A `Sensor` now has fields that the release would refuse, even where they are not set.
                sensors = [
                    {name: part for name, part in vars(each).items() if part is not None} for each in scene.sensors
                ]
                request = request | {"multisensor": replace(scene, sensors=sensors)}
            requests.write(pickle.dumps((request, seconds)))
            requests.flush()
            return pickle.load(replies)  # type: ignore[no-any-return]

        try:
            yield ask
        finally:
            process.terminate()
