"""A sweep's *states*: sets of open measurements that are used, as words of bits. Only those that occur are kept."""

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
    """The step over one track. State k has the words from k * size."""

    size: int
    length: int  # of the track's list
    before: Words
    after: Words
    masks: Words  # by word, and then by rank
    staying: Words  # the bits that are not closed
    required: Words  # those that close, and must have been used
    table: Indices  # a hash table of the states after


@leaf
def flag(bit: int) -> np.uint64:
    return np.uint64(1) << np.uint64(bit & 63)


@leaf
def lowest_bit(word: np.uint64) -> int:
    return signed(trailing_zeros(word))


@leaf
def mark(clusters: Clusters, lists: HypothesisLists, route: Route, track: int, layer: Layer) -> None:
    """Fill in the track's own part of the layer."""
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
    """A bit for each of at most 64 hypotheses from rank `first` on, set if it can follow the state."""
    wrong = np.uint64(0)
    for word in range(layer.size):
        used, start = layer.before[unsigned(state * layer.size + word)], unsigned(word * layer.length + first)
        # It must have none of the used measurements, and all of the required ones that are not used.
        needed = layer.required[word] & ~used
        for index in range(unsigned(count)):
            wrong |= np.uint64((layer.masks[start + index] & (used | needed)) != needed) << index
    return ~wrong & (~np.uint64(0) >> np.uint64(64 - count))


@leaf
def next_fitting(layer: Layer, state: int, block: int, bits: np.uint64) -> tuple[int, np.uint64]:
    """The first rank of the next 64 in which any can follow the state, and their bits; 0 if there are no more."""
    while not bits and block + 64 < layer.length:
        block += 64
        bits = fitting(layer, state, block, min(layer.length - block, 64))
    return block, bits


@leaf
def follow(layer: Layer, state: int, rank: int, count: int, mask: int) -> int:
    """The state that the hypothesis leads to. It is `count`, their number so far, if it is new."""
    for word in range(layer.size):
        used = layer.before[unsigned(state * layer.size + word)] | layer.masks[unsigned(word * layer.length + rank)]
        layer.after[unsigned(count * layer.size + word)] = used & layer.staying[word]
    return _find(layer, count, mask)


@leaf
def rehash(layer: Layer, count: int, least: int) -> int:
    """Make a table of `least` places, if there is room, that holds the first `count` states. Returns its mask."""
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
