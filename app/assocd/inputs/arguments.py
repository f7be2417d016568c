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
# The released order of the schema, which is not that of the arguments.
_GAUSSIAN_FIRST = """measurement_covariances detection_probability detection_probabilities clutter_density
    clutter_densities birth_density birth_densities gate_probability periods measurement_classes class_weights"""


@declared()
class Edges(TypedDict):
    """Pairs as three lists in step, in any order. No pair may be repeated."""

    tracks: Annotated[ArrayLike, "pairs", int, "Each pair's track, from 0."]
    measurements: Annotated[ArrayLike, "pairs", int, "Each pair's measurement, from 0."]
    weights: Annotated[ArrayLike, "pairs", "Each pair's weight."]


@declared()
class Hypotheses(TypedDict):
    """Three lists in step. Each track picks one of its hypotheses, and no measurement is used twice."""

    tracks: Annotated[ArrayLike, "hypotheses", int, "Each hypothesis's track, from 0."]
    measurements: Annotated[
        ArrayLike, "hypotheses, any", int, "Each hypothesis's measurements, from 0; empty for a miss."
    ]
    weights: Annotated[ArrayLike, "hypotheses", "Each hypothesis's weight."]
    measurement_sensors: Annotated[ArrayLike | None, "m", int, "Each measurement's sensor or scan, from 0."]


@declared(first=_GAUSSIAN_FIRST.split())
@dataclass(frozen=True, eq=False)
class Gaussian:
    """A scene of n Gaussian tracks and m measurements in d dimensions, from which assocd works out the weights.

    Give exactly one of each singular and plural field for detection and clutter, and at most one for birth.
    """

    means: Annotated[ArrayLike, "n, d", "Predicted measurements."]
    covariances: Annotated[ArrayLike, "n, d, d", "Innovation covariances."]
    measurements: Annotated[ArrayLike, "m, d", "One row for each measurement."]
    detection_probability: Annotated[float | None, PROBABILITY, "Pd of every track."] = None
    clutter_density: Annotated[float | None, NOT_NEGATIVE, "False alarms per unit volume of measurement space."] = None
    detection_probabilities: Annotated[
        ArrayLike | None, "n", PROBABILITY, "One for each track, in place of detection_probability."
    ] = None
    clutter_densities: Annotated[
        ArrayLike | None, "m", NOT_NEGATIVE, "One for each measurement, in place of clutter_density."
    ] = None
    birth_density: Annotated[float | None, NOT_NEGATIVE, Default(0), "New targets per unit volume."] = None
    birth_densities: Annotated[
        ArrayLike | None, "m", NOT_NEGATIVE, "One for each measurement, in place of birth_density."
    ] = None
    existence_probabilities: Annotated[
        ArrayLike | None, "n", PROBABILITY, "That each track exists; all 1 if absent."
    ] = None
    measurement_covariances: Annotated[
        ArrayLike | None, "m, d, d", "Each measurement's own noise, added to that of its pairs."
    ] = None
    gate_probability: Annotated[
        float | None, Interval(0, 1, low_open=True), Default(0.9999), "Pg of a chi-square gate; 1 is no gate."
    ] = None
    periods: Annotated[ArrayLike | None, "d", NOT_NEGATIVE, "Differences wrap on an axis whose period is not 0."] = None
    track_classes: Annotated[
        ArrayLike | None,
        "n",
        int,
        "Integers. Without class_weights two different classes never pair. -1 pairs with any.",
    ] = None
    measurement_classes: Annotated[ArrayLike | None, "m", int, "Integers, given together with track_classes."] = None
    class_weights: Annotated[
        ArrayLike | None,
        "track classes, measurement classes",
        "Entry (a, b) multiplies the weight of a track of class a with a measurement of class b. 0 forbids the "
        "pair, and class -1 weighs 1.",
    ] = None
    component_tracks: Annotated[
        ArrayLike | None,
        "rows",
        int,
        "For tracks that are mixtures, as an IMM's are: the track, from 0, of each row of means and covariances. "
        "Jacobians, predictions and motion are then by row too, and all other lists stay by track.",
    ] = None
    component_weights: Annotated[
        ArrayLike | None, "rows", PROBABILITY, "With component_tracks: each row's weight. A track's sum to 1."
    ] = None


