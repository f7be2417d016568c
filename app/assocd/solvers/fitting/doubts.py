"""Signs, in the tracks of a fitted model, that the fit has gone wrong."""

import numpy as np

from assocd.core.tracking import Model
from assocd.solvers.fitting.estimates import Sightings
from assocd.solvers.fitting.samples import Sample

_SHORT = 10  # a short track has at most this many detections,
_BRIEF = 0.25  # and spans less than this share of the sample's scans
_STILL = 5.0  # a still track ends within this many deviations of its start, under noise and position_walk alone
_MANY, _MANY_SHARE = 4, 0.3  # a warning takes this many short, still tracks, and this share of all tracks


def find_doubts(seen: Sightings, sample: Sample, model: Model) -> list[str]:
    """Return a warning if the fit found no tracks, or many short ones that do not move. It names the fields to set.

    The model supposes that false alarms are new in each scan. Those that persist, as a radar's returns from a shore do,
    are therefore taken for short-lived targets. Still tracks that last bring no warning, since real targets, such as
    moored ships, look the same.
    """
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
        "its sample are short and do not move. If those are false, drop the tracks that hardly move. To get fewer of "
        "them, set birth_rate to that of the real targets, and confirm_above to 0.9999"
    ]
