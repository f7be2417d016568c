"""One search for the best events: a beam keeps each track's best moves, and paths through those are read back.

A move is judged by the most that any event through it could weigh, which the prices of the best event make a close
bound. So the best move that was cut proves how good an event may have been lost. Costs are negative log weights.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Records, signed, unsigned
from assocd.graph.clusters import TRACKS, Clusters, slots_of
from assocd.graph.hypotheses import HypothesisLists
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.hypotheses.route import Route, score
from assocd.solvers.hypotheses.states import Layer, Words, flag, follow, lowest_bit, mark, next_fitting, rehash

MOVE, _SCORE = 100, 20  # operations
_SOURCE, _HYPOTHESIS, _NEXT, _FIRST_IN = range(4)
SEARCH = np.dtype(
    [
        ("width", np.int64),  # given: the most moves for a track
        ("ceiling", np.float64),  # given: events that cost more are of no use
        ("best", np.float64),  # the cost of the best event found
        ("bound", np.float64),  # no event that was cut costs less
        ("moves", np.int64),
    ],
    align=True,
)


class Space(NamedTuple):
    """A cluster's states are numbered on from track to track, as its moves are."""

    links: Indices  # (room, 4): a move's source, hypothesis and the next move to its target; a state's first move in
    slacks: Floats  # by move: how much more it costs than the first to its target
    words: Words  # (2, ...), before and after a track
    costs: Floats  # (2, width), likewise
    cursors: Indices  # (3, width): the first rank of a state's `bits`; a new state's last move in; a path's move
    bits: Words
    table: Indices
    masks: Words
    keys: Floats  # a heap
    items: Indices


@kernel
def find_events(
    graph: Any,
    listed: Any,
    way: Any,
    search: Records,
    room: Any,
    losses: Floats,
    picks: Indices,
    events: Indices,
    meter: Integers,
) -> int:
    """Returns their number. The best paths run on through all clusters, from the last track to the first.

    `picks` hold, by position and path, its hypothesis and the path that it came from.
    """
    clusters, lists, route, space = Clusters(*graph), HypothesisLists(*listed), Route(*way), Space(*room)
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
            ahead = route.ahead[position]
            added = _take_best(lists, route, track, layer, space, before, space.costs[1 - side], first, ahead, record)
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
    """Charge the states what their measurements are worth after this track."""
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
def _take_best(
    lists: HypothesisLists,
    route: Route,
    track: int,
    layer: Layer,
    space: Space,
    before: Floats,
    after: Floats,
    first: int,
    ahead: float,
    record: Any,
) -> int:
    """Take the track's moves in order of cost, from the states numbered from `first`. Returns the states after it."""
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
    """Take the paths back over one track, each from the move in its cursor on, and keep the best. Returns how many."""
    moves, count, waiting = space.cursors[2], 0, paths
    for path in range(paths):  # in order already, and a state's first move in costs nothing more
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
    """Restore the heap below a place whose key may be too large."""
    keys, items = space.keys, space.items
    key, item = keys[place], items[place]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += keys[unsigned(min(child + 1, count - 1))] < keys[unsigned(child)]
        if keys[unsigned(child)] >= key:
            break
        keys[unsigned(place)], items[unsigned(place)], place = keys[unsigned(child)], items[unsigned(child)], child
    keys[place], items[place] = key, item
