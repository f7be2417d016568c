"""The kinds of scene, and their true marginals."""

import contextlib
import itertools
import pickle
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import assocd
from benchmarks import crowds, scenes
from benchmarks.crowds import Fields

_STORE = Path(__file__).parents[2] / "build" / "references"
ROUNDING = 1e-9  # the most that two exact answers may differ by


class Kind(NamedTuple):
    name: str
    make: Callable[[np.random.Generator], Fields]
    tuned: bool  # whether scenes of this kind were looked at while the method was shaped


class Case(NamedTuple):
    fields: Fields
    truth: assocd.Result


def grid(rows: int, columns: int, sensor: scenes.Sensor, spacing: float, rng: np.random.Generator) -> Fields:
    return {"weights": scenes.grid(rows, columns, rng, sensor, spacing).dense()}


KINDS = [
    Kind("grid 7 x 7, baseline", partial(grid, 7, 7, scenes.BASELINE, 3), True),
    Kind("grid 7 x 7, Pd 0.9", partial(grid, 7, 7, scenes.HIGH_DETECTION, 3), True),
    Kind("grid 7 x 7, Pd 0.99, clutter 1e-4", partial(grid, 7, 7, scenes.CLEAN, 3), True),
    Kind("formation 4 x 5, spacing 1, Pd 0.9", partial(grid, 4, 5, scenes.HIGH_DETECTION, 1), True),
    Kind("cloud of 40, Pd 0.95", lambda rng: crowds.cloud(rng, 40, 13), True),
    Kind("cloud of 30 in 3-D, Pd 0.98", lambda rng: crowds.cloud(rng, 30, 7, 3, 0.98, 1e-6), True),
    Kind("cloud of 40, all assigned", lambda rng: crowds.cloud(rng, 40, 13, 2, 1), True),
    Kind("convoy of 48", crowds.convoy, True),
    Kind("ring of 50, Pd 0.999", crowds.ring, True),
    Kind("35 certain detections in clutter", crowds.certain_detection, True),
    Kind("appearance scores, 18 x 19", crowds.appearance, True),
    Kind("random graph of 45", crowds.tangle, True),
    Kind("crossing columns of 24", crowds.crossing, False),
    Kind("28 bearings", crowds.bearings, False),
    Kind("swarm of 34 in 3-D", crowds.swarm, False),
    Kind("mixed fleet of 36", crowds.mixed_fleet, False),
]


def cases(kind: Kind, count: int, first_seed: int) -> list[Case]:
    """The first scenes that patches must solve, but that `exact` can afford. They are kept under build/."""
    path = _STORE / f"{KINDS.index(kind)}-{first_seed}-{count}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())  # type: ignore[no-any-return]
    found: list[Case] = []
    for seed in itertools.count(first_seed):
        fields = kind.make(np.random.default_rng(seed))
        with contextlib.suppress(assocd.TooCostlyError, assocd.InfeasibleError):
            if "refined_bp" in assocd.solve(**fields, target_error=1).cluster_counts:
                found.append(Case(fields, assocd.solve(**fields, method="exact", effort=0.5)))
        if len(found) == count:
            break
    _STORE.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(found))
    return found


def largest_error(result: assocd.Result, truth: assocd.Result) -> float:
    """Over pairs, misses and clutter."""
    names = "marginals", "miss_probabilities", "clutter_probabilities"
    return max(float(np.abs(getattr(result, name) - getattr(truth, name)).max(initial=0)) for name in names)


def check_answer(result: assocd.Result, truth: assocd.Result, error: float) -> None:
    """Raise if `error`, the largest difference, is not finite, or is more than rounding between two exact answers."""
    if not np.isfinite(error):
        raise RuntimeError(f"an answer or its reference has a probability that is not finite: they differ by {error}")
    if result.exact and truth.exact and error > ROUNDING:
        raise RuntimeError(f"an answer that says it is exact is {error:.1e} from the exact reference")
