"""Read the detection probabilities, densities and classes that `gaussian` and a sensor of `multisensor` share."""

import numpy as np

from assocd.core.arrays import Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, UNWEIGHTED, Classes, Detection
from assocd.inputs.arguments import GAUSSIAN
from assocd.inputs.numbers import read_array, refuse_where
from assocd.inputs.quantities import finite, one_or_each, shaped
from assocd.inputs.reading import Fields

_LINES = ("row", "column")


def read_detection(part: Fields, within: str, n: int, m: int) -> Detection:
    """Read Pd for n tracks, the gate, and the clutter and birth densities for m measurements."""
    gate_probability = GAUSSIAN.read(part, within, "gate_probability")
    detection = one_or_each(GAUSSIAN, part, within, "detection_probability", "detection_probabilities", n)
    clutter = one_or_each(GAUSSIAN, part, within, "clutter_density", "clutter_densities", m)
    with np.errstate(divide="ignore"):
        log_clutter, shares = np.log(clutter), None
        if "birth_density" in part or "birth_densities" in part:
            birth = one_or_each(GAUSSIAN, part, within, "birth_density", "birth_densities", m)
            log_clutter = np.logaddexp(log_clutter, log_birth := np.log(birth))
            shares = np.exp(log_birth - np.where(birth > 0, log_clutter, 0))
    return Detection(detection, gate_probability, log_clutter, shares)


def read_classes(scene: Fields, outer: str, part: Fields, within: str, n: int, m: int) -> Classes | None:
    """Read the classes and their weights, or return None if they do not apply.

    `track_classes` is in `scene`, whose pointer is `outer`. The other fields are in `part`, which is a sensor or, for
    `gaussian`, the scene again.
    """
    if not part.keys() & {"track_classes", "measurement_classes", "class_weights"}:
        return None  # so one sensor among several need not classify
    tracks = read_class_list(scene, outer, "track_classes", n)
    measurements = read_class_list(part, within, "measurement_classes", m)
    if "class_weights" not in part:
        return Classes(tracks, measurements, UNWEIGHTED)

    pointer = f"{within}/class_weights"
    weights = finite(part["class_weights"], pointer)
    refuse_where(weights < 0, weights, pointer, "is negative; give a weight, not its logarithm or a cost")
    if not (n and m):
        return None
    for classes, length, noun, line in zip((tracks, measurements), weights.shape, ("track", "measurement"), _LINES):
        if classes.max() >= length:
            raise InvalidProblemError.at(
                pointer,
                f"is {' x '.join(map(str, weights.shape))}, so has no {line} for class {classes.max()} of {noun} "
                f"{classes.argmax()}; give a row for each class of track and a column for each of measurement, from 0",
            )
    with np.errstate(divide="ignore"):
        return Classes(tracks, measurements, np.log(weights))


def read_class_list(part: Fields, within: str, name: str, count: int) -> Integers:
    pointer = f"{within}/{name}"
    if name not in part and count:
        raise InvalidProblemError.at(
            pointer, "is missing; give track_classes and measurement_classes together, with -1 for any"
        )
    classes = shaped(read_array(part.get(name, ()), 1, pointer), pointer, (count,))
    legal = (classes >= ANY) & (classes < 2**53) & (classes == np.floor(classes))
    refuse_where(~legal, classes, pointer, "is not a class: a whole number from 0 and below 2^53, or -1 for any")
    return classes.astype(np.int64)
