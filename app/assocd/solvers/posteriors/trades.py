"""One trade of the set fit: two tracks pool their shares, put them in some order, and divide them again.

The first track takes hypotheses in that order until it holds as much as before, and the second gets the rest. A track
with existence probability r and covariance P has the entropy

    r log(det P) / 2 - r log(r) - (1 - r) log(1 - r),

up to terms whose sum over the tracks no trade changes. Throughout, `count` is the number of hypotheses in the pool, and
`first`, `second` and `track` are rows of `Fits`.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, signed, unsigned
from assocd.graph.gating import wrapped
from assocd.kernels.jit import allocating_leaf, inner_leaf, leaf, summing_leaf
from assocd.kernels.meter import spend
from assocd.kernels.triangles import factor, invert

_CRUMB = 1e-12  # a probability below this may be only rounding
_LONG_ROW = 100_000  # the meter is read before a row of a matrix that takes more multiplications than this
_JITTER = 1e-7  # each hypothesis's cost gets this times its place, so that rounding and units do not break ties


class Pool(NamedTuple):
    """The hypotheses that two tracks hold, with room for H of them and for C covariances.

    Hypotheses lie along the last axis, so that the inner loops are long whatever the size of a state.
    """

    existences: Floats  # (H,): the probability that the target exists, under each hypothesis
    means: Floats  # (s, H)
    spreads: Integers  # (H,): the index of each one's covariance in `covariances`
    covariances: Floats  # (s, s, C), in the lower triangle
    distinct: Integers  # (1,): how many of the covariances are in use
    amounts: Floats  # (H,): how much of each hypothesis the two tracks hold together
    taken: Floats  # (H,): how much of that the first track holds
    costs: Floats  # (H,): the first track takes the hypotheses with the lowest
    weights: Floats  # (H,): working space
    order: Integers  # (H,): working space
    by_spread: Floats  # (C,): working space
    meter: Integers


class Fits(NamedTuple):
    """The Gaussians of n tracks, and two *trial* rows for the outcome of a trade. Only lower triangles are filled."""

    means: Floats  # (n + 2, s)
    covariances: Floats  # (n + 2, s, s)
    precisions: Floats  # (n + 2, s, s): the inverses of the covariances
    terms: Floats  # (n + 2, TERMS), with the columns below
    matrices: Floats  # (2, s, s): working space
    vector: Floats  # (s,): working space


# The columns of `Fits.terms`, for a track with existence probability r and covariance P:
#   EXISTENCE, _LOG_EXISTENCE   r and log(r)
#   _PRESENT                    log(det P) / 2 - log(r), the cost of a target at the track's mean
#   _ABSENT                     -log(1 - r), the cost of no target
#   ENTROPY                     r _PRESENT + (1 - r) _ABSENT
#   BLUR                        the largest ratio, over the axes, of the track's variance to its hypotheses' mean one
EXISTENCE, _LOG_EXISTENCE, _PRESENT, _ABSENT, ENTROPY, BLUR, TERMS = range(7)


@allocating_leaf
def new_pool(count: int, distinct: int, size: int, meter: Integers) -> Pool:
    """Make a pool with room for `count` hypotheses, of `size` axes, that share `distinct` covariances."""
    return Pool(
        np.empty(count),
        np.empty((size, count)),
        np.empty(count, np.int64),
        np.empty((size, size, distinct)),
        np.zeros(1, np.int64),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count, np.int64),
        np.empty(distinct),
        meter,
    )


@allocating_leaf
def new_fits(centres: Floats) -> Fits:
    """Make the `Fits` of tracks with these (n, s) means. `fit` fills in the rest."""
    n, size = centres.shape
    means, matrices = np.empty((n + 2, size)), (n + 2, size, size)
    for track in range(n):
        for row in range(size):
            means[track, row] = centres[track, row]
    return Fits(
        means,
        np.empty(matrices),
        np.empty(matrices),
        np.empty((n + 2, TERMS)),
        np.empty((2, size, size)),
        np.empty(size),
    )


@leaf
def nearest_angle(angle: float, centre: float, period: float) -> float:
    """The angle, moved by whole periods to within half a period of the centre. A period of 0 leaves it as it is."""
    return centre + wrapped(angle - centre, period) if period and abs(angle - centre) > period / 2 else angle


@inner_leaf
def _must_stop(pool: Pool, products: int) -> bool:
    """Whether the meter says to stop, before a row of so many multiplications.

    With a large state even one trade takes long. A trade that is left unfinished is never kept.
    """
    return products > _LONG_ROW and spend(pool.meter, signed(0))


@summing_leaf
def _sum_moments(
    pool: Pool, count: int, side: int, about: Floats, mean: Floats, matrices: Floats
) -> tuple[float, float]:
    """Sum the moments of the first track's part of the pool (`side` 0), or of the second's (`side` 1).

    Fills the (s,) `mean`, `matrices[0]` with the covariance of the hypotheses' means, and `matrices[1]` with the mean
    of their covariances. Sums are taken about the nearby point `about`, to keep their precision. Returns the
    probabilities that the target exists and that it does not.
    """
    weights, distinct, present, absent = pool.weights, pool.distinct[0], 0.0, 0.0
    for place in range(count):
        amount = pool.amounts[place] - pool.taken[place] if side else pool.taken[place]
        weights[place] = amount * max(pool.existences[place], _CRUMB**2)  # so that every track has some Gaussian
        present, absent = present + weights[place], absent + amount * (1 - pool.existences[place])
    for spread in range(distinct):
        pool.by_spread[spread] = 0.0
    for place in range(count):
        pool.by_spread[unsigned(pool.spreads[place])] += weights[place]
    for row in range(mean.size):
        if _must_stop(pool, row * count):
            break
        shift, origin = 0.0, about[row]
        for place in range(count):
            shift += weights[place] * (pool.means[row, place] - origin)
        mean[row] = origin + shift / present
        for column in range(row + 1):
            between, within, one, other = 0.0, 0.0, mean[row], mean[column]
            for place in range(count):
                between += weights[place] * ((pool.means[row, place] - one) * (pool.means[column, place] - other))
            for spread in range(distinct):
                within += pool.by_spread[spread] * pool.covariances[row, column, spread]
            matrices[0, row, column], matrices[1, row, column] = between / present, within / present
    return present, absent


@leaf
def fit(pool: Pool, count: int, side: int, fits: Fits, track: int, target: int) -> None:
    """Fill the row `target` of `fits` from the first track's part of the pool (`side` 0), or the second's (`side` 1).

    Sums are taken about the mean of `track`. If the covariance is not positive definite, the entropy is NaN.
    """
    mean, root, other, terms = fits.means[target], fits.matrices[0], fits.matrices[1], fits.terms[target]
    present, absent = _sum_moments(pool, count, side, fits.means[track], mean, fits.matrices)
    terms[BLUR] = 0.0
    for row in range(mean.size):
        for column in range(row + 1):
            root[row, column] += other[row, column]
        # A little more than rounding, so that a state that is known exactly in some direction has a finite entropy.
        floor = 1e-9 * root[row, row] + (1e-13 * mean[row]) ** 2 + 1e-290
        root[row, row] += floor
        for column in range(row + 1):
            fits.covariances[target, row, column] = root[row, column]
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
    terms[_LOG_EXISTENCE] = math.log(present)
    terms[_PRESENT], terms[_ABSENT] = log_root - terms[_LOG_EXISTENCE], -math.log(absent + _CRUMB)
    terms[EXISTENCE], terms[ENTROPY] = present, present * terms[_PRESENT] + absent * terms[_ABSENT]


@inner_leaf
def squared_distance(fits: Fits, track: int, point: Floats) -> float:
    """The squared Mahalanobis distance of a point from a track. `fits.vector` gets the precision times the offset."""
    squares, mean = 0.0, fits.means[track]
    for row in range(mean.size):
        total = 0.0
        for column in range(mean.size):
            total += fits.precisions[track, max(row, column), min(row, column)] * (point[column] - mean[column])
        fits.vector[row] = total
        squares += total * (point[row] - mean[row])
    return squares


@inner_leaf
def divergence(fits: Fits, first: int, second: int, periods: Floats) -> float:
    """How unlike two tracks a and b are: 2 (KL(a, b) + KL(b, a) + |log(r_a / r_b)|).

    KL is the Kullback-Leibler divergence between their Gaussians, and r is an existence probability.
    """
    offsets, total = fits.vector, 2 * abs(fits.terms[first, _LOG_EXISTENCE] - fits.terms[second, _LOG_EXISTENCE])
    for row in range(offsets.size):
        offsets[row] = fits.means[second, row] - fits.means[first, row]
        if periods.size:
            offsets[row] = nearest_angle(offsets[row], 0.0, periods[row])
        for column in range(row + 1):
            one, other = fits.precisions[first, row, column], fits.precisions[second, row, column]
            wider = fits.covariances[second, row, column] - fits.covariances[first, row, column]
            total += (1 + (column < row)) * ((one + other) * offsets[row] * offsets[column] + (one - other) * wider)
    return float(total)


@leaf
def _add_squares(pool: Pool, count: int, mean: Floats, precision: Floats, scale: float) -> None:
    """Add to each hypothesis's cost its squared Mahalanobis distance from `mean`, times `scale`."""
    for row in range(mean.size):
        if _must_stop(pool, row * count):
            break
        for column in range(row + 1):
            weight, one, other = scale * precision[row, column] * (1 + (column < row)), mean[row], mean[column]
            for place in range(count):
                pool.costs[place] += weight * ((pool.means[row, place] - one) * (pool.means[column, place] - other))


