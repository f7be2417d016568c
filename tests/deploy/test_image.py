"""The Dockerfile's steps, replayed without a container engine. The system's Python stands in for the base image."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from string import Template
from types import SimpleNamespace

import httpx
import pytest

from tests.servers import running_server, solves

ROOT = Path(__file__).parents[2]
READ_ONLY = ["unshare", "--mount", "sh", "-c"]
ELSEWHERE = """
import llvmlite.binding as llvm
features = llvm.get_host_cpu_features()
features.update({name: False for name in features if name.startswith(("avx512", "sha", "aes"))})
llvm.get_host_cpu_name, llvm.get_host_cpu_features = lambda: "haswell", lambda: features
from numba.core import event
class Stop(event.Listener):
    on_start = on_end = lambda *_: __import__("os")._exit(42)
event.register("numba:run_pass", Stop())
from assocd.warmup import warm_up
warm_up()
"""


def copy(source, target):
    """As COPY does, but with new time stamps, which the kernels' cache must not mind."""
    if source.is_dir():
        shutil.copytree(source, target, symlinks=True, copy_function=shutil.copy)
    else:
        shutil.copy(source, target)


def build_context(folder):
    """What .dockerignore lets through."""
    everything, *allowed, ignored = (ROOT / ".dockerignore").read_text().split()
    assert (everything, ignored) == ("*", "**/__pycache__")
    for name in (entry.removeprefix("!") for entry in allowed):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        copy(ROOT / name, folder / name)
    for cache in list(folder.rglob("__pycache__")):
        shutil.rmtree(cache, ignore_errors=True)
    return folder


def replay(folder):
    """Every stage sees `folder`/root as its own /opt and /usr/src. Returns the last stage."""
    context, root = build_context(folder / "context"), folder / "root"
    text = re.sub(r"(?m)^#.*\n|\\\n", "", (ROOT / "Dockerfile").read_text())
    text = re.sub(r"/opt/|/usr/src/", lambda found: f"{root}{found[0]}", text)
    for_pip = {name: value for name, value in os.environ.items() if re.match(r"(?i)pip_|.*_proxy$|ssl_|home$", name)}
    arguments, stages, name = {}, {}, None  # none of the arguments that only BuildKit defines
    stage = base = SimpleNamespace(ENV={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})
    for instruction, rest in (line.split(" ", 1) for line in text.splitlines() if line):
        words = shlex.split(Template(rest).substitute(arguments | stage.ENV))
        if instruction == "FROM":
            if root.exists():
                root.rename(folder / name)
            name = words[-1]
            stage = stages[name] = SimpleNamespace(ENV=dict(stages.get(words[0], base).ENV))
        elif instruction in ("ARG", "ENV"):
            (arguments if instruction == "ARG" else stage.ENV).update(word.split("=", 1) for word in words)
        elif instruction == "WORKDIR":
            stage.WORKDIR = Path(rest)
            stage.WORKDIR.mkdir(parents=True)
        elif instruction == "COPY" and words[0].startswith("--from="):
            copy(folder / words[0].removeprefix("--from=") / Path(words[1]).relative_to(root), words[2])
        elif instruction == "COPY":
            for source in words[:-1]:
                copy(context / source, stage.WORKDIR / words[-1])
        elif instruction == "RUN":
            subprocess.run(rest, shell=True, check=True, cwd=stage.WORKDIR, env=for_pip | arguments | stage.ENV)
        else:
            assert instruction in ("USER", "EXPOSE", "HEALTHCHECK", "ENTRYPOINT", "CMD")
            setattr(stage, instruction, json.loads(rest[rest.index("[") :]) if "[" in rest else rest)
    shutil.rmtree(folder / "build")
    return stage


@pytest.fixture(scope="module")
def image():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield replay(Path(folder))


def inside(image, *command, tmpfs=False, **variables):
    """A command as the image's user, with the image's environment, in a mount namespace where all is read-only."""
    user, group = image.USER.split(":")
    mounts = "for place in / /tmp /var/tmp; do ! mountpoint -q $place || mount -o remount,bind,ro $place || exit; done"
    if tmpfs:
        mounts += " && mount -t tmpfs tmpfs /var/tmp"
    environment = [f"{name}={value}" for name, value in (image.ENV | variables).items()]
    demote = ["setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups", "--no-new-privs"]
    return [*READ_ONLY, f'{mounts} && cd / && exec "$@"', "sh", *demote, "env", "-i", *environment, *command]


@pytest.mark.parametrize("workers", [1, 2])
def test_it_serves_as_a_plain_user_on_a_read_only_file_system(image, private_network, workers):
    def is_healthy():
        return subprocess.run(inside(image, *image.HEALTHCHECK)).returncode == 0

    assert image.CMD == ["serve"]
    assert not is_healthy()
    command = inside(image, *image.ENTRYPOINT, tmpfs=workers > 1)
    with running_server("--port", image.EXPOSE, "--workers", str(workers), command=command) as server:
        assert server.processes()[0].uids().effective != 0
        assert is_healthy()
        with httpx.Client(base_url=f"http://127.0.0.1:{image.EXPOSE}") as client:
            assert solves(client)
            assert client.get("/openapi.json").status_code == 200
        (warning,) = [line["message"] for line in server.log_lines() if line["level"] != "info"]
        assert "listening on 0.0.0.0 without keys" in warning
    assert server.process.returncode == 0


def test_with_keys_there_is_no_warning(image, private_network):
    with running_server(command=inside(image, *image.ENTRYPOINT, ASSOCD_API_KEYS="key")) as server:
        assert {line["level"] for line in server.log_lines()} == {"info"}


def test_several_workers_ask_for_a_writable_folder(image, private_network):
    command = inside(image, *image.ENTRYPOINT, "serve", "--workers", "2")
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "set TMPDIR" in done.stderr


def test_nothing_is_compiled_on_another_processor(image):
    assert subprocess.run(inside(image, "python", "-c", ELSEWHERE)).returncode == 0
    unpin = "import os; del os.environ['NUMBA_CPU_NAME'], os.environ['NUMBA_CPU_FEATURES']"
    unpinned = inside(image, "python", "-c", unpin + ELSEWHERE)
    assert subprocess.run(unpinned).returncode == 42
