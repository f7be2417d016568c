"""The exact sweep for hypotheses: tracks in turn, over the sets of used measurements that later tracks could use.

Only the sets that occur are kept, in a hash table, so the cost is counted as the sweep goes. A set is some words of
bits. Hypotheses that differ only in measurements which no other track has form one *group*, and move together.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Wides, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.catalogue import Keys, Lists
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, degree
from assocd.kernels.jit import allocating_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, ZERO, add, divide, log_of, multiply, narrow, wide_exp

_TRY, _MOVE = 2, 20  # operations to test a group against a set, and to follow it there and back
_BYTES = 44  # for each move that there is room for
_FIRST_ROOM, _GROWTH = 1 << 14, 12
_MAX_WORDS = 64
_NO_ROOM, _NO_TIME = -1, -2
_CLOSING, _REQUIRED, _TAKEN = range(3)


class _Space(NamedTuple):
    """Room for some moves, and half as many sets."""

    words: Keys  # (2, room): the sets before and after a track
    values: Wides  # (2, sets): forward and backward
    exits: Indices  # set s has moves exits[s] up to exits[s + 1]
    moves: Indices  # (room, 2): the group, and the set that it leads to
    table: Indices


class _Work(NamedTuple):
    waiting: Indices  # (N,): a measurement's tracks that are still to go
    bits: Indices  # (N,): an open measurement's bit
    groups: Indices  # (H,): by the number of one of the track's hypotheses; -1 if it can never be used
    weights: Wides  # (H,): by group
    reach: Wides  # (H,): by group, the weight of all events that use it, over its own


def sweep_lists(
    clusters: Clusters,
    lists: Lists,
    order: Indices,
    chosen: Integers,
    allowances: Floats,
    total: float,
    probabilities: Floats,
    budget: Budget,
) -> tuple[Floats, float]:
    """Each chosen cluster's log partition function, NaN if it costs too much; and the operations used."""
    logs, spent, room = np.full(chosen.size, math.nan), 0.0, _FIRST_ROOM
    most = min(budget.limits.max_table_bytes // _BYTES, 2**30)
    pending = np.arange(chosen.size)
    while pending.size:
        room = max(min(room, most), 4 * _MAX_WORDS)
        sets = room // 2
        space = _Space(
            np.empty((2, room), np.uint64),
            np.empty((2, sets), np.complex128),
            np.empty(sets + 1, np.int32),
            np.empty((room, 2), np.int32),
            np.empty(2 * room, np.int32),
        )
        found, cramped = np.full(pending.size, math.nan), np.zeros(pending.size, np.bool_)
        given = order, chosen[pending], allowances[pending], total - spent
        spent += _sweep(clusters[:], lists[:], *given, space[:], probabilities, found, cramped, budget.meter)
        budget.check()
        logs[pending] = found
        pending, room = pending[cramped & (room < most)], _GROWTH * room
    return logs, spent


@kernel
def _sweep(
    graph: Any,
    listed: Any,
    order: Indices,
    chosen: Integers,
    allowances: Floats,
    total: float,
    room: Any,
    probabilities: Floats,
    logs: Floats,
    cramped: Any,
    meter: Integers,
) -> float:
    clusters, lists, space = Clusters(*graph), Lists(*listed), _Space(*room)
    nodes, count = clusters.optional.size, lists.logs.size
    work = _Work(
        np.empty(nodes, np.int32),
        np.empty(nodes, np.int32),
        np.empty(count, np.int32),
        np.empty(count, np.complex128),
        np.empty(count, np.complex128),
    )
    spent = 0.0
    for index in range(chosen.size):
        allowance = min(allowances[index], total - spent)
        sets, cost = _forward(clusters, lists, chosen[index], order, allowance, space, work, meter)
        spent += cost
        cramped[index] = sets == _NO_ROOM
        if sets == 0:
            logs[index] = -math.inf
        elif sets > 0:
            logs[index] = _backward(clusters, lists, chosen[index], sets, space, work, probabilities)
        if spend(meter, 100):
            break
    return spent


@leaf
def _count_words(clusters: Clusters, cluster: int, order: Indices, waiting: Indices) -> int:
    """Enough for the most measurements that are open at once. Leaves `waiting` at each one's degree."""
    width = widest = 0
    low, high = clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]
    for node in range(low, high):
        waiting[node] = 0
    for position in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        closed = 0
        for pair in range(clusters.starts[order[position]], clusters.starts[order[position] + 1]):
            node = signed(clusters.neighbours[pair])
            waiting[node] += 1
            if degree(clusters, node) > 1:
                width, closed = width + (waiting[node] == 1), closed + (waiting[node] == degree(clusters, node))
        widest, width = max(widest, width), width - closed
    return max((widest + 63) >> 6, 1)


