"""After association: which tracks go on, which start, which are reported, and which detection each one used.

Every detection starts a track, whose existence probability is the probability that the detection is a new target. A
track is dropped when its existence probability falls to its *floor*. It gets an id when it is first reported.
"""

from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, Packed
from assocd.core.result import Result
from assocd.core.scene import ANY
from assocd.core.tracking import LOWEST_FLOOR, NO_MATCH, UNREPORTED, Model, Scan, State, TrackTable
from assocd.graph.gating import unseen
from assocd.kernels.jit import kernel, leaf
from assocd.solvers.tracking.modes import usual_shares
from assocd.solvers.tracking.sensing import Sensed

# A new track's floor is this share of the existence probability that it would have had with no other track near, kept
# between LOWEST_FLOOR and `_USUAL_FLOOR`. Any fixed floor would be above every new track in heavy enough clutter, and
# then none would ever start.
_FLOOR_SHARE = 0.3
# When a track is first reported, its floor is raised to one of these, or to `confirm_above` if that is less.
_USUAL_FLOOR = 1e-3
_BOX_FLOOR = 0.01  # higher, since long-hidden boxes have wide gates, which take much of the time
_REMEMBERED = 32  # with a `max_delay`, the scans of each sensor whose repeats are recognised. Without, only the last
_MOST_DIGESTS = 60_000  # of other sensors' scans, so that all fit in a state's text


class _Detections(NamedTuple):
    """A scan's m detections, each of which starts a track."""

    rows: Integers  # (m,): the index of each in the scan as it was sent
    classes: Integers  # (m,)
    points: Floats  # (m, d)
    noises: Floats  # (m, d, d), or (1, d, d) for all
    velocity_variances: Floats  # (m, d)
    lag: float  # the time by which they are older than the tracks
    mode_weights: Floats  # (k,): of a new track
    birth_shares: Floats  # (m,): the probability that each is a new target, given that it is no known track's
    unclaimed: Floats  # (m,): the probability that each is no known track's


class _Association(NamedTuple):
    """The marginal probabilities of n tracks, and of their e pairs with detections."""

    tracks: Integers  # (e,)
    detections: Integers  # (e,)
    probabilities: Floats  # (e,)
    order: Integers  # (e,): the indices of the pairs, from the likeliest
    misses: Floats  # (n,): the probability that each track has no detection
    prior_existences: Floats  # (n,): before this scan's update
    detection_probabilities: Floats  # (n,): the probability that each track would be detected, if it exists


class _Rules(NamedTuple):
    """The single numbers that `_renew` needs."""

    gate_probability: float
    confirm_above: float
    reported_floor: float  # the least floor of a track that has been reported
    must_be_visible: bool  # whether `confirm_above` applies to existence times visibility, as for boxes
    next_id: int


def renew(state: State, model: Model, scan: Scan, sensed: Sensed, result: Result) -> State:
    """Return the state after a scan, from the predicted `state`, `sensed` from `sense`, and `result` from `fuse`.

    u, the expected number of targets that were never detected, is multiplied by 1 - `sensed.found`.
    """
    old, edges, (m, d), detection = state.tracks, result.edges, sensed.velocity_variances.shape, sensed.looked.detection
    assert edges is not None
    fused: Any = result.existence_probabilities, result.posterior_means, result.posterior_covariances
    weights = old.weights if result.posterior_weights is None else result.posterior_weights.reshape(old.weights.shape)
    means, covariances = fused[1].reshape(old.means.shape), fused[2].reshape(old.covariances.shape)
    updated = old._replace(existences=fused[0], weights=weights, means=means, covariances=covariances)
    classes = np.full(m, ANY) if scan.classes is None else scan.classes
    points, noises = sensed.looked.points, sensed.looked.noises
    if points.shape[1] < d:  # bearings, which start no tracks
        points, noises = np.zeros((m, d)), np.zeros((d, d))
    starts = points, noises.reshape(-1, d, d), sensed.velocity_variances, sensed.lag, usual_shares(model.durations)
    pairs = edges.tracks, edges.measurements, edges.probabilities, (-edges.probabilities).argsort(kind="stable")
    floor = min(_BOX_FLOOR if model.is_boxes else _USUAL_FLOOR, model.confirm_above)
    # Numba takes a plain tuple ten times as quickly as a named one.
    columns, next_id = _renew(
        updated[:],
        (scan.rows, classes, *starts, detection.birth_shares, result.clutter_probabilities),
        (*pairs, result.miss_probabilities, old.existences, detection.expected),
        (detection.gate_probability, model.confirm_above, floor, model.is_boxes, state.next_id),
    )
    digests = _remember(state.digests, scan, _REMEMBERED if model.max_delay else 1)
    undetected, has_classes = state.undetected * (1 - sensed.found), scan.classes is not None
    return State(state.time, undetected, next_id, state.has_classes or has_classes, digests, TrackTable(*columns))


