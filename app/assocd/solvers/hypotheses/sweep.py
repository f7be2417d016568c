"""The sweep: tracks in turn, forward for the states' weights and back for probabilities. Uncut, it is exact."""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Records, signed, unsigned
from assocd.core.budget import Budget
from assocd.core.tables import SharedTables
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.kernels.draws import draw
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, log_of, multiply
from assocd.solvers.hypotheses.moves import (
    DRAWN,
    FIRST,
    MOVE,
    NO_ROOM,
    NO_TIME,
    RANK,
    SOURCE,
    STATES,
    TARGET,
    Space,
    Track,
    step,
    weigh,
)
from assocd.solvers.hypotheses.route import Route
from assocd.solvers.hypotheses.states import Layer, Words, mark

SWEPT = np.dtype(
    [
        ("width", np.float64),  # given: infinite for an exact sweep
        ("allowance", np.float64),  # given: operations
        ("log_partition", np.float64),  # NaN if the sweep was given up; minus infinity if it reached no event
        ("variance", np.float64),  # of the partition function, over its square
        ("operations", np.float64),
        ("cut", np.float64),  # the log of about the most that a move which was cut could have led to
        ("cramped", np.bool_),
    ],
    align=True,
)

_TRY, _HYPOTHESIS = 2, 20  # operations to test a word of a hypothesis against a state, and to make a hypothesis ready
_FORESEEN, _HORIZON = 12, 16  # the operations that a state will cost for each hypothesis of so many later tracks
_SLACK = 4.0  # in log weight, for each later track: twice what forecasts overrate them by in crowded scenes
_BYTES = 48  # for each move that there is room for
_FIRST_ROOM, _GROWTH = 1 << 14, 12
_FEW_MASKS, _MANY_MASKS = 1 << 19, 1 << 24  # words for one track's hypotheses, under the lowest limit and the highest
_NO_SEED, _NO_EVENTS = np.uint64(0), np.empty((0, 0), np.int32)