@leaf
def _bit(number: int) -> np.uint64:
    return np.uint64(1) << np.uint64(number & 63)


@leaf
def _open(clusters: Clusters, track: int, marks: Keys, work: _Work) -> int:
    """Give bits to the track's new measurements, and mark those that close. Returns how many only it can cover."""
    for word in range(marks.shape[1]):
        marks[_TAKEN, word] &= ~marks[_CLOSING, word]
        marks[_CLOSING, word] = marks[_REQUIRED, word] = 0
    bound = free = 0
    for pair in range(clusters.starts[track], clusters.starts[track + 1]):
        node = signed(clusters.neighbours[pair])
        if degree(clusters, node) == 1:
            work.bits[node], bound = -1, bound + (not clusters.optional[node])
            continue
        if work.waiting[node] == degree(clusters, node):
            while marks[_TAKEN, free >> 6] & _bit(free):
                free += 1
            work.bits[node] = free
            marks[_TAKEN, free >> 6] |= _bit(free)
        work.waiting[node] -= 1
        if work.waiting[node] == 0:
            bit = signed(work.bits[node])
            marks[_CLOSING, bit >> 6] |= _bit(bit)
            if not clusters.optional[node]:
                marks[_REQUIRED, bit >> 6] |= _bit(bit)
    return bound


