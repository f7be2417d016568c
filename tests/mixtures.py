"""Random scenes of tracks that are mixtures, and their answers by a sum over every joint event and component."""

import itertools
import math
from collections import defaultdict
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2


class Choice(NamedTuple):
    """One component of a track, with a measurement or -1 from each sensor so far. Row -1 is the track's absence."""

    row: int
    seen: tuple
    weight: float
    mean: np.ndarray | None = None
    covariance: np.ndarray | None = None


def spreads(rng, count, size, scale=1.0):
    roots = rng.normal(size=(count, size, size))
    return scale * (roots @ roots.mT / size + 0.2 * np.eye(size))


def random_tracks(rng, counts, size=2):
    """With so many rows for each track, in any order. Some weights and existences are 0, and some existences 1."""
    tracks = rng.permutation(np.arange(len(counts)).repeat(counts))
    weights = rng.random(tracks.size) * (rng.random(tracks.size) > 0.2)
    weights[np.bincount(tracks, weights)[tracks] == 0] = 1
    return {
        "means": rng.normal(size=(tracks.size, size)),
        "covariances": spreads(rng, tracks.size, size),
        "component_tracks": tracks,
        "component_weights": weights / np.bincount(tracks, weights)[tracks],
        "existence_probabilities": rng.choice([0, 0.3, 0.8, 1, 1], len(counts)),
        "track_classes": rng.integers(-1, 2, len(counts)),
    }


def random_detections(rng, n, m, d):
    return {
        "measurements": 1.5 * rng.normal(size=(m, d)),
        "measurement_covariances": spreads(rng, m, d, 0.2),
        "detection_probabilities": rng.choice([0, 0.6, 0.9, 0.9, 0.95], n),
        "clutter_densities": rng.uniform(0.01, 0.1, m),
        "gate_probability": rng.choice([0.8, 0.99, 1]),
        "measurement_classes": rng.integers(-1, 2, m),
        "class_weights": np.array([[1, 0.3], [0, 2]]),
    }


def random_sensor(rng, tracks, m):
    """Linear or not, and with no motion, one for all, or one for each row."""
    (rows, size), d = tracks["means"].shape, rng.integers(1, 3)
    models = [
        {"measurement_matrix": rng.normal(size=(d, size))},
        {"predicted_measurements": rng.normal(size=(rows, d)), "jacobians": rng.normal(size=(rows, d, size))},
    ]
    moves, noises = np.eye(size) + 0.3 * rng.normal(size=(rows, size, size)), spreads(rng, rows, size, 0.3)
    motions = [
        {},
        {"transition_matrix": moves[0], "process_noise": noises[0]},
        {"transition_matrices": moves, "process_noises": noises},
    ]
    detections = random_detections(rng, tracks["track_classes"].size, m, d)
    return detections | models[rng.integers(2)] | motions[rng.integers(3)] | {"noise_covariance": 0.1 * np.eye(d)}


def moments(weights, means, covariances):
    weights, means = np.divide(weights, np.sum(weights)), np.asarray(means)
    offsets = means - weights @ means
    return weights @ means, np.tensordot(weights, covariances, 1) + (weights * offsets.T) @ offsets


def _of_row(sensor, one, each, row, default):
    return sensor[each][row] if each in sensor else sensor.get(one, default)


