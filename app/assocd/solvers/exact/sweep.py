"""The exact sweep: a junction tree along a path, which gives every marginal and the log partition function.

It makes one pass forward over a cluster's rows and one backward. `ordering` says what rows and open columns are. A
forward table holds, for each subset of the open columns, the weight of the rows so far using just that subset.

Each row's table is followed in memory by a second one, in which the row has made its choice among the columns that are
already open. The first then stands for the row taking a column that it opens itself. A *lone* column, which has a
single row, is never opened: it is counted with that row's weight for taking nothing.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Indices, Integers, Number, Numbers, Packed, Records, signed
from assocd.core.budget import Budget
from assocd.graph.clusters import EXACT, Beliefs, Clusters, degree, own_weight, pair_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import (
    ONE,
    add,
    divide,
    from_double,
    from_wide,
    greater,
    is_wide,
    log_of,
    multiply,
    to_double,
    to_wide,
)
from assocd.solvers.exact.ordering import MAX_WIDTH, Plan
from assocd.solvers.exact.tables import accumulate, accumulate_half, dot, dot_half, fill, fold, scale, unfold

# A slot's *role* says that its column is lone, or is opened by this row. Any other role is the bit of an open column.
_LONE, _OPENS = -1, -2
_ROW_COST = 100  # operations for each row in each pass, besides those on its tables
_WIDE_COST = 3  # how many times as much a sweep costs in wide numbers as in doubles


class _Work(NamedTuple):
    """The tables, and what the forward pass records for the backward one."""

    cells: Numbers  # all tables
    factors: Numbers  # (N,): the factor by which the table after a row was scaled, to keep it in range
    closing: Integers  # (N,): a mask of the bits whose columns close at a row
    required: Integers  # (N,): a mask of those among them whose column must be used
    states: Indices  # (N,): for a row, its table's width; for a column, how many of its rows are still to go
    bits: Indices  # (N,): an open column's bit
    roles: Indices  # (2E,): each slot's role
    columns: Indices  # (MAX_WIDTH,): the open column at each bit


def sweep_affordable(clusters: Clusters, plan: Plan, budget: Budget, beliefs: Beliefs) -> None:
    """Solve exactly the clusters that the `plan` can afford, and write their `beliefs`."""
    budget.occupy("max_table_bytes", max(8 * plan.cells, 16 * plan.wide_cells))
    if plan.cells:
        _sweep(clusters[:], plan.order, plan.figures, np.empty(plan.cells), beliefs[:], budget.meter)
    if plan.wide_cells:
        _sweep(
            clusters[:], plan.order, plan.figures, np.empty(plan.wide_cells, np.complex128), beliefs[:], budget.meter
        )


def sweep_in_time(clusters: Clusters, plan: Plan, budget: Budget, beliefs: Beliefs, keeping: bool = False) -> bool:
    """Sweep as many of the affordable clusters as there is time for. Returns whether all of them were swept.

    If not all would fit, the cheapest are swept in half of the time, and the others are marked unaffordable in the
    plan's figures. With `keeping`, a sweep that is cut off after all leaves the beliefs as they were.
    """
    work, operations, fitting = work_of(plan), plan.operations, plan
    if (room := budget.deadline.fit(work, operations)) < operations:
        costs = np.where(plan.figures["cell_bytes"] > 0, plan.figures["cost"], 0)
        order = costs.argsort()
        # The rest of the time must give the other clusters an answer.
        plan.figures["cell_bytes"][order[np.cumsum(costs[order]) > room / 2]] = 0
        operations = float(costs @ (plan.figures["cell_bytes"] > 0))
        cells, wide_cells = (
            int(plan.figures["cells"][plan.figures["cell_bytes"] == size].max(initial=0)) for size in (8, 16)
        )
        fitting = plan._replace(cells=cells, wide_cells=wide_cells)
    before = [each.copy() for each in beliefs] if keeping else []
    with budget.deadline.attempt(1, work, operations) as attempt:
        if operations:
            sweep_affordable(clusters, fitting, budget, beliefs)
    if attempt.was_cut:
        for now, then in zip(beliefs, before):
            now[:] = then
    return operations == plan.operations and not attempt.was_cut


def work_of(plan: Plan) -> str:
    """Return the name under which the clock learns the speed of this plan's sweeps. Wide numbers have their own."""
    return "wide sweep" if plan.wide_cells else "sweep"


