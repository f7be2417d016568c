"""Improve on BP where exact is out of reach: take each track's marginals from an exact solve of its neighbourhood.

A *patch* is a centre track and its most strongly coupled neighbours, by BP's beliefs. Tracks outside it stand in as
extra clutter, through their BP messages, and so do weak pairs (see `strong`). The rest is summed in full, in single
precision and for eight patches at once (see `subsets`), and only the centre's marginals are kept. That proves no bound.

Patches are very good on noisy scenes. With a good sensor, correlations reach past any patch, and larger ones are no
cure.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, signed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.core.tables import SharedTables
from assocd.graph.clusters import REFINED_BP, TRACKS, Beliefs, Clusters
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.lanes import LANES, LINE, to_line
from assocd.kernels.meter import spend
from assocd.solvers.auto.strong import (
    FAINT,
    LINK,
    MAX_NEIGHBOURS,
    MIN_NEIGHBOURS,
    SIZED,
    SPARE_ROWS,
    PatchLimits,
    Strong,
    select,
)
from assocd.solvers.auto.subsets import CLUTTER, Patches, Singles, blank_columns, solve_lanes

# A track's *mark* is the row of a column that its weight is written to. Tracks outside the patch have the row
# `_OUTSIDE` and the centre has `_CENTRE`, neither of which is read. The neighbours have the rows after those.
_OUTSIDE, _CENTRE = 1, 2
# A clutter weight is a sum of a measurement's beliefs. Until BP converges that can be far over 1, and overflow a table.
_MOST_CLUTTER = 1.0
# A cluster's allowance for patches at effort 1 is _OPERATIONS_A_TRACK * max(tracks, _FEWEST_TRACKS). It is never below
# about 3.9e5, so a smaller cluster has larger patches. That buys 8 to 10 neighbours on the grids of Williams and Lau,
# and each doubling of the effort buys about one more.
_OPERATIONS_A_TRACK, _FEWEST_TRACKS = 3.5e3, 111
_LEAST_A_PAIR = 60.0  # operations for each pair, for the smallest patches and their estimate
_TASK = 5e6  # operations in one task; tasks may run on different threads
_WORK = "patches"  # the name under which the clock learns the speed of this work
_AROUND = Cost(70_000, 20)  # choosing the strong pairs, and estimating the error afterwards
_FAILED = 2.0  # marks a failed patch in `rough`. It is far from any probability, so the estimate rises to about 1


class Patched(NamedTuple):
    """A record of `refine`, with two cheaper answers. The patches' error is estimated by their distance from those."""

    bp: Floats  # (E,): each pair's probability by BP
    rough: Floats  # (E,): the same by patches of about half the size, or by BP where there are none so small
    sizes: Integers  # (C,): the neighbours in each patch of a cluster; 0 if it got none, or the time cut them off
    operations: float  # the predicted cost of all patches


class _Given(NamedTuple):
    """What every task reads, besides the strong pairs."""

    bounds: Indices  # as in `Clusters`
    starts: Indices  # as in `Clusters`
    scaled: Floats  # (E + tracks,): BP's scaled weight of each pair, and then of each track's miss
    sized: Records  # (C,) of SIZED


class _Space(NamedTuple):
    """The working arrays of one task. It leaves them as the next task needs them."""

    cells: Singles  # room for the columns and tables of eight patches
    scores: Singles  # (N,): a track's coupling to the patch that is being grown; otherwise 0
    marks: Indices  # (N + 1,): a track's row in the patch that is being filled; otherwise `_OUTSIDE`
    queue: Indices  # (N + 1,): the candidates for a patch, and then its measurements


def has_time_for_patches(clusters: Clusters, budget: Budget) -> bool:
    """Whether even the smallest patches are predicted to end within the time limit."""
    least = _LEAST_A_PAIR * clusters.weights.size
    return budget.deadline.fit(_WORK, least, time_shares.PATCHES_PLANNED) >= least