@leaf
def _find(words: Keys, index: int, size: int, table: Indices, mask: int) -> int:
    """The number of the set that equals set `index`, which is entered in the table if it is new."""
    code = np.uint64(0)
    for word in range(size):
        code = (code ^ (code >> np.uint64(29)) ^ words[unsigned(index * size + word)]) * np.uint64(0x9E3779B97F4A7C15)
    place = signed(((code ^ (code >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(33)) & mask
    while table[unsigned(place)] >= 0:
        other, word = signed(table[unsigned(place)]), 0
        while word < size and words[unsigned(other * size + word)] == words[unsigned(index * size + word)]:
            word += 1
        if word == size:
            return other
        place = (place + 1) & mask
    table[unsigned(place)] = index
    return index


@leaf
def _reset(words: Keys, count: int, size: int, table: Indices, least: int) -> int:
    """Make a table of at least `least` places that holds the first `count` sets. Returns its mask."""
    places = 8
    while places < least and 2 * places <= table.size:
        places *= 2
    for place in range(places):
        table[place] = -1
    for index in range(count):
        _find(words, index, size, table, places - 1)
    return places - 1


@leaf
def _group(
    clusters: Clusters, lists: Lists, track: int, bound: int, masks: Keys, size: int, table: Indices, work: _Work
) -> int:
    """Write the track's groups' bits to `masks`, and sum their weights. Returns their number."""
    first, last = lists.firsts[track], lists.firsts[track + 1]
    mask, count = _reset(masks, signed(0), size, table, 2 * (last - first)), signed(0)
    for hypothesis in range(first, last):
        for word in range(size):
            masks[count * size + word] = 0
        covered = 0
        for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
            node = clusters.neighbours[lists.members[member]]
            bit = signed(work.bits[node])
            if bit >= 0:
                masks[count * size + (bit >> 6)] |= _bit(bit)
            else:
                covered += not clusters.optional[node]
        work.groups[hypothesis] = -1
        if covered == bound and lists.logs[hypothesis] > -1e12:
            group = first + _find(masks, count, size, table, mask)
            if group == first + count:
                work.weights[group], work.reach[group], count = ZERO, ZERO, count + 1
            work.groups[hypothesis] = group
            work.weights[group] = add(work.weights[group], wide_exp(lists.logs[hypothesis]))
    return count


@allocating_leaf
def _forward(
    clusters: Clusters,
    lists: Lists,
    cluster: int,
    order: Indices,
    allowance: float,
    space: _Space,
    work: _Work,
    meter: Integers,
) -> tuple[int, float]:
    """Returns the number of sets in all, which is 0 if there is no event, or _NO_ROOM or _NO_TIME; and the cost."""
    size = _count_words(clusters, cluster, order, work.waiting)
    low, high = clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]
    longest = 0
    for track in range(low, high):
        longest = max(longest, lists.firsts[track + 1] - lists.firsts[track])
    if size > _MAX_WORDS:
        return _NO_TIME, 0.0
    if 4 * longest > space.table.size:
        return _NO_ROOM, 0.0
    marks, masks = np.zeros((3, size), np.uint64), np.empty(longest * size, np.uint64)
    for word in range(size):
        space.words[low & 1, word] = 0
    space.values[0, 0], space.exits[0] = ONE, 0
    first, last, cost, rate = signed(0), signed(1), 0.0, 0.0
    for position in range(low, high):
        track = signed(order[position])
        groups = _group(clusters, lists, track, _open(clusters, track, marks, work), masks, size, space.table, work)
        cost += 20.0 * (lists.firsts[track + 1] - lists.firsts[track]) + float(_TRY * size) * groups * (last - first)
        moves = space.exits[first]
        most = moves + min((allowance - cost) / _MOVE, 2.0**31)
        # The share of tries that succeed changes slowly, so a step that is far too long need not be begun.
        if cost + _MOVE * rate / 3 * groups * (last - first) > allowance:
            return _NO_TIME, min(cost, allowance / 2)
        words = space.words[position & 1], space.words[1 - (position & 1)]
        weights = work.weights[lists.firsts[track] : lists.firsts[track] + groups]
        count = _step(*words, first, last, masks, weights, lists.firsts[track], marks, most, space, meter)
        if count <= 0:
            return count, allowance if count == _NO_TIME else cost
        cost += _MOVE * (space.exits[last] - moves)
        rate = (space.exits[last] - moves) / (groups * (last - first)) if last - first > 100 else 0.0
        first, last = last, last + count
    return last, cost


@leaf
def _step(
    before: Keys,
    after: Keys,
    first: int,
    last: int,
    masks: Keys,
    weights: Wides,
    offset: int,
    marks: Keys,
    most: float,
    space: _Space,
    meter: Integers,
) -> int:
    """Take in one track, from the sets `first` up to `last`. Returns the number of sets that follow them."""
    size, forward, table = marks.shape[1], space.values[0], space.table
    room = min(forward.size - last, after.size // size - 1)
    count, move = signed(0), signed(space.exits[first])
    mask = _reset(after, count, size, table, 4 * (last - first))
    for source in range(last - first):
        if move > most or spend(meter, 4 * weights.size):
            return _NO_TIME
        if move + weights.size > space.moves.shape[0] or count + weights.size > room:
            return _NO_ROOM
        head = before[source * size]
        for group in range(weights.size):
            if head & masks[unsigned(group * size)]:
                continue
            wrong = np.uint64(0)
            for word in range(size):
                used, taken = before[unsigned(source * size + word)], masks[unsigned(group * size + word)]
                wrong |= (used & taken) | (marks[_REQUIRED, word] & ~(used | taken))
                after[unsigned(count * size + word)] = (used | taken) & ~marks[_CLOSING, word]
            if wrong:
                continue
            target = _find(after, count, size, table, mask)
            weight = multiply(forward[first + source], weights[group])
            if target < count:
                forward[unsigned(last + target)] = add(forward[unsigned(last + target)], weight)
            else:
                forward[unsigned(last + target)], count = weight, count + 1
                if 2 * count > mask:
                    mask = _reset(after, count, size, table, 4 * mask)
            space.moves[unsigned(move), 0], space.moves[unsigned(move), 1] = offset + group, last + target
            move += 1
        space.exits[first + source + 1] = move
    return count


@leaf
def _backward(
    clusters: Clusters, lists: Lists, cluster: int, sets: int, space: _Space, work: _Work, probabilities: Floats
) -> float:
    """Write the hypotheses' probabilities. Returns the log partition function. The last set is the only final one."""
    forward, backward = space.values[0], space.values[1]
    backward[sets - 1] = ONE
    for source in range(sets - 2, -1, -1):
        total = ZERO
        for move in range(space.exits[source], space.exits[source + 1]):
            group, rest = unsigned(space.moves[move, 0]), backward[unsigned(space.moves[move, 1])]
            if rest.real:
                total = add(total, multiply(work.weights[group], rest))
                work.reach[group] = add(work.reach[group], multiply(forward[source], rest))
        backward[source] = total
    tracks = clusters.bounds[TRACKS]
    for hypothesis in range(lists.firsts[tracks[cluster]], lists.firsts[tracks[cluster + 1]]):
        group = work.groups[hypothesis]
        probabilities[hypothesis] = 0.0
        if group >= 0 and work.reach[group].real:
            weight = multiply(wide_exp(lists.logs[hypothesis]), work.reach[group])
            probabilities[hypothesis] = min(narrow(divide(weight, backward[0])), 1.0)
    return float(log_of(backward[0]))
