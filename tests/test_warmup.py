"""No request pays for compilation, and no start pays for it twice."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import assocd
from assocd.warmup import helpers

AFTER_WARM_UP = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
import assocd
from assocd.core.methods import METHODS
from assocd.warmup import warm_up
from benchmarks import scenes
from tests.references import random_problem

def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("assocd")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {(kernel.py_func.__module__, kernel.__name__, each) for kernel in kernels for each in kernel.signatures}

warm_up()
before = signatures()
assert len(before) > 20
rng = np.random.default_rng(0)
grid = scenes.grid(10, 10, 0)
problems = [{"weights": scale * grid.dense(), "method": "auto", "effort": 2} for scale in (1, 1e200)]
problems += [{"weights": grid.gaussian(), "method": "bp"}, {"weights": assocd.Gaussian([], [], [], 1, 1)}]
problems += [grid.edge_fields() | {"method": "bp"}, {"weights": np.ones((3, 3), np.float32).T, "layout": "jpda_events"}]
problems += [{"weights": [[1, 1]], "layout": layout} for layout in ("miss_first", "miss_last", "miss_diagonal")]
problems += [{"weights": assocd.Gaussian([[0]], [[[1]]], [[1]], 1, 1, measurement_covariances=[[[1]]], periods=[3])}]
for _ in range(12):
    weights, miss, clutter = random_problem(rng, 4, rng.choice([1, 300]), rng.choice([0, 0.4]))
    problems.append({"weights": weights, "miss_weights": miss, "clutter_weights": clutter})
extras = {"tolerance": 1, "bethe_fraction": 1, "seed": 2**63 - 1, "include_clusters": True, "best_assignments": 2}
for problem in problems:
    for method in METHODS:
        try:
            assocd.solve(**{"method": method, "mcmc_steps": 10, "lmipda_detection_probability": 0.5} | extras | problem)
        except (assocd.InfeasibleError, assocd.InvalidProblemError, assocd.TooCostlyError):
            pass
from benchmarks import crowds
from benchmarks.fusion import scenes as fusion
fused = fusion.grid(2, 2, 3, fusion.SHARP, 0)
lists = fusion.as_hypotheses(fused)
lists["hypotheses"]["tracks"] = lists["hypotheses"]["tracks"].astype(np.int16)
more = [{"weights": fused}, lists, crowds.stand_ins(), crowds.cloud(rng, 40, 13, 2, 1)]
more += [crowds.cloud(rng, 60, 30, gate=np.inf)]
more += [{"weights": np.asfortranarray(grid.dense(), kind)[::-1], "prune_below": 0.01} for kind in "ebd"]
more += [{"hypotheses": {}, "track_count": 0, "measurement_count": 0}]
more += [{"weights": np.broadcast_to(1.0, (3, 3)), "scale": "cost"}]
for problem in more:
    for method in ("auto", "sample"):
        assocd.solve(**problem, method=method, threads=2, include_clusters=True)
from benchmarks.fusion import kinds
wide = {"weights": fusion.grid(4, 4, 2, fusion.ORDINARY, 0)}
for problem in (kinds.cells(0), kinds.bearings(0), kinds.all_assigned(0), wide):
    for method in ("auto", "sample"):
        assocd.solve(**problem, method=method, best_assignments=3)
from tests.tracking import scenes as tracking
for scans, model in ((tracking.lanes(0)[0], tracking.model()), (tracking.walkers(0), tracking.CAMERA)):
    m, d = scans[5]["detections"].shape
    scans[5] |= {"classes": np.ones(m, np.int8), "covariances": np.broadcast_to(np.eye(d), (m, d, d))}
    scans[6]["detections"] = np.asfortranarray(scans[6]["detections"], np.float32)
    scans[7]["detections"].flags.writeable = False
    state = None
    for scan in scans:
        (tracker := assocd.Tracker(**model, state=state)).update(**scan)
        state = tracker.state
assert signatures() == before, signatures() - before
"""

ONE_METHOD = """
from benchmarks import crowds
warm_up(METHOD_NAME)
before, rng = signatures(), np.random.default_rng(0)
crowded = crowds.cloud(rng, 40, 13), crowds.cloud(rng, 40, 13, 2, 1)
ungated = crowds.cloud(rng, 100, 55, gate=np.inf)
for scene in (*crowded, ungated, crowds.stand_ins(), {"weights": [[1e300] * 2] * 2}):
    try:
        assocd.solve(**scene, method=METHOD_NAME, effort=0.5)
    except (assocd.InvalidProblemError, assocd.TooCostlyError):
        pass
print(signatures() - before)
"""

