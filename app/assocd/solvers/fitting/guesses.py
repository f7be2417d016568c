"""First guesses at a model, from how near each detection is to those just before it."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from assocd.core.arrays import Floats
from assocd.solvers.fitting.samples import Sample
from assocd.solvers.fitting.values import Values

# Each guess has a reach and a share. It supposes that a target is seen again within `reach` scans, which are many where
# reports come one by one. It takes that `share` of the detections, those that are nearest to an earlier one, to show
# how far a target moves.
_SUPPOSITIONS = (1, 0.02), (1, 0.2), (4, 0.5), (16, 0.5), (64, 0.5), (256, 0.5)
_FEWEST_REACHES = 3  # a reach over 1 is tried only if the sample has at least _FEWEST_REACHES * reach scans,
_NEARER = 0.6  # and the distances are at most this share of those between uniform points
_STEP = 1.5  # a target's step between two detections is this times the `share` quantile of the distances
_NEAR = 3  # a detection within this many steps of an earlier one is taken for a target's
_DETECTED = 0.85  # the detection probability of a target that seems to be in every scan
_LEAST_FALSE = 0.1  # the least share of the detections that is taken for false alarms
_LIFETIME = 50  # in periods between two detections of a target


def guess_values(sample: Sample, sensors: int) -> Iterator[Values]:
    """Yield a guess for each of `_SUPPOSITIONS` whose reach is 1, and for each longer one that the detections support.

    They support it if they are clearly nearer to earlier ones than uniform points would be. Trying a long reach without
    that is slow, since every false alarm then starts a track that lasts. `sensors` is the number of sensors.
    """
    (low, high), rng = np.quantile(sample.points, [0.01, 0.99], axis=0), np.random.default_rng(0)
    scans = [scan._replace(points=rng.uniform(low, high, scan.points.shape)) for scan in sample.scans]
    uniform = sample._replace(scans=scans)
    for reach, share in _SUPPOSITIONS:
        if reach > 1:
            if _FEWEST_REACHES * reach > len(sample.scans):
                break
            found, by_chance = (np.quantile(_nearest_earlier(each, reach)[0], share) for each in (sample, uniform))
            if found > _NEARER * by_chance:
                continue
        yield guess(sample, sensors, reach, share)


def guess(sample: Sample, sensors: int, reach: int, share: float) -> Values:
    """Guess the values for so many `sensors`, under one of `_SUPPOSITIONS`. At least two scans must have detections.

    The distances to earlier detections give a target's step, and their lags the period between its detections. Then
    `speed` is a step in a period, each walk gives a quarter of a step in a period, and the noise is half a step.
    """
    scans, widths = sample.scans, np.ptp(sample.region, axis=1)
    count = np.mean([len(scan.points) for scan in scans]) / sample.share
    distances, lags = _nearest_earlier(sample, reach)
    moved = distances[distances > 0]
    step = _STEP * np.quantile(moved, share) if moved.size else 1e-3 * widths[~sample.is_flat].max()
    is_near = distances < _NEAR * step
    real, lag = count * is_near.mean(), lags[is_near].mean()  # the targets in a scan, and the scans between sightings
    targets, period = max(real * lag, 0.5), lag * sample.interval * len({scan.time for scan in scans}) / len(scans)
    scales = [1 / period, 1 / 4 / period**1.5, 1 / 4 / period**0.5] + [1 / 2] * sensors
    return Values(
        deviations=np.outer(scales, np.minimum(step, widths / 2)),
        detection_probabilities=np.full(sensors, _DETECTED / lag),
        false_alarms=np.full(sensors, max(count - real, _LEAST_FALSE * count)),
        lifetime=_LIFETIME * period,
        initial_count=targets,
        birth_rate=targets / _LIFETIME / period,
    )


def _nearest_earlier(sample: Sample, reach: int) -> tuple[Floats, Floats]:
    """For each detection, find the nearest in the `reach` scans before its own. Empty scans do not count as reach.

    Returns the distances, and how many scans earlier each nearest one was. The first scans, which have fewer than
    `reach` before them, are left out, unless that would leave none.
    """
    (full,) = np.nonzero([len(scan.points) for scan in sample.scans])
    sizes = [len(sample.scans[index].points) for index in full]
    points, owners = sample.points, full.repeat(sizes)
    starts, distances, lags = np.cumsum([0, *sizes]), [], []
    for scan in range(min(reach, full.size - 1), full.size):
        first, own = starts[max(scan - reach, 0)], slice(starts[scan], starts[scan + 1])
        apart = cdist(points[own], points[first : own.start])
        distances.append(apart.min(axis=1))
        lags.append(full[scan] - owners[first + apart.argmin(axis=1)])
    return np.concatenate(distances), np.concatenate(lags)
