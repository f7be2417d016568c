"""The set fit's descent: trades between two tracks at a time, each kept only if it lowers their entropy.

A trade moves shares of hypotheses, so every hypothesis keeps its probability to rounding, however early this stops.
"""

from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, signed, unsigned
from assocd.graph.gating import wrapped
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.posteriors.trades import (
    BLUR,
    ENTROPY,
    EXISTENCE,
    TERMS,
    Fits,
    Pool,
    fit,
    order_along_spread,
    order_by_fit,
    squared_distance,
    trade,
)

_SWEEPS = 6
_GAIN = 5e-3  # the least that a trade must lower the entropy by, in nats for each target
_NEAR = 4.0  # a squared Mahalanobis distance
_BLURRED = 3.0  # a track's variance over its hypotheses' own
_NONE = -1


class Hypotheses(NamedTuple):
    tracks: Integers  # (H,)
    probabilities: Floats  # (H,): each track's sum to 1
    existences: Floats  # (H,): that the track exists, under this hypothesis
    means: Floats  # (H, s)
    covariances: Floats  # (H, s, s)
    periods: Floats  # (s,), or (0,) for a state without angles


class _Shares(NamedTuple):
    """For each track, a linked list of its shares of hypotheses; and which of them are in the pool."""

    heads: Integers
    nexts: Integers
    hypotheses: Integers
    amounts: Floats
    pooled: Integers  # the hypothesis at each place of the pool
    places: Integers  # for every hypothesis, where it last was in the pool
    links: Integers  # that the pool was filled from


@kernel
def descend(given: Any, centres: Floats, pairs: Integers, max_operations: float, meter: Integers) -> Any:
    """Trade between the `pairs` of tracks until no trade gains. `centres` are the tracks' means to begin with.

    Returns the track (or -1), the hypothesis and the amount of each share; for each track a number that is 0 unless it
    has changed; and the operations used. It gives up once those pass `max_operations`.
    """
    hypotheses = Hypotheses(*given)
    (n, size), count = centres.shape, hypotheses.tracks.size
    room = count + _SWEEPS * len(pairs)  # since a trade splits at most one hypothesis
    lists, rows, changed = np.empty((2, room), np.int64), np.empty((5, count)), np.zeros(n, np.int64)
    shares = _Shares(
        np.full(n, _NONE),
        lists[0],
        lists[1],
        np.empty(room),
        np.empty(count, np.int64),
        np.zeros(count, np.int64),
        np.empty(2 * count + 1, np.int64),
    )
    pool = Pool(
        rows[0],
        np.empty((size, count)),
        np.empty((size, size, count)),
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        np.empty(count, np.int64),
    )
    fits = Fits(
        np.empty((n + 2, size)),
        np.empty((n + 2, size, size)),
        np.empty((n + 2, TERMS)),
        np.empty((2, size, size)),
        np.empty(size),
    )
    for hypothesis in range(count - 1, -1, -1):
        if hypotheses.probabilities[hypothesis] > 0:
            _link(shares, hypothesis, hypotheses.tracks[hypothesis], hypothesis, hypotheses.probabilities[hypothesis])
    for track in range(n):
        for row in range(size):
            fits.means[track, row] = centres[track, row]

    used, work = _sweep_pairs(hypotheses, shares, pool, fits, pairs, changed, max_operations, meter)
    holders = np.full(used, _NONE)
    for track in range(n):
        link = shares.heads[track]
        while link != _NONE:
            holders[link], link = track, shares.nexts[link]
    return holders, shares.hypotheses[:used], shares.amounts[:used], changed, work


@leaf
def _sweep_pairs(
    hypotheses: Hypotheses,
    shares: _Shares,
    pool: Pool,
    fits: Fits,
    pairs: Integers,
    changed: Integers,
    max_operations: float,
    meter: Integers,
) -> tuple[int, int]:
    """`changed` gets the time of each track's last trade. Returns the entries of `shares` and the operations used."""
    n, size, used, work = shares.heads.size, fits.means.shape[1], hypotheses.tracks.size, 0
    for track in range(n):
        count = _gather(hypotheses, shares, pool, track, signed(_NONE))[0]
        _turn_pool(pool, count, fits, track, track, hypotheses.periods)
        fit(pool, count, signed(0), fits, track, track)
    for sweep in range(_SWEEPS):
        for index in range(len(pairs)):
            first, second, time = pairs[index, 0], pairs[index, 1], 1 + sweep * len(pairs) + index
            if sweep and max(changed[first], changed[second]) < time - len(pairs):
                continue
            for axis, period in enumerate(hypotheses.periods):
                fits.means[second, axis] = _nearest(fits.means[second, axis], fits.means[first, axis], period)
            hopeful = _may_gain(fits, first, second), _may_gain(fits, second, first)
            if not (hopeful[0] or hopeful[1]):
                continue
            count, links, capacity = _gather(hypotheses, shares, pool, first, second)
            _turn_pool(pool, count, fits, first, second, hypotheses.periods)
            cost = count * (40 + 3 * size * size) + 1_000 + 10 * size**3
            work += cost
            if spend(meter, cost) or work > max_operations:
                return used, work
            if _find_deal(pool, count, capacity, fits, first, second, hopeful):
                shares.links[links] = used
                used += _keep(shares, pool, count, first, second) > links
                _copy(fits, n, first)
                _copy(fits, n + 1, second)
                changed[first] = changed[second] = time
    return used, work


