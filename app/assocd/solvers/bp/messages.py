"""BP's message update on one cluster, in single precision, double precision or wide numbers.

The names are those of Williams and Lau (2014). For track i and measurement j, psi_ij is the pair's normalised weight,
mu_ij the track's message to the measurement, and nu_ji the message back. One update computes

    mu_ij = psi_ij / (1 + the sum of psi_ik nu_ki over the track's other measurements k)
    nu_ji = 1 / (1 + the sum of mu_kj over the measurement's other tracks k)

The 1 in a denominator is 0 for a track or measurement that must be assigned.
"""

import math
from typing import NamedTuple

from assocd.core.arrays import Floats, Numbers, signed, unsigned
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, own_weight
from assocd.kernels.jit import leaf
from assocd.kernels.lanes import gather, highest, lane_count, load, spread, store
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
from assocd.solvers.bp.slices import Slices


class Messages(NamedTuple):
    """One cluster's weights and messages, indexed by the slots of its `Slices`."""

    psi: Numbers  # the normalised weights. Only the tracks' slots have them
    sent: Numbers  # mu in the tracks' slots, and nu in the measurements'
    sums: Numbers  # working space: two numbers for each slot of the largest slice


@leaf
def start(clusters: Clusters, cluster: int, slices: Slices, messages: Messages) -> None:
    """Fill in `messages.psi` and `slices.twins` for the cluster, and set every nu to 1."""
    psi, sent, _ = messages
    twins, bases, lanes = slices.twins, slices.bases, lane_count(psi)
    zero, one = from_double(psi[0], 0.0), from_double(psi[0], 1.0)
    for slot in range(psi.size):
        psi[slot], twins[slot] = zero, 0
    for slot in range(unsigned(psi.size), unsigned(sent.size)):
        sent[slot], twins[slot] = one, 0
    sent[0] = zero
    for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        base = bases[track]
        for pair in range(unsigned(clusters.starts[track]), unsigned(clusters.starts[track + 1])):
            own = unsigned(base + lanes * signed(pair))
            twin = unsigned(bases[unsigned(clusters.neighbours[pair])] + lanes * clusters.twins[pair])
            psi[own], twins[own], twins[twin] = from_wide(one, clusters.weights[pair]), twin, own


@leaf
def send(slices: Slices, messages: Messages, sides: int, bias: float) -> float:
    """Update the messages in place: only mu if `sides` is 1, and mu and then nu if it is 2.

    The new nu is multiplied by exp(`bias`), which is 1 except in the search for a bracket. Returns the `distance` by
    which nu moved.

    Each sum over a node's other pairs is a prefix sum plus a suffix sum, since a total minus one term would cancel.
    """
    psi, sent, sums = messages
    offsets, twins, lanes = slices.offsets, slices.twins, lane_count(psi)
    factor = from_double(psi[0], math.exp(bias) if bias else 1.0)
    zero, one = spread(psi, from_double(factor, 0.0)), spread(psi, from_double(factor, 1.0))
    low = high = numerator = spread(psi, factor)
    for index in range(slices.end if sides == 2 else slices.middle):
        of_tracks, first = index < slices.middle, offsets[index]
        total = one if slices.optional[index] else zero
        size = offsets[index + 1] - first
        done = 0
        while done < size:
            term = gather(sent, twins, first + done)
            if of_tracks:
                term = multiply(term, load(psi, first + done))
            store(sums, 2 * done, total)
            store(sums, 2 * done + lanes, term)
            total, done = add(total, term), done + lanes
        total = zero
        while done:
            done -= lanes
            others = add(load(sums, 2 * done), total)
            total = add(total, load(sums, 2 * done + lanes))
            if of_tracks:
                store(sent, first + done, divide(load(psi, first + done), others))
            else:
                change = multiply(load(sent, first + done), others)
                low, high = smaller(low, change), larger(high, change)
                store(sent, first + done, divide(numerator, others))
    return float(log_of(highest(larger(divide(high, numerator), divide(numerator, low)))))


@leaf
def distance(one: Numbers, other: Numbers) -> float:
    """The largest absolute log ratio between two arrays of messages."""
    worst = spread(one, from_double(one[0], 1.0))
    for index in range(0, one.size, lane_count(one)):
        first, second = load(one, index), load(other, index)
        worst = larger(worst, divide(larger(first, second), smaller(first, second)))
    return float(log_of(highest(worst)))


@leaf
def copy(target: Numbers, source: Numbers) -> None:
    for index in range(target.size):
        target[index] = source[index]


@leaf
def write_beliefs(
    clusters: Clusters, cluster: int, slices: Slices, messages: Messages, totals: Numbers, beliefs: Beliefs
) -> float:
    """Update mu from nu, and write the cluster's probabilities to `beliefs`.

    Fills each measurement's entry of `totals`, (N,), with its weight for being clutter plus the sum of its mu. Returns
    the Bethe estimate of the log partition function, in normalised weights.
    """
    send(slices, messages, signed(1), 0.0)
    psi, sent, terms = messages
    one, lanes, partition = from_double(psi[0], 1.0), lane_count(psi), ONE
    low, high = clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]
    for node in range(low, high):
        totals[node] = own_weight(clusters, signed(node), one)
    for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        first, last = unsigned(clusters.starts[track]), unsigned(clusters.starts[track + 1])
        total = own = own_weight(clusters, signed(track), one)
        product = one  # at most 4 times the total, so it cannot overflow
        for pair in range(first, last):
            slot, node = unsigned(slices.bases[track] + lanes * signed(pair)), unsigned(clusters.neighbours[pair])
            mu, nu = sent[slot], sent[unsigned(slices.twins[slot])]
            terms[pair - first] = term = multiply(psi[slot], nu)
            total, totals[node] = add(total, term), add(totals[node], mu)
            product = multiply(product, add(one, multiply(mu, nu)))
        inverse = divide(one, total)
        for pair in range(first, last):
            beliefs.pairs[pair] = to_double(multiply(terms[pair - first], inverse))
        beliefs.left_out[track] = to_double(multiply(own, inverse))
        partition = multiply(partition, to_wide(divide(total, product)))
    for node in range(low, high):
        beliefs.left_out[node] = to_double(divide(own_weight(clusters, signed(node), one), totals[node]))
        partition = multiply(partition, to_wide(totals[node]))
    return float(log_of(partition))


@leaf
def write_scaled(clusters: Clusters, cluster: int, totals: Numbers, terms: Numbers, scaled: Floats) -> None:
    """Write the cluster's weights to `scaled`, rescaled into a range that single precision can hold.

    Each pair's weight is divided by its measurement's entry in `totals`, as `write_beliefs` left it, and then each
    track's options are scaled to sum to 1. With BP's clutter probabilities as the clutter weights, that is the same
    problem.

    `scaled` has an entry for each pair, and then one for each track's miss. `terms` is working space.
    """
    one, pairs = from_double(totals[0], 1.0), clusters.weights.size
    for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        first, last = unsigned(clusters.starts[track]), unsigned(clusters.starts[track + 1])
        total = own = own_weight(clusters, signed(track), one)
        for pair in range(first, last):
            term = divide(from_wide(one, clusters.weights[pair]), totals[unsigned(clusters.neighbours[pair])])
            terms[pair - first], total = term, add(total, term)
        for pair in range(first, last):
            scaled[pair] = to_double(divide(terms[pair - first], total))
        scaled[pairs + track] = to_double(divide(own, total))
