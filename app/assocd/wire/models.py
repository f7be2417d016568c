"""The documents of the API. pydantic checks a request's types here; its values are checked once, in `pipeline`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, NotRequired

from pydantic import ConfigDict, FailFast, Field, with_config
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from assocd.core.methods import METHODS
from assocd.core.options import READERS, Interval, Options
from assocd.inputs.arguments import FUSIONS, LAYOUTS, POSTERIORS, SCALES

if TYPE_CHECKING:
    Layout = str
    Scale = str
    Method = str
    Fusion = str
    Posterior = str
else:
    Layout, Scale, Method = Literal[LAYOUTS], Literal[SCALES], Literal[tuple(METHODS)]
    Fusion, Posterior = Literal[FUSIONS], Literal[POSTERIORS]

Vector = Annotated[list[float], FailFast()]
Matrix = Annotated[list[Vector], FailFast()]
Matrices = Annotated[list[Matrix], FailFast()]
Indices = Annotated[list[int], FailFast()]
IndexLists = Annotated[list[Indices], FailFast()]
Ids = Annotated[list[str], FailFast()]

_CHECKED = with_config(ConfigDict(strict=True, extra="forbid"))


def _about(description: str, default: object = None, **schema: Any) -> Any:
    # A default is given in words. Generated clients would send a schema's `default` with every request, which would
    # freeze it, and a server with a lower limit would refuse it.
    if default is not None:
        description += f" Default: {str(default).lower()}."
    return Field(description=description, json_schema_extra=schema or None)


def _option(name: str, description: str) -> Any:
    """An option's description, with the default and the range that `assocd.core.options` enforces."""
    schema = {}
    if isinstance(rule := READERS[name], Interval):
        schema["exclusiveMinimum" if rule.low_open else "minimum"] = rule.low
        if rule.high <= 1:
            schema["exclusiveMaximum" if rule.high_open else "maximum"] = rule.high
    return _about(description, getattr(Options, name), **schema)


# Fields that several forms have.
_Existence = Annotated[Vector, _about("That each track exists; all 1 if absent.")]
_TrackClasses = Annotated[
    Indices, _about("n integers. Without class_weights two different classes never pair. -1 pairs with any.")
]


class _Reports(TypedDict, total=False):
    """What a sensor reports beside its measurements, in gaussian and in multisensor alike."""

    measurement_covariances: Annotated[Matrices, _about("m x d x d, added to each pair's innovation covariance.")]
    detection_probability: Annotated[float, _about("Pd of every track.")]
    detection_probabilities: Annotated[Vector, _about("One for each track, in place of detection_probability.")]
    clutter_density: Annotated[float, _about("False alarms per unit volume of measurement space.")]
    clutter_densities: Annotated[Vector, _about("One for each measurement, in place of clutter_density.")]
    birth_density: Annotated[float, _about("New targets per unit volume; 0 if absent.")]
    birth_densities: Annotated[Vector, _about("One for each measurement, in place of birth_density.")]
    gate_probability: Annotated[float, _about("Pg of a chi-square gate; 1 is no gate.", default=0.9999)]
    periods: Annotated[Vector, _about("d numbers. Differences wrap on an axis whose period is not 0.")]
    measurement_classes: Annotated[Indices, _about("m integers, given together with track_classes.")]
    class_weights: Annotated[
        Matrix,
        _about(
            "Entry (a, b) multiplies the weight of a track of class a with a measurement of class b. 0 forbids the "
            "pair, and class -1 weighs 1."
        ),
    ]


@_CHECKED
class Edges(TypedDict):
    """Pairs as three lists in step, in any order. No pair may be repeated."""

    tracks: Annotated[Indices, _about("Each pair's track, from 0.")]
    measurements: Annotated[Indices, _about("Each pair's measurement, from 0.")]
    weights: Annotated[Vector, _about("Each pair's weight.")]


@_CHECKED
class Gaussian(_Reports):
    """A scene of n Gaussian tracks and m measurements in d dimensions, from which the weights are worked out."""

    means: Annotated[Matrix, _about("n x d predicted measurements.")]
    covariances: Annotated[Matrices, _about("n x d x d innovation covariances.")]
    measurements: Annotated[Matrix, _about("m x d measurements.")]
    existence_probabilities: NotRequired[_Existence]
    track_classes: NotRequired[_TrackClasses]


@_CHECKED
class Hypotheses(TypedDict):
    """Three lists in step. Each track picks one of its hypotheses, and no measurement is used twice."""

    tracks: Annotated[Indices, _about("Each hypothesis's track, from 0.")]
    measurements: Annotated[IndexLists, _about("Each hypothesis's measurements, from 0; empty for a miss.")]
    weights: Annotated[Vector, _about("Each hypothesis's weight.")]
    measurement_sensors: NotRequired[Annotated[Indices, _about("Each measurement's sensor or scan, from 0.")]]


