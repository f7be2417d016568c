"""Seeded scenes with several sensors."""

from typing import Any, NamedTuple

import numpy as np

import assocd
from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.graph.groups import owners_of, sums
from assocd.inputs.arguments import as_fields
from assocd.inputs.multisensor import read_multisensor
from assocd.pipeline.fusion import joint_problem


class Quality(NamedTuple):
    prior: float
    noise: float
    clutter: float
    detection: float = 0.9


ORDINARY, SHARP = Quality(1, 1, 0.01), Quality(4, 0.1, 1e-4)
SPARSE = Quality(1, 0.25, 0.002)


def grid(
    rows: int, columns: int, sensors: int, quality: Quality, seed: int, spacing: float = 3.0
) -> assocd.Multisensor:
    rng = np.random.default_rng(seed)
    truth = spacing * np.indices((rows, columns)).reshape(2, -1).T
    means = truth + rng.normal(0, quality.prior**0.5, truth.shape)
    low, high = truth.min(axis=0) - 6, truth.max(axis=0) + 6
    scans = []
    for _ in range(sensors):
        seen = truth[rng.random(len(truth)) < quality.detection]
        alarms = rng.uniform(low, high, (rng.poisson(quality.clutter * np.prod(high - low)), 2))
        points = np.vstack([seen + rng.normal(0, quality.noise**0.5, seen.shape), alarms])
        model: dict[str, Any] = {"measurement_matrix": np.eye(2), "noise_covariance": quality.noise * np.eye(2)}
        rates: dict[str, Any] = {"detection_probability": quality.detection, "clutter_density": quality.clutter}
        scans.append(assocd.Sensor(measurements=rng.permutation(points), **model, **rates))
    return assocd.Multisensor(means, np.tile(quality.prior * np.eye(2), (len(truth), 1, 1)), scans)


def as_hypotheses(scene: assocd.Multisensor, keep: int | None = None) -> dict[str, Any]:
    """The scene's lists, as keywords; with `keep`, only so many of each track's likeliest, and its miss."""
    budget = Budget(assocd.Limits())
    _, problem = joint_problem(read_multisensor(as_fields(scene, {}), budget), budget)
    starts, sizes = problem.starts, np.diff(problem.starts)
    scores = problem.weights - sums(owners_of(sizes), problem.clutter_weights[problem.members], sizes.size)
    kept = []
    for track in range(problem.track_count):
        own = np.flatnonzero(problem.tracks == track)
        own = own[np.argsort(-scores[own], kind="stable")]
        kept += own[(np.arange(own.size) < (own.size if keep is None else keep)) | (sizes[own] == 0)].tolist()
    sets = [problem.members[starts[h] : starts[h + 1]].tolist() for h in kept]
    lists = {"tracks": problem.tracks[kept], "measurements": sets, "weights": problem.weights[kept]}
    return {
        "hypotheses": lists | {"measurement_sensors": problem.sensors},
        "clutter_weights": problem.clutter_weights,
        "track_count": problem.track_count,
        "scale": "log",
    }


def table(result: assocd.Result) -> Floats:
    """Each track's probability of each measurement, and then of each sensor's miss."""
    assert result.edges is not None
    assert result.sensor_miss_probabilities is not None
    pairs = np.zeros((result.miss_probabilities.size, result.clutter_probabilities.size))
    pairs[result.edges.tracks, result.edges.measurements] = result.edges.probabilities
    return np.hstack([pairs, result.sensor_miss_probabilities])
