"""One track of a sweep: which moves are taken, and the states that they lead to.

A *move* is one hypothesis taken from one state. A *beam* has about `width` of them at most: those that weigh more than
a threshold, and a draw from the rest in which each weighs the threshold. That leaves every sum unbiased. Weights are
held over what later tracks lose by the state, so that they compare fairly.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Wides, signed, unsigned
from assocd.graph.clusters import Clusters, slots_of
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.draws import draw
from assocd.kernels.jit import leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, ZERO, add, divide, greater, larger, multiply, narrow, smaller, wide_exp, widen
from assocd.solvers.hypotheses.route import Route
from assocd.solvers.hypotheses.states import Layer, Words, fitting, flag, follow, lowest_bit, next_fitting, rehash

MOVE = 20  # operations to follow a move there and back
_VISIT = 8  # to see whether a state has a move above a new threshold
_PATIENCE = 150  # for each move of the width, after which the threshold stays where it is
NO_ROOM, NO_TIME = -1, -2
SOURCE, TARGET, RANK = range(3)
_BLOCK = 1
FIRST, DRAWN, STATES = range(3)
# Where a few moves hold nearly all the weight, the threshold stops at this share of its first value, since lighter ones
# add little. But this share of the width is filled however light they are, for a reading that may yet be favoured.
_DEPTH, _LEAST_FILLED = widen(0.03), 0.2
_NEAR = widen(0.5)  # a threshold that would fall by less has settled
_BETWEEN_LOOKS = 2047  # moves, less one, between looks at the clock


class Space(NamedTuple):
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


class Track(NamedTuple):
    """The one that is being taken in."""

    weights: Wides  # by rank
    tails: Wides  # by rank: the sum of the weights from there on
    before: Wides  # by state
    after: Wides


@leaf
def weigh(
    clusters: Clusters,
    lists: HypothesisLists,
    route: Route,
    node: int,
    layer: Layer,
    track: Track,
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
    for rank in range(layer.length):
        hypothesis = signed(route.ranks[lists.firsts[node] + rank])
        weight = wide_exp(lists.logs[hypothesis])
        for member in members(lists, hypothesis):
            weight = multiply(weight, factors[unsigned(lists.nodes[member])])
        track.weights[rank], total = weight, add(total, weight)
    total, track.tails[layer.length] = multiply(total, states), ZERO
    inverse = divide(ONE, total)
    for rank in range(layer.length - 1, -1, -1):
        track.weights[rank] = multiply(track.weights[rank], inverse)
        track.tails[rank] = add(track.weights[rank], track.tails[rank + 1])
    return complex(total)


@leaf
def step(
    layer: Layer,
    track: Track,
    space: Space,
    position: int,
    width: float,
    max_moves: float,
    max_states: float,
    seed: Words,
    meter: Integers,
) -> tuple[int, complex, int]:
    """Returns the states after the track, NO_ROOM or NO_TIME; the threshold, or 0 if uncut; and operations."""
    first = signed(space.steps[position, FIRST])
    last = signed(min(float(space.shares.size), first + max_moves))
    move, active, cost = first, track.before.size, 0
    for source in range(active):
        space.cursors[source, SOURCE], space.cursors[source, _BLOCK], space.bits[source] = source, -64, 0
    # The threshold falls to where the moves above it, and the weight below it in its own units, come to the width.
    threshold, lowest = ZERO if float(active) * layer.length <= width else complex(1.0, math.inf), ZERO
    while True:
        move, active, rest, tries = _take_heavy(layer, track, space, threshold, move, last, active, meter)
        cost += tries if width < math.inf else 0
        if not rest.real:
            break
        lower = divide(rest, widen(max(width - (move - first), 1.0)))
        if threshold.imag == math.inf:
            lowest = multiply(lower, _DEPTH)
        elif move - first < _LEAST_FILLED * width:
            lowest = smaller(lowest, divide(rest, widen(max(_LEAST_FILLED * width - (move - first), 1.0))))
        lower = larger(lower, lowest)
        if threshold.imag < math.inf and (greater(lower, multiply(threshold, _NEAR)) or cost > _PATIENCE * width):
            break
        threshold = lower
    space.steps[position, DRAWN] = drawn = move
    if rest.real and move < last:
        move, tries = _draw_light(layer, track, space, threshold, move, last, active, seed)
        cost += tries
    space.steps[position + 1, FIRST] = move
    if move == last or spend(meter, MOVE * (move - first)):
        return NO_ROOM if move == space.shares.size else NO_TIME, ZERO, cost

    room = min(track.after.size, layer.after.size // layer.size) - 1
    count, mask = signed(0), rehash(layer, signed(0), min(3 * (move - first), max(8 * track.before.size, 8192)))
    for at in range(unsigned(first), unsigned(move)):
        if count >= room or count > max_states or (signed(at) & _BETWEEN_LOOKS == 0 and spend(meter, signed(0))):
            return NO_ROOM if count >= room else NO_TIME, ZERO, cost
        source, rank = signed(space.moves[at, SOURCE]), signed(space.moves[at, RANK])
        space.moves[at, TARGET] = target = follow(layer, source, rank, count, mask)
        gain = threshold if signed(at) >= drawn else _gain(track, source, rank)
        if target < count:
            track.after[unsigned(target)] = add(track.after[unsigned(target)], gain)
        else:
            track.after[unsigned(target)], count = gain, count + 1
            if 3 * count > mask and 2 * mask + 2 <= layer.table.size:
                mask = rehash(layer, count, 4 * mask)
    for at in range(unsigned(first), unsigned(move)):
        if signed(at) & _BETWEEN_LOOKS == 0 and spend(meter, signed(0)):
            return NO_TIME, ZERO, cost
        gain = _gain(track, signed(space.moves[at, SOURCE]), signed(space.moves[at, RANK]))
        if signed(at) >= drawn:
            space.chances[at], gain = narrow(divide(gain, threshold)), threshold
        space.shares[at] = narrow(divide(gain, track.after[unsigned(space.moves[at, TARGET])]))
    return count, threshold if rest.real else ZERO, cost


@leaf
def _gain(track: Track, source: int, rank: int) -> complex:
    return complex(multiply(track.before[unsigned(source)], track.weights[unsigned(rank)]))


@leaf
def _take_heavy(
    layer: Layer, track: Track, space: Space, threshold: complex, move: int, last: int, active: int, meter: Integers
) -> tuple[int, int, complex, int]:
    """List the active states' moves down to the threshold, or up to the `last`.

    Returns the next move, the states that have more, the weight of those and the operations.
    """
    rest, cost, paid, kept = ZERO, 0, 0, 0
    for index in range(active):
        source, start, bits = (
            signed(space.cursors[index, SOURCE]),
            signed(space.cursors[index, _BLOCK]),
            space.bits[index],
        )
        block, bits = next_fitting(layer, source, start, bits)
        while bits:
            rank = block + lowest_bit(bits)
            gain = _gain(track, source, rank)
            if greater(threshold, gain):
                rest = add(rest, multiply(track.before[unsigned(source)], track.tails[unsigned(rank)]))
                space.cursors[kept, SOURCE], space.cursors[kept, _BLOCK], space.bits[kept] = source, block, bits
                kept += 1
                break
            if move == last:
                return move, 0, ZERO, cost
            space.moves[unsigned(move), SOURCE], space.moves[unsigned(move), RANK] = source, rank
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
    layer: Layer, track: Track, space: Space, threshold: complex, move: int, last: int, active: int, seed: Words
) -> tuple[int, int]:
    """Take each active state's moves at points one threshold apart. Returns the next move and the operations."""
    inverse, state, cost = divide(ONE, threshold), seed[0], 0
    for index in range(active):
        source, start = (
            signed(space.cursors[index, SOURCE]),
            space.cursors[index, _BLOCK] + lowest_bit(space.bits[index]),
        )
        scale = multiply(track.before[unsigned(source)], inverse)
        state, uniform = draw(state)
        point = narrow(multiply(scale, track.tails[unsigned(start)])) - uniform
        while point > 0 and move < last:
            rank = _seek(track.tails, start, layer.length, divide(widen(point), scale))
            space.moves[unsigned(move), SOURCE], space.moves[unsigned(move), RANK] = source, rank
            move, point, cost = move + signed(fitting(layer, source, rank, signed(1))), point - 1, cost + MOVE
    seed[0] = state
    return move, cost


@leaf
def _seek(tails: Wides, rank: int, end: int, tail: complex) -> int:
    """The last rank, from this one on, whose tail is at least so large."""
    count = end - rank
    while count > 1:
        half = count >> 1
        other = tails[unsigned(rank + half)]
        rank += half * ((other.imag > tail.imag) | ((other.imag == tail.imag) & (other.real >= tail.real)))
        count -= half
    return rank
