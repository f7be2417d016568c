"""Gaussian tracks and what sensors saw of them, once checked: n tracks with states of s numbers.

`multisensor` and the tracker both make these records. All arrays are contiguous and writable. Gaussians are by row, of
which there are r: one for each track, or where tracks are mixtures one for each component.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers

ANY = -1  # the class that pairs with all
UNWEIGHTED = np.empty((0, 0))
NO_PERIODS = np.empty(0)  # for a state without angles
# Two tracks compete in the set fit if the products of their probabilities for each measurement sum to this. It is
# small, so that the fit can part broad, unlikely tracks that stand for new targets.
LEAST_RIVALRY = 1e-6


class Classes(NamedTuple):
    """The class of each track and each measurement, which decides what may pair with what."""

    tracks: Integers  # (n,): from 0 and below 2^53, or ANY
    points: Integers  # (m,): likewise
    logs: Floats  # log weights, by class of track and class of point; with UNWEIGHTED only equal classes pair


class Components(NamedTuple):
    """The mixtures that rows make up. Every track has at least one row."""

    tracks: Integers  # (r,)
    weights: Floats  # (r,): each track's sum to 1

    def reweighed(self, amounts: Floats) -> Floats:
        """Weights in proportion to the (r,) `amounts`. A track whose amounts are all 0 keeps its own."""
        totals = np.bincount(self.tracks, amounts)[self.tracks]
        return np.asarray(np.divide(amounts, totals, self.weights.copy(), where=totals > 0))


class Misses(NamedTuple):
    """What a miss says, where a scene's only sensor sees just a part of the space."""

    detection_probabilities: Floats  # (n,): over all the places where each track may be
    logs: Floats  # (r,): the log of each row's probability of a miss
    means: Floats  # (r, s): given a miss
    covariances: Floats  # (r, s, s): likewise


class Detection(NamedTuple):
    """One sensor's detection probabilities, gate and clutter."""

    probabilities: Floats  # (n,)
    gate_probability: float
    log_clutter: Floats  # (m,): the log of each measurement's clutter density plus its birth density
    birth_shares: Floats | None  # (m,): the births' share of that sum; None if no birth density was given
    misses: Misses | None = None

    @property
    def expected(self) -> Floats:
        """The (n,) detection probabilities by which misses are weighed."""
        return self.probabilities if self.misses is None else self.misses.detection_probabilities


class SensorScan(NamedTuple):
    """One scan of one sensor: m measurements of d numbers."""

    pointer: str
    points: Floats  # (m, d)
    noises: Floats  # (d, d) for all measurements, or (m, d, d)
    jacobians: Floats  # (r, d, s), or (1, d, s) for all tracks
    predicted: Floats | None  # (r, d) at the prior means; None for a linear sensor
    projected: Flags  # (r,): false where the caller gave no projection, and those two hold 0
    transitions: Floats | None  # (s, s) for all tracks, or (r, s, s)
    process_noises: Floats | None  # likewise
    detection: Detection
    classes: Classes | None
    periods: Floats  # (d,)


class Scene(NamedTuple):
    """The tracks' priors, the scans that update them, and how to fuse those and fit the posteriors."""

    means: Floats  # (r, s)
    covariances: Floats  # (r, s, s)
    existences: Floats  # (n,)
    has_existence: bool  # whether the caller gave those
    classes: Integers  # (n,)
    scans: list[SensorScan]
    fusion: str
    posterior: str
    components: Components | None = None
    periods: Floats = NO_PERIODS  # or (s,), where an axis whose period is not 0 is an angle
    least_rivalry: float = LEAST_RIVALRY
