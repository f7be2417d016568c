"""Estimate a model's values from smoothed tracks: its rates by counting, and its deviations by maximum likelihood.

Arrays of deviations are (3 + s, d), with the rows of `Values.deviations`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.tracking import NO_MATCH, Model
from assocd.core.tracks import Tracks
from assocd.core.views import EVERYTHING
from assocd.solvers.fitting.samples import Sample
from assocd.solvers.fitting.values import Values
from assocd.solvers.tracking.polar import convert
from assocd.solvers.tracking.sensing import add_noises

_LOG_UNLIKELY = math.log(0.05)  # a run of misses that is less likely than this means that the target was not there
_OUTAGE = 20  # usual intervals. No more of a gap between scans counts as time in which targets come and go
_TAIL, _GAUSSIAN_TAIL = 0.004, 2.878  # a Gaussian has this share of its errors beyond so many standard deviations
_FOR_TAILS = 200  # the fewest innovations from which their tails are measured
_FAR = 25.0  # a squared, normalised innovation at about the gate. Larger ones may be wrong matches, so count for less
_PIECE = 40  # detections. Longer tracks are cut into pieces, which are filtered side by side
_REACH = 3.0  # the most that the logarithm of a deviation moves in one estimate
_NUDGE = 1e-5  # the step in such a logarithm by which a slope is measured
_APART = 15.0  # the axes get deviations of their own if that gains this much log likelihood for each axis


class Sightings(NamedTuple):
    """The n detections that tracks took, by track and then by scan."""

    ids: Integers  # (n,): the track of each
    scans: Integers  # (n,): the index of its scan in the sample
    sensors: Integers  # (n,)
    times: Floats  # (n,)
    points: Floats  # (n, d)
    own_variances: Floats  # (n, d), from the scans' covariances, or from all the noise of a range and a bearing
    rest: Sample  # the sample, with only the detections that no track took
    watched: Integers  # for each scan, the number of tracks in its sensor's view that had a detection before it

    @property
    def starts(self) -> Integers:
        """The index of each track's first sighting."""
        return np.flatnonzero(np.diff(self.ids, prepend=0))

    @property
    def links(self) -> int:
        """The number of sightings that are not their track's first."""
        return self.ids.size - self.starts.size

    @property
    def ends(self) -> Integers:
        """The index of each track's last sighting."""
        return np.flatnonzero(np.diff(self.ids, append=0))


def find_sightings(results: list[Tracks], sample: Sample, model: Model) -> Sightings:
    """Collect the detections that a sample's smoothed tracks took. `results` has the tracks of each of its scans."""
    parts, rest, watched, last_id = [], [], np.zeros(len(results), np.int64), 0
    for index, (tracks, scan) in enumerate(zip(results, sample.scans)):
        is_matched = tracks.matches != NO_MATCH
        rows = tracks.matches[is_matched]
        points = scan.points[rows]
        sensor, covariances = model.sensors[scan.sensor], scan.covariances
        if sensor.kind == "range_bearing":
            _, covariances = convert(scan.points, add_noises(scan, model), scan.pose)
        own = 0 * points if covariances is None else covariances[rows].diagonal(axis1=1, axis2=2)
        parts.append((tracks.ids[is_matched], np.full(rows.size, index), points, own))
        rest.append(scan.take(np.delete(scan.rows, rows)))
        is_watched = tracks.ids <= last_id
        if sensor.view != EVERYTHING:
            is_watched &= is_matched | sensor.view.holds(tracks.positions, scan.pose)
        watched[index], last_id = np.count_nonzero(is_watched), tracks.ids.max(initial=last_id)
    order = np.concatenate([part[0] for part in parts]).argsort(kind="stable")
    ids, scans, points, own = (np.concatenate(column)[order] for column in zip(*parts))
    sensors, times = sample.sensors[scans], sample.times[scans]
    return Sightings(ids, scans, sensors, times, points, own, sample._replace(scans=rest), watched)