@kernel
def _sweep(
    packed_clusters: Packed,
    order: Indices,
    planned: Records,
    cells: Numbers,
    packed_beliefs: Packed,
    meter: Integers,
) -> None:
    """Fill the beliefs of the clusters that are planned for the number type of `cells`, which is room for the tables.

    `order` and `planned` are the `order` and `figures` of a `Plan`.
    """
    clusters, beliefs = Clusters(*packed_clusters), Beliefs(*packed_beliefs)
    nodes = clusters.optional.size
    work = _Work(
        cells,
        np.empty(nodes, cells.dtype),
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int32),
        np.empty(nodes, np.int32),
        np.empty(clusters.twins.size, np.int32),
        np.empty(MAX_WIDTH, np.int32),
    )
    for cluster in range(planned.size):
        if planned[cluster]["cell_bytes"] != cells.itemsize:
            continue
        if spend(meter, int(planned[cluster]["cost"]) * (_WIDE_COST if is_wide(cells[0]) else 1)):
            return
        side, scratch = int(planned[cluster]["side"]), 1 << int(planned[cluster]["width"])
        for column in range(clusters.bounds[1 - side, cluster], clusters.bounds[1 - side, cluster + 1]):
            work.states[column] = degree(clusters, signed(column))
        low, high = clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]

        # The first 3 * scratch cells are working space; the forward tables follow.
        table, width = 3 * scratch, signed(0)
        cells[table] = cells[0] = from_double(cells[0], 1.0)
        total = ONE
        for position in range(low, high):
            if spend(meter, _ROW_COST):
                return
            row = signed(order[position])
            table, width = _forward(clusters, row, table, width, work)
            total = divide(total, to_wide(work.factors[row]))
        cells[2 * scratch] = from_double(cells[0], 1.0)
        for position in range(high - 1, low - 1, -1):
            if spend(meter, _ROW_COST):
                return
            table = _backward(clusters, signed(order[position]), table, scratch, work, beliefs)
        figures = beliefs.figures[cluster]
        figures["stage"], figures["error"], figures["log_partition"] = EXACT, 0.0, log_of(total)


@leaf
def _weight(clusters: Clusters, slot: int, like: Number) -> Number:
    """Return the weight of a slot's pair, in the number type of `like`."""
    return from_wide(like, clusters.weights[pair_of(clusters, slot)])


@leaf
def _idle_weight(clusters: Clusters, row: int, work: _Work) -> Number:
    """Return the weight of a row being left out or taking a lone column, neither of which affects another row."""
    like = work.cells[0]
    weight = own_weight(clusters, row, like)
    for slot in range(clusters.starts[row], clusters.starts[row + 1]):
        if work.roles[slot] == _LONE:
            weight = add(weight, _weight(clusters, slot, like))
    return weight


@leaf
def _forward(clusters: Clusters, row: int, table: int, width: int, work: _Work) -> tuple[int, int]:
    """Add a row to the forward table at the offset `table`. Returns the next table's offset and `width`."""
    cells, roles, like = work.cells, work.roles, work.cells[0]
    zero, one = from_double(like, 0.0), from_double(like, 1.0)
    first, last = clusters.starts[row], clusters.starts[row + 1]
    size = 1 << width
    closing = required = 0
    for slot in range(first, last):
        column = clusters.neighbours[slot]
        rows = degree(clusters, signed(column))
        roles[slot] = _LONE if rows == 1 else _OPENS if work.states[column] == rows else work.bits[column]
        work.states[column] -= 1
        if roles[slot] >= 0 and work.states[column] == 0:
            closing |= 1 << roles[slot]
            required |= int(not clusters.optional[column]) << roles[slot]
    work.states[row], work.closing[row], work.required[row] = width, closing, required

    scale(cells, table + size, table, size, _idle_weight(clusters, row, work))
    for slot in range(first, last):
        if roles[slot] >= 0:
            stride = 1 << roles[slot]
            accumulate_half(cells, table + size + stride, table, size, stride, _weight(clusters, slot, like))

    # Close columns in both tables at once. Where none closes, the second table is not needed again.
    source, following = table, table + (2 * size if closing else size)
    kept = 0
    for bit in range(width):
        if closing >> bit & 1:
            fold(cells, 0, source, 2 * size, 1 << kept, zero if required >> bit & 1 else one)
            source, size = 0, size >> 1
        else:
            column = work.columns[kept] = work.columns[bit]
            work.bits[column] = kept
            kept += 1

    empty = cells[source + size]
    factor = work.factors[row] = divide(one, empty) if greater(empty, zero) else one
    scale(cells, following, source + size, size, factor)
    for slot in range(first, last):
        if roles[slot] == _OPENS:
            column = work.columns[kept] = clusters.neighbours[slot]
            work.bits[column], block = kept, 1 << kept
            scale(cells, following + block, source, size, multiply(factor, _weight(clusters, slot, like)))
            fill(cells, following + block + size, block - size, zero)
            kept += 1
    return following, kept


