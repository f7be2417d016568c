"""One trade of the set fit: two tracks pool their hypotheses, put them in some order, and share them out again.

The first takes them in that order until it is full. Ordered by how much better it explains them than the second does,
that solves the transport problem of two tracks.
"""

import math
from typing import NamedTuple

from assocd.core.arrays import Floats, Integers, unsigned
from assocd.kernels.jit import inner_leaf, leaf, summing_leaf
from assocd.kernels.triangles import factor, invert

_CRUMB = 1e-12  # a probability that may be only rounding
_JITTER = 1e-7  # parts equal costs by more than rounding could, so that units do not decide


class Pool(NamedTuple):
    """Hypotheses along the last axis, so that the inner loops are long whatever the size of a state."""

    existences: Floats
    means: Floats  # (s, H)
    covariances: Floats  # (s, s, H), in the lower triangle
    amounts: Floats  # that both tracks hold together
    taken: Floats  # by the first
    costs: Floats  # by which they are ordered
    weights: Floats  # working space, as is the next
    order: Integers


class Fits(NamedTuple):
    """Each track's Gaussian, and two more on trial. Matrices fill their lower triangles."""

    means: Floats
    precisions: Floats
    terms: Floats  # (n + 2, TERMS), by the columns below
    matrices: Floats  # (2, s, s): working space, as is the next
    vector: Floats


# A track's existence probability; the costs of existing at its mean, and of not existing; its entropy, up to terms
# whose sum no trade changes; and the largest ratio of one of its variances to the mean of its hypotheses' own.
EXISTENCE, _PRESENT, _ABSENT, ENTROPY, BLUR, TERMS = range(6)


@summing_leaf
def _sum_moments(
    pool: Pool, count: int, side: int, about: Floats, mean: Floats, matrices: Floats
) -> tuple[float, float]:
    """Of one side of the trade: the covariances of the means and within the hypotheses. Also existence and absence."""
    weights, present, absent = pool.weights, 0.0, 0.0
    for place in range(count):
        amount = pool.amounts[place] - pool.taken[place] if side else pool.taken[place]
        weights[place] = amount * max(pool.existences[place], _CRUMB**2)  # so that every track has some Gaussian
        present, absent = present + weights[place], absent + amount * (1 - pool.existences[place])
    for row in range(mean.size):
        shift, origin = 0.0, about[row]
        for place in range(count):
            shift += weights[place] * (pool.means[row, place] - origin)
        mean[row] = origin + shift / present
        for column in range(row + 1):
            between, within, one, other = 0.0, 0.0, mean[row], mean[column]
            for place in range(count):
                between += weights[place] * ((pool.means[row, place] - one) * (pool.means[column, place] - other))
                within += weights[place] * pool.covariances[row, column, place]
            matrices[0, row, column], matrices[1, row, column] = between / present, within / present
    return present, absent


@leaf
def fit(pool: Pool, count: int, side: int, fits: Fits, track: int, target: int) -> None:
    """Match the moments of side 0 or 1 of the trade, which lies near `track`. Where that fails, NaN results."""
    mean, root, other, terms = fits.means[target], fits.matrices[0], fits.matrices[1], fits.terms[target]
    present, absent = _sum_moments(pool, count, side, fits.means[track], mean, fits.matrices)
    terms[BLUR] = 0.0
    for row in range(mean.size):
        for column in range(row + 1):
            root[row, column] += other[row, column]
        floor = 1e-9 * root[row, row] + (1e-13 * mean[row]) ** 2 + 1e-290  # for a part that is known exactly
        root[row, row] += floor
        terms[BLUR] = max(terms[BLUR], root[row, row] / (other[row, row] + floor))

    log_root = 0.0 if factor(root) else math.nan
    invert(root, other)
    for row in range(mean.size):
        log_root += math.log(root[row, row])
        for column in range(row + 1):
            total = 0.0
            for inner in range(row, mean.size):
                total += other[inner, row] * other[inner, column]
            fits.precisions[target, row, column] = total
    terms[_PRESENT], terms[_ABSENT] = log_root - math.log(present), -math.log(absent + _CRUMB)
    terms[EXISTENCE], terms[ENTROPY] = present, present * terms[_PRESENT] + absent * terms[_ABSENT]


