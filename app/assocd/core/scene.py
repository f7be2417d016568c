"""Gaussian tracks and what sensors saw of them, once checked: n tracks with states of s numbers.

`multisensor` and the tracker both make these records. All arrays are contiguous and writable.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers

ANY = -1  # the class that pairs with all
UNWEIGHTED = np.empty((0, 0))
# Two tracks compete in the set fit if the products of their probabilities for each measurement sum to this. It is
# small, so that the fit can part broad, unlikely tracks that stand for new targets.
LEAST_RIVALRY = 1e-6


class Classes(NamedTuple):
    tracks: Integers  # (n,): from 0 and below 2^53, or ANY
    points: Integers  # (m,): likewise
    logs: Floats  # the weight of each class of track with each of point; with UNWEIGHTED only equal classes pair


class Detection(NamedTuple):
    probabilities: Floats  # (n,)
    gate_probability: float
    log_clutter: Floats  # (m,): with births
    birth_shares: Floats | None  # (m,): of that weight; None if no birth density was given


class SensorScan(NamedTuple):
    """One scan of one sensor: m measurements of d numbers."""

    pointer: str
    points: Floats  # (m, d)
    noises: Floats  # (d, d) for all measurements, or (m, d, d)
    jacobians: Floats  # (n, d, s), or (1, d, s) for all tracks
    predicted: Floats | None  # (n, d) at the prior means; None for a linear sensor
    projected: Flags  # (n,): false where the caller gave no projection, and those two hold 0
    transitions: Floats | None  # (s, s) for all tracks, or (n, s, s)
    process_noises: Floats | None  # likewise
    detection: Detection
    classes: Classes | None
    periods: Floats  # (d,)


class Scene(NamedTuple):
    means: Floats  # (n, s)
    covariances: Floats  # (n, s, s)
    existences: Floats  # (n,)
    has_existence: bool  # whether the caller gave those
    classes: Integers  # (n,)
    scans: list[SensorScan]
    fusion: str
    posterior: str
    least_rivalry: float = LEAST_RIVALRY
