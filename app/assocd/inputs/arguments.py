"""The arguments of `assocd.solve` and of the client: a request's fields under the same names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

from numpy.typing import ArrayLike

from assocd.core.errors import InvalidProblemError
from assocd.core.options import Options
from assocd.core.scalars import COUNT, NOT_NEGATIVE, PROBABILITY, Choice, Interval
from assocd.core.schema import MAY_BE_BARE, Default, Field, Schema, declared, schema_of
from assocd.core.spelling import suggest
from assocd.inputs.tracking.arguments import MODEL, SCAN, SENSOR_MODEL, TRACKS_REQUEST

FORMS = ("weights", "edges", "gaussian", "hypotheses", "multisensor")
LAYOUTS = ("pairs", "miss_first", "miss_last", "miss_diagonal", "jpda_events")
IF_UNMEASURED = (
    "where a detection lacks a number, such as a yaw, send it in a second sensor of multisensor, whose "
    "measurement_matrix has fewer rows"
)
# The fields that lead Gaussian's OpenAPI schema. That order is released, and differs from the constructor's.
_GAUSSIAN_FIRST = """measurement_covariances detection_probability detection_probabilities clutter_density
    clutter_densities birth_density birth_densities gate_probability periods measurement_classes class_weights"""


@declared()
class Edges(TypedDict):
    """Pairs as three parallel lists, in any order. No pair may be repeated."""

    tracks: Annotated[ArrayLike, "pairs", int, "Each pair's track, from 0."]
    measurements: Annotated[ArrayLike, "pairs", int, "Each pair's measurement, from 0."]
    weights: Annotated[ArrayLike, "pairs", "Each pair's weight."]


@declared()
class Hypotheses(TypedDict):
    """Three parallel lists. Each track picks one of its hypotheses, and no measurement is used twice."""

    tracks: Annotated[ArrayLike, "hypotheses", int, "Each hypothesis's track, from 0."]
    measurements: Annotated[
        ArrayLike,
        "hypotheses, any",
        int,
        "Each hypothesis's measurements, from 0; empty for a miss. Equal sets stay separate hypotheses.",
    ]
    weights: Annotated[ArrayLike, "hypotheses", "Each hypothesis's weight."]
    measurement_sensors: Annotated[
        ArrayLike | None, "m", int, "Each measurement's sensor or scan, from 0. If absent, sampling guesses them."
    ]


@declared(first=_GAUSSIAN_FIRST.split())
@dataclass(frozen=True, eq=False)
class Gaussian:
    """A scene of n Gaussian tracks and m measurements in d dimensions, from which assocd works out the weights.

    Detection and clutter are required, and birth is optional. Give each in its singular or its plural field.
    """

    means: Annotated[ArrayLike, "n, d", "Each track's predicted measurement."]
    covariances: Annotated[ArrayLike, "n, d, d", "Each track's innovation covariance."]
    measurements: Annotated[ArrayLike, "m, d", "One row for each measurement."]
    detection_probability: Annotated[float | None, PROBABILITY, "The detection probability, Pd, of every track."] = None
    clutter_density: Annotated[float | None, NOT_NEGATIVE, "False alarms per unit volume of measurement space."] = None
    detection_probabilities: Annotated[
        ArrayLike | None, "n", PROBABILITY, "Each track's Pd, in place of detection_probability."
    ] = None
    clutter_densities: Annotated[
        ArrayLike | None, "m", NOT_NEGATIVE, "One for each measurement, in place of clutter_density."
    ] = None
    birth_density: Annotated[float | None, NOT_NEGATIVE, Default(0), "New targets per unit volume."] = None
    birth_densities: Annotated[
        ArrayLike | None, "m", NOT_NEGATIVE, "One for each measurement, in place of birth_density."
    ] = None
    existence_probabilities: Annotated[
        ArrayLike | None, "n", PROBABILITY, "The probability that each track exists; all 1 if absent."
    ] = None
    measurement_covariances: Annotated[
        ArrayLike | None, "m, d, d", "Each measurement's own noise covariance, added to that of its pairs."
    ] = None
    gate_probability: Annotated[
        float | None,
        Interval(0, 1, low_open=True),
        Default(0.9999),
        "The probability, Pg, inside the chi-square gate; 1 means no gate.",
    ] = None
    periods: Annotated[
        ArrayLike | None,
        "d",
        NOT_NEGATIVE,
        "Each axis's period, such as 360 for a bearing in degrees; 0 if it does not wrap.",
    ] = None
    track_classes: Annotated[
        ArrayLike | None,
        "n",
        int,
        "Each track's class, from 0. Without class_weights, different classes never pair. -1 pairs with any.",
    ] = None
    measurement_classes: Annotated[
        ArrayLike | None,
        "m",
        int,
        "Each measurement's class. In gaussian, give both lists of classes or neither. A sensor without classes pairs "
        "with all tracks.",
    ] = None
    class_weights: Annotated[
        ArrayLike | None,
        "track classes, measurement classes",
        "Entry (a, b) multiplies the weight of a track of class a with a measurement of class b. 0 forbids the pair, "
        "and class -1 weighs 1. For appearance scores, give every track and measurement its own class.",
    ] = None
    component_tracks: Annotated[
        ArrayLike | None,
        "rows",
        int,
        "For tracks that are mixtures, as in an IMM: the track, from 0, of each row of means and covariances, in any "
        "order. Jacobians, predictions and motion are then by row too, and all other lists stay by track.",
    ] = None
    component_weights: Annotated[
        ArrayLike | None, "rows", PROBABILITY, "Each row's weight in its mixture. A track's weights sum to 1."
    ] = None


@declared(like=Gaussian)
@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """One scan of one sensor: m measurements in d dimensions, of n states in s dimensions.

    Give `measurement_matrix`, or for a non-linear sensor `predicted_measurements` and `jacobians`. Give
    `noise_covariance`, `measurement_covariances` or both, which are added.
    """

    measurements: Annotated[ArrayLike, "m, d", "One row each. Their indices continue from the previous sensor's."]
    noise_covariance: Annotated[ArrayLike | None, "d, d", "The covariance of every measurement's noise."] = None
    measurement_matrix: Annotated[ArrayLike | None, "d, s", "A linear sensor's map from state to measurement."] = None
    predicted_measurements: Annotated[
        ArrayLike | None,
        "n, d",
        "A non-linear sensor's measurement of each track's prior mean, at this sensor's time. Here and in jacobians, "
        "a track whose Pd is 0 may have NaN or null.",
    ] = None
    jacobians: Annotated[ArrayLike | None, "n, d, s", "The measurement function's Jacobian at each of those means."] = (
        None
    )
    transition_matrix: Annotated[ArrayLike | None, "s, s", "The motion applied before this sensor; none if absent."] = (
        None
    )
    process_noise: Annotated[ArrayLike | None, "s, s", "The covariance added to each state before this sensor."] = None
    measurement_covariances: ArrayLike | None = None
    detection_probability: float | None = None
    detection_probabilities: ArrayLike | None = None
    clutter_density: float | None = None
    clutter_densities: ArrayLike | None = None
    birth_density: float | None = None
    birth_densities: ArrayLike | None = None
    gate_probability: float | None = None
    periods: ArrayLike | None = None
    measurement_classes: ArrayLike | None = None
    class_weights: ArrayLike | None = None
    transition_matrices: Annotated[
        ArrayLike | None, "n, s, s", "One for each track, in place of transition_matrix."
    ] = None
    process_noises: Annotated[ArrayLike | None, "n, s, s", "One for each track, in place of process_noise."] = None


@declared(like=Gaussian)
@dataclass(frozen=True, eq=False)
class Multisensor:
    """n Gaussian tracks in s dimensions, and several sensors or scans, from which assocd works out the hypotheses."""

    means: Annotated[ArrayLike, "n, s", "Each track's state."]
    covariances: Annotated[ArrayLike, "n, s, s", "Each state's covariance."]
    sensors: Annotated[
        Sequence[Sensor | Mapping[str, Any]],
        "sensors",
        Sensor,
        "The sensors or scans, in time order. Their dimensions may differ.",
    ]
    existence_probabilities: ArrayLike | None = None
    track_classes: ArrayLike | None = None
    fusion: Annotated[
        str | None,
        Choice(("joint", "sequential")),
        Default("joint"),
        "joint solves all sensors as one problem. sequential takes each in turn, against the posteriors so far, with "
        "any method.",
    ] = None
    posterior: Annotated[
        str | None,
        Choice(("track", "set")),
        Default("track"),
        "track matches the moments of each track's own mixture. set fits the tracks together, which keeps close ones "
        "apart and may swap them.",
    ] = None
    state_periods: Annotated[
        ArrayLike | None,
        "s",
        NOT_NEGATIVE,
        "Each state axis's period; 0 if it is not an angle. An angle's posterior is given nearest to its prediction, "
        "and a sensor without periods that reads it directly gets its period. If absent, an axis is an angle when a "
        "sensor with a period reads it directly, with two exceptions: another sensor reads it with no period; or the "
        "motion adds it to another axis, and its period is not pi, 2 pi, 180 or 360.",
    ] = None
    component_tracks: ArrayLike | None = None
    component_weights: ArrayLike | None = None


class Arguments(TypedDict, total=False):
    """Every field of a request but `weights`. None counts as absent. Those from `method` on are `Options`."""

    layout: Annotated[
        str | None,
        Choice(LAYOUTS),
        Default("pairs"),
        "The arrangement of weights. pairs is n x m. miss_first and miss_last are n x (m+1). miss_diagonal is n x "
        "(m+n). jpda_events is (m+1) x (n+1), with misses in row 0, clutter in column 0 and the corner unused.",
    ]
    edges: Annotated[
        Mapping[str, ArrayLike] | None, Edges, "The pairs, as three parallel lists: tracks, measurements and weights."
    ]
    gaussian: Annotated[
        Gaussian | Mapping[str, Any] | None, "Predicted and actual measurements, from which the weights follow."
    ]
    hypotheses: Annotated[
        Mapping[str, Any] | None,
        Hypotheses,
        "Weighted sets of measurements, of which each track picks one. It has the lists of edges, with a set in place "
        "of each measurement.",
    ]
    multisensor: Annotated[
        Multisensor | Mapping[str, Any] | None, "States and sensor models, from which the hypotheses follow."
    ]
    miss_weights: Annotated[
        ArrayLike | None,
        "n",
        MAY_BE_BARE,
        "The weight of missing each track; one number serves for all. Weight 0 forbids a miss. If absent, each weighs "
        "1; with hypotheses, no miss is added. Leave it out where the layout, gaussian or multisensor gives these.",
    ]
    clutter_weights: Annotated[
        ArrayLike | None,
        "m",
        MAY_BE_BARE,
        "The weight of each measurement as clutter, given as miss_weights is. If absent, each weighs 1.",
    ]
    scale: Annotated[
        str | None,
        Choice(("linear", "log", "cost")),
        Default("linear"),
        "How pair, miss and clutter weights are written. A cost is a negative logarithm. Write weight 0 as -1e300 on "
        "log, and as 1e300 on cost.",
    ]
    track_count: Annotated[int | None, COUNT, "n, the number of tracks, where nothing else fixes it."]
    measurement_count: Annotated[int | None, COUNT, "m, the number of measurements, where nothing else fixes it."]
    track_ids: Annotated[
        Sequence[str | int] | None, "n", str, "A unique string or integer for each track, returned as a string."
    ]
    measurement_ids: Annotated[
        Sequence[str | int] | None, "m", str, "A unique string or integer for each measurement, returned as a string."
    ]
    method: str | None
    target_error: float | None
    time_limit_ms: float | None
    tolerance: float | None
    max_iterations: int | None
    effort: float | None
    prune_below: float | None
    best_assignments: int | None
    include_clusters: bool | None
    mcmc_steps: int | None
    seed: int | None
    decay_depth: int | None
    bethe_fraction: float | None
    lmipda_detection_probability: float | None


class _Weights(TypedDict, total=False):
    weights: Annotated[ArrayLike | None, "n, m", "The pair weights, as a list of rows. 0 means outside the gate."]


@declared("Problem", like=Options)
class ProblemRequest(_Weights, Arguments):
    """n tracks and m measurements. Give exactly one of weights, edges, gaussian, hypotheses and multisensor."""


PROBLEM, EDGES, HYPOTHESES = schema_of(ProblemRequest), schema_of(Edges), schema_of(Hypotheses)
GAUSSIAN, MULTISENSOR, SENSOR = schema_of(Gaussian), schema_of(Multisensor), schema_of(Sensor)
# Where each field belongs, in a problem and in a request for tracks, for the hint about a misplaced field.
_PROBLEM_PLACES: dict[str, Collection[str]] = {
    "at the top of the request": PROBLEM.fields,
    "in edges": ("tracks", "measurements"),
    "in gaussian": GAUSSIAN.fields,
    "in multisensor": MULTISENSOR.fields,
    "in a sensor of multisensor": SENSOR.fields,
}
_TRACKING_PLACES: dict[str, Collection[str]] = {
    "at the top of the request": TRACKS_REQUEST.fields,
    "in the model": MODEL.fields,
    "in one of the model's sensors": SENSOR_MODEL.fields,
    "in one of the scans": SCAN.fields,
}
_SCENES = {Gaussian: "gaussian", Multisensor: "multisensor"}


def as_fields(weights: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a call's arguments into a request's fields: drop None, and make a `Gaussian` or `Multisensor` a dict."""
    fields = present(arguments, PROBLEM.fields, "")
    if weights is not None:
        fields["weights"] = weights
    for kind, name in _SCENES.items():
        if isinstance(weights, kind):
            if name in fields:
                raise InvalidProblemError.at(f"/{name}", "given twice: as the first argument, and by name")
            fields[name] = fields.pop("weights")
        if name in fields and isinstance(fields[name], kind):
            fields[name] = {part: value for part, value in vars(fields[name]).items() if value is not None}
    return fields


