"""What the worm draws from. `worm` says what places, options, ghosts and the marker are.

Options are numbered: the pairs; each node's being left out; a ghost in each mover's own place; and the marker in each
other node's. So the first E + N are the values of an answer.
"""

from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, signed
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.kernels.alias import OWN, fill_table
from assocd.kernels.jit import kernel, leaf

# Chains that one loop advances, so that each one's loads are waited for while the others work. Their entries lie side
# by side, so tables name an option or a place by its number times this.
TOGETHER = 4
# Columns of an option: its place, and the cells that its token draws from when it is displaced.
PLACE, FIRST, COUNT = range(3)
# Both ways to fill a mover's own place are scaled by this, or by less if it seldom moves, so that fewer steps go there.
_OWN_PLACE = 0.5
_LOPSIDED = 2  # measurements for each track, above which they are the movers: ghosts would mostly displace ghosts
# A mover that is displaced from an option this likely has a table of its own, which seldom draws the same again.
_LIKELY = 0.1


class Tables(NamedTuple):
    options: Indices  # (E + 3N, TOGETHER)
    cells: Indices  # (cells, 3): alias tables


def moving_sides(clusters: Clusters) -> Integers:
    """For each cluster, the side whose nodes draw places."""
    tracks, measurements = clusters.bounds[:, 1:] - clusters.bounds[:, :-1]
    return np.where(measurements > _LOPSIDED * tracks, MEASUREMENTS, TRACKS)


def build_tables(clusters: Clusters, chosen: Integers, sides: Integers, shares: Floats, own_shares: Floats) -> Tables:
    options = np.empty((shares.size + 3 * own_shares.size, TOGETHER), np.int32)
    given = clusters[:], chosen, sides, shares, own_shares, options
    cells = np.empty((_build(*given, np.empty((0, 3), np.int32)), 3), np.int32)
    _build(*given, cells)
    return Tables(options, cells)


@kernel
def _build(
    graph: Any, chosen: Integers, sides: Integers, shares: Floats, own: Floats, options: Indices, cells: Indices
) -> int:
    """Fill `options` and `cells`, and return the number of cells. Given none, it only counts them."""
    clusters, pairs, nodes = Clusters(*graph), shares.size, own.size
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
    """Each other likely option gains by a factor that is symmetric in the two, so the draw stays reversible."""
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
    """Write the table that those displaced from the `users` draw from. Returns the next free cell."""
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
