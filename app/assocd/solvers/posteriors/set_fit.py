"""The set fit: Gaussians for all tracks together, which may trade hypotheses where that sharpens them.

After Williams, "An efficient, variational approximation of the best fitting multi-Bernoulli filter", arXiv:1403.5022.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.problem import Problem
from assocd.core.result import EdgeProbabilities
from assocd.core.scene import LEAST_RIVALRY
from assocd.graph.groups import sums
from assocd.graph.layout import lay_out
from assocd.solvers.posteriors.descent import descend
from assocd.solvers.posteriors.mixtures import Mixtures, Posteriors, match_moments
from assocd.solvers.posteriors.modes import Modes
from assocd.solvers.posteriors.rivals import SET_FIT, find_rivals
from assocd.solvers.posteriors.shares import Hypotheses

_FAINT = 1e-5  # a hypothesis that is less likely moves together with its track's miss
_PREPARING = Cost(200_000, 100)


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
    if (rivals := find_rivals(edges, rules.classes, rules.least_rivalry, budget)) is None:
        return own
    budget.allot(_bytes(own, branches, rules.modes), *SET_FIT)
    n, max_operations, modes = own.existences.size, float(budget.left("max_operations")), rules.modes
    whole, mixtures, missed = (own, branches, missed) if modes is None else modes.join(own, branches, missed, budget)
    apart = np.flatnonzero((mixtures.weights >= _FAINT) & ~missed)
    hypotheses = _hypotheses(whole, mixtures, apart, rules.periods, budget)
    with budget.deadline.attempt(time_shares.SET_FIT_TRADES):  # every trade leaves a whole fit
        holders, held, amounts, changed, work = descend(
            hypotheses[:], whole.means, rivals[:], max_operations, budget.meter
        )
    budget.check()
    budget.afford(work, *SET_FIT)

    kept = np.flatnonzero((holders >= 0) & (changed[holders] > 0))
    if not kept.size:
        return own
    holders, held, amounts = holders[kept], held[kept], amounts[kept]
    weights = amounts * hypotheses.existences[held]
    holders = _places(holders, hypotheses.tracks[held], weights, n, budget)[holders]
    fitted = Mixtures(
        holders, weights, hypotheses.means.take(held, axis=0), hypotheses.spreads[held], hypotheses.covariances
    )
    # As a ratio, so that a track that is certain to exist stays so to the last bit.
    existences = np.divide(
        sums(holders, weights, n), sums(holders, amounts, n), own.existences.copy(), where=changed > 0
    )
    if modes is None:
        return Posteriors(existences, *match_moments(fitted, own.means, own.covariances, rules.periods, budget))
    labels = mixtures.owners.copy()
    labels[apart] = n + np.arange(apart.size)
    return modes.part(own._replace(existences=existences), branches, labels, held, fitted, budget)


def _bytes(own: Posteriors, branches: Mixtures, modes: Modes | None) -> int:
    """The most that the fit holds at once. Branches share covariances, but hypotheses made of modes cannot."""
    (count, size), covariances = branches.means.shape, 5 * len(own.means) + 2 * len(branches.covariances)
    if modes is not None:
        k = len(own.means) // own.existences.size
        count = k * modes.merged.firsts.size
        covariances += 2 * count + 4 * modes.merged.firsts.size
    return int(8 * (covariances * size * size + count * (6 * size + 20)))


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
        np.concatenate([np.arange(n), n + mixtures.spreads[apart]]),
        np.concatenate([covariances, mixtures.covariances]),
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
