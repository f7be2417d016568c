"""One search for the k best events: a beam keeps each track's best moves, and paths through them are read back.

Costs are negative log weights. A move is judged by a lower bound on the cost of any event through it, which the prices
of the best event make tight. So the best move that was cut proves how good an event may have been lost. States and
moves are those of the sweep (states.py), but a state has the least cost of a path to it in place of a sum of weights.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, signed, unsigned
from assocd.graph.clusters import TRACKS, Clusters, slots_of
from assocd.graph.hypotheses import HypothesisLists
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.hypotheses.route import Route, score
from assocd.solvers.hypotheses.states import Layer, Words, flag, follow, lowest_bit, mark, next_fitting, rehash

MOVE = 100  # operations to take one move
_SCORE = 20  # operations to score one hypothesis
# The columns of `Space.links`. In row i, the first three are of move i: the state that it leaves, its hypothesis, and
# the next cheapest move into the same state, or -1. The last is of state i: the cheapest move into it.
_SOURCE, _HYPOTHESIS, _NEXT, _FIRST_IN = range(4)
# One cluster's search. The first two fields are given to the kernel, and it fills the others.
SEARCH = np.dtype(
    [
        ("width", np.int64),  # the most moves for a track
        ("ceiling", np.float64),  # events that cost more than this are of no use
        ("best", np.float64),  # the cost of the best event found; infinite if there is none
        ("bound", np.float64),  # no event that was cut costs less
        ("moves", np.int64),  # taken in all
    ],
    align=True,
)


class Space(NamedTuple):
    """The search's scratch memory. A cluster's states are numbered on from one track to the next, as its moves are."""

    links: Indices  # (moves, 4): see _SOURCE
    slacks: Floats  # (moves,): how much more a move costs than the cheapest into the same state
    words: Words  # (2, width * words): the bits of the states before and after a track
    costs: Floats  # (2, width): the costs of the same states
    # (3, width). Row 0 has the first rank of each state's `bits`, and on the way back each path's state. Row 1 has the
    # latest move into each new state. Row 2 has the next move that each path could take back.
    cursors: Indices
    bits: Words  # (width,), for each state: which of 64 ranks are moves that have not been taken
    table: Indices  # for `Layer.table`
    masks: Words  # for `Layer.masks`
    keys: Floats  # (width,): the costs in a heap whose least is first
    items: Indices  # (width,): the state or the path that each key belongs to


class Paths(NamedTuple):
    """The k best paths, best first, which `find_events` fills."""

    losses: Floats  # (2, k), given as zeros: row 0 gets how much more each costs than the best; row 1 is scratch memory
    picks: Indices  # (2, T, k), for each position and path: its hypothesis, and the path at the next that it extends
    events: Indices  # (k, T): each path's hypothesis for each track


class _Turn(NamedTuple):
    """The track whose moves are being taken."""

    track: int
    before: Floats  # the costs of the states before it
    after: Floats  # filled with the costs of the states after it
    first: int  # the number, within the cluster, of the first state before it
    ahead: float  # its entry in `Route.ahead`


@kernel
def find_events(
    packed_clusters: Packed,
    packed_lists: Packed,
    packed_route: Packed,
    search: Records,
    packed_space: Packed,
    packed_paths: Packed,
    meter: Integers,
) -> int:
    """Fill `Paths` with the best joint events within the beams, and return their number, or 0 if the meter says stop.

    `search` (C,) has a SEARCH for each cluster. The clusters are taken from the last to the first: a beam goes forward
    through one, and the best paths so far are then extended back through it. So each event covers all clusters.
    """
    clusters, lists, route, space = (
        Clusters(*packed_clusters),
        HypothesisLists(*packed_lists),
        Route(*packed_route),
        Space(*packed_space),
    )
    losses, picks, events = packed_paths
    size, values = 0, np.zeros(route.bits.size)
    for words in route.words:
        size = max(size, words)
    marks, changes, paths = np.empty((3, size), np.uint64), np.empty(64 * size), signed(1)
    for cluster in range(search.size - 1, -1, -1):
        record, size = search[cluster], signed(route.words[cluster])
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        for word in range(size):
            space.words[low & 1, word] = 0
        space.costs[low & 1, 0], record["bound"], record["moves"] = 0.0, math.inf, 0
        first, count = signed(0), signed(1)
        for position in range(low, high):
            track, side = signed(route.order[position]), position & 1
            own = lists.firsts[track + 1] - lists.firsts[track]
            if spend(meter, MOVE * (count + paths) + own * (_SCORE + size * count // 4)):
                return 0
            layer = Layer(
                size, own, space.words[side], space.words[1 - side], space.masks, marks[0], marks[1], space.table
            )
            mark(clusters, lists, route, track, layer)
            before = space.costs[side, :count]
            _revalue(clusters, route, track, layer, values, changes, marks[2], before)
            turn = _Turn(track, before, space.costs[1 - side], first, route.ahead[position])
            added = _take_best(lists, route, turn, layer, space, record)
            first, count = first + count, added
        record["best"] = space.costs[high & 1, 0] if count else math.inf
        paths *= count
        for path in range(paths):
            space.cursors[2, path] = space.links[first, _FIRST_IN]
        for position in range(high - 1, low - 1, -1):
            paths = _extend(space, losses, picks[0, position], picks[1, position], paths)
    for event in range(paths):
        path = event
        for position in range(events.shape[1]):
            events[event, route.order[position]], path = picks[0, position, path], signed(picks[1, position, path])
    return paths


@leaf
def _revalue(
    clusters: Clusters,
    route: Route,
    track: int,
    layer: Layer,
    values: Floats,
    changes: Floats,
    changed: Words,
    costs: Floats,
) -> None:
    """Update the states' `costs`, so that each pays what its measurements are worth to the tracks after this one.

    `values` (N,) has what each measurement is charged so far, and is updated. `changes` and `changed` are scratch
    memory.
    """
    for word in range(layer.size):
        changed[word] = 0
    for pair in slots_of(clusters, track):
        node = clusters.neighbours[pair]
        change, values[node], bit = route.values[pair] - values[node], route.values[pair], signed(route.bits[node])
        if change and bit >= 0:
            changes[bit] = change
            changed[bit >> 6] |= flag(bit)
    for state in range(costs.size):
        for word in range(layer.size):
            bits = layer.before[unsigned(state * layer.size + word)] & changed[word]
            while bits:
                costs[state] += changes[unsigned(64 * word + lowest_bit(bits))]
                bits &= bits - np.uint64(1)


@leaf
def _take_best(lists: HypothesisLists, route: Route, turn: _Turn, layer: Layer, space: Space, record: np.void) -> int:
    """Take the track's cheapest moves, up to the width and the ceiling, and return the number of states after it.

    It links the moves in `space`, fills `turn.after`, and updates `moves` and `bound` in `record`, the cluster's
    SEARCH.
    """
    track, before, after, first, ahead = turn
    # The heap holds each state's cheapest move that has not been taken.
    ranks, waiting = route.ranks[lists.firsts[track] :], signed(0)
    for state in range(before.size):
        block, bits = next_fitting(layer, state, signed(-64), np.uint64(0))
        if bits:
            space.cursors[0, state], space.bits[state], space.items[waiting] = block, bits, state
            space.keys[waiting] = before[state] - score(lists, route, signed(ranks[block + lowest_bit(bits)]))
            waiting += 1
    for place in range(waiting // 2 - 1, -1, -1):
        _sink(space, place, waiting)
    count, mask = signed(0), rehash(layer, signed(0), 3 * min(record["width"], before.size * layer.length))
    for _ in range(record["width"]):
        if not waiting or space.keys[0] - ahead > record["ceiling"]:
            break
        move, state, cost = record["moves"], signed(space.items[0]), space.keys[0]
        block, bits = signed(space.cursors[0, state]), space.bits[state]
        target = follow(layer, state, block + lowest_bit(bits), count, mask)
        if target < count:
            space.links[space.cursors[1, target], _NEXT] = move
        else:
            space.links[first + before.size + target, _FIRST_IN], after[target], count = move, cost, count + 1
        space.links[move, _SOURCE], space.links[move, _HYPOTHESIS] = first + state, ranks[block + lowest_bit(bits)]
        space.links[move, _NEXT], space.slacks[move] = -1, max(cost - after[target], 0.0)
        space.cursors[1, target], record["moves"] = move, move + 1

        block, bits = next_fitting(layer, state, block, bits & (bits - np.uint64(1)))
        space.cursors[0, state], space.bits[state] = block, bits
        if bits:
            space.keys[0] = before[state] - score(lists, route, signed(ranks[block + lowest_bit(bits)]))
        else:
            waiting -= 1
            space.keys[0], space.items[0] = space.keys[waiting], space.items[waiting]
        _sink(space, signed(0), waiting)
    if waiting:
        record["bound"] = min(record["bound"], space.keys[0] - ahead)
    return count


@leaf
def _extend(space: Space, losses: Floats, hypotheses: Indices, parents: Indices, paths: int) -> int:
    """Extend the best paths, of which there are `paths`, back over one track. Keep the k best, and return how many.

    A path may take any move into its state, and loses that move's slack. For each new path, `hypotheses` (k,) gets the
    move's hypothesis, `parents` (k,) the path that it extends, and losses[0] its loss.
    """
    moves, count, waiting = space.cursors[2], 0, paths
    for path in range(paths):  # a valid heap: the paths are sorted, and a state's cheapest move has no slack
        losses[1, path], space.keys[path], space.items[path] = losses[0, path], losses[0, path], path
    while waiting and count < hypotheses.size:
        path = space.items[0]
        link = space.links[moves[path]]
        losses[0, count], hypotheses[count], parents[count] = space.keys[0], link[_HYPOTHESIS], path
        space.cursors[0, count], moves[path], count = link[_SOURCE], link[_NEXT], count + 1
        if moves[path] >= 0:
            space.keys[0] = max(losses[1, path] + space.slacks[moves[path]], space.keys[0])
        else:
            waiting -= 1
            space.keys[0], space.items[0] = space.keys[waiting], space.items[waiting]
        _sink(space, signed(0), waiting)
    for path in range(count):
        moves[path] = space.links[space.cursors[0, path], _FIRST_IN]
    return count


@leaf
def _sink(space: Space, place: int, count: int) -> None:
    """Move the key at `place` down a heap of `count` entries, until no key below it is smaller."""
    keys, items = space.keys, space.items
    key, item = keys[place], items[place]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += keys[unsigned(min(child + 1, count - 1))] < keys[unsigned(child)]
        if keys[unsigned(child)] >= key:
            break
        keys[unsigned(place)], items[unsigned(place)], place = keys[unsigned(child)], items[unsigned(child)], child
    keys[place], items[place] = key, item
