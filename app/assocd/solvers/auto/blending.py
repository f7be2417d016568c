"""Blend a sample into the patches' answer, each by its precision.

The sample is not used alone, because for most tracks its noise is larger than the error of their patch.
"""

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.graph.clusters import SAMPLED, TRACKS
from assocd.graph.groups import largest, sums
from assocd.graph.layout import Layout
from assocd.solvers.auto.consistency import reconcile
from assocd.solvers.sample.sampling import Sampling

_TYPICAL = 0.35  # a patch's usual error, as a share of its estimate
_ERRORS = 2.4  # standard errors by which the sample itself may be off, where the blend is furthest from it
_LEAST_NOISE = 1e-8  # added to a track's sample variance, which may be 0
# A squared difference between patch and sample of up to `_EXPLAINED` variances is put down to noise. Beyond that, the
# odds for the sample grow by the square of the excess, over `_DOUBT`.
_EXPLAINED, _DOUBT = 4, 24
_UNSEEN = 1e-4  # the most that a clutter probability starts from, if no chain saw that measurement as clutter


class Blend:
    """Writes a blend of the patches' answer and a sample into a layout's beliefs.

    It works on E + N *values*: the probability of each pair, and then that of each node being left out.

    Args:
        layout: its beliefs hold the patches' answer, which is copied.
        track_errors: the error estimate of each track's patch.
        sampling: its latest means and variances are read at each call.
        residual: for the consistency step; see `reconcile`.
    """

    def __init__(
        self, layout: Layout, track_errors: Floats, sampling: Sampling, residual: float, budget: Budget
    ) -> None:
        clusters, beliefs = layout.clusters, layout.beliefs
        self._layout, self._clusters, self._track_errors, self._sampling = layout, clusters, track_errors, sampling
        self._residual, self._budget, self._beliefs = residual, budget, beliefs
        self._patches = self._values()
        tracks = clusters.bounds[TRACKS, -1]
        # The track of each value that has one (pairs and misses), and the cluster of every value.
        self._tracks = np.concatenate([clusters.neighbours[clusters.twins[: beliefs.pairs.size]], np.arange(tracks)])
        by_node = clusters.by_node(np.arange(clusters.size))
        self._owners = np.concatenate([by_node[self._tracks[: beliefs.pairs.size]], by_node])

    def mix(self, chosen: Integers) -> Floats:
        """Move each track of the `chosen` clusters from its patch toward the sample, and make the result consistent.

        A track moves by about the share of their difference that is not the sample's own noise. Returns each chosen
        cluster's error as the sample judges it: the largest distance of a value from the sample, plus `_ERRORS`
        standard errors.
        """
        self._budget.check()
        means, tracks, count = self._sampling.means, self._tracks, self._track_errors.size
        own = slice(tracks.size)
        noise = sums(tracks, self._sampling.variances[own], count) + _LEAST_NOISE
        gap = sums(tracks, (means[own] - self._patches[own]) ** 2, count)
        unexplained = np.maximum(gap / noise - _EXPLAINED, 0)
        kept = 1 / (1 + (_TYPICAL * self._track_errors) ** 2 / noise + unexplained**2 / _DOUBT)  # the patch's weight
        # Clutter probabilities come from the sample, since BP's can be far out. They only start the consistency step.
        values = np.where(means > 0, means, np.minimum(self._patches, _UNSEEN))
        values[own] = kept[tracks] * self._patches[own] + (1 - kept[tracks]) * means[own]
        self._write(chosen, values)
        figures = self._beliefs.figures
        figures["stage"][chosen], figures["error"][chosen] = SAMPLED, np.nan  # BP's proof does not cover this
        reconcile(self._layout, figures["stage"] == SAMPLED, self._residual, time_shares.CONSISTENCY, self._budget)
        errors = np.abs(self._values() - means) + _ERRORS * np.sqrt(self._sampling.variances)
        return largest(self._owners, errors, self._clusters.size)[chosen]

    def pull(self, chosen: Integers, limits: Floats) -> None:
        """Move the `chosen` clusters toward the sample until their errors, as `mix` judges them, are within `limits`.

        All values of a cluster move by the same fraction, which keeps it consistent. This is needed because errors that
        are too small to show in any one track can add up in a measurement's clutter probability.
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
