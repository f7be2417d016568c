"""Other processes that compile some of the steps into the cache, since Numba compiles on one thread.

This process takes steps from the front of the list, and helpers from the back. Each step is claimed by making a file.
A helper is only ever a saving: whatever it leaves undone, this process does itself.
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from assocd.core.team import usable_cores
from assocd.kernels.cache import cache_folder, expected_compiles
from assocd.warmup.steps import all_steps

_MOST = 3  # each takes about 450 MB
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Helpers(ExitStack):
    def __init__(self, method: str | None) -> None:
        super().__init__()
        self._method, self._processes = method, list[subprocess.Popen[bytes]]()
        self._claims: Path | None = None

    def start(self, taken: int) -> None:
        """Start them, if there are cores and somewhere to write. The first `taken` steps are this process's."""
        # Where Python is embedded, as in MATLAB, the executable is the host program.
        if _spare_cores() < 1 or not Path(sys.executable or "").name.lower().startswith("python"):
            return
        with suppress(OSError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            self._claims = Path(
                self.enter_context(tempfile.TemporaryDirectory(dir=cache_folder(), ignore_cleanup_errors=True))
            )
            for step in range(taken):
                _claim(self._claims, step)
            command = [sys.executable, "-P", "-m", __name__, str(self._claims), self._method or ""]
            settings = os.environ | {"PYTHONPATH": os.pathsep.join(each or os.curdir for each in sys.path)}
            for _ in range(min(_spare_cores(), _MOST)):
                quiet = subprocess.DEVNULL
                process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=settings)
                self._processes.append(self.enter_context(process))
                self.callback(process.kill)

    def claim(self, step: int) -> bool:
        return self._claims is None or _claim(self._claims, step)

    def wait(self) -> None:
        for process in self._processes:
            process.wait()


def _claim(folder: Path, step: int) -> bool:
    try:
        (folder / str(step)).touch(exist_ok=False)
    except OSError:
        return False
    return True


def _spare_cores() -> int:
    cores = usable_cores()
    for group in _control_groups():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # "max" and -1 mean no limit
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                cores = min(cores, round(quota / period)) if quota > 0 else cores
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                cores = min(cores, int((group / name).read_text()) // 600_000_000)
    return cores - 1


def _control_groups() -> Iterator[Path]:
    """The folders of this process's cgroups, of version 1 or 2, and of those above them, whose limits hold too."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _help(claims: str, method: str) -> None:
    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with expected_compiles():
        for index, step in reversed(list(enumerate(all_steps(method or None)))):
            if _claim(Path(claims), index):
                step()
    os._exit(0)


if __name__ == "__main__":
    _help(*sys.argv[1:])
