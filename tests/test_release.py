"""The promises to users, held against the released source, which comes from git."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
from functools import cache

import numpy as np
import pytest
from stonesoup.serialise import YAML

import assocd
from assocd.cli import main
from assocd.stonesoup import AssocdJPDA, _register_yaml
from tests.manual import ROOT

RELEASES = ["cb0ae4a", "0b4f146", "d491330"]

INTERFACE = """
import contextlib, inspect, io, json, re
import assocd, assocd.client, assocd.stonesoup, assocd.warmup
from assocd.api.app import create_app
from assocd.api.settings import Settings
from assocd.cli import main
from assocd.inputs.arguments import Arguments

def parameters(function):
    found = inspect.signature(function).parameters.values()
    place = lambda index, each: index if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name
    optional = lambda each: {} if each.default is each.empty else {"optional": True}
    return {each.name: {"place": place(index, each)} | optional(each) for index, each in enumerate(found)}

names = {"create_app": parameters(create_app), "arguments": dict.fromkeys(Arguments.__annotations__)}
for module in (assocd, assocd.client, assocd.stonesoup):
    for name in module.__all__:
        thing = getattr(module, name)
        names[name] = {"call": parameters(thing), "code": getattr(thing, "code", None)}
        for part, member in inspect.getmembers(thing, inspect.isfunction) if module is assocd.client else ():
            if not part.startswith("_"):
                names[name][part] = parameters(member)
for command in ("serve", "solve"):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    names[f"assocd {command}"] = dict.fromkeys(re.findall(r"(?:^  |, )(--[a-z-]+)", text.getvalue(), re.MULTILINE))
    assert "--help" in names[f"assocd {command}"]
names["settings"] = {name: repr(field.default) for name, field in Settings.model_fields.items()}
print(json.dumps(names))
"""

CALLS = """
import pickle, sys
import assocd
from assocd.client import Client

with Client(sys.argv[1]) as client:
    result = client.solve([[2, 3], [1, 4]], include_clusters=True, best_assignments=1, track_ids=["a", "b"])
    scene = client.solve(assocd.Gaussian([[0]], [[[1]]], [[0]], 0.5, 0.1))
    sampled, error = client.solve_batch([{"weights": [[1e4] * 20] * 20}, [[-1]]])
    stored = result, scene, sampled, error, assocd.Limits(max_tracks=1), client.info()
sys.stdout.buffer.write(pickle.dumps(stored))
"""

# For the releases that have several sensors and time limits. A long scan goes as CBOR.
LATER_CALLS = """
import asyncio, pickle, sys
import numpy as np
import assocd
from assocd.client import AsyncClient

sensor = assocd.Sensor(
    measurements=[[2.0]], measurement_matrix=[[1]], measurement_covariances=[[[1]]], transition_matrices=[[[1]]],
    detection_probability=1, clutter_density=0.1, gate_probability=1, measurement_classes=[0],
)
scene = assocd.Multisensor([[0]], [[[1]]], [sensor], None, [0], "sequential", "set")
gaussian = assocd.Gaussian([[0]], [[[1]]], [[0]], 0.5, 0.1)

async def call():
    async with AsyncClient(sys.argv[1]) as client:
        fused = await client.solve(scene, time_limit_ms=20_000)
        return fused, *await client.solve_batch([np.ones((1, 2_000))], time_limit_ms=20_000)

sys.stdout.buffer.write(pickle.dumps((scene, gaussian, *asyncio.run(call()))))
"""

WRITE_YAML = """
import sys
from stonesoup.serialise import YAML
from assocd.stonesoup import AssocdJPDA
from examples.stonesoup_tracker import HYPOTHESISER
later = {"posterior": "set", "time_limit_ms": 5.0} if "time_limit_ms" in AssocdJPDA.properties else {}
YAML().dump(AssocdJPDA(HYPOTHESISER, None, "bp", 1e-5, 2.0, **later), sys.stdout)
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"the release {request.param} is not in git's history")
    folder = tmp_path_factory.mktemp("release") / request.param
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    assert run(folder, "import assocd; print(assocd.__file__)").startswith(bytes(folder))
    return folder


