"""Sums of log weights over each track's or each measurement's pairs, in NumPy."""

import numpy as np

from assocd.core.arrays import Floats, Numbers
from assocd.core.budget import Budget
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.groups import owners_of


class Grouping:
    """The pairs grouped by their tracks or by their measurements, as `side` says.

    The methods take `logs`, the logarithm of a value for each pair along the last axis. Every sum includes the node's
    own weight for being left out: 1, or 0 where it must be assigned.
    """

    def __init__(self, clusters: Clusters, side: int, budget: Budget) -> None:
        bounds, pairs = clusters.bounds[side], clusters.weights.size
        slots = clusters.starts[bounds[0] : bounds[-1] + 1].astype(np.intp) - side * pairs
        degrees = np.diff(slots)
        self.first_nodes = bounds[:-1] - bounds[0]
        self.max_degrees = np.maximum.reduceat(degrees, self.first_nodes)

        # Each node's own weight stands in front of its pairs, in one padded row.
        self._starts, self._budget = slots[:-1] + np.arange(degrees.size), budget
        owners = owners_of(degrees)
        self._nodes, by_slot = owners_of(degrees + 1), np.arange(pairs) + owners + 1
        self._places = by_slot if side == TRACKS else by_slot[clusters.twins[:pairs] - pairs]
        self._own = np.where(clusters.optional[bounds[0] : bounds[-1]], 0.0, -np.inf)

    def log_sum_of_others(self, logs: Floats) -> Floats:
        """For each pair, the log of its node's sum without that pair.

        Subtracting a term from the total cancels if the term dominates, so for such a term the rest is summed afresh.
        """
        padded = self._pad(logs)
        top, terms, total = self._sum(padded)
        dominant = terms > 0.75 * self._spread(total)
        second, _, rest = self._sum(np.where(dominant, -np.inf, padded))
        others = np.where(dominant, self._spread(rest), self._spread(total) - terms)
        return (np.where(dominant, self._spread(second), self._spread(top)) + np.log(others))[..., self._places]

    def normalise(self, logs: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each pair's fraction of its node's sum, each node's own fraction, and the log of each node's sum."""
        top, terms, total = self._sum(self._pad(logs))
        shares = terms / self._spread(total)
        return shares[self._places], shares[self._starts], top + np.log(total)

    def _pad(self, logs: Floats) -> Floats:
        padded = np.empty((*logs.shape[:-1], self._places.size + self._starts.size))
        padded[..., self._starts], padded[..., self._places] = self._own, logs
        return padded

    def _sum(self, padded: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each node's largest log, every term divided by its node's largest, and each node's sum of those."""
        top = reduce_runs(np.maximum, padded, self._starts)
        terms = np.exp(padded - self._spread(top))
        return top, terms, reduce_runs(np.add, terms, self._starts)

    def _spread(self, by_node: Floats) -> Floats:
        self._budget.check()
        return by_node.take(self._nodes, axis=-1)


def reduce_runs(operation: np.ufunc, values: Floats, starts: Numbers) -> Floats:
    """`operation.reduceat` along the last axis. It takes a row at a time, since on few rows NumPy holds the GIL."""
    if values.ndim == 1:
        return operation.reduceat(values, starts)
    return np.array([operation.reduceat(row, starts) for row in values])


def groupings(clusters: Clusters, budget: Budget) -> tuple[Grouping, Grouping]:
    """The pairs grouped by track, and by measurement."""
    return Grouping(clusters, TRACKS, budget), Grouping(clusters, MEASUREMENTS, budget)
