"""The sweep: a forward and a backward pass over a cluster's tracks, which gives each hypothesis's probability.

Going forward, each track extends the *states* (states.py) by its hypotheses, and each such *move* (moves.py) is stored.
Going backward, the probability of the one final state is shared out among the moves that led to it. A sweep that keeps
every move is exact. One that keeps a limited number for each track is a *beam*, and that number is its *width*.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, signed, unsigned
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
    Charges,
    Space,
    StepCaps,
    Track,
    step,
    weigh,
)
from assocd.solvers.hypotheses.route import Route
from assocd.solvers.hypotheses.states import Layer, Words, mark

# One cluster's sweep. The first two fields are given to the kernel, and it fills the others.
SWEPT = np.dtype(
    [
        ("width", np.float64),  # moves for each track; infinite for an exact sweep
        ("allowance", np.float64),  # the operations after which the sweep is given up
        ("log_partition", np.float64),  # NaN if the sweep was given up; minus infinity if it reached no event
        ("variance", np.float64),  # that a beam's draws leave in the partition function, over its square
        ("operations", np.float64),  # spent
        # A forecast of the most log weight that the events through a cut move have; minus infinity if none was cut.
        ("cut", np.float64),
        ("cramped", np.bool_),  # it was given up because its `Space` was too small
    ],
    align=True,
)

_TRY = 2  # operations to test one word of a hypothesis against a state
_HYPOTHESIS = 20  # operations to make a hypothesis ready
_HORIZON = 16  # the later tracks whose cost a hasty sweep forecasts
_FORESEEN = 12  # operations in that forecast, for each state and each hypothesis of those tracks
_SLACK = 4.0  # log weight taken off `cut` for each track to come. In a crowd, forecasts overrate a track by half this
_BYTES = 48  # of `max_table_bytes`, for each move that there is room for
_FIRST_ROOM = 1 << 14  # the moves that an exact sweep has room for at first
_GROWTH = 12  # the factor by which the room grows when a sweep was cramped
# One track's masks may take `max_table_bytes` / 8 words, clipped to this range, even where moves have less room.
_FEW_MASKS, _MANY_MASKS = 1 << 19, 1 << 24


class Caps(NamedTuple):
    """The limits on a sweep of K clusters."""

    widths: Floats | float = math.inf  # (K,) or one for all: the moves kept for each track
    allowances: Floats | float = math.inf  # (K,) or one for all: the operations after which a cluster is given up
    total: float = math.inf  # the operations for all clusters together
    hasty: bool = False  # give a cluster up as soon as its next _HORIZON tracks are forecast to pass its allowance


class Output(NamedTuple):
    """The arrays that a sweep writes to, in each cluster where it reaches a joint event."""

    probabilities: Floats  # (H,)
    events: Indices = np.empty((0, 0), np.int32)  # (any number, T): each row gets an event, drawn by its weight
    seed: np.uint64 = np.uint64(0)  # for those draws, and for a beam's draws of moves


class _Job(NamedTuple):
    """The clusters of one call of the kernel."""

    chosen: Integers
    swept: Records  # a SWEPT for each of them
    total: float  # as in `Caps`
    hasty: bool  # as in `Caps`


def sweep_lists(
    clusters: Clusters,
    lists: HypothesisLists,
    route: Route,
    chosen: Integers,
    caps: Caps,
    output: Output,
    budget: Budget,
    tables: SharedTables | None = None,
) -> Records:
    """Sweep the chosen clusters along `route`, write to `output`, and return a SWEPT for each: (K,).

    A cluster that runs out of room is swept again with more, up to `max_table_bytes`. Sweeps that run side by side
    must be given the same `tables`, so that they share that memory. If the budget's meter says stop, the remaining
    clusters are given up without an error, so call `budget.check` afterwards.
    """
    swept = np.zeros(chosen.size, SWEPT)
    swept["width"], swept["allowance"] = caps.widths, caps.allowances
    pending, max_room = np.arange(chosen.size), min(budget.limits.max_table_bytes // _BYTES, 2**30)
    room, states = _FIRST_ROOM, _FIRST_ROOM // 3
    if (widest := swept["width"].max(initial=0)) < math.inf:
        tracks = np.diff(clusters.bounds[TRACKS])[chosen]
        room, states = int((tracks * (1.1 * swept["width"] + 50)).max(initial=0)), int(1.3 * widest + 100)
    words, tables = int(route.words[chosen].max(initial=1)), tables or SharedTables(budget)
    longest, total = int(np.diff(lists.firsts).max(initial=0)), caps.total
    least_masks = min(max(budget.limits.max_table_bytes // 8, _FEW_MASKS), _MANY_MASKS)
    while pending.size:
        room, states = max(min(room, max_room), 64), max(min(states, max_room // 3), 16)
        state_words, masks = max(min(states * words, max_room), 2 * words), min(longest * words, max(room, least_masks))
        job = _Job(chosen[pending], swept[pending], float(total), caps.hasty)
        with tables.holding(24 * room + 80 * states + 16 * state_words + 8 * masks):
            space = _blank_space(lists.firsts.size, room, states, state_words, masks)
            total -= _sweep(clusters[:], lists[:], route[:], job[:], space[:], output[:], budget.meter)
            del space
        swept[pending] = job.swept
        pending = pending[job.swept["cramped"] & (room < max_room)]
        room, states = _GROWTH * room, _GROWTH * states
    return swept


def _blank_space(steps: int, moves: int, states: int, state_words: int, masks: int) -> Space:
    """Allocate a `Space`: 24 bytes for each move, 80 for each state, 16 for each state word and 8 for each mask."""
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
        np.empty(masks, np.uint64),
    )


@kernel
def _sweep(
    packed_clusters: Packed,
    packed_lists: Packed,
    packed_route: Packed,
    packed_job: Packed,
    packed_space: Packed,
    packed_output: Packed,
    meter: Integers,
) -> float:
    """Sweep each cluster of a `_Job` forward and back, and return the operations spent on all of them.

    It fills the job's `swept`. For each cluster that reaches a joint event it also writes to the `Output`. The `Space`
    is scratch memory, which each cluster uses in turn.
    """
    clusters, lists, route, space = (
        Clusters(*packed_clusters),
        HypothesisLists(*packed_lists),
        Route(*packed_route),
        Space(*packed_space),
    )
    chosen, swept, total, hasty = packed_job
    probabilities, events, seed = packed_output
    size = longest = 0
    for cluster in chosen:
        size = max(size, route.words[cluster])
        for node in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            longest = max(longest, lists.firsts[node + 1] - lists.firsts[node])
    marks, own = np.empty((3, size), np.uint64), np.empty((2, longest + 1), np.complex128)
    charges = Charges(np.empty(route.bits.size, np.complex128), np.empty(64 * size, np.complex128), marks[2])

    generator, spent = np.array([seed]), 0.0
    for index, cluster in enumerate(chosen):
        record, size = swept[index], signed(route.words[cluster])
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        allowance, cost, states = min(record["allowance"], total - spent), 0.0, signed(1)
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            charges.factors[node] = ONE
        for word in range(size):
            space.words[low & 1, word] = 0
        space.weights[low & 1, 0], space.steps[low, FIRST], record["cut"] = ONE, 0, -math.inf
        # `to_come` counts the later tracks' hypotheses, and `scale` is what has been divided out of the weights.
        to_come, scale = lists.firsts[high] - lists.firsts[low], ONE
        for position in range(low, high):
            node, side = signed(route.order[position]), position & 1
            count = lists.firsts[node + 1] - lists.firsts[node]
            cost, to_come = cost + (_HYPOTHESIS + size) * count, to_come - count
            if record["width"] == math.inf:
                cost += float(_TRY * size) * count * states
            if cost > allowance or spend(meter, _HYPOTHESIS * count):
                states = NO_TIME
            elif count * size > space.masks.size:
                states = NO_ROOM
            else:
                layer = Layer(
                    size, count, space.words[side], space.words[1 - side], space.masks, marks[0], marks[1], space.table
                )
                track = Track(own[0], own[1], space.weights[side, :states], space.weights[1 - side])
                mark(clusters, lists, route, node, layer)
                scale = multiply(scale, weigh(clusters, lists, route, node, layer, track, charges))
                ahead, length = min(high - position - 1, _HORIZON) * hasty, to_come / max(high - position - 1, 1)
                caps = StepCaps(
                    record["width"],
                    (allowance - cost) / (MOVE * (ahead + 1)),
                    (allowance - cost) / (_FORESEEN * ahead * length + 1),
                )
                space.steps[position, STATES] = states
                states, threshold, tries = step(layer, track, space, position, caps, generator, meter)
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
                _draw_event(lists, route, low, high, space, event, generator)
        spent += record["operations"]
    return spent


@leaf
def _go_back(lists: HypothesisLists, route: Route, low: int, high: int, space: Space, probabilities: Floats) -> float:
    """Fill `probabilities` for the tracks at positions `low` up to `high`, and return the `variance` of SWEPT.

    The one final state has probability 1. Each state passes its own back to the moves into it, by their shares.
    """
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
    """Draw a path back through the stored moves, by their shares, and write its hypotheses to `event` (T,)."""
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