@inner_leaf
def squared_distance(fits: Fits, track: int, point: Floats) -> float:
    """Mahalanobis's. Leaves the track's precision times the offset in `fits.vector`."""
    squares, mean = 0.0, fits.means[track]
    for row in range(mean.size):
        total = 0.0
        for column in range(mean.size):
            total += fits.precisions[track, max(row, column), min(row, column)] * (point[column] - mean[column])
        fits.vector[row] = total
        squares += total * (point[row] - mean[row])
    return squares


@leaf
def _add_squares(pool: Pool, count: int, mean: Floats, precision: Floats, scale: float, traces: float) -> None:
    """Add each hypothesis's squared distance to its cost, and so many traces of its covariance, all times `scale`."""
    for row in range(mean.size):
        for column in range(row + 1):
            weight, one, other = scale * precision[row, column] * (1 + (column < row)), mean[row], mean[column]
            for place in range(count):
                product = (pool.means[row, place] - one) * (pool.means[column, place] - other)
                pool.costs[place] += weight * (product + traces * pool.covariances[row, column, place])


@inner_leaf
def order_by_fit(pool: Pool, count: int, fits: Fits, first: int, second: int) -> None:
    """By the cost to the first track, less that to the second."""
    for place in range(count):
        pool.costs[place] = fits.terms[first, _PRESENT] - fits.terms[second, _PRESENT]
    _add_squares(pool, count, fits.means[first], fits.precisions[first], 0.5, 1.0)
    _add_squares(pool, count, fits.means[second], fits.precisions[second], -0.5, 1.0)
    absent = fits.terms[first, _ABSENT] - fits.terms[second, _ABSENT]
    for place in range(count):
        existence = pool.existences[place]
        pool.costs[place] = existence * pool.costs[place] + (1 - existence) * absent + _JITTER * place


@inner_leaf
def order_along_spread(pool: Pool, count: int, fits: Fits, track: int) -> None:
    """Towards the hypothesis that spreads the pool most about this track.

    That parts identical tracks, whose costs are equal, and leads out of many a poor local minimum.
    """
    mean, point, largest, chosen = fits.means[track], fits.matrices[0, 0], 0.0, 0
    for place in range(count):
        pool.costs[place] = 0.0
    _add_squares(pool, count, mean, fits.precisions[track], 1.0, 0.0)
    for place in range(count):
        spread = pool.amounts[place] * pool.existences[place] * pool.costs[place]
        if spread > largest + _JITTER:
            largest, chosen = spread, place
        pool.costs[place] = 1.0  # so that existence counts where places do not
    for row in range(mean.size):
        point[row] = pool.means[row, chosen]
    squared_distance(fits, track, point)
    for row in range(mean.size):
        slope, origin = fits.vector[row], mean[row]
        for place in range(count):
            pool.costs[place] += slope * (pool.means[row, place] - origin)
    for place in range(count):
        pool.costs[place] = _JITTER * place - pool.existences[place] * pool.costs[place]


@inner_leaf
def trade(pool: Pool, count: int, capacity: float) -> bool:
    """Give the first track the cheapest hypotheses, by a weighted quickselect. False if it has them already."""
    order, costs = pool.order, pool.costs
    dearest_taken, cheapest_left = -math.inf, math.inf
    for place in range(count):
        if not abs(costs[place]) < math.inf:
            return False
        dearest_taken = max(dearest_taken, costs[place] if pool.taken[place] > 0 else -math.inf)
        cheapest_left = min(cheapest_left, costs[place] if pool.taken[place] < pool.amounts[place] else math.inf)
    if dearest_taken <= cheapest_left:
        return False
    for place in range(count):
        order[place], pool.taken[place] = place, 0.0
    low, high = 0, count
    while low < high and capacity > _CRUMB:
        middle = (low + high) // 2
        pivot, order[middle] = order[middle], order[low]
        cut, cheaper, bar = low, 0.0, costs[pivot]
        for index in range(low + 1, high):
            place = order[unsigned(index)]
            order[unsigned(index)], order[unsigned(cut + 1)] = order[unsigned(cut + 1)], place
            is_cheaper = costs[unsigned(place)] < bar  # counted, since a branch would be mispredicted half the time
            cut, cheaper = cut + is_cheaper, cheaper + is_cheaper * pool.amounts[unsigned(place)]
        order[low], order[cut] = order[cut], pivot
        if cheaper > capacity:
            high = cut
            continue
        for index in range(low, cut + 1):
            amount = pool.amounts[order[index]]
            taken = amount if amount < capacity + _CRUMB else capacity if capacity > _CRUMB else 0.0
            pool.taken[order[index]], capacity = taken, capacity - taken
        low = cut + 1
    return True
