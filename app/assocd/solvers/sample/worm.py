"""The worm: a move frees one track, which draws a measurement, whose owner then draws again, until one is free.

Each track draws from a fixed table of its balanced shares. The tables' norms cancel along a walk, so the move is exact
if it is kept with the own share of the measurement it freed over that of the one it ended on. A walk can shift any
number of tracks at once, which is why high weights, and weights of 0, do not slow it.

An *option* is a pair or a miss. Track t has options `starts[t] + t` onward, the miss first, and its miss counts as a
measurement of its own, numbered t, whose own share is 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, signed, unsigned
from assocd.graph.assignment import FREE
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, degree
from assocd.kernels.draws import draw, draw_below
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.sample.chains import moments

STEP = 10  # operations
_CUT, _TARGET, _ALIAS, _ALIAS_TARGET = range(4)
_BLOCK = 1 << 14  # steps between looks at the meter
_STEPS_A_VISIT = 2  # for each track, between two counts of where the tracks are
# Columns of a chain's row for a cluster.
VISITS, _MOVES, _STEPS, ABANDONED = range(4)


class Worm(NamedTuple):
    """What all chains share."""

    bounds: Indices
    starts: Indices
    chosen: Integers  # the clusters that are sampled
    tables: Indices  # (options, 4): Walker's alias tables, by the columns above
    own_shares: Floats  # (N,)
    longest: float  # steps of one walk


class _Walker(NamedTuple):
    choices: Indices  # (tracks,): the option in use
    owners: Indices  # (N,): a measurement's track, or FREE
    before: Indices  # (tracks,): the option that a track had before this move, or FREE if it has not moved
    moved: Indices


@kernel
def build_tables(graph: Any, chosen: Integers, shares: Floats, own_shares: Floats, tables: Indices) -> None:
    """Vose's method. Also sets each miss's own share to 1."""
    clusters = Clusters(*graph)
    heights, stack = np.empty(clusters.optional.size + 1), np.empty(clusters.optional.size + 1, np.int64)
    for cluster in chosen:
        for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            pair, count = clusters.starts[track] - 1, degree(clusters, signed(track)) + 1
            first = pair + 1 + track
            low, high, tallest = 0, count, 0
            for index in range(count):
                heights[index] = count * (shares[pair + index] if index else own_shares[track])
                tables[first + index, _TARGET] = clusters.neighbours[pair + index] if index else track
                tables[first + index, _CUT], tables[first + index, _ALIAS] = 2**31 - 1, first + index
                tallest = index if heights[index] > heights[tallest] else tallest
                if heights[index] < 1:
                    stack[low], low = index, low + 1
                else:
                    stack[high - 1], high = index, high - 1
            while low:
                low -= 1
                short, tall = stack[low], stack[high] if high < count else tallest
                tables[first + short, _CUT] = int(min(max(heights[short], 0.0) * 2.0**31, 2.0**31 - 1))
                tables[first + short, _ALIAS] = first + tall
                heights[tall] -= 1 - heights[short]
                if high < count and heights[tall] < 1:
                    stack[low], low, high = tall, low + 1, high + 1
            for option in range(first, first + count):
                tables[option, _ALIAS_TARGET] = tables[tables[option, _ALIAS], _TARGET]
            own_shares[track] = 1.0


@kernel
def advance(
    shared: Any,
    steps: Integers,
    counted: bool,
    choices: Indices,
    seed: NDArray[np.uint64],
    visits: NDArray[np.uint32],
    rows: Integers,
    taken: Integers,
    meter: Integers,
) -> None:
    """Move one chain by about so many steps in each chosen cluster, counting the options that it visits."""
    worm = Worm(*shared)
    owners, before = np.empty(worm.own_shares.size, np.int32), np.empty(choices.size, np.int32)
    walker = _Walker(choices, owners, before, np.empty(choices.size + 1, np.int32))
    state = seed[0]
    for index in range(steps.size):
        if steps[index] == 0:
            continue
        cluster, row = worm.chosen[index], rows[index]
        low, high = signed(worm.bounds[TRACKS, cluster]), signed(worm.bounds[TRACKS, cluster + 1])
        for node in range(worm.bounds[MEASUREMENTS, cluster], worm.bounds[MEASUREMENTS, cluster + 1]):
            owners[node] = FREE
        for track in range(low, high):
            owners[track] = before[track] = FREE
            owners[worm.tables[choices[track], _TARGET]] = track

        # A fixed number of moves goes between counts. Counting by steps would favour states that long walks end in.
        between = 1 + _STEPS_A_VISIT * (high - low) * row[_MOVES] // max(row[_STEPS], 1)
        done = paid = 0
        while done < steps[index]:
            for _ in range(between):
                state, length = _move(worm, low, high, walker, state, meter)
                row[ABANDONED] += length > worm.longest
                done += length
                if done - paid > _BLOCK:
                    if spend(meter, STEP * (done - paid)):
                        return
                    paid = done
            row[_MOVES] += between
            if counted:
                row[VISITS] += 1
                for track in range(low, high):
                    visits[unsigned(choices[unsigned(track)])] += np.uint32(1)
        row[_STEPS] += done
        taken[index] += done
        if spend(meter, STEP * (done - paid)):
            return
    seed[0] = state


@leaf
def _move(worm: Worm, low: int, high: int, walker: _Walker, state: np.uint64, meter: Integers) -> tuple[np.uint64, int]:
    """One walk, kept or undone. Returns the generator's state and the number of steps."""
    tables, starts, (choices, owners, before, moved) = worm.tables, worm.starts, walker
    state, track, _ = draw_below(state, high - low)
    track += low
    freed = tables[unsigned(choices[unsigned(track)]), _TARGET]
    owners[unsigned(freed)] = FREE
    length = count = 0
    while True:
        own = unsigned(track)
        state, option, height = draw_below(state, signed(starts[own + unsigned(1)] - starts[own] + 1))
        option += starts[own] + track
        entry = tables[unsigned(option)]
        aliased = height >= entry[_CUT]
        target = entry[unsigned(_ALIAS_TARGET if aliased else _TARGET)]
        first_time = before[own] == FREE
        moved[unsigned(count)] = track
        before[own] = choices[own] if first_time else before[own]
        count += first_time
        choices[own] = entry[_ALIAS] if aliased else option
        displaced, owners[unsigned(target)] = owners[unsigned(target)], track
        length += 1
        if displaced == FREE:
            break
        track = signed(displaced)
        if length & (_BLOCK - 1) == 0 and (length > worm.longest or spend(meter, 0)):
            owners[target] = track  # in case it has not moved, and so is not put back below
            break

    keep = target == freed
    if not keep and displaced == FREE:
        state, uniform = draw(state)
        keep = uniform * worm.own_shares[unsigned(target)] < worm.own_shares[unsigned(freed)]
        if not keep:
            owners[unsigned(target)] = FREE
    for index in range(count):
        own = unsigned(moved[index])
        if not keep:
            choices[own] = before[own]
            owners[unsigned(tables[unsigned(before[own]), _TARGET])] = moved[index]
        before[own] = FREE
    return state, length


