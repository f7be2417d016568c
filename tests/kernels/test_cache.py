"""The kernels' cache under faults, races and forks. Each start is a process, with a small module of kernels."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import assocd

KERNELS = """
from assocd.kernels.jit import kernel

@kernel
def scaled(value):
    return {factor} * value

def adding(amount):
    @kernel
    def add(value):
        return value + amount
    return add
"""
LIKE_NAMED = """
import math
from assocd.kernels.jit import kernel, leaf

def adding(amount):
    @leaf
    def add(value, rounds):
        for _ in range(rounds):  # too long to be inlined
            for step in (math.sin(value), math.cos(value), math.tan(value)):
                value += math.exp(step) ** math.log(value) + math.atan2(step, value) // value + rounds % int(step)
                value += math.exp(value) ** math.log(step) + math.atan2(value, step) // step + rounds // int(value)
                value += int(value) ** rounds % int(step) + int(step) ** rounds // int(value)
        return value + amount
    return add

ten, twenty = adding(10), adding(20)

@kernel
def first(value, rounds):
    return ten(ten(value, rounds), rounds)

@kernel
def second(value, rounds):
    return twenty(twenty(value, rounds), rounds)
"""
CALL = "print(scaled(1), len(scaled.stats.cache_misses))"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))\n"
FORK = """
import os, signal, sys, threading
paused, forking = threading.Event(), threading.Event()
os.register_at_fork(before=forking.set)  # it is registered after assocd's hook, and so runs before it
sys.setswitchinterval(1_000)  # a paused thread then goes on only once the fork has happened, or has begun to wait
def pause_until_the_fork():
    paused.set()
    forking.wait()
def in_child(work):
    paused.wait()
    if not os.fork():
        signal.alarm(60)
        print(work(), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0, "the child hung"
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture
def start(tmp_path):
    (tmp_path / "mine.py").write_text(KERNELS.format(factor=2))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(code):
        command = [sys.executable, "-B", "-c", "from mine import *\n" + code]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=90)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_failed_write_does_not_bring_back_the_old_kernel(start, tmp_path):
    assert start(CALL).stdout == "2 1\n"
    files = sorted(tmp_path.glob("cache/*/*"))
    (tmp_path / "mine.py").write_text(KERNELS.format(factor=3))
    failed = start(FULL_DISK + CALL)
    assert failed.stdout == "3 1\n"
    assert start(CALL).stdout == "3 1\n"
    assert "cannot save its kernels" in failed.stderr
    assert sorted(tmp_path.glob("cache/*/*")) == files


READ_ONLY = """
import numba, os, pathlib, tempfile
from assocd.kernels import cache
numba.config.CACHE_DIR, cache._PACKAGE, os.environ["XDG_CACHE_HOME"] = "", pathlib.Path("package").resolve(), "user"
def refuse(dir):
    raise PermissionError
"""


@pytest.mark.slow
def test_what_a_read_only_cache_lacks_is_kept_in_the_users(start, tmp_path):
    assert start(READ_ONLY + CALL).stdout == "2 1\n"
    calls = "tempfile.TemporaryFile = refuse\nprint(scaled(1), scaled(1.5), len(scaled.stats.cache_misses))"
    assert [start(READ_ONLY + calls).stdout for _ in range(2)] == ["2 3.0 1\n", "2 3.0 0\n"]
    assert [len(list(tmp_path.glob(f"{name}/**/*.kernel"))) for name in ("package", "user")] == [1, 1]


