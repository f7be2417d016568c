"""A small problem of each form, for tests of the ways in."""

import numpy as np

_RANDOM = np.random.default_rng(0)
_SEEN = {"detection_probability": 0.9, "clutter_density": 0.05}
_SPREADS = np.array([[[2, 0.5], [0.5, 1]], [[1, 0], [0, 3]], [[1.5, -0.25], [-0.25, 1]]])

FORMS = {
    "weights": {"weights": _RANDOM.uniform(size=(3, 4)), "miss_weights": np.array([1, 0.5, 2])},
    "edges": {
        "edges": {"tracks": np.array([1, 0, 1]), "measurements": np.array([0, 0, 2]), "weights": np.array([2, 3, 0.5])},
        "track_ids": ["a", "é"],
        "measurement_count": 3,
        "best_assignments": 2,
        "include_clusters": True,
    },
    "gaussian": {
        "gaussian": _SEEN
        | {"means": _RANDOM.normal(size=(3, 2)), "covariances": _SPREADS, "measurements": _RANDOM.normal(size=(4, 2))}
    },
    "hypotheses": {
        "hypotheses": {
            "tracks": np.array([0, 0, 1, 1]),
            "measurements": [[0, 2], [1], [], [0, 1]],
            "weights": np.array([6, 2, 0.5, 3]),
            "measurement_sensors": np.array([0, 1, 1]),
        },
        "track_count": 2,
        "best_assignments": 3,
    },
    "multisensor": {
        "multisensor": {
            "means": _RANDOM.normal(size=(3, 2)),
            "covariances": _SPREADS,
            "sensors": [
                _SEEN
                | {
                    "measurements": _RANDOM.normal(size=(2, 2)),
                    "measurement_matrix": np.array([[1, 0.5], [0, 1]]),
                    "noise_covariance": np.eye(2),
                },
                _SEEN
                | {
                    "measurements": _RANDOM.normal(size=(3, 1)),
                    "predicted_measurements": _RANDOM.normal(size=(3, 1)),
                    "jacobians": _RANDOM.normal(size=(3, 1, 2)),
                    "noise_covariance": np.array([[0.5]]),
                },
            ],
        },
        "best_assignments": 2,
    },
    "sequential": {
        "multisensor": {
            "means": _RANDOM.normal(size=(3, 2)),
            "covariances": _SPREADS,
            "track_classes": np.array([0, 0, 1]),
            "sensors": [
                _SEEN
                | {
                    "measurements": _RANDOM.normal(size=(3, 2)),
                    "measurement_matrix": np.eye(2),
                    "measurement_covariances": _SPREADS / 10,
                    "transition_matrices": _SPREADS / 2,
                    "process_noises": _SPREADS,
                    "birth_density": 0.01,
                    "measurement_classes": np.array([0, -1, 1]),
                    "class_weights": np.array([[1, 0.5], [0, 2]]),
                }
            ]
            * 2,
            "fusion": "sequential",
            "posterior": "set",
        },
        "method": "bp",
    },
}
_MODES = {
    "means": _RANDOM.normal(size=(4, 2)),
    "covariances": _SPREADS[[0, 1, 2, 0]],
    "component_tracks": np.array([1, 0, 0, 1]),
    "component_weights": np.array([0.25, 0.5, 0.5, 0.75]),
}
FORMS["mixtures"] = {"gaussian": FORMS["gaussian"]["gaussian"] | _MODES}
FORMS["modes_and_angles"] = {
    "multisensor": _MODES
    | {
        "sensors": FORMS["multisensor"]["multisensor"]["sensors"][:1] * 2,
        "state_periods": np.array([0, 4.0]),
        "posterior": "set",
    }
}


def with_arrays_as(convert, value):
    if isinstance(value, dict):
        return {name: with_arrays_as(convert, part) for name, part in value.items()}
    if isinstance(value, list):
        return [with_arrays_as(convert, part) for part in value]
    return convert(value) if isinstance(value, np.ndarray) else value


def plain(value):
    return with_arrays_as(np.ndarray.tolist, value)
