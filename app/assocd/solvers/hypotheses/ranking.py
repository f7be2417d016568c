"""Find the best joint events of hypotheses, by searches (paths.py) that widen until they prove their result.

The events are proven when no move that was cut could have led to a better event than the last of them. The searches
also end when the work, the memory or the time runs out, and the best events found are then given without a proof.
"""

import math

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Indices, Records
from assocd.core.budget import Budget, Cost
from assocd.core.deadline import RANKING
from assocd.core.errors import TooCostlyError
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.groups import largest, owners_of, sums
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers import exact
from assocd.solvers.hypotheses.balance import balance
from assocd.solvers.hypotheses.marginals import by_pair
from assocd.solvers.hypotheses.paths import MOVE, SEARCH, Paths, Space, find_events
from assocd.solvers.hypotheses.route import Route, decisive_order, look_ahead, narrow_order, plain_route

# The operations for all searches at effort 1: a fixed part, and so many for each track. The method `exact` has
# `exact.ALLOWANCE` as its fixed part.
ALLOWANCE, ALLOWANCE_PER_TRACK = 1e8, 2e5
_SHARE_OF_LIMIT = 0.25  # of the operations that the request has left: the most that the allowance can be
_FIRST_WIDTH = 200  # moves for each track in the first search, plus 2 for each event that is wanted
_LEAST_WIDTH = 16  # the least to which a lack of work narrows the first search
_LEAST_GROWTH, _GROWTH = 1.5, 6  # the least and the most by which another search multiplies the width
_BYTES_A_MOVE, _BYTES_A_STATE = 24, 80  # in a `Space`
_COLD = 0.02  # the temperature of the prices: near 0, where they are those of the best event
_ROUNDING = 1e-13  # the relative rounding error of a cost
_PREPARING = Cost(300_000, 40)  # operations: fixed, and for each member and hypothesis


