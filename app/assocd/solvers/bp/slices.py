"""One cluster laid out so that BP updates a *slice* of nodes at once, one in each lane.

A slice's slots go lane by lane: the first pair of each of its nodes, then the second. Nodes of like degree share a
slice, and the shorter ones are padded with pairs of weight 0. Slots below `LANES` are no node's: padding reads its 0
there. The tracks' slots come next, and then the measurements'.
"""

from typing import NamedTuple

from assocd.core.arrays import Flags, Indices, Integers, signed, unsigned
from assocd.graph.clusters import Clusters
from assocd.kernels.jit import leaf
from assocd.kernels.lanes import LANES

# Nodes are sorted by degree only within windows, so that neighbours stay close in memory. A window's padding is at
# most `LANES` times its largest degree, so it grows until that is a quarter of its pairs.
_WINDOW, _PAIRS_A_DEGREE = 256, 4 * LANES


class Slices(NamedTuple):
    offsets: Integers  # slice s has the slots from offsets[s] up to offsets[s + 1]
    optional: Flags  # whether a slice's nodes may be left out. They all agree, or there is only one lane
    twins: Indices  # the same pair's other slot
    bases: Integers  # (N,): slot k of `Clusters`, which is node v's, is here at bases[v] + k * lanes
    middle: int  # the first slice of the measurements
    end: int


def max_slots(pairs: int, widest: int) -> int:
    """On one side of a cluster in which no degree is above `widest`."""
    return pairs + pairs // 4 + LANES * (widest + 1)


@leaf
def cut_side(
    clusters: Clusters, cluster: int, side: int, lanes: int, slices: Slices, counts: Integers
) -> tuple[int, int]:
    """Add a side's slices from `slices.end`. Returns the new end and the largest degree. `counts` is by degree."""
    starts, offsets, end = clusters.starts, slices.offsets, slices.end
    low, high = signed(clusters.bounds[side, cluster]), signed(clusters.bounds[side, cluster + 1])
    shift, largest = 3 if lanes == LANES else 0, 0
    while low < high:
        stop, widest = low, 0
        while stop < high and (
            stop - low < _WINDOW or (stop - low) % LANES or starts[stop] - starts[low] < _PAIRS_A_DEGREE * widest
        ):
            widest = max(widest, signed(starts[unsigned(stop + 1)] - starts[unsigned(stop)]))
            stop += 1
        for degree in range(widest + 1):
            counts[degree] = 0
        for node in range(low, stop):
            counts[unsigned(starts[unsigned(node + 1)] - starts[unsigned(node)])] += 1
        rank = end << shift
        for degree in range(widest, 0, -1):
            counts[degree], rank = rank, rank + counts[degree]
            while end << shift < rank:
                offsets[end + 1] = offsets[end] + lanes * degree
                end += 1
        for node in range(low, stop):
            first = starts[unsigned(node)]
            size = unsigned(starts[unsigned(node + 1)] - first)
            rank = counts[size]
            counts[size] = rank + 1
            slices.bases[unsigned(node)] = offsets[unsigned(rank >> shift)] + (rank & (lanes - 1)) - lanes * first
            slices.optional[unsigned(rank >> shift)] = clusters.optional[unsigned(node)]
        low, largest = stop, max(largest, widest)
    return end, largest
