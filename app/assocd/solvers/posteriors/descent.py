"""The set fit's descent: trades between two tracks at a time, each kept only if it lowers their summed entropy.

Tracks in a crowd (see `Rivals`) trade first, in rounds, since sweeping their pairs would take cubic time. The other
pairs of rivals are then swept. A trade only moves shares, so every hypothesis keeps its probability, up to rounding,
however early the descent stops.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, Packed, signed
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.posteriors.rivals import Rivals
from assocd.solvers.posteriors.shares import NONE, Hypotheses, Shares, gather, keep, list_shares, own_shares
from assocd.solvers.posteriors.trades import (
    BLUR,
    ENTROPY,
    EXISTENCE,
    TERMS,
    Fits,
    Pool,
    divergence,
    fit,
    nearest_angle,
    new_fits,
    new_pool,
    order_along_spread,
    order_by_fit,
    squared_distance,
    trade,
)

_SWEEPS = 6  # the most passes through the pairs that are in no crowd
# A trade costs more with every rival, so a track in a crowd has fewer rounds the more rivals it has: their product is
# about `_ROUNDS_BY_RIVALS`, within these bounds.
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUNDS_BY_RIVALS = 10, 60, 4_000
_TIE = 1e-6  # divergences that differ by less count as equal, so that rounding, and so the units, do not decide
# The orders in which a trade can share out its pool: `order_by_fit`, or `order_along_spread` about either track.
_BY_FIT, _ALONG_FIRST, _ALONG_SECOND, _NO_MORE = range(4)
# The orders that are tried, until one gains. `_NO_MORE` only pads a tuple, so that both have one type.
_IN_SWEEPS, _IN_CROWDS = (_BY_FIT, _ALONG_FIRST, _ALONG_SECOND), (_ALONG_FIRST, _BY_FIT, _NO_MORE)
_GAIN = 5e-3  # the least that a trade must lower the entropy by, in nats for each expected target
_NEAR = 4.0  # the squared Mahalanobis distance within which a rival is near: two standard deviations
_BLURRED = 3.0  # a track is blurred if, on some axis, its variance is over this many times that of its hypotheses


class _Run(NamedTuple):
    """The state of a descent."""

    hypotheses: Hypotheses
    shares: Shares
    pool: Pool
    fits: Fits
    changed: Integers  # (n,): the turn of each track's last trade, or 0
    tally: Integers  # (3,): the counters that are named below
    max_operations: float


_USED, _WORK, _TURN = range(3)  # the links of `Shares` in use, the operations spent, and the turns that pairs have had


@kernel
def descend(given: Packed, centres: Floats, competing: Packed, max_operations: float, meter: Integers) -> Any:
    """Trade hypotheses between rivals, until no trade gains, the meter stops it, or it has spent `max_operations`.

    `given` is a `Hypotheses` and `competing` a `Rivals`, both as plain tuples. `centres` are the tracks' (n, s) means
    before any trade.

    Returns the three arrays of `list_shares`; an (n,) array that is 0 for the tracks that have not changed; and the
    operations spent.
    """
    hypotheses, rivals = Hypotheses(*given), Rivals(*competing)
    (n, size), count = centres.shape, hypotheses.tracks.size
    trades = _SWEEPS * len(rivals.pairs) + _MOST_ROUNDS * rivals.crowded.size // 2
    shares = own_shares(hypotheses, n, count + trades)  # since a trade splits at most one hypothesis
    pool, fits = new_pool(count, len(hypotheses.covariances), size, meter), new_fits(centres)
    run = _Run(hypotheses, shares, pool, fits, np.zeros(n, np.int64), np.zeros(3, np.int64), max_operations)
    run.tally[_USED] = count
    if _fit_each(run) and _trade_in_crowds(run, rivals, np.zeros(n, np.int64), np.full(n, -1.0)):
        _sweep_pairs(run, rivals.pairs)
    return (*list_shares(shares, run.tally[_USED]), run.changed, run.tally[_WORK])


@leaf
def _pay(run: _Run, operations: int) -> bool:
    """Count so many operations against the meter and `max_operations`. False if the descent must stop."""
    run.tally[_WORK] += operations
    return not (spend(run.pool.meter, operations) or run.tally[_WORK] > run.max_operations)


@leaf
def _fit_each(run: _Run) -> bool:
    """Give every track the Gaussian of its own hypotheses. False if the descent must stop."""
    pool, fits, size = run.pool, run.fits, run.fits.means.shape[1]
    for track in range(run.changed.size):
        count = gather(run.hypotheses, run.shares, pool, track, signed(NONE))[0]
        if not _pay(run, count * (10 + size * size) + 100 + 2 * size**3):
            return False
        _turn_pool(pool, count, fits, track, track, run.hypotheses.periods)
        fit(pool, count, signed(0), fits, track, track)
    return True


@leaf
def _trade_in_crowds(run: _Run, rivals: Rivals, rounds: Integers, tried: Floats) -> bool:
    """Trade in rounds, in each of which a crowded track meets the free rival that is most like it, by `divergence`.

    Two similar tracks gain most, since each can take half of the ground that they both cover. So they first try the
    order along the spread. Returns False if the descent must stop.

    Args:
        rounds: (n,) working space, at first 0: the last round in which each track had a turn.
        tried: (n,) working space, at first -1: the divergence up to which each track has tried its rivals since it last
            changed.
    """
    size, periods = run.fits.means.shape[1], run.hypotheses.periods
    for number in range(1, _MOST_ROUNDS + 1):
        for track in rivals.crowded:
            first, last = rivals.starts[track], rivals.starts[track + 1]
            if rounds[track] == number or (number > _LEAST_ROUNDS and number * (last - first) > _ROUNDS_BY_RIVALS):
                continue
            if not _pay(run, (last - first) * (5 + 2 * size * size)):
                return False
            best, least = NONE, math.inf
            for other in rivals.others[first:last]:
                if rounds[other] < number:
                    apart = divergence(run.fits, track, other, periods)
                    if tried[track] + _TIE < apart < least - _TIE:
                        best, least = other, apart
            if best == NONE:
                continue
            rounds[track] = rounds[best] = number
            run.tally[_TURN] += 1
            if not _try_trade(run, track, best, _IN_CROWDS):
                return False
            if run.changed[track] == run.tally[_TURN]:
                tried[track] = tried[best] = -1.0
            else:
                tried[track] = least
    return True


@leaf
def _sweep_pairs(run: _Run, pairs: Integers) -> None:
    """Try a trade for each of the (p, 2) pairs. Later sweeps skip a pair unless one of its tracks has changed."""
    for sweep in range(_SWEEPS):
        for index in range(len(pairs)):
            first, second = pairs[index, 0], pairs[index, 1]
            run.tally[_TURN] += 1
            if sweep and max(run.changed[first], run.changed[second]) < run.tally[_TURN] - len(pairs):
                continue
            if not _try_trade(run, first, second, _IN_SWEEPS):
                return


@leaf
def _try_trade(run: _Run, first: int, second: int, orders: Any) -> bool:
    """Make a trade between two tracks, by the first of `orders` that gains, if any. False if the descent must stop."""
    hypotheses, shares, pool, fits = run.hypotheses, run.shares, run.pool, run.fits
    n, size = run.changed.size, fits.means.shape[1]
    for axis, period in enumerate(hypotheses.periods):
        fits.means[second, axis] = nearest_angle(fits.means[second, axis], fits.means[first, axis], period)
    hopeful = _may_gain(fits, first, second), _may_gain(fits, second, first)
    if not (hopeful[0] or hopeful[1]):
        return True
    count, links, capacity = gather(hypotheses, shares, pool, first, second)
    _turn_pool(pool, count, fits, first, second, hypotheses.periods)
    if not _pay(run, count * (40 + 3 * size * size) + 1_000 + 10 * size**3):
        return False
    if _find_deal(pool, count, capacity, fits, first, second, hopeful, orders) and not spend(pool.meter, signed(0)):
        shares.emptied[links] = run.tally[_USED]
        run.tally[_USED] += keep(shares, pool, count, first, second) > links
        _copy(fits, n, first)
        _copy(fits, n + 1, second)
        run.changed[first] = run.changed[second] = run.tally[_TURN]
    return True


@inner_leaf
def _turn_pool(pool: Pool, count: int, fits: Fits, first: int, second: int, periods: Floats) -> None:
    """Move the pool's angles by whole periods to near the two tracks', so that a trade can treat them as numbers."""
    for axis, period in enumerate(periods):
        centre = fits.means[first, axis] / 2 + fits.means[second, axis] / 2
        for place in range(count if period else 0):
            pool.means[axis, place] = nearest_angle(pool.means[axis, place], centre, period)


@inner_leaf
def _may_gain(fits: Fits, track: int, other: int) -> bool:
    """Whether a trade may sharpen `track`: only if it is blurred, or the mean of `other` is near it."""
    return bool(fits.terms[track, BLUR] > _BLURRED or squared_distance(fits, track, fits.means[other]) < _NEAR)


@leaf
def _find_deal(
    pool: Pool,
    count: int,
    capacity: float,
    fits: Fits,
    first: int,
    second: int,
    hopeful: tuple[bool, bool],
    orders: Any,
) -> bool:
    """Try each of `orders` on the pool of two tracks, and return True at the first that gains enough.

    That trade is then in `pool.taken`, and its two Gaussians are in the trial rows of `fits`. `capacity` is the total
    of the first track's shares, and `hopeful` has `_may_gain` for the first track and for the second.
    """
    terms, trial = fits.terms, len(fits.means) - 2
    goal = terms[first, ENTROPY] + terms[second, ENTROPY] - _GAIN * (terms[first, EXISTENCE] + terms[second, EXISTENCE])
    for order in orders:
        if order == _BY_FIT:
            order_by_fit(pool, count, fits, first, second)
        elif (order == _ALONG_FIRST and hopeful[0]) or (order == _ALONG_SECOND and hopeful[1]):
            order_along_spread(pool, count, fits, first if order == _ALONG_FIRST else second)
        else:
            continue
        if trade(pool, count, capacity):
            for side, track in enumerate((first, second)):
                fit(pool, count, side, fits, track, trial + side)
            if terms[trial, ENTROPY] + terms[trial + 1, ENTROPY] < goal:
                return True
    return False


@inner_leaf
def _copy(fits: Fits, source: int, target: int) -> None:
    for row in range(fits.means.shape[1]):
        fits.means[target, row] = fits.means[source, row]
        for column in range(row + 1):
            fits.covariances[target, row, column] = fits.covariances[source, row, column]
            fits.precisions[target, row, column] = fits.precisions[source, row, column]
    for term in range(TERMS):
        fits.terms[target, term] = fits.terms[source, term]
