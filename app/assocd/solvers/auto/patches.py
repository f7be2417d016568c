"""Better than BP where exact is out of reach: each track's marginals from an exact solve of its neighbourhood.

A patch is a centre track and its most strongly coupled neighbours. Tracks outside it stand in as clutter, by their BP
messages. The patch's measurements are swept over one table of the subsets of neighbours that are already served.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Number, Numbers, Records, Wides, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.clusters import (
    BP,
    MEASUREMENTS,
    REFINED_BP,
    TRACKS,
    Beliefs,
    Clusters,
    degree,
    largest_degree,
    node_count,
    own_weight,
    pair_range,
    slots_of,
)
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import add, divide, from_double, from_wide, greater, is_wide, multiply, to_double
from assocd.solvers.exact.ordering import needs_wide
from assocd.solvers.exact.tables import accumulate_half, dot, fill, scale

_MAX_NEIGHBOURS = 18  # a patch cannot be stopped halfway
# A neighbour passes on its coupling to this power. On the paper's grids 0.7 to 1 did best.
_CARRY = 0.75
_OUTSIDE, _CENTRE = -1, _MAX_NEIGHBOURS
_TASK = 2e7  # operations


class _Work(NamedTuple):
    cells: Numbers
    messages: Wides  # (E,): mu
    strengths: Floats  # (2E,): BP's belief in a pair
    scores: Floats  # (N,): a candidate's coupling to the patch; 0 between patches
    candidates: Indices
    members: Indices  # the neighbours, by bit
    bits: Indices  # (N,): a track's bit, or _OUTSIDE or _CENTRE; for a measurement, its track of highest bit


_SIZED = np.dtype([("size", np.int64), ("cost", np.float64), ("cells", np.int64), ("wide", np.int64)])


class Patched(NamedTuple):
    """What less work would have given for each pair."""

    bp: Floats
    rough: Floats  # patches of half the neighbours
    sizes: Integers  # (C,): the neighbours in a patch
    operations: float


def refine(
    clusters: Clusters, messages: Wides, allowances: Floats, operations: float, budget: Budget, beliefs: Beliefs
) -> Patched:
    """Refine what BP solved. Each cluster may spend its allowance, and all together `operations`."""
    sized = np.zeros(clusters.size, _SIZED)
    _size(clusters[:], beliefs.figures, allowances, operations, float(budget.limits.max_table_bytes), sized)
    tracks, pairs = clusters.bounds[TRACKS], clusters.weights.size
    budget.spend(50_000 + 10 * pairs)
    strengths = clusters.by_slot(beliefs.pairs)
    rough = beliefs.pairs.copy()
    spaces: list[tuple[Floats, Indices]] = []  # each is clean after a task, so serves the next

    def solve_range(cells: int, kind: type, first: int, last: int) -> None:
        try:
            space = spaces.pop()
        except IndexError:
            space = np.zeros(clusters.optional.size), np.full((2, clusters.optional.size), _OUTSIDE, np.int32)
        tables: Numbers = np.empty(cells, kind)
        _refine(clusters[:], beliefs[:], first, last, messages, strengths, sized, tables, *space, rough, budget.meter)
        spaces.append(space)

    for wide, kind in enumerate((np.float64, np.complex128)):
        own = (sized["size"] > 0) & (sized["wide"] == wide)
        if own.any():
            spent = np.concatenate([[0], np.cumsum(sized["cost"] * own)])
            cuts = np.interp(np.arange(_TASK, spent[-1], _TASK), spent, tracks).astype(np.int64).tolist()
            cells = int(sized["cells"][own].max())
            budget.run([partial(solve_range, cells, kind, *ends) for ends in pairwise([0, *cuts, int(tracks[-1])])])
    beliefs.figures["stage"][sized["size"] > 0] = REFINED_BP
    return Patched(strengths[:pairs], rough, sized["size"], float(sized["cost"].sum()))


@kernel
def _size(graph: Any, figures: Records, allowances: Floats, operations: float, memory: float, sized: Records) -> None:
    """For each cluster that BP did not solve exactly, the largest patch that it can afford."""
    clusters = Clusters(*graph)
    for cluster in range(figures.size):
        if figures[cluster]["stage"] != BP or not math.isnan(figures[cluster]["error"]):
            continue
        first, last = pair_range(clusters, cluster)
        visits, widest = 0.0, largest_degree(clusters, cluster, signed(TRACKS))
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            visits += float(degree(clusters, signed(node))) ** 2
        own, size = sized[cluster], 0
        while size < min(node_count(clusters, cluster, TRACKS) - 1, _MAX_NEIGHBOURS):
            cost = (size + 2) * (4 * visits + float(last - first) * (2 << size))
            if cost > min(allowances[cluster], operations) or 16.0 * (widest + 3) * (2 << size) > memory:
                break
            size, own["cost"] = size + 1, cost
        operations -= own["cost"]
        own["size"], own["cells"] = size, (widest + 3) << size
        own["wide"] = needs_wide(clusters.max_weights, cluster, float(size))


@kernel
def _refine(
    graph: Any,
    blank: Any,
    first: int,
    last: int,
    messages: Wides,
    strengths: Floats,
    sized: Records,
    cells: Numbers,
    scores: Floats,
    marks: Indices,
    rough: Floats,
    meter: Integers,
) -> None:
    """Solve the patches of the tracks from `first` up to `last` whose clusters have the number type of `cells`."""
    clusters, beliefs = Clusters(*graph), Beliefs(*blank)
    work = _Work(cells, messages, strengths, scores, marks[0], np.empty(_MAX_NEIGHBOURS, np.int32), marks[1])
    tracks = clusters.bounds[TRACKS]
    cluster = 0
    while tracks[cluster + 1] <= first and cluster + 1 < sized.size:
        cluster += 1
    for centre in range(first, last):
        cluster += centre == tracks[cluster + 1]
        own = sized[cluster]
        if not own["size"] or own["wide"] != is_wide(cells[0]):
            continue
        cost = own["cost"] / node_count(clusters, cluster, TRACKS)
        if spend(meter, 100 + int(cost) * (3 if is_wide(cells[0]) else 1)):
            return
        _choose_neighbours(clusters, centre, own["size"], work)
        for size in (own["size"] // 2, own["size"]):
            for pair in range(clusters.starts[centre], clusters.starts[centre + 1]):
                rough[pair] = beliefs.pairs[pair]
            _solve_patch(clusters, centre, size, work, beliefs)


@leaf
def _choose_neighbours(clusters: Clusters, centre: int, size: int, work: _Work) -> None:
    """Grow the patch one track at a time, always by the one most strongly coupled to the centre through the rest."""
    neighbours, scores, candidates = clusters.neighbours, work.scores, work.candidates
    track, reach, count = centre, 1.0, 0
    work.bits[centre] = _CENTRE
    for bit in range(size):
        for slot in slots_of(clusters, track):
            measurement, strength = neighbours[slot], reach * work.strengths[slot]
            for twin in slots_of(clusters, signed(measurement)):
                other = unsigned(neighbours[twin])
                if work.bits[other] == _OUTSIDE:
                    if scores[other] == 0:
                        candidates[count] = other
                        count += 1
                    scores[other] += strength * work.strengths[twin] + 1e-300
        choice, most = 0, 0.0
        for index in range(count):
            score = scores[unsigned(candidates[unsigned(index)])]
            choice, most = (index, score) if score > most else (choice, most)
        track = signed(candidates[choice])
        count -= 1
        candidates[choice], reach = candidates[count], min(scores[track], 1.0) ** _CARRY
        work.members[bit], work.bits[track], scores[track] = track, bit, 0.0
    for index in range(count):
        scores[candidates[index]] = 0.0
    _release(centre, size, work)


@leaf
def _release(centre: int, size: int, work: _Work) -> None:
    work.bits[centre] = _OUTSIDE
    for bit in range(size):
        work.bits[work.members[bit]] = _OUTSIDE


@leaf
def _clutter(clusters: Clusters, measurement: int, work: _Work) -> tuple[Number, int]:
    """A measurement's weight for being taken by nobody in the patch, and how many neighbours could take it."""
    total, inside = own_weight(clusters, measurement, work.cells[0]), 0
    for slot in slots_of(clusters, measurement):
        bit = work.bits[unsigned(clusters.neighbours[slot])]
        if bit == _OUTSIDE:
            total = add(total, from_wide(total, work.messages[unsigned(clusters.twins[slot])]))
        else:
            inside += bit != _CENTRE
    return total, inside


