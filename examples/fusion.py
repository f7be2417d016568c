"""Fuse two simulated sensors over recorded positions, through a running server.

    python examples/fusion.py examples/harbour.jsonl [--url http://127.0.0.1:8000] [--seed 0]

Each line holds a `gaussian_request` in two dimensions, and each track's `true_measurement` or -1. The tracks are the
priors, and their true reports are taken as where the targets really are. A radar and a camera look at those, with
noise, misses and false alarms. Each fusion and each fit is then judged by its probabilities and its positions.

harbour.jsonl is four simulated scans of ten ships, in metres. tests/README.md names a recording of real ones.
"""

import argparse
import itertools
import json
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

import assocd
from assocd.client import Client

Array = NDArray[Any]
RADAR_SITE = np.array([4000.0, 3000.0])
RADAR_NOISE, CAMERA_NOISE = np.array([math.radians(0.3), 10.0]), np.array([25.0, 25.0])  # standard deviations
DETECTION, FALSE_ALARMS = 0.9, 5
LEAST_PROBABILITY, FARTHEST = 0.001, 100.0  # so that a few ships that left their gates do not decide the scores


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


def simulate(scan: dict[str, Any], rng: np.random.Generator) -> tuple[assocd.Multisensor, list[Array], Array]:
    """The request, each sensor's true measurement of each track, and the true places."""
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
    return assocd.Multisensor(means, recorded["covariances"], sensors, existence), [by_radar, by_camera], places


def log_losses(result: assocd.Result, sensors: Sequence[Any], truths: list[Array]) -> Array:
    """Minus the log of the probability given to what each sensor really reported of each track."""
    assert result.edges is not None
    assert result.sensor_miss_probabilities is not None
    pairs = np.zeros((result.miss_probabilities.size, result.clutter_probabilities.size))
    pairs[result.edges.tracks, result.edges.measurements] = result.edges.probabilities
    first, given = 0, []
    for sensor, truth, missed in zip(sensors, truths, result.sensor_miss_probabilities.T):
        given.append(np.where(truth < 0, missed, pairs[np.arange(truth.size), first + truth]))
        first += len(sensor.measurements)
    return np.asarray(-np.log(np.maximum(np.concatenate(given), LEAST_PROBABILITY)))


def squared_errors(result: assocd.Result, places: Array) -> Array:
    """For each target that is there, under the best pairing with the tracks of those targets."""
    assert result.posterior_means is not None
    there = ~np.isnan(places[:, 0])
    squares = np.minimum(np.square(places[there, None] - result.posterior_means[there]).sum(axis=2), FARTHEST**2)
    return np.asarray(squares[linear_sum_assignment(squares)])


def compare(client: Client, scans: list[dict[str, Any]], rng: np.random.Generator) -> None:
    cases = [simulate(scan, rng) for scan in scans]
    print(f"{len(scans)} scans, {sum(len(places) for _, _, places in cases):,} tracks")
    print("fusion      posterior  log loss  position error  median latency")
    for fusion, posterior in itertools.product(("joint", "sequential"), ("track", "set")):
        losses, squares, latencies = [], [], []
        for scene, truths, places in cases:
            began = time.perf_counter()
            result = client.solve(replace(scene, fusion=fusion, posterior=posterior))
            latencies.append(1000 * (time.perf_counter() - began))
            losses.append(log_losses(result, scene.sensors, truths))
            squares.append(squared_errors(result, places))
        loss, error = np.concatenate(losses).mean(), math.sqrt(np.concatenate(squares).mean())
        print(f"{fusion:11} {posterior:9} {loss:9.3f} {error:13.1f} m {np.median(latencies):12.1f} ms")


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
