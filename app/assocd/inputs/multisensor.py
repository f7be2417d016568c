"""`multisensor`: states and sensor models, from which the hypotheses are worked out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import HypothesisProblem
from assocd.inputs.arguments import MULTISENSOR
from assocd.inputs.branches import Branches
from assocd.inputs.covariances import read_covariances
from assocd.inputs.detection import read_class_list
from assocd.inputs.fusion_shapes import shape_multisensor
from assocd.inputs.gating import ANY
from assocd.inputs.hypotheses import claim_sensor_cells
from assocd.inputs.quantities import finite, read_each, shaped
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, claim_count, refuse_fields
from assocd.inputs.scans import Scan, read_scan
from assocd.inputs.weights import read_scale


class Scene(NamedTuple):
    means: Floats
    covariances: Floats
    existences: Floats
    has_existence: bool  # whether the caller gave those
    classes: Integers
    scans: list[Scan]
    fusion: str
    posterior: str


def read_multisensor(fields: Fields, budget: Budget) -> Scene:
    refuse_fields(fields, (TRACK.weights, MEASUREMENT.weights), "multisensor already gives these")
    if read_scale(fields).log:
        raise InvalidProblemError.at("/scale", "multisensor takes plain probabilities and densities; leave scale out")
    within, scene = "/multisensor", shape_multisensor(fields["multisensor"], budget)
    n, size = scene["means"].shape
    claim_count(fields, TRACK, n, "multisensor/means", budget)
    claim_sensor_cells(n, len(scene["sensors"]), "multisensor/sensors", budget)
    counts = [len(sensor["measurements"]) for sensor in scene["sensors"]]
    claim_count(fields, MEASUREMENT, sum(counts), "multisensor/sensors", budget)
    pointer = f"{within}/covariances"
    spreads = shaped(finite(scene["covariances"], pointer), pointer, (n, size, size))
    has_existence = "existence_probabilities" in scene
    return Scene(
        finite(scene["means"], f"{within}/means"),
        read_covariances(spreads, pointer, budget, singular_allowed=True),
        read_each(MULTISENSOR, scene, within, "existence_probabilities", n) if has_existence else np.ones(n),
        has_existence,
        read_class_list(scene, within, "track_classes", n) if "track_classes" in scene else np.full(n, ANY),
        [read_scan(scene, index, budget) for index in range(len(counts))],
        MULTISENSOR.read(scene, within, "fusion"),
        MULTISENSOR.read(scene, within, "posterior"),
    )


def joint_problem(scene: Scene, budget: Budget) -> tuple[Branches, HypothesisProblem]:
    """The first of the problem's hypotheses are the branches."""
    branches = Branches(scene.means, scene.covariances, scene.existences, budget)
    for scan in scene.scans:
        branches.grow(scan)
    budget.claim("max_hypotheses", branches.logs.size, "multisensor")
    sizes, members = branches.measurement_sets()
    # That a track does not exist is one more empty hypothesis.
    may_be_absent = np.flatnonzero(scene.existences < 1)
    return branches, HypothesisProblem(
        np.concatenate([branches.tracks, may_be_absent]),
        np.cumsum(np.concatenate([[0], sizes, np.zeros_like(may_be_absent)])),
        members,
        np.concatenate([branches.logs, np.log1p(-scene.existences[may_be_absent])]),
        np.concatenate([np.empty(0), *(scan.detection.log_clutter for scan in scene.scans)]),
        len(scene.means),
        np.arange(len(scene.scans)).repeat([len(scan.points) for scan in scene.scans]),
        len(scene.scans),
        None,
    )


def birth_shares(scans: Sequence[Scan]) -> Floats | None:
    """Of each measurement's clutter weight; None if no sensor has a birth density."""
    given = [scan.detection.birth_shares for scan in scans]
    if all(each is None for each in given):
        return None
    return np.concatenate([np.zeros(len(scan.points)) if each is None else each for scan, each in zip(scans, given)])