def _remember(digests: tuple[tuple[int, int], ...], scan: Scan, most: int) -> tuple[tuple[int, int], ...]:
    """Add a scan's digest to the (sensor, digest) pairs, and keep only the last `most` of its sensor's."""
    own = [entry for entry in digests if entry[0] == scan.sensor]
    others = [entry for entry in digests if entry[0] != scan.sensor]
    return *others[-_MOST_DIGESTS:], *[*own, (scan.sensor, scan.digest)][-most:]


@kernel
def _renew(updated: Packed, detected: Packed, associated: Packed, given_rules: Packed) -> Any:
    """Build the table of the tracks that go on or start. Returns its columns as a tuple, and the next unused id.

    `updated` is the `TrackTable` with the posteriors, `detected` a `_Detections`, `associated` an `_Association`, and
    `given_rules` a `_Rules`, all as plain tuples.
    """
    old, detections, association = TrackTable(*updated), _Detections(*detected), _Association(*associated)
    rules, (n, modes, size), m = _Rules(*given_rules), old.means.shape, detections.rows.size

    # Candidates are the n tracks and then the m detections. Each that is kept gets a place in the new table.
    places, count = np.empty(n + m, np.int64), 0
    for candidate in range(n + m):
        existence, floor = _existence_and_floor(old, detections, candidate)
        places[candidate] = count if existence > floor else -1
        count += existence > floor
    whole, real = np.empty((3, count), np.int64), np.empty((4, count))
    weights, means, covariances = (
        np.empty((count, modes)),
        np.empty((count, modes, size)),
        np.empty((count, modes, size, size)),
    )
    columns = whole[0], whole[1], whole[2], real[0], real[1], real[2], real[3], weights, means, covariances
    new, is_shown, next_id = TrackTable(*columns), np.empty(n + m, np.bool_), rules.next_id

    for candidate in range(n + m):
        place, is_shown[candidate] = places[candidate], False
        if place < 0:
            continue
        new.existences[place], new.floors[place] = _existence_and_floor(old, detections, candidate)
        new.matches[place], new.match_probabilities[place] = NO_MATCH, 0.0
        if candidate < n:
            _carry_on(old, candidate, new, place)
            new.visibilities[place] = _visibility(old.visibilities[candidate], association, candidate, rules)
        else:
            _start(detections, candidate - n, new, place)
        confidence = new.existences[place] * (new.visibilities[place] if rules.must_be_visible else 1.0)
        is_shown[candidate] = confidence > rules.confirm_above
        if is_shown[candidate] and new.ids[place] == UNREPORTED:
            new.ids[place], next_id = next_id, next_id + 1
            new.floors[place] = max(new.floors[place], rules.reported_floor)
    _match(new, places, is_shown, detections, association, np.empty(m, np.bool_))
    return columns, next_id


@leaf
def _existence_and_floor(old: TrackTable, detections: _Detections, candidate: int) -> tuple[float, float]:
    """A candidate's existence probability and floor. Candidates are the old tracks, and then the detections."""
    if candidate < old.ids.size:
        return min(old.existences[candidate], 1.0), old.floors[candidate]
    detection = candidate - old.ids.size
    share = detections.birth_shares[detection]
    return share * detections.unclaimed[detection], min(max(_FLOOR_SHARE * share, LOWEST_FLOOR), _USUAL_FLOOR)


