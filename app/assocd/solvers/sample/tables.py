"""The alias tables that the worm draws from. `worm` says what movers, places, options, ghosts and the marker are.

With E pairs and N nodes, the options are numbered as follows. The first E + N are thus the probabilities of an answer.

    0 to E - 1    a pair: its mover is in the other node's place
    E + v         node v is left out: a mover is in its own place, or a ghost is in another node's
    E + N + v     a ghost is in the place of the mover v, which is paired or in the air
    E + 2N + v    the marker is in the place of v, which is not a mover
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Packed, signed
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.kernels.alias import OWN, fill_table
from assocd.kernels.jit import kernel, leaf

# The number of chains that one loop advances, so that one's wait for memory overlaps the others' work. Their entries
# lie side by side, so the tables name an option or a place by its number times this.
TOGETHER = 4
# The columns of an option: its place, and the first cell and the number of cells of the alias table that its token
# draws from when it is displaced.
PLACE, FIRST, COUNT = range(3)
# Both options in a mover's own place (the mover, and a ghost) are scaled by this, or by less if it is usually left out.
# That changes no probability, and fewer steps go there.
_OWN_PLACE = 0.5
# With more measurements than this for each track, they are the movers. Otherwise ghosts would mostly displace ghosts.
_LOPSIDED = 2
# A mover that is displaced from an option this likely has a table of its own, which seldom draws the same again.
_LIKELY = 0.1

Counts = NDArray[np.uint32]


class Tables(NamedTuple):
    """What a displaced token draws from. Both arrays are flattened from the shapes given."""

    options: Counts  # (E + 3N, TOGETHER): PLACE, FIRST and COUNT, padded so that an option's name is its offset
    cells: Counts  # (cells, 3): the alias tables, one after another


def moving_sides(clusters: Clusters) -> Integers:
    """Return each cluster's side of movers: TRACKS or MEASUREMENTS."""
    tracks, measurements = clusters.bounds[:, 1:] - clusters.bounds[:, :-1]
    return np.where(measurements > _LOPSIDED * tracks, MEASUREMENTS, TRACKS)


def build_tables(clusters: Clusters, chosen: Integers, sides: Integers, shares: Floats, own_shares: Floats) -> Tables:
    """Build the tables of the `chosen` clusters, whose movers are on `sides` (C,).

    `shares` (E,) and `own_shares` (N,) are those of a `Balance`: the weights after Sinkhorn's steps, which start from
    the duals of the best assignment.
    """
    options = np.empty((shares.size + 3 * own_shares.size, TOGETHER), np.int32)
    given = clusters[:], chosen, sides, shares, own_shares, options
    cells = np.empty((_build(*given, np.empty((0, 3), np.int32)), 3), np.int32)
    _build(*given, cells)
    return Tables(options.ravel().view(np.uint32), cells.ravel().view(np.uint32))


@kernel
def _build(
    packed_clusters: Packed,
    chosen: Integers,
    sides: Integers,
    shares: Floats,
    own: Floats,
    options: Indices,
    cells: Indices,
) -> int:
    """Fill `options` and `cells`, and return the number of cells. If `cells` is empty, they are only counted.

    In each cluster, every mover has a table, and one more for each of its likely options. The marker has one, and the
    ghosts share one.
    """
    clusters, pairs, nodes = Clusters(*packed_clusters), shares.size, own.size
    weights, heights, scales = np.empty(nodes + 1), np.empty(nodes + 1), np.empty(nodes)
    choices, used = np.empty(nodes + 1, np.int64), signed(0)
    for option in range(3 * nodes):
        options[pairs + option, PLACE] = TOGETHER * (option % nodes)
    for cluster in chosen:
        side = sides[cluster]
        movers = range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1])
        others = range(clusters.bounds[1 - side, cluster], clusters.bounds[1 - side, cluster + 1])
        for node in movers:
            scales[node] = _OWN_PLACE * min(max(2 * (1 - own[node]), len(others) / len(movers)), 1.0)
            choices[0], weights[0] = pairs + node, scales[node] * own[node]
            count, total = signed(1), weights[0]
            for slot in range(clusters.starts[node], clusters.starts[node + 1]):
                pair = choices[count] = min(slot, clusters.twins[slot])
                weights[count], options[pair, PLACE] = shares[pair], TOGETHER * clusters.neighbours[slot]
                count, total = count + 1, total + shares[pair]
            for index in range(count):
                heights[index] = weights[index] = weights[index] / total
            used = _add_table(choices, heights, count, choices[:count], options, cells, used)
            for displaced in range(count):
                if weights[displaced] >= _LIKELY:
                    _shun(weights, count, displaced, heights)
                    used = _add_table(choices, heights, count, choices[displaced : displaced + 1], options, cells, used)

        count = signed(0)
        for node in others:
            choices[count], heights[count], count = pairs + 2 * nodes + node, 1.0, count + 1
        used = _add_table(choices, heights, count, choices[:count], options, cells, used)
        count = signed(0)
        for node in others:
            choices[count], heights[count], count = pairs + node, own[node], count + 1
        for node in movers:
            choices[count], heights[count] = pairs + nodes + node, scales[node] * clusters.optional[node]
            count += 1
        used = _add_table(choices, heights, count, choices[:count], options, cells, used)
    return used


@leaf
def _shun(weights: Floats, count: int, displaced: int, heights: Floats) -> None:
    """Fill `heights` with the probabilities of a draw that seldom returns to the option `displaced`.

    `weights` are the mover's `count` plain probabilities. Each other likely option gains by a factor that is symmetric
    in the two options, so the draw stays reversible.
    """
    rest = 1.0
    for index in range(count):
        least = min(weights[displaced], weights[index]) if weights[index] >= _LIKELY else 0.0
        heights[index] = weights[index] / (1 - least) if index != displaced else 0.0
        rest -= heights[index]
    heights[displaced] = max(rest, 0.0)


@leaf
def _add_table(
    choices: Integers, heights: Floats, count: int, users: Integers, options: Indices, cells: Indices, first: int
) -> int:
    """Write an alias table of `count` `choices` from the cell `first` on. Returns the next free cell.

    `heights` are the weights of the choices, and are overwritten. `users` are the options whose tokens draw from this
    table when they are displaced.
    """
    if not cells.size:
        return first + count
    total = 1e-300  # a ghost that can go nowhere is never displaced
    for index in range(count):
        total += heights[index]
    for index in range(count):
        cells[first + index, OWN], heights[index] = TOGETHER * choices[index], heights[index] / total * count
    fill_table(cells, first, heights[:count])
    for index in range(users.size):
        options[users[index], FIRST], options[users[index], COUNT] = first, count
    return first + count
