"""`multisensor`: states and sensor models, from which the hypotheses are worked out."""

import numpy as np

from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, Scene
from assocd.inputs.arguments import MULTISENSOR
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