@pytest.mark.parametrize(
    "call",
    [
        "assocd.solve([[1]])",
        "assocd.warm_up()",
        "sys.exit(assocd.cli.main(['warm-up']))",
        "sys.exit(assocd.cli.main(['solve', '-']))",
    ],
)
@pytest.mark.slow
def test_no_way_in_runs_kernels_for_a_better_processor(call):
    code = "import sys, llvmlite.binding as llvm, assocd.cli; llvm.get_host_cpu_features = llvm.FeatureMap; " + call
    settings = os.environ | {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    done = subprocess.run([sys.executable, "-c", code], env=settings, input="[[1]]", capture_output=True, text=True)
    assert (done.returncode > 0, "this processor has no AVX2" in done.stderr) == (True, True)
    assert ("Traceback" in done.stderr) == ("cli" not in call)


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(start, tmp_path):
    calls = "print(scaled(1), scaled(1.5), scaled(1j), scaled(True), len(scaled.stats.cache_misses))"
    assert start(calls).stdout == "2 3.0 2j 2 4\n"
    empty, cut, flipped, swapped, *_ = sorted(tmp_path.glob("cache/*/*"))
    swapped.write_bytes(empty.read_bytes())
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert start(calls).stdout == "2 3.0 2j 2 4\n"
    assert start(calls).stdout == "2 3.0 2j 2 0\n"


@pytest.mark.slow
def test_processes_that_fill_one_cache_at_once_lose_nothing(start, tmp_path):
    values = ["1", "1.5", "1j"]
    # Each waits for the others at its first rename, and so after it has seen an empty folder.
    meet = """
import os, pathlib, time
rename = os.replace
def together(*names):
    pathlib.Path(f"here-{os.getpid()}").touch()
    while len(list(pathlib.Path().glob("here-*"))) < 3:
        time.sleep(0.01)
    rename(*names)
os.replace = together
"""
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(start, [f"{meet}scaled({value})" for value in values]))
    assert len(list(tmp_path.glob("here-*"))) == 3
    calls = f"print(*map(scaled, [{', '.join(values)}]), len(scaled.stats.cache_misses))"
    assert start(calls).stdout == "2 3.0 2j 0\n"


@pytest.mark.slow
def test_like_named_parts_from_different_processes_are_not_linked_to_each_other(start, tmp_path):
    (tmp_path / "mine.py").write_text(LIKE_NAMED)
    start("first(1.0, 0)")
    start("second(1.0, 0)")
    assert start("print(first(1.0, 0), second(1.0, 0))").stdout == "21.0 41.0\n"


@pytest.mark.slow
def test_each_closure_of_a_kernel_has_its_own_file(start):
    for amount in (10, 20):
        start(f"adding({amount})(1)")
    calls = "a, b = adding(10), adding(20); print(a(1), b(1), a(1), len(a.stats.cache_misses + b.stats.cache_misses))"
    assert start(calls).stdout == "11 21 11 0\n"


@pytest.mark.parametrize(
    "line",
    [
        "from assocd.solvers.exact import solve",
        "from assocd.solvers import bp, exact",
        "from assocd.solvers import (\n    bp,\n    exact,\n)",
        "import assocd.solvers.exact.sweep",
    ],
)
def test_the_fingerprint_follows_each_form_of_import(tmp_path, monkeypatch, line):
    from assocd.kernels import cache

    def fingerprint(name, addition):
        package = tmp_path / name
        shutil.copytree(Path(assocd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "static"))
        (package / "mine.py").write_text(line)
        with (package / "solvers" / "exact" / "tables.py").open("a") as callee:
            callee.write(addition)
        monkeypatch.setattr(cache, "_PACKAGE", package)
        return cache._fingerprint(package / "mine.py")

    assert fingerprint("original", "") == fingerprint("copy", "") != fingerprint("changed", "# changed\n")


@pytest.mark.slow
def test_a_compile_warns_once_unless_it_is_expected(start):
    logged = "import logging; logging.basicConfig(level='INFO', format='%(levelname)s %(message)s')\n"
    expected = "from assocd.kernels.cache import expected_compiles\nwith expected_compiles(): scaled(1), scaled(1j)\n"
    first, warning, *rest = start(f"{logged}{expected}adding(1)(1), adding(2)(1)").stderr.splitlines()
    assert first == "INFO compiling the kernel mine.scaled"
    assert warning.startswith("WARNING")
    assert "assocd.warm_up()" in warning
    assert rest == ["INFO compiling the kernel mine.adding.<locals>.add"] * 2
    assert start(f"{logged}scaled(1)").stderr == ""


@needs_fork
@pytest.mark.slow
def test_a_child_can_compile_after_a_fork_during_a_compile(start):
    code = """
from numba.core import event
class Pause(event.Listener):
    def on_start(self, _):
        pause_until_the_fork()
    def on_end(self, _):
        pass
event.register("numba:compile", Pause())
threading.Thread(target=scaled, args=[1]).start()
in_child(lambda: scaled(1.5))
"""
    assert start(FORK + code).stdout == "3.0\n"


@needs_fork
@pytest.mark.slow
def test_a_child_can_import_after_a_fork_during_an_import(start):
    code = """
import importlib
name = "assocd.solvers.baselines.mcmc"
def pause(event, details):
    if event == "exec" and details[0].co_filename.endswith("mcmc.py"):
        pause_until_the_fork()
sys.addaudithook(pause)
threading.Thread(target=importlib.import_module, args=[name]).start()
in_child(lambda: importlib.import_module(name).solve.__name__)
"""
    assert start(FORK + code).stdout == "solve\n"
