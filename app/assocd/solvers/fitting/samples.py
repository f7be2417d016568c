"""The region of a recording, and the bounded part of it to which a model is fitted."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import Scan

_MOST_SCANS, _MOST_DETECTIONS, _MOST_IN_A_SCAN = 1_500, 5_000, 125
_FEWEST_TIMES, _FEWEST_DETECTIONS = 3, 8
_TAIL = 0.02  # the share of the points, at each end of an axis, that may be wild
_MOST_CELLS, _IN_A_CELL = 64, 10
FEW = 0.2  # of the detections, for false alarms
_NEARLY_FULL = 0.85  # uniform points fill at least this much, by chance
_INSTEAD = "give the model yourself: region, speed, velocity_walk, lifetime, noise and false_alarms"


class Sample(NamedTuple):
    """Consecutive scans, cut down to one part of the region where they are large."""

    scans: list[Scan]
    share: float  # of those scans' detections that were kept, and so of the region
    interval: float  # the usual time from one scan to the next that has another time
    region: Floats  # (d, 2), of the whole recording
    is_flat: Flags  # (d,): the axes on which nothing varies

    @property
    def points(self) -> Floats:
        return np.vstack([scan.points for scan in self.scans])

    @property
    def sensors(self) -> Integers:
        return np.array([scan.sensor for scan in self.scans])

    @property
    def times(self) -> Floats:
        return np.array([scan.time for scan in self.scans])

    def find_fill(self, false_alarms: Floats) -> float:
        """The share of the sample's space that (n, d) false alarms fill, from the entropy of their counts in a grid.

        The grid is too coarse to tell one target's detections from the rest. A few count as filling all of it.
        """
        points, axes = self.points, ~self.is_flat
        side = int(min(_MOST_CELLS, len(false_alarms) / _IN_A_CELL) ** (1 / axes.sum()) + 1e-9)
        if side < 2 or len(false_alarms) < FEW * len(points):
            return 1.0
        space = _find_region(points[:, axes])[0]
        counts, _ = np.histogramdd(false_alarms[:, axes].clip(*space.T), side, space.tolist())
        fill = np.exp(entr(counts / len(false_alarms)).sum()) / counts.size
        return float(fill) if fill < _NEARLY_FULL else 1.0


def take_sample(scans: list[Scan]) -> Sample:
    """Sample the middle of a recording. Refuses one that is too small to say anything about a model."""
    scans = list({(scan.sensor, scan.digest): scan for scan in scans}.values())  # a repeat counts once
    counts, times = np.array([len(scan.points) for scan in scans]), {scan.time for scan in scans if len(scan.points)}
    if counts.sum() < _FEWEST_DETECTIONS or len(times) < _FEWEST_TIMES:
        raise InvalidProblemError.at(
            "/scans",
            f"too few detections to fit a model: {counts.sum():,} at {len(times):,} different times, where "
            f"{_FEWEST_DETECTIONS} at {_FEWEST_TIMES} are needed, and only those in a sensor's view count; {_INSTEAD}",
        )
    region, is_flat = _find_region(np.vstack([scan.points for scan in scans]))
    if is_flat.all():
        raise InvalidProblemError.at("/scans", f"the detections are all at one place, so show no scale; {_INSTEAD}")

    # The scans that are nearest to the middle detection's, as many as fit.
    order = np.abs(np.arange(len(scans)) - counts.cumsum().searchsorted(counts.sum() / 2)).argsort(kind="stable")
    chosen = order[np.minimum(counts[order], _MOST_IN_A_SCAN).cumsum() <= _MOST_DETECTIONS][:_MOST_SCANS]
    scans, total = scans[chosen.min() : chosen.max() + 1], counts[chosen].sum()
    if total > _MOST_DETECTIONS:
        scans = _crop(scans, region)
    if len({scan.time for scan in scans if len(scan.points)}) < _FEWEST_TIMES:
        cause = f"the {len(scans):,} scans in the middle have detections at fewer than {_FEWEST_TIMES} different times"
        raise InvalidProblemError.at("/scans", f"{cause}, so show no motion; leave out empty scans, or {_INSTEAD}")
    gaps = np.diff(np.unique([scan.time for scan in scans]))
    interval = np.minimum(gaps, np.quantile(gaps, 0.98, method="lower")).mean()  # an outage does not count
    scans = [scan._replace(rows=np.arange(len(scan.points))) for scan in scans]
    return Sample(scans, float(sum(len(scan.points) for scan in scans) / total), float(interval), region, is_flat)


def _find_region(points: Floats) -> tuple[Floats, Flags]:
    """The box around the (n, d) points but for wild ones, and the axes on which it has no width of its own.

    A point is wild if it is farther from the box that holds most points than that box is wide. There is no margin,
    since false alarms that fill only a part of the region would look like targets.
    """
    wild = max(int(_TAIL * len(points)), 1)
    low, high = np.sort(points, axis=0)[[wild, -1 - wild]]
    tame = np.ma.masked_array(points, (points < 2 * low - high) | (points > 2 * high - low))
    low, high = np.asarray(tame.min(axis=0)), np.asarray(tame.max(axis=0))
    is_flat = high - low <= 1e-13 * np.abs(high)
    margins = np.where(is_flat, np.maximum(1e-6 * np.abs(high), 1), 0)
    return np.column_stack([low - margins, high + margins]), is_flat


def _crop(scans: list[Scan], region: Floats) -> list[Scan]:
    """Keep the detections in the largest box, around a central one, that holds no more than the sample may."""
    points = np.vstack([scan.points for scan in scans]) / np.ptp(region, axis=1)
    centre = points[np.abs(points - np.median(points, axis=0)).max(axis=1).argmin()]
    is_kept = np.zeros(len(points), np.bool_)
    is_kept[np.abs(points - centre).max(axis=1).argsort(kind="stable")[:_MOST_DETECTIONS]] = True
    parts = np.split(is_kept, np.cumsum([len(scan.points) for scan in scans]))
    return [scan.take(kept) for scan, kept in zip(scans, parts)]
