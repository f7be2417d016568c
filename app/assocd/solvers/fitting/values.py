"""The values that are fitted, and the model that they make with those that the user gave."""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from assocd.solvers.fitting.samples import Sample

_MOTION = "speed", "velocity_walk", "position_walk"
_LEAST_NOISE = 1e-6  # the least fitted noise, as a share of the region's width
_LEAST_MOTION = 1e-9  # the least share of that width that `speed` or a walk moves a target in one usual interval
_MOST_DETECTED = 0.999  # the highest fitted detection probability


class Values(NamedTuple):
    """The fitted values of a model with d axes and s sensors. Counts and rates are for the whole region."""

    deviations: Floats  # (3 + s, d): speed, velocity_walk, position_walk, and each sensor's noise
    detection_probabilities: Floats  # (s,)
    false_alarms: Floats  # (s,)
    lifetime: float
    initial_count: float
    birth_rate: float


def given_deviations(known: dict[str, Any]) -> list[Any]:
    """For each row of `Values.deviations`, what the user gave, or None."""
    if modes := known.get("modes"):  # their root mean square, weighted by duration, stands for velocity_walk
        squares = np.square(np.broadcast_arrays(*(mode["velocity_walk"] for mode in modes)))
        known = known | {"velocity_walk": np.sqrt(np.average(squares, 0, [mode["duration"] for mode in modes]))}
    # The noise of a range and a bearing is no deviation along an axis. It counts as each detection's own.
    noises = [0 if sensor.get("kind") == "range_bearing" else sensor.get("noise") for sensor in known["sensors"]]
    return [*map(known.get, _MOTION), *noises]


def hold_deviations(values: Values, sample: Sample, known: dict[str, Any]) -> Values:
    """Return `values` with the deviations that the user gave, and with the others raised to their least values.

    Exact data would otherwise drive them so low that rounding matters.
    """
    shares = [_LEAST_MOTION / sample.interval**power for power in (1, 1.5, 0.5)] + [_LEAST_NOISE] * len(
        known["sensors"]
    )
    deviations = np.maximum(values.deviations, np.outer(shares, np.ptp(sample.region, axis=1)))
    for row, given in enumerate(given_deviations(known)):
        if given is not None:
            deviations[row] = given
    return values._replace(deviations=deviations)


def as_fields(values: Values, sample: Sample, known: dict[str, Any], fill: float) -> dict[str, Any]:
    """Return a model's fields: those that are `known`, and for the rest the fitted `values`, rounded to be readable.

    False alarms fill the share `fill` of the region. The model's `false_alarms` is the number that the whole region
    would hold at that density.
    """
    deviations, flat = values.deviations.copy(), sample.is_flat
    # A flat axis gets no motion, and a noise of a third of its width, which favours neither targets nor false alarms.
    deviations[:3, flat], deviations[3:, flat] = 0, np.ptp(sample.region[flat], axis=1) / 3
    fields: dict[str, Any] = {"region": [_round_ends(*ends) for ends in sample.region.tolist()]}
    fields |= {name: round_values(row) for name, row in zip(_MOTION, deviations)}
    fields |= {
        name: round_values(getattr(values, name)) for name in ("lifetime", "initial_count", "birth_rate")
    } | known
    if "modes" in known:
        del fields["velocity_walk"]
    fitted = zip(deviations[3:], values.false_alarms / fill, np.minimum(values.detection_probabilities, _MOST_DETECTED))
    fields["sensors"] = [
        {
            "noise": round_values(noise),
            "false_alarms": round_values(alarms),
            "detection_probability": round_values(probability),
        }
        | given
        for (noise, alarms, probability), given in zip(fitted, known["sensors"])
    ]
    return fields


def round_values(values: Floats | float) -> float | list[float]:
    """Round to three significant digits. Returns one number if all are then the same, and otherwise a list."""
    numbers = [float(f"{value:.3g}") for value in np.ravel(values)]
    return numbers if len(set(numbers)) > 1 else numbers[0]


def _round_ends(low: float, high: float) -> list[float]:
    """Round the ends of an axis outward, to three significant digits of its width."""
    decimals = 2 - math.floor(math.log10(high - low))
    step = 10.0**-decimals
    return [round(math.floor(low / step) * step, decimals), round(math.ceil(high / step) * step, decimals)]
