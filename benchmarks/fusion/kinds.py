"""Seeded scenes that are hard for a solver of hypotheses, as keywords of `assocd.solve`."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import linkage

import assocd
from assocd.core.arrays import Floats
from benchmarks.fusion import scenes
from benchmarks.speed.library import SOLENT
from examples.fusion import simulate

Fields = dict[str, Any]

_PRIOR = 0.09  # the variance of a formation's tracks, whose targets stand 1 apart


def ships() -> list[Fields]:
    """The scans of examples/fusion.py; none where the data is absent."""
    rng, lines = np.random.default_rng(0), SOLENT.read_text().splitlines() if SOLENT.exists() else []
    return [{"multisensor": simulate(json.loads(line), rng)[0]} for line in lines]


def _watched(
    rng: np.random.Generator, truth: Floats, means: Floats, sensors: int, noise: float, detection: float, clutter: float
) -> Fields:
    model: Fields = {"measurement_matrix": np.eye(2), "noise_covariance": noise**2 * np.eye(2)}
    model |= {"detection_probability": detection, "clutter_density": clutter}
    scans = [assocd.Sensor(measurements=truth + rng.normal(0, noise, truth.shape), **model) for _ in range(sensors)]
    return {"multisensor": assocd.Multisensor(means, [_PRIOR * np.eye(2)] * len(means), scans)}


def convoy(seed: int = 0, tracks: int = 30, sensors: int = 6, shift: float = 0.9) -> Fields:
    """A line whose predictions are nearly one place ahead. The last track's miss probability is 1.7e-11."""
    truth = np.column_stack([np.arange(float(tracks)), np.zeros(tracks)])
    return _watched(np.random.default_rng(seed), truth, truth + np.array([shift, 0]), sensors, 0.03, 0.999, 1e-7)


def convoy_and_crowd(seed: int = 1) -> Fields:
    """Such a line beside a tight group, with three sensors. Pair (0, 0) has probability 0.630."""
    rng = np.random.default_rng(seed)
    truth = np.vstack([np.column_stack([np.arange(14.0), np.zeros(14)]), rng.normal([7, 1.3], 0.15, (9, 2))])
    truth = truth[np.argsort(truth[:, 0])]
    return _watched(rng, truth, truth + (truth[:, 1:] == 0) * [0.85, 0], 3, 0.01, 0.99, 1e-4)


def formation(seed: int, rows: int, columns: int, sensors: int) -> Fields:
    """Rows of shuffled tracks, each shifted one way or the other so far that its two readings weigh about the same.

    In one reading each track has its own target. In the other it has the next, and the row's last track is missed.
    """
    rng, noise, detection, clutter = np.random.default_rng(seed), 0.02, 0.99, 1e-3
    # The log of what a track gains by a target's detections, if it was predicted just there.
    gain = sensors * math.log(detection / (1 - detection) / clutter / (2 * math.pi * noise**2)) - (sensors - 1)
    gain += math.log(noise**2 / sensors / _PRIOR)
    odds = rng.uniform(-3, 3, rows)
    shifts = np.full(rows, 0.5)
    for _ in range(20):
        shifts = 0.5 + (_PRIOR * (gain + odds) - shifts**2 / 2) / (columns - 1)
    truth = np.indices((rows, columns)).reshape(2, -1).T * [1.2, 1]
    means = truth + np.outer((shifts * rng.choice([-1, 1], rows)).repeat(columns), [0, 1])
    return _watched(rng, truth, rng.permutation(means), sensors, noise, detection, clutter)


def bearings(seed: int, tracks: int = 8, sensors: int = 3) -> Fields:
    """Passive sensors around a group. Bearings of different targets cross too, which makes ghosts."""
    rng, noise = np.random.default_rng(seed), 0.004
    truth = rng.uniform(-6, 6, (tracks, 2))
    means, scans = truth + rng.normal(0, 1.5, truth.shape), []
    for angle in np.arange(sensors) * math.pi / sensors + 0.3:
        site = 60 * np.array([math.cos(angle), math.sin(angle)])
        (east, north), seen = (means - site).T, (truth - site)[rng.random(tracks) < 0.95]
        scan = assocd.Sensor(
            measurements=rng.normal(np.arctan2(seen[:, 1], seen[:, 0]), noise)[:, None],
            predicted_measurements=np.arctan2(north, east)[:, None],
            jacobians=(np.column_stack([-north, east]) / (east**2 + north**2)[:, None])[:, None],
            noise_covariance=[[noise**2]],
            periods=[2 * math.pi],
            detection_probability=0.95,
            clutter_density=0.3,
        )
        scans.append(scan)
    return {"multisensor": assocd.Multisensor(means, [1.5**2 * np.eye(2)] * tracks, scans)}