def refine(clusters: Clusters, scaled: Floats, weak: float, effort: float, budget: Budget, beliefs: Beliefs) -> Patched:
    """Replace BP's pair and miss probabilities in `beliefs` by those of patches, as large as effort and time allow.

    Clusters that were swept, or for which BP has a proven error, are left alone. The result is not yet consistent.

    Args:
        scaled: (E + tracks,): BP's scaled weight of each pair, and then of each track's miss.
        weak: the strength up to which a pair is left to BP.
    """
    tracks, pairs, nodes = clusters.bounds[TRACKS], clusters.weights.size, clusters.optional.size
    budget.pay(_AROUND, pairs)
    strong = Strong(np.empty(nodes + 1, np.int32), np.empty(2 * pairs + 1, LINK), np.empty(nodes), np.empty(pairs))[:]
    allowances = effort * _OPERATIONS_A_TRACK * np.maximum(clusters.track_counts(), _FEWEST_TRACKS)
    total, memory = budget.limits.max_operations / 2, float(budget.limits.max_table_bytes)

    def choose(ceilings: Floats) -> Records:
        sized = np.zeros(clusters.size, SIZED)
        limits = PatchLimits(allowances, ceilings, total, memory)
        select(clusters[:], beliefs[:], scaled, weak, limits[:], strong, sized)
        return sized

    sized = choose(np.full(clusters.size, math.inf))
    wanted = float(sized["cost"].sum())
    if (room := budget.deadline.fit(_WORK, wanted, time_shares.PATCHES_PLANNED)) < wanted:
        sized = choose(sized["cost"] * (room / wanted))
    patched = Patched(beliefs.pairs.copy(), beliefs.pairs.copy(), sized["neighbours"], float(sized["cost"].sum()))
    cells, tables = int(sized["cells"].max()) + LINE, SharedTables(budget)
    given = _Given(clusters.bounds, clusters.starts, scaled, sized)
    spaces: list[_Space] = []  # those that no task is using

    def solve_range(first: int, last: int) -> None:
        with tables.holding(4 * (cells + 3 * nodes)):
            try:
                space = spaces.pop()
            except IndexError:
                marks, queue = np.full(nodes + 1, _OUTSIDE, np.int32), np.empty(nodes + 1, np.int32)
                space = _Space(np.empty(cells, np.float32), np.zeros(nodes, np.float32), marks, queue)
            _refine(given[:], strong, first, last, space[:], beliefs[:], patched.rough, budget.meter)
            spaces.append(space)

    cuts = []
    if patched.operations > _TASK:
        spent = np.concatenate([[0], np.cumsum(sized["cost"])])
        cuts = np.unique(np.interp(np.arange(_TASK, spent[-1], _TASK), spent, tracks) // LANES * LANES).tolist()
    with budget.deadline.attempt(time_shares.PATCHES_CUT_OFF, _WORK, patched.operations) as attempt:
        budget.run([partial(solve_range, *ends) for ends in pairwise([0, *map(int, cuts), int(tracks[-1])])])
    beliefs.figures["stage"][patched.sizes > 0] = REFINED_BP
    # If the time cut the patches off, some tracks still have BP's answer, whose error is unknown.
    return patched._replace(sizes=0 * patched.sizes) if attempt.was_cut else patched


@kernel
def _refine(
    packed_given: Packed,
    packed_strong: Packed,
    first: int,
    last: int,
    packed_space: Packed,
    packed_beliefs: Packed,
    rough: Floats,
    meter: Integers,
) -> None:
    """Solve the patches of the tracks from `first` up to `last`, eight at a time.

    Fills those tracks' pair and miss probabilities in the beliefs, and their pairs in `rough` from patches of about
    half the size.
    """
    bounds, starts, scaled, sized = _Given(*packed_given)
    cells, scores, marks, queue = _Space(*packed_space)
    strong, beliefs = Strong(*packed_strong), Beliefs(*packed_beliefs)
    members = np.empty(LANES * (MAX_NEIGHBOURS + 2), np.int32)  # each lane's list from `_grow`, interleaved
    for cluster in range(sized.size):
        low, high = max(signed(bounds[TRACKS, cluster]), first), min(signed(bounds[TRACKS, cluster + 1]), last)
        max_size, widest = sized[cluster]["neighbours"], sized[cluster]["widest"]
        if low >= high or not max_size:
            continue
        cost = int(LANES * sized[cluster]["cost"] / (bounds[TRACKS, cluster + 1] - bounds[TRACKS, cluster]))
        stride, start = (max_size + SPARE_ROWS) * LANES, to_line(cells)
        middle = start + (max_size + 1) * (widest + 1) * stride
        patches = Patches(cells[start:middle], cells[middle:], stride, widest + 1)
        blank_columns(patches.columns, signed(0), middle - start, stride)
        weights = np.empty((widest + 1) * LANES, np.float32)
        for centre in range(low, high, LANES):
            if spend(meter, cost):
                return
            lanes = min(high - centre, LANES)
            for lane in range(lanes):
                _grow(strong.starts, strong.links, centre + lane, max_size, scores, queue, members[lane::LANES])
            for size, pairs in (
                (max_size // 2 + 1 if max_size > MIN_NEIGHBOURS else 0, rough),
                (max_size, beliefs.pairs),
            ):
                if not size:
                    continue
                own = shared = 0
                for lane in range(lanes):
                    used = _fill(strong, members[lane::LANES], size, lane, marks, queue, patches)
                    own, shared = max(own, used[0]), max(shared, used[1])
                solve_lanes(patches, size, own, shared, weights)
                for lane in range(lanes):
                    track = centre + lane
                    missed = _write(starts, strong, scaled, track, weights[lane::LANES], pairs)
                    if missed < 0:  # BP's answer stays
                        rough[starts[track]] = _FAILED
                    elif size == max_size:
                        beliefs.left_out[track] = missed


@leaf
def _grow(
    starts: Indices, links: Records, centre: int, size: int, scores: Singles, candidates: Indices, members: Indices
) -> None:
    """Choose up to `size` neighbours for `centre`, always adding the track that is most strongly coupled to the patch.

    Fills `members` with the number of tracks, then the centre, and then the neighbours in the order of their choice.
    `starts` and `links` are those of `Strong`. `scores` and `candidates` are working space: a track's score is its
    coupling while it is a candidate, minus infinity while it is a member, and 0 before and afterwards.
    """
    track, coupling, count, held = unsigned(centre), np.float32(1), unsigned(0), 0
    while True:
        held += 1
        members[held], scores[track] = track, -math.inf
        if held > size:
            break
        for link in range(unsigned(starts[track]), unsigned(starts[track + unsigned(1)])):
            node, strength = links[link]["node"], coupling * links[link]["strength"]
            for twin in range(unsigned(starts[node]), unsigned(starts[node + np.uint32(1)])):
                other = candidates[count] = links[twin]["node"]
                count += unsigned(scores[other] == 0)
                scores[other] += strength * links[twin]["strength"] + np.float32(FAINT)
        if not count:
            break
        best = 0  # the score's bits above the index: positive singles are ordered as their bits are
        for index in range(count):
            best = max(
                best, signed(np.float32(scores[unsigned(candidates[index])]).view(np.int32)) << 32 | signed(index)
            )
        choice, count = unsigned(best & 0xFFFFFFFF), count - unsigned(1)
        track, candidates[choice] = unsigned(candidates[choice]), candidates[count]
        # A neighbour passes on its coupling to the power 3/4. On the paper's grids 0.7 to 1 did best.
        coupling = np.sqrt(min(scores[track], np.float32(1)))
        coupling *= np.sqrt(coupling)
    members[0] = held
    for index in range(count):
        scores[unsigned(candidates[index])] = 0
    for place in range(1, held + 1):
        scores[unsigned(members[place])] = 0


@leaf
def _fill(
    strong: Strong, members: Indices, size: int, lane: int, marks: Indices, nodes: Indices, patches: Patches
) -> tuple[int, int]:
    """Write the patch of the centre and the first `size` neighbours in `members` into one lane of the columns.

    Returns the number of the centre's measurements, and the number of other measurements that several neighbours share.
    `marks` and `nodes` are working space.
    """
    (starts, links, rest, _), (columns, _, stride, others) = strong, patches
    held, count = min(signed(members[0]), size + 1), unsigned(0)
    for place in range(held):
        track = unsigned(members[place + 1])
        marks[track] = _CENTRE + place
        columns[unsigned((_CENTRE + place) * LANES + lane)] = max(rest[track], FAINT)
        for link in range(unsigned(starts[track]), unsigned(starts[track + unsigned(1)])):
            node = nodes[count] = links[link]["node"]
            count += unsigned(marks[node])  # a measurement's mark is 1 until it is listed, so it is listed once
            marks[node] = 0
    own, shared = signed(starts[members[1] + 1] - starts[members[1]]), 0
    for index in range(signed(count)):
        node = np.uint32(nodes[unsigned(index)])
        marks[node] = 1
        column = unsigned((1 + index if index < own else others + shared) * stride + lane)
        clutter, inside, row = np.float32(rest[node]), 0, unsigned(0)
        for link in range(unsigned(starts[node]), unsigned(starts[node + np.uint32(1)])):
            mark = marks[links[link]["node"]]
            columns[column + unsigned(mark * LANES)] = links[link]["weight"]
            clutter += links[link]["belief"] * np.float32(mark == _OUTSIDE)
            inside, row = inside + (mark != _OUTSIDE), max(row, unsigned(mark * LANES))
        if index >= own and inside == 1:  # only one neighbour can take it, so it joins that one's weight for none
            columns[row + unsigned(lane)] += columns[column + row] / max(clutter, np.float32(FAINT))
            columns[column + row] = 0
        else:
            columns[column + unsigned(CLUTTER)] = min(clutter, np.float32(_MOST_CLUTTER))
            shared += index >= own
    for place in range(held):
        marks[unsigned(members[place + 1])] = _OUTSIDE
    return own, shared


@leaf
def _write(starts: Indices, strong: Strong, scaled: Floats, track: int, weights: Singles, pairs: Floats) -> float:
    """Write the probabilities of the centre `track` into `pairs`, from its lane of the `weights` of `solve_lanes`.

    Returns its miss probability. If the patch's total weight is out of range, it writes nothing and returns -1.
    """
    first, whole = signed(strong.starts[track]), np.float64(weights[0])
    total = whole * strong.rest[track]
    for link in range(first, signed(strong.starts[track + 1])):
        total += np.float64(weights[unsigned(1 + link - first)]) * strong.links[unsigned(link)]["weight"]
    if not 1 < total < math.inf:
        return -1.0
    column, inverse = unsigned(0), 1 / total
    for pair in range(unsigned(starts[track]), unsigned(starts[track + 1])):
        is_strong = strong.weak[pair] < 0
        column += unsigned(is_strong)
        pairs[pair] = inverse * (weights[column] * scaled[pair] if is_strong else whole * strong.weak[pair])
    return float(whole * scaled[pairs.size + track] * inverse)
