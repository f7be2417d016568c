"""Signs, in the tracks of a fitted model, that the fit has gone wrong."""

import numpy as np

from assocd.core.tracking import Model
from assocd.solvers.fitting.estimates import Sightings
from assocd.solvers.fitting.samples import Sample

_SHORT = 10  # detections
_BRIEF = 0.25  # of the sample's scans
_STILL = 5.0  # deviations of the distance that noise and position_walk alone would give
_MANY, _MANY_SHARE = 4, 0.3  # of the tracks


def find_doubts(seen: Sightings, sample: Sample, model: Model) -> list[str]:
    """Warnings, each of which names the fields that the user should set."""
    starts, ends = seen.starts, seen.ends
    if not starts.size:
        return [
            "the fit found no targets, and took every detection for a false alarm: if there are some, check the "
            "times and the positions, or set noise and speed"
        ]
    durations, shifts = seen.times[ends] - seen.times[starts], seen.points[ends] - seen.points[starts]
    noises = (
        np.max([sensor.variances * (sensor.kind == "position") for sensor in model.sensors], axis=0)
        + seen.own_variances[ends]
    )
    by_chance = 2 * noises + np.outer(durations, np.square(model.position_walk))
    is_still = (shifts * shifts <= _STILL**2 * by_chance).all(axis=1)
    is_short = (ends - starts < _SHORT) & (seen.scans[ends] - seen.scans[starts] < _BRIEF * len(sample.scans))
    if (count := np.count_nonzero(is_still & is_short)) < max(_MANY, _MANY_SHARE * starts.size):
        return []
    return [
        f"the fit may have taken false returns that persist for targets: {count:,} of the {starts.size:,} tracks in "
        "its sample are short and do not move. If those are false, set birth_rate to that of the real targets, and "
        "confirm_above to 0.9999"
    ]