class _Scan(TypedDict):
    """These lead a sensor's fields, since generated constructors take them in that order."""

    measurements: Annotated[Matrix, _about("m x d. They are numbered on from those of the sensors before.")]
    noise_covariance: NotRequired[Annotated[Matrix, _about("d x d. Give this, measurement_covariances or both.")]]
    measurement_matrix: NotRequired[Annotated[Matrix, _about("d x s, for a linear sensor.")]]
    predicted_measurements: NotRequired[
        Annotated[
            Matrix,
            _about(
                "n x d, for a non-linear sensor: at each track's prior mean at this sensor's time. Here and in "
                "jacobians, a track whose Pd is 0 may have NaN."
            ),
        ]
    ]
    jacobians: NotRequired[Annotated[Matrices, _about("n x d x s, with predicted_measurements.")]]
    transition_matrix: NotRequired[Annotated[Matrix, _about("s x s, applied before this sensor; no motion if absent.")]]
    process_noise: NotRequired[Annotated[Matrix, _about("s x s, added before this sensor.")]]


@_CHECKED
class Sensor(_Scan, _Reports):
    """One scan of one sensor: m measurements in d dimensions, of n states in s dimensions."""

    transition_matrices: NotRequired[Annotated[Matrices, _about("n x s x s, in place of transition_matrix.")]]
    process_noises: NotRequired[Annotated[Matrices, _about("n x s x s, in place of process_noise.")]]


@_CHECKED
class Multisensor(TypedDict):
    """n Gaussian tracks, and several sensors or scans, from which the hypotheses are worked out."""

    means: Annotated[Matrix, _about("n x s states.")]
    covariances: Annotated[Matrices, _about("n x s x s.")]
    sensors: Annotated[list[Sensor], FailFast(), _about("In time order.")]
    existence_probabilities: NotRequired[_Existence]
    track_classes: NotRequired[_TrackClasses]
    fusion: NotRequired[
        Annotated[
            Fusion,
            _about(
                "joint: all sensors in one problem. sequential: each in turn, against the posteriors left by those "
                "before, with any method.",
                default="joint",
            ),
        ]
    ]
    posterior: NotRequired[
        Annotated[
            Posterior,
            _about(
                "track: each track's own mixture. set: the tracks are fitted together, which keeps close ones apart "
                "and may swap them.",
                default="track",
            ),
        ]
    ]


@_CHECKED
class Problem(TypedDict, total=False):
    """n tracks and m measurements. Give exactly one of weights, edges, gaussian, hypotheses and multisensor."""

    weights: Annotated[Matrix, _about("The pair weights, as a list of rows. 0 means outside the gate.")]
    layout: Annotated[
        Layout,
        _about(
            "Of weights. pairs: n x m. miss_first, miss_last: n x (m+1). miss_diagonal: n x (m+n). "
            "jpda_events: (m+1) x (n+1), with misses in row 0 and clutter in column 0.",
            default="pairs",
        ),
    ]
    edges: Edges
    gaussian: Gaussian
    hypotheses: Hypotheses
    multisensor: Multisensor
    miss_weights: Annotated[
        Vector,
        _about(
            "n weights for a track being missed, or one bare number for all. All 1 if absent, but none for "
            "hypotheses. 0 forbids it."
        ),
    ]
    clutter_weights: Annotated[
        Vector, _about("m weights for a measurement being clutter, or one bare number for all. All 1 if absent.")
    ]
    scale: Annotated[
        Scale,
        _about(
            "Of all weights. cost is minus log. Write weight 0 as -1e300 on log, and as 1e300 on cost.",
            default="linear",
        ),
    ]
    track_count: Annotated[int, _about("n, where nothing else fixes it.", minimum=0)]
    measurement_count: Annotated[int, _about("m, where nothing else fixes it.", minimum=0)]
    track_ids: Annotated[Ids, _about("n unique names, echoed.")]
    measurement_ids: Annotated[Ids, _about("m unique names, echoed.")]
    method: Annotated[
        Method, _option("method", " ".join(f"{name}: {each.description}." for name, each in METHODS.items()))
    ]
    target_error: Annotated[
        float,
        _option(
            "target_error",
            "For auto and sample: work until error_estimate is at most this, or the work limit comes. 1 turns sampling "
            "off. Left out, it is pursued only within a small allowance, which effort scales.",
        ),
    ]
    time_limit_ms: Annotated[
        float,
        _option(
            "time_limit_ms",
            "Give the best answer that there is by then, counted from the end of the upload. It takes the place of "
            "the small allowance; the work still stops once the target is met.",
        ),
    ]
    tolerance: Annotated[float, _option("tolerance", "The deviation from its fixed point that BP must certify.")]
    max_iterations: Annotated[int, _option("max_iterations", "For each cluster. Reaching it is not an error.")]
    effort: Annotated[float, _option("effort", "Multiplies the operations that auto, exact and sample may spend.")]
    prune_below: Annotated[float, _option("prune_below", "Drop pairs whose weight / (miss * clutter) is below this.")]
    best_assignments: Annotated[int, _option("best_assignments", "Also return this many best joint events.")]
    include_clusters: Annotated[bool, _option("include_clusters", "Also return clusters.")]
    mcmc_steps: Annotated[int, _option("mcmc_steps", "For mcmc: the length of each cluster's chain.")]
    seed: Annotated[int, _option("seed", "Of all sampling: the same seed gives the same answer.")]
    decay_depth: Annotated[int, _option("decay_depth", "For correlation_decay: the depth of the recursion.")]
    bethe_fraction: Annotated[float, _option("bethe_fraction", "For fractional_bp: 1 is BP.")]
    lmipda_detection_probability: Annotated[
        float, _option("lmipda_detection_probability", "For lmipda: Pd. Needed unless gaussian or a sensor gives it.")
    ]


