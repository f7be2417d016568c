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

_GROUPS = CHAINS // TOGETHER
_NEVER = 1 << 62
WORK = "worm"  # its name for the clock
WARM_UP = 0.1  # the share of the chains' first run that is not counted
USUAL_STEPS = 12_000  # for each track, to reach the default target
_CACHED_PAIRS, _SLOWEST = 12_000, 2.5
_STARTING = Cost(200_000, 100)


def step_cost(clusters: Clusters) -> float:
    """The operations of a step, which waits longer for memory in a large cluster."""
    return worm.STEP * min(1 + int(clusters.pair_counts().max()) / _CACHED_PAIRS, _SLOWEST)


class Sampling:
    """`means` and `variances` are those of each pair, and then of each node's being left out."""

    @classmethod
    def start(cls, layout: Layout, chosen: Integers, seed: int, operations: float, budget: Budget) -> Self | None:
        """None if the best assignments alone would take more than the operations.

        The chains start from the best assignments under weights that are jolted one way and the opposite way. Two
        events of like weight then both occur, so that if no walk gets from one to the other, the spread shows it.
        """
        clusters, rng = layout.clusters, np.random.default_rng(seed)
        budget.pay(_STARTING, clusters.weights.size)
        if (balanced := layout.best.balance(chosen, operations / 4, budget)) is None:
            return None
        logs = layout.best.matching.logs
        mates = []
        for _ in range(TOGETHER // 2):
            jolt = rng.uniform(-1, 1, logs.size)
            for jolted in (logs + jolt, logs - jolt):
                if (found := try_matching(clusters, chosen, jolted, operations / 4, budget)) is None:
                    return None
                mates.append(found.mates)
        return cls(clusters, chosen, balanced, np.array(mates), rng.bit_generator.random_raw((_GROUPS, 1)), budget)

    def __init__(
        self, clusters: Clusters, chosen: Integers, balanced: Balance, mates: Indices, seeds: worm.Words, budget: Budget
    ) -> None:
        self._clusters, self._chosen, self._budget = clusters, chosen, budget
        pairs, nodes, sides = clusters.weights.size, clusters.optional.size, moving_sides(clusters)
        self._first_marker = TOGETHER * (pairs + 2 * nodes)
        moves = clusters.by_node(sides == TRACKS)
        moves[clusters.bounds[MEASUREMENTS, 0] :] ^= True
        left_out = np.arange(pairs, pairs + nodes)
        assigned = np.where(moves, left_out + nodes, np.minimum(mates, clusters.twins[mates]))
        starts = np.where(mates == FREE, left_out, assigned)
        owners = np.empty((_GROUPS, starts.size), np.uint32)
        owners[:] = TOGETHER * starts.T.ravel()
        self._visits = np.zeros((_GROUPS, pairs + 3 * nodes, TOGETHER), np.uint32)
        self._chains = np.zeros((_GROUPS, chosen.size, 2, TOGETHER), np.uint64)
        self._chains[:, :, worm.AIR] = self._first_marker + TOGETHER * clusters.bounds[1 - sides[chosen], chosen, None]
        tables = build_tables(clusters, chosen, sides, balanced.shares, balanced.own_shares)
        options, cells = (each.ravel().view(np.uint32) for each in tables)
        visits = self._visits.reshape(_GROUPS, -1)
        self._groups = [
            partial(worm.advance, clusters.bounds, chosen, options, cells, *own)
            for own in zip(owners, visits, self._chains, seeds)
        ]
        self._taken = np.zeros((_GROUPS, chosen.size), np.int64)
        # Until a chain comes to a joint event, the first start is all that is known.
        self.means = np.bincount(starts[0], minlength=pairs + nodes)[: pairs + nodes].astype(np.float64)
        self.variances = np.ones(pairs + nodes)

    def chains(self) -> Chains:
        sizes = self._clusters.track_counts()[self._chosen]
        return Chains(self._advance, self._measure, self._taken, sizes, (WORK, step_cost(self._clusters)), self._budget)

    def _advance(self, group: int, steps: Integers, counted: bool) -> None:
        self._groups[group](steps, self._first_marker if counted else _NEVER, self._taken[group], self._budget.meter)

    def _measure(self) -> Floats:
        errors = np.empty(self._chosen.size)
        worm.summarise(self._clusters[:], self._chosen, self._visits, self._chains, self.means, self.variances, errors)
        return errors
