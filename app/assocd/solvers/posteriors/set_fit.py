"""The set fit: one Gaussian for each track, where tracks may exchange hypotheses if that makes them sharper.

After Williams, "An efficient, variational approximation of the best fitting multi-Bernoulli filter", arXiv:1403.5022.

Each hypothesis is a Gaussian with a probability. Every track holds *shares* of hypotheses that sum to 1, at first its
own, and is the Gaussian and the existence probability that match them. The fit moves shares between tracks so as to
lower the sum of the tracks' entropies. The paper solves a transport problem over all tracks at each step. Here two
tracks at a time make a *trade*:

1. `rivals` finds the pairs of tracks that compete for measurements. A track without a rival is unchanged.
2. `descent` chooses which pair trades next, and `trades` makes the trade.
3. A best assignment gives each fitted track the place of the track that it most comes from.

Every hypothesis keeps its probability, so the sum of the existence probabilities is kept, and so are the first two
moments of all tracks together. The result does not depend on the state's units. It is a local minimum, so a small
change in the input can move it.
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

_FAINT = 1e-5  # a hypothesis with a lower probability is merged with its track's miss
_PREPARING = Cost(200_000, 100)  # for each edge and each branch


class Rules(NamedTuple):
    """What the fit needs to know about the tracks, apart from their Gaussians."""

    classes: Integers  # (n,): only tracks of one class trade
    periods: Floats  # (s,): the period of each axis of the state that is an angle, and 0 for others; or NO_PERIODS
    least_rivalry: float = LEAST_RIVALRY  # as for `find_rivals`
    modes: Modes | None = None  # None unless the tracks are mixtures


def fit_set(
    own: Posteriors,
    branches: Mixtures,
    missed: Flags,
    edges: EdgeProbabilities,
    rules: Rules,
    budget: Budget,
) -> Posteriors:
    """Fit the tracks together, and return their posteriors. Under a time limit, the trades made in time are kept.

    Args:
        own: the moments of each track's own hypotheses. It is returned if no trade gains.
        branches: the b Gaussians that those were matched to. A track's weights sum to its existence probability.
        missed: (b,), true for the branches that no measurement has updated.
        edges: the marginal probabilities of the pairs, sorted by track.
    """
    budget.pay(_PREPARING, edges.tracks.size + missed.size)
    if (rivals := find_rivals(edges, rules.classes, rules.least_rivalry, budget)) is None:
        return own
    budget.allot(_bytes(own, branches, rules.modes), *SET_FIT)
    n, max_operations, modes = own.existences.size, float(budget.left("max_operations")), rules.modes
    whole, mixtures, missed = (own, branches, missed) if modes is None else modes.join(own, branches, missed, budget)
    apart = np.flatnonzero((mixtures.weights >= _FAINT) & ~missed)
    hypotheses = _hypotheses(whole, mixtures, apart, rules.periods, budget)
    with budget.deadline.attempt(time_shares.SET_FIT_TRADES):  # the fit is valid after every trade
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
    """The most bytes that the fit holds at once. Branches share covariances, but hypotheses made of modes cannot."""
    (count, size), covariances = branches.means.shape, 5 * len(own.means) + 2 * len(branches.covariances)
    if modes is not None:
        k = len(own.means) // own.existences.size
        count = k * modes.merged.firsts.size
        covariances += 2 * count + 4 * modes.merged.firsts.size
    return int(8 * (covariances * size * size + count * (6 * size + 20)))


def _hypotheses(own: Posteriors, mixtures: Mixtures, apart: Integers, periods: Floats, budget: Budget) -> Hypotheses:
    """List the hypotheses that the tracks trade: a merged one for each of the n tracks, and then `mixtures[apart]`.

    The merged hypothesis stands for the track's absence, its miss and its Gaussians below `_FAINT`, which are those
    that `apart` does not index. It is the only kind under which the target may not exist.
    """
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
    """For each of n fitted tracks, choose the given track whose place it takes, by a best assignment.

    Share i has the weight `weights[i]`, came from the track `origins[i]`, and is held by the fitted track `holders[i]`.
    The (n,) places leave as much weight as possible with the track that it came from.
    """
    places = np.arange(n)
    if (sums(holders, np.where(holders == origins, weights, -weights), n) >= 0).all():
        return places
    keys, entries = np.unique(np.concatenate([holders * n + origins, holders * (n + 1)]), return_inverse=True)
    fitted, tracks = np.divmod(keys, n)
    # The small bonus breaks ties in favour of a track's own place, whatever the rounding.
    scores = sums(entries[: weights.size], weights, keys.size) + 1e-9 * (fitted == tracks)
    required = np.zeros(n)
    required[holders] = -math.inf
    layout = lay_out(Problem(fitted, tracks, scores, required, np.zeros(n), True), budget)
    chosen = layout.pairs_of(layout.best.mates(budget))
    places[fitted[chosen]] = tracks[chosen]
    return places
