"""The shares of hypotheses that each track holds in the set fit, and how they move into a trade's pool and back."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, unsigned
from assocd.kernels.jit import allocating_leaf, inner_leaf, leaf
from assocd.solvers.posteriors.trades import Pool

NONE = -1
_NEXT, _HYPOTHESIS = range(2)  # the columns of a link


class Hypotheses(NamedTuple):
    """The H hypotheses that n tracks trade. They share C covariances."""

    tracks: Integers  # (H,): the track that each comes from
    probabilities: Floats  # (H,): those of one track sum to 1
    existences: Floats  # (H,): the probability that the target exists, under this hypothesis
    means: Floats  # (H, s)
    spreads: Integers  # (H,): the index of each one's covariance in `covariances`
    covariances: Floats  # (C, s, s)
    periods: Floats  # (s,), or (0,) for a state without angles


class Shares(NamedTuple):
    """A linked list for each track, with a *link* for each of its shares; and an index of what the pool holds."""

    heads: Integers  # (n,): each track's first link
    links: Integers  # (room, 2): the next link or NONE, and the hypothesis
    amounts: Floats  # (room,): the part of that hypothesis's probability that the link holds
    pooled: Integers  # (H,): the hypothesis at each place of the pool
    places: Integers  # (H,): each hypothesis's last place in the pool, which is stale unless `pooled` agrees
    pooled_spreads: Integers  # (C,): the covariance at each place of the pool's covariances
    spread_places: Integers  # (C,): each covariance's last place there, stale unless `pooled_spreads` agrees
    emptied: Integers  # (2 H + 1,): the links that the pool was filled from, which `keep` uses again


@allocating_leaf
def own_shares(hypotheses: Hypotheses, n: int, room: int) -> Shares:
    """Make the shares in which each of n tracks holds its own hypotheses. They take the first H of `room` links."""
    count, distinct = hypotheses.tracks.size, len(hypotheses.covariances)
    shares = Shares(
        np.full(n, NONE),
        np.empty((room, 2), np.int64),
        np.empty(room),
        np.empty(count, np.int64),
        np.zeros(count, np.int64),
        np.empty(distinct, np.int64),
        np.zeros(distinct, np.int64),
        np.empty(2 * count + 1, np.int64),
    )
    for hypothesis in range(count - 1, -1, -1):
        if hypotheses.probabilities[hypothesis] > 0:
            _link(shares, hypothesis, hypotheses.tracks[hypothesis], hypothesis, hypotheses.probabilities[hypothesis])
    return shares


@allocating_leaf
def list_shares(shares: Shares, used: int) -> tuple[Integers, Integers, Floats]:
    """Return the track, the hypothesis and the amount of each of the first `used` links. A free link has track -1."""
    holders, held = np.full(used, NONE), np.full(used, NONE)
    for track, link in enumerate(shares.heads):
        while link != NONE:
            holders[link], held[link], link = track, shares.links[link, _HYPOTHESIS], shares.links[link, _NEXT]
    return holders, held, shares.amounts[:used]


@inner_leaf
def _link(shares: Shares, link: int, track: int, hypothesis: int, amount: float) -> None:
    shares.links[link, _HYPOTHESIS], shares.amounts[link] = hypothesis, amount
    shares.links[link, _NEXT], shares.heads[track] = shares.heads[track], link


@leaf
def gather(hypotheses: Hypotheses, shares: Shares, pool: Pool, first: int, second: int) -> tuple[int, int, float]:
    """Fill the pool with the shares of the tracks `first` and `second`. `second` may be NONE.

    Returns the number of hypotheses in the pool, the number of links that they came from, and the total of the first
    track's shares.
    """
    count = links = 0
    capacity = 0.0
    for track in (first, second):
        link = NONE if track == NONE else shares.heads[track]
        while link != NONE:
            hypothesis, amount = shares.links[unsigned(link), _HYPOTHESIS], shares.amounts[unsigned(link)]
            place = shares.places[unsigned(hypothesis)]
            if place >= count or shares.pooled[place] != hypothesis:
                place = shares.places[unsigned(hypothesis)] = count
                shares.pooled[place], pool.amounts[place], pool.taken[place] = hypothesis, 0.0, 0.0
                count += 1
            pool.amounts[place] += amount
            if track == first:
                pool.taken[place] = amount
                capacity += amount
            shares.emptied[links], links, link = link, links + 1, shares.links[unsigned(link), _NEXT]
    for place in range(count):
        source = unsigned(shares.pooled[place])
        pool.existences[place], pool.spreads[place] = hypotheses.existences[source], hypotheses.spreads[source]
        for row in range(pool.means.shape[0]):
            pool.means[row, place] = hypotheses.means[source, row]
    _gather_covariances(hypotheses, shares, pool, count)
    return count, links, capacity


@inner_leaf
def _gather_covariances(hypotheses: Hypotheses, shares: Shares, pool: Pool, count: int) -> None:
    """Copy each covariance that `pool.spreads` names into the pool once, and point `pool.spreads` to the copies."""
    distinct = 0
    for place in range(count):
        spread = pool.spreads[place]
        known = shares.spread_places[unsigned(spread)]
        if known >= distinct or shares.pooled_spreads[unsigned(known)] != spread:
            known = shares.spread_places[unsigned(spread)] = distinct
            shares.pooled_spreads[distinct], distinct = spread, distinct + 1
        pool.spreads[place] = known
    pool.distinct[0] = distinct
    for row in range(pool.means.shape[0]):
        for column in range(row + 1):
            for place in range(distinct):
                source = unsigned(shares.pooled_spreads[place])
                pool.covariances[row, column, place] = hypotheses.covariances[source, row, column]


@inner_leaf
def keep(shares: Shares, pool: Pool, count: int, first: int, second: int) -> int:
    """Carry out the pool's trade: `first` gets `pool.taken`, and `second` the rest. Returns the number of links used.

    The links come from `shares.emptied`. A trade may split one hypothesis, so the caller adds one spare link there.
    """
    links, shares.heads[first], shares.heads[second] = 0, NONE, NONE
    for place in range(count - 1, -1, -1):
        for track, amount in ((first, pool.taken[place]), (second, pool.amounts[place] - pool.taken[place])):
            if amount > 0:
                _link(shares, shares.emptied[links], track, shares.pooled[place], amount)
                links += 1
    return links
