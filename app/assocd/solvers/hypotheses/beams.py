"""Run a pair of beams through each cluster, one in each direction, and pool them into one answer with an estimate.

A beam can lose an explanation of the scene that is unlikely for its first tracks and likely for its last, and nothing
in the beam shows that. The beam from the other end meets the likely part first.

The estimate is 2 sqrt(V) + 10 / width, where V is the variance that the draws leave in the partition function, over its
square. It is raised to the whole distance between the two beams where that is more than their noise explains. It is 1
if either reached no event, or if each cut a move that by the balance might outweigh all that it found, as can happen
where log weights differ by thousands. A beam that cut nothing is exact, with an estimate of 0.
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
from assocd.solvers.hypotheses.sweep import SWEPT, Caps, Output, sweep_lists
from assocd.solvers.sample.chains import seeds

_ERRORS = 2.0  # times sqrt(V). A probability's standard error is at most about sqrt(V) / 2, so this is four of those
_UNSEEN = 10.0  # over the width: the part of the estimate that allows for moves which were never drawn
_APART = 1.5  # the estimate is at least this, times the beams' distance, times the smaller of their weights in the pool
# The power of a pair's share in the forecast of what its track gains. At 1, a set of measurements that is only ever
# taken whole would count once for each of them.
_HEDGE = 0.55
_VAGUE = 0.5  # an estimate of this or more is raised to 1
_WANTED = 0.3  # a pair with a larger share must not be left out: two explanations that compete have about 0.5 each


class Pooled(NamedTuple):
    """The answer of the two beams together."""

    probabilities: Floats  # (H,)
    estimates: Floats  # (K,): of the largest error in a probability
    variances: Floats  # (K,): V, which is about 1 / n for n effective draws; 1 where the beams are at odds
    log_partitions: Floats  # (K,): NaN unless a beam cut nothing
    worth_widening: Flags  # (2, K): the better beam, or both where one may have lost an explanation


class Beams:
    """The two beams through each chosen cluster. Way 0 goes forward through the tracks, and way 1 backward.

    Attributes:
        prices: (N,) those of the balance.
        swept: (2, K) a SWEPT for the latest beam each way.
        pooled: their answer, from the first call of `pool` on.
    """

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
        """Run new beams, the two ways side by side. Call `pool` next. A beam that the time cuts off reaches no event.

        Args:
            widths: (2, K) the moves to keep for each track, or 0 where the last beam is to stand.
            total: the operations after which the run is given up. The ways share them equally.
            events: (an even number, T) each way draws a joint event into half of the rows.
        """
        halves = events.reshape(2, len(events) // 2, -1)
        ways = [way for way in range(2) if widths[way].any()]
        self._budget.run([partial(self._sweep, way, widths[way], total / len(ways), halves[way]) for way in ways])
        self._seeds = self._seeds * np.uint64(0x2545F4914F6CDD1D) + np.uint64(1)

    def lack_wanted_pair(self, probabilities: Floats) -> Flags:
        """Flag the clusters where `probabilities` (H,) all but leave out a pair that has a large share: (K,).

        The shares hedge between explanations that compete, so they reveal one that a beam or a chain never entered.
        """
        return np.asarray(left_out(self._clusters, self._lists, self._chosen, self._demands, probabilities) > _WANTED)

    def _sweep(self, way: int, widths: Floats, total: float, events: Indices) -> None:
        which, route = np.flatnonzero(widths), self._routes[way]
        caps, output = Caps(widths[which], total=total), Output(self._found[way], events, self._seeds[way])
        self.swept[way, which] = sweep_lists(
            self._clusters, self._lists, route, self._chosen[which], caps, output, self._budget, self._tables
        )

    def pool(self) -> None:
        """Set `pooled` to a weighted mean of the latest beam each way, with the estimate that the module describes."""
        clusters, lists, chosen, found = self._clusters, self._lists, self._chosen, self._found
        self._budget.check()
        logs, variances, widths = (self.swept[name] for name in ("log_partition", "variance", "width"))
        whole, reached = (self.swept["cut"] == -math.inf) & ~np.isnan(logs), logs > -math.inf
        proven = whole.any(axis=0)
        # Where weights differ enormously the draws are all but certain, so their variance does not show what was cut.
        sound = reached.all(axis=0) & (self.swept["cut"] < logs).any(axis=0)
        # A beam's weight in the pool is its partition function over its squared error. One that cut nothing has all.
        own = _ERRORS * np.sqrt(variances) + _UNSEEN / widths
        scores = np.where(reached & (whole | ~proven), logs - 2 * np.log(own), -1e300)
        weights = np.exp(scores - scores.max(axis=0))
        weights /= weights.sum(axis=0)
        probabilities = sum(found[way] * by_hypothesis(clusters, lists, chosen, weights[way]) for way in range(2))

        apart, variance = distances(clusters, lists, chosen, *found), (weights**2 * variances).sum(axis=0)
        at_odds = (apart > own.sum(axis=0)) | ~sound
        estimates = _ERRORS * np.sqrt(variance) + _UNSEEN / widths.max(axis=0)
        # If one beam is far noisier than the other, their distance says little about the error of the better one.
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
