"""Small seeded scenes for a tracker, and ways to compare its results."""

import dataclasses

import numpy as np

import assocd

CAMERA = {"boxes": {"width": 1920, "height": 1080}}


def model(noise=1, false_alarms=1, detection_probability=0.9, **changes):
    sensor = {"noise": noise, "false_alarms": false_alarms, "detection_probability": detection_probability}
    plain = {"region": [[0, 100], [-25, 25]], "speed": 1, "velocity_walk": 0.1, "lifetime": 100, "sensors": [sensor]}
    return plain | changes


def lanes(seed, count=30, false_alarms=1, pd=0.9):
    """Three targets that move along x, 15 apart. Returns the scans, and the (count, 3, 2) true positions."""
    rng = np.random.default_rng(seed)
    paths = np.array([[[20 + time, y] for y in (-15, 0, 15)] for time in range(count)], float)
    scans = []
    for time, places in enumerate(paths):
        alarms = rng.uniform([0, -25], [100, 25], (rng.poisson(false_alarms), 2))
        scans.append({"detections": np.vstack([rng.normal(places[rng.random(3) < pd]), alarms]), "time": time})
    return scans, paths


def walkers(seed, count=30):
    """Three people who walk across an image, as scans of boxes with scores."""
    rng = np.random.default_rng(seed)
    firsts = np.array([[100, 300, 180, 520], [900, 500, 1020, 800], [1500, 100, 1540, 210]])
    moved = (firsts + time * np.array([3, 1, 3, 1]) for time in range(count))
    return [{"detections": rng.normal(boxes, 1.5), "scores": rng.uniform(0.7, 0.95, 3)} for boxes in moved]


def run(scans, **keywords):
    tracker = assocd.Tracker(**keywords)
    return [tracker.update(**scan) for scan in scans]


def assert_same(found, expected, but=()):
    """Two lists of `Tracks`, to the last bit and with the same shapes and types."""
    assert len(found) == len(expected)
    for one, other in zip(found, expected):
        for name in {field.name for field in dataclasses.fields(other)} - set(but):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name, strict=True)


MODES = [{"velocity_walk": 0.01, "duration": 20}, {"velocity_walk": 0.77, "duration": 20}]


def with_modes(modes=MODES, **changes):
    return model(velocity_walk=None, modes=modes, **changes)


def zigzag(seed):
    """One target on straight legs with right-angle turns. Returns the scans, its (count, 2) path, and a model."""
    rng = np.random.default_rng(seed)
    headings = np.cumsum([rate for _ in range(3) for rate in [0] * 30 + [rng.choice([-0.26, 0.26])] * 6])
    path = np.cumsum(3 * np.column_stack([np.cos(headings), np.sin(headings)]), axis=0)
    scans = [{"detections": [point], "time": time} for time, point in enumerate(rng.normal(path))]
    return scans, path, model(1, 0.001, 0.999, region=[[-350, 350]] * 2, speed=3, velocity_walk=None, lifetime=1000)


def polar(places, origin=(0, 0), heading=0):
    """The range and the bearing of each of (m, 2) places."""
    x, y = np.transpose(np.subtract(places, origin))
    return np.column_stack([np.hypot(x, y), np.angle((x + 1j * y) * np.exp(-1j * heading))])


def motion(gap, velocity_walk, d=2):
    """The transition matrix and the process noise of nearly constant velocity."""
    noise = np.kron([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]], np.eye(d) * np.square(velocity_walk))
    return np.kron([[1, gap], [0, 1]], np.eye(d)), noise


def state_of(tracks, index=0):
    return np.r_[tracks.positions[index], tracks.velocities[index]], tracks.covariances[index]
