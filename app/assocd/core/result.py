"""What a solve returns. The names are those of the service's answer; None means that a field does not apply."""

from dataclasses import dataclass
from typing import Any

from assocd.core.arrays import Floats, Integers


@dataclass(eq=False)
class EdgeProbabilities:
    """The marginal probability of each listed pair."""

    tracks: Integers
    measurements: Integers
    probabilities: Floats


@dataclass(eq=False)
class Cluster:
    """A connected group of tracks and measurements, and how it was solved."""

    tracks: Integers
    measurements: Integers
    method: str
    iterations: int
    deviation_bound: float | None = None
    max_track_weight: float | None = None
    max_measurement_weight: float | None = None
    closed_form_iteration_bound: int | None = None
    computable_iteration_bound: int | None = None
    error_estimate: float | None = None


@dataclass(eq=False)
class Assignment:
    """A joint event: the measurement of each track, or -1 where the track is missed.

    Where a track may hold several, that is the highest of its `measurement_sets`.
    """

    measurements: Integers
    log_weight: float
    probability: float | None = None
    measurement_sets: list[list[int]] | None = None
    hypotheses: Integers | None = None


@dataclass(eq=False, kw_only=True)
class Result:
    """Marginal probabilities, and what is known about their accuracy.

    `marginals` has the layout of the `weights` given: a NumPy array, or a SciPy sparse array for sparse weights.
    `error_estimate` is how far any probability is likely to be from the exact answer at most, and `error_bound` is a
    proof of that. `deviation_bound` bounds only the distance from BP's fixed point.
    """

    marginals: Any = None
    edges: EdgeProbabilities | None = None
    hypothesis_probabilities: Floats | None = None
    miss_probabilities: Floats
    sensor_miss_probabilities: Floats | None = None
    clutter_probabilities: Floats
    existence_probabilities: Floats | None = None
    birth_probabilities: Floats | None = None
    posterior_means: Floats | None = None
    posterior_covariances: Floats | None = None
    exact: bool
    error_estimate: float | None = None
    target_met: bool | None = None
    time_limit_reached: bool | None = None
    iterations: int
    converged: bool
    deviation_bound: float | None = None
    error_bound: float | None = None
    log_partition: float | None = None
    cluster_counts: dict[str, int]
    clusters: list[Cluster] | None = None
    best_assignments: list[Assignment] | None = None
    best_assignments_proven: bool | None = None
    track_ids: list[str] | None = None
    measurement_ids: list[str] | None = None
