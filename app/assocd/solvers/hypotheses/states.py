"""The states of a sweep, and the test of which hypotheses can follow one.

A *state* is the set of measurements that earlier tracks have used and that later tracks could still use. It is held in
words of 64 bits, with the bits that route.py gives out. Only the states that occur are kept, in a hash table.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from assocd.core.arrays import Indices, signed, unsigned
from assocd.graph.clusters import Clusters, slots_of
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import leaf
from assocd.solvers.hypotheses.route import Route

Words = NDArray[np.uint64]


class Layer(NamedTuple):
    """The states on both sides of one track, and the track's hypotheses as bits."""

    size: int  # the words in a state; state k has those from k * size
    length: int  # the number of the track's hypotheses
    before: Words  # the states before the track
    after: Words  # the states after it
    masks: Words  # the measurements of each hypothesis, at word * length + rank
    staying: Words  # (size,): all bits but those of the measurements that no later track has
    required: Words  # (size,): the bits of the measurements that no later track has, and that cannot be clutter
    table: Indices  # a hash table of the numbers of the states in `after`; -1 is an empty place


@leaf
def flag(bit: int) -> np.uint64:
    """Return a word in which only bit number `bit` modulo 64 is set."""
    return np.uint64(1) << np.uint64(bit & 63)


@leaf
def lowest_bit(word: np.uint64) -> int:
    return signed(trailing_zeros(word))


@leaf
def mark(clusters: Clusters, lists: HypothesisLists, route: Route, track: int, layer: Layer) -> None:
    """Fill `layer.masks`, `layer.staying` and `layer.required` for this track."""
    size, first = layer.size, lists.firsts[track]
    for word in range(size):
        layer.staying[word], layer.required[word] = ~np.uint64(0), 0
    for pair in slots_of(clusters, track):
        node = clusters.neighbours[pair]
        bit = signed(route.bits[node])
        if bit >= 0 and route.closers[node] == track:
            layer.staying[bit >> 6] &= ~flag(bit)
            if not clusters.optional[node]:
                layer.required[bit >> 6] |= flag(bit)
    for word in range(size * layer.length):
        layer.masks[word] = 0
    for rank in range(layer.length):
        for member in members(lists, signed(route.ranks[first + rank])):
            bit = signed(route.bits[unsigned(lists.nodes[member])])
            layer.masks[unsigned((bit >> 6) * layer.length + rank)] |= flag(bit)


@leaf
def fitting(layer: Layer, state: int, first: int, count: int) -> np.uint64:
    """Test `count` hypotheses (at most 64) from rank `first` on. Bit i is set if first + i can follow `state`."""
    wrong = np.uint64(0)
    for word in range(layer.size):
        used, start = layer.before[unsigned(state * layer.size + word)], unsigned(word * layer.length + first)
        # A hypothesis must hold no measurement that is used, and every required one that is not.
        needed = layer.required[word] & ~used
        for index in range(unsigned(count)):
            wrong |= np.uint64((layer.masks[start + index] & (used | needed)) != needed) << index
    return ~wrong & (~np.uint64(0) >> np.uint64(64 - count))


@leaf
def next_fitting(layer: Layer, state: int, block: int, bits: np.uint64) -> tuple[int, np.uint64]:
    """Find the next block of 64 ranks in which some hypothesis can follow `state`, unless `bits` still has one.

    `block` is the first rank of the current block, or -64 at the start, and `bits` are its fitting hypotheses that have
    not been taken. It returns the new `block` and `bits`. The bits are 0 if no hypothesis is left.
    """
    while not bits and block + 64 < layer.length:
        block += 64
        bits = fitting(layer, state, block, min(layer.length - block, 64))
    return block, bits


@leaf
def follow(layer: Layer, state: int, rank: int, count: int, mask: int) -> int:
    """Return the number of the state that the hypothesis of this `rank` leads to from `state`.

    `layer.after` has `count` states so far. A new one is added, and gets the number `count`. `mask` is from `rehash`.
    """
    for word in range(layer.size):
        used = layer.before[unsigned(state * layer.size + word)] | layer.masks[unsigned(word * layer.length + rank)]
        layer.after[unsigned(count * layer.size + word)] = used & layer.staying[word]
    return _find(layer, count, mask)


@leaf
def rehash(layer: Layer, count: int, least: int) -> int:
    """Rebuild the hash table with the first `count` states of `layer.after`, and return its size less 1, as a mask.

    The size is a power of two, and at least `least` if `layer.table` has room for that.
    """
    places = 8
    while places < least and 2 * places <= layer.table.size:
        places *= 2
    for place in range(places):
        layer.table[place] = -1
    for state in range(count):
        _find(layer, state, places - 1)
    return places - 1


@leaf
def _find(layer: Layer, state: int, mask: int) -> int:
    """Return the number of the state in the table that equals `state` of `layer.after`, entering it if it is new."""
    words, size, table, code = layer.after, layer.size, layer.table, np.uint64(0)
    for word in range(size):
        code = (code ^ (code >> np.uint64(29)) ^ words[unsigned(state * size + word)]) * np.uint64(0x9E3779B97F4A7C15)
    place = signed(((code ^ (code >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(33)) & mask
    while table[unsigned(place)] >= 0:
        other, differs = signed(table[unsigned(place)]), np.uint64(0)
        for word in range(size):
            differs |= words[unsigned(other * size + word)] ^ words[unsigned(state * size + word)]
        if not differs:
            return other
        place = (place + 1) & mask
    table[unsigned(place)] = state
    return state
