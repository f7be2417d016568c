"""The move that draws two tracks afresh. It is slow, but needs no hypothesis to resemble another."""

import math

import numpy as np

from assocd.core.arrays import Indices, signed, unsigned
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import Clusters
from assocd.kernels.draws import draw
from assocd.kernels.jit import leaf
from assocd.solvers.hypotheses.slots import NONE, UNLIKELY, Chain, Slots, arrange, neighbour, release

_MOST_COMBINATIONS = 10_000


@leaf
def _list_fits(clusters: Clusters, lists: Lists, chain: Chain, track: int, fits: Indices) -> int:
    count = 0
    for hypothesis in range(lists.firsts[track], lists.firsts[track + 1]):
        member, end = lists.starts[hypothesis], lists.starts[hypothesis + 1]
        while member < end and chain.places[unsigned(clusters.neighbours[unsigned(lists.members[member])])] == NONE:
            member += 1
        fits[count] = hypothesis
        count += member == end
    return count


@leaf
def redraw(
    clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, track: int, state: np.uint64
) -> tuple[np.uint64, int]:
    """Draw this track and a neighbour from all that the rest leave them. Returns the state and the operations."""
    choices, fits, marks = chain.choices, chain.fits, chain.marks
    state, other = neighbour(clusters, track, state)
    required = release(clusters, slots, chain, track)
    fits[1, 0], others, level = NONE, 1, lists.logs[choices[track]]
    if other != track:
        required += release(clusters, slots, chain, other)
        level += lists.logs[choices[other]]
        others = _list_fits(clusters, lists, chain, other, fits[1])
    count = _list_fits(clusters, lists, chain, track, fits[0])
    if others > 1 and count * others > _MOST_COMBINATIONS:
        fits[1, 0], others = choices[other], 1

    total = threshold = 0.0
    for mine in fits[0, :count]:
        needed = required
        for member in range(lists.starts[mine], lists.starts[mine + 1]):
            node = clusters.neighbours[lists.members[member]]
            marks[node], needed = 1, needed - (not clusters.optional[node])
        for theirs in fits[1, :others]:
            gain = lists.logs[mine] - level + (0.0 if theirs == NONE else lists.logs[theirs])
            if gain < UNLIKELY or not _completes(clusters, lists, marks, signed(theirs), needed):
                continue
            total += math.exp(min(gain, 600.0))
            if total > threshold:  # each combination takes over with its share of the total so far
                state, uniform = draw(state)
                threshold, choices[track] = total / uniform, mine
                choices[other] = mine if theirs == NONE else theirs
        for member in range(lists.starts[mine], lists.starts[mine + 1]):
            marks[clusters.neighbours[lists.members[member]]] = 0
    state = arrange(clusters, lists, slots, chain, track, state)
    if other != track:
        state = arrange(clusters, lists, slots, chain, other, state)
    return state, 100 + 10 * (lists.firsts[track + 1] - lists.firsts[track]) + 5 * count * others


@leaf
def _completes(clusters: Clusters, lists: Lists, marks: Indices, hypothesis: int, needed: int) -> bool:
    """Whether it has no marked measurement, and just so many that must be used."""
    if hypothesis != NONE:
        for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
            node = unsigned(clusters.neighbours[unsigned(lists.members[member])])
            if marks[node]:
                return False
            needed -= not clusters.optional[node]
    return needed == 0
