"""Seeded scenes that are hard to get right. Each gives keyword arguments for `assocd.solve`."""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Floats

Fields = dict[str, Any]
_VARIANCE = 0.98  # of a track's prediction plus a measurement


def cloud(
    rng: np.random.Generator,
    tracks: int,
    side: float,
    dimensions: int = 2,
    detection: float = 0.95,
    clutter: float = 1e-4,
    gate: float = 20.0,
) -> Fields:
    """Targets at random in a cube. With certain detection all must be assigned."""
    return observe(rng, rng.uniform(0, side, (tracks, dimensions)), detection, clutter * (detection < 1), gate)


def observe(
    rng: np.random.Generator, truth: Floats, detection: float, clutter: float, gate: float = 20.0, alarms: int = 0
) -> Fields:
    """One scan of targets at these places, with some false alarms among them."""
    means = truth + rng.normal(0, 0.7, truth.shape)
    found = (truth + rng.normal(0, 0.7, truth.shape))[rng.random(len(truth)) < detection]
    if alarms:
        found = np.vstack([found, rng.uniform(truth.min(axis=0), truth.max(axis=0), (alarms, truth.shape[1]))])
    squares = ((means[:, None] - found[None]) ** 2).sum(axis=2) / _VARIANCE
    weights = detection * np.exp(-squares / 2) / (2 * math.pi * _VARIANCE) ** (truth.shape[1] / 2) * (squares <= gate)
    own = {"miss_weights": np.full(len(truth), 1 - detection), "clutter_weights": np.full(len(found), clutter)}
    return {"weights": weights, **own}


def convoy(rng: np.random.Generator) -> Fields:
    """Four lanes of twelve."""
    return observe(rng, 1.6 * np.indices((4, 12), np.float64).reshape(2, -1).T, 0.97, 1e-3, alarms=2)


def ring(rng: np.random.Generator) -> Fields:
    """Fifty targets round a circle, so that a shift can run all the way round."""
    angles = np.linspace(0, 2 * math.pi, 50, endpoint=False)
    return observe(rng, 7 * np.column_stack([np.cos(angles), np.sin(angles)]), 0.999, 1e-7)


def certain_detection(rng: np.random.Generator) -> Fields:
    """No track is missed, but some measurements are false."""
    return observe(rng, rng.uniform(0, 13, (35, 2)), 1.0, 0.02, alarms=4)


def appearance(rng: np.random.Generator) -> Fields:
    """No geometry: a camera's similarity scores, for 18 tracks that are all alike."""
    return {"weights": 8 + 3 * rng.standard_normal((18, 19)), "scale": "log"}


def tangle(rng: np.random.Generator) -> Fields:
    """No geometry: each of 45 tracks has four measurements at random, and weights span six decades."""
    weights = np.zeros((45, 45))
    for row in weights:
        row[rng.choice(45, 4, replace=False)] = 10 ** rng.uniform(0, 6, 4)
    return {"weights": weights}


def crossing(rng: np.random.Generator) -> Fields:
    """Two columns of 24, three abreast, that cross at right angles."""
    column = 2.0 * (np.indices((8, 3), np.float64).reshape(2, -1).T - [3.5, 1])
    return observe(rng, np.vstack([column, column[:, ::-1]]), 0.85, 3e-3, alarms=1)


def bearings(rng: np.random.Generator) -> Fields:
    """A passive sonar: 28 targets in one dimension."""
    return observe(rng, rng.uniform(0, 12, (28, 1)), 0.9, 0.05, alarms=1)


def swarm(rng: np.random.Generator) -> Fields:
    """A dense core of 34 that thins outward, in 3-D, with false alarms."""
    return observe(rng, rng.normal(0, 2.6, (34, 3)), 0.92, 5e-4, alarms=3)


def mixed_fleet(rng: np.random.Generator) -> Fields:
    """36 tracks whose miss weights, and whose measurements' clutter weights, each span four decades."""
    fields = cloud(rng, 36, 13, detection=0.9)
    return fields | {name: 10 ** rng.uniform(-4, 0, fields[name].size) for name in ("miss_weights", "clutter_weights")}


def stand_ins(blocks: int = 50, forbidden: float = -1e5) -> Fields:
    """Independent pairs of tracks, with a large cost where a pair is forbidden."""
    inside = np.kron(np.eye(blocks), np.ones((2, 2))) > 0
    return {"weights": np.where(inside, np.tile([[6, 5.5], [5.8, 6.1]], (blocks, blocks)), forbidden), "scale": "log"}
