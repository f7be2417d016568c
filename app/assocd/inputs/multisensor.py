"""Read `multisensor`, which has states and sensor models, into a checked `Scene`."""

import numpy as np

from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, Scene
from assocd.inputs.angles import read_angles
from assocd.inputs.arguments import MULTISENSOR
from assocd.inputs.components import read_components
from assocd.inputs.covariances import read_covariances
from assocd.inputs.detection import read_class_list
from assocd.inputs.fusion_shapes import shape_multisensor
from assocd.inputs.hypotheses import claim_sensor_cells
from assocd.inputs.quantities import finite, read_each, shaped
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, claim_count, refuse_fields
from assocd.inputs.scans import read_scan
from assocd.inputs.weights import read_scale


def read_multisensor(fields: Fields, budget: Budget) -> Scene:
    refuse_fields(fields, (TRACK.weights, MEASUREMENT.weights), "multisensor already gives these")
    if read_scale(fields).log:
        raise InvalidProblemError.at("/scale", "multisensor takes plain probabilities and densities; leave scale out")
    within, scene = "/multisensor", shape_multisensor(fields["multisensor"], budget)
    rows, size = scene["means"].shape
    n, components = read_components(fields, scene, "multisensor", rows, budget)
    claim_sensor_cells(rows, len(scene["sensors"]), "multisensor/sensors", budget)
    counts = [len(sensor["measurements"]) for sensor in scene["sensors"]]
    claim_count(fields, MEASUREMENT, sum(counts), "multisensor/sensors", budget)
    noises = sum(sensor["noise_covariance"].nbytes for sensor in scene["sensors"])  # the body need not hold them
    budget.allot(noises, "reading the sensors' noise", "send fewer sensors", f"{within}/sensors")
    pointer = f"{within}/covariances"
    spreads = shaped(finite(scene["covariances"], pointer), pointer, (rows, size, size))
    has_existence = "existence_probabilities" in scene
    checked = Scene(
        finite(scene["means"], f"{within}/means"),
        read_covariances(spreads, pointer, budget, singular_allowed=True),
        read_each(MULTISENSOR, scene, within, "existence_probabilities", n) if has_existence else np.ones(n),
        has_existence,
        read_class_list(scene, within, "track_classes", n) if "track_classes" in scene else np.full(n, ANY),
        [read_scan(scene, index, n, components, budget) for index in range(len(counts))],
        MULTISENSOR.read(scene, within, "fusion"),
        MULTISENSOR.read(scene, within, "posterior"),
        components,
    )
    if checked.posterior == "set" and components and len(set(np.bincount(components.tracks).tolist())) > 1:
        raise InvalidProblemError.at(
            f"{within}/posterior",
            '"set" trades like modes between tracks, but component_tracks gives some tracks more rows than others; '
            "give all the same modes in the same order, with a weight of 0 where need be, or leave posterior out",
        )
    periods, scans = read_angles(scene, checked.scans)
    return checked._replace(periods=periods, scans=scans)
