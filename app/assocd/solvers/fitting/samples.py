"""The region of a recording, and the bounded part of it to which a model is fitted."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import Scan

_MOST_SCANS, _MOST_DETECTIONS = 1_500, 5_000  # in a sample
_MOST_IN_A_SCAN = 125  # a larger scan counts as this many detections when scans are chosen, and the sample is cropped
_FEWEST_TIMES, _FEWEST_DETECTIONS = 3, 8  # that a fit needs: different times with a detection, and detections in all
_TAIL = 0.02  # the share of the points, at each end of an axis, that may be wild
_OUTAGES = 0.98  # in the usual interval, no gap between scans counts for more than this quantile of the gaps
_MOST_CELLS, _IN_A_CELL = 64, 10  # the grid of `find_fill`: its most cells, and the least mean count of a cell
FEW = 0.2  # false alarms are few if they are less than this share of the detections
_NEARLY_FULL = 0.85  # a fill of this or more counts as 1, since chance leaves uniform points that uneven
_INSTEAD = "give the model yourself: region, speed, velocity_walk, lifetime, noise and false_alarms"


class Sample(NamedTuple):
    """Consecutive scans, cut down to one part of the region where they are large."""

    scans: list[Scan]
    share: float  # the share of those scans' detections that was kept, which stands for the share of the region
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
        """Return the share of the sample's space that the (n, d) `false_alarms` fill.

        False alarms that crowd into a part of the region would look like targets, so the model takes their density over
        the volume that they fill. That is exp(the entropy of their counts in a grid) cells. The grid is coarse, so that
        one target's detections do not stand out in it. False alarms that are `FEW` count as filling all of it.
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
    """Take up to `_MOST_SCANS` scans and `_MOST_DETECTIONS` detections from the middle of a recording.

    Large scans are cut down to a central box. Raises InvalidProblemError if the recording is too small to show a model.
    """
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
    interval = np.minimum(gaps, np.quantile(gaps, _OUTAGES, method="lower")).mean()
    scans = [scan._replace(rows=np.arange(len(scan.points))) for scan in scans]
    return Sample(scans, float(sum(len(scan.points) for scan in scans) / total), float(interval), region, is_flat)


def _find_region(points: Floats) -> tuple[Floats, Flags]:
    """Return the (d, 2) box around the (n, d) points, without the wild ones, and the (d,) flags of the flat axes.

    On each axis, a value is wild if it is farther from the span of the middle 96% than that span is wide. The box has
    no margin, since false alarms that fill only a part of the region would look like targets. A flat axis, on which
    nothing varies, is given a nominal width.
    """
    wild = max(int(_TAIL * len(points)), 1)
    low, high = np.sort(points, axis=0)[[wild, -1 - wild]]
    tame = np.ma.masked_array(points, (points < 2 * low - high) | (points > 2 * high - low))
    low, high = np.asarray(tame.min(axis=0)), np.asarray(tame.max(axis=0))
    is_flat = high - low <= 1e-13 * np.abs(high)
    margins = np.where(is_flat, np.maximum(1e-6 * np.abs(high), 1), 0)
    return np.column_stack([low - margins, high + margins]), is_flat


def _crop(scans: list[Scan], region: Floats) -> list[Scan]:
    """Keep the `_MOST_DETECTIONS` detections in a box of the region's shape, around a detection near their median."""
    points = np.vstack([scan.points for scan in scans]) / np.ptp(region, axis=1)
    centre = points[np.abs(points - np.median(points, axis=0)).max(axis=1).argmin()]
    is_kept = np.zeros(len(points), np.bool_)
    is_kept[np.abs(points - centre).max(axis=1).argsort(kind="stable")[:_MOST_DETECTIONS]] = True
    parts = np.split(is_kept, np.cumsum([len(scan.points) for scan in scans]))
    return [scan.take(kept) for scan, kept in zip(scans, parts)]
