"""Whether to believe the beams or the worm, and how far."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.graph.clusters import Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.beams import Pooled
from assocd.solvers.hypotheses.marginals import by_hypothesis, by_pair, distances, left_out

POOR = 0.2  # an estimate above this says little
_DRAWS = 3.0  # what none of n draws has shown may have a probability of this over n


class Sample(NamedTuple):
    """The worm's answer. By chosen cluster, but for the first."""

    probabilities: Floats
    estimates: Floats  # from the chains' spread alone; infinite where it did not run
    stuck: Flags  # there may be events that it cannot reach


def weigh(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, beams: Pooled, worm: Sample, enough: float
) -> tuple[Floats, Floats]:
    """The hypotheses' probabilities, and each cluster's estimate. A worm that is within `enough` is always taken."""
    apart = distances(clusters, lists, chosen, beams.probabilities, worm.probabilities)
    apart *= apart > beams.estimates + worm.estimates
    # A worm that is stuck has seen only what its starts had, so cannot speak against the beams, nor for itself.
    unseen = left_out(clusters, lists, chosen, by_pair(clusters, lists, beams.probabilities), worm.probabilities)
    by_worm = np.maximum(np.maximum(worm.estimates, apart), worm.stuck * (unseen + _DRAWS * beams.variances))
    by_beams = np.maximum(beams.estimates, apart * (~worm.stuck & (beams.estimates > 0)))

    # Where the beams are far off, the worm's is the better guess even if nothing vouches for it.
    take_worm = np.minimum(by_worm, worm.estimates + POOR) <= by_beams
    take_worm |= ((by_beams == 1) & np.isfinite(by_worm)) | (by_worm <= enough)
    probabilities = np.where(by_hypothesis(clusters, lists, chosen, take_worm), worm.probabilities, beams.probabilities)
    return probabilities, np.minimum(np.where(take_worm, by_worm, by_beams), 1.0)
