"""BP's message update on one cluster, for doubles and for wide numbers. The names psi, mu and nu are the paper's."""

import math
from typing import NamedTuple

from assocd.core.arrays import Numbers, signed, unsigned
from assocd.graph.clusters import (
    MEASUREMENTS,
    TRACKS,
    Beliefs,
    Clusters,
    degree,
    largest_degree,
    own_weight,
    pair_range,
)
from assocd.kernels.jit import leaf
from assocd.kernels.wide import (
    ONE,
    add,
    divide,
    from_double,
    from_wide,
    larger,
    log_of,
    multiply,
    smaller,
    to_double,
    to_wide,
)
from assocd.solvers.bp.contraction import ROUNDOFF

# Doubles serve while W is below this. Then nu is at least 1 / (1 + W), and a term that underflows is part of a sum of
# at least 1.
_HEAVIEST = 1e80


class Messages(NamedTuple):
    """Arrays of E entries. A node writes what it sends in the order of its own slots, so nu is by measurement."""

    psi: Numbers
    mu: Numbers
    nu: Numbers
    updated: Numbers  # nu after one update
    sums: Numbers  # working space for one node


@leaf
def needs_wide(clusters: Clusters, cluster: int) -> bool:
    return bool(max(clusters.max_weights[TRACKS, cluster], clusters.max_weights[MEASUREMENTS, cluster]) > _HEAVIEST)


@leaf
def start(clusters: Clusters, cluster: int, messages: Messages) -> float:
    """Set nu to 1. Returns a bound on the log error of one update, the rounding of the weights included."""
    first, last = pair_range(clusters, cluster)
    one = from_double(messages.psi[first], 1.0)
    for pair in range(unsigned(first), unsigned(last)):
        messages.psi[pair], messages.nu[pair] = from_wide(one, clusters.weights[pair]), one
    return (
        64 + largest_degree(clusters, cluster, signed(TRACKS)) + largest_degree(clusters, cluster, signed(MEASUREMENTS))
    ) * ROUNDOFF


# In both halves of the update, the sum of the others is a prefix plus a suffix: total minus own term would cancel.
# The output array holds a node's terms until their messages replace them.


@leaf
def _send_mu(clusters: Clusters, cluster: int, messages: Messages) -> None:
    """mu = psi / (1 + the track's other psi * nu)"""
    psi, mu, nu, _, sums = messages
    zero = from_double(psi[0], 0.0)
    for node in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        first, count = unsigned(clusters.starts[node]), unsigned(degree(clusters, signed(node)))
        total = own_weight(clusters, signed(node), zero)
        for index in range(count):
            slot = first + index
            term = multiply(psi[slot], nu[unsigned(clusters.twins[slot] - psi.size)])
            sums[index], mu[slot], total = total, term, add(total, term)
        total = zero
        for back in range(count):
            index = count - unsigned(1) - back
            slot = first + index
            mu[slot], total = divide(psi[slot], add(sums[index], total)), add(total, mu[slot])


@leaf
def advance(clusters: Clusters, cluster: int, messages: Messages, target: Numbers) -> None:
    """Write one full update to `target`, which may be `messages.nu`: nu = 1 / (1 + the measurement's other mu)."""
    _send_mu(clusters, cluster, messages)
    mu, sums, pairs = messages.mu, messages.sums, unsigned(target.size)
    zero, one = from_double(mu[0], 0.0), from_double(mu[0], 1.0)
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        first = unsigned(clusters.starts[node]) - pairs
        count = unsigned(degree(clusters, signed(node)))
        total = own_weight(clusters, signed(node), zero)
        for index in range(count):
            term = mu[unsigned(clusters.twins[pairs + first + index])]
            sums[index], target[first + index], total = total, term, add(total, term)
        total = zero
        for back in range(count):
            index = count - unsigned(1) - back
            target[first + index], total = divide(one, add(sums[index], total)), add(total, target[first + index])


@leaf
def update(clusters: Clusters, cluster: int, messages: Messages, bias: float) -> float:
    """Write exp(bias) times one full update to `updated`, and return its distance from `nu`."""
    advance(clusters, cluster, messages, messages.updated)
    first, last = pair_range(clusters, cluster)
    if bias != 0:
        factor = from_double(messages.updated[first], math.exp(bias))
        for pair in range(first, last):
            messages.updated[pair] = multiply(messages.updated[pair], factor)
    return distance(messages.updated[first:last], messages.nu[first:last])


@leaf
def distance(one: Numbers, other: Numbers) -> float:
    """The largest absolute log ratio."""
    worst = from_double(one[0], 1.0)
    for index in range(one.size):
        worst = larger(worst, divide(larger(one[index], other[index]), smaller(one[index], other[index])))
    return float(log_of(worst))


@leaf
def copy(target: Numbers, source: Numbers) -> None:
    for index in range(target.size):
        target[index] = source[index]


@leaf
def write_beliefs(clusters: Clusters, cluster: int, messages: Messages, beliefs: Beliefs) -> float:
    """Beliefs from `nu`. Returns the Bethe estimate of the log partition function."""
    _send_mu(clusters, cluster, messages)
    psi, mu, nu, _, terms = messages
    one = from_double(psi[0], 1.0)
    nodes = pairs = ONE
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            first, last = unsigned(clusters.starts[node]), unsigned(clusters.starts[node + 1])
            total = own = own_weight(clusters, signed(node), one)
            if side == MEASUREMENTS:
                for slot in range(first, last):
                    total = add(total, mu[unsigned(clusters.twins[slot])])
            else:
                for slot in range(first, last):
                    received = nu[unsigned(clusters.twins[slot] - psi.size)]
                    terms[slot - first] = multiply(psi[slot], received)
                    total = add(total, terms[slot - first])
                    pairs = multiply(pairs, to_wide(add(one, multiply(mu[slot], received))))
                for slot in range(first, last):
                    beliefs.pairs[slot] = to_double(divide(terms[slot - first], total))
            beliefs.left_out[node] = to_double(divide(own, total))
            nodes = multiply(nodes, to_wide(total))
    return float(log_of(divide(nodes, pairs)))
