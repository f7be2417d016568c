"""One track of a sweep: which moves are taken, and the states that they lead to.

A *move* is one hypothesis taken from one state. An exact sweep takes them all. A beam takes at most about `width`:
every move that weighs more than a threshold, and a draw from the lighter ones in proportion to their weights. A drawn
move then counts as weighing the threshold, which leaves every sum unbiased.

So that moves compare fairly, each weight is divided by what the later tracks lose when its measurements are used
(`Route.values`). A hypothesis's *rank* is its place in `Route.ranks` among those of its track: in a beam, heaviest
first. Weights are wide numbers (kernels/wide.py), whose type is complex.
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

MOVE = 20  # operations to follow a move forward and back
_VISIT = 8  # operations to see whether a state has a move above a new threshold
_PATIENCE = 150  # operations for each move of the width, after which the threshold is lowered no further
NO_ROOM, NO_TIME = -1, -2  # in place of a number of states: the `Space` is full; the work or the time is used up
SOURCE, TARGET, RANK = range(3)  # the columns of `Space.moves`
_BLOCK = 1  # the column of `Space.cursors` after SOURCE
FIRST, DRAWN, STATES = range(3)  # the columns of `Space.steps`
# Where a few moves hold nearly all the weight, lighter ones add little. So the threshold stops falling at this share of
# its first finite value.
_DEPTH = widen(0.03)
_LEAST_FILLED = 0.2  # this share of the width is filled however light the moves, since later tracks may favour them
_NEAR = widen(0.5)  # the threshold has settled when its next value would be above this share of its present one
_BETWEEN_LOOKS = 2047  # a bit mask: the clock is read once in 2,048 moves


class Space(NamedTuple):
    """A sweep's scratch memory. Moves are kept for the whole cluster, and states only for the current track.

    Arrays with two rows hold the states before and after a track. The rows change roles from one track to the next.
    """

    moves: Indices  # (moves, 3): the state that a move leaves, the state that it reaches, and its hypothesis's rank
    shares: Floats  # (moves,): a move's fraction of the weight of the state that it reaches
    chances: NDArray[np.float32]  # (moves,): the probability with which a drawn move was drawn
    steps: Integers  # (T + 1, 3), for each position in the order: its first move, first drawn move and states before it
    words: Words  # (2, states * words): the bits of the states
    weights: Wides  # (2, states): the forward weights of the states
    masses: Floats  # (2, states): the probabilities of the states, in the backward pass
    cursors: Indices  # (states, 2), for each state that has moves left: the state, and the first rank of its `bits`
    bits: Words  # (states,), for each cursor: which of 64 ranks are moves that have not been taken
    table: Indices  # (4 * states,): for `Layer.table`
    masks: Words  # for `Layer.masks`


class Track(NamedTuple):
    """The weights at the current track."""

    weights: Wides  # of its hypotheses, by rank
    tails: Wides  # by rank: the sum of `weights` from that rank on
    before: Wides  # of the states before the track
    after: Wides  # of the states after it


class Charges(NamedTuple):
    """The factors by which weights are lowered for using measurements that later tracks want."""

    factors: Wides  # (N,): each measurement's factor, as it stands in the weights of the states that use it
    changes: Wides  # (64 * words,), for each bit of a state: its new factor over its old one, at the current track
    changed: Words  # (words,): the bits that have such a change


class StepCaps(NamedTuple):
    """The limits on one track's step."""

    width: float  # the moves to keep; infinite in an exact sweep
    max_moves: float  # the sweep is given up if the track has this many moves
    max_states: float  # or if they lead to more states than this


@leaf
def weigh(
    clusters: Clusters,
    lists: HypothesisLists,
    route: Route,
    node: int,
    layer: Layer,
    track: Track,
    charges: Charges,
) -> complex:
    """Weigh the hypotheses of track `node`, and bring the states' weights up to date with the `charges` after it.

    It fills `track.weights` and `track.tails`, and updates `track.before` and `charges`. All pairings of a state and a
    hypothesis are scaled to weigh 1 together, since wide numbers are several times quicker near 1. It returns the
    factor that was divided out.
    """
    factors, changes, changed = charges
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
    layer: Layer, track: Track, space: Space, position: int, caps: StepCaps, seed: Words, meter: Integers
) -> tuple[int, complex, int]:
    """Choose the moves of the track at `position` in the order, store them, and make the states that they reach.

    It appends the moves to `space`, fills `layer.after` and `track.after`, and advances the generator in `seed`.

    Returns:
        The number of states after the track, or NO_ROOM or NO_TIME; the threshold, or 0 if no move was cut; and the
            operations that a beam spent on choosing.
    """
    width, max_moves, max_states = caps
    first = signed(space.steps[position, FIRST])
    last = signed(min(float(space.shares.size), first + max_moves))
    move, active, cost = first, track.before.size, 0
    for source in range(active):
        space.cursors[source, SOURCE], space.cursors[source, _BLOCK], space.bits[source] = source, -64, 0
    # Lower the threshold from infinity until (moves above it) + (weight below it) / threshold is about the width.
    # If every move is sure to fit, it is 0 from the start.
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

    # Find the state that each move reaches and sum the weights there. Then give each move its share of that sum.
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
    """Return the weight of the move that takes the hypothesis of this `rank` from the state `source`."""
    return complex(multiply(track.before[unsigned(source)], track.weights[unsigned(rank)]))


@leaf
def _take_heavy(
    layer: Layer, track: Track, space: Space, threshold: complex, move: int, last: int, active: int, meter: Integers
) -> tuple[int, int, complex, int]:
    """Store the moves that weigh at least `threshold`, from the states of the first `active` cursors.

    They go into `space.moves` from index `move`, and stop short of index `last`. The cursors of the states that still
    have lighter moves are advanced and packed to the front.

    Returns:
        The next free index, which is `last` if the room or the time ran out; the number of those cursors; an upper
            bound on the weight of their lighter moves; and the operations spent.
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
    """Draw from the moves that `_take_heavy` left, each with a probability of its weight over `threshold`.

    This is systematic sampling: a state's remaining hypotheses are laid end to end by weight, and picked at points one
    threshold apart from a random offset. A pick that does not fit the state is discarded. `move`, `last` and `active`
    are as in `_take_heavy`. It returns the next free index and the operations spent.
    """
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
    """Find by bisection the last rank, from `rank` up to `end`, whose entry in `tails` is at least `tail`."""
    count = end - rank
    while count > 1:
        half = count >> 1
        other = tails[unsigned(rank + half)]
        rank += half * ((other.imag > tail.imag) | ((other.imag == tail.imag) & (other.real >= tail.real)))
        count -= half
    return rank
