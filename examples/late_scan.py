"""Update tracks with a scan that is older than they are, by measuring through the motion run backward.

    python examples/late_scan.py

The process noise since the scan is added to the sensor's noise. That takes it as independent of the tracks' errors,
which is an approximation.
"""

from typing import Any

import numpy as np

import assocd


def late_sensor(
    measurement_matrix: Any, noise_covariance: Any, transition_matrix: Any, process_noise: Any, **fields: Any
) -> assocd.Sensor:
    """Make a `Sensor` that measures the tracks' present states from a scan of the past.

    `transition_matrix` and `process_noise` are the motion from the scan's time to the tracks' time. `fields` are the
    sensor's other fields, such as its measurements.
    """
    back = measurement_matrix @ np.linalg.inv(transition_matrix)
    noise = noise_covariance + back @ process_noise @ back.T
    return assocd.Sensor(measurement_matrix=back, noise_covariance=noise, **fields)


def updated_mean(process_noise: float) -> Any:
    """Update a track at 0 with a late measurement at 1, in one dimension. Both have a variance of 1."""
    one = np.eye(1)
    scan = {"measurements": [[1]], "detection_probability": 0.9, "clutter_density": 0.01}
    sensor = late_sensor(one, one, one, process_noise * one, **scan)
    return assocd.solve(assocd.Multisensor([[0]], [one], [sensor])).posterior_means


if __name__ == "__main__":
    print(f"with process noise: {updated_mean(0.5).item():.3f}; without: {updated_mean(0).item():.3f}")