@leaf
def _backward(clusters: Clusters, row: int, following: int, scratch: int, work: _Work, beliefs: Beliefs) -> int:
    """Write one row's marginals, and move the backward table to before that row.

    `following` is the offset of the forward table after the row, and the offset of the one before it is returned.
    `scratch` is the size of the largest table. The backward table lies at 2 * scratch, and is scaled so that its dot
    product with the forward table is 1.
    """
    cells, roles, like = work.cells, work.roles, work.cells[0]
    zero, one = from_double(like, 0.0), from_double(like, 1.0)
    first, last = clusters.starts[row], clusters.starts[row + 1]
    width, closing, required, factor = work.states[row], work.closing[row], work.required[row], work.factors[row]
    full = size = 1 << width
    for bit in range(width):
        size >>= closing >> bit & 1
    table, back = following - (2 * full if closing else full), 2 * scratch

    # Build the backward values of the row's two tables at 0 and at `full`.
    fill(cells, signed(0), size, zero)
    scale(cells, size, back, size, factor)
    block = size
    for slot in range(first, last):
        if roles[slot] == _OPENS:
            beliefs.pairs[pair_of(clusters, slot)] = to_double(dot(cells, following + block, back + block, size))
            accumulate(cells, signed(0), back + block, size, multiply(factor, _weight(clusters, slot, like)))
            block *= 2
    for bit in range(width):
        if closing >> bit & 1:
            size *= 2
            unfold(cells, signed(0), 2 * size, 1 << bit, zero if required >> bit & 1 else one)

    idle = dot(cells, table, full, full)
    total = beliefs.left_out[row] = to_double(idle) if clusters.optional[row] else 0.0
    scale(cells, back, signed(0), full, one)
    accumulate(cells, back, full, full, _idle_weight(clusters, row, work))
    for slot in range(first, last):
        pair, weight = pair_of(clusters, slot), _weight(clusters, slot, like)
        if roles[slot] == _LONE:
            beliefs.pairs[pair] = to_double(multiply(weight, idle))
        elif roles[slot] >= 0:
            stride = 1 << roles[slot]
            beliefs.pairs[pair] = to_double(multiply(weight, dot_half(cells, table, full + stride, full, stride)))
            accumulate_half(cells, back, full + stride, full, stride, weight)
            if closing & stride:
                unused = dot_half(cells, table, signed(0), 2 * full, stride)
                beliefs.left_out[clusters.neighbours[slot]] = to_double(unused)
        total += beliefs.pairs[pair]
    _finish_row(clusters, row, total, roles, beliefs)
    return signed(table)


@leaf
def _finish_row(clusters: Clusters, row: int, total: float, roles: Indices, beliefs: Beliefs) -> None:
    """Divide a row's probabilities by their `total`, which rounding moves away from 1 in a long sweep.

    Also write each lone column's probability of being left out, as the sum of the row's other options.
    """
    first, last = clusters.starts[row], clusters.starts[row + 1]
    beliefs.left_out[row] /= total
    others = beliefs.left_out[row]
    for slot in range(first, last):
        beliefs.pairs[pair_of(clusters, slot)] /= total
        if roles[slot] == _LONE:
            beliefs.left_out[clusters.neighbours[slot]] = others
        others += beliefs.pairs[pair_of(clusters, slot)]
    others = 0.0
    for slot in range(last - 1, first - 1, -1):
        if roles[slot] == _LONE:
            beliefs.left_out[clusters.neighbours[slot]] += others
        others += beliefs.pairs[pair_of(clusters, slot)]
