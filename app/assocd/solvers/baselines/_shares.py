"""Parts that several baselines use: sums without cancellation, in wide numbers, and the refusal of weights of 0."""

from assocd.core.arrays import Integers, Wides
from assocd.core.errors import InvalidProblemError
from assocd.graph.clusters import MEASUREMENTS, Beliefs, Clusters, degree, own_weight, pair_of
from assocd.kernels.jit import leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, ZERO, add, divide, narrow

_PAIR = 12  # operations to write one pair's probability


def refuse_required(clusters: Clusters, method: str, first_node: int = 0) -> None:
    """Refuse a problem in which some node, from `first_node` on, cannot be left out."""
    optional = clusters.optional[first_node:]
    if optional.all():
        return
    node = first_node + int(optional.argmin())
    kind = "track" if node < clusters.bounds[MEASUREMENTS, 0] else "measurement"
    raise InvalidProblemError.at(
        "/method",
        f"miss or clutter weights of 0 mean that {kind} {clusters.node_sources[node]} must be assigned, which "
        f'{method} cannot handle; use method "auto", "exact" or "bp", or make those weights positive',
    )


@leaf
def sum_others(clusters: Clusters, node: int, own: complex, values: Wides, others: Wides) -> complex:
    """Set `others`, at each of the node's slots, to `own` plus the `values` of its other slots.

    Each is a prefix sum plus a suffix sum, so nothing cancels. Returns `own` plus all of the node's values.
    """
    first, last = clusters.starts[node], clusters.starts[node + 1]
    total, suffix = own, ZERO
    for slot in range(first, last):
        others[slot] = total
        total = add(total, values[slot])
    for slot in range(last - 1, first - 1, -1):
        others[slot] = add(others[slot], suffix)
        suffix = add(suffix, values[slot])
    return total


@leaf
def write_shares(clusters: Clusters, node: int, values: Wides, beliefs: Beliefs) -> None:
    """Normalise the node's `values`, with its weight for being left out, and write the probabilities to `beliefs`.

    A track writes its miss and its pairs, and a measurement only its clutter probability.
    """
    first, last = clusters.starts[node], clusters.starts[node + 1]
    total = own = own_weight(clusters, node, ONE)
    for slot in range(first, last):
        total = add(total, values[slot])
    beliefs.left_out[node] = narrow(divide(own, total))
    if node < clusters.bounds[MEASUREMENTS, 0]:
        for pair in range(first, last):
            beliefs.pairs[pair] = narrow(divide(values[pair], total))


@leaf
def write_by_track(clusters: Clusters, values: Wides, beliefs: Beliefs, meter: Integers) -> None:
    """Fill in `beliefs` for a method that treats each track alone, from an unnormalised value for each pair.

    A measurement's pairs can then sum past 1. Its clutter probability is 1 minus that sum, or 0. A tiny one keeps its
    precision where one track takes nearly all of the measurement. Where several share it, the rounding error is about
    1e-16 of the second largest share.
    """
    for node in range(clusters.optional.size):
        if spend(meter, _PAIR * degree(clusters, node)):
            return
        if node < clusters.bounds[MEASUREMENTS, 0]:
            write_shares(clusters, node, values, beliefs)
            continue
        free, taken = 1.0, 0.0
        for slot in range(clusters.starts[node], clusters.starts[node + 1]):
            pair = pair_of(clusters, slot)
            if free == 1 and beliefs.pairs[pair] > 0.5:
                free = _elsewhere(clusters, clusters.neighbours[slot], pair, beliefs)
            else:
                taken += beliefs.pairs[pair]
        beliefs.left_out[node] = max(free - taken, 0.0)


@leaf
def _elsewhere(clusters: Clusters, track: int, pair: int, beliefs: Beliefs) -> float:
    """1 minus the pair's probability, as the sum of its track's other options, so that a tiny result is not lost."""
    total: float = beliefs.left_out[track]
    for other in range(clusters.starts[track], clusters.starts[track + 1]):
        if other != pair:
            total += beliefs.pairs[other]
    return total