@leaf
def _take(
    clusters: Clusters,
    measurement: int,
    clutter: Number,
    target: int,
    source: int,
    size: int,
    back: bool | np.bool_,
    work: _Work,
) -> None:
    """Step a table over one measurement, whose weights are divided by its clutter weight unless that is 0."""
    zero, one = from_double(clutter, 0.0), from_double(clutter, 1.0)
    free = greater(clutter, zero)
    scale(work.cells, target, source, size, one if free else zero)
    for slot in slots_of(clusters, measurement):
        bit = work.bits[unsigned(clusters.neighbours[slot])]
        if bit != _OUTSIDE and bit != _CENTRE:
            weight = divide(from_wide(one, clusters.weights[unsigned(clusters.twins[slot])]), clutter if free else one)
            stride = 1 << bit
            shifted = (target, source + stride) if back else (target + stride, source)
            accumulate_half(work.cells, shifted[0], shifted[1], size, stride, weight)


@leaf
def _solve_patch(clusters: Clusters, centre: int, size: int, work: _Work, beliefs: Beliefs) -> None:
    starts, neighbours, cells, bits = clusters.starts, clusters.neighbours, work.cells, work.bits
    zero, one = from_double(cells[0], 0.0), from_double(cells[0], 1.0)
    full = 1 << size
    for bit in range(size + 1):
        track = work.members[bit] if bit < size else centre
        bits[track] = bit if bit < size else _CENTRE
        for slot in slots_of(clusters, signed(track)):
            bits[unsigned(neighbours[slot])] = track

    # Bring in the neighbours one by one, each with the measurements that no later one shares.
    table, spare = signed(0), full
    cells[table] = one
    for bit in range(size):
        track, half = work.members[bit], 1 << bit
        fill(cells, table + half, half, zero)
        alone = own_weight(clusters, signed(track), one)
        for slot in range(starts[track], starts[track + 1]):
            measurement = signed(neighbours[slot])
            if bits[measurement] == track:
                clutter, inside = _clutter(clusters, measurement, work)
                if inside == 1:
                    alone = add(alone, divide(from_wide(one, clusters.weights[slot]), clutter))
                else:
                    _take(clusters, measurement, clutter, spare, table, 2 * half, np.bool_(False), work)
                    table, spare = spare, table
        accumulate_half(cells, table + half, table, 2 * half, half, alone)

    # Forward and backward over the centre's measurements gives the patch's weight without each of them.
    first, last = signed(starts[centre]), signed(starts[centre + 1])
    scale(cells, 2 * full, table, full, one)
    for slot in range(first, last):
        measurement, source = signed(neighbours[slot]), (2 + slot - first) * full
        _take(
            clusters,
            measurement,
            _clutter(clusters, measurement, work)[0],
            source + full,
            source,
            full,
            np.bool_(False),
            work,
        )
    total = missed = cells[(3 + last - first) * full - 1] if clusters.optional[centre] else zero
    fill(cells, table, full, zero)
    cells[table + full - 1] = one
    for slot in range(last - 1, first - 1, -1):
        measurement, source = signed(neighbours[slot]), (2 + slot - first) * full
        clutter = _clutter(clusters, measurement, work)[0]
        weight = divide(from_wide(one, clusters.weights[slot]), clutter if greater(clutter, zero) else one)
        cells[source] = multiply(weight, dot(cells, source, table, full))
        total = add(total, cells[source])
        if slot > first:
            _take(clusters, measurement, clutter, spare, table, full, np.bool_(True), work)
            table, spare = spare, table

    beliefs.left_out[centre] = to_double(divide(missed, total))
    for slot in range(first, last):
        beliefs.pairs[slot] = to_double(divide(cells[(2 + slot - first) * full], total))
    _release(centre, size, work)
