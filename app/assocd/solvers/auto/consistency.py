"""Make marginals consistent, so that each track's and each measurement's probabilities sum to 1.

Each track has its own patch or blend, so a measurement's probabilities need not sum to 1 beforehand. There are two
steps.

*Fitting* is iterative proportional fitting, which moves toward the nearest consistent marginals in relative entropy.
Each measurement's factor is a Newton step that allows for its tracks being normalised again, because plain fitting
crawls when beliefs are near 0 and 1.

*Carrying* moves what the fitting leaves over along a spanning forest of the likeliest options. No unlikely option has
to grow, so a tiny miss probability stays tiny.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.assignment import FREE
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, pair_range, slots_of
from assocd.graph.layout import Layout
from assocd.graph.matching import small_work
from assocd.graph.splitting import find_root
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend

_SWEEPS = 300  # the most passes of fitting over a cluster's measurements
_EARLY, _OVERSHOOT = 30, 1.5  # in so many first passes, each Newton step is lengthened by this factor
_RESCALE = 8  # passes between normalising the tracks
_ROUNDS = 200  # the most rounds of carrying
_LEAST = 3  # rounds of carrying that very heavy weights get even when the time is up
_CLOSE = 1e-13  # a sum that is this near to 1 is settled
_STUCK = 1e-10  # a cluster is stuck if a measurement's sum ends further than this from 1
_RESCUES = (1, 0.01), (0, 1)  # for a stuck cluster, in turn: the weights of its marginals so far, and of its best event
_TINY = 1e-9  # a miss or clutter probability below this may at most double in the fitting
_OCTAVES = 48  # options are sorted by powers of 2; those below 2**-_OCTAVES count as alike
_KEPT = 2.0**-20  # the share of a probability that stays, when carrying asks for more than it has
_SPENT = 1e-200  # a probability below this gives no more, or a track that cannot be missed would end with a sum of 0
_FITTING, _CARRYING = 8, 25  # operations for each pair, in one pass of fitting and in one round of carrying


class _Forest(NamedTuple):
    """A spanning forest of a cluster's likeliest options.

    An *option* below E is a pair, which joins its two nodes. Option E + v is node v being left out, which joins v to
    an extra node, the *ground*. That has the number N, and can take up any excess.
    """

    heads: Indices  # (_OCTAVES,): the first option in each octave's linked list, or -1
    following: Indices  # (E + N + 1,): the next option in the same list, or -1
    roots: Indices  # (N + 1,): a node's parent, for union-find
    degrees: Indices  # (N + 1,): the number of a node's options in the forest
    links: Indices  # (N + 1,): the exclusive or of those options, which for a leaf is its only one
    excess: Floats  # (N + 1,): the sum of a node's probabilities, less 1


def reconcile(layout: Layout, chosen: Flags, residual: float, time: float, budget: Budget) -> None:
    """Make the beliefs of the `chosen` clusters consistent, in place.

    If a cluster is stuck, a hundredth of its best event is mixed in, and it is fitted again. If it is stuck even then,
    that event becomes its answer. The caller allows for how far the answer moved in its error estimate.

    Args:
        chosen: (C,): whether to fit each cluster.
        residual: fitting stops when carrying the rest would move a probability by about this much.
        time: the share of the time left that each fit may take. One that is cut off leaves more to carry.
    """
    clusters, beliefs, left_over = layout.clusters, layout.beliefs, np.zeros(layout.clusters.size)
    with budget.deadline.attempt(time) as attempt:
        _fit(clusters[:], beliefs[:], chosen, residual, left_over, budget.meter)
    # Patches can contradict one another with certainty, and leave nothing to scale. A little of the best event, which
    # is consistent, gives the fitting somewhere to go. What that still leaves over is shed into misses, where allowed.
    for kept, added in _RESCUES:
        if not (is_stuck := left_over > _STUCK).any():
            return
        is_found = False
        if not attempt.was_cut:
            with budget.deadline.attempt(time) as attempt:
                is_found = layout.best.find(np.flatnonzero(is_stuck), small_work(clusters), budget)
        if is_found:
            _mix_in_best_event(layout, is_stuck, kept, added)
        with budget.deadline.attempt(time):
            _fit(clusters[:], beliefs[:], chosen & is_found, residual, left_over, budget.meter)


def _mix_in_best_event(layout: Layout, chosen: Flags, kept: float, added: float) -> None:
    """Set the beliefs of the `chosen` clusters to `kept` times themselves, plus `added` times the best event."""
    clusters, beliefs, mates = layout.clusters, layout.beliefs, layout.best.matching.mates
    nodes = clusters.by_node(chosen)
    beliefs.pairs[chosen.repeat(clusters.pair_counts())] *= kept
    beliefs.left_out[nodes] *= kept
    pairs = np.where(nodes, mates, FREE)[: clusters.bounds[TRACKS, -1]]
    beliefs.pairs[pairs[pairs != FREE]] += added
    beliefs.left_out[nodes & (mates == FREE)] += added


@kernel
def _fit(
    packed_clusters: Packed,
    packed_beliefs: Packed,
    chosen: Flags,
    residual: float,
    left_over: Floats,
    meter: Integers,
) -> None:
    """Fit the `chosen` clusters in place, and write to `left_over` (C,) how far a measurement's sum still is from 1.

    A cluster whose `left_over` comes in above `_STUCK`, whether chosen or not, is given to `_shed` if it is still
    stuck.
    """
    clusters, beliefs = Clusters(*packed_clusters), Beliefs(*packed_beliefs)
    pairs, left_out, _ = beliefs
    size = left_out.size + 1
    ceilings = np.empty(size)
    forest = _Forest(
        np.empty(_OCTAVES, np.int32),
        np.empty(pairs.size + size, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(size, np.int32),
        np.empty(size),
    )
    for cluster in range(chosen.size):
        was_stuck = left_over[cluster] > _STUCK
        if chosen[cluster]:
            _fit_cluster(clusters, cluster, beliefs, residual, ceilings, forest, meter)
        if was_stuck and _left_over(clusters, cluster, beliefs) > _STUCK:
            _shed(clusters, cluster, beliefs)
        if was_stuck or chosen[cluster]:
            left_over[cluster] = _left_over(clusters, cluster, beliefs)


@leaf
def _fit_cluster(
    clusters: Clusters,
    cluster: int,
    beliefs: Beliefs,
    residual: float,
    ceilings: Floats,
    forest: _Forest,
    meter: Integers,
) -> None:
    """Fit one cluster, and then carry what is left over. `ceilings` (N,) and the `forest` are working space."""
    left_out, totals = beliefs.left_out, forest.excess
    first, last = pair_range(clusters, cluster)
    low, high = clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]
    _guess_clutter(clusters, cluster, beliefs)
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            ceilings[node] = 2 * left_out[node] if left_out[node] < _TINY else 1.0
    for sweep in range(_SWEEPS):
        if spend(meter, _FITTING * (last - first)) and sweep:
            break
        if sweep % _RESCALE == 0:
            _normalise_tracks(clusters, cluster, beliefs, totals)
        # What is left after the early sweeps lies in slow directions, which more overshoot speeds up.
        unsettled, overshoot = 0.0, _OVERSHOOT if sweep < _EARLY else 2 - 20 / sweep**1.1
        for node in range(low, high):
            excess = _fit_measurement(clusters, signed(node), overshoot, beliefs, totals)
            # An excess that is small beside the measurement's clutter probability is absorbed by it, so is not counted.
            unsettled += excess if excess > residual * left_out[node] else 0.0
        if unsettled < residual:
            break
    _normalise_tracks(clusters, cluster, beliefs, totals)
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            left_out[node] = min(left_out[node], ceilings[node])
    for rounds in range(_ROUNDS):
        # Weights so heavy that a miss is all but impossible are worth some rounds even when the time is up.
        is_late = spend(meter, _CARRYING * (last - first))
        if is_late and (rounds >= _LEAST or clusters.max_weights[0, cluster] < 1 / _TINY):
            _normalise_tracks(clusters, cluster, beliefs, totals)
            _shed(clusters, cluster, beliefs)
            break
        _span(clusters, cluster, beliefs, forest)
        if _carry(clusters, cluster, beliefs, forest):
            break
    _normalise_tracks(clusters, cluster, beliefs, totals)


@leaf
def _left_over(clusters: Clusters, cluster: int, beliefs: Beliefs) -> float:
    """Return the largest distance from 1 of the sum of a measurement's probabilities."""
    worst = 0.0
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        worst = max(worst, abs(_rest(clusters, signed(node), beliefs.pairs) - beliefs.left_out[node]))
    return worst