def _choices(scene, sensors, row, origin):
    """All of a row's, its Gaussian without any measurement, and where its non-linear sensors end up linearised."""
    track, size = scene["component_tracks"][row], len(origin)
    weight = scene["existence_probabilities"][track] * scene["component_weights"][row]
    choices = [Choice(row, (), weight, scene["means"][row], scene["covariances"][row])]
    for sensor in sensors:
        move = _of_row(sensor, "transition_matrix", "transition_matrices", row, np.eye(size))
        noise = _of_row(sensor, "process_noise", "process_noises", row, 0)
        slope, origin = _of_row(sensor, "measurement_matrix", "jacobians", row, None), move @ origin
        offset = sensor["predicted_measurements"][row] - slope @ origin if "jacobians" in sensor else 0
        detection, gate, grown = sensor["detection_probabilities"][track], sensor["gate_probability"], []
        widest = chi2.ppf(gate, len(slope))
        for _, seen, weight, mean, covariance in choices:
            mean, covariance = move @ mean, move @ covariance @ move.T + noise
            grown.append(Choice(row, (*seen, -1), weight * (1 - detection * gate), mean, covariance))
            for index, point in enumerate(sensor["measurements"]):
                total = sensor.get("noise_covariance", 0) + sensor["measurement_covariances"][index]
                total, residual = total + slope @ covariance @ slope.T, point - slope @ mean - offset
                square, gain = residual @ np.linalg.solve(total, residual), covariance @ slope.T @ np.linalg.inv(total)
                density = (square <= widest) * math.exp(-square / 2) / math.sqrt(np.linalg.det(math.tau * total))
                classes = scene["track_classes"][track], sensor["measurement_classes"][index]
                density *= sensor["class_weights"][classes] if min(classes) >= 0 else 1
                updated = mean + gain @ residual, covariance - gain @ total @ gain.T
                grown.append(Choice(row, (*seen, index), weight * detection * density, *updated))
        choices = grown
    return choices, choices[0][3:], origin


def summed(scene, sensors, origins=None):
    """The fields of the joint answer; `pairs`, n x m; and `events`, each one's probability by its measurement sets."""
    existences, owners = scene["existence_probabilities"], scene["component_tracks"]
    origins = scene["means"] if origins is None else origins
    by_row, priors, origins = zip(*(_choices(scene, sensors, *each) for each in enumerate(origins)))
    lists = [[Choice(-1, (-1,) * len(sensors), 1 - existence)] for existence in existences]
    for track, choices in zip(owners, by_row):
        lists[track] += choices
    clutter = np.concatenate([sensor["clutter_densities"] for sensor in sensors]).tolist()
    firsts = np.cumsum([0] + [len(sensor["measurements"]) for sensor in sensors]).tolist()

    events, shares = defaultdict(float), defaultdict(float)
    for event in itertools.product(*([each for each in choices if each.weight] for choices in lists)):
        sets = tuple(tuple(first + j for first, j in zip(firsts, each.seen) if j >= 0) for each in event)
        if len(used := sum(sets, ())) == len(set(used)):
            weight = math.prod([each.weight for each in event] + [c for j, c in enumerate(clutter) if j not in used])
            events[sets] += weight
            for each in event:
                shares[each.row, each.seen] += weight
    total, pairs = sum(events.values()), np.zeros((len(lists), len(clutter)))
    for sets, weight in events.items():
        for track, held in enumerate(sets):
            pairs[track, list(held)] += weight / total

    weights = np.array([[shares[each.row, each.seen] / total for each in choices] for choices in by_row])
    gaussians = [
        moments(own, *zip(*(each[3:] for each in choices))) if own.any() else prior
        for own, choices, prior in zip(weights, by_row, priors)
    ]
    there = np.bincount(owners, weights.sum(axis=1))
    within = np.divide(weights.sum(axis=1), there[owners], scene["component_weights"].copy(), where=there[owners] > 0)
    return SimpleNamespace(
        pairs=pairs,
        events={sets: weight / total for sets, weight in events.items()},
        log_partition=math.log(total),
        existence_probabilities=there,
        posterior_weights=within,
        posterior_means=np.array([mean for mean, _ in gaussians]),
        posterior_covariances=np.array([covariance for _, covariance in gaussians]),
        origins=origins,
    )


def summed_in_turn(scene, sensors):
    """The last step's answer, but with the `pairs` of all steps."""
    origins, pairs = None, []
    for sensor in sensors:
        step = summed(scene, [sensor], origins)
        scene = scene | {name: getattr(step, f"posterior_{name}") for name in ("means", "covariances")}
        scene["component_weights"] = step.posterior_weights
        scene["existence_probabilities"] = np.minimum(step.existence_probabilities, 1)
        origins, pairs = step.origins, [*pairs, step.pairs]
    step.pairs = np.hstack(pairs)
    return step


def pairs_of(result):
    pairs = np.zeros((result.miss_probabilities.size, result.clutter_probabilities.size))
    pairs[result.edges.tracks, result.edges.measurements] = result.edges.probabilities
    return pairs
