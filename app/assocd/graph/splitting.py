"""Split a problem into connected clusters."""

import math

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, Wides, signed, unsigned
from assocd.core.problem import Problem
from assocd.graph.clusters import FIGURES, MEASUREMENTS, TRACKS, Beliefs, Clusters
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.wide import ONE, divide, log_of, multiply, narrow, wide_exp, widen

# NumPy allocates more quickly from a dtype object than from a class such as np.int32.
_INDEX, _WIDE, _FLAG = np.dtype(np.int32), np.dtype(np.complex128), np.dtype(np.bool_)
# The rows of the array `work`. It has a column for each of the problem's n tracks, and then for each measurement.
_PARENT = _NUMBER = 0  # the parent in the union-find forest; later, the node's number in `Clusters`
_DEGREE, _LABEL = 1, 2  # the number of pairs, and the cluster
_SEQUENCE = 3  # the nodes that have a pair, in the order that they keep within a cluster


def split(problem: Problem) -> tuple[Clusters, Beliefs, float]:
    """Return the clusters, blank beliefs for them, and the log of the product of the miss and clutter weights.

    Normalising divides that product out of the partition function. Weights of 0 are left out of it.
    """
    n = problem.miss_weights.size
    work = np.empty((4, n + problem.clutter_weights.size), _INDEX)
    count, nodes, pairs = _label(problem.tracks, problem.measurements, problem.weights, problem.log_scale, n, work)
    # NumPy allocates: its arrays cost less to hand over than Numba's, and large ones get huge pages.
    clusters = Clusters(
        np.zeros((2, count + 1), _INDEX),
        np.empty(nodes + 1, _INDEX),
        np.empty(2 * pairs, _INDEX),
        np.empty(2 * pairs, _INDEX),
        np.empty(pairs, _WIDE),
        np.empty(nodes, _FLAG),
        np.zeros((2, count)),
        np.empty(nodes, _INDEX),
        np.empty(pairs, _INDEX),
    )
    figures = np.zeros(count, FIGURES)
    log_scale = _lay_out(problem[:], work, clusters[:], figures)
    return clusters, Beliefs(np.empty(pairs), np.empty(nodes), figures), log_scale


def label_nodes(problem: Problem) -> Integers:
    """Label each track and then each measurement, (n + m,), so that those which pairs connect share a label."""
    n = problem.miss_weights.size
    work = np.empty((4, n + problem.clutter_weights.size), _INDEX)
    count, _, _ = _label(problem.tracks, problem.measurements, problem.weights, problem.log_scale, n, work)
    return np.where(work[_DEGREE] > 0, work[_LABEL], count + np.arange(work.shape[1]))


def block_log_scales(problem: Problem, ends: Integers) -> Floats:
    """For problems that are stacked as blocks, the log of each block's product of miss and clutter weights.

    That is what `split` would return for the block alone, provided that none of those weights is 0. Block b has the
    tracks from `ends[0, b]` up to `ends[0, b + 1]`, and `ends[1]` gives its measurements likewise.
    """
    logs = np.empty(ends.shape[1] - 1)
    _multiply_blocks(problem.miss_weights, problem.clutter_weights, problem.log_scale, ends, logs)
    return logs


@kernel
def _multiply_blocks(miss: Floats, clutter: Floats, log_scale: bool, ends: Integers, logs: Floats) -> None:
    for block in range(logs.size):
        product = ONE
        for side in range(2):
            for index in range(ends[side, block], ends[side, block + 1]):
                product = multiply(product, _as_wide(clutter[index] if side else miss[index], log_scale))
        logs[block] = log_of(product)


@leaf
def _as_wide(weight: float, log_scale: bool) -> complex:
    return wide_exp(weight) if log_scale else widen(weight)


@leaf
def find_root(parents: Indices, node: int) -> int:
    """The root of the node's tree in a union-find forest. The path to it is halved on the way."""
    while parents[unsigned(node)] != node:
        parents[unsigned(node)] = parents[unsigned(parents[unsigned(node)])]
        node = parents[unsigned(node)]
    return node


@kernel
def _label(
    tracks: Integers, measurements: Integers, weights: Floats, log_scale: bool, n: int, work: Indices
) -> tuple[int, int, int]:
    """Fill in `work`, with the clusters numbered in the order of their first tracks.

    Returns the numbers of clusters, nodes and pairs.
    """
    nothing = -math.inf if log_scale else 0.0
    parents, degrees, labels, sequence = work[_PARENT], work[_DEGREE], work[_LABEL], work[_SEQUENCE]
    for index in range(parents.size):
        parents[index], degrees[index] = index, 0
    count = nodes = pairs = 0
    previous = root = -1
    for pair in range(weights.size):
        if weights[pair] > nothing:
            track, measurement = tracks[pair], unsigned(n + measurements[pair])
            # Measurements go in the order of their first pairs, which keeps a large cluster's messages close in memory.
            if degrees[measurement] == 0:
                sequence[nodes] = measurement
                nodes += 1
            pairs += 1
            degrees[unsigned(track)] += 1
            degrees[measurement] += 1
            if track != previous:
                previous, root = track, find_root(parents, track)
            if parents[measurement] != root:
                other = find_root(parents, signed(measurement))
                root, joined = min(root, other), max(root, other)
                parents[unsigned(joined)] = parents[measurement] = root
    for index in range(parents.size):
        if degrees[index] and index < n:
            sequence[nodes] = index
            nodes += 1
        if degrees[index] and parents[index] == index:
            labels[index] = count
            count += 1
        elif degrees[index]:
            labels[index] = labels[parents[index]]
    return count, nodes, pairs


