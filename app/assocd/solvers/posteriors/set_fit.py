"""The set fit: Gaussians for all tracks together, which may trade hypotheses where that sharpens them.

After Williams, "An efficient, variational approximation of the best fitting multi-Bernoulli filter", arXiv:1403.5022.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.errors import TooCostlyError
from assocd.core.problem import Problem
from assocd.core.result import EdgeProbabilities
from assocd.core.scene import LEAST_RIVALRY
from assocd.graph.groups import members_of, sums
from assocd.graph.layout import lay_out
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend
from assocd.solvers.posteriors.descent import Hypotheses, descend
from assocd.solvers.posteriors.mixtures import Mixtures, Posteriors, match_moments
from assocd.solvers.posteriors.modes import Modes

_FAINT = 1e-5  # a hypothesis that is less likely moves together with its track's miss
_BYTES_A_PAIR = 200
_POINTER, _MEND = "/multisensor/posterior", "gate more tightly, or leave posterior out"
_PREPARING = Cost(200_000, 100)
_RIVAL = 5  # operations for two tracks that share a measurement


class Rules(NamedTuple):
    """What the fit needs to know about the tracks, apart from their Gaussians."""

    classes: Integers  # (n,): only tracks of one class trade
    periods: Floats  # of the state's axes, or NO_PERIODS
    least_rivalry: float = LEAST_RIVALRY
    modes: Modes | None = None  # where tracks are mixtures


def fit_set(
    own: Posteriors,
    branches: Mixtures,
    missed: Flags,
    edges: EdgeProbabilities,
    rules: Rules,
    budget: Budget,
) -> Posteriors:
    """Fit the tracks together. `own` has each row's own moments, and is returned if no trade gains.

    A track's weights in `branches` sum to its existence. `missed` marks the branches that no measurement has updated.
    `edges` are in the order of their tracks.
    """
    budget.pay(_PREPARING, edges.tracks.size + missed.size)
    pairs = _rivals(edges, rules.classes, rules.least_rivalry, budget)
    if not pairs.size:
        return own
    n, max_operations, modes = own.existences.size, float(budget.left("max_operations")), rules.modes
    whole, mixtures, missed = (own, branches, missed) if modes is None else modes.join(own, branches, missed, budget)
    apart = np.flatnonzero((mixtures.weights >= _FAINT) & ~missed)
    hypotheses = _hypotheses(whole, mixtures, apart, rules.periods, budget)
    with budget.deadline.attempt(0.5):  # every trade leaves a whole fit
        holders, held, amounts, changed, work = descend(hypotheses[:], whole.means, pairs, max_operations, budget.meter)
    budget.check()
    budget.afford(work, "the set fit", _MEND, _POINTER)

    kept = np.flatnonzero((holders >= 0) & (changed[holders] > 0))
    if not kept.size:
        return own
    holders, held, amounts = holders[kept], held[kept], amounts[kept]
    weights = amounts * hypotheses.existences[held]
    holders = _places(holders, hypotheses.tracks[held], weights, n, budget)[holders]
    fitted = Mixtures(holders, weights, hypotheses.means.take(held, axis=0), held, hypotheses.covariances)
    # As a ratio, so that a track that is certain to exist stays so to the last bit.
    existences = np.divide(
        sums(holders, weights, n), sums(holders, amounts, n), own.existences.copy(), where=changed > 0
    )
    if modes is None:
        return Posteriors(existences, *match_moments(fitted, own.means, own.covariances, rules.periods, budget))
    labels = mixtures.owners.copy()
    labels[apart] = n + np.arange(apart.size)
    return modes.part(own._replace(existences=existences), branches, labels, fitted, budget)


def _hypotheses(own: Posteriors, mixtures: Mixtures, apart: Integers, periods: Floats, budget: Budget) -> Hypotheses:
    """The first n each join a track's absence and its Gaussians that are not listed in `apart`. Those follow."""
    n = own.existences.size
    rest = mixtures.weights.copy()
    rest[apart] = 0
    means, covariances = match_moments(mixtures._replace(weights=rest), own.means, own.covariances, periods, budget)
    present = sums(mixtures.owners, rest, n)
    probabilities = present + (1 - own.existences)
    return Hypotheses(
        np.concatenate([np.arange(n), mixtures.owners[apart]]),
        np.concatenate([probabilities, mixtures.weights[apart]]),
        np.concatenate([present / np.where(present > 0, probabilities, 1), np.ones(apart.size)]),
        np.concatenate([means, mixtures.means.take(apart, axis=0)]),
        np.concatenate([covariances, mixtures.covariances.take(mixtures.spreads[apart], axis=0)]),
        periods,
    )