@kernel
def summarise(
    graph: Any, chosen: Integers, visits: NDArray[np.uint32], rows: Integers, means: Floats, variances: Floats
) -> Floats:
    """The mean over the chains of each pair and, after those, of each node's being left out; and each mean's variance.

    Returns each chosen cluster's largest standard error.
    """
    clusters, chains = Clusters(*graph), visits.shape[0]
    pairs = clusters.weights.size
    largest, values = np.empty(chosen.size), np.empty(chains)
    for index, cluster in enumerate(chosen):
        worst = 0.0
        for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            for option in range(clusters.starts[track] + track, clusters.starts[track + 1] + track + 1):
                for chain in range(chains):
                    values[chain] = visits[chain, option] / rows[chain, index, VISITS]
                place = pairs + track if option == clusters.starts[track] + track else option - track - 1
                means[place], variances[place] = moments(values)
                worst = max(worst, variances[place])
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            for chain in range(chains):
                free = rows[chain, index, VISITS]
                for slot in range(clusters.starts[node], clusters.starts[node + 1]):
                    free -= visits[chain, clusters.twins[slot] + clusters.neighbours[slot] + 1]
                values[chain] = free / rows[chain, index, VISITS]
            means[pairs + node], variances[pairs + node] = moments(values)
            worst = max(worst, variances[pairs + node])
        largest[index] = math.sqrt(worst)
    return largest
