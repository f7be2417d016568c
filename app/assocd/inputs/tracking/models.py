"""Check a tracker's model: `shape_model` takes each field alone, and `read_model` takes them all together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from assocd.core.errors import InvalidProblemError, brief
from assocd.core.schema import Schema
from assocd.core.tracking import Detector, Model
from assocd.core.views import EVERYTHING, View
from assocd.inputs.arguments import present, require
from assocd.inputs.numbers import as_doubles, read_list
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import MODEL, SENSOR_MODEL, SensorModel

LARGEST = 1e100  # the largest size of a coordinate or a model's number, so that products of three stay finite
MOST_SENSORS, MOST_MODES = 1_000, 10
# The fields that have no default for points.
NEEDED, NEEDED_BY_A_SENSOR = ("region", "speed", "velocity_walk", "lifetime", "sensors"), ("noise", "false_alarms")
MARGIN = 4  # standard deviations of the noise, by which a target at an edge may be seen outside it
_LONGEST = 1e12  # the largest ratio of two modes' durations. Beyond it, rounding would lose the slower rate

# The defaults for points: of the model, and of a sensor.
_POINTS: Fields = {name: field.default for name, field in MODEL.fields.items() if field.default is not None}
_POINTS |= {"position_walk": [0.0], "hide_rate": 0.0, "return_rate": 0.0}
_SENSOR: Fields = {name: field.default for name, field in SENSOR_MODEL.fields.items() if field.default is not None}

# The defaults for boxes, tuned on pedestrians at 14 to 30 frames a second. The axes are the centre's x and y, the width
# and the height. Lengths are shares of a box's own width or height, and time is in frames.
_BOXES: Fields = {
    "speed": [0.16, 0.08, 0.01, 0.01],
    "velocity_walk": [0.006, 0.001, 0.0006, 0.0005],
    "position_walk": [0.045, 0.022, 0.035, 0.018],
    "lifetime": 90.0,
    "initial_count": 20.0,
    "birth_rate": 0.2,
    "hide_rate": 0.06,
    "return_rate": 0.09,
    "confirm_above": 0.3,
    "posterior": "track",
    "max_delay": 0.0,
    "sensors": [{}],
}
_BOX_SENSOR: Fields = {"noise": [0.08, 0.04, 0.13, 0.065], "false_alarms": 9.0, "detection_probability": 0.82}


def shape_model(given: Any, schema: Schema = MODEL, within: str = "/model") -> Fields:
    """Check each field of a model against its declaration, and return them as plain numbers, lists and dictionaries.

    For a part of a model, such as a sensor, `schema` is the part's declaration and `within` its JSON pointer.
    """
    fields = present(vars(given) if isinstance(given, SensorModel) else given, schema.fields, within)
    require(fields, schema, within)
    for name, value in fields.items():
        field, pointer = schema.fields[name], f"{within}/{name}"
        if name == "region":
            fields[name] = _shape_region(value, pointer)
        elif name in ("sensors", "modes"):
            fields[name] = _shape_parts(value, name, pointer)
        elif name in schema.parts:
            fields[name] = shape_model(value, field.kind, pointer)
        elif field.depth:
            numbers = read_list(value, pointer)
            if numbers.size > 4:
                raise InvalidProblemError.at(pointer, f"has {numbers.size:,} numbers; give one, or one for each axis")
            fields[name] = [_modest(field.read(each, pointer), pointer) for each in numbers.tolist()]
        else:
            value = field.read(value, pointer)
            fields[name] = value if name in ("lifetime", "posterior", "kind") else _modest(value, pointer)
    return fields


def _modest(number: float, pointer: str) -> float:
    """Return `number` if it is 0 or its size is from 1 / `LARGEST` to `LARGEST`, and refuse it otherwise."""
    if number and not 1 / LARGEST <= abs(number) <= LARGEST:
        sizes = f"from {1 / LARGEST:g} to {LARGEST:g}"
        raise InvalidProblemError.at(pointer, f"is {number}, but its size must be {sizes}; rescale the units")
    return number


def _shape_region(given: Any, pointer: str) -> list[list[float]]:
    ends = np.atleast_2d(as_doubles(given, 2, pointer))
    if ends.shape[1:] != (2,) or not 1 <= len(ends) <= 3:
        raise InvalidProblemError.at(
            pointer, "must have a row of lowest and highest value for each of 1 to 3 axes, as in [[0, 100], [-25, 25]]"
        )
    rows: list[list[float]] = ends.tolist()
    for axis, (low, high) in enumerate(rows):
        if _modest(low, f"{pointer}/{axis}/0") >= _modest(high, f"{pointer}/{axis}/1"):
            raise InvalidProblemError.at(
                f"{pointer}/{axis}",
                f"runs from {low:g} to {high:g}, so has no width; give this axis's lowest value and then a higher one, "
                "or leave out an axis on which nothing varies",
            )
    return rows


def _shape_parts(given: Any, name: str, pointer: str) -> list[Fields]:
    """Apply `shape_model` to each of the model's sensors or modes, as `name` says. A single one needs no list."""
    parts = [given] if isinstance(given, SensorModel | Mapping) else given
    most = MOST_MODES if name == "modes" else MOST_SENSORS
    if not isinstance(parts, list | tuple):
        raise InvalidProblemError.at(pointer, f"must be a list of {name}, not {brief(given)}")
    if not 1 <= len(parts) <= most:
        raise InvalidProblemError.at(pointer, f"must have from 1 to {most:,} {name}, not {len(parts):,}")
    return [shape_model(part, MODEL.fields[name].kind, f"{pointer}/{index}") for index, part in enumerate(parts)]


