"""A model as flags and as a file. A saved model is stored data: it is the `model` of a request, and nothing more."""

import json
import re
from collections.abc import Iterator
from typing import Any

from assocd.cli.flags import flag_of
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError
from assocd.files.cells import decode_text
from assocd.files.content import FileError, open_content
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import MODEL, SENSOR_MODEL
from assocd.inputs.tracking.models import NEEDED, NEEDED_BY_A_SENSOR, shape_model
from assocd.wire.decoding import parse
from assocd.wire.limits import RequestLimits

FLAGS = [name for name in SENSOR_MODEL.fields | MODEL.fields if name not in ("sensors", "kind")]
_MOTIONS = {"velocity_walk", "modes"}  # a model has only one of these


def load_model(name: str, limits: RequestLimits) -> Fields:
    """Read a saved model, and check each field by itself. The model may be incomplete."""
    try:
        with open_content(name, limits.max_body_bytes, limits.max_body_values) as content:
            text = decode_text(content.body, None).encode(errors="replace")
        fields = shape_model(parse(text, limits, Budget(limits)), within="")
        if len(fields.get("sensors", ())) > 1:
            raise FileError("has several sensors, but all of a file's rows are one sensor's; keep one")
        return fields
    except AssocdError as error:
        raise FileError(f"{name}: {error.detail}") from None


def override(model: Fields, flags: Fields) -> Fields:
    """Return the model with the flags' values in place of its own. `modes` and `velocity_walk` replace each other."""
    flags = dict(flags)
    if flags.keys() >= _MOTIONS:
        raise InvalidProblemError.at("/model/modes", "takes the place of velocity_walk; give one of the two")
    if flags.keys() & _MOTIONS:
        model = {name: value for name, value in model.items() if name not in _MOTIONS}
    if "region" in flags:
        flags["region"] = [flags["region"][axis : axis + 2] for axis in range(0, len(flags["region"]), 2)]
        if len(flags["region"][-1]) < 2:
            raise InvalidProblemError.at(
                "/model/region", "give each axis's lowest and highest value, as in 0,100,-25,25"
            )
    if "boxes" in flags:
        if len(flags["boxes"]) != 2:
            raise InvalidProblemError.at("/model/boxes", "give the image's width and height, as in 1920,1080")
        flags["boxes"] = dict(zip(("width", "height"), flags["boxes"]))
    if sensor := {name: flags.pop(name) for name in SENSOR_MODEL.fields if name in flags}:
        flags["sensors"] = [sensor_of(model) | sensor]
    return shape_model(model | flags)


def sensor_of(model: Fields) -> Fields:
    sensor: Fields = model.get("sensors", [{}])[0]
    return sensor


def kind_of(model: Fields, flags: Fields) -> str | None:
    """Return the kind of sensor that a saved model is for, or None if it could be for any.

    A sensor that has a `noise` but no `kind` is one of position, unless a flag replaces that noise.
    """
    sensor = sensor_of(model)
    return sensor.get("kind") or ("position" if "noise" in sensor and "noise" not in flags else None)


def is_whole(model: Fields) -> bool:
    """Whether a model has every field that a tracker requires, so that nothing is fitted."""
    names = model.keys() | ({"velocity_walk"} if "modes" in model else set())
    return "boxes" in model or (names >= set(NEEDED) and sensor_of(model).keys() >= set(NEEDED_BY_A_SENSOR))


def as_json(model: Fields) -> str:
    """Format a model as JSON, with each field of the model and of its sensor on one line."""
    text = json.dumps(_plain(model), indent=2)
    text = re.sub(r"\[[^{}\":]*\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    return text + "\n"


def as_flags(model: Fields, but: Fields) -> str:
    """Format a model as the flags that would give it, leaving out the fields that the model `but` has."""
    words, left_out = [], _flatten(but)
    for name, value in _flatten(model).items():
        if name in FLAGS and name not in left_out:
            text = ",".join(map(_as_mode, value)) if name == "modes" else _as_text(value)
            words.append(flag_of(name) + ("=" if text.startswith("-") else " ") + text)
    return " ".join(words)


def _as_mode(mode: Fields) -> str:
    return f"{_as_text(mode['velocity_walk'], 'x')}/{_as_text(mode['duration'])}"


def _as_text(value: Any, between: str = ",") -> str:
    return between.join(f"{each:.12g}" if isinstance(each, float) else str(each) for each in _leaves(value))


def _flatten(model: Fields) -> Fields:
    return sensor_of(model) | {name: value for name, value in model.items() if name != "sensors"}


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _leaves(each)
    else:
        yield value


def _plain(value: Any) -> Any:
    """Replace each list of one number by that number, throughout `value`."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return value[0] if len(value) == 1 and isinstance(value[0], float) else list(map(_plain, value))
    return value