def _places(holders: Integers, origins: Integers, weights: Floats, n: int, budget: Budget) -> Integers:
    """The track whose place each fitted one takes, such that as much weight as possible stays where it came from."""
    places = np.arange(n)
    if (sums(holders, np.where(holders == origins, weights, -weights), n) >= 0).all():
        return places
    keys, entries = np.unique(np.concatenate([holders * n + origins, holders * (n + 1)]), return_inverse=True)
    fitted, tracks = np.divmod(keys, n)
    # Staying wins a tie by more than rounding could.
    scores = sums(entries[: weights.size], weights, keys.size) + 1e-9 * (fitted == tracks)
    required = np.zeros(n)
    required[holders] = -math.inf
    layout = lay_out(Problem(fitted, tracks, scores, required, np.zeros(n), True), budget)
    chosen = layout.pairs_of(layout.best.mates(budget))
    places[fitted[chosen]] = tracks[chosen]
    return places


def _rivals(edges: EdgeProbabilities, classes: Integers, least_rivalry: float, budget: Budget) -> Integers:
    """The pairs of tracks, of one class, that compete for measurements."""
    likely = edges.probabilities >= least_rivalry
    tracks, measurements, probabilities = edges.tracks[likely], edges.measurements[likely], edges.probabilities[likely]
    order, starts = members_of(measurements, int(measurements.max(initial=-1)) + 1)
    arguments = tracks, measurements, probabilities, order, starts, classes, least_rivalry
    claimants = starts[1:] - starts[:-1]
    budget.afford(_RIVAL * float(claimants.dot(claimants)), "the set fit", _MEND, _POINTER)
    pairs = np.empty((4 * tracks.size, 2), np.int64)
    while (count := _find_rivals(*arguments, pairs, budget.meter)) > len(pairs):
        if count * _BYTES_A_PAIR > budget.limits.max_table_bytes:
            raise TooCostlyError.at(
                _POINTER, f"{count:,} pairs of tracks compete, too many to fit (ASSOCD_MAX_TABLE_BYTES); {_MEND}"
            )
        pairs = np.empty((count, 2), np.int64)
    budget.check()
    if not count:
        return pairs[:0]
    # The order decides which local minimum is found, so it follows the tracks' certainty and not their numbers.
    n = classes.size
    ranked = sums(tracks, probabilities**2, n).astype(np.float32).argsort(kind="stable")
    ones, others = ranked.argsort()[pairs[:count].T]
    keys = np.sort(np.minimum(ones, others) * n + np.maximum(ones, others))
    pairs = ranked.take(np.column_stack(np.divmod(keys, n)))
    return pairs.take(_local_order(pairs, *members_of(pairs.ravel(), n)), axis=0)


@kernel
def _local_order(pairs: Integers, entries: Integers, starts: Integers) -> Integers:
    """An order in which each track meets the same rivals in the same turns, but which keeps near tracks in the cache.

    Trades that share no track commute, so the fit is the same. `entries` lists each track's places in the flat `pairs`.
    """
    n = starts.size - 1
    order, turns, waiting, count = np.empty(len(pairs), np.int64), starts.copy(), np.empty(n, np.int64), 0
    for root in range(n):
        while turns[root] < starts[root + 1]:
            waiting[0], depth = root, 1
            while depth:
                track = waiting[depth - 1]
                pair, side = divmod(entries[turns[track]], 2)
                other = pairs[pair, 1 - side]
                if entries[turns[other]] // 2 != pair:  # it has an earlier trade to make first
                    waiting[depth], depth = other, depth + 1
                    continue
                order[count], count = pair, count + 1
                turns[track] += 1
                turns[other] += 1
                depth -= 1
    return order


@kernel
def _find_rivals(
    tracks: Integers,
    measurements: Integers,
    probabilities: Floats,
    order: Integers,
    starts: Integers,
    classes: Integers,
    least_rivalry: float,
    pairs: Integers,
    meter: Integers,
) -> int:
    """Counts them all, and stores those that fit. `order` and `starts` list the edges of each measurement."""
    rivalries, met = np.zeros(classes.size), np.empty(classes.size, np.int64)
    count = meetings = 0
    for edge, track in enumerate(tracks):
        first, last = starts[measurements[edge]], starts[measurements[edge] + 1]
        if spend(meter, _RIVAL * (last - first)):
            return 0
        for index in range(first, last):
            other = tracks[order[index]]
            if other > track and classes[other] == classes[track]:
                if not rivalries[other]:
                    met[meetings], meetings = other, meetings + 1
                rivalries[other] += probabilities[edge] * probabilities[order[index]]
        if edge + 1 == tracks.size or tracks[edge + 1] != track:
            for index in range(meetings):
                if rivalries[met[index]] >= least_rivalry:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = track, met[index]
                    count += 1
                rivalries[met[index]] = 0.0
            meetings = 0
    return count
