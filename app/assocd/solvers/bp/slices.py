"""One cluster laid out so that BP updates a *slice* of nodes at once, with one node in each SIMD lane.

A slice's slots hold the first pair of each of its nodes, then the second pair of each, and so on. Nodes of similar
degree share a slice, and those with fewer pairs are padded with pairs of weight 0. The first `LANES` slots belong to no
node: slot 0 is the twin of all padding, and holds a message of 0. The tracks' slots come next, and then the
measurements'.
"""

from typing import NamedTuple

from assocd.core.arrays import Flags, Indices, Integers, signed, unsigned
from assocd.graph.clusters import Clusters
from assocd.kernels.jit import leaf
from assocd.kernels.lanes import LANES

# Nodes are sorted by degree only within windows of `_WINDOW` nodes or more, so that neighbours stay close in memory.
# A window's padding is at most `LANES` times its largest degree. The window grows until it has `_PAIRS_A_DEGREE` times
# that degree in pairs, which keeps the padding to a quarter of them.
_WINDOW, _PAIRS_A_DEGREE = 256, 4 * LANES


class Slices(NamedTuple):
    """Where one cluster's nodes and pairs lie among the slots. The tracks' slices come first."""

    offsets: Integers  # slice s has the slots from offsets[s] up to offsets[s + 1]
    optional: Flags  # whether a slice's nodes may be left out. If some node may not, each slice has one node
    twins: Indices  # the same pair's other slot
    bases: Integers  # (N,): if slot k of `Clusters` belongs to node v, it is slot bases[v] + k * lanes here
    middle: int  # the first slice of the measurements
    end: int  # the number of slices


def max_slots(pairs: int, widest: int) -> int:
    """Bound the slots, padding included, on one side of a cluster in which no degree is above `widest`."""
    return pairs + pairs // 4 + LANES * (widest + 1)


@leaf
def cut_side(
    clusters: Clusters, cluster: int, side: int, lanes: int, slices: Slices, counts: Integers
) -> tuple[int, int]:
    """Cut the cluster's tracks or measurements, as `side` says, into slices that are numbered from `slices.end`.

    Fills their entries of `offsets`, `optional` and `bases`. Returns the new number of slices, and the side's largest
    degree. `lanes` is `LANES`, or 1 for wide numbers. `counts` is working space, with an entry for each degree.
    """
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