@inner_leaf
def _add_traces(pool: Pool, count: int, first: Floats, second: Floats) -> None:
    """Add to each hypothesis's cost trace((first - second) C) / 2, for two (s, s) precisions and its covariance C."""
    traces, distinct = pool.by_spread, pool.distinct[0]
    for spread in range(distinct):
        traces[spread] = 0.0
    for row in range(len(first)):
        for column in range(row + 1):
            weight = (first[row, column] - second[row, column]) * (1.0 if column < row else 0.5)
            for spread in range(distinct):
                traces[spread] += weight * pool.covariances[row, column, spread]
    for place in range(count):
        pool.costs[place] += traces[unsigned(pool.spreads[place])]


@inner_leaf
def order_by_fit(pool: Pool, count: int, fits: Fits, first: int, second: int) -> None:
    """Set `pool.costs` to each hypothesis's cost to the first track, less its cost to the second.

    The cost of a hypothesis with existence e, mean x and covariance C, to a track with mean m and covariance P, is
    their cross-entropy up to a constant:

        e (_PRESENT + (x - m)' P^-1 (x - m) / 2 + trace(P^-1 C) / 2) + (1 - e) _ABSENT.

    A trade in this order solves the transport problem of the two tracks.
    """
    for place in range(count):
        pool.costs[place] = fits.terms[first, _PRESENT] - fits.terms[second, _PRESENT]
    _add_squares(pool, count, fits.means[first], fits.precisions[first], 0.5)
    _add_squares(pool, count, fits.means[second], fits.precisions[second], -0.5)
    _add_traces(pool, count, fits.precisions[first], fits.precisions[second])
    absent = fits.terms[first, _ABSENT] - fits.terms[second, _ABSENT]
    for place in range(count):
        existence = pool.existences[place]
        pool.costs[place] = existence * pool.costs[place] + (1 - existence) * absent + _JITTER * place