# The objects that a problem may hold.
PARTS: dict[str, Any] = {"edges": Edges, "gaussian": Gaussian, "hypotheses": Hypotheses, "multisensor": Multisensor}


class Batch(TypedDict):
    """Several problems in one request. The limits apply to their sum."""

    problems: Annotated[list[Problem], _about("Solved one after another.")]
    time_limit_ms: NotRequired[Annotated[float, _option("time_limit_ms", "For all problems together, which share it.")]]


class EdgeProbabilities(TypedDict):
    """The marginal of each pair: in the request's order for edges, and otherwise by track and then measurement."""

    tracks: Annotated[Indices, _about("Each pair's track.")]
    measurements: Annotated[Indices, _about("Each pair's measurement.")]
    probabilities: Annotated[Vector, _about("That the measurement came from the track.")]


class Cluster(TypedDict):
    """A connected group of tracks and measurements, and how it was solved."""

    tracks: Annotated[Indices, _about("Its tracks.")]
    measurements: Annotated[Indices, _about("Its measurements.")]
    method: Annotated[str, _about("What solved it: a method's name, refined_bp or sampled.")]
    iterations: Annotated[int, _about("BP message updates.")]
    deviation_bound: NotRequired[Annotated[float, _about("As in the answer, for this cluster.")]]
    max_track_weight: NotRequired[
        Annotated[float, _about("The largest sum of one track's normalised weights; absent if infinite.")]
    ]
    max_measurement_weight: NotRequired[Annotated[float, _about("As max_track_weight, for measurements.")]]
    closed_form_iteration_bound: NotRequired[
        Annotated[int, _about("Plain BP is within the tolerance after this many iterations; absent past 2^63.")]
    ]
    computable_iteration_bound: NotRequired[Annotated[int, _about("A tighter iteration bound; absent past 10^6.")]]
    error_estimate: NotRequired[Annotated[float, _about("As in the answer, for this cluster.")]]


class Assignment(TypedDict):
    """A joint event."""

    measurements: Annotated[
        Indices, _about("The measurement of each track, or the highest of several; -1 where it is missed.")
    ]
    log_weight: Annotated[float, _about("The natural logarithm of its weight.")]
    probability: NotRequired[Annotated[float, _about("Its probability, where the answer is exact.")]]
    measurement_sets: NotRequired[
        Annotated[list[Indices], _about("For hypotheses and multisensor: each track's measurements, ascending.")]
    ]
    hypotheses: NotRequired[
        Annotated[
            Indices,
            _about("For hypotheses: each track's, by its index in the request; -1 for the one from miss_weights."),
        ]
    ]


