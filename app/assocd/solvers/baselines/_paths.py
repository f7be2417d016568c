"""The cost of correlation decay, from an upper bound on the number of paths that it follows."""

import numpy as np

from assocd.core.arrays import Integers
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, degree, node_count, pair_range
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend

# Operations to enter and leave a node, and to look at one of its neighbours.
VISIT, SCAN = 20, 3
_NODE = 10  # operations to count the paths through a node


@kernel
def count_operations(clusters: Clusters, depth: int, max_operations: float, meter: Integers) -> float:
    """Predict the operations of the recursion to `depth`, from every node as its root.

    The count stops early, and is then too low, once it has passed `max_operations`.

    The number of paths of each length has two upper bounds. One is the number of walks that never turn straight back,
    which is tight for sparse clusters. The other is the number of paths that are one step shorter, times the nodes that
    such a path has not used, which is tight for dense clusters.
    """
    starts, twins = clusters.starts, clusters.twins
    arrivals, departures = np.empty(twins.size), np.empty(twins.size)
    operations = 3.0 * VISIT * twins.size
    for cluster in range(clusters.bounds.shape[1] - 1):
        first, last = pair_range(clusters, cluster)
        sizes = node_count(clusters, cluster, TRACKS), node_count(clusters, cluster, MEASUREMENTS)
        # Each root reaches at least one new node at each level, until it has reached them all.
        least = float(VISIT) * (sizes[0] + sizes[1]) * (min(depth, sizes[0] + sizes[1]) - 1)
        if operations + least > max_operations:
            return operations + least
        for root_side in (TRACKS, MEASUREMENTS):
            for pair in range(first, last):
                arrivals[pair] = arrivals[twins[pair]] = 1.0
            paths = float(last - first)
            for level in range(1, depth):
                side = (root_side + level) % 2
                walks = scans = 0.0
                widest = 0
                for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                    if spend(meter, _NODE + SCAN * degree(clusters, node)):
                        return operations
                    before = after = 0.0
                    for slot in range(starts[node], starts[node + 1]):
                        departures[slot] = before
                        before += arrivals[slot]
                    for slot in range(starts[node + 1] - 1, starts[node] - 1, -1):
                        arrivals[twins[slot]] = min(departures[slot] + after, 1e100)
                        after += arrivals[slot]
                    walks += before * (degree(clusters, node) - 1)
                    scans += before * degree(clusters, node)
                    widest = max(widest, degree(clusters, node))
                operations += VISIT * paths + SCAN * (min(scans, paths * widest) + last - first)
                if operations > max_operations:
                    return operations
                paths = min(walks, paths * (sizes[1 - side] - (level + 1) // 2))
                if paths <= 0:
                    break
    return operations
