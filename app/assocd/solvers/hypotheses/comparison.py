"""Choose between the beams' answer and the worm's, and check each one's estimate against the other.

The chains can all agree and be wrong, so the worm's estimate is raised in three cases:
    - To 1, if the chains are far apart, or did not start independently (worm_stages.py and sampling.py).
    - To its distance from the beams, if that is more than their two estimates allow.
    - To what the beams give to the pairs that the chains left out, plus 3 times the beams' variance V, if the worm is
      *stuck*: a track cannot let go of a contested measurement, or the chains all but left out a pair of large share.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.graph.clusters import Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.beams import Pooled
from assocd.solvers.hypotheses.marginals import by_hypothesis, by_pair, distances, left_out

POOR = 0.2  # an error estimate above this says little about the true error
_DRAWS = 3.0  # an event that none of n draws has shown may still have a probability of this over n


class Sample(NamedTuple):
    """The worm's answer."""

    probabilities: Floats  # (H,)
    estimates: Floats  # (K,): from the chains alone; infinite where the worm did not run
    stuck: Flags  # (K,): there may be events that it cannot reach, by `are_locked` or `lack_wanted_pair`


def weigh(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, beams: Pooled, worm: Sample, enough: float
) -> tuple[Floats, Floats]:
    """Take the better answer in each chosen cluster, and return the probabilities (H,) and the estimates (K,).

    The better answer is the one with the lower estimate, after both are checked. The worm's is also taken where the
    beams are far off, and wherever its estimate is at most `enough`.
    """
    apart = distances(clusters, lists, chosen, beams.probabilities, worm.probabilities)
    apart *= apart > beams.estimates + worm.estimates
    # A stuck worm has seen only what its starts held. So it needs the beams to vouch for it, and cannot refute them.
    unseen = left_out(clusters, lists, chosen, by_pair(clusters, lists, beams.probabilities), worm.probabilities)
    by_worm = np.maximum(np.maximum(worm.estimates, apart), worm.stuck * (unseen + _DRAWS * beams.variances))
    by_beams = np.maximum(beams.estimates, apart * (~worm.stuck & (beams.estimates > 0)))

    # Where the beams are far off, the worm's answer is the better guess even if its estimate was raised.
    take_worm = np.minimum(by_worm, worm.estimates + POOR) <= by_beams
    take_worm |= ((by_beams == 1) & np.isfinite(by_worm)) | (by_worm <= enough)
    probabilities = np.where(by_hypothesis(clusters, lists, chosen, take_worm), worm.probabilities, beams.probabilities)
    return probabilities, np.minimum(np.where(take_worm, by_worm, by_beams), 1.0)