class Answer(TypedDict):
    """Marginal probabilities, and what is known about their accuracy. A field that does not apply is absent."""

    marginals: NotRequired[Annotated[Matrix, _about("For weights, in their layout (miss_last for miss_diagonal).")]]
    edges: NotRequired[EdgeProbabilities]
    hypothesis_probabilities: NotRequired[Annotated[Vector, _about("For hypotheses, in the request's order.")]]
    miss_probabilities: Annotated[Vector, _about("That each track has no measurement.")]
    sensor_miss_probabilities: NotRequired[
        Annotated[
            Matrix, _about("n x sensors, where those are known: that a track has none of a sensor's measurements.")
        ]
    ]
    clutter_probabilities: Annotated[Vector, _about("That each measurement has no track: clutter, or a new target.")]
    existence_probabilities: NotRequired[Annotated[Vector, _about("That each track exists, after this scan.")]]
    birth_probabilities: NotRequired[Annotated[Vector, _about("That each measurement is a new target.")]]
    posterior_means: NotRequired[
        Annotated[Matrix, _about("For multisensor: n x s, at the last sensor's time, given that the track exists.")]
    ]
    posterior_covariances: NotRequired[Annotated[Matrices, _about("n x s x s, with posterior_means.")]]
    exact: Annotated[bool, _about("Every cluster was solved exactly, and no pair that matters was dropped.")]
    error_estimate: NotRequired[
        Annotated[
            float,
            _about(
                "From auto, exact and sample: how far any probability may be from the exact answer. An estimate, meant "
                "to hold for 95% of problems or more; 0 if exact."
            ),
        ]
    ]
    target_met: NotRequired[Annotated[bool, _about("error_estimate is at most target_error.")]]
    time_limit_reached: NotRequired[
        Annotated[
            bool, _about("With a time limit: it cut the work short. Only such an answer may differ between runs.")
        ]
    ]
    iterations: Annotated[int, _about("BP message updates in the slowest cluster; 0 if BP did not run.")]
    converged: Annotated[bool, _about("deviation_bound is within the tolerance; for fractional_bp, it settled.")]
    deviation_bound: NotRequired[
        Annotated[float, _about("Proven distance of BP's beliefs from its fixed point, not from the exact answer.")]
    ]
    error_bound: NotRequired[Annotated[float, _about("Proven distance from the exact answer, where there is one.")]]
    log_partition: NotRequired[
        Annotated[
            float,
            _about(
                "Log of the total weight of all joint events. Unless exact, it is BP's Bethe estimate, which runs "
                "too low to weigh hypotheses by."
            ),
        ]
    ]
    cluster_counts: Annotated[dict[str, int], _about("Clusters by what solved them.")]
    clusters: NotRequired[Annotated[list[Cluster], _about("With include_clusters, in order of their first tracks.")]]
    best_assignments: NotRequired[Annotated[list[Assignment], _about("Best first.")]]
    best_assignments_proven: NotRequired[
        Annotated[bool, _about("For hypotheses and multisensor: false if better events may exist than those given.")]
    ]
    track_ids: NotRequired[Annotated[Ids, _about("As in the request.")]]
    measurement_ids: NotRequired[Annotated[Ids, _about("As in the request.")]]


class Fault(TypedDict):
    """One place at fault."""

    pointer: Annotated[str, _about("A JSON Pointer into the request, such as /weights/0/1.")]
    message: Annotated[str, _about("What is wrong there.")]


class ErrorDocument(TypedDict):
    """An error, as RFC 9457 has it."""

    title: Annotated[str, _about("The kind of error, in words.")]
    status: Annotated[int, _about("The HTTP status.")]
    code: Annotated[str, _about("The kind of error, for programs: invalid_problem, infeasible, too_large and so on.")]
    detail: Annotated[str, _about("The cause and the mend.")]
    errors: Annotated[list[Fault], _about("At most 20 places at fault.")]


class BatchEntry(TypedDict, total=False):
    """Either result or error."""

    result: Answer
    error: ErrorDocument


class BatchAnswer(TypedDict):
    """The outcomes of a batch."""

    results: Annotated[list[BatchEntry], _about("One for each problem, in order.")]


class Limits(TypedDict):
    """Each is a setting, ASSOCD_<NAME>, and applies to a batch as a whole unless it says otherwise."""

    max_body_bytes: Annotated[int, _about("Of a body, after any gzip is undone.")]
    max_body_values: Annotated[int, _about("Values in a body. A list or an object counts as three.")]
    max_batch_problems: Annotated[int, _about("Problems in a batch.")]
    max_tracks: Annotated[int, _about("Tracks.")]
    max_measurements: Annotated[int, _about("Measurements.")]
    max_pairs: Annotated[int, _about("Listed edges, weights above 0, or gated pairs.")]
    max_hypotheses: Annotated[int, _about("Hypotheses, given or worked out.")]
    max_best_assignments: Annotated[int, _about("The largest best_assignments of one problem.")]
    max_assignment_entries: Annotated[int, _about("best_assignments, or sensors, times tracks. Sets count for more.")]
    max_iterations: Annotated[int, _about("The largest max_iterations of one problem.")]
    max_effort: Annotated[int, _about("The largest effort of one problem.")]
    max_operations: Annotated[int, _about("Predicted work, in operations of about a nanosecond.")]
    max_table_bytes: Annotated[int, _about("Memory for the tables of one exact solve.")]
    deadline_seconds: Annotated[float, _about("From the end of the upload to the answer.")]


class Info(TypedDict):
    """What this server offers."""

    version: Annotated[str, _about("Of assocd.")]
    methods: Annotated[list[str], _about("The values of method.")]
    encodings: NotRequired[Annotated[list[str], _about("Of bodies and answers: json and cbor. If absent, json.")]]
    limits: Limits


class Health(TypedDict):
    """A passed health check."""

    status: Annotated[str, _about("live or ready.")]
