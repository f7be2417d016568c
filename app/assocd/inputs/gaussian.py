"""`gaussian`: tracks and measurements as a filter holds them. The weights are worked out here, in logarithms."""

import math

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import Problem
from assocd.core.result import Result
from assocd.inputs.arguments import Gaussian, present
from assocd.inputs.covariances import read_covariances, read_summands
from assocd.inputs.edges import finish_edges
from assocd.inputs.gating import ANY, Classes, Geometry, gate_of, gated_pairs, wrap
from assocd.inputs.numbers import read_array, refuse_where
from assocd.inputs.quantities import finite, one_or_each, read_each, read_gate, shaped
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, claim_count, refuse_fields
from assocd.inputs.shapes import shape_scene
from assocd.inputs.weights import read_scale
from assocd.kernels.wide import MAX_LOG


def read_gaussian(fields: Fields, budget: Budget) -> Reading:
    scene = present(fields["gaussian"], Gaussian.__annotations__, "/gaussian")
    refuse_fields(fields, (TRACK.weights, MEASUREMENT.weights), "gaussian already gives these")
    if read_scale(fields).log:
        raise InvalidProblemError.at("/scale", "gaussian takes plain probabilities and densities; leave scale out")
    scene = shape_scene(scene, fields)
    means, points = _finite(scene, "means"), _finite(scene, "measurements")
    n = claim_count(fields, TRACK, len(means), "gaussian/means", budget)
    m = claim_count(fields, MEASUREMENT, len(points), "gaussian/measurements", budget)
    gate_probability = read_gate(scene, "/gaussian")
    detection = one_or_each(scene, "/gaussian", "detection_probability", "detection_probabilities", n, 1, required=True)
    clutter = one_or_each(scene, "/gaussian", "clutter_density", "clutter_densities", m, math.inf, required=True)
    birth = one_or_each(scene, "/gaussian", "birth_density", "birth_densities", m, math.inf, required=False)
    has_birth, has_existence = (
        "birth_density" in scene or "birth_densities" in scene,
        "existence_probabilities" in scene,
    )
    existence = read_each(scene, "/gaussian", "existence_probabilities", n, 1) if has_existence else np.ones(n)

    geometry = _geometry(scene, means, points, gate_probability, budget)
    tracks, measurements, logs = gated_pairs(geometry, _classes(scene, n, m), budget)
    # 1 - r Pd Pg as a sum of non-negative terms, which keeps its precision when all three are near 1.
    unseen = existence * ((1 - detection) + detection * (1 - gate_probability))
    miss = (1 - existence) + unseen
    with np.errstate(divide="ignore"):
        logs += (np.log(existence) + np.log(detection))[tracks]
        log_birth = np.log(birth)
        log_clutter = np.logaddexp(np.log(clutter), log_birth)
        problem = Problem(tracks, measurements, logs, np.log(miss), log_clutter, True)
    logs[logs < -MAX_LOG] = -math.inf

    def finish(probabilities: Floats, result: Result) -> None:
        finish_edges(problem, probabilities, result)
        if has_existence:
            undetected = result.miss_probabilities * unseen / np.where(miss > 0, miss, 1)
            result.existence_probabilities = np.minimum(np.bincount(tracks, probabilities, n) + undetected, 1)
        if has_birth:
            share = np.exp(log_birth - np.where(birth > 0, log_clutter, 0))
            result.birth_probabilities = result.clutter_probabilities * share

    return Reading(problem, finish, existence * detection)


def _geometry(scene: Fields, means: Floats, points: Floats, gate_probability: float, budget: Budget) -> Geometry:
    n, m = len(means), len(points)
    size = (means if n else points).shape[1]
    spreads = _finite(scene, "covariances")
    if n != size and spreads.shape == (size, n, n) and means.size:
        shaped(means, "/gaussian/means", (size, n))  # refused, as columns
    means, points = shaped(means, "/gaussian/means", (n, size)), shaped(points, "/gaussian/measurements", (m, size))
    spreads = shaped(spreads, "/gaussian/covariances", (n, size, size))
    if "measurement_covariances" in scene:
        pointer = "/gaussian/measurement_covariances"
        noises = shaped(_finite(scene, "measurement_covariances"), pointer, (m, size, size))
        spreads, _ = read_summands(spreads, noises, "/gaussian/covariances", "measurement_covariances", budget)
        noises, semidefinite = read_summands(noises, spreads, pointer, "covariances", budget)
    else:
        spreads = read_covariances(spreads, "/gaussian/covariances", budget)
        noises, semidefinite = np.empty((0, size, size)), True

    periods = np.zeros(size)
    if "periods" in scene and size:
        periods = read_each(scene, "/gaussian", "periods", size, math.inf)
        means, points = wrap(means, periods), wrap(points, periods)
    return Geometry(means, spreads, points, noises, periods, gate_of(gate_probability, size), semidefinite)


def _finite(scene: Fields, name: str) -> Floats:
    if name not in scene:
        raise InvalidProblemError.at(f"/gaussian/{name}", "is missing; if there are none, give an empty list")
    return finite(scene[name], f"/gaussian/{name}")


def _classes(scene: Fields, n: int, m: int) -> Classes | None:
    counts = {"track_classes": n, "measurement_classes": m}
    if not scene.keys() & counts.keys():
        return None
    lists = []
    for name, count in counts.items():
        pointer = f"/gaussian/{name}"
        if name not in scene and count:
            raise InvalidProblemError.at(pointer, f"is missing; give {' and '.join(counts)} together, with -1 for any")
        classes = shaped(read_array(scene.get(name, ()), 1, pointer), pointer, (count,))
        legal = (classes >= ANY) & (classes < 2**53) & (classes == np.floor(classes))
        refuse_where(~legal, classes, pointer, "is not a class: a whole number from 0 and below 2^53, or -1 for any")
        lists.append(classes.astype(np.int64))
    return Classes(*lists)
