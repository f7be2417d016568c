"""Detections of points for a whole tracker, which must start and end its tracks, with their truth and their model.

Lengths are in units of a sensor's noise, and steps are one unit of time apart.
"""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from benchmarks.speed.library import SOLENT
from benchmarks.tracks.scenarios import BOUNCING, DRIFT, STEP
from benchmarks.tracks.scores import Report, idf1, rms_gospa

_CROWD, _BOUNCING = SOLENT.with_name("ucy-students.csv"), SOLENT.with_name("bouncing")
_CROWD_NOISE = 0.25  # metres

Maker = Callable[[dict[str, Any]], Any]  # from a model to a tracker with the interface of `assocd.Tracker`


class Recording(NamedTuple):
    steps: list[list[Floats]]  # by step and sensor, the (detections, 2) positions of one scan
    truth: list[Report]  # by step, the targets' ids and (targets, 2) positions
    model: dict[str, Any]  # keywords for `assocd.Tracker`
    cut: float  # the distance beyond which a track is not a target's


def score(make: Maker, runs: list[Recording]) -> tuple[float, float]:
    """Score a new tracker on each run, as `score_reports` does. A step's tracks are those after the last sensor."""
    found = []
    for run in runs:
        tracker, reports = make(run.model), []
        for time, scans in enumerate(run.steps):
            for sensor, detections in enumerate(scans):
                tracks = tracker.update(detections, time, sensor=sensor)
            reports.append(Report(tracks.ids, tracks.positions))
        found.append(reports)
    return score_reports(runs, found)


def score_reports(runs: list[Recording], found: list[list[Report]]) -> tuple[float, float]:
    """Give the RMS GOSPA over all steps of all runs, and the runs' mean IDF1 within half of GOSPA's cut.

    `found` holds the tracks by run and step.
    """
    scores = [
        [rms_gospa(run.truth, reports, run.cut) ** 2, idf1(run.truth, reports, run.cut / 2)]
        for run, reports in zip(runs, found, strict=True)
    ]
    square, identity = np.mean(scores, axis=0).tolist()
    return square**0.5, identity


def watched(
    rng: np.random.Generator, truth: list[Report], pd: float, false_alarms: float, cut: float, **model: Any
) -> Recording:
    """Detect each target with probability `pd`, among false alarms that are uniform in the model's region."""
    steps, (low, high) = [], np.transpose(model["region"])
    for _, places in truth:
        seen, alarms = rng.random(len(places)) < pd, rng.poisson(false_alarms)
        steps.append([np.vstack([rng.normal(places[seen]), rng.uniform(low, high, (alarms, 2))])])
    sensor = {"noise": 1, "detection_probability": pd, "false_alarms": false_alarms}
    return Recording(steps, truth, model | {"sensors": [sensor]}, cut)


def meeting(seed: int, targets: int = 4, pd: float = 0.9, false_alarms: float = 10) -> Recording:
    """Make 81 steps of targets that all meet halfway, where one ends.

    It is the scenario of Williams, "Marginal multi-Bernoulli filters", arXiv:1203.2995, with the figures of
    Garcia-Fernandez's MTT code.
    """
    rng, half, process_noise = np.random.default_rng(seed), 40, 0.02
    root = np.linalg.cholesky(process_noise * DRIFT)
    states = [rng.normal(size=(targets, 4)) * 0.1**0.5 + np.array([150, 150, 0, 0])]
    for _ in range(half):
        states.append(states[-1] @ STEP.T + rng.normal(size=(targets, 4)) @ root.T)
        states.insert(0, (states[0] + rng.normal(size=(targets, 4)) @ root.T) @ np.linalg.inv(STEP).T)
    truth = [Report(np.arange(targets), state[:, :2]) for state in states[:half]]
    truth += [Report(np.arange(1, targets), state[1:, :2]) for state in states[half:]]
    return watched(
        rng,
        truth,
        pd,
        false_alarms,
        cut=10,
        region=[[0, 300], [0, 300]],
        speed=1,
        velocity_walk=process_noise**0.5,
        lifetime=100,
        initial_count=3,
        birth_rate=0.005,
    )


