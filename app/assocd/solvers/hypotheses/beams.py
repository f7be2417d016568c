"""A pair of beams through each cluster, one each way, and what they say together.

A beam loses a reading of the scene that costs early and pays late, and nothing in it shows that. The beam that comes
the other way meets the pay first.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers
from assocd.core.budget import Budget
from assocd.core.tables import SharedTables
from assocd.graph.clusters import Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.balance import Balance
from assocd.solvers.hypotheses.marginals import by_hypothesis, by_pair, distances, left_out
from assocd.solvers.hypotheses.route import decisive_order, look_ahead, plain_route
from assocd.solvers.hypotheses.sweep import SWEPT, sweep_lists
from assocd.solvers.sample.chains import seeds

# A probability's standard error is at most about half the root of the variance, so the first is four of those. The
# second is over the width, for moves that were never drawn. The third is on the error that the beams' distance implies.
_ERRORS, _UNSEEN, _APART = 2.0, 10.0, 1.5
# A power of the later tracks' shares. At 1, a set that is only ever taken whole would count for each of its members.
_HEDGE = 0.55
_VAGUE = 0.5  # past which the estimate is 1
_WANTED = 0.3  # a balanced share: readings that compete have about a half each


class Pooled(NamedTuple):
    """By chosen cluster, but for the first."""

    probabilities: Floats
    estimates: Floats
    variances: Floats  # about the share of one draw
    log_partitions: Floats  # NaN unless a beam cut nothing
    worth_widening: Flags  # (2, clusters): the better beam, or both where one may have lost a reading


class Beams:
    """`swept` and `pooled` are of the latest beam each way. `prices` are those of the balance."""

    pooled: Pooled

    def __init__(
        self,
        clusters: Clusters,
        lists: HypothesisLists,
        chosen: Integers,
        order: Indices,
        balanced: Balance,
        seed: int,
        budget: Budget,
    ) -> None:
        self._clusters, self._lists, self._chosen, self._budget = clusters, lists, chosen, budget
        self._tables = SharedTables(budget)
        self.prices, shares, tops = balanced
        self._demands = by_pair(clusters, lists, shares)
        order = decisive_order(clusters, chosen, order, self._demands, budget)
        gains = _HEDGE * np.log(np.maximum(self._demands, 1e-300))
        gains += self.prices[clusters.neighbours[: gains.size]]
        self._routes = [plain_route(clusters, lists, chosen, order, budget, backward) for backward in (False, True)]
        for route in self._routes:
            look_ahead(clusters, lists, chosen, route, tops, gains, True, budget)
        self._seeds, self._found = ~seeds(seed)[:2], np.zeros((2, shares.size))
        self.swept = np.zeros((2, chosen.size), SWEPT)

    def run(self, widths: Floats, total: float, events: Indices) -> None:
        """`widths` are by way and cluster, and 0 where a beam stays as it is. Each way draws half of the `events`.

        Call `pool` next. A beam that the time cuts off counts as one that reached no event.
        """
        halves = events.reshape(2, len(events) // 2, -1)
        ways = [way for way in range(2) if widths[way].any()]
        self._budget.run([partial(self._sweep, way, widths[way], total / len(ways), halves[way]) for way in ways])
        self._seeds = self._seeds * np.uint64(0x2545F4914F6CDD1D) + np.uint64(1)

    def lack_wanted_pair(self, probabilities: Floats) -> Flags:
        """The clusters in which the probabilities all but leave out a pair that has a good balanced share.

        Those shares hedge between readings that compete, so they show one that a sampler never entered.
        """
        return np.asarray(left_out(self._clusters, self._lists, self._chosen, self._demands, probabilities) > _WANTED)

    def _sweep(self, way: int, widths: Floats, total: float, events: Indices) -> None:
        which, found = np.flatnonzero(widths), self._found[way]
        given = self._clusters, self._lists, self._routes[way], self._chosen[which], widths[which], math.inf, found
        self.swept[way, which] = sweep_lists(
            *given, self._budget, total=total, seed=self._seeds[way], events=events, tables=self._tables
        )

    def pool(self) -> None:
        clusters, lists, chosen, found = self._clusters, self._lists, self._chosen, self._found
        self._budget.check()
        logs, variances, widths = (self.swept[name] for name in ("log_partition", "variance", "width"))
        whole, reached = (self.swept["cut"] == -math.inf) & ~np.isnan(logs), logs > -math.inf
        proven = whole.any(axis=0)
        # Among enormous weights the draws are all but certain, and their variance shows nothing of what was cut.
        sound = reached.all(axis=0) & (self.swept["cut"] < logs).any(axis=0)
        # Each counts for the weight that it found, and for its precision. One that cut nothing is simply right.
        own = _ERRORS * np.sqrt(variances) + _UNSEEN / widths
        scores = np.where(reached & (whole | ~proven), logs - 2 * np.log(own), -1e300)
        weights = np.exp(scores - scores.max(axis=0))
        weights /= weights.sum(axis=0)
        probabilities = sum(found[way] * by_hypothesis(clusters, lists, chosen, weights[way]) for way in range(2))

        apart, variance = distances(clusters, lists, chosen, *found), (weights**2 * variances).sum(axis=0)
        at_odds = (apart > own.sum(axis=0)) | ~sound
        estimates = _ERRORS * np.sqrt(variance) + _UNSEEN / widths.max(axis=0)
        # Where one is far the noisier, their distance says little of the other.
        estimates = np.maximum(estimates, apart * np.where(at_odds, 1, _APART * weights.min(axis=0)))
        lacking = self.lack_wanted_pair(probabilities)
        estimates = np.maximum(estimates, lacking * own.max(axis=0))
        self.pooled = Pooled(
            np.minimum(probabilities, 1.0),
            np.where(proven, 0, np.where(sound & (estimates < _VAGUE), estimates, 1)),
            np.where(proven, 0, np.where(at_odds, 1, variance)),
            np.fmax(*np.where(whole, logs, math.nan)),
            (np.arange(2)[:, None] == weights.argmax(axis=0)) | at_odds | lacking,
        )
