"""The values of a model that best explain given tracks."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.tracking import NO_MATCH
from assocd.core.tracks import Tracks
from assocd.solvers.fitting.samples import Sample
from assocd.solvers.fitting.values import Values

_LOG_UNLIKELY = math.log(0.05)
_OUTAGE = 20  # usual intervals. No more of a gap between scans counts as time in which targets come and go
_PIECE = 40  # detections. Longer tracks are cut into pieces, which are filtered side by side
_REACH = 3.0  # the most that the logarithm of a deviation moves in one estimate
_NUDGE = 1e-5  # of such a logarithm, for its slope
_APART = 15.0  # the log likelihood that each axis must gain, to have values of its own


class Sightings(NamedTuple):
    """The n detections that tracks took, by track and then by scan."""

    ids: Integers
    scans: Integers  # indices in the sample
    sensors: Integers
    times: Floats
    points: Floats  # (n, d)
    own_variances: Floats  # (n, d), from the scans' covariances
    others: Floats  # the points of all the detections that no track took

    @property
    def starts(self) -> Integers:
        """The index of each track's first."""
        return np.flatnonzero(np.diff(self.ids, prepend=0))

    @property
    def ends(self) -> Integers:
        """The index of each track's last."""
        return np.flatnonzero(np.diff(self.ids, append=0))


def find_sightings(results: list[Tracks], sample: Sample) -> Sightings:
    """From the smoothed tracks of a sample, whose matches index the scans' points."""
    parts = []
    for index, (tracks, scan) in enumerate(zip(results, sample.scans)):
        is_matched = tracks.matches != NO_MATCH
        rows = tracks.matches[is_matched]
        points = scan.points[rows]
        own = 0 * points if scan.covariances is None else scan.covariances[rows].diagonal(axis1=1, axis2=2)
        parts.append(
            (tracks.ids[is_matched], np.full(rows.size, index), points, own, np.delete(scan.points, rows, axis=0))
        )
    ids, scans, points, own, others = map(np.concatenate, zip(*parts))
    order = ids.argsort(kind="stable")
    sensors, times = (np.array([getattr(scan, name) for scan in sample.scans]) for name in ("sensor", "time"))
    return Sightings(
        ids[order], scans[order], sensors[scans[order]], times[scans[order]], points[order], own[order], others
    )


def estimate_rates(seen: Sightings, sample: Sample, deviations: Floats) -> Values:
    """Count detections, false alarms, births and ends. Half an event is added to each count, so that no rate is 0."""
    sensors, times = (np.array([getattr(scan, name) for scan in sample.scans]) for name in ("sensor", "time"))
    count, firsts, lasts = len(deviations) - 3, seen.scans[seen.starts], seen.scans[seen.ends]
    detections = np.bincount(sensors, [len(scan.points) for scan in sample.scans], count)
    hits = np.bincount(seen.sensors, minlength=count)
    false_alarms = (detections - hits + 0.5) / np.maximum(np.bincount(sensors, minlength=count), 1) / sample.share

    # A track tests the sensor in each scan after its first, up to its last.
    begun, finished = (np.sort(each).searchsorted(np.arange(times.size)) for each in (firsts, lasts))
    later_hits = hits - np.bincount(sensors[firsts], minlength=count)
    probabilities = (later_hits + 0.5) / (np.bincount(sensors, begun - finished, count) + 1)

    # A target was there from the start, or until the end, if it may well have been missed for that long.
    log_missed = np.cumsum(np.r_[0, np.log1p(-probabilities[sensors])])
    early = np.count_nonzero(log_missed[firsts] > _LOG_UNLIKELY)
    ended = np.count_nonzero(log_missed[-1] - log_missed[lasts + 1] < _LOG_UNLIKELY)
    clock = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), _OUTAGE * sample.interval))
    lived = (clock[lasts] - clock[firsts]).sum() + sample.interval * (firsts.size + 1)
    births = np.array([early + 0.5, (firsts.size - early + 0.5) / clock[-1]]) / sample.share
    return Values(deviations, probabilities, false_alarms, float(lived / (ended + 0.5)), *births.tolist())


