"""What a solve returns. The names are those of the service's answer; None means that a field does not apply."""

from dataclasses import dataclass
from typing import Annotated, Any

from assocd.core.arrays import Floats, Integers
from assocd.core.schema import declared


@declared()
@dataclass(eq=False)
class EdgeProbabilities:
    """The marginal of each pair: in the request's order for edges, and otherwise by track and then measurement."""

    tracks: Annotated[Integers, "pairs", int, "Each pair's track."]
    measurements: Annotated[Integers, "pairs", int, "Each pair's measurement."]
    probabilities: Annotated[Floats, "pairs", "The probability that the measurement came from the track."]


@declared()
@dataclass(eq=False)
class Cluster:
    """A connected group of tracks and measurements, and how it was solved."""

    tracks: Annotated[Integers, "its tracks", int, "The indices of its tracks."]
    measurements: Annotated[Integers, "its measurements", int, "The indices of its measurements."]
    method: Annotated[str, "What solved it: a method's name, refined_bp or sampled."]
    iterations: Annotated[int, "The number of BP iterations."]
    deviation_bound: Annotated[float | None, "As in the answer, for this cluster."] = None
    max_track_weight: Annotated[
        float | None, "The largest sum of one track's normalised weights; absent if infinite."
    ] = None
    max_measurement_weight: Annotated[float | None, "The same for one measurement's weights."] = None
    closed_form_iteration_bound: Annotated[
        int | None, "Plain BP is within the tolerance after this many iterations; absent past 2^63."
    ] = None
    computable_iteration_bound: Annotated[int | None, "A tighter iteration bound; absent past 10^6."] = None
    error_estimate: Annotated[float | None, "As in the answer, for this cluster."] = None


@declared()
@dataclass(eq=False)
class Assignment:
    """A joint event."""

    measurements: Annotated[
        Integers,
        "n",
        int,
        "The measurement of each track, or the highest index if it has several; -1 where it is missed.",
    ]
    log_weight: Annotated[float, "The natural logarithm of its weight."]
    probability: Annotated[float | None, "Its probability, where the answer is exact."] = None
    measurement_sets: Annotated[
        list[list[int]] | None, "n, any", int, "For hypotheses and multisensor: each track's measurements, ascending."
    ] = None
    hypotheses: Annotated[
        Integers | None,
        "n",
        int,
        "For hypotheses: the index in the request of each track's choice; -1 for the one from miss_weights.",
    ] = None


@declared("Answer")
@dataclass(eq=False, kw_only=True)
class Result:
    """Marginal probabilities for n tracks and m measurements, and what is known about their accuracy.

    A field that does not apply is absent, or in Python None.
    """

    marginals: Annotated[
        Any,
        "n, m",
        "For weights: each pair's probability, in their layout (miss_last for miss_diagonal). In Python it is a "
        "NumPy array, or a SciPy sparse array for sparse weights.",
    ] = None
    edges: Annotated[EdgeProbabilities | None, "For any form but dense weights: each pair's probability."] = None
    hypothesis_probabilities: Annotated[
        Floats | None, "hypotheses", "The probability of each of the request's hypotheses, in order."
    ] = None
    miss_probabilities: Annotated[Floats, "n", "The probability that each track has no measurement."]
    sensor_miss_probabilities: Annotated[
        Floats | None,
        "n, sensors",
        "The probability that each track has no measurement from each sensor, where sensors are known.",
    ] = None
    clutter_probabilities: Annotated[
        Floats, "m", "The probability that each measurement has no track, and so is clutter or a new target."
    ]
    existence_probabilities: Annotated[
        Floats | None, "n", "The probability that each track exists after this scan, if priors were given."
    ] = None
    birth_probabilities: Annotated[
        Floats | None, "m", "The probability that each measurement is a new target, if births were given."
    ] = None
    posterior_means: Annotated[
        Floats | None,
        "n, s",
        "For multisensor: each state at the last sensor's time, given that the track exists. A track that cannot "
        "exist keeps its prediction.",
    ] = None
    posterior_covariances: Annotated[Floats | None, "n, s, s", "The covariances of posterior_means."] = None
    exact: Annotated[
        bool, "Whether every cluster was solved exactly, with no pair pruned and none dropped that matters."
    ]
    error_estimate: Annotated[
        float | None,
        "How far any probability may be from the exact answer, from auto, exact and sample. It is an estimate, meant "
        "to hold for 95% of problems or more. It is 0 if exact, and never above error_bound.",
    ] = None
    target_met: Annotated[bool | None, "Whether error_estimate is at most target_error."] = None
    time_limit_reached: Annotated[
        bool | None,
        "With a time limit: whether it cut the work short. Only such an answer may differ between runs. It may still "
        "meet its target.",
    ] = None
    iterations: Annotated[int, "The BP iterations of the slowest cluster; 0 if BP did not run."]
    converged: Annotated[bool, "Whether deviation_bound is within tolerance, or fractional_bp settled."]
    deviation_bound: Annotated[
        float | None,
        "The proven distance of BP's beliefs from its fixed point, not from the exact answer; 0 if BP did not run.",
    ] = None
    error_bound: Annotated[
        float | None,
        "The proven distance from the exact answer, where there is one. It covers pruned and dropped pairs.",
    ] = None
    log_partition: Annotated[
        float | None,
        "The log of the total weight of all joint events, without pruned or dropped pairs. Unless exact, it is BP's "
        "Bethe estimate, too low to weigh hypotheses by. Only auto, exact, bp and bp_plain give it, and for "
        "hypotheses and joint fusion only if exact.",
    ] = None
    cluster_counts: Annotated[dict[str, int], "How many clusters each method or stage solved."]
    clusters: Annotated[
        list[Cluster] | None,
        "clusters",
        Cluster,
        "With include_clusters: the clusters, in order of their first tracks.",
    ] = None
    best_assignments: Annotated[
        list[Assignment] | None, "events", Assignment, "The heaviest joint events, best first."
    ] = None
    best_assignments_proven: Annotated[
        bool | None, "For hypotheses and multisensor: false if better events may exist than those given."
    ] = None
    track_ids: Annotated[list[str] | None, "n", str, "The request's track_ids."] = None
    measurement_ids: Annotated[list[str] | None, "m", str, "The request's measurement_ids."] = None
    posterior_weights: Annotated[
        Floats | None,
        "rows",
        "With component_tracks: each row's weight in its track, given that the track exists. posterior_means and "
        "posterior_covariances are then by row too.",
    ] = None