@declared(like=Gaussian)
@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """One scan of one sensor: m measurements in d dimensions, of n states in s dimensions.

    Give `measurement_matrix`, or for a non-linear sensor `predicted_measurements` and `jacobians`. Give
    `noise_covariance`, `measurement_covariances` or both, which are added.
    """

    measurements: Annotated[ArrayLike, "m, d", "One row each, numbered on from those of the sensors before."]
    noise_covariance: Annotated[ArrayLike | None, "d, d", "The covariance of every measurement's noise."] = None
    measurement_matrix: Annotated[ArrayLike | None, "d, s", "For a linear sensor: from state to measurement."] = None
    predicted_measurements: Annotated[
        ArrayLike | None,
        "n, d",
        "For a non-linear sensor: at each track's prior mean at this sensor's time. Here and in jacobians, a track "
        "whose Pd is 0 may have NaN.",
    ] = None
    jacobians: Annotated[ArrayLike | None, "n, d, s", "Taken where predicted_measurements are."] = None
    transition_matrix: Annotated[ArrayLike | None, "s, s", "Applied before this sensor; no motion if absent."] = None
    process_noise: Annotated[ArrayLike | None, "s, s", "A covariance, added before this sensor."] = None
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
    transition_matrices: Annotated[ArrayLike | None, "n, s, s", "In place of transition_matrix."] = None
    process_noises: Annotated[ArrayLike | None, "n, s, s", "In place of process_noise."] = None


@declared(like=Gaussian)
@dataclass(frozen=True, eq=False)
class Multisensor:
    """n Gaussian tracks in s dimensions, and several sensors or scans, from which assocd works out the hypotheses."""

    means: Annotated[ArrayLike, "n, s", "Each track's state."]
    covariances: Annotated[ArrayLike, "n, s, s", "Each state's covariance."]
    sensors: Annotated[Sequence[Sensor | Mapping[str, Any]], "sensors", Sensor, "A list, in time order."]
    existence_probabilities: ArrayLike | None = None
    track_classes: ArrayLike | None = None
    fusion: Annotated[
        str | None,
        Choice(("joint", "sequential")),
        Default("joint"),
        "joint: all sensors in one problem. sequential: each in turn, against the posteriors left by those before, "
        "with any method.",
    ] = None
    posterior: Annotated[
        str | None,
        Choice(("track", "set")),
        Default("track"),
        "track: each track's own mixture. set: the tracks are fitted together, which keeps close ones apart and "
        "may swap them.",
    ] = None
    state_periods: Annotated[
        ArrayLike | None,
        "s",
        NOT_NEGATIVE,
        "An axis whose period is not 0 is an angle, and its posterior is given nearest to its prior. If absent, an "
        "axis that a sensor reads as it is has that sensor's period, unless another reads it unwrapped, or the motion "
        "adds it to another axis and that period is no half or whole turn.",
    ] = None
    component_tracks: ArrayLike | None = None
    component_weights: ArrayLike | None = None


class Arguments(TypedDict, total=False):
    """Every field of a request but `weights`. None counts as absent. Those from `method` on are `Options`."""

    layout: Annotated[
        str | None,
        Choice(LAYOUTS),
        Default("pairs"),
        "Of weights. pairs: n x m. miss_first, miss_last: n x (m+1). miss_diagonal: n x (m+n). "
        "jpda_events: (m+1) x (n+1), with misses in row 0 and clutter in column 0.",
    ]
    edges: Annotated[
        Mapping[str, ArrayLike] | None, Edges, "Pairs as three lists in step: tracks, measurements and weights."
    ]
    gaussian: Annotated[Gaussian | Mapping[str, Any] | None, "Predicted and actual measurements: see Gaussian."]
    hypotheses: Annotated[
        Mapping[str, Any] | None,
        Hypotheses,
        "As edges, but each entry of measurements is a set. It may also have measurement_sensors.",
    ]
    multisensor: Annotated[Multisensor | Mapping[str, Any] | None, "States and sensors: see Multisensor."]
    miss_weights: Annotated[
        ArrayLike | None,
        "n",
        MAY_BE_BARE,
        "The weight of each track's being missed, or one bare number for all. All 1 if absent, but none for "
        "hypotheses. 0 forbids it.",
    ]
    clutter_weights: Annotated[
        ArrayLike | None,
        "m",
        MAY_BE_BARE,
        "The weight of each measurement's being clutter, or one bare number for all. All 1 if absent.",
    ]
    scale: Annotated[
        str | None,
        Choice(("linear", "log", "cost")),
        Default("linear"),
        "Of all weights. cost is minus log. Write weight 0 as -1e300 on log, and as 1e300 on cost.",
    ]
    track_count: Annotated[int | None, COUNT, "n, the number of tracks, where nothing else fixes it."]
    measurement_count: Annotated[int | None, COUNT, "m, the number of measurements, where nothing else fixes it."]
    track_ids: Annotated[Sequence[str | int] | None, "n", str, "A unique name for each track, echoed."]
    measurement_ids: Annotated[Sequence[str | int] | None, "m", str, "A unique name for each measurement, echoed."]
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
# Where each field belongs, in a problem and in a request for tracks.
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
    """A call's arguments as a request's fields: no None, and a `Gaussian` or a `Multisensor` as a mapping."""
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
    """The entries of a mapping that are not None, or the columns of a DataFrame. An unknown name is refused."""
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