@leaf
def _carry_on(old: TrackTable, track: int, new: TrackTable, place: int) -> None:
    """Copy a track's id, class and modes to `place` in the new table.

    Each covariance is mirrored from its lower triangle, since a state's text keeps only that.
    """
    new.ids[place], new.classes[place] = old.ids[track], old.classes[track]
    _, modes, size = old.means.shape
    for mode in range(modes):
        new.weights[place, mode] = min(old.weights[track, mode], 1.0)
        for row in range(size):
            new.means[place, mode, row] = old.means[track, mode, row]
            for column in range(size):
                lower = old.covariances[track, mode, max(row, column), min(row, column)]
                new.covariances[place, mode, row, column] = lower


@leaf
def _start(detections: _Detections, detection: int, new: TrackTable, place: int) -> None:
    """Write a new track at `place`: at its detection, with that detection's noise.

    Its velocity is 0, with the model's `speed` as its deviation. After a late scan, the unknown velocity has already
    spread the position for the time `lag`.
    """
    new.ids[place], new.classes[place], new.visibilities[place] = UNREPORTED, detections.classes[detection], 1.0
    d, noise = detections.points.shape[1], detections.noises[min(detection, len(detections.noises) - 1)]
    for mode, weight in enumerate(detections.mode_weights):
        new.weights[place, mode], mean, covariance = weight, new.means[place, mode], new.covariances[place, mode]
        for row in range(2 * d):
            mean[row] = detections.points[detection, row] if row < d else 0.0
            for column in range(2 * d):
                covariance[row, column] = noise[max(row, column), min(row, column)] if max(row, column) < d else 0.0
        for axis in range(d):
            variance = covariance[d + axis, d + axis] = detections.velocity_variances[detection, axis]
            covariance[axis, d + axis] = covariance[d + axis, axis] = detections.lag * variance
            covariance[axis, axis] += detections.lag * (detections.lag * variance)


@leaf
def _visibility(before: float, association: _Association, track: int, rules: _Rules) -> float:
    """Update v, the probability that a track's target is visible if it exists, from its predicted value `before`.

    A detection makes it 1, and a miss v (1 - Pd) / (1 - v Pd), where Pd allows for the gate and the view. The two are
    mixed by their probabilities, given that the target exists.
    """
    existence, miss = association.prior_existences[track], association.misses[track]
    if_there = unseen(association.detection_probabilities[track], rules.gate_probability)  # the probability of a miss
    missed_but_there = miss * existence * if_there / (1 - existence + existence * if_there)
    hidden = missed_but_there * max(1 - before, 0.0) / if_there
    return max(1 - hidden / (1 - miss + missed_but_there), 0.0) if hidden > 0 else 1.0


@leaf
def _match(
    new: TrackTable,
    places: Integers,
    is_shown: Flags,
    detections: _Detections,
    association: _Association,
    is_free: Flags,
) -> None:
    """Fill in the matches of the reported tracks in `new`, from the likeliest pair on, using no detection twice.

    A pair is passed over if its track is likelier to be missed and its detection is also likelier to be no track's. So
    is one whose detection starts a reported track that is likelier than the pair. A new track gets its own detection,
    if that is still free. Any track without a class takes that of a detection that is more likely its own than not.

    Args:
        places: (n + m,), the place in `new` of each old track and then of each detection's track, or -1 if it is
            dropped.
        is_shown: (n + m,), which of those are reported.
        is_free: (m,), working space.
    """
    n = association.misses.size
    for detection in range(is_free.size):
        is_free[detection] = True
    for pair in association.order:
        track, detection = association.tracks[pair], association.detections[pair]
        place, probability = places[track], association.probabilities[pair]
        if place >= 0 and new.classes[place] == ANY and probability > 0.5:
            new.classes[place] = detections.classes[detection]
        is_likely = probability > min(association.misses[track], detections.unclaimed[detection])
        is_newborn = is_shown[n + detection] and new.existences[places[n + detection]] > probability
        if is_shown[track] and new.matches[place] == NO_MATCH and is_free[detection] and is_likely and not is_newborn:
            new.matches[place], new.match_probabilities[place] = detections.rows[detection], probability
            is_free[detection] = False
    for detection in range(is_free.size):
        place = places[n + detection]
        if is_shown[n + detection] and is_free[detection]:
            new.matches[place], new.match_probabilities[place] = detections.rows[detection], new.existences[place]