@leaf
def _rest(clusters: Clusters, measurement: int, pairs: Floats) -> float:
    """Return 1 less the probabilities of a measurement's pairs."""
    rest = 1.0
    for slot in range(clusters.starts[measurement], clusters.starts[measurement + 1]):
        rest -= pairs[clusters.twins[slot]]
    return rest


@leaf
def _shed(clusters: Clusters, cluster: int, beliefs: Beliefs) -> None:
    """Settle the measurements in one crude pass.

    Where a measurement's pairs sum to over 1, the tracks that may be missed move their part of the excess to their
    miss. Where they sum to less, the rest becomes its clutter probability, if it may be clutter.
    """
    pairs, left_out, _ = beliefs
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        rest = _rest(clusters, signed(node), pairs)
        left_out[node] = max(rest, 0.0) * clusters.optional[node]
        for slot in range(clusters.starts[node], clusters.starts[node + (rest < 0)]):
            pair, track = clusters.twins[slot], clusters.neighbours[slot]
            given = pairs[pair] * rest / (rest - 1) * clusters.optional[track]
            pairs[pair], left_out[track] = pairs[pair] - given, left_out[track] + given


@leaf
def _guess_clutter(clusters: Clusters, cluster: int, beliefs: Beliefs) -> None:
    """Start each clutter probability at what the tracks leave of its measurement, within a factor of 2 of its value.

    What the tracks leave is the better estimate of a large clutter probability, and BP's is the better of a small one.
    """
    left_out = beliefs.left_out
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        rest = _rest(clusters, signed(node), beliefs.pairs)
        left_out[node] = min(max(rest, left_out[node] / 2), left_out[node] * 2)


