"""Predict the tracks yourself, and use assocd for the update alone.

    python examples/own_prediction.py

This suits a motion model, sensors or rules that `assocd.Tracker` does not have. Given the predicted tracks, assocd
gates, weighs every way of sharing out the detections, and returns the updated tracks and the probability of each pair.
docs/multisensor.md has the options.

This example has two tracks throughout. To start tracks as `assocd.Tracker` does, also give `existence_probabilities`
and the sensor's `birth_density`. Then start a track at each detection, and take its existence probability from the
result's `birth_probabilities`.
"""

import numpy as np

import assocd

# A state is x, y, vx and vy, and scans are one second apart. Put your own motion model here.
TRANSITION, PROCESS_NOISE = np.eye(4) + np.eye(4, k=2), 0.01 * np.eye(4)
SCANS = [[[0.4, 0.6], [2.4, -0.2]], [[5.1, 0.1], [2.2, 0.3]], [[4.0, 0.2], [7.2, -0.1], [30.0, 9.0]]]


def main() -> None:
    means, covariances = np.array([[0.0, 0, 2, 0], [3, 0, 2, 0]]), np.array([np.eye(4)] * 2)  # at the first scan
    probabilities = []
    for detections in SCANS:
        radar = assocd.Sensor(
            measurements=detections,
            measurement_matrix=np.eye(2, 4),
            noise_covariance=np.eye(2),
            detection_probability=0.9,
            clutter_density=0.002,  # false alarms for each square metre
        )
        result = assocd.solve(assocd.Multisensor(means, covariances, [radar], posterior="set"))
        assert result.edges is not None
        probabilities.append(result.edges.probabilities)  # of each pair of a track and a detection in its gate

        # Predict the updated tracks to the next scan.
        means = np.asarray(result.posterior_means) @ TRANSITION.T
        covariances = TRANSITION @ np.asarray(result.posterior_covariances) @ TRANSITION.T + PROCESS_NOISE

    print(probabilities[0].round(2))  # [0.95 0.05 0.05 0.95]
    print(means[:, 0].round())  # [6. 9.]


if __name__ == "__main__":
    main()
