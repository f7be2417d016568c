"""The record that the stages share: the problem, and all that has been found out about it so far."""

import math
from dataclasses import dataclass

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.balance import Balance
from assocd.solvers.hypotheses.beams import Beams
from assocd.solvers.hypotheses.comparison import POOR, Sample, weigh
from assocd.solvers.hypotheses.route import narrow_order
from assocd.solvers.hypotheses.starts import NO_START
from assocd.solvers.sample.chains import CHAINS

# A cluster's allowance at effort 1, in operations: a fixed part, and so many for each pair and for each hypothesis.
ALLOWANCE, ALLOWANCE_PER_PAIR, ALLOWANCE_PER_HYPOTHESIS = 2e7, 2e3, 200
WORM_PER_TRACK = 5e5  # operations that the worm usually takes, for each track, to reach the default target
PREPARING = "preparing these hypotheses"  # names the task in the error of a time limit that is too short


@dataclass(slots=True)
class Progress:
    """The state of one solve, which each stage improves in place.

    Of the K chosen clusters, U are *unswept*: the exact sweep has not solved them. At first that is all of them. The
    balance, the beams and the worm work only on those.
    """

    # The problem.
    clusters: Clusters
    lists: HypothesisLists
    sensors: Integers | None  # the sensor of each measurement of the problem, if known
    options: Options
    budget: Budget
    goal: float  # the error to reach: `target_error`, but at most POOR, since a larger estimate says little
    order: Indices  # (N,): the tracks in an order that keeps few measurements open, as in `Route.order`

    # What the exact sweep has found.
    swept_probabilities: Floats  # (H,): 0 outside the clusters that it solved
    log_partitions: Floats  # (K,): NaN for an unswept cluster; minus infinity for one that has no joint event

    # The unswept clusters, and the best answer for them so far.
    unswept: Integers  # (U,): their numbers in `clusters`
    places: Integers  # (U,): their places among the K
    track_counts: Floats  # (U,)
    estimates: Floats  # (U,): of the largest error in a probability; infinite until beams have run
    probabilities: Floats  # (H,): the beams' or the worm's; 0 in other clusters, and until beams have run
    # (CHAINS, T): a joint event for each chain to start from, as a hypothesis for each track, or NO_START where none is
    # known. It has no columns until the balance has run.
    starts: Indices

    # What the approximate stages have found. Each keeps its default until its stage has run.
    balanced: Balance | None = None
    shares_can_answer: bool = False  # all may be missed or be clutter, so the balance's shares can be made consistent
    beams: Beams | None = None
    beams_were_cut: bool = False  # the time limit cut off a run of wider beams, so no other is begun
    worm: Sample | None = None
    worm_tolerance: float = 0.0  # the worm's answer is taken where its estimate is within this, even over better beams

    @classmethod
    def begin(
        cls,
        clusters: Clusters,
        lists: HypothesisLists,
        chosen: Integers,
        sensors: Integers | None,
        options: Options,
        budget: Budget,
    ) -> "Progress":
        """Order the tracks of the `chosen` clusters, and return the state in which none of them is solved."""
        with budget.deadline.required(PREPARING):
            order = narrow_order(clusters, chosen, budget)
        return cls(
            clusters,
            lists,
            sensors,
            options,
            budget,
            goal=min(options.target_error, POOR),
            order=order,
            swept_probabilities=np.zeros(lists.logs.size),
            log_partitions=np.full(chosen.size, math.nan),
            unswept=chosen,
            places=np.arange(chosen.size),
            track_counts=clusters.track_counts()[chosen],
            estimates=np.full(chosen.size, math.inf),
            probabilities=np.zeros(lists.logs.size),
            starts=np.empty((CHAINS, 0), np.int32),
        )

    @property
    def usual(self) -> float:
        """The operations in which the worm usually brings the unswept clusters to the default target."""
        return float(WORM_PER_TRACK * self.track_counts.sum())

    def allowances(self, multiple: float) -> Floats:
        """Return `multiple` times each unswept cluster's allowance, in operations: (U,)."""
        counts = np.diff(self.lists.firsts[self.clusters.bounds[TRACKS]])
        own = ALLOWANCE_PER_PAIR * self.clusters.pair_counts() + ALLOWANCE_PER_HYPOTHESIS * counts
        return np.asarray(multiple * (ALLOWANCE + own[self.unswept]))

    def have_event(self) -> Flags:
        """Flag the unswept clusters in which some joint event has been found: (U,). The balance must have run."""
        return np.asarray(self.starts[:, self.clusters.bounds[TRACKS, self.unswept]].max(axis=0) != NO_START)

    def are_answered(self) -> Flags:
        """Flag the unswept clusters that have an answer, however poor: (U,)."""
        return self.have_event() if self.beams else np.full(self.unswept.size, self.shares_can_answer)

    def has_answer(self) -> bool:
        """Whether the balance has run, and every unswept cluster has an answer."""
        return self.balanced is not None and bool(self.are_answered().all())

    def is_infeasible(self) -> bool:
        """Whether some cluster is proven to have no joint event."""
        logs = self.beams.pooled.log_partitions if self.beams else self.log_partitions
        return bool((logs == -math.inf).any())

    def choose_answer(self) -> None:
        """Set `probabilities` and `estimates` from the latest beams, and from the worm if it has run."""
        assert self.beams
        pooled = self.beams.pooled
        self.probabilities, self.estimates = pooled.probabilities, pooled.estimates
        if self.worm:
            self.budget.check()
            self.probabilities, self.estimates = weigh(
                self.clusters, self.lists, self.unswept, pooled, self.worm, self.worm_tolerance
            )
