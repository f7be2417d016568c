"""Set up the worm's chains on some clusters of hypotheses, and sum up what they have visited."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed
from assocd.core.budget import Budget, Cost
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.groups import owners_of
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import kernel
from assocd.solvers.hypotheses import worm
from assocd.solvers.sample.chains import CHAINS, Chains, moments, seeds

WORK = "worm of lists"  # the name under which the clock learns the speed of this work
_MAX_PARTS = 8  # with more sensors than this, or than `max_table_bytes` has tables for, several share a part
_SETTLING = 0.2  # for each part, a track needs this share of the steps that `Chains` expects of a track of pairs
_STRIDE = 0.6  # the share of the predicted steps that are taken before the chains are measured again
_ALWAYS = 0.998  # a pair with a larger probability counts as never let go
_APART = 0.7  # if one chain's probability for a pair is further than this from the mean, the estimate is 1
_STARTING = Cost(200_000, 20)  # operations: fixed, and for each member and hypothesis


class Sampling:
    """The worm's tables and its chains, for the chosen clusters.

    Args:
        sensors: the sensor of each measurement of the problem. If None, parts are inferred from the hypotheses.
        prices: (N,) from the balance.
        starts: (CHAINS, T) an event for each chain. The chains change it in place.

    Attributes:
        sizes: (K,) the clusters' numbers of tracks, scaled to the steps that they need, for `Chains`.
    """

    def __init__(
        self,
        clusters: Clusters,
        lists: HypothesisLists,
        chosen: Integers,
        sensors: Integers | None,
        prices: Floats,
        starts: Indices,
        seed: int,
        budget: Budget,
    ) -> None:
        self._clusters, self._lists, self._chosen, self._budget = clusters, lists, chosen, budget
        count = lists.logs.size
        budget.pay(_STARTING, lists.members.size + count)
        affordable = budget.limits.max_table_bytes // (count * (worm.VIEW.itemsize + 16)) - 1
        parts = _parts(clusters, lists, sensors) % min(max(affordable, 1), _MAX_PARTS)
        kinds = int(parts.max()) + 2 if parts.any() else 1
        self._tables = worm.Tables(
            np.empty(lists.nodes.size + count * kinds, np.int32),
            np.empty((kinds, count), worm.VIEW),
            np.empty((kinds, count, 3), np.int32),
        )[:]
        worm.build_tables(clusters[:], lists[:], chosen, parts, prices, self._tables, budget.meter)
        budget.check()
        self._choices, self._seeds = starts, seeds(seed).reshape(-1, 1)
        self._visits = np.zeros((CHAINS, count), np.uint32)
        self._rounds, self._taken = np.zeros((2, CHAINS, chosen.size), np.int64)
        self.sizes = _SETTLING * kinds * clusters.track_counts()[chosen]

    def chains(self, probabilities: Floats) -> Chains:
        """Return the `Chains` that run the worm. Whenever they measure their spread, they fill `probabilities`."""
        measure = partial(self._measure, probabilities)
        return Chains(self._advance, measure, self._taken, self.sizes, (WORK, worm.STEP), self._budget, _STRIDE)

    def are_locked(self, probabilities: Floats) -> Flags:
        """Flag the clusters where a track never let go of a contested measurement, and has no way to do so: (K,).

        It has none if its list lacks the same hypothesis without that measurement, as in truncated lists, or if the
        measurement cannot be clutter. Several tracks may then have to change at once, which no walk does, so all chains
        can agree on a wrong answer. Clusters of one or two tracks are never flagged.
        """
        clusters, lists = self._clusters, self._lists
        pairs, owners = clusters.weights.size, owners_of(np.diff(lists.starts))
        shares = probabilities[owners]
        locked = np.bincount(lists.members, shares, pairs) > _ALWAYS
        locked &= np.diff(clusters.starts)[clusters.neighbours[:pairs]] > 1
        if (held := np.flatnonzero(locked[lists.members] & (shares > 0))).size:
            self._budget.check()
            # Hash each hypothesis as a sum of random tags, and look for the same sum without the locked measurement.
            tags = np.random.default_rng(0).integers(0, 2**64, clusters.optional.size, np.uint64)
            sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(tags[lists.nodes])])
            keys = np.diff(sums[lists.starts]) + tags[owners_of(np.diff(lists.firsts))]
            without, keys = keys[owners[held]] - tags[lists.nodes[held]], np.sort(keys)
            can_let_go = keys.take(keys.searchsorted(without), mode="clip") == without
            can_let_go &= clusters.optional[lists.nodes[held]]
            locked &= np.bincount(lists.members[held], shares[held] * can_let_go, pairs) < 0.5
        tracks = clusters.bounds[TRACKS]
        found = np.logical_or.reduceat(locked, clusters.starts[tracks[:-1]]) & (np.diff(tracks) > 2)
        return np.asarray(found[self._chosen])

    def _advance(self, chain: int, steps: Integers, counted: bool) -> None:
        own = worm.Chain(
            self._choices[chain], self._seeds[chain], self._visits[chain], self._rounds[chain], self._taken[chain]
        )
        worm.advance(self._clusters.bounds, self._tables, self._chosen, steps, counted, own[:], self._budget.meter)

    def _measure(self, probabilities: Floats) -> Floats:
        return _summarise(self._clusters[:], self._lists[:], self._chosen, self._visits, self._rounds, probabilities)


def _parts(clusters: Clusters, lists: HypothesisLists, sensors: Integers | None) -> Indices:
    """Give each measurement the number of its part: (N,).

    Any numbers would keep the worm correct. It is quick if no hypothesis holds two measurements of one part.
    """
    parts, tracks = np.zeros(clusters.optional.size, np.int32), clusters.bounds[TRACKS, -1]
    if sensors is None:
        _colour(lists[:], np.argsort(clusters.node_sources[tracks:], kind="stable") + tracks, parts)
    else:
        parts[tracks:] = np.unique(sensors[clusters.node_sources[tracks:]], return_inverse=True)[1]
    return parts


@kernel
def _colour(packed_lists: Packed, nodes: Integers, parts: Indices) -> None:
    """Fill `parts` by greedy colouring, which in effect recovers each measurement's sensor.

    Each of the `nodes` in turn gets the lowest number that no measurement in any of its hypotheses has yet.
    """
    lists = HypothesisLists(*packed_lists)
    latest, earlier = np.full(parts.size, -1), np.empty((lists.nodes.size, 2), np.int32)
    for hypothesis in range(lists.logs.size):
        for member in members(lists, hypothesis):
            earlier[member, 0], earlier[member, 1] = latest[lists.nodes[member]], hypothesis
            latest[lists.nodes[member]] = member
    taken = np.full(lists.logs.size, 0)
    for node in nodes:
        member, bits, part = latest[node], 0, 0
        while member >= 0:
            member, bits = earlier[member, 0], bits | taken[earlier[member, 1]]
        while part < _MAX_PARTS and bits >> part & 1:
            part += 1
        member, parts[node] = latest[node], part if part < _MAX_PARTS else node
        while member >= 0:
            taken[earlier[member, 1]] |= 1 << part
            member = earlier[member, 0]


@kernel
def _summarise(
    packed_clusters: Packed,
    packed_lists: Packed,
    chosen: Integers,
    visits: NDArray[np.uint32],
    rounds: Integers,
    probabilities: Floats,
) -> Floats:
    """Fill `probabilities` (H,) with the chains' mean, and return each cluster's largest standard error: (K,).

    That is the largest over its hypotheses, pairs and measurements. `visits` (CHAINS, H) and `rounds` (CHAINS, K) have
    a row for each `worm.Chain`.
    """
    clusters, lists = Clusters(*packed_clusters), HypothesisLists(*packed_lists)
    first_measurement, widest = clusters.bounds[MEASUREMENTS, 0], 0
    for track in range(first_measurement):
        widest = max(widest, clusters.starts[track + 1] - clusters.starts[track])
    by_pair = np.zeros((widest, CHAINS))  # for one track at a time
    by_measurement, values = np.zeros((clusters.optional.size - first_measurement, CHAINS)), np.empty(CHAINS)
    largest = np.empty(chosen.size)
    for index, cluster in enumerate(chosen):
        worst = 0.0
        for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            first = clusters.starts[track]
            for hypothesis in range(lists.firsts[track], lists.firsts[track + 1]):
                seen, probabilities[hypothesis] = np.uint32(0), 0.0
                for chain in range(CHAINS):
                    seen |= visits[chain, hypothesis]
                if not seen:
                    continue
                for chain in range(CHAINS):
                    values[chain] = visits[chain, hypothesis] / max(rounds[chain, index], 1)
                probabilities[hypothesis], variance = moments(values)
                worst = max(worst, variance)
                for member in members(lists, hypothesis):
                    for chain in range(CHAINS):
                        by_pair[lists.members[member] - first, chain] += values[chain]
            for pair in range(first, clusters.starts[track + 1]):
                sums = by_pair[pair - first]
                mean, variance = moments(sums)
                worst = max(worst, variance)
                for chain in range(CHAINS):
                    by_measurement[clusters.neighbours[pair] - first_measurement, chain] += sums[chain]
                    # A chain that is somewhere else entirely shows that they do not mix, but not how far off they are.
                    worst, sums[chain] = 1.0 if abs(sums[chain] - mean) > _APART else worst, 0.0
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            worst = max(worst, moments(by_measurement[node - first_measurement])[1])
        largest[index] = math.sqrt(worst)
    return largest
