"""A pair of beams through each cluster, one each way, and what they say together.

A beam loses a reading of the scene that costs early and pays late, and nothing in it shows that. The beam that comes
the other way meets the pay first.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers
from assocd.core.budget import Budget
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import Clusters
from assocd.solvers.hypotheses.balance import balance
from assocd.solvers.hypotheses.marginals import by_hypothesis, by_pair, distances
from assocd.solvers.hypotheses.route import decisive_order, look_ahead, plain_route
from assocd.solvers.hypotheses.sweep import sweep
from assocd.solvers.sample.chains import seeds

# A probability's standard error is at most about half the root of the variance, so the first is four of those. The
# second is over the width, for moves that were never drawn. The third is on the error that the beams' distance implies.
_ERRORS, _UNSEEN, _APART = 2.0, 4.0, 1.5


class Pooled(NamedTuple):
    """By chosen cluster, but for the first."""

    probabilities: Floats
    estimates: Floats
    variances: Floats  # about the share of one draw
    log_partitions: Floats  # NaN unless a beam cut nothing
    widths: Floats
    operations: Floats


class Beams:
    """`pooled` holds the latest pair of each chosen cluster. `demands` are the pairs' balanced shares."""

    def __init__(
        self, clusters: Clusters, lists: Lists, chosen: Integers, order: Indices, seed: int, budget: Budget
    ) -> None:
        self._clusters, self._lists, self._chosen, self._budget = clusters, lists, chosen, budget
        self.prices, shares = balance(clusters, lists, chosen, budget)
        self.demands = by_pair(clusters, lists, shares)
        order = decisive_order(clusters, chosen, order, self.demands, budget)
        gains = np.log(np.maximum(self.demands, 1e-300)) + self.prices[clusters.neighbours[: self.demands.size]]
        self._routes = [plain_route(clusters, lists, chosen, order, budget, backward) for backward in (False, True)]
        for route in self._routes:
            look_ahead(clusters, lists, chosen, route, gains, True, budget)
        self._seeds = ~seeds(seed)[:2]
        self.pooled = Pooled(np.zeros(shares.size), *np.full((5, chosen.size), math.nan))

    def run(self, which: Integers, widths: Floats, total: float, events: Indices) -> None:
        """Each beam draws half of the `events`. A pair in which neither beam reaches an event replaces no other."""
        clusters, lists, chosen, budget = self._clusters, self._lists, self._chosen[which], self._budget
        budget.spend(200_000 + 20 * lists.logs.size)
        found, records = np.zeros((2, lists.logs.size)), {}

        def one(side: int) -> None:
            given = clusters, lists, self._routes[side], chosen, widths, math.inf, found[side], budget
            own = events[side * len(events) // 2 : (side + 1) * len(events) // 2]
            records[side] = sweep(*given, total=total / 2, seed=self._seeds[side], events=own)

        budget.run([partial(one, side) for side in range(2)])
        self._seeds = self._seeds * np.uint64(0x2545F4914F6CDD1D) + np.uint64(1)
        logs, variances, cut, operations = (
            np.array([records[0][name], records[1][name]])
            for name in ("log_partition", "variance", "cut", "operations")
        )
        whole, reached = ~cut & ~np.isnan(logs), logs > -math.inf
        # Each counts for the weight that it found, and for its precision. One that cut nothing is simply right.
        scores = np.where(reached & (whole | ~whole.any(axis=0)), logs - np.log(variances + 1 / widths), -1e300)
        weights = np.exp(scores - scores.max(axis=0))
        weights /= weights.sum(axis=0)

        apart, variance = distances(clusters, lists, chosen, *found), (weights**2 * variances).sum(axis=0)
        estimates = _ERRORS * np.sqrt(variance) + _UNSEEN / widths
        estimates = np.maximum(estimates, _APART * apart * np.sqrt(weights.prod(axis=0)))
        at_odds = apart > (_ERRORS * np.sqrt(variances) + _UNSEEN / widths).sum(axis=0)
        estimates = np.where(reached.all(axis=0), np.minimum(np.maximum(estimates, apart * at_odds), 1), 1)

        pooled = self.pooled
        fresh = reached.any(axis=0) | np.isnan(pooled.estimates[which])
        pooled.probabilities[:] *= 1 - by_hypothesis(clusters, lists, chosen, fresh)
        for side in range(2):
            pooled.probabilities[:] += found[side] * by_hypothesis(clusters, lists, chosen, weights[side])
        pooled.estimates[which[fresh]] = np.where(whole.any(axis=0), 0, estimates)[fresh]
        pooled.variances[which[fresh]] = np.where(reached.all(axis=0) & ~at_odds, variance, 1)[fresh]
        pooled.log_partitions[which] = np.fmax(*np.where(whole, logs, math.nan))
        pooled.widths[which], pooled.operations[which] = widths, operations.sum(axis=0)
