"""Set up the worm's chains on some clusters, and hold what they find."""

from functools import partial
from typing import Self

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers
from assocd.core.budget import Budget, Cost
from assocd.graph.assignment import FREE
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.layout import Layout
from assocd.graph.matching import Balance, try_matching
from assocd.solvers.sample import worm
from assocd.solvers.sample.chains import CHAINS, Chains
from assocd.solvers.sample.tables import TOGETHER, build_tables, moving_sides

_GROUPS = CHAINS // TOGETHER  # each group of chains is one task for a thread
_NEVER = 1 << 62  # as `first_marker`, it is past every option, so no joint event is counted
WORK = "worm"  # the name under which the clock learns the speed of this work
WARM_UP = 0.1  # the share of the chains' first run that is not counted
USUAL_STEPS = 12_000  # the steps for each track that usually reach the default target, however many tracks there are
MATCHING_SHARE = 0.25  # the share of the sampler's operations that each best assignment may take
# A step waits for memory in a large cluster, noticeably so past a few thousand tracks. Its cost grows by that of one
# plain step for every `_CACHED_PAIRS` pairs, up to `_SLOWEST` plain steps.
_CACHED_PAIRS, _SLOWEST = 12_000, 2.5
_STARTING = Cost(200_000, 100)  # setting the chains up, by the number of pairs


def step_cost(clusters: Clusters) -> float:
    """Return the operations of one step, judged by the cluster with the most pairs."""
    return worm.STEP * min(1 + int(clusters.pair_counts().max()) / _CACHED_PAIRS, _SLOWEST)


class Sampling:
    """The state of the worm's chains on some clusters. Make one with `start`, and run it through `chains`.

    Attributes:
        means: (E + N,): the sampled probability of each pair, and then that of each node being left out.
        variances: (E + N,): the variance of each of those means.
    """

    @classmethod
    def start(cls, layout: Layout, chosen: Integers, seed: int, operations: float, budget: Budget) -> Self | None:
        """Start chains on the `chosen` clusters. Returns None if a best assignment is too costly for the `operations`.

        The chains start from the best assignments under log weights that are jolted at random, one way and the opposite
        way. Two events of like weight then both occur, so that if no walk gets from one to the other, the spread shows
        it.
        """
        clusters, rng = layout.clusters, np.random.default_rng(seed)
        max_matching = MATCHING_SHARE * operations
        budget.pay(_STARTING, clusters.weights.size)
        if (balanced := layout.best.balance(chosen, max_matching, budget)) is None:
            return None
        logs = layout.best.matching.logs
        mates = []
        for _ in range(TOGETHER // 2):
            jolt = rng.uniform(-1, 1, logs.size)
            for jolted in (logs + jolt, logs - jolt):
                if (found := try_matching(clusters, chosen, jolted, max_matching, budget)) is None:
                    return None
                mates.append(found.mates)
        return cls(clusters, chosen, balanced, np.array(mates), rng.bit_generator.random_raw((_GROUPS, 1)), budget)

    def __init__(
        self, clusters: Clusters, chosen: Integers, balanced: Balance, mates: Indices, seeds: worm.Words, budget: Budget
    ) -> None:
        """Build the tables from the `balanced` shares, and put each chain at its start.

        `mates` (TOGETHER, N) holds a joint event for each chain of a group, as each node's slot or FREE. Every group
        starts from the same events. `seeds` (groups, 1) holds the state of each group's random generator.
        """
        self._clusters, self._chosen, self._budget = clusters, chosen, budget
        pairs, nodes, sides = clusters.weights.size, clusters.optional.size, moving_sides(clusters)
        self._first_marker = TOGETHER * (pairs + 2 * nodes)
        moves = clusters.by_node(sides == TRACKS)
        moves[clusters.bounds[MEASUREMENTS, 0] :] ^= True
        left_out = np.arange(pairs, pairs + nodes)
        # The option in each node's place at each start. A mover that is paired leaves a ghost in its own place.
        assigned = np.where(moves, left_out + nodes, np.minimum(mates, clusters.twins[mates]))
        starts = np.where(mates == FREE, left_out, assigned)
        owners = np.empty((_GROUPS, starts.size), np.uint32)
        owners[:] = TOGETHER * starts.T.ravel()
        self._visits = np.zeros((_GROUPS, pairs + 3 * nodes, TOGETHER), np.uint32)
        self._chains = np.zeros((_GROUPS, chosen.size, 2, TOGETHER), np.uint64)
        self._chains[:, :, worm.AIR] = self._first_marker + TOGETHER * clusters.bounds[1 - sides[chosen], chosen, None]
        tables = build_tables(clusters, chosen, sides, balanced.shares, balanced.own_shares)
        self._taken = np.zeros((_GROUPS, chosen.size), np.int64)
        groups = map(worm.Group, owners, self._visits.reshape(_GROUPS, -1), self._chains, seeds, self._taken)
        self._groups = [partial(worm.advance, clusters.bounds, chosen, tables[:], group[:]) for group in groups]
        # Until a chain comes to a joint event, the first start is all that is known.
        self.means = np.bincount(starts[0], minlength=pairs + nodes)[: pairs + nodes].astype(np.float64)
        self.variances = np.ones(pairs + nodes)

    def chains(self) -> Chains:
        """Return the `Chains` that run this sampler. Each counted run updates `means` and `variances`."""
        sizes = self._clusters.track_counts()[self._chosen]
        return Chains(self._advance, self._measure, self._taken, sizes, (WORK, step_cost(self._clusters)), self._budget)

    def _advance(self, group: int, steps: Integers, counted: bool) -> None:
        self._groups[group](steps, self._first_marker if counted else _NEVER, self._budget.meter)

    def _measure(self) -> Floats:
        errors = np.empty(self._chosen.size)
        worm.summarise(self._clusters[:], self._chosen, self._visits, self._chains, self.means, self.variances, errors)
        return errors