def estimate_rates(seen: Sightings, sample: Sample, deviations: Floats) -> Values:
    """Estimate a model's rates by counting, and return them with the given `deviations`.

    - A sensor's false alarms are the detections that no track took, per scan of that sensor.
    - Its detection probability is its sightings after a track's first, divided by its chances of one (`seen.watched`).
    - `initial_count` is the tracks that were there from the start, and `birth_rate` the others per unit of time.
    - `lifetime` is the time that all tracks lived, divided by the number that ended.

    Half an event is added to each count, so that no rate is 0. False alarms and births are scaled up from the sample's
    share of the region to all of it.
    """
    sensors, times = sample.sensors, sample.times
    count, firsts, lasts = len(deviations) - 3, seen.scans[seen.starts], seen.scans[seen.ends]
    detections = np.bincount(sensors, [len(scan.points) for scan in sample.scans], count)
    hits = np.bincount(seen.sensors, minlength=count)
    false_alarms = (detections - hits + 0.5) / np.maximum(np.bincount(sensors, minlength=count), 1) / sample.share

    later_hits = hits - np.bincount(sensors[firsts], minlength=count)
    probabilities = (later_hits + 0.5) / (np.bincount(sensors, seen.watched, count) + 1)

    # A target was there from the start, or until the end, if it may well have been missed for that long.
    log_missed = np.cumsum(np.r_[0, np.log1p(-probabilities[sensors])])
    early = np.count_nonzero(log_missed[firsts] > _LOG_UNLIKELY)
    ended = np.count_nonzero(log_missed[-1] - log_missed[lasts + 1] < _LOG_UNLIKELY)
    clock = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), _OUTAGE * sample.interval))
    lived = (clock[lasts] - clock[firsts]).sum() + sample.interval * (firsts.size + 1)
    births = np.array([early + 0.5, (firsts.size - early + 0.5) / clock[-1]]) / sample.share
    return Values(deviations, probabilities, false_alarms, float(lived / (ended + 0.5)), *births.tolist())


def estimate_deviations(seen: Sightings, sample: Sample, before: Floats, is_free: Flags) -> Floats:
    """Return the deviations under which a Kalman filter finds the tracks' detections likeliest.

    The search starts at the deviations `before`, and changes only the rows that the (3 + s,) `is_free` marks. All axes
    that vary share their values, unless values of their own gain `_APART` for each axis.
    """
    if not seen.links or not is_free.any():
        return before
    varies = ~sample.is_flat
    pieces, rows, axes = _cut(seen, varies), np.flatnonzero(is_free), np.count_nonzero(varies)
    nudges = _NUDGE * np.eye(rows.size + 1, rows.size, -1)[..., None]  # none, and then one for each free row

    def maximise(start: Floats) -> tuple[float, Floats]:
        """Return the best log likelihood and its deviations, from `start`, the logarithms of the free rows.

        `start` has one column for all axes, or one for each.
        """

        def cost_and_slopes(logs: Floats) -> tuple[float, Floats]:
            trials = np.repeat(before[None, :, varies], len(nudges), axis=0)
            trials[:, rows] = np.exp(logs.reshape(start.shape) + nudges)
            costs = _costs(pieces, trials).reshape(len(nudges), start.shape[1], -1).sum(axis=2)
            return costs[0].sum(), (costs[1:] - costs[0]).ravel() / _NUDGE

        bounds = [(log - _REACH, log + _REACH) for log in start.ravel()]
        best = minimize(cost_and_slopes, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7)
        return -best.fun, np.exp(best.x.reshape(start.shape))

    logs = np.log(before[np.ix_(rows, varies)])
    together, values = maximise(logs.mean(axis=1, keepdims=True))
    if axes > 1:
        apart, own_values = maximise(logs)
        values = own_values if apart > together + _APART * axes else values
    deviations = before.copy()
    deviations[np.ix_(rows, varies)] = values
    return deviations