def turning(seed: int) -> Recording:
    """Make 144 steps of one target on four straight legs, each of which ends in a right-angle turn."""
    rng = np.random.default_rng(seed)
    headings = np.cumsum([rate for _ in range(4) for rate in [0] * 30 + [rng.choice([-0.26, 0.26])] * 6])
    path = np.cumsum(3 * np.column_stack([np.cos(headings), np.sin(headings)]), axis=0)
    return watched(
        rng,
        [Report(np.zeros(1, int), place[None]) for place in path],
        pd=0.999,
        false_alarms=0.01,
        cut=10,
        region=[[-450, 450], [-450, 450]],
        speed=3,
        velocity_walk=0.45,
        lifetime=1000,
    )


def crowd(seed: int, pd: float = 0.9, clutter: float = 0.001, steps: int = 40) -> Recording:
    """Watch a stretch of the real paths of people who come and go. `clutter` is false alarms in a unit of area."""
    rng, rows = np.random.default_rng(seed), np.loadtxt(_CROWD, delimiter=",", skiprows=1)
    (times, ids), places = rows[:, :2].astype(int).T, rows[:, 2:] / _CROWD_NOISE
    first, length, people = rng.integers(times[0], times[-1] - steps), int(times[-1] - times[0]), len(np.unique(ids))
    truth = [Report(ids[times == time], places[times == time]) for time in range(first, first + steps)]
    region = np.column_stack([places.min(axis=0) - 3, places.max(axis=0) + 3])
    return watched(
        rng,
        truth,
        pd,
        float(clutter * np.ptp(region, axis=1).prod()),
        cut=5,
        region=region.tolist(),
        speed=1.2,
        velocity_walk=0.05**0.5,
        lifetime=len(rows) / people,
        initial_count=len(rows) / length,
        birth_rate=people / length,
    )


def bouncing(name: str, first: int = 0, steps: int = 30) -> Recording:
    """Read some of the 100 steps of a public scenario, in which several sensors watch targets bounce off four walls.

    The model is the file's own. The file gives no births, and a target that bounces may need a new track.
    """
    data = json.loads((_BOUNCING / f"{name}.json").read_text())
    given, chosen = data["model"], data["steps"][first : first + steps]
    sensor = {
        "noise": given["measurement_noise_std"],
        "detection_probability": given["detection_probability"],
        "false_alarms": given["clutter_rate"],
    }
    model = {
        "region": np.reshape(data["bounds"], (2, 2)).tolist(),
        "speed": data["init_velocity_std"],
        "velocity_walk": given["process_noise_std"],
        "lifetime": 1 / (1 - given["survival_probability"]),
        "initial_count": data["num_objects"],
        "sensors": [sensor] * data["num_sensors"],
    }
    scans = [[np.reshape(readings, (-1, 2)) for readings in step["sensor_readings"]] for step in chosen]
    truth = [Report(np.array(step["object_ids"]), np.array(step["ground_truth"])) for step in chosen]
    return Recording(scans, truth, model, cut=5)


_SEEDED: dict[str, Callable[[int], Recording]] = {
    "meeting": meeting,
    "meeting in heavy clutter": partial(meeting, pd=0.7, false_alarms=40),
    "meeting of ten": partial(meeting, targets=10),
    "crowd": crowd,
    "noisy crowd": partial(crowd, pd=0.7, clutter=0.003),
}


def scenes() -> Iterator[str]:
    """Name the scenes whose data is present."""
    files = dict.fromkeys(("crowd", "noisy crowd"), _CROWD) | {name: _BOUNCING / f"{name}.json" for name in BOUNCING}
    for scene in (*_SEEDED, *BOUNCING):
        if scene not in files or files[scene].exists():
            yield scene
        else:
            print(f"{scene} is left out, since its data is absent", file=sys.stderr)


def for_scoring(scene: str, seeds: range) -> list[Recording]:
    """Make one recording for each seed. A bouncing file has no seeds, and gives its first 30 steps."""
    return [bouncing(scene)] if scene in BOUNCING else [_SEEDED[scene](seed) for seed in seeds]


def for_tuning(scene: str) -> list[Recording]:
    """Make the recordings of seeds 50 to 99, or three stretches of a bouncing file's later steps."""
    if scene in BOUNCING:
        return [bouncing(scene, first) for first in (30, 50, 70)]
    return for_scoring(scene, range(50, 100))
