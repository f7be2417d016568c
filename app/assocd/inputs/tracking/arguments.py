"""The fields of a request for tracks, which are also the arguments of `assocd.Tracker`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

from numpy.typing import ArrayLike

from assocd.core.options import Options
from assocd.core.scalars import COUNT, NOT_NEGATIVE, POSITIVE, PROBABILITY, Choice, Interval
from assocd.core.schema import Default, declared, schema_of

_EACH_AXIS = "One number for all axes, or one for each."


@declared()
@dataclass(frozen=True, eq=False, kw_only=True)
class SensorModel:
    """A sensor, or a camera's detector. Unless the model has boxes, noise and false_alarms are required."""

    noise: Annotated[
        ArrayLike | None,
        "1 or d",
        NOT_NEGATIVE,
        "The standard deviation of a detection's error: one for all its numbers, or one for each. A bearing's is in "
        "radians. It may be 0 where scans have covariances.",
    ] = None
    false_alarms: Annotated[
        float | None,
        NOT_NEGATIVE,
        "The mean number of false alarms in a scan. They are uniform over the view, in what the sensor measures.",
    ] = None
    detection_probability: Annotated[
        float | None,
        Interval(0, 1, low_open=True),
        Default(0.9),
        "The probability that a scan detects a visible target in its view. Where reports come one by one, as in AIS, "
        "it is about 1 over the number of targets.",
    ] = None
    kind: Annotated[
        str | None,
        Choice(("position", "range_bearing", "bearing")),
        Default("position"),
        "What a detection is: a position in the region; a range and then a bearing; or a bearing alone, which updates "
        "tracks and starts none. Ranges and bearings are from the scan's origin and heading.",
    ] = None
    min_range: Annotated[
        float | None, NOT_NEGATIVE, Default(0), "The sensor sees nothing nearer than this to the scan's origin."
    ] = None
    max_range: Annotated[
        float | None, POSITIVE, "The sensor sees nothing farther than this from the scan's origin."
    ] = None
    field_of_view: Annotated[
        float | None,
        Interval(0, 6.2832, low_open=True),
        "The whole angle that the sensor sees, in radians, centred on the scan's heading. If absent, all round.",
    ] = None
    resolution: Annotated[
        float | None,
        NOT_NEGATIVE,
        Default(0),
        "Detections of one class within this distance of each other are merged into their mean. A whole chain of such "
        "detections becomes one, with its highest score and first index. For bearings alone it is an angle. Keep it "
        "below the least gap between two targets.",
    ] = None


@declared()
class MotionMode(TypedDict):
    """One way in which a target moves, such as straight on or in a turn."""

    velocity_walk: Annotated[ArrayLike, "1 or d", NOT_NEGATIVE, "The velocity_walk while the target is in this mode."]
    duration: Annotated[float, POSITIVE, "The mean time until the target changes to another mode."]


@declared()
class ImageSize(TypedDict):
    """The size of a camera's image, in the unit of its boxes: pixels, or 1 and 1 for shares of the image."""

    width: Annotated[float, POSITIVE, "The image's width."]
    height: Annotated[float, POSITIVE, "The image's height."]


