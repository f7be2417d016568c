"""From a filter's results to whole tracks, each of whose states uses the later scans too.

One backward pass smooths the existence probabilities, and another the states. Association is not solved again: the
matches are the filter's, with their probabilities scaled by the change in existence, and `_match_doubtful` adds some.
With modes, a track's mixture counts as one Gaussian.

This reads only what a tracker returns, and imports no Numba, so the filter may have run on a server. The filter must
have had a `confirm_above` of 0: it then reports every track from its birth until it is dropped, and its ids only grow.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.scene import ANY
from assocd.core.tracking import NO_MATCH, Model, Scan, first_state
from assocd.core.tracks import Tracks
from assocd.solvers.tracking.modes import switching
from assocd.solvers.tracking.motion import CORNERS, move
from assocd.solvers.tracking.sensing import add_noises, sense

_SURE = 0.9  # below this existence probability, the filter's doubt of a track may have cost it a match
_RIDGE = 1e-12  # added to the diagonal of a correlation matrix, which is singular where a speed and a walk are 0
# The fields of `Tracks` that have an entry for each track.
_BY_TRACK = (
    *("ids", "positions", "velocities", "covariances", "existence_probabilities"),
    *("matches", "match_probabilities", "boxes", "classes", "mode_probabilities"),
)


def smooth(results: list[Tracks], scans: list[Scan], model: Model, tick: Callable[[], object] = lambda: None) -> None:
    """Replace, in place, the filter's result for each of the `scans` by the smoothed tracks.

    A track is kept where its smoothed existence probability is over the model's `confirm_above`, from its first match
    to its last. Tracks are numbered afresh. `tick` is called once for each scan.
    """
    existences = _smooth_existences(results, model)
    later, has_classes = None, results[-1].classes is not None
    for index in reversed(range(len(results))):
        filtered, existence = results[index], existences.pop()
        tracks = _take(filtered, is_likely := existence > model.confirm_above)
        if has_classes and tracks.classes is None:
            tracks.classes = np.full(tracks.ids.size, ANY)
        if later is not None:
            _smooth_states(tracks, later, model)
        before, tracks.existence_probabilities = tracks.existence_probabilities, existence[is_likely]
        # The filter's probability of a match includes its doubt that the track exists.
        tracks.match_probabilities = np.minimum(tracks.match_probabilities / before, 1) * existence[is_likely]
        _match_doubtful(tracks, before < _SURE, scans[index], model)
        is_seen = tracks.matches != NO_MATCH
        if later is not None:
            is_seen[_in_both(tracks.ids, later.ids)[0]] = True
        later = results[index] = _take(tracks, is_seen)
        tick()
    _number_from_first_matches(results)


def _take(tracks: Tracks, chosen: Flags | Integers) -> Tracks:
    columns = {name: column[chosen] for name in _BY_TRACK if (column := getattr(tracks, name)) is not None}
    return replace(tracks, **columns)


def _in_both(ids: Integers, others: Integers) -> tuple[Integers, Integers]:
    """The places, in each of two sorted lists, of the ids that are in both."""
    places = others.searchsorted(ids)
    (here,) = (np.append(others, -1)[places] == ids).nonzero()
    return here, places[here]


def _smooth_existences(results: list[Tracks], model: Model) -> list[Floats]:
    """For each scan, the probability that each of its tracks existed then, given all scans.

    A target existed if it exists at the next scan. If not, it existed and then ended with the probability
    r (1 - p) / (1 - r p), where r is the filter's existence probability and p = exp(-gap / lifetime).
    """
    smoothed = [results[-1].existence_probabilities]
    for tracks, later in zip(results[-2::-1], results[:0:-1]):
        existences, goes_on = tracks.existence_probabilities, np.zeros(tracks.ids.size)
        here, there = _in_both(tracks.ids, later.ids)
        goes_on[here] = smoothed[-1][there]
        ends = existences * max(-math.expm1((tracks.time - later.time) / model.lifetime), 1e-300)
        smoothed.append(goes_on + (1 - goes_on) * ends / (1 - existences + ends))
    return smoothed[::-1]


def _smooth_states(tracks: Tracks, later: Tracks, model: Model) -> None:
    """Take one Rauch-Tung-Striebel step, in place, for those of `tracks` that go on into the smoothed `later`.

    They also take the class that they have in `later`.
    """
    (here, there), d = _in_both(tracks.ids, later.ids), model.dimensions
    means, covariances = np.hstack([tracks.positions, tracks.velocities])[here], tracks.covariances[here]
    transition, predicted, spreads = move(means[:, None], covariances[:, None], model, later.time - tracks.time)
    predicted, spreads = predicted[:, 0], _smooth_modes(tracks, here, later, there, model, spreads)

    # The gain is P F' (F P F' + Q)^-1. It is solved for in units of each deviation, so the user's units do not matter.
    deviations = np.sqrt(spreads.diagonal(axis1=1, axis2=2))[:, :, None]
    deviations = np.where(deviations > 0, deviations, 1)
    correlations = spreads / deviations / deviations.mT + _RIDGE * np.eye(2 * d)
    gains = (np.linalg.solve(correlations, transition @ covariances / deviations) / deviations).mT

    means += np.vecdot(gains, (np.hstack([later.positions, later.velocities])[there] - predicted)[:, None])
    covariances += gains @ (later.covariances[there] - spreads) @ gains.mT
    tracks.positions[here], tracks.velocities[here] = means[:, :d], means[:, d:]
    tracks.covariances[here] = (covariances + covariances.mT) / 2
    if tracks.boxes is not None:
        tracks.boxes = tracks.positions @ CORNERS
    if tracks.classes is not None and later.classes is not None:
        tracks.classes[here] = later.classes[there]


def _smooth_modes(
    tracks: Tracks, here: Integers, later: Tracks, there: Integers, model: Model, spreads: Floats
) -> Floats:
    """Smooth the modes' probabilities in `tracks`, and return the (n, 2d, 2d) predicted covariances.

    The probabilities are smoothed as those of a Markov chain, which is approximate. The n tracks that go on are at the
    places `here` in `tracks`, and `there` in `later`. `spreads` is (n, k, 2d, 2d), and holds each mode's prediction
    from the whole track's Gaussian. The result is their mean, weighted by the modes' predicted probabilities.
    """
    if tracks.mode_probabilities is None or later.mode_probabilities is None:
        return spreads[:, 0]
    matrix = switching(model.durations, later.time - tracks.time)
    predicted = tracks.mode_probabilities[here] @ matrix
    smoothed = tracks.mode_probabilities[here] * (later.mode_probabilities[there] / (predicted + 1e-300) @ matrix.T)
    tracks.mode_probabilities[here] = smoothed / smoothed.sum(axis=1, keepdims=True)
    return np.asarray((predicted[:, :, None, None] * spreads).sum(axis=1))


def _match_doubtful(tracks: Tracks, were_doubtful: Flags, scan: Scan, model: Model) -> None:
    """Give each track that the filter still doubted, and left without a match, its nearest free detection.

    `were_doubtful` marks the tracks whose filtered existence probability was below `_SURE`. A detection z is taken if
    it is likelier than a miss and a false alarm: Pd N(z; x, P + R) > (1 - Pd) times the density of false alarms, for
    the smoothed position x and its covariance P. Where several tracks want z, the likeliest gets it.
    """
    (wanting,) = (were_doubtful & (tracks.matches == NO_MATCH)).nonzero()
    taken = tracks.matches[tracks.matches != NO_MATCH]
    if not wanting.size or taken.size == scan.rows.size or model.sensors[scan.sensor].kind == "bearing":
        return
    free = np.delete(np.arange(scan.rows.size), scan.rows.searchsorted(taken))
    d, pd = model.dimensions, model.sensors[scan.sensor].detection_probability
    looked = sense(first_state(model)._replace(undetected=0), model, scan, add_noises(scan, model)).looked
    noises = np.broadcast_to(looked.noises, (scan.rows.size, d, d))
    units = np.sqrt(noises.diagonal(axis1=1, axis2=2).mean(axis=0))
    nearest = free[KDTree(looked.points[free] / units).query(tracks.positions[wanting] / units)[1]]

    offsets = looked.points[nearest] - tracks.positions[wanting]
    innovations = tracks.covariances[wanting, :d, :d] + noises[nearest]
    squares = np.vecdot(offsets, np.linalg.solve(innovations, offsets[:, :, None])[:, :, 0])
    log_densities = -(squares + np.linalg.slogdet(2 * math.pi * innovations)[1]) / 2
    log_odds = log_densities - looked.detection.log_clutter[nearest] + math.log(pd / max(1 - pd, 1e-12))
    if scan.classes is not None and tracks.classes is not None:
        own, theirs = tracks.classes[wanting], scan.classes[nearest]
        log_odds[(own != theirs) & (own != ANY) & (theirs != ANY)] = -math.inf

    order = (-log_odds).argsort(kind="stable")[: np.count_nonzero(log_odds > 0)]
    chosen = order[np.unique(nearest[order], return_index=True)[1]]  # the likeliest for each detection
    matched = wanting[chosen]
    tracks.matches[matched] = scan.rows[nearest[chosen]]
    tracks.match_probabilities[matched] = tracks.existence_probabilities[matched] / (1 + np.exp(-log_odds[chosen]))


def _number_from_first_matches(results: list[Tracks]) -> None:
    """Number the tracks from 1, in the order of their first matches, and leave each out of the scans before its own."""
    numbers, count = np.zeros(1 + max(tracks.ids.max(initial=0) for tracks in results), np.int64), 0
    for index, tracks in enumerate(results):
        new = tracks.ids[(numbers[tracks.ids] == 0) & (tracks.matches != NO_MATCH)]
        numbers[new], count = count + 1 + np.arange(new.size), count + new.size
        tracks.ids = numbers[tracks.ids]
        results[index] = _take(tracks, tracks.ids.argsort()[np.count_nonzero(tracks.ids == 0) :])