def sweep_lists(
    clusters: Clusters,
    lists: HypothesisLists,
    route: Route,
    chosen: Integers,
    widths: Floats | float,
    allowances: Floats | float,
    probabilities: Floats,
    budget: Budget,
    *,
    total: float = math.inf,
    hasty: bool = False,
    seed: np.uint64 = _NO_SEED,
    events: Indices = _NO_EVENTS,
    tables: SharedTables | None = None,
) -> Records:
    """A record of SWEPT for each chosen cluster. Those that reach an event write `probabilities`, and draw `events`.

    A `hasty` one is given up as soon as a track has so many moves or states that the next few would pass the allowance.
    All are given up once the meter says so, after which the caller must `check` the budget. Sweeps that
    run side by side are given the same `tables`.
    """
    swept = np.zeros(chosen.size, SWEPT)
    swept["width"], swept["allowance"] = widths, allowances
    pending, max_room = np.arange(chosen.size), min(budget.limits.max_table_bytes // _BYTES, 2**30)
    room, states = _FIRST_ROOM, _FIRST_ROOM // 3
    if (widest := swept["width"].max(initial=0)) < math.inf:
        tracks = np.diff(clusters.bounds[TRACKS])[chosen]
        room, states = int((tracks * (1.1 * swept["width"] + 50)).max(initial=0)), int(1.3 * widest + 100)
    words, tables = int(route.words[chosen].max(initial=1)), tables or SharedTables(budget)
    longest = int(np.diff(lists.firsts).max(initial=0))
    least_masks = min(max(budget.limits.max_table_bytes // 8, _FEW_MASKS), _MANY_MASKS)
    while pending.size:
        room, states = max(min(room, max_room), 64), max(min(states, max_room // 3), 16)
        state_words, masks = max(min(states * words, max_room), 2 * words), min(longest * words, max(room, least_masks))
        found, given = swept[pending], (clusters[:], lists[:], route[:], chosen[pending])
        with tables.holding(24 * room + 80 * states + 16 * state_words + 8 * masks):
            space = _blank_space(lists.firsts.size, room, states, state_words)[:], np.empty(masks, np.uint64)
            total -= _sweep(*given, *space, float(total), hasty, seed, found, probabilities, events, budget.meter)
            del space
        swept[pending] = found
        pending = pending[found["cramped"] & (room < max_room)]
        room, states = _GROWTH * room, _GROWTH * states
    return swept


def _blank_space(steps: int, moves: int, states: int, state_words: int) -> Space:
    """It takes 24 bytes for each move, 80 for each state, and 16 for each of the states' words."""
    return Space(
        np.empty((moves, 3), np.int32),
        np.empty(moves),
        np.empty(moves, np.float32),
        np.empty((steps, 3), np.int64),
        np.empty((2, state_words), np.uint64),
        np.empty((2, states), np.complex128),
        np.empty((2, states)),
        np.empty((states, 2), np.int32),
        np.empty(states, np.uint64),
        np.empty(4 * states, np.int32),
    )


@kernel
def _sweep(
    graph: Any,
    listed: Any,
    way: Any,
    chosen: Integers,
    room: Any,
    masks: Words,
    total: float,
    hasty: bool,
    seed: np.uint64,
    swept: Records,
    probabilities: Floats,
    events: Indices,
    meter: Integers,
) -> float:
    """Returns the operations."""
    clusters, lists, route, space = Clusters(*graph), HypothesisLists(*listed), Route(*way), Space(*room)
    size = longest = 0
    for cluster in chosen:
        size = max(size, route.words[cluster])
        for node in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            longest = max(longest, lists.firsts[node + 1] - lists.firsts[node])
    marks, own = np.empty((3, size), np.uint64), np.empty((2, longest + 1), np.complex128)
    factors, changes = np.empty(route.bits.size, np.complex128), np.empty(64 * size, np.complex128)

    state, spent = np.array([seed]), 0.0
    for index, cluster in enumerate(chosen):
        record, size = swept[index], signed(route.words[cluster])
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        allowance, cost, states = min(record["allowance"], total - spent), 0.0, signed(1)
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            factors[node] = ONE
        for word in range(size):
            space.words[low & 1, word] = 0
        space.weights[low & 1, 0], space.steps[low, FIRST], record["cut"] = ONE, 0, -math.inf
        to_come, scale = lists.firsts[high] - lists.firsts[low], ONE
        for position in range(low, high):
            node, side = signed(route.order[position]), position & 1
            count = lists.firsts[node + 1] - lists.firsts[node]
            cost, to_come = cost + (_HYPOTHESIS + size) * count, to_come - count
            if record["width"] == math.inf:
                cost += float(_TRY * size) * count * states
            if cost > allowance or spend(meter, _HYPOTHESIS * count):
                states = NO_TIME
            elif count * size > masks.size:
                states = NO_ROOM
            else:
                layer = Layer(
                    size, count, space.words[side], space.words[1 - side], masks, marks[0], marks[1], space.table
                )
                track = Track(own[0], own[1], space.weights[side, :states], space.weights[1 - side])
                mark(clusters, lists, route, node, layer)
                scale = multiply(scale, weigh(clusters, lists, route, node, layer, track, factors, changes, marks[2]))
                ahead, length = min(high - position - 1, _HORIZON) * hasty, to_come / max(high - position - 1, 1)
                limits = (
                    (allowance - cost) / (MOVE * (ahead + 1)),
                    (allowance - cost) / (_FORESEEN * ahead * length + 1),
                )
                space.steps[position, STATES] = states
                states, threshold, tries = step(layer, track, space, position, record["width"], *limits, state, meter)
                if threshold.real:
                    forecast = log_of(multiply(scale, threshold)) + route.ahead[position] - _SLACK * (high - position)
                    record["cut"] = max(record["cut"], forecast)
                cost += (MOVE + size - 1) * (space.steps[position + 1, FIRST] - space.steps[position, FIRST]) + tries
            if states <= 0:
                break
        record["cramped"], record["operations"] = states == NO_ROOM, min(cost, allowance)
        record["log_partition"] = -math.inf if states == 0 else math.nan
        if states > 0:
            record["log_partition"] = log_of(multiply(scale, space.weights[high & 1, 0]))
            record["variance"] = _go_back(lists, route, low, high, space, probabilities)
            for event in events:
                _draw_event(lists, route, low, high, space, event, state)
        spent += record["operations"]
    return spent


@leaf
def _go_back(lists: HypothesisLists, route: Route, low: int, high: int, space: Space, probabilities: Floats) -> float:
    """Share the one final state's probability out to the moves before it. Returns the variance."""
    space.masses[high & 1, 0], variance = 1.0, 0.0
    for position in range(high - 1, low - 1, -1):
        before, after = space.masses[position & 1], space.masses[1 - (position & 1)]
        for state in range(space.steps[position, STATES]):
            before[state] = 0.0
        first, last = lists.firsts[route.order[position]], lists.firsts[route.order[position] + 1]
        for hypothesis in range(first, last):
            probabilities[hypothesis] = 0.0
        for move in range(unsigned(space.steps[position, FIRST]), unsigned(space.steps[position + 1, FIRST])):
            mass = space.shares[move] * after[unsigned(space.moves[move, TARGET])]
            before[unsigned(space.moves[move, SOURCE])] += mass
            probabilities[unsigned(route.ranks[unsigned(first + space.moves[move, RANK])])] += mass
            if signed(move) >= space.steps[position, DRAWN]:
                variance += mass * mass * max(1 - space.chances[move], 0.0)
        for hypothesis in range(first, last):
            probabilities[hypothesis] = min(probabilities[hypothesis], 1.0)
    return variance


@leaf
def _draw_event(
    lists: HypothesisLists, route: Route, low: int, high: int, space: Space, event: Indices, seed: Words
) -> None:
    state = 0
    for position in range(high - 1, low - 1, -1):
        seed[0], rest = draw(seed[0])
        taken = unsigned(0)
        for move in range(unsigned(space.steps[position, FIRST]), unsigned(space.steps[position + 1, FIRST])):
            if space.moves[move, TARGET] == state and space.shares[move]:
                taken, rest = move, rest - space.shares[move]
                if rest <= 0:
                    break
        track, state = route.order[position], space.moves[taken, SOURCE]
        event[track] = route.ranks[lists.firsts[track] + space.moves[taken, RANK]]