def run(tree, code, *arguments):
    settings = os.environ | {"PYTHONPATH": str(tree / "app")}
    finished = subprocess.run([sys.executable, "-c", code, *arguments], cwd=tree, env=settings, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()
    return finished.stdout


def losses(old, new, place=""):
    """Where `new` lacks or changes something of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        names = old.keys() - {"description", "summary", "examples"}
        return [lost for name in names for lost in losses(old[name], new.get(name, ...), f"{place}/{name}")]
    if place.endswith(("/enum", "/required")) and isinstance(old, list) and isinstance(new, list):
        return [] if set(old) <= set(new) else [place]
    return [] if old == new else [place]


def test_losses_are_seen():
    old = {"a": {"enum": [1, 2], "type": "x"}, "b": None}
    assert sorted(losses(old, {"a": {"enum": [1], "type": "y"}})) == ["/a/enum", "/a/type", "/b"]


def test_its_schema_is_a_subset_of_todays(release, http):
    old, new = json.loads((release / "openapi/openapi.json").read_text()), http.get("/openapi.json").json()
    del old["info"]
    before, now = (each["components"]["schemas"] for each in (old, new))
    for name in before.keys() & {"Problem", "Edges", "Gaussian", "Hypotheses", "Multisensor", "Sensor", "Batch"}:
        assert set(now[name].get("required", ())) <= set(before[name].pop("required", ()))  # a request needs no more
    assert losses(old, new) == []


@pytest.mark.parametrize("release", RELEASES[-1:], indirect=True)
def test_new_fields_come_last_since_generated_constructors_are_positional(release, http):
    old, new = json.loads((release / "openapi/openapi.json").read_text()), http.get("/openapi.json").json()
    for name, model in old["components"]["schemas"].items():
        released = list(model["properties"])
        assert list(new["components"]["schemas"][name]["properties"])[: len(released)] == released


@cache
def interface(tree):
    return json.loads(run(tree, INTERFACE))


def test_its_names_arguments_flags_and_settings_remain(release):
    assert losses(interface(release), interface(ROOT)) == []


def test_its_client_works_and_its_pickles_load(release, server):
    result, scene, sampled, error, limits, info = pickle.loads(run(release, CALLS, server.url))
    np.testing.assert_allclose(result.marginals, np.array([[10, 6], [4, 12]]) / 22)
    assert (type(result), result.track_ids, result.clusters[0].method) == (assocd.Result, ["a", "b"], "exact")
    assert result.best_assignments[0].probability == pytest.approx(8 / 22)
    assert result.error_estimate == result.clusters[0].error_estimate == vars(result).get("error_estimate")
    assert result.posterior_means is result.best_assignments_proven is result.best_assignments[0].hypotheses is None
    assert scene.edges.tracks.tolist() == [0]
    np.testing.assert_allclose(sampled.marginals, 0.05, atol=0.02)
    assert (type(error), error.errors[0].pointer) == (assocd.InvalidProblemError, "/weights/0/0")
    assert limits == assocd.Limits(max_tracks=1)
    with pytest.raises(assocd.TooLargeError):
        assocd.solve([[1], [1]], limits=limits)
    assert "bp" in info["methods"]


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True)
def test_its_scenes_and_time_limits_work_and_their_pickles_load(release, server):
    scene, gaussian, fused, wide = pickle.loads(run(release, LATER_CALLS, server.url))
    for result in (fused, assocd.solve(scene)):  # a Kalman update with equal variances
        np.testing.assert_allclose([result.posterior_means[0, 0], result.posterior_covariances[0, 0, 0]], [1, 0.5])
    assert fused.time_limit_reached is wide.time_limit_reached is False
    np.testing.assert_allclose(wide.marginals, 1 / 2_001)
    weight = 0.5 / np.sqrt(2 * np.pi) / 0.1
    assert assocd.solve(gaussian).edges.probabilities[0] == pytest.approx(weight / (weight + 0.5), rel=1e-3)


def test_its_yaml_loads(release):
    yaml = YAML()
    _register_yaml(yaml)
    loaded = yaml.load(run(release, WRITE_YAML).decode())
    assert (type(loaded), loaded.method, loaded.tolerance, loaded.effort) == (AssocdJPDA, "bp", 1e-5, 2)
    assert (loaded.posterior, loaded.time_limit_ms) == ((None, None) if release.name in RELEASES[:2] else ("set", 5))


def test_its_request_files_are_solved(release, http, capsys):
    for name, *flags in (["scene.json"], ["scans.jsonl"], ["weights.csv", "--layout", "miss_first"]):
        assert main(["solve", str(release / "examples" / name), "--json", *flags]) == 0
        assert all("miss_probabilities" in line for line in capsys.readouterr().out.splitlines())
    for case in json.loads((release / "tests/cases/answers.json").read_text()):
        answer = http.post("/v1/marginals", json=case["request"]).json()
        for name in case["expect"].keys() & {"marginals", "miss_probabilities", "clutter_probabilities"}:
            np.testing.assert_allclose(answer[name], case["expect"][name], rtol=0, atol=case["within"])