def measure_tails(seen: Sightings, sample: Sample, deviations: Floats) -> float:
    """Return the factor on the deviations that would make the tracks' largest innovations as rare as a Gaussian's.

    With it, the largest `_TAIL` of the innovations begin at `_GAUSSIAN_TAIL` deviations. It is 1 if they are too few.
    """
    if seen.links < _FOR_TAILS:
        return 1.0
    _, squares = _innovate(_cut(seen, ~sample.is_flat), deviations[None, :, ~sample.is_flat])
    return math.sqrt(np.quantile(squares, 1 - _TAIL)) / _GAUSSIAN_TAIL


class _Pieces(NamedTuple):
    """p runs of at most k detections of one track. The last detection of a run is the first of the track's next."""

    is_used: Flags  # (k, p): false for the padding after a shorter run
    gaps: Floats  # (k, p): the time since the detection before
    sensors: Integers  # (k, p)
    points: Floats  # (k, p, d): relative to the run's first
    own_variances: Floats  # (k, p, d)


def _cut(seen: Sightings, axes: Flags) -> _Pieces:
    """Cut the tracks into pieces of at most `_PIECE` detections, keeping only the axes that `axes` marks."""
    runs = [(first, end) for start, end in zip(seen.starts, seen.ends) for first in range(start, end, _PIECE - 1)]
    firsts, ends = np.transpose(runs)
    wanted = firsts + np.arange(min(_PIECE, (ends - firsts).max() + 1))[:, None]
    taken = np.minimum(wanted, ends)
    gaps = np.diff(seen.times[taken], axis=0, prepend=seen.times[taken[:1]])
    points, own = seen.points[:, axes][taken], seen.own_variances[:, axes][taken]
    return _Pieces(wanted == taken, gaps, seen.sensors[taken], points - points[0], own)


def _costs(pieces: _Pieces, deviations: Floats) -> Floats:
    """The (t, d) negative log likelihoods of each axis under t sets of (3 + s, d) deviations, up to a constant.

    A squared, normalised innovation e over `_FAR` counts as _FAR (1 + log(e / _FAR)).
    """
    variances, squares = _innovate(pieces, deviations)
    squares = np.minimum(squares, _FAR) + _FAR * np.log(np.maximum(squares / _FAR, 1))
    return np.asarray((np.log(variances) + squares).sum(axis=0) / 2)


def _innovate(pieces: _Pieces, deviations: Floats) -> tuple[Floats, Floats]:
    """Run a Kalman filter along each axis of each piece, under each of t sets of (3 + s, d) deviations.

    Returns two (n, t, d) arrays, for the n detections that are not a piece's first: each innovation's variance, and its
    square divided by that variance. The filter's own arrays are (p, t, d).
    """
    speed, velocity_walk, position_walk, *sensors = np.square(deviations).swapaxes(0, 1)
    noises = np.array(sensors)[pieces.sensors] + pieces.own_variances[:, :, None]
    position = velocity = cross = np.zeros(noises[0].shape)
    position_variance, velocity_variance, steps = noises[0], speed + position, []
    for gap, point, noise in zip(pieces.gaps[1:, :, None, None], pieces.points[1:, :, None], noises[1:]):
        drift = velocity_walk * gap
        position = position + gap * velocity
        position_variance = position_variance + gap * (
            2 * cross + gap * (velocity_variance + drift / 3) + position_walk
        )
        cross, velocity_variance = cross + gap * (velocity_variance + drift / 2), velocity_variance + drift

        variance, offset = position_variance + noise, point - position
        steps.append((variance, offset * offset / variance))
        position, velocity = point - noise / variance * offset, velocity + cross / variance * offset
        velocity_variance = np.maximum(velocity_variance - cross * cross / variance, 0)
        position_variance, cross = position_variance * noise / variance, cross * noise / variance
    variances, squares = (np.array(each)[pieces.is_used[1:]] for each in zip(*steps))
    return variances, squares