def rank_events(clusters: Clusters, lists: HypothesisLists, options: Options, budget: Budget) -> tuple[Indices, bool]:
    """Find the `options.best_assignments` best joint events over all clusters, or as many as exist.

    Returns:
        The events, best first, as an array (events, T); and whether it is proven that no better ones exist.

    Raises:
        TooCostlyError: no event was reached, or a search would pass a limit.
    """
    wanted, tracks = options.best_assignments, np.diff(clusters.bounds[TRACKS])
    if not clusters.size:
        return np.zeros((1, 0), np.int32), True
    deadline = budget.deadline
    with deadline.required(*RANKING):
        route = _prepare(clusters, lists, budget)
    left = options.effort * (exact.ALLOWANCE if options.method == "exact" else ALLOWANCE)
    left = min(
        left + options.effort * ALLOWANCE_PER_TRACK * tracks.sum(), _SHARE_OF_LIMIT * budget.left("max_operations")
    )
    widest = budget.limits.max_table_bytes // (_BYTES_A_MOVE * tracks + _BYTES_A_STATE + 16 * route.words)
    widest = np.clip(widest, 1, 2**30 // (tracks + 1))
    search = np.zeros(clusters.size, SEARCH)
    search["width"] = np.minimum(min(_FIRST_WIDTH + 2 * wanted, max(left / MOVE / tracks.sum(), _LEAST_WIDTH)), widest)
    search["ceiling"] = math.inf

    events, totals = np.empty((0, tracks.sum()), np.int32), np.empty(0)
    while True:
        with deadline.attempt() if len(events) else deadline.required(*RANKING) as attempt:
            found, losses = _search(clusters, lists, route, search, wanted, budget)
        if attempt and attempt.was_cut:
            break
        operations = MOVE * (search["moves"].sum() + len(found) * tracks.sum())
        budget.afford(operations, f"ranking {wanted} events", "ask for fewer", "/best_assignments")
        left -= operations
        costs = search["best"].sum() + losses
        if len(found) > len(events) or (len(found) == len(events) and costs.sum() <= totals.sum()):
            events, totals = found, costs
        if len(found):
            worst = losses[-1] if len(found) == wanted else math.inf
            rounding = _ROUNDING * (1 + np.abs(search["best"]) + losses[-1] + np.abs(route.values).max())
            unproven = search["bound"] < search["best"] + worst - rounding
            if not unproven.any():
                return found, True
            search["ceiling"] = search["best"] + worst + 1e3 * rounding
        else:
            unproven, search["ceiling"] = search["best"] == math.inf, math.inf
        growth = min(left / (MOVE * (tracks * search["width"])[unproven].sum() + 1), _GROWTH)
        wider = np.where(unproven, np.minimum(growth * search["width"], widest), search["width"])
        if operations > left or not (wider > _LEAST_GROWTH * search["width"]).any():
            break
        search["width"] = wider
    if not len(events):
        raise TooCostlyError.at("/best_assignments", "the search reached no joint event; raise effort, or leave it out")
    return events, False


def _prepare(clusters: Clusters, lists: HypothesisLists, budget: Budget) -> Route:
    """Return a route through all clusters whose forecasts are upper bounds on what the later tracks can gain."""
    budget.pay(_PREPARING, lists.members.size + lists.logs.size)
    every, pairs, sizes = np.arange(clusters.size), clusters.weights.size, np.diff(lists.starts)
    demands = by_pair(clusters, lists, balance(clusters, lists, every, time_shares.RANKING_ORDER, budget).shares)
    order = decisive_order(clusters, every, narrow_order(clusters, every, budget), demands, budget)
    (prices, _, tops), owners = (
        balance(clusters, lists, every, time_shares.RANKING_PRICES, budget, _COLD),
        owners_of(sizes),
    )
    # A hypothesis's shortfall from its track's best is split equally among its measurements. A pair gains its
    # measurement's price, less the smallest such part in any hypothesis that holds it.
    shortfalls = lists.logs - sums(owners, prices[lists.nodes], sizes.size) - tops.repeat(np.diff(lists.firsts))
    gains = prices[clusters.neighbours[:pairs]] + largest(lists.members, shortfalls[owners] / sizes[owners], pairs)
    route = plain_route(clusters, lists, every, order, budget)
    look_ahead(clusters, lists, every, route, tops, gains, False, budget)
    return route


def _search(
    clusters: Clusters, lists: HypothesisLists, route: Route, search: Records, wanted: int, budget: Budget
) -> tuple[Indices, Floats]:
    """Search once at the widths in `search`. Return the events, and how much more each costs than the first."""
    tracks, width = np.diff(clusters.bounds[TRACKS]), max(int(search["width"].max()), wanted) + 1
    room, words = int((tracks * search["width"]).max()) + 1, int((route.words * (search["width"] + 1)).max())
    cells = int((np.diff(lists.firsts) * route.words.repeat(tracks)).max())
    if 8 * cells > max(budget.limits.max_table_bytes, 1 << 20):
        raise TooCostlyError.at("/best_assignments", "needs more than ASSOCD_MAX_TABLE_BYTES; split the problem")
    budget.occupy("max_table_bytes", _BYTES_A_MOVE * room + _BYTES_A_STATE * width + 16 * words + 8 * cells)
    space = Space(
        np.empty((room, 4), np.int32),
        np.empty(room),
        np.empty((2, words), np.uint64),
        np.empty((2, width)),
        np.empty((3, width), np.int32),
        np.empty(width, np.uint64),
        np.empty(4 * width + 8, np.int32),
        np.empty(cells, np.uint64),
        np.empty(width),
        np.empty(width, np.int32),
    )
    paths = Paths(
        np.zeros((2, wanted)), np.empty((2, tracks.sum(), wanted), np.int32), np.empty((wanted, tracks.sum()), np.int32)
    )
    count = find_events(clusters[:], lists[:], route[:], search, space[:], paths[:], budget.meter)
    budget.check()
    return paths.events[:count], paths.losses[0, :count]
