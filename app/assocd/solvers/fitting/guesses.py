"""First guesses at a model, from how near each detection is to those just before it."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from assocd.core.arrays import Floats
from assocd.solvers.fitting.samples import Sample
from assocd.solvers.fitting.values import Values

# Each guess supposes that a target is seen again within so many scans, which are many where reports come one by one.
# It takes such a share of the detections, those nearest to an earlier one, to show how far a target moves.
_SUPPOSITIONS = (1, 0.02), (1, 0.2), (4, 0.5), (16, 0.5), (64, 0.5), (256, 0.5)
_NEARER = 0.6  # of the distance by chance
_LIFETIME = 50  # times that a target is seen


def guess_values(sample: Sample, sensors: int) -> Iterator[Values]:
    """Rough values under the suppositions of one scan, and under each longer one that the detections support.

    They do if they are clearly nearer to earlier ones than uniform points would be. To try one without that is slow,
    since every false alarm then starts a track that lasts.
    """
    (low, high), rng = np.quantile(sample.points, [0.01, 0.99], axis=0), np.random.default_rng(0)
    scans = [scan._replace(points=rng.uniform(low, high, scan.points.shape)) for scan in sample.scans]
    uniform = sample._replace(scans=scans)
    for reach, share in _SUPPOSITIONS:
        if reach > 1:
            if 3 * reach > len(sample.scans):
                break
            found, by_chance = (np.quantile(_nearest_earlier(each, reach)[0], share) for each in (sample, uniform))
            if found > _NEARER * by_chance:
                continue
        yield guess(sample, sensors, reach, share)


def guess(sample: Sample, sensors: int, reach: int, share: float) -> Values:
    """Rough values under one supposition. At least two scans must have detections."""
    scans, widths = sample.scans, np.ptp(sample.region, axis=1)
    count = np.mean([len(scan.points) for scan in scans]) / sample.share
    distances, lags = _nearest_earlier(sample, reach)
    moved = distances[distances > 0]
    step = 1.5 * np.quantile(moved, share) if moved.size else 1e-3 * widths[~sample.is_flat].max()
    is_near = distances < 3 * step
    real, lag = count * is_near.mean(), lags[is_near].mean()  # the targets in a scan, and the scans between sightings
    targets, period = max(real * lag, 0.5), lag * sample.interval * len({scan.time for scan in scans}) / len(scans)
    scales = [1 / period, 1 / 4 / period**1.5, 1 / 4 / period**0.5] + [1 / 2] * sensors
    return Values(
        deviations=np.outer(scales, np.minimum(step, widths / 2)),
        detection_probabilities=np.full(sensors, 0.85 / lag),
        false_alarms=np.full(sensors, max(count - real, 0.1 * count)),
        lifetime=_LIFETIME * period,
        initial_count=targets,
        birth_rate=targets / _LIFETIME / period,
    )


def _nearest_earlier(sample: Sample, reach: int) -> tuple[Floats, Floats]:
    """For each detection, the distance to the nearest in the `reach` scans before its own, and the scans between them.

    Empty scans do not count toward the reach.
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