@kernel
def _lay_out(given: Packed, work: Indices, blank: Packed, figures: Records) -> float:
    """Fill in `blank`, a `Clusters`, and reset `figures`. Returns the log of the weights that were divided out.

    `given` is the `Problem`. It and `blank` come as plain tuples, and `work` is as `_label` left it.
    """
    problem, clusters = Problem(*given), Clusters(*blank)
    nothing = -math.inf if problem.log_scale else 0.0
    n, nodes = problem.miss_weights.size, clusters.optional.size
    _number_nodes(n, work, clusters)

    divisors, divided_out = np.empty(nodes, np.complex128), ONE
    for index in range(work.shape[1]):
        own = problem.miss_weights[index] if index < n else problem.clutter_weights[index - n]
        divisor = ONE if own == nothing else _as_wide(own, problem.log_scale)
        divided_out = multiply(divided_out, divisor)
        if work[_DEGREE, index]:
            divisors[work[_NUMBER, index]], clusters.optional[work[_NUMBER, index]] = divisor, own > nothing
    sums = np.zeros(nodes)
    _place_pairs(problem, work[_NUMBER], divisors, clusters, sums)

    for cluster in range(figures.size):
        figures[cluster]["error"] = figures[cluster]["estimate"] = figures[cluster]["log_partition"] = math.nan
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                clusters.max_weights[side, cluster] = max(clusters.max_weights[side, cluster], sums[node])
                if not clusters.optional[node]:
                    clusters.max_weights[TRACKS, cluster] = clusters.max_weights[MEASUREMENTS, cluster] = math.inf
    return float(log_of(divided_out))


@leaf
def _number_nodes(n: int, work: Indices, clusters: Clusters) -> None:
    """Number the nodes, by a counting sort on side and cluster, and fill in `bounds` and `node_sources`.

    Each node's entry of `starts` is left at the end of its slots, from where `_place_pairs` counts it down.
    """
    bounds, starts, nodes = clusters.bounds, clusters.starts, clusters.optional.size
    for position in range(nodes):
        index = work[_SEQUENCE, position]
        bounds[signed(index >= n), work[_LABEL, index]] += 1
    end = 0
    for side in range(2):
        for cluster in range(bounds.shape[1]):
            end += bounds[side, cluster]
            bounds[side, cluster] = end
    for position in range(nodes - 1, -1, -1):
        index = work[_SEQUENCE, position]
        side, cluster = signed(index >= n), work[_LABEL, index]
        bounds[side, cluster] -= 1
        node = work[_NUMBER, index] = bounds[side, cluster]
        starts[node], clusters.node_sources[node] = work[_DEGREE, index], index - side * n
    starts[nodes] = 0
    for node in range(nodes):
        starts[node + 1] += starts[node]


@leaf
def _place_pairs(problem: Problem, numbers: Indices, divisors: Wides, clusters: Clusters, sums: Floats) -> None:
    """Fill each node's slots from the back, and add its normalised weights to `sums`, (N,).

    `numbers` maps the problem's tracks and measurements to nodes. `divisors` is each node's miss or clutter weight, or
    1 where that is 0.
    """
    nothing = -math.inf if problem.log_scale else 0.0
    n, starts = problem.miss_weights.size, clusters.starts
    for pair in range(problem.weights.size - 1, -1, -1):
        given = problem.weights[unsigned(pair)]
        if given > nothing:
            track = unsigned(numbers[unsigned(problem.tracks[pair])])
            measurement = unsigned(numbers[unsigned(n + problem.measurements[pair])])
            starts[track] -= 1
            starts[measurement] -= 1
            slot, twin = unsigned(starts[track]), unsigned(starts[measurement])
            clusters.neighbours[slot], clusters.neighbours[twin] = measurement, track
            clusters.twins[slot], clusters.twins[twin] = twin, slot
            weight = _as_wide(given, problem.log_scale)
            weight = divide(weight, multiply(divisors[track], divisors[measurement]))
            clusters.weights[slot], clusters.pair_sources[slot] = weight, pair
            sums[track] += narrow(weight)
            sums[measurement] += narrow(weight)
