"""Fuse two simulated sensors over recorded positions, through a running server.

    python examples/fusion.py scans.jsonl [--url http://127.0.0.1:8000] [--seed 0]

Each line holds a `gaussian_request` in two dimensions, and each track's `true_measurement` or -1. The tracks are the
priors, and their true reports are taken as where the targets really are. A radar and a camera look at those, with
noise, misses and false alarms. The sensors are then associated jointly, and one by one as without `multisensor`.
"""

import argparse
import json
import math
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import assocd
from assocd.client import Client

Array = NDArray[Any]
RADAR_SITE = np.array([4000.0, 3000.0])
RADAR_NOISE, CAMERA_NOISE = np.array([math.radians(0.3), 10.0]), np.array([25.0, 25.0])  # standard deviations
DETECTION, FALSE_ALARMS = 0.9, 5


def polar(places: Array) -> Array:
    east, north = (places - RADAR_SITE).T
    return np.column_stack([np.arctan2(north, east), np.hypot(east, north)])


def look(rng: np.random.Generator, ideal: Array, noise: Array) -> tuple[dict[str, Any], Array]:
    """A sensor's fields, and each track's true measurement or -1. `ideal` is NaN where a target is not there."""
    there = np.flatnonzero(~np.isnan(ideal[:, 0]))
    seen = there[rng.random(there.size) < DETECTION]
    low, high = ideal[there].min(axis=0), ideal[there].max(axis=0)
    alarms = rng.uniform(low, high, (rng.poisson(FALSE_ALARMS), 2))
    truth = np.full(len(ideal), -1)
    truth[seen] = np.arange(seen.size)
    return {
        "measurements": np.vstack([rng.normal(ideal[seen], noise), alarms]),
        "noise_covariance": np.diag(noise**2),
        "detection_probability": DETECTION,
        "clutter_density": FALSE_ALARMS / float(np.prod(high - low)),
    }, truth


def simulate(scan: dict[str, Any], rng: np.random.Generator) -> tuple[assocd.Multisensor, list[Array]]:
    recorded, reports = scan["gaussian_request"]["gaussian"], np.array(scan["true_measurement"])
    means = np.array(recorded["means"])
    places = np.where(reports[:, None] >= 0, np.array(recorded["measurements"])[reports], np.nan)
    (radar, by_radar), (camera, by_camera) = look(rng, polar(places), RADAR_NOISE), look(rng, places, CAMERA_NOISE)

    bearings, ranges = polar(means).T
    cos, sin = np.cos(bearings), np.sin(bearings)
    jacobians = np.array([[-sin / ranges, cos / ranges], [cos, sin]]).transpose(2, 0, 1)
    sensors = [
        assocd.Sensor(**radar, predicted_measurements=polar(means), jacobians=jacobians, periods=[2 * math.pi, 0]),
        assocd.Sensor(**camera, measurement_matrix=np.eye(2)),
    ]
    existence = np.full(len(means), 0.95)
    return assocd.Multisensor(means, recorded["covariances"], sensors, existence), [by_radar, by_camera]


def likeliest(result: assocd.Result, sensor: int, first: int, count: int) -> Array:
    """Each track's likeliest among the `count` measurements from `first`, or -1 for that sensor's miss."""
    assert result.edges is not None
    assert result.sensor_miss_probabilities is not None
    pairs = np.zeros((result.miss_probabilities.size, result.clutter_probabilities.size))
    pairs[result.edges.tracks, result.edges.measurements] = result.edges.probabilities
    options = np.column_stack([result.sensor_miss_probabilities[:, sensor], pairs[:, first : first + count]])
    return np.asarray(options.argmax(axis=1) - 1)


def compare(client: Client, scans: list[dict[str, Any]], rng: np.random.Generator) -> None:
    latencies, results, hits = [], [], []
    for scan in scans:
        scene, truths = simulate(scan, rng)
        began = time.perf_counter()
        joint = client.solve(scene)
        latencies.append(1000 * (time.perf_counter() - began))
        results.append(joint)
        first, right = 0, []
        for index, (sensor, truth) in enumerate(zip(scene.sensors, truths)):
            alone = client.solve(replace(scene, sensors=[sensor]))
            count = alone.clutter_probabilities.size
            right.append([likeliest(joint, index, first, count) == truth, likeliest(alone, 0, 0, count) == truth])
            first += count
        hits.append(right)

    radar, camera = np.concatenate(hits, axis=2)
    exact, met = sum(each.exact for each in results), sum(bool(each.target_met) for each in results)
    print(f"{len(scans)} scans, {radar.shape[1]:,} tracks: {exact} scans exact, {met} met the target")
    print(f"largest error estimate: {max(each.error_estimate or 0 for each in results):.3f}")
    print(f"latency, jointly: median {np.median(latencies):.1f} ms, worst {max(latencies):.1f} ms")
    print("the likeliest choice is the true one   jointly   each sensor alone")
    for name, (jointly, singly) in (("radar", radar), ("camera", camera), ("both", radar & camera)):
        print(f"{name:>36} {jointly.mean():9.1%} {singly.mean():19.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        scans = [json.loads(line) for line in arguments.file.read_bytes().splitlines() if line.strip()]
    except (OSError, ValueError) as error:
        sys.exit(f"cannot read {arguments.file} as JSON Lines in UTF-8: {error}")
    if not scans or not all(
        isinstance(scan, dict) and {"gaussian_request", "true_measurement"} <= scan.keys() for scan in scans
    ):
        sys.exit(f"each line of {arguments.file} must hold gaussian_request and true_measurement")
    try:
        with Client(arguments.url) as client:
            client.info()
            compare(client, scans, np.random.default_rng(arguments.seed))
    except assocd.AssocdError as error:
        sys.exit(error.detail)


if __name__ == "__main__":
    main()
