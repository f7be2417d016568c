"""Find the pairs inside the gates, and their Gaussian log likelihoods, with a k-d tree over the measurements.

SciPy's trees search a ball, which fits neither a gate's own shape nor a covariance for each measurement, and they
cannot stop at a limit. This one tests each track's ellipsoid against boxes.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from assocd.core.arrays import Floats, Integers, Packed
from assocd.core.budget import Budget
from assocd.core.scene import ANY, UNWEIGHTED, Classes
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.triangles import factor, invert

_LEAF_SIZE = 12  # a box of more measurements than this is split
_LOW, _HIGH, _NOISE = range(3)  # the rows of a box in `_Tree.boxes`
_FIRST, _LAST, _CHILD, _LEAST, _GREATEST = range(5)  # the columns of `_Tree.links`
_SLACK = 1 + 1e-6  # widens a gate in the tests against boxes, so that rounding loses no pair


class Geometry(NamedTuple):
    """n predicted measurements and m actual ones, in d dimensions, and the gate between them."""

    means: Floats  # (n, d); on a wrapped axis, within half a period of 0
    covariances: Floats  # (n, d, d)
    points: Floats  # (m, d); wrapped like the means
    noises: Floats  # (m, d, d), or (0, d, d) where measurements have no covariances
    periods: Floats  # (d,): 0 for an axis that does not wrap
    gate: float  # on the squared Mahalanobis distance
    semidefinite: bool  # whether all noises are positive semidefinite, so that their variances bound them


class TooManyPairsError(Exception):
    """More pairs are in the gates than the caller allows."""


class SingularPairError(Exception):
    """Its arguments are a track and a measurement whose covariances have a sum that cannot be factored."""


class _Tree(NamedTuple):
    """A k-d tree over the measurements. Node 0 is the root, and a node's second child follows its first."""

    order: Integers  # the measurements, such that each node's are consecutive
    links: Integers  # (nodes, 5): a node's range in `order`, its first child or 0, and the range of its classes
    boxes: Floats  # (nodes, 3, d): its corners, and the largest standard deviation of a measurement in it


def wrap(points: Floats, periods: Floats) -> Floats:
    """Move points of shape (m, d) to within half a period of 0, on each axis whose period is not 0."""
    return _wrap_all(points, periods) if any(periods.tolist()) else points


@kernel
def _wrap_all(points: Floats, periods: Floats) -> Floats:
    moved = np.empty(points.shape)
    for point in range(len(points)):
        for axis in range(periods.size):
            moved[point, axis] = wrapped(points[point, axis], periods[axis])
    return moved


@leaf
def wrapped(value: float, period: float) -> float:
    """Move `value` to within half a period of 0, without rounding. A period of 0 leaves it as it is."""
    if not period:
        return value
    rest: float = np.fmod(value, period)
    return rest - math.copysign(period, rest) if abs(rest) > period / 2 else rest


@lru_cache(64)
def gate_of(probability: float, size: int) -> float:
    """The squared Mahalanobis distance within which a Gaussian of `size` dimensions has that `probability`."""
    return float(2 * gammaincinv(size / 2, probability))


@leaf
def unseen(detection_probability: float, gate_probability: float) -> float:
    """1 - Pd Pg, as a sum of non-negative terms, which keeps its precision when both are near 1."""
    return (1 - detection_probability) + detection_probability * (1 - gate_probability)


@kernel
def weigh_misses(existences: Floats, detection_probabilities: Floats, gate_probability: float) -> tuple[Floats, Floats]:
    """Return each track's log weight of having no measurement in its gate, and its existence probability given that."""
    logs, still_there = np.empty(existences.size), np.empty(existences.size)
    for track in range(existences.size):
        there = existences[track] * unseen(detection_probabilities[track], gate_probability)
        miss = (1 - existences[track]) + there
        logs[track], still_there[track] = math.log(miss), there / miss if miss > 0 else 0.0
    return logs, still_there


def gated_pairs(
    geometry: Geometry, classes: Classes | None, most: int, budget: Budget
) -> tuple[Integers, Integers, Floats]:
    """Return the gated pairs' tracks, measurements and log likelihoods, sorted by track and then measurement.

    Raises `TooManyPairsError` if there are more than `most`, and `SingularPairError` for a covariance that cannot be
    factored.
    """
    n, m = len(geometry.means), len(geometry.points)
    if most < 0 or (classes is None and geometry.gate == math.inf and n * m > most):
        raise TooManyPairsError
    if not n or not m:
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    if classes is None:
        classes = Classes(np.zeros(n, np.int64), np.zeros(m, np.int64), UNWEIGHTED)
        keys, logs = _find(geometry, np.arange(n), classes, most, budget)
    elif classes.logs.size:
        keys, logs = _find(geometry, np.arange(n), classes, most, budget)
    else:
        # In a tree that is split by class, a track of class ANY would search every class. Those get an unsplit tree.
        free = classes.tracks == ANY
        keys, logs = _find(geometry, np.flatnonzero(free), classes._replace(points=np.full(m, ANY)), most, budget)
        more_keys, more_logs = _find(geometry, np.flatnonzero(~free), classes, most - keys.size, budget)
        keys, logs = np.concatenate([keys, more_keys]), np.concatenate([logs, more_logs])
    order = keys.argsort()
    tracks, measurements = np.divmod(keys[order], m)
    return tracks, measurements, logs[order]