@inner_leaf
def order_along_spread(pool: Pool, count: int, fits: Fits, track: int) -> None:
    """Set `pool.costs` so that the hypotheses are ordered along the direction in which they spread most about `track`.

    For a track with mean m and covariance P, that direction leads to the mean y of the hypothesis with the largest
    product of amount, existence and squared Mahalanobis distance. A hypothesis with existence e and mean x then costs
    -e (1 + (y - m)' P^-1 (x - m)).

    This order separates identical tracks, for which `order_by_fit` gives equal costs. It also escapes many local minima
    in which the transport problem would stay.
    """
    mean, point, largest, chosen = fits.means[track], fits.matrices[0, 0], 0.0, 0
    for place in range(count):
        pool.costs[place] = 0.0
    _add_squares(pool, count, mean, fits.precisions[track], 1.0)
    for place in range(count):
        spread = pool.amounts[place] * pool.existences[place] * pool.costs[place]
        if spread > largest + _JITTER:
            largest, chosen = spread, place
        pool.costs[place] = 1.0  # so that hypotheses with the same mean are ordered by their existence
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
    """Set `pool.taken` to the cheapest hypotheses, up to a total of `capacity`, by a weighted quickselect.

    At most one hypothesis is split. Returns False, and changes nothing, if the first track has the cheapest already or
    a cost is not finite.
    """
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