def present(given: Any, known: Mapping[str, object], pointer: str) -> dict[str, Any]:
    """Return a mapping's entries that are not None, or a DataFrame's columns. Refuse a name that is not in `known`."""
    if type(given) is not dict and not isinstance(given, Mapping):
        if not (hasattr(given, "columns") and hasattr(given, "items")):
            raise InvalidProblemError.at(pointer, f"must be an object with the fields {', '.join(known)}")
        if len(set(given.columns)) < len(given.columns):
            raise InvalidProblemError.at(pointer, "has two columns with one name; keep one")
    fields = {}
    for name, value in given.items():
        if name not in known:
            raise unknown_field(str(name), known, pointer)
        if value is not None:
            fields[name] = value
    return fields


def require(part: Mapping[str, Any], schema: Schema, within: str) -> None:
    """Refuse an object that lacks one of its schema's required fields."""
    for name in schema.required:
        if name not in part:
            raise InvalidProblemError.at(f"{within}/{name}", describe_missing(schema.fields[name]))


def describe_missing(field: Field) -> str:
    return "is missing; if there are none, give an empty list" if field.depth else "is missing"


def unknown_field(name: str, known: Mapping[str, object], pointer: str) -> InvalidProblemError:
    """The error for an unknown field in the object at `pointer`, with where it belongs or a likely spelling."""
    token = name[:60].encode(errors="replace").decode().replace("~", "~0").replace("/", "~1")
    local = not pointer and name in ("threads", "limits")
    hint = "it is for assocd.solve in process, and a server has its own" if local else suggest(name, known)
    for places in (_PROBLEM_PLACES, _TRACKING_PLACES):
        if not any(known.keys() >= set(names) for names in places.values()):
            continue  # the other kind of request
        if places is _PROBLEM_PLACES and name in ("fusion", "posterior"):
            hint = "it belongs in multisensor, beside sensors; one sensor is enough there"
        elif homes := [place for place, names in places.items() if name in names]:
            hint = f"it belongs {' or '.join(homes)}"
    return InvalidProblemError.at(f"{pointer}/{token}", f"unknown field; {hint}")