def _find(geometry: Geometry, tracks: Integers, classes: Classes, most: int, budget: Budget) -> tuple[Integers, Floats]:
    """Return the keys (track * m + measurement) and the log likelihoods of the gated pairs of `tracks`."""
    n, m = tracks.size, len(geometry.points)
    if not n:
        return np.empty(0, np.int64), np.empty(0)
    tree = _build(geometry[:], np.full(m, ANY) if classes.logs.size else classes.points, budget.meter)
    budget.check()

    # Guess the room needed. If that is too little, the search still counts the pairs, and is repeated with enough.
    room = min(n * m, 8 * (n + m), most)
    while True:
        budget.occupy("max_pairs", room)
        keys, logs = np.empty(room, np.int64), np.empty(room)
        count = _search(geometry[:], tree, tracks, classes[:], keys, logs, most, budget.meter)
        budget.check()
        if count < 0:
            raise SingularPairError(*divmod(-1 - count, m))
        if count > most:
            raise TooManyPairsError
        if count <= room:
            return keys[:count], logs[:count]
        room = count


@kernel
def _build(given: Packed, classes: Integers, meter: Integers) -> Any:
    """Build the `_Tree` for the `Geometry` in `given`, both as plain tuples. `classes` is each measurement's, (m,).

    Each box is split by class until it has only one, and then in the middle of its longest side. Sides are measured in
    typical gate widths, so units do not matter.
    """
    _, covariances, points, noises, _, _, _ = given
    m, size = points.shape
    typical = np.empty(size)
    for axis in range(size):
        typical[axis] = _typical_deviation(covariances, axis)
    order, links, boxes = np.empty(m, np.int64), np.empty((2 * m, 5), np.int64), np.empty((2 * m, 3, size))
    for index in range(m):
        order[index] = index
    links[0, _FIRST], links[0, _LAST] = 0, m
    node, nodes = 0, 1
    while node < nodes:
        first, last, box = links[node, _FIRST], links[node, _LAST], boxes[node]
        if spend(meter, 5 * size * (last - first)):
            break
        longest, chosen = 0.0, -1
        for axis in range(size):
            low, high, noise, quietest = math.inf, -math.inf, 0.0, math.inf if noises.size else 0.0
            for index in range(first, last):
                low, high = min(low, points[order[index], axis]), max(high, points[order[index], axis])
                if noises.size:
                    noise = max(noise, noises[order[index], axis, axis])
                    quietest = min(quietest, noises[order[index], axis, axis])
            box[_LOW, axis], box[_HIGH, axis], box[_NOISE, axis] = low, high, math.sqrt(noise)
            length = (high - low) / (typical[axis] + math.sqrt(abs(quietest)))
            if length > longest:
                longest, chosen = length, axis
        least = greatest = classes[order[first]]
        for index in range(first, last):
            least, greatest = min(least, classes[order[index]]), max(greatest, classes[order[index]])
        links[node, _CHILD], links[node, _LEAST], links[node, _GREATEST] = 0, least, greatest
        mixed = least < greatest
        if mixed or (last - first > _LEAF_SIZE and chosen >= 0):
            middle, cut = box[_LOW, chosen] / 2 + box[_HIGH, chosen] / 2, first
            for index in range(first, last):
                if 2 * classes[order[index]] < least + greatest if mixed else points[order[index], chosen] <= middle:
                    order[index], order[cut] = order[cut], order[index]
                    cut += 1
            if first < cut < last:
                links[node, _CHILD] = nodes
                links[nodes, _FIRST], links[nodes, _LAST] = first, cut
                links[nodes + 1, _FIRST], links[nodes + 1, _LAST] = cut, last
                nodes += 2
        node += 1
    return order, links, boxes


