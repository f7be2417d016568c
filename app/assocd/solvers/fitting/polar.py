"""The noise of a sensor of range and bearing, from tracks that were found without knowing it."""

import numpy as np

from assocd.core.arrays import Floats
from assocd.solvers.fitting.estimates import Sightings
from assocd.solvers.fitting.samples import Sample

_MEDIAN_ERROR = 0.6745  # the median size of a Gaussian error, in standard deviations
_LEAST = 1e-6  # the least deviation: of a bearing in radians, and of a range as a share of the median range
_MOST = 0.4  # the largest deviation of a bearing, in radians


def estimate_polar_noise(seen: Sightings, sample: Sample, sensor: int) -> Floats | None:
    """Return the (2,) deviations of a sensor's range and bearing, or None if no track has three of its detections.

    They come from the median distance of a detection from the line between its track's detections before and after it,
    along the line of sight and across it. A target's own turns count too, so they err on the wide side.
    """
    (own,) = (seen.sensors == sensor).nonzero()
    before, here, after = own[:-2], own[1:-1], own[2:]
    offsets = seen.points[here] - np.reshape([sample.scans[scan].pose.origin for scan in seen.scans[here]], (-1, 2))
    ranges, spans = np.hypot(*offsets.T), seen.times[after] - seen.times[before]
    if not (is_used := (seen.ids[before] == seen.ids[after]) & (spans > 0) & (ranges > 0)).any():
        return None
    before, here, after, offsets, ranges, spans = (
        each[is_used] for each in (before, here, after, offsets, ranges, spans)
    )
    share = ((seen.times[here] - seen.times[before]) / spans)[:, None]
    errors = seen.points[here] - (1 - share) * seen.points[before] - share * seen.points[after]
    errors /= np.sqrt(1 + share**2 + (1 - share) ** 2)
    along, across = np.vecdot(errors, offsets) / ranges, np.vecdot(errors, offsets[:, ::-1] * [-1, 1]) / ranges**2
    deviations = np.median(np.abs([along, across]), axis=1) / _MEDIAN_ERROR
    return np.asarray(deviations.clip([_LEAST * np.median(ranges), _LEAST], [np.inf, _MOST]))