# The helper takes the last step, which this process then finds in the cache.
SHARED = """
import time
from assocd.kernels.cache import cache_folder
from assocd.core.budget import Budget
from assocd.inputs.arguments import as_fields
from assocd.inputs.gaussian import read_gaussian
from assocd.warmup import helpers
from assocd.graph.gating import _search
from assocd.inputs.weights import count_positive
import assocd.warmup, numpy as np

helpers._spare_cores = lambda: 1
def first():
    count_positive(np.ones(1), False)
    end = time.monotonic() + 300
    while not list(cache_folder().glob("graph.gating._search*.kernel")) and time.monotonic() < end:
        time.sleep(0.1)
    read_gaussian(as_fields(assocd.Gaussian([[0]], [[[1]]], [[0]], 0.5, 1), {}), Budget(assocd.Limits()))
    print("helper" if _search.stats.cache_hits else "nobody", "here" if count_positive.stats.cache_misses else "")
    raise KeyboardInterrupt
assocd.warmup.all_steps = lambda method: [first]
try:
    assocd.warm_up()
except KeyboardInterrupt:
    pass
"""

COUNT_MISSES = """
import numpy as np
from assocd.inputs.weights import count_positive
assert count_positive(np.arange(3.0), False) == 2
print(sum(count_positive.stats.cache_misses.values()))
"""


def run(code, **options):
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.strip()


def test_the_warm_up_reaches_every_kernel():
    assert run(AFTER_WARM_UP + "print(len(before))", cwd=Path(__file__).parents[1]).isdigit()


@pytest.mark.parametrize("method", ["auto", "exact", "bp", "mcmc"])
def test_a_method_can_be_warmed_alone(method):
    code = AFTER_WARM_UP[: AFTER_WARM_UP.index("warm_up()")] + ONE_METHOD
    assert run(code.replace("METHOD_NAME", repr(method)), cwd=Path(__file__).parents[1]) == "set()"


@pytest.mark.slow
def test_a_cold_start_shares_its_steps_with_another_process(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(SHARED, env=settings) == "helper here"
    assert [path.name for path in (tmp_path / "assocd").iterdir() if path.is_dir()] == []


@pytest.mark.slow
def test_the_cache_follows_the_source_text(tmp_path):
    package = tmp_path / "assocd"
    shutil.copytree(Path(assocd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    assert run(COUNT_MISSES, **options) == "1"
    (package / "inputs" / "weights.py").touch()
    assert run(COUNT_MISSES, **options) == "0"
    with (package / "kernels" / "wide.py").open("a") as callee:
        callee.write("# changed\n")
    assert run(COUNT_MISSES, **options) == "1"
    options["env"]["NUMBA_CACHE_DIR"] = str(package / "settings.py" / "not a folder")
    assert run(COUNT_MISSES, **options) == "1"


def test_solving_does_not_import_the_web_stack():
    code = "import sys, assocd; assocd.solve([[1]]); print(sorted({'fastapi', 'pydantic'} & set(sys.modules)))"
    assert run(code) == "[]"


@pytest.mark.parametrize(
    ("own", "files", "spare"),
    [
        ("0::/", {"cpu.max": "200000 100000", "memory.max": "max"}, 1),
        ("0::/a.slice/b.service", {"a.slice/b.service/cpu.max": "100000 100000"}, 0),
        ("0::/a.slice/b:c", {"a.slice/memory.max": "2000000000", "a.slice/b:c/cpu.max": "max 100000"}, 2),
        ("2:cpu,cpuacct:/pod", {"cpu,cpuacct/cpu.cfs_quota_us": "100000", "cpu,cpuacct/cpu.cfs_period_us": "50000"}, 1),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 7),
        ("4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": "1000000000"}, 0),
    ],
)
def test_helpers_keep_within_the_limits_of_every_control_group(monkeypatch, tmp_path, own, files, spare):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(helpers, "_GROUPS", tmp_path)
    monkeypatch.setattr(helpers, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    assert helpers._spare_cores() == spare
