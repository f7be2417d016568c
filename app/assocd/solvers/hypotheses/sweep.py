"""The sweep: tracks in turn, over the states that their hypotheses lead to. Forward for weights, back for probabilities.

A *move* is one hypothesis taken from one state. With all moves the sweep is exact. A *beam* has at most `width` moves
for each track: those that weigh more than a threshold, and a draw from the rest in which each weighs the threshold.
That leaves every sum unbiased. Weights are held over what later tracks lose by the state, so that they compare fairly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Records, Wides, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.catalogue import Lists, members
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, slots_of
from assocd.kernels.draws import draw
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import (
    ONE,
    ZERO,
    add,
    divide,
    greater,
    larger,
    log_of,
    multiply,
    narrow,
    smaller,
    wide_exp,
    widen,
)
from assocd.solvers.hypotheses.route import Route
from assocd.solvers.hypotheses.states import Layer, Words, fitting, flag, follow, lowest_bit, mark, next_fitting, rehash

SWEPT = np.dtype(
    [
        ("width", np.float64),  # given: infinite for an exact sweep
        ("allowance", np.float64),  # given: operations
        ("log_partition", np.float64),  # NaN if the sweep was given up; minus infinity if it reached no event
        ("variance", np.float64),  # of the partition function, over its square
        ("operations", np.float64),
        ("cut", np.bool_),
        ("cramped", np.bool_),
    ],
    align=True,
)

MOVE = 20  # operations to follow a move there and back
_TRY, _HYPOTHESIS = 2, 20  # to test a word of a hypothesis against a state, and to make a hypothesis ready
_VISIT = 8  # to see whether a state has a move above a new threshold
_PATIENCE = 150  # for each move of the width, after which the threshold stays where it is
_BYTES = 48  # for each move that there is room for
_FIRST_ROOM, _GROWTH = 1 << 14, 12
_NO_ROOM, _NO_TIME = -1, -2
_SOURCE, _TARGET, _RANK = range(3)
_BLOCK = 1
_FIRST, _DRAWN, _STATES = range(3)
# Where a few moves hold nearly all the weight, the threshold stops at this share of its first value, since lighter ones
# add little. But so many moves are kept however light they are, for a reading that the later tracks may yet favour.
_DEPTH, _LEAST_MOVES = widen(0.03), 250
_NEAR = widen(0.5)  # a threshold that would fall by less has settled
_NO_SEED, _NO_EVENTS = np.uint64(0), np.empty((0, 0), np.int32)


class _Space(NamedTuple):
    moves: Indices  # (room, 3)
    shares: Floats  # by move: its part of its target's weight
    chances: NDArray[np.float32]  # by move, of being drawn
    steps: Integers  # (tracks + 1, 3), by position: its first move, its first drawn one, and the states before it
    words: Words  # (2, ...)
    weights: Wides  # (2, states), before and after a track
    masses: Floats  # (2, states): likewise the probabilities
    cursors: Indices  # (states, 2), of those with moves left: the state, and the first rank of its `bits`
    bits: Words  # its moves among 64 ranks
    table: Indices


class _Track(NamedTuple):
    """The one that is being taken in."""

    count: int  # of its hypotheses
    weights: Wides  # by rank
    tails: Wides  # by rank: the sum of the weights from there on
    before: Wides  # by state
    after: Wides


def sweep_lists(
    clusters: Clusters,
    lists: Lists,
    route: Route,
    chosen: Integers,
    widths: Floats | float,
    allowances: Floats | float,
    probabilities: Floats,
    budget: Budget,
    *,
    total: float = math.inf,
    foresight: float = 0.0,
    seed: np.uint64 = _NO_SEED,
    events: Indices = _NO_EVENTS,
) -> Records:
    """A record of SWEPT for each chosen cluster. Those that reach an event write `probabilities`, and draw `events`.

    An exact sweep is given up once its states, at `foresight` operations for each hypothesis still to come, would pass
    its allowance.
    """
    swept = np.zeros(chosen.size, SWEPT)
    swept["width"], swept["allowance"] = widths, allowances
    pending, most = np.arange(chosen.size), min(budget.limits.max_table_bytes // _BYTES, 2**30)
    room, states = _FIRST_ROOM, _FIRST_ROOM // 3
    if (widest := swept["width"].max(initial=0)) < math.inf:
        tracks = np.diff(clusters.bounds[TRACKS])[chosen]
        room, states = int((tracks * (1.1 * swept["width"] + 50)).max(initial=0)), int(1.3 * widest + 100)
    words = int(route.words[chosen].max(initial=1))
    while pending.size:
        room, states = max(min(room, most), 64), max(min(states, most // 3), 16)
        space = _Space(
            np.empty((room, 3), np.int32),
            np.empty(room),
            np.empty(room, np.float32),
            np.empty((lists.firsts.size, 3), np.int64),
            np.empty((2, max(min(states * words, most), 2 * words)), np.uint64),
            np.empty((2, states), np.complex128),
            np.empty((2, states)),
            np.empty((states, 2), np.int32),
            np.empty(states, np.uint64),
            np.empty(4 * states, np.int32),
        )
        found, given = swept[pending], (clusters[:], lists[:], route[:], chosen[pending], space[:])
        total -= _sweep(*given, total, foresight, seed, found, probabilities, events, budget.meter)
        budget.check()
        swept[pending] = found
        pending = pending[found["cramped"] & (room < most)]
        room, states = _GROWTH * room, _GROWTH * states
    return swept


@kernel
def _sweep(
    graph: Any,
    listed: Any,
    way: Any,
    chosen: Integers,
    room: Any,
    total: float,
    foresight: float,
    seed: np.uint64,
    swept: Records,
    probabilities: Floats,
    events: Indices,
    meter: Integers,
) -> float:
    """Returns the operations."""
    clusters, lists, route, space = Clusters(*graph), Lists(*listed), Route(*way), _Space(*room)
    size = cells = longest = 0
    for cluster in chosen:
        size = max(size, route.words[cluster])
        for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            count = lists.firsts[track + 1] - lists.firsts[track]
            longest, cells = max(longest, count), max(cells, count * route.words[cluster])
    masks = np.empty(min(cells, max(space.shares.size, 1 << 24)), np.uint64)
    marks, own = np.empty((3, size), np.uint64), np.empty((2, longest + 1), np.complex128)
    factors, changes = np.empty(route.bits.size, np.complex128), np.empty(64 * size, np.complex128)

    state, spent = np.array([seed]), 0.0
    for index, cluster in enumerate(chosen):
        record, size = swept[index], signed(route.words[cluster])
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        allowance, cost, states = min(record["allowance"], total - spent), 0.0, signed(1)
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            factors[node] = ONE
        for word in range(size):
            space.words[low & 1, word] = 0
        space.weights[low & 1, 0], space.steps[low, _FIRST], record["cut"] = ONE, 0, False
        to_come, scale = lists.firsts[high] - lists.firsts[low], ONE
        for position in range(low, high):
            node, side = signed(route.order[position]), position & 1
            count = lists.firsts[node + 1] - lists.firsts[node]
            cost, to_come = cost + (_HYPOTHESIS + size) * count, to_come - count
            if record["width"] == math.inf:
                cost += float(_TRY * size) * count * states
            if cost > allowance or spend(meter, _HYPOTHESIS * count):
                states = _NO_TIME
            elif count * size > masks.size:
                states = _NO_ROOM
            else:
                layer = Layer(
                    size, count, space.words[side], space.words[1 - side], masks, marks[0], marks[1], space.table
                )
                track = _Track(count, own[0], own[1], space.weights[side, :states], space.weights[1 - side])
                mark(clusters, lists, route, node, layer)
                scale = multiply(scale, _weigh(clusters, lists, route, node, layer, track, factors, changes, marks[2]))
                rest = allowance - cost
                most = rest / MOVE / max(foresight * (high - position) / 8, 1.0), rest / (foresight * to_come + 1)
                space.steps[position, _STATES] = states
                states, cut, tries = _step(layer, track, space, position, record["width"], *most, state, meter)
                record["cut"] |= cut
                cost += (MOVE + size - 1) * (space.steps[position + 1, _FIRST] - space.steps[position, _FIRST]) + tries
            if states <= 0:
                break
        record["cramped"], record["operations"] = states == _NO_ROOM, min(cost, allowance)
        record["log_partition"] = -math.inf if states == 0 else math.nan
        if states > 0:
            record["log_partition"] = log_of(multiply(scale, space.weights[high & 1, 0]))
            record["variance"] = _go_back(lists, route, low, high, space, probabilities)
            for event in events:
                _draw_event(lists, route, low, high, space, event, state)
        spent += record["operations"]
    return spent


@leaf
def _weigh(
    clusters: Clusters,
    lists: Lists,
    route: Route,
    node: int,
    layer: Layer,
    track: _Track,
    factors: Wides,
    changes: Wides,
    changed: Words,
) -> complex:
    """Weigh the track's hypotheses, and the states again, by what the tracks after it lose by each measurement.

    Returns what is divided out of all moves. Wide numbers are several times quicker while they stay near 1.
    """
    for word in range(layer.size):
        changed[word] = 0
    for pair in slots_of(clusters, node):
        other, factor = clusters.neighbours[pair], wide_exp(-route.values[pair])
        bit = signed(route.bits[other])
        if factor != factors[other] and bit >= 0:
            changes[bit], factors[other] = divide(factor, factors[other]), factor
            changed[bit >> 6] |= flag(bit)
    states = total = ZERO
    for state in range(track.before.size):
        weight = track.before[state]
        for word in range(layer.size):
            bits = layer.before[unsigned(state * layer.size + word)] & changed[word]
            while bits:
                weight = multiply(weight, changes[unsigned(64 * word + lowest_bit(bits))])
                bits &= bits - np.uint64(1)
        track.before[state], states = weight, add(states, weight)
    for rank in range(track.count):
        hypothesis = signed(route.ranks[lists.firsts[node] + rank])
        weight = wide_exp(lists.logs[hypothesis])
        for member in members(lists, hypothesis):
            weight = multiply(weight, factors[unsigned(lists.nodes[member])])
        track.weights[rank], total = weight, add(total, weight)
    total, track.tails[track.count] = multiply(total, states), ZERO
    inverse = divide(ONE, total)
    for rank in range(track.count - 1, -1, -1):
        track.weights[rank] = multiply(track.weights[rank], inverse)
        track.tails[rank] = add(track.weights[rank], track.tails[rank + 1])
    return complex(total)


@leaf
def _step(
    layer: Layer,
    track: _Track,
    space: _Space,
    position: int,
    width: float,
    most_moves: float,
    most_states: float,
    seed: Words,
    meter: Integers,
) -> tuple[int, bool, int]:
    """Take in one track. Returns the states after it, _NO_ROOM or _NO_TIME; whether it was cut; and further operations."""
    first = signed(space.steps[position, _FIRST])
    last = signed(min(float(space.shares.size), first + most_moves))
    move, active, cost = first, track.before.size, 0
    for source in range(active):
        space.cursors[source, _SOURCE], space.cursors[source, _BLOCK], space.bits[source] = source, -64, 0
    # The threshold falls to where the moves above it, and the weight below it in its own units, come to the width.
    threshold, lowest = ZERO if float(active) * layer.count <= width else complex(1.0, math.inf), ZERO
    while True:
        move, active, rest, tries = _take_heavy(layer, track, space, threshold, move, last, active, meter)
        cost += tries if width < math.inf else 0
        if not rest.real:
            break
        lower = divide(rest, widen(max(width - (move - first), 1.0)))
        if threshold.imag == math.inf:
            lowest = multiply(lower, _DEPTH)
        elif move - first < min(_LEAST_MOVES, width):
            lowest = smaller(lowest, divide(rest, widen(float(_LEAST_MOVES - (move - first)))))
        lower = larger(lower, lowest)
        if threshold.imag < math.inf and (greater(lower, multiply(threshold, _NEAR)) or cost > _PATIENCE * width):
            break
        threshold = lower
    space.steps[position, _DRAWN] = drawn = move
    if rest.real and move < last:
        move, tries = _draw_light(layer, track, space, threshold, move, last, active, seed)
        cost += tries
    space.steps[position + 1, _FIRST] = move
    if move == last or spend(meter, MOVE * (move - first)):
        return _NO_ROOM if move == space.shares.size else _NO_TIME, False, cost

    room = min(track.after.size, layer.after.size // layer.size) - 1
    count, mask = signed(0), rehash(layer, signed(0), min(3 * (move - first), max(8 * track.before.size, 8192)))
    for at in range(unsigned(first), unsigned(move)):
        if count >= room or count > most_states:
            return _NO_ROOM if count >= room else _NO_TIME, False, cost
        source, rank = signed(space.moves[at, _SOURCE]), signed(space.moves[at, _RANK])
        space.moves[at, _TARGET] = target = follow(layer, source, rank, count, mask)
        gain = threshold if signed(at) >= drawn else _gain(track, source, rank)
        if target < count:
            track.after[unsigned(target)] = add(track.after[unsigned(target)], gain)
        else:
            track.after[unsigned(target)], count = gain, count + 1
            if 3 * count > mask and 2 * mask + 2 <= layer.table.size:
                mask = rehash(layer, count, 4 * mask)
    for at in range(unsigned(first), unsigned(move)):
        gain = _gain(track, signed(space.moves[at, _SOURCE]), signed(space.moves[at, _RANK]))
        if signed(at) >= drawn:
            space.chances[at], gain = narrow(divide(gain, threshold)), threshold
        space.shares[at] = narrow(divide(gain, track.after[unsigned(space.moves[at, _TARGET])]))
    return count, rest.real > 0, cost


@leaf
def _gain(track: _Track, source: int, rank: int) -> complex:
    return complex(multiply(track.before[unsigned(source)], track.weights[unsigned(rank)]))


@leaf
def _take_heavy(
    layer: Layer, track: _Track, space: _Space, threshold: complex, move: int, last: int, active: int, meter: Integers
) -> tuple[int, int, complex, int]:
    """List the active states' moves down to the threshold, or up to the `last`.

    Returns the next move, the states that have more, the weight of those and the operations.
    """
    rest, cost, paid, kept = ZERO, 0, 0, 0
    for index in range(active):
        source, start, bits = (
            signed(space.cursors[index, _SOURCE]),
            signed(space.cursors[index, _BLOCK]),
            space.bits[index],
        )
        block, bits = next_fitting(layer, source, start, bits)
        while bits:
            rank = block + lowest_bit(bits)
            gain = _gain(track, source, rank)
            if greater(threshold, gain):
                rest = add(rest, multiply(track.before[unsigned(source)], track.tails[unsigned(rank)]))
                space.cursors[kept, _SOURCE], space.cursors[kept, _BLOCK], space.bits[kept] = source, block, bits
                kept += 1
                break
            if move == last:
                return move, 0, ZERO, cost
            space.moves[unsigned(move), _SOURCE], space.moves[unsigned(move), _RANK] = source, rank
            move += gain.real > 0
            block, bits = next_fitting(layer, source, block, bits & (bits - np.uint64(1)))
        cost += _VISIT + (block - start) * layer.size // 2
        if cost > paid + 10_000:
            if spend(meter, cost - paid):
                return last, 0, ZERO, cost
            paid = cost
    return move, kept, rest, cost


@leaf
def _draw_light(
    layer: Layer, track: _Track, space: _Space, threshold: complex, move: int, last: int, active: int, seed: Words
) -> tuple[int, int]:
    """From each active state, take the moves at points one threshold apart. Returns the next move and the operations."""
    inverse, state, cost = divide(ONE, threshold), seed[0], 0
    for index in range(active):
        source, start = (
            signed(space.cursors[index, _SOURCE]),
            space.cursors[index, _BLOCK] + lowest_bit(space.bits[index]),
        )
        scale = multiply(track.before[unsigned(source)], inverse)
        state, uniform = draw(state)
        point = narrow(multiply(scale, track.tails[unsigned(start)])) - uniform
        while point > 0 and move < last:
            rank = _seek(track, start, divide(widen(point), scale))
            space.moves[unsigned(move), _SOURCE], space.moves[unsigned(move), _RANK] = source, rank
            move, point, cost = move + signed(fitting(layer, source, rank, signed(1))), point - 1, cost + MOVE
    seed[0] = state
    return move, cost


@leaf
def _seek(track: _Track, rank: int, tail: complex) -> int:
    """The last rank, from this one on, whose tail is at least so large."""
    count = track.count - rank
    while count > 1:
        half = count >> 1
        other = track.tails[unsigned(rank + half)]
        rank += half * ((other.imag > tail.imag) | ((other.imag == tail.imag) & (other.real >= tail.real)))
        count -= half
    return rank


@leaf
def _go_back(lists: Lists, route: Route, low: int, high: int, space: _Space, probabilities: Floats) -> float:
    """Share the one final state's probability out to the moves before it. Returns the variance."""
    space.masses[high & 1, 0], variance = 1.0, 0.0
    for position in range(high - 1, low - 1, -1):
        before, after = space.masses[position & 1], space.masses[1 - (position & 1)]
        for state in range(space.steps[position, _STATES]):
            before[state] = 0.0
        first, last = lists.firsts[route.order[position]], lists.firsts[route.order[position] + 1]
        for hypothesis in range(first, last):
            probabilities[hypothesis] = 0.0
        for move in range(unsigned(space.steps[position, _FIRST]), unsigned(space.steps[position + 1, _FIRST])):
            mass = space.shares[move] * after[unsigned(space.moves[move, _TARGET])]
            before[unsigned(space.moves[move, _SOURCE])] += mass
            probabilities[unsigned(route.ranks[unsigned(first + space.moves[move, _RANK])])] += mass
            if signed(move) >= space.steps[position, _DRAWN]:
                variance += mass * mass * max(1 - space.chances[move], 0.0)
        for hypothesis in range(first, last):
            probabilities[hypothesis] = min(probabilities[hypothesis], 1.0)
    return variance


@leaf
def _draw_event(lists: Lists, route: Route, low: int, high: int, space: _Space, event: Indices, seed: Words) -> None:
    state = 0
    for position in range(high - 1, low - 1, -1):
        seed[0], rest = draw(seed[0])
        taken = unsigned(0)
        for move in range(unsigned(space.steps[position, _FIRST]), unsigned(space.steps[position + 1, _FIRST])):
            if space.moves[move, _TARGET] == state and space.shares[move]:
                taken, rest = move, rest - space.shares[move]
                if rest <= 0:
                    break
        track, state = route.order[position], space.moves[taken, _SOURCE]
        event[track] = route.ranks[lists.firsts[track] + space.moves[taken, _RANK]]