def estimate_deviations(seen: Sightings, sample: Sample, before: Floats, is_free: Flags) -> Floats:
    """The (3 + s, d) deviations under which the tracks are likeliest, changing only the rows that are free.

    They are the same on all axes that vary, unless the tracks clearly say otherwise.
    """
    if seen.ids.size == seen.starts.size or not is_free.any():
        return before
    varies = ~sample.is_flat
    pieces, rows, axes = _cut(seen, varies), np.flatnonzero(is_free), np.count_nonzero(varies)

    def maximise(start: Floats) -> tuple[float, Floats]:
        """From the logarithms of the free rows, with one column for all axes or one for each."""

        def cost_and_slopes(logs: Floats) -> tuple[float, Floats]:
            trials = np.repeat(before[None, :, varies], rows.size + 1, axis=0)
            trials[:, rows] = np.exp(
                logs.reshape(start.shape) + _NUDGE * np.eye(rows.size + 1, rows.size, -1)[..., None]
            )
            costs = -_log_likelihoods(pieces, trials).reshape(rows.size + 1, start.shape[1], -1).sum(axis=2)
            return costs[0].sum(), (costs[1:] - costs[0]).ravel() / _NUDGE

        bounds = [(log - _REACH, log + _REACH) for log in start.ravel()]
        best = minimize(
            cost_and_slopes,
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"gtol": 0.05, "ftol": 1e-7},
        )
        return -best.fun, np.exp(best.x.reshape(start.shape))

    logs = np.log(before[np.ix_(rows, varies)])
    together, values = maximise(logs.mean(axis=1, keepdims=True))
    if axes > 1:
        apart, own_values = maximise(logs)
        values = own_values if apart > together + _APART * axes else values
    deviations = before.copy()
    deviations[np.ix_(rows, varies)] = values
    return deviations


class _Pieces(NamedTuple):
    """p runs of at most k detections of one track. The last detection of a run is the first of the track's next."""

    is_used: Flags  # (k, p, 1)
    gaps: Floats  # (k, p, 1): the time since the detection before
    sensors: Integers  # (k, p)
    points: Floats  # (k, p, d)
    own_variances: Floats  # (k, p, d)


def _cut(seen: Sightings, axes: Flags) -> _Pieces:
    runs = [(first, end) for start, end in zip(seen.starts, seen.ends) for first in range(start, end, _PIECE - 1)]
    firsts, ends = np.transpose(runs)
    wanted = firsts + np.arange(min(_PIECE, (ends - firsts).max() + 1))[:, None]
    taken = np.minimum(wanted, ends)
    gaps = np.diff(seen.times[taken], axis=0, prepend=seen.times[taken[:1]])
    points, own = seen.points[:, axes][taken], seen.own_variances[:, axes][taken]
    return _Pieces((wanted == taken)[..., None], gaps[..., None], seen.sensors[taken], points - points[0], own)


def _log_likelihoods(pieces: _Pieces, deviations: Floats) -> Floats:
    """Run a Kalman filter along each axis of each piece, under each of t sets of (3 + s, d) deviations.

    Returns (t, d) log likelihoods, up to a constant. The filter's arrays are (t, p, d).
    """
    variances = np.square(deviations)
    speed, velocity_walk, position_walk = variances[:, 0, None], variances[:, 1, None], variances[:, 2, None]
    noises = variances[:, 3:][:, pieces.sensors].swapaxes(0, 1) + pieces.own_variances[:, None]
    position = velocity = cross = total = np.zeros(noises[0].shape)
    position_variance, velocity_variance = noises[0], speed + position
    for is_used, gap, point, noise in zip(pieces.is_used[1:], pieces.gaps[1:], pieces.points[1:], noises[1:]):
        drift = velocity_walk * gap
        position = position + gap * velocity
        position_variance = position_variance + gap * (
            2 * cross + gap * (velocity_variance + drift / 3) + position_walk
        )
        cross, velocity_variance = cross + gap * (velocity_variance + drift / 2), velocity_variance + drift

        innovation, offset = position_variance + noise, point - position
        total = total - is_used * (np.log(innovation) + offset * offset / innovation) / 2
        position, velocity = point - noise / innovation * offset, velocity + cross / innovation * offset
        velocity_variance = np.maximum(velocity_variance - cross * cross / innovation, 0)
        position_variance, cross = position_variance * noise / innovation, cross * noise / innovation
    return np.asarray(total.sum(axis=1))