@leaf
def _nearest(angle: float, centre: float, period: float) -> float:
    """The angle, moved by whole periods to within half a period of the centre. A period of 0 is none."""
    return centre + wrapped(angle - centre, period) if period and abs(angle - centre) > period / 2 else angle


@inner_leaf
def _turn_pool(pool: Pool, count: int, fits: Fits, first: int, second: int, periods: Floats) -> None:
    """Bring the pool's angles near those of two tracks, so that a trade can treat them as plain numbers."""
    for axis, period in enumerate(periods):
        centre = fits.means[first, axis] / 2 + fits.means[second, axis] / 2
        for place in range(count if period else 0):
            pool.means[axis, place] = _nearest(pool.means[axis, place], centre, period)


@inner_leaf
def _may_gain(fits: Fits, track: int, other: int) -> bool:
    """Not if it is nearly as sharp as its hypotheses, and the other lies apart from it."""
    return bool(fits.terms[track, BLUR] > _BLURRED or squared_distance(fits, track, fits.means[other]) < _NEAR)


@leaf
def _find_deal(
    pool: Pool, count: int, capacity: float, fits: Fits, first: int, second: int, hopeful: tuple[bool, bool]
) -> bool:
    """Try up to three orders. One that gains leaves its trade in the pool, and its Gaussians on trial."""
    terms, trial = fits.terms, len(fits.means) - 2
    goal = terms[first, ENTROPY] + terms[second, ENTROPY] - _GAIN * (terms[first, EXISTENCE] + terms[second, EXISTENCE])
    for attempt in range(3):
        if not attempt:
            order_by_fit(pool, count, fits, first, second)
        elif hopeful[attempt - 1]:
            order_along_spread(pool, count, fits, (first, second)[attempt - 1])
        else:
            continue
        if trade(pool, count, capacity):
            for side, track in enumerate((first, second)):
                fit(pool, count, side, fits, track, trial + side)
            if terms[trial, ENTROPY] + terms[trial + 1, ENTROPY] < goal:
                return True
    return False


@inner_leaf
def _link(shares: _Shares, link: int, track: int, hypothesis: int, amount: float) -> None:
    shares.hypotheses[link], shares.amounts[link] = hypothesis, amount
    shares.nexts[link], shares.heads[track] = shares.heads[track], link


@leaf
def _gather(hypotheses: Hypotheses, shares: _Shares, pool: Pool, first: int, second: int) -> tuple[int, int, float]:
    """Fill the pool. Returns its size, the number of links that it came from, and the first track's total."""
    count = links = 0
    capacity = 0.0
    for track in (first, second):
        link = _NONE if track == _NONE else shares.heads[track]
        while link != _NONE:
            hypothesis, amount = shares.hypotheses[link], shares.amounts[link]
            place = shares.places[hypothesis]
            if place >= count or shares.pooled[place] != hypothesis:
                place = shares.places[hypothesis] = count
                shares.pooled[place], pool.amounts[place], pool.taken[place] = hypothesis, 0.0, 0.0
                pool.existences[place] = hypotheses.existences[hypothesis]
                count += 1
            pool.amounts[place] += amount
            if track == first:
                pool.taken[place] = amount
                capacity += amount
            shares.links[links], links, link = link, links + 1, shares.nexts[link]
    for row in range(pool.means.shape[0]):
        for place in range(count):
            pool.means[row, place] = hypotheses.means[unsigned(shares.pooled[place]), row]
        for column in range(row + 1):
            for place in range(count):
                pool.covariances[row, column, place] = hypotheses.covariances[
                    unsigned(shares.pooled[place]), row, column
                ]
    return count, links, capacity


@inner_leaf
def _keep(shares: _Shares, pool: Pool, count: int, first: int, second: int) -> int:
    """Returns how many links that took, which is at most one more than before."""
    links, shares.heads[first], shares.heads[second] = 0, _NONE, _NONE
    for place in range(count - 1, -1, -1):
        for track, amount in ((first, pool.taken[place]), (second, pool.amounts[place] - pool.taken[place])):
            if amount > 0:
                _link(shares, shares.links[links], track, shares.pooled[place], amount)
                links += 1
    return links


@inner_leaf
def _copy(fits: Fits, source: int, target: int) -> None:
    for row in range(fits.means.shape[1]):
        fits.means[target, row] = fits.means[source, row]
        for column in range(row + 1):
            fits.precisions[target, row, column] = fits.precisions[source, row, column]
    for term in range(TERMS):
        fits.terms[target, term] = fits.terms[source, term]
