"""The scenes, and their reference answers."""

import pickle
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import assocd
from benchmarks import scenes
from benchmarks.accuracy import kinds as accuracy
from benchmarks.accuracy.kinds import Case
from benchmarks.crowds import Fields
from benchmarks.fusion import kinds as fusion

_STORE = Path(__file__).parents[2] / "build" / "references"
_REFERENCE_TARGET = 0.008
_PROBABILITIES = "marginals", "miss_probabilities", "sensor_miss_probabilities", "clutter_probabilities"


def kinds(first_seed: int) -> dict[str, list[Case]]:
    """The ships are left out where their data is absent."""
    found = {"crowded": [case for kind in accuracy.KINDS for case in accuracy.cases(kind, 20, first_seed)]}
    if ships := fusion.ships():
        found["ships, 2 sensors"] = _sampled("ships", ships)
    for name, sensor in (
        ("1,024 tracks", scenes.BASELINE),
        ("1,024 tracks, Pd 0.9", scenes.HIGH_DETECTION),
        ("1,024 tracks, clean", scenes.CLEAN),
    ):
        grids = (scenes.grid(32, 32, first_seed + index, sensor).edge_fields() for index in range(4))
        found[name] = _sampled(f"{sensor.detection}-{first_seed}", grids)
    return found


def largest_error(result: assocd.Result, truth: assocd.Result) -> float:
    pairs = [(getattr(result, name), getattr(truth, name)) for name in _PROBABILITIES]
    if result.edges and truth.edges:
        pairs.append((result.edges.probabilities, truth.edges.probabilities))
    return max(float(np.abs(ours - theirs).max(initial=0)) for ours, theirs in pairs if ours is not None)


def _sampled(name: str, requests: Iterable[Fields]) -> list[Case]:
    """No exact answer is to be had, so the reference is a long sample from another seed, kept under build/."""
    path = _STORE / f"sampled-{name}.pickle"
    if not path.exists():
        long: Fields = {"target_error": _REFERENCE_TARGET, "seed": 1, "limits": assocd.Limits(max_operations=10**11)}
        cases = [Case(fields, assocd.solve(**fields, **long, method="sample", threads=2)) for fields in requests]
        _STORE.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(cases))
    return pickle.loads(path.read_bytes())  # type: ignore[no-any-return]
