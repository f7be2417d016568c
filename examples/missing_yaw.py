"""Associate detections of which only some have a yaw, in two ways.

    python examples/missing_yaw.py

States and detections are x, y and a yaw in radians. The yaw of a false alarm is uniform. The arguments are:

    detections: m x 3, with NaN for a missing yaw.
    noise: the 3 x 3 covariance of a whole detection.
    pd: the probability that a target is detected, with or without a yaw.
    clutter: false alarms per unit area.
    share: the fraction of all detections that have a yaw.

`as_two_sensors` is the general way to send measurements of different sizes. But it lets a track take one detection of
each kind, which matters among close tracks, and it biases existence probabilities below 1. `as_one_sensor` avoids both.
"""

import math
from typing import Any

import numpy as np

import assocd

UNKNOWN = 1e6  # the variance that stands for a missing yaw, in square radians


def as_two_sensors(detections: Any, noise: Any, pd: float, clutter: float, share: float) -> list[assocd.Sensor]:
    """A sensor for the detections with a yaw, and one that measures only x and y for the rest. `pd` must be below 1."""
    lacks = np.isnan(detections[:, 2])
    return [
        assocd.Sensor(
            measurements=detections[rows, :d],
            measurement_matrix=np.eye(d, 3),
            noise_covariance=noise[:d, :d],
            periods=[0, 0, math.tau][:d],
            detection_probability=pd * part / (1 - pd + pd * part),  # keeps the odds of a detection against a miss
            clutter_density=clutter * part / math.tau ** (d - 2),
        )
        for rows, d, part in [(~lacks, 3, share), (lacks, 2, 1 - share)]
    ]


def as_one_sensor(detections: Any, noise: Any, pd: float, clutter: float) -> assocd.Sensor:
    """One sensor, for which a missing yaw is 0 with a huge variance.

    That variance divides the detection's likelihood by sqrt(2 pi UNKNOWN), so its clutter density is divided alike.
    """
    lacks = np.isnan(detections[:, 2])
    return assocd.Sensor(
        measurements=np.nan_to_num(detections),
        measurement_matrix=np.eye(3),
        noise_covariance=noise,
        measurement_covariances=lacks[:, None, None] * np.diag([0, 0, UNKNOWN]),
        periods=[0, 0, math.tau],
        detection_probability=pd,
        clutter_densities=clutter / np.where(lacks, math.sqrt(math.tau * UNKNOWN), math.tau),
    )


if __name__ == "__main__":
    means, covariances = [[0, 0, 0], [5, 0, 1]], [np.eye(3)] * 2
    scan = np.array([[0.3, 0.1, 0.2], [4.6, 0.4, np.nan]]), np.diag([0.1, 0.1, 0.05]), 0.9, 0.01
    for name, sensors in ("two sensors", as_two_sensors(*scan, share=0.7)), ("one sensor", [as_one_sensor(*scan)]):
        result = assocd.solve(assocd.Multisensor(means, covariances, sensors))
        print(f"{name}:\n{result.posterior_means}")
