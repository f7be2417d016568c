"""BP's message update on one cluster, for singles, doubles and wide numbers. psi, mu and nu are the paper's names."""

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
    """By the slots of `Slices`."""

    psi: Numbers  # for the tracks' slots
    sent: Numbers  # mu in the tracks' slots, and nu in the measurements'
    sums: Numbers  # working space for one slice, of twice its slots


@leaf
def start(clusters: Clusters, cluster: int, slices: Slices, messages: Messages) -> None:
    """Fill in the weights and the slices' twins, and set nu to 1."""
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
    """Update mu and, if `sides` is 2, then nu, which is also multiplied by exp(bias). Returns how far nu moved.

    mu = psi / (1 + the track's other psi * nu), and nu = 1 / (1 + the measurement's other mu). The sum of the others
    is a prefix plus a suffix: a total minus one's own term would cancel.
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
    """The largest absolute log ratio."""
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
    """Beliefs from nu. Returns Bethe's estimate of the log partition function. `totals` are the measurements'."""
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
    """Each pair's weight and then each track's miss weight, over its measurement's total and normalised by track.

    With BP's clutter probabilities as the clutter weights this is the same problem, in a range that singles can hold.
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