@leaf
def _normalise_tracks(clusters: Clusters, cluster: int, beliefs: Beliefs, totals: Floats) -> None:
    """Scale each track's probabilities to sum to 1, and set its entry in `totals` to 1."""
    for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        total = beliefs.left_out[track]
        for pair in slots_of(clusters, signed(track)):
            total += beliefs.pairs[pair]
        factor, totals[track] = 1 / total, 1.0
        beliefs.left_out[track] *= factor
        for pair in slots_of(clusters, signed(track)):
            beliefs.pairs[pair] *= factor


@inner_leaf
def _fit_measurement(clusters: Clusters, node: int, overshoot: float, beliefs: Beliefs, totals: Floats) -> float:
    """Rescale one measurement's probabilities toward a sum of 1. Returns how far that sum was from 1.

    `totals` holds each track's sum, and is kept up to date. `overshoot` multiplies the Newton step.
    """
    excess, slope = beliefs.left_out[node] - 1, beliefs.left_out[node]
    for slot in range(unsigned(clusters.starts[node]), unsigned(clusters.starts[node + 1])):
        share = beliefs.pairs[unsigned(clusters.twins[slot])] / totals[unsigned(clusters.neighbours[slot])]
        excess, slope = excess + share, slope + share * (1 - share)
    change = min(max(-overshoot * excess / (slope + abs(excess) + 1e-12), -0.5), 1.0)
    beliefs.left_out[node] *= 1 + change
    for slot in range(unsigned(clusters.starts[node]), unsigned(clusters.starts[node + 1])):
        pair, track = unsigned(clusters.twins[slot]), unsigned(clusters.neighbours[slot])
        # The floor keeps cancellation from taking a total below its own part.
        totals[track] = max(totals[track] + change * beliefs.pairs[pair], beliefs.pairs[pair] * (1 + change), 1e-300)
        beliefs.pairs[pair] *= 1 + change
    return float(abs(excess))


@leaf
def _ends(clusters: Clusters, option: int) -> tuple[int, int]:
    """Return the two nodes that an option joins."""
    if option >= clusters.weights.size:
        return option - clusters.weights.size, clusters.optional.size
    return signed(clusters.neighbours[clusters.twins[option]]), signed(clusters.neighbours[option])


@leaf
def _file(option: int, probability: float, forest: _Forest) -> None:
    """Add an option to the list of its probability's octave, unless that probability is 0."""
    octave = min(max(1023 - int(np.float64(probability).view(np.int64) >> 52), 0), _OCTAVES - 1)
    if probability > 0:
        forest.following[option], forest.heads[octave] = forest.heads[octave], option


@leaf
def _span(clusters: Clusters, cluster: int, beliefs: Beliefs, forest: _Forest) -> None:
    """Fill the `forest` by Kruskal's method, the likeliest options first to within a factor of 2, and each `excess`."""
    heads, following, roots, degrees, links, excess = forest
    ground = clusters.optional.size
    for octave in range(_OCTAVES):
        heads[octave] = -1
    roots[ground], degrees[ground], links[ground], excess[ground] = ground, 0, 0, 0.0
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            roots[node], degrees[node], links[node], excess[node] = node, 0, 0, beliefs.left_out[node] - 1
            _file(beliefs.pairs.size + node, beliefs.left_out[node], forest)
    first, last = pair_range(clusters, cluster)
    for pair in range(first, last):
        _file(pair, beliefs.pairs[pair], forest)
        for node in _ends(clusters, pair):
            excess[node] += beliefs.pairs[pair]
    for octave in range(_OCTAVES):
        option = signed(heads[octave])
        while option >= 0:
            one, other = _ends(clusters, option)
            first, second = find_root(roots, one), find_root(roots, other)
            if first != second:
                roots[min(first, second)] = max(first, second)
                for node in (one, other):
                    degrees[node], links[node] = degrees[node] + 1, links[node] ^ option
            option = signed(following[option])


@leaf
def _carry(clusters: Clusters, cluster: int, beliefs: Beliefs, forest: _Forest) -> bool:
    """From the forest's leaves inward, take each node's excess off its one remaining option, in the beliefs.

    That changes the excess of the node at the option's other end. Returns whether every option had enough to give.
    """
    degrees, links, excess = forest.degrees, forest.links, forest.excess
    settled = True
    for side in range(2):
        for start in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            node = signed(start)
            while node < clusters.optional.size and degrees[node] == 1:
                option = signed(links[node])
                one, other = _ends(clusters, option)
                values, index = (beliefs.pairs, option) if option < beliefs.pairs.size else (beliefs.left_out, one)
                spare = values[index] * (1 - _KEPT) if values[index] > _SPENT else 0.0
                taken = min(excess[node], spare) if abs(excess[node]) > _CLOSE else 0.0
                settled &= excess[node] - taken <= _CLOSE
                values[index] -= taken
                degrees[node], node = 0, one + other - node
                degrees[node], links[node], excess[node] = degrees[node] - 1, links[node] ^ option, excess[node] - taken
    return settled
