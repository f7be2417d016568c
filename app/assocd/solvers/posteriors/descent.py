"""The set fit's descent: trades between two tracks at a time, each kept only if it lowers their entropy.

A trade moves shares of hypotheses, so every hypothesis keeps its probability to rounding, however early this stops.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, signed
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

_SWEEPS = 6
# A trade costs more with every rival, so a track in a crowd has fewer rounds the more rivals it has: their product is
# about `_ROUNDS_BY_RIVALS`, within these bounds.
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUNDS_BY_RIVALS = 10, 60, 4_000
_TIE = 1e-6  # between divergences: more than rounding could make, so that units do not decide
# The orders of a trade, in the turns in which they are tried: by fit, and along the first or the second track's spread.
_BY_FIT, _ALONG_FIRST, _ALONG_SECOND, _NO_MORE = range(4)
_IN_SWEEPS, _IN_CROWDS = (_BY_FIT, _ALONG_FIRST, _ALONG_SECOND), (_ALONG_FIRST, _BY_FIT, _NO_MORE)
_GAIN = 5e-3  # the least that a trade must lower the entropy by, in nats for each target
_NEAR = 4.0  # a squared Mahalanobis distance
_BLURRED = 3.0  # a track's variance over its hypotheses' own


class _Run(NamedTuple):
    """The descent so far."""

    hypotheses: Hypotheses
    shares: Shares
    pool: Pool
    fits: Fits
    changed: Integers  # (n,): the turn of each track's last trade, or 0
    tally: Integers  # by the names below
    max_operations: float


_USED, _WORK, _TURN = range(3)  # entries of `Shares` in use, operations, and pairs that have had their turn


@kernel
def descend(given: Any, centres: Floats, competing: Any, max_operations: float, meter: Integers) -> Any:
    """Trade the `given` Hypotheses between the `competing` Rivals. `centres` are the tracks' (n, s) means at first.

    Returns the track (or -1), the hypothesis and the amount of each share; for each track a number that is 0 unless it
    has changed; and the operations used. It gives up once those pass `max_operations`.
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
    """False if the descent must stop."""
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
    """In each round, every track trades with its most similar rival that is still free. False if the descent must stop.

    Two like tracks gain most, since each can take half of their common ground. `rounds` gets the last round in which
    each track had a turn, and `tried` the divergence up to which it has tried its rivals since it last changed.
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
    """Go through the pairs, and again through those of which a track has changed since their last turn."""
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
    """Make a trade between two tracks if one gains. False if the descent must stop."""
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
    """Bring the pool's angles near those of two tracks, so that a trade can treat them as plain numbers."""
    for axis, period in enumerate(periods):
        centre = fits.means[first, axis] / 2 + fits.means[second, axis] / 2
        for place in range(count if period else 0):
            pool.means[axis, place] = nearest_angle(pool.means[axis, place], centre, period)


@inner_leaf
def _may_gain(fits: Fits, track: int, other: int) -> bool:
    """Not if it is nearly as sharp as its hypotheses, and the other lies apart from it."""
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
    """Try the orders in turn. One that gains leaves its trade in the pool, and its Gaussians on trial."""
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
