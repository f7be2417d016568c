"""Miss and clutter weights of 0: find whether any joint event is possible, and which options never occur.

Joint events are the perfect matchings of a doubled graph. Its rows are the tracks and a copy of the measurements, its
columns the measurements and a copy of the tracks; the pairs appear in both halves, and a node that may be left out is
joined to its own copy. An edge is in some perfect matching if it is in one of them or on a cycle that alternates
with it (Dulmage and Mendelsohn, 1958).

SciPy has maximum matchings and strong components, but its versions hold the GIL and cannot be stopped at a deadline.
"""

import math

import numpy as np

from assocd.core.arrays import Flags, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.errors import MAX_FAULTS, Fault, InfeasibleError
from assocd.core.problem import Problem
from assocd.graph.groups import members_of
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend

_REDUCING = Cost(100_000, 100)  # by the number of pairs, tracks and measurements
_VISIT = 10  # operations for each edge or node that a search passes


def reduce(problem: Problem, budget: Budget) -> tuple[Problem, Integers]:
    """Return the same distribution without its impossible options, and the positions of the pairs that are certain.

    A certain pair is taken out too: its weight becomes 0, and its track and measurement keep miss and clutter weights
    of 0, which `split` passes over. Raises `InfeasibleError` if no joint event is possible.
    """
    nothing = -math.inf if problem.log_scale else 0.0
    n, m = problem.miss_weights.size, problem.clutter_weights.size
    budget.pay(_REDUCING, problem.weights.size + n + m)
    live = np.flatnonzero(problem.weights > nothing)
    tracks, measurements = problem.tracks[live], problem.measurements[live]
    missable, clutterable = problem.miss_weights > nothing, problem.clutter_weights > nothing
    spare_tracks, spare_measurements = np.flatnonzero(missable), np.flatnonzero(clutterable)

    rows = np.concatenate([spare_tracks, n + spare_measurements, tracks, n + measurements])
    columns = np.concatenate([m + spare_tracks, spare_measurements, measurements, m + tracks])
    owners, stuck = _matching(rows, columns, (n + m, n + m), budget)
    if stuck.any():
        _explain("track", tracks, measurements, ~missable, m, budget)
        _explain("measurement", measurements, tracks, ~clutterable, n, budget)

    targets = owners[columns]
    component = _strong_components(*_by_row(rows, targets, n + m), budget.meter)
    budget.check()
    possible = component[rows] == component[targets]
    alone = np.bincount(component, minlength=n + m)[component[tracks]] == 1
    can_miss, can_clutter, can_pair, _ = np.split(
        possible, np.cumsum([spare_tracks.size, spare_measurements.size, live.size])
    )

    weights, miss, clutter = problem.weights.copy(), problem.miss_weights.copy(), problem.clutter_weights.copy()
    weights[live[~can_pair | alone]] = nothing
    miss[spare_tracks[~can_miss]] = nothing
    clutter[spare_measurements[~can_clutter]] = nothing
    return problem._replace(weights=weights, miss_weights=miss, clutter_weights=clutter), live[can_pair & alone]


def _explain(kind: str, own: Integers, other: Integers, required: Flags, others: int, budget: Budget) -> None:
    """Raise `InfeasibleError` if the `required` nodes of one side cannot all be assigned at once.

    `kind` is that side, "track" or "measurement". `own` holds each pair's node on that side, and `other` its node on
    the other side, which has `others` nodes. If neither side raises, one event assigns the required nodes of both.
    """
    keep = required[own]
    _, stuck = _matching(own[keep], other[keep], (required.size, others), budget)
    stuck &= required
    if not stuck.any():
        return
    at_fault, partners = np.flatnonzero(stuck), np.unique(other[stuck[own]])
    other_kind, weight = ("measurement", "miss") if kind == "track" else ("track", "clutter")
    on_offer = f"only {_named(other_kind, partners)}" if partners.size else f"no {other_kind}"
    raise InfeasibleError(
        f"no joint event is possible: {_named(kind, at_fault)} must be assigned ({weight} weight 0), but can pair "
        f"with {on_offer}; give a positive {weight} weight, or widen the gates",
        (
            Fault(f"/{weight}_weights/{index}", f"{kind} {index} must be assigned, and too few {other_kind}s are left")
            for index in at_fault
        ),
    )


