"""The arguments of `assocd.solve` and of the client: a request's fields under the same names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from assocd.core.errors import InvalidProblemError
from assocd.core.spelling import suggest

FORMS = ("weights", "edges", "gaussian", "hypotheses", "multisensor")
SCALES = ("linear", "log", "cost")
LAYOUTS = ("pairs", "miss_first", "miss_last", "miss_diagonal", "jpda_events")
FUSIONS = ("joint", "sequential")
POSTERIORS = ("track", "set")


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A scene of n Gaussian tracks and m measurements in d dimensions, from which assocd works out the weights.

    Give exactly one of each singular and plural field for detection and clutter, and at most one for birth.
    """

    means: ArrayLike  # (n, d) predicted measurements
    covariances: ArrayLike  # (n, d, d) innovation covariances
    measurements: ArrayLike  # (m, d)
    detection_probability: float | None = None
    clutter_density: float | None = None
    detection_probabilities: ArrayLike | None = None  # (n,)
    clutter_densities: ArrayLike | None = None  # (m,)
    birth_density: float | None = None
    birth_densities: ArrayLike | None = None  # (m,)
    existence_probabilities: ArrayLike | None = None  # (n,)
    measurement_covariances: ArrayLike | None = None  # (m, d, d), added to the track's
    gate_probability: float | None = None  # 0.9999 if not given; 1 is no gate
    periods: ArrayLike | None = None  # (d,); differences wrap on an axis whose period is not 0
    track_classes: ArrayLike | None = None  # (n,) integers; two different classes never pair, and -1 pairs with any
    measurement_classes: ArrayLike | None = None  # (m,)
    class_weights: ArrayLike | None = None  # [a, b] multiplies a pair of those classes, in place of that rule


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """One scan of one sensor: m measurements in d dimensions, of states in s dimensions.

    Give `measurement_matrix`, or for a non-linear sensor `predicted_measurements` and `jacobians`, both taken at each
    track's prior mean at this sensor's time. Give `noise_covariance`, `measurement_covariances` or both, which are
    added. The fields from `detection_probability` on are as in `Gaussian`.
    """

    measurements: ArrayLike  # (m, d)
    noise_covariance: ArrayLike | None = None  # (d, d)
    measurement_covariances: ArrayLike | None = None  # (m, d, d)
    measurement_matrix: ArrayLike | None = None  # (d, s)
    predicted_measurements: ArrayLike | None = None  # (n, d)
    jacobians: ArrayLike | None = None  # (n, d, s)
    transition_matrix: ArrayLike | None = None  # (s, s), applied before this sensor
    process_noise: ArrayLike | None = None  # (s, s), added likewise
    transition_matrices: ArrayLike | None = None  # (n, s, s), in place of transition_matrix
    process_noises: ArrayLike | None = None  # (n, s, s)
    detection_probability: float | None = None
    clutter_density: float | None = None
    detection_probabilities: ArrayLike | None = None  # (n,)
    clutter_densities: ArrayLike | None = None  # (m,)
    birth_density: float | None = None
    birth_densities: ArrayLike | None = None  # (m,)
    gate_probability: float | None = None
    periods: ArrayLike | None = None  # (d,)
    measurement_classes: ArrayLike | None = None  # (m,)
    class_weights: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Multisensor:
    """n Gaussian tracks, and several sensors or scans in time order, from which assocd works out the hypotheses."""

    means: ArrayLike  # (n, s) states
    covariances: ArrayLike  # (n, s, s)
    sensors: Sequence[Sensor | Mapping[str, Any]]
    existence_probabilities: ArrayLike | None = None  # (n,)
    track_classes: ArrayLike | None = None  # (n,)
    fusion: str | None = None  # "joint" if not given, or "sequential": one sensor after the other
    posterior: str | None = None  # "track" if not given, or "set": fitted together, which keeps close tracks apart


class Arguments(TypedDict, total=False):
    """Every field of a request but `weights`. None counts as absent."""

    layout: str | None
    edges: Mapping[str, ArrayLike] | None
    gaussian: Gaussian | Mapping[str, Any] | None
    hypotheses: Mapping[str, Any] | None
    multisensor: Multisensor | Mapping[str, Any] | None
    miss_weights: ArrayLike | None  # or one number, for all
    clutter_weights: ArrayLike | None
    scale: str | None
    track_count: int | None
    measurement_count: int | None
    track_ids: Sequence[str | int] | None
    measurement_ids: Sequence[str | int] | None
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


_KNOWN = dict.fromkeys(["weights", *Arguments.__annotations__])
_PLACES = {
    "at the top of the request": _KNOWN,
    "in edges": ("tracks", "measurements"),
    "in gaussian": Gaussian.__annotations__,
    "in multisensor": Multisensor.__annotations__,
    "in a sensor of multisensor": Sensor.__annotations__,
}
_SCENES = {Gaussian: "gaussian", Multisensor: "multisensor"}


def as_fields(weights: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A call's arguments as a request's fields: no None, and a `Gaussian` or a `Multisensor` as a mapping."""
    fields = present(arguments, _KNOWN, "")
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


def unknown_field(name: str, known: Mapping[str, object], pointer: str) -> InvalidProblemError:
    token = name[:60].encode(errors="replace").decode().replace("~", "~0").replace("/", "~1")
    local = not pointer and name in ("threads", "limits")
    mend = "it is for assocd.solve in process, and a server has its own" if local else suggest(name, known)
    if name in ("fusion", "posterior"):
        mend = "it belongs in multisensor, beside sensors; one sensor is enough there"
    elif places := [place for place, names in _PLACES.items() if name in names]:
        mend = f"it belongs {' or '.join(places)}"
    return InvalidProblemError.at(f"{pointer}/{token}", f"unknown field; {mend}")
