"""Show that an error which all tracks share makes a clear scene look ambiguous, since assocd takes them as independent.

    python examples/shared_error.py

A robot expects landmarks at 0 and 1, and sees them at 1 and 2. Its own position is uncertain, which shifts both alike,
so each landmark made its own measurement with probability 0.999. With that uncertainty in each landmark's covariance,
the answer is only 0.558. Estimate the shared error first, and take it out of the predictions and their covariances.
"""

import assocd

LANDMARKS, MEASUREMENTS = [0, 1], [1, 2]
SHARED_VARIANCE, NOISE_VARIANCE, DETECTION_PROBABILITY, CLUTTER_DENSITY = 4, 0.01, 0.9, 0.01


def solve_as_independent() -> assocd.Result:
    variances = [SHARED_VARIANCE + NOISE_VARIANCE] * len(LANDMARKS)
    return assocd.solve(assocd.Gaussian(LANDMARKS, variances, MEASUREMENTS, DETECTION_PROBABILITY, CLUTTER_DENSITY))


if __name__ == "__main__":
    edges = solve_as_independent().edges
    assert edges is not None
    for landmark, measurement, probability in zip(edges.tracks, edges.measurements, edges.probabilities):
        print(f"landmark {landmark} made measurement {measurement} with probability {probability:.3f}")
