"""Set up the worm's chains on some clusters, and hold what they find."""

from typing import Self

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.graph.assignment import FREE, Matching
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.matching import balance, try_matching
from assocd.solvers.sample import worm
from assocd.solvers.sample.chains import CHAINS, Chains, seeds

_JOLTS = 2


class Sampling:
    """`means` and `variances` are those of each pair, and then of each node's being left out."""

    @classmethod
    def start(cls, clusters: Clusters, chosen: Integers, seed: int, operations: float, budget: Budget) -> Self | None:
        """None if the best assignments alone would take more than the operations.

        The chains start from the best assignments under weights that are jolted one way and the opposite way. Two
        events of like weight then both occur, so that if no walk gets from one to the other, the spread shows it.
        """
        logs, rng = clusters.log_weights(), np.random.default_rng(seed)
        budget.spend(200_000 + 100 * logs.size)
        jolts = (sign * jolt for jolt in rng.uniform(-1, 1, (_JOLTS, logs.size)) for sign in (1, -1))
        matchings = []
        for jolt in (0.0, *jolts):
            if (found := try_matching(clusters, chosen, logs + jolt, operations / 4, budget)) is None:
                return None
            matchings.append(found)
        return cls(clusters, chosen, matchings, seed, operations / worm.STEP / CHAINS, budget)

    def __init__(
        self, clusters: Clusters, chosen: Integers, matchings: list[Matching], seed: int, longest: float, budget: Budget
    ) -> None:
        self._clusters, self._chosen, self._budget = clusters, chosen, budget
        tracks = np.arange(clusters.bounds[TRACKS, -1], dtype=np.int32)
        options = clusters.weights.size + tracks.size
        shares, own_shares, _ = balance(clusters, chosen, matchings[0], budget)
        tables = np.empty((options, 4), np.int32)
        worm.build_tables(clusters[:], chosen, shares, own_shares, tables)
        self._worm = worm.Worm(clusters.bounds, clusters.starts, chosen, tables, own_shares, max(longest, 1e6))[:]

        mates = np.array([each.mates[: tracks.size] for each in matchings[1:]])
        starts = tracks + np.where(mates == FREE, clusters.starts[: tracks.size], mates + 1)
        self._choices = np.tile(starts, (CHAINS // len(starts), 1))
        self._seeds = seeds(seed).reshape(-1, 1)
        self._visits = np.zeros((CHAINS, options), np.uint32)
        self._rows = np.zeros((CHAINS, chosen.size, 4), np.int64)
        self._taken = np.zeros((CHAINS, chosen.size), np.int64)
        self.means, self.variances = np.zeros((2, clusters.weights.size + clusters.optional.size))

    def chains(self) -> Chains:
        sizes = np.diff(self._clusters.bounds[TRACKS])[self._chosen].astype(np.float64)
        return Chains(self._advance, self._measure, self._taken, sizes, self._budget)

    def _advance(self, chain: int, steps: Integers, counted: bool) -> None:
        own = self._choices[chain], self._seeds[chain], self._visits[chain], self._rows[chain], self._taken[chain]
        worm.advance(self._worm, steps, counted, *own, self._budget.meter)

    def _measure(self) -> Floats:
        self._budget.spend(5 * self._visits.size)
        errors = worm.summarise(self._clusters[:], self._chosen, self._visits, self._rows, self.means, self.variances)
        return np.where(self._rows[:, :, worm.ABANDONED].any(axis=0), 1.0, errors)