@declared()
class TrackingModel(TypedDict, total=False):
    """The targets and the sensors, in your own units of length and time.

    Give region, speed, velocity_walk or modes, lifetime and sensors. Or give boxes, which has its own default for
    every field: examples/boxes.py lists them.
    """

    region: Annotated[
        ArrayLike | None,
        "d, 2",
        "Each axis's lowest and highest value, for 1 to 3 axes. New targets and false alarms are uniform in it, so "
        "its size matters. A detection outside it is still used.",
    ]
    speed: Annotated[
        ArrayLike | None, "1 or d", NOT_NEGATIVE, f"The standard deviation of a new target's velocity. {_EACH_AXIS}"
    ]
    velocity_walk: Annotated[
        ArrayLike | None,
        "1 or d",
        NOT_NEGATIVE,
        "The standard deviation of the random change in velocity over one unit of time, in length / time^1.5. Its "
        f"square is the q of the constant-velocity model. {_EACH_AXIS}",
    ]
    position_walk: Annotated[
        ArrayLike | None,
        "1 or d",
        NOT_NEGATIVE,
        Default(0),
        "The standard deviation of a random step in position over one unit of time, as of a cell or a particle, in "
        f"length / time^0.5. {_EACH_AXIS}",
    ]
    lifetime: Annotated[float | None, POSITIVE, "A target's mean time in the region."]
    initial_count: Annotated[
        float | None, NOT_NEGATIVE, Default(1), "The number of targets expected at the first scan."
    ]
    birth_rate: Annotated[
        float | None,
        NOT_NEGATIVE,
        "The mean number of new targets in one unit of time. If absent, initial_count / lifetime.",
    ]
    hide_rate: Annotated[
        float | None, NOT_NEGATIVE, "The rate at which a target becomes hidden from all sensors. If absent, none does."
    ]
    return_rate: Annotated[
        float | None, NOT_NEGATIVE, "The rate at which a hidden target becomes visible again. Give it with hide_rate."
    ]
    confirm_above: Annotated[
        float | None,
        Interval(0, 1, high_open=True),
        Default(0.5),
        "A track is reported while the probability that it exists, and for boxes is also visible, is over this.",
    ]
    posterior: Annotated[
        str | None,
        Choice(("track", "set")),
        Default("set"),
        "set: the tracks are fitted together, which keeps close ones apart. track: each has its own mixture's moments.",
    ]
    sensors: Annotated[
        Sequence[SensorModel | Mapping[str, Any]] | None,
        "sensors",
        SensorModel,
        "The sensors. A scan names one by its index.",
    ]
    boxes: Annotated[
        Mapping[str, float] | None,
        ImageSize,
        "For a camera, in place of region: the image's width and height. Time is then in frames, and noise, speed and "
        "the walks are shares of a box's own width or height. Only speed may then be over 1. Sensors take only "
        "noise, false_alarms and detection_probability.",
    ]
    modes: Annotated[
        Sequence[Mapping[str, Any]] | None,
        "modes",
        MotionMode,
        "Up to ten modes of motion for targets that manoeuvre, in place of velocity_walk.",
    ]
    max_delay: Annotated[
        float | None,
        NOT_NEGATIVE,
        Default(0),
        "How far a scan's time may lie before the newest scan's. An older scan is refused.",
    ]


@declared("Scan")
class ScanFields(TypedDict, total=False):
    """All that one sensor detected at one time: m detections, where m may be 0."""

    detections: Annotated[
        ArrayLike,
        "m, d",
        "A row for each detection: what the sensor's kind measures, or a box's left, top, right and bottom.",
    ]
    time: Annotated[
        float | None,
        Interval(-math.inf),
        "The scan's time. It may equal the newest scan's, or be up to max_delay earlier. If absent, it is the newest "
        "time plus 1, and 0 at first.",
    ]
    sensor: Annotated[int | None, COUNT, Default(0), "The sensor's index in the model's sensors."]
    scores: Annotated[
        ArrayLike | None,
        "m",
        PROBABILITY,
        "The detector's confidence in each detection. For points, a score s multiplies the density of false alarms by "
        "(1 - s) / s, so 0.5 is neutral and 1 is surely a target.",
    ]
    classes: Annotated[
        ArrayLike | None,
        "m",
        int,
        "A 64-bit integer for each detection, such as a kind or a ship's number. Different classes never match, and "
        "-1 matches all. A track without a class takes that of a detection that is probably its own.",
    ]
    covariances: Annotated[
        ArrayLike | None, "m, d, d", "The covariance of each detection's row, which is added to the sensor's noise."
    ]
    origin: Annotated[
        ArrayLike | None,
        "axes",
        "Where the sensor is, in the region's coordinates; if absent, at 0. With heading, it places the view, ranges "
        "and bearings, but does not move detections that are positions.",
    ]
    heading: Annotated[
        float | None,
        Interval(-math.inf),
        Default(0),
        "Where the sensor faces, in radians from the first axis toward the second. Bearings are measured from it.",
    ]


class TrackingOptions(TypedDict, total=False):
    """The fields of `Options` that a tracker takes."""

    method: str | None
    target_error: float | None
    effort: float | None
    seed: int | None
    time_limit_ms: float | None


class _Work(TypedDict):
    model: Annotated[TrackingModel, "The model. It may change between requests, if the number of axes stays."]
    scans: Annotated[list[ScanFields], "scans", ScanFields, "One or more scans, in the order in which they came."]
    state: Annotated[str | None, "The last answer's state, unchanged. Leave it out at first."]


@declared(like=Options)
class TracksRequest(_Work, TrackingOptions):
    """Scans to add to a tracker's state. The options apply to each scan, but time_limit_ms to all of them together."""


MODEL, SENSOR_MODEL, SCAN = schema_of(TrackingModel), schema_of(SensorModel), schema_of(ScanFields)
TRACKS_REQUEST = schema_of(TracksRequest)
OPTIONS = {name: TRACKS_REQUEST.fields[name] for name in TrackingOptions.__annotations__}