def _named(kind: str, indices: Integers) -> str:
    more = f" and {indices.size - MAX_FAULTS:,} more" if indices.size > MAX_FAULTS else ""
    return f"{kind}{'s' * (indices.size > 1)} {', '.join(map(str, indices[:MAX_FAULTS]))}{more}"


def _matching(rows: Integers, columns: Integers, shape: tuple[int, int], budget: Budget) -> tuple[Integers, Flags]:
    """Each column's row in a maximum matching, and the rows that some maximum matching leaves out."""
    owners, levels = _hopcroft_karp(*_by_row(rows, columns, shape[0]), shape[1], budget.meter)
    budget.check()
    return owners, levels >= 0


@kernel
def _hopcroft_karp(starts: Integers, columns: Integers, width: int, meter: Integers) -> tuple[Integers, Integers]:
    """Find a maximum matching of rows to `width` columns. Row r can take `columns[starts[r]:starts[r + 1]]`.

    Returns each column's row or -1, and each row's level: its distance along alternating paths from an unmatched row,
    or -1 if there is no such path.
    """
    height = starts.size - 1
    owners = np.full(width, -1)
    levels = np.full(height, -1)
    matched = np.full(height, 0)
    cursors = np.full(height, 0)
    pending = np.full(height, 0)
    grew = True
    while grew and not spend(meter, _VISIT * (columns.size + height)):
        size = 0
        for row in range(height):
            levels[row], cursors[row] = -matched[row], starts[row]
            if not matched[row]:
                pending[size] = row
                size += 1
        head = 0
        while head < size:
            row = pending[head]
            head += 1
            for entry in range(starts[row], starts[row + 1]):
                owner = owners[columns[entry]]
                if owner >= 0 and levels[owner] < 0:
                    levels[owner], pending[size] = levels[row] + 1, owner
                    size += 1

        grew = False
        for root in range(height):
            depth = -matched[root]
            pending[0] = root
            while depth >= 0:
                row = pending[depth]
                if cursors[row] == starts[row + 1]:
                    depth -= 1
                    continue
                owner = owners[columns[cursors[row]]]
                cursors[row] += 1
                if owner < 0:
                    for step in range(depth + 1):
                        owners[columns[cursors[pending[step]] - 1]] = pending[step]
                    matched[root], grew, depth = 1, True, -1
                elif levels[owner] == levels[row] + 1:
                    depth += 1
                    pending[depth] = owner
    return owners, levels


def _by_row(rows: Integers, columns: Integers, height: int) -> tuple[Integers, Integers]:
    """Where each row's entries start, and their columns."""
    order, starts = members_of(rows, height)
    return starts, columns[order]


@kernel
def _strong_components(starts: Integers, targets: Integers, meter: Integers) -> Integers:
    """Label each node with one node of its strongly connected component, by Tarjan's algorithm.

    Node v has edges to `targets[starts[v]:starts[v + 1]]`.
    """
    size = starts.size - 1
    components, numbers, lows = np.full(size, -1), np.full(size, -1), np.full(size, 0)
    cursors, path, open_nodes = np.full(size, 0), np.full(size, 0), np.full(size, 0)
    count = held = 0
    for root in range(size):
        depth, path[0] = (0 if numbers[root] < 0 else -1), root
        while depth >= 0:
            node = path[depth]
            if numbers[node] < 0:
                if spend(meter, _VISIT * (starts[node + 1] - starts[node])):
                    return components
                numbers[node], lows[node], cursors[node], open_nodes[held] = count, count, starts[node], node
                count, held = count + 1, held + 1
            if cursors[node] < starts[node + 1]:
                target = targets[cursors[node]]
                if numbers[target] < 0:
                    depth += 1
                    path[depth] = target
                    continue
                if components[target] < 0:
                    lows[node] = min(lows[node], lows[target])
                cursors[node] += 1
                continue
            depth -= 1
            while lows[node] == numbers[node] and components[node] < 0:
                held -= 1
                components[open_nodes[held]] = node
    return components
