"""Make marginals consistent: each track has its own patch or blend, so a measurement's shares need not sum to 1.

Iterative proportional fitting moves toward the nearest consistent marginals in relative entropy. Each measurement's
factor is a Newton step that allows for its tracks being normalised again, because plain fitting crawls when beliefs
are near 0 and 1. What it leaves over is carried along the likeliest options, so that no unlikely one has to grow.
"""

from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.assignment import FREE
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, pair_range, slots_of
from assocd.graph.layout import Layout
from assocd.graph.matching import small_work
from assocd.graph.splitting import find_root
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend

_LEAST, _EARLY, _SWEEPS, _ROUNDS, _RESCALE = 3, 30, 300, 200, 8
_CLOSE = 1e-13
_STUCK = 1e-10
_RESCUES = (1, 0.01), (0, 1)  # the weights of the marginals so far, and of the best event
_TINY = 1e-9  # a miss or clutter probability that fitting may not inflate
_OCTAVES = 48  # probabilities below 2 to the minus this count as alike
_KEPT = 2.0**-20  # of a probability that has less to give than is asked of it
_SPENT = 1e-200  # a probability that gives no more, or a track that cannot be missed would be left with a sum of 0
_FITTING, _CARRYING = 8, 25  # operations for a pair


class _Forest(NamedTuple):
    """An *option* is a pair or, from E on, a node's being left out, which joins the node to one more: the ground."""

    heads: Indices  # of each octave's list of options
    following: Indices
    roots: Indices  # (N + 1,): a union-find forest
    degrees: Indices
    links: Indices  # the exclusive or of a node's options in the forest, which for a leaf is its only one
    excess: Floats


def reconcile(layout: Layout, chosen: Flags, residual: float, time: float, budget: Budget) -> None:
    """Fit the `chosen` clusters. What is left to carry may move a probability by about `residual`.

    That is more if the fitting takes over this share of the `time` that is left.
    """
    clusters, beliefs, left_over = layout.clusters, layout.beliefs, np.zeros(layout.clusters.size)
    with budget.deadline.attempt(time) as attempt:
        _fit(clusters[:], beliefs[:], chosen, residual, left_over, budget.meter)
    # Patches can contradict one another with certainty, and leave nothing to scale. A little of the best event, which
    # is consistent, gives the fitting somewhere to go. Misses take up what is left, and failing that the event is all.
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
    clusters, beliefs, mates = layout.clusters, layout.beliefs, layout.best.matching.mates
    nodes = clusters.by_node(chosen)
    beliefs.pairs[chosen.repeat(clusters.pair_counts())] *= kept
    beliefs.left_out[nodes] *= kept
    pairs = np.where(nodes, mates, FREE)[: clusters.bounds[TRACKS, -1]]
    beliefs.pairs[pairs[pairs != FREE]] += added
    beliefs.left_out[nodes & (mates == FREE)] += added


@kernel
def _fit(graph: Any, blank: Any, chosen: Flags, residual: float, left_over: Floats, meter: Integers) -> None:
    """Fit the `chosen` clusters in place. `left_over` (C,) gets how far any measurement's sum then is from 1.

    A cluster that comes with too much left over, chosen or not, sheds whatever is left over at the end.
    """
    clusters, beliefs = Clusters(*graph), Beliefs(*blank)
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
    """`ceilings` (N,) and the `forest` are working space."""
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
        unsettled, overshoot = 0.0, 1.5 if sweep < _EARLY else 2 - 20 / sweep**1.1
        for node in range(low, high):
            excess = _fit_measurement(clusters, signed(node), overshoot, beliefs, totals)
            # Those that are small beside the clutter probability are not carried far, so do not add up.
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
    worst = 0.0
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        worst = max(worst, abs(_rest(clusters, signed(node), beliefs.pairs) - beliefs.left_out[node]))
    return worst


@leaf
def _rest(clusters: Clusters, measurement: int, pairs: Floats) -> float:
    rest = 1.0
    for slot in range(clusters.starts[measurement], clusters.starts[measurement + 1]):
        rest -= pairs[clusters.twins[slot]]
    return rest


@leaf
def _shed(clusters: Clusters, cluster: int, beliefs: Beliefs) -> None:
    """In one pass: tracks that may be missed give up what a measurement has too much, and clutter is the rest."""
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
    """What the tracks leave is the better estimate of a large clutter probability, and BP's of a small one."""
    left_out = beliefs.left_out
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        rest = _rest(clusters, signed(node), beliefs.pairs)
        left_out[node] = min(max(rest, left_out[node] / 2), left_out[node] * 2)


@leaf
def _normalise_tracks(clusters: Clusters, cluster: int, beliefs: Beliefs, totals: Floats) -> None:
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
    """Rescale one measurement's shares, keeping each track's total up to date. Returns how far their sum was from 1."""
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
    if option >= clusters.weights.size:
        return option - clusters.weights.size, clusters.optional.size
    return signed(clusters.neighbours[clusters.twins[option]]), signed(clusters.neighbours[option])


@leaf
def _file(option: int, probability: float, forest: _Forest) -> None:
    octave = min(max(1023 - int(np.float64(probability).view(np.int64) >> 52), 0), _OCTAVES - 1)
    if probability > 0:
        forest.following[option], forest.heads[octave] = forest.heads[octave], option


@leaf
def _span(clusters: Clusters, cluster: int, beliefs: Beliefs, forest: _Forest) -> None:
    """Kruskal's forest of the likeliest options, to within a factor of 2; and how far each node's sum is over 1."""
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
    """From the leaves in, settle each node through its last option. Returns whether every option had enough."""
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
