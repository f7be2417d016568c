"""Blend a sample into the patches by its precision. A plain sample would be noisier than most patches are wrong."""

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.graph.clusters import SAMPLED, TRACKS
from assocd.graph.groups import largest, sums
from assocd.graph.layout import Layout
from assocd.solvers.auto.consistency import reconcile
from assocd.solvers.sample.sampling import Sampling

_TYPICAL = 0.35  # a track's usual error against its estimate
_ERRORS = 2.4  # standard errors by which the sample may be off just where the blend is furthest from it


class Blend:
    """Values are those of each pair, and then of each node's being left out."""

    def __init__(
        self, layout: Layout, track_errors: Floats, sampling: Sampling, residual: float, budget: Budget
    ) -> None:
        clusters, beliefs = layout.clusters, layout.beliefs
        self._layout, self._clusters, self._track_errors, self._sampling = layout, clusters, track_errors, sampling
        self._residual, self._budget, self._beliefs = residual, budget, beliefs
        self._patches = self._values()
        tracks = clusters.bounds[TRACKS, -1]
        self._tracks = np.concatenate([clusters.neighbours[clusters.twins[: beliefs.pairs.size]], np.arange(tracks)])
        by_node = clusters.by_node(np.arange(clusters.size))
        self._owners = np.concatenate([by_node[self._tracks[: beliefs.pairs.size]], by_node])

    def mix(self, chosen: Integers) -> Floats:
        """Move each track toward the sample, by the share of their difference that is not the sample's own noise.

        Returns how far each chosen cluster may then be from the truth, as judged by the sample.
        """
        self._budget.check()
        means, tracks, count = self._sampling.means, self._tracks, self._track_errors.size
        own = slice(tracks.size)
        noise = sums(tracks, self._sampling.variances[own], count) + 1e-8
        gap = sums(tracks, (means[own] - self._patches[own]) ** 2, count)
        kept = 1 / (1 + (_TYPICAL * self._track_errors) ** 2 / noise + np.maximum(gap / noise - 4, 0) ** 2 / 24)
        # For clutter this is only the scale that the consistency step starts from, and BP's can be far out.
        values = np.where(means > 0, means, np.minimum(self._patches, 1e-4))
        values[own] = kept[tracks] * self._patches[own] + (1 - kept[tracks]) * means[own]
        self._write(chosen, values)
        figures = self._beliefs.figures
        figures["stage"][chosen], figures["error"][chosen] = SAMPLED, np.nan  # a proof was of BP's answer
        reconcile(self._layout, figures["stage"] == SAMPLED, self._residual, time_shares.CONSISTENCY, self._budget)
        errors = np.abs(self._values() - means) + _ERRORS * np.sqrt(self._sampling.variances)
        return largest(self._owners, errors, self._clusters.size)[chosen]

    def pull(self, chosen: Integers, limits: Floats) -> None:
        """Move whole clusters toward the sample, which keeps them consistent, until they are within their limits.

        Errors that are too small to show in any one track can add up in a measurement's clutter probability.
        """
        means, by_cluster = self._sampling.means, np.ones(self._clusters.size)
        by_cluster[chosen] = limits
        gaps = self._values() - means
        room = np.maximum(by_cluster[self._owners] - _ERRORS * np.sqrt(self._sampling.variances), 1e-12)
        excess = np.maximum(largest(self._owners, np.abs(gaps) / room, by_cluster.size), 1)
        self._write(chosen, self._values() / excess[self._owners] + means * (1 - 1 / excess[self._owners]))

    def _values(self) -> Floats:
        return np.concatenate([self._beliefs.pairs, self._beliefs.left_out])

    def _write(self, chosen: Integers, values: Floats) -> None:
        is_chosen = np.zeros(self._clusters.size, np.bool_)
        is_chosen[chosen] = True
        values = np.where(is_chosen[self._owners], values, self._values())
        pairs, left_out, _ = self._beliefs
        pairs[:], left_out[:] = values[: pairs.size], values[pairs.size :]