def read_model(given: Fields) -> Model:
    """Check that the fields from `shape_model` fit together, and fill in the defaults for points or for boxes."""
    is_boxes = "boxes" in given
    if is_boxes and "region" in given:
        raise InvalidProblemError.at("/model/region", "is for points, and boxes takes its place; give one of the two")
    if not is_boxes:
        _insist_on(given | ({"velocity_walk": None} if "modes" in given else {}), "/model", *NEEDED)
        if ("hide_rate" in given) != ("return_rate" in given):
            _insist_on(given, "/model", "hide_rate", "return_rate", hint="give both, or neither")
        if given.get("initial_count") == 0:
            _insist_on(given, "/model", "birth_rate", hint="without it, an initial_count of 0 would let no track start")

    fields = (_BOXES if is_boxes else _POINTS) | given
    if is_boxes:
        image = fields.pop("boxes")
        fields["region"] = [[0.0, image["width"]], [0.0, image["height"]]]
    fields.setdefault("birth_rate", min(fields["initial_count"] / fields["lifetime"], LARGEST))
    dimensions = 4 if is_boxes else len(fields["region"])
    for name in ("speed", "position_walk"):
        fields[name] = _by_axis(fields[name], dimensions, is_boxes, f"/model/{name}")
    if "modes" in given and "velocity_walk" in given:
        raise InvalidProblemError.at("/model/modes", "takes the place of velocity_walk; give one of the two")
    walk, modes = fields.pop("velocity_walk", None), fields.pop("modes", None)
    if modes is None:
        walks, durations = {"/model/velocity_walk": walk}, [1.0]
    else:
        walks = {f"/model/modes/{index}/velocity_walk": mode["velocity_walk"] for index, mode in enumerate(modes)}
        durations = [mode["duration"] for mode in modes]
    fields["velocity_walks"] = [_by_axis(each, dimensions, is_boxes, pointer) for pointer, each in walks.items()]
    fields["durations"] = tuple(durations)
    if max(durations) > _LONGEST * min(durations):
        raise InvalidProblemError.at("/model/modes", f"no duration may be over {_LONGEST:g} times another")
    fields["sensors"] = [
        _read_sensor(sensor, fields["region"], is_boxes, f"/model/sensors/{index}")
        for index, sensor in enumerate(fields["sensors"])
    ]
    return Model(is_boxes, **fields)


def _read_sensor(given: Fields, region: list[list[float]], is_boxes: bool, within: str) -> Detector:
    fields = _SENSOR | (_BOX_SENSOR if is_boxes else {}) | given
    _insist_on(fields, within, *NEEDED_BY_A_SENSOR)
    kind, view = fields["kind"], View(**{name: fields[name] for name in View._fields if name in fields})
    _check_geometry(fields, view, 4 if is_boxes else len(region), within)
    size = 4 if is_boxes else {"range_bearing": 2, "bearing": 1}.get(kind, len(region))
    noise = np.array(_by_axis(fields["noise"], size, is_boxes, f"{within}/noise"))
    if kind != "position" and noise[-1] > math.pi:
        fix = "give the range's and then the bearing's, in radians" if size > 1 else "give it in radians"
        raise InvalidProblemError.at(f"{within}/noise", f"is {noise[-1]:g} for a bearing, which is over pi; {fix}")
    low, high = np.transpose([*region, [0, np.inf], [0, np.inf]] if is_boxes else region)
    margin = 0 if is_boxes else MARGIN * (noise if kind == "position" else noise[0])
    rates = fields["false_alarms"], fields["detection_probability"]
    return Detector(kind, noise**2, *rates, low - margin, high + margin, view, fields["resolution"])


def _check_geometry(sensor: Fields, view: View, d: int, within: str) -> None:
    """Refuse a sensor's kind, view or resolution if it does not suit a model with d axes. For boxes, d is 4."""
    for name, default in (EVERYTHING._asdict() | {"kind": "position", "resolution": 0}).items():
        if d == 4 and sensor.get(name, default) != default:
            raise InvalidProblemError.at(f"{within}/{name}", "is for points; with boxes, leave it out")
        if d == 1 and name in ("kind", "field_of_view") and sensor.get(name, default) != default:
            raise InvalidProblemError.at(f"{within}/{name}", "needs angles, but the model's region is 1-D")
    if sensor["kind"] == "range_bearing" and d != 2:
        fix = "with an elevation, send positions and their covariances"
        raise InvalidProblemError.at(f"{within}/kind", f"range_bearing is for a 2-D region, not {d}-D; {fix}")
    if view.min_range >= view.max_range:
        raise InvalidProblemError.at(f"{within}/min_range", f"must be below max_range, which is {view.max_range:g}")


def _insist_on(fields: Fields, within: str, *names: str, hint: str = "") -> None:
    """Refuse `fields` unless it has all the `names`."""
    for name in names:
        if name not in fields:
            hint = hint or f"for points, give {', '.join(names[:-1])} and {names[-1]}; for a camera, give boxes"
            raise InvalidProblemError.at(f"{within}/{name}", f"is missing; {hint}")


def _by_axis(numbers: list[float], dimensions: int, is_boxes: bool, pointer: str) -> list[float]:
    """Return a number for each of the `dimensions` axes, given one for all or one for each."""
    if len(numbers) not in (1, dimensions):
        raise InvalidProblemError.at(
            pointer, f"has {len(numbers)} numbers; give one for all axes, or one for each of the {dimensions}"
        )
    if is_boxes and max(numbers) > 1 and not pointer.endswith("speed"):  # so probably in pixels
        raise InvalidProblemError.at(
            pointer, f"is {max(numbers):g} times a box's size; with boxes, give a share of that size, such as 0.05"
        )
    return numbers * (dimensions // len(numbers))