@kernel
def _search(
    given: Packed,
    built: Packed,
    tracks: Integers,
    classified: Packed,
    keys: Integers,
    logs: Floats,
    max_pairs: int,
    meter: Integers,
) -> int:
    """Count the gated pairs of `tracks`, up to one past `max_pairs`, and store those that fit in `keys` and `logs`.

    `given`, `built` and `classified` are the `Geometry`, the `_Tree` and the `Classes`, as plain tuples. A pair's key
    is track * m + measurement. Returns the count, or -1 - key for a pair whose covariance cannot be factored.
    """
    geometry, tree, classes = Geometry(*given), _Tree(*built), Classes(*classified)
    means, covariances, points, noises, periods, gate, semidefinite = geometry
    m, size = points.shape
    root, whitener, offset = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    stack = np.empty(m + 1, np.int64)
    count, wraps = 0, False
    for period in periods:
        wraps |= period != 0
    for track in tracks:
        _add(root, covariances[track], covariances[track], 0.0)
        whitened = semidefinite and factor(root) and not wraps  # the slab test does not allow for periods
        if whitened:
            invert(root, whitener)
        stack[0], depth, kind = 0, 1, classes.tracks[track]
        while depth:
            depth -= 1
            first, last, child, least, greatest = tree.links[stack[depth]]
            if least != ANY and not least <= kind <= greatest:
                continue
            box = tree.boxes[stack[depth]]
            if spend(meter, 10 * size * size):
                return count
            if _box_is_outside(geometry, track, box) or (whitened and _is_past_slab(geometry, track, box, whitener)):
                continue
            if child:
                stack[depth], stack[depth + 1] = child + 1, child
                depth += 2
                continue
            for index in range(first, last):
                measurement = tree.order[index]
                if spend(meter, 5 * size * size * (size if noises.size else 1)):
                    return count
                other = classes.points[measurement]
                log_class = classes.logs[kind, other] if classes.logs.size and min(kind, other) != ANY else 0.0
                if log_class == -math.inf:
                    continue
                if noises.size:
                    _add(root, covariances[track], noises[measurement], 1.0)
                    if not factor(root):
                        return int(-1 - (track * m + measurement))
                squares = _squared_distance(means[track], points[measurement], periods, root, offset)
                if squares > gate:
                    continue
                if count < keys.size:
                    log = log_class - (squares + size * math.log(2 * math.pi)) / 2
                    for axis in range(size):
                        log -= math.log(root[axis, axis])
                    keys[count], logs[count] = track * m + measurement, log
                count += 1
                if count > max_pairs:
                    return count
    return count


@leaf
def _typical_deviation(covariances: Floats, axis: int) -> float:
    """The geometric mean of some tracks' standard deviations on `axis`, which a few very wide gates hardly move."""
    total, count = 0.0, 0
    for track in range(0, len(covariances), 1 + len(covariances) // 100):
        if covariances[track, axis, axis] > 0:
            total, count = total + math.log(covariances[track, axis, axis]), count + 1
    return math.exp(total / count / 2) if count else 0.0


@leaf
def _add(target: Floats, first: Floats, second: Floats, share: float) -> None:
    """Set the lower triangle of `target` to that of `first + share * second`."""
    for row in range(target.shape[0]):
        for column in range(row + 1):
            target[row, column] = first[row, column] + share * second[row, column]


@leaf
def _box_is_outside(geometry: Geometry, track: int, box: Floats) -> bool:
    """Whether, along some coordinate axis, the whole box lies outside the track's gate."""
    for axis in range(box.shape[1]):
        mean, period = geometry.means[track, axis], geometry.periods[axis]
        low, high = box[_LOW, axis] - mean, box[_HIGH, axis] - mean
        apart = max(low, -high, 0.0)
        if period:
            apart = max(min(apart, period - max(high, -low) - 1e-15 * period), 0.0)
        deviation = math.sqrt(geometry.covariances[track, axis, axis] + box[_NOISE, axis] ** 2)
        if (apart / deviation) ** 2 > geometry.gate * _SLACK:
            return True
    return False


@leaf
def _is_past_slab(geometry: Geometry, track: int, box: Floats, whitener: Floats) -> bool:
    """Whether the whole box lies outside the gate along one of the gate's own axes, the rows of `whitener`.

    `whitener` is the inverse of the Cholesky factor of the track's covariance. This test keeps a long, thin, slanted
    gate cheap.
    """
    for row in range(1, box.shape[1]):
        low = high = magnitude = noise = 0.0
        for axis in range(row + 1):
            one = whitener[row, axis] * (box[_LOW, axis] - geometry.means[track, axis])
            other = whitener[row, axis] * (box[_HIGH, axis] - geometry.means[track, axis])
            low, high, magnitude = low + min(one, other), high + max(one, other), magnitude + abs(one) + abs(other)
            noise += abs(whitener[row, axis]) * box[_NOISE, axis]
        if max(low, -high) > math.sqrt(geometry.gate * (1 + noise * noise)) * _SLACK + 1e-12 * magnitude:
            return True
    return False


@leaf
def _squared_distance(mean: Floats, point: Floats, periods: Floats, root: Floats, offset: Floats) -> float:
    """The squared Mahalanobis distance, where `root` is the covariance's Cholesky factor. `offset` is working space."""
    squares = 0.0
    for row in range(mean.size):
        value = point[row] - mean[row]
        if periods[row] and abs(value) > periods[row] / 2:
            value -= math.copysign(periods[row], value)
        for column in range(row):
            value -= root[row, column] * offset[column]
        offset[row] = value / root[row, row]
        squares += offset[row] * offset[row]
    return squares if squares < math.inf else math.inf  # an overflow can end as NaN