def trees(seed: int, tracks: int = 12, scans: int = 4, keep: int = 30) -> Fields:
    """A track-oriented MHT's likeliest branches, over some scans of targets that cross."""
    rng, step = np.random.default_rng(seed), np.kron([[1, 1], [0, 1]], np.eye(2))
    spread, noises = np.array([1, 1, 0.3, 0.3]), np.array([0.1, 0.1, 0.2, 0.2])
    truth = np.hstack([rng.uniform(0, 3.2 * tracks**0.5, (tracks, 2)), rng.normal(0, 0.7, (tracks, 2))])
    means, looks = truth + rng.normal(0, spread, truth.shape), []
    for _ in range(scans):
        truth = truth @ step.T + rng.normal(0, noises, truth.shape)
        look = assocd.Sensor(
            measurements=rng.normal(truth[rng.random(tracks) < 0.9, :2], 0.6),
            measurement_matrix=np.eye(2, 4),
            noise_covariance=0.36 * np.eye(2),
            transition_matrix=step,
            process_noise=np.diag(noises**2),
            detection_probability=0.9,
            clutter_density=0.005,
        )
        looks.append(look)
    return scenes.as_hypotheses(assocd.Multisensor(means, [np.diag(spread**2)] * tracks, looks), keep)


def cells(seed: int, side: int = 4) -> Fields:
    """Extended targets of about five points each. A cell is any group that forms as near points are joined."""
    rng, rate, extent, prior = np.random.default_rng(seed), 5.0, 0.5, 1.0
    truth = 3.0 * np.indices((side, side)).reshape(2, -1).T
    means = truth + rng.normal(0, prior**0.5, truth.shape)
    points = rng.normal(truth.repeat(rng.poisson(rate, len(truth)), axis=0), extent**0.5)
    groups = [[index] for index in range(len(points))]
    for left, right in linkage(points, "average")[:, :2].astype(int):
        groups.append(groups[left] + groups[right])
    rows = []
    for group in (group for group in groups if len(group) <= 12):
        size, centre = len(group), points[group].mean(axis=0)
        log = size * math.log(rate / (2 * math.pi * extent)) - ((points[group] - centre) ** 2).sum() / (2 * extent)
        variance = prior + extent / size
        distances = ((means - centre) ** 2).sum(axis=1) / variance
        logs = log - rate + math.log(0.95 * extent / size / variance) - distances / 2
        rows += [(track, group, logs[track]) for track in np.flatnonzero(distances < 18)]
    return {
        "hypotheses": dict(zip(("tracks", "measurements", "weights"), zip(*rows))),
        "miss_weights": np.full(len(truth), math.log(0.05)),
        "clutter_weights": np.full(len(points), math.log(0.05)),
        "scale": "log",
    }


def all_assigned(seed: int, side: int = 4) -> Fields:
    """Two sensors that never miss, and no clutter."""
    scene = scenes.grid(side, side, 2, scenes.Quality(1, 0.5, 0, 1), seed)
    return {"multisensor": replace(scene, sensors=[vars(each) | {"gate_probability": 1} for each in scene.sensors])}


def short_lists(rng: np.random.Generator) -> Fields:
    """Few enough to enumerate. Weights are small whole numbers, so many events tie or are impossible."""
    tracks = np.arange(5).repeat(6)
    sets = [rng.permutation(9)[: rng.integers(0, 4)].tolist() for _ in tracks]
    lists = {"tracks": tracks, "measurements": sets, "weights": rng.integers(0, 4, tracks.size)}
    return {"hypotheses": lists, "clutter_weights": rng.choice(3, 9, p=[0.1, 0.6, 0.3]), "track_count": 5}


def without_sensors(fields: Fields) -> Fields:
    return fields | {"hypotheses": fields["hypotheses"] | {"measurement_sensors": None}}


def chained(first: Fields, second: Fields) -> Fields:
    """Two problems from `scenes.as_hypotheses` as one cluster, by a last hypothesis too light to move a probability."""
    one, other = first["hypotheses"], second["hypotheses"]
    tracks, count = first["track_count"], first["clutter_weights"].size
    best, taken = np.argmax(one["weights"]), max(other["measurements"], key=len)[0]
    moved = [[count + j for j in each] for each in other["measurements"]]
    link = one["weights"][best] + second["clutter_weights"][taken] - 15
    lists = {
        "tracks": np.concatenate([one["tracks"], tracks + other["tracks"], [one["tracks"][best]]]),
        "measurements": [*one["measurements"], *moved, [*one["measurements"][best], count + taken]],
        "weights": np.concatenate([one["weights"], other["weights"], [link]]),
        "measurement_sensors": np.concatenate([one["measurement_sensors"], other["measurement_sensors"]]),
    }
    clutter = np.concatenate([first["clutter_weights"], second["clutter_weights"]])
    return first | {"hypotheses": lists, "clutter_weights": clutter, "track_count": tracks + second["track_count"]}
