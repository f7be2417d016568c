"""Read `gaussian`, which has tracks and measurements as a filter holds them, and work out the weights as logarithms."""

import math

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import Problem
from assocd.core.result import Result
from assocd.graph.gating import Geometry, SingularPairError, TooManyPairsError, gate_of, gated_pairs, weigh_misses, wrap
from assocd.graph.groups import sums
from assocd.graph.merging import merge
from assocd.inputs.arguments import GAUSSIAN, present
from assocd.inputs.components import read_components
from assocd.inputs.covariances import read_covariances, read_summands, sum_fault
from assocd.inputs.detection import read_classes, read_detection
from assocd.inputs.edges import finish_edges
from assocd.inputs.quantities import finite, read_each, shaped
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, claim_count, refuse_fields
from assocd.inputs.shapes import shape_scene
from assocd.inputs.weights import read_scale
from assocd.kernels.wide import MAX_LOG


def read_gaussian(fields: Fields, budget: Budget) -> Reading:
    """Gate and weigh the pairs, by the formulas in docs/inputs.md.

    Gating uses a k-d tree, so its cost follows the number of gated pairs. A pair that the classes forbid is never
    weighed, and does not count against `max_pairs`. The reading's `finish` also writes the existence and birth
    probabilities, and the mixtures' weights.
    """
    scene = present(fields["gaussian"], GAUSSIAN.fields, "/gaussian")
    refuse_fields(fields, (TRACK.weights, MEASUREMENT.weights), "gaussian already gives these")
    if read_scale(fields).log:
        raise InvalidProblemError.at("/scale", "gaussian takes plain probabilities and densities; leave scale out")
    scene = shape_scene(scene, fields)
    means, points = _finite(scene, "means"), _finite(scene, "measurements")
    n, components = read_components(fields, scene, "gaussian", len(means), budget)
    m = claim_count(fields, MEASUREMENT, len(points), "gaussian/measurements", budget)
    detection, has_existence = read_detection(scene, "/gaussian", n, m), "existence_probabilities" in scene
    existence = read_each(GAUSSIAN, scene, "/gaussian", "existence_probabilities", n) if has_existence else np.ones(n)

    geometry = _geometry(scene, means, points, detection.gate_probability, budget)
    classes = read_classes(scene, "/gaussian", scene, "/gaussian", n, m)
    if classes and components:
        classes = classes._replace(tracks=classes.tracks[components.tracks])
    try:
        rows, measurements, logs = gated_pairs(geometry, classes, budget.limits.max_pairs, budget)
    except SingularPairError as pair:
        raise sum_fault(f"/gaussian/covariances/{pair.args[0]}", f"measurement_covariances/{pair.args[1]}") from None
    except TooManyPairsError:
        raise budget.past_limit("max_pairs", "gaussian" + "/gate_probability" * (geometry.gate == math.inf)) from None
    budget.claim("max_pairs", logs.size, "gaussian")
    log_miss, still_there = weigh_misses(existence, detection.probabilities, detection.gate_probability)
    with np.errstate(divide="ignore"):
        tracks, merged = rows, None
        if components:
            tracks = components.tracks[rows]
            merged = merge(tracks * m + measurements, logs + np.log(components.weights)[rows], budget)
            tracks, measurements, logs = tracks[merged.firsts], measurements[merged.firsts], merged.logs
        logs += (np.log(existence) + np.log(detection.probabilities))[tracks]
    logs[logs < -MAX_LOG] = -math.inf
    problem = Problem(tracks, measurements, logs, log_miss, detection.log_clutter, True)

    def finish(probabilities: Floats, result: Result) -> None:
        finish_edges(problem, probabilities, result)
        undetected = result.miss_probabilities * still_there
        if has_existence:
            result.existence_probabilities = np.minimum(np.bincount(tracks, probabilities, n) + undetected, 1)
        if components and merged:
            detected = sums(rows, merged.share_out(probabilities), len(means))
            result.posterior_weights = components.reweighed(
                detected + undetected[components.tracks] * components.weights
            )
        if detection.birth_shares is not None:
            result.birth_probabilities = result.clutter_probabilities * detection.birth_shares

    return Reading(problem, finish, existence * detection.probabilities)


def _geometry(scene: Fields, means: Floats, points: Floats, gate_probability: float, budget: Budget) -> Geometry:
    """Check the shapes, covariances and periods, and gather what gating needs."""
    n, m = len(means), len(points)
    size = (means if n else points).shape[1]
    budget.occupy("max_body_values", size)  # a typed array with no rows can state any number of columns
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
        periods = read_each(GAUSSIAN, scene, "/gaussian", "periods", size)
        means, points = wrap(means, periods), wrap(points, periods)
    return Geometry(means, spreads, points, noises, periods, gate_of(gate_probability, size), semidefinite)


def _finite(scene: Fields, name: str) -> Floats:
    if name not in scene:
        raise InvalidProblemError.at(f"/gaussian/{name}", "is missing; if there are none, give an empty list")
    return finite(scene[name], f"/gaussian/{name}")
