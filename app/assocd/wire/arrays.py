"""NumPy arrays among a request's fields: those that came as typed arrays, and those that long lists are turned into."""

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import cbor2
import numpy as np

from assocd.core.budget import Budget
from assocd.inputs.fusion_shapes import afford_sensors, flatten_sets
from assocd.inputs.numbers import as_doubles
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields
from assocd.wire.cbor import count_lists
from assocd.wire.models import PARTS, Problem, Sensor

_KINDS = {float: "fiu", int: "iu"}
_NESTED = {list, dict, np.ndarray}
_CHANGED = {*_NESTED, type(cbor2.undefined)}
_OPERATIONS_PER_VALUE = 300  # on the lenient path


class _Place(NamedTuple):
    """A field that holds numbers in lists."""

    part: Fields
    name: str
    pointer: str
    depth: int
    kinds: str  # of the dtypes that it may have


def _numeric_fields(model: Any) -> dict[str, tuple[int, str]]:
    fields = {}
    for name, hint in get_type_hints(model).items():
        depth = 0
        while get_origin(hint) is list:
            depth, hint = depth + 1, get_args(hint)[0]
        if depth and hint in _KINDS:
            fields[name] = depth, _KINDS[hint]
    return fields


_NUMERIC = {model: _numeric_fields(model) for model in (Problem, Sensor, *PARTS.values())}


def _places(part: Any, model: Any = Problem, within: str = "") -> Iterator[_Place]:
    for name, value in part.items() if type(part) is dict else ():
        if name in _NUMERIC[model]:
            yield _Place(part, name, f"{within}/{name}", *_NUMERIC[model][name])
        elif model is Problem and name in PARTS:
            yield from _places(value, PARTS[name], f"/{name}")
        elif name == "sensors" and type(value) is list:
            for index, sensor in enumerate(value):
                yield from _places(sensor, Sensor, f"{within}/sensors/{index}")


def take_arrays(fields: Fields) -> dict[str, Any]:
    """Leave an empty list in place of each array that has its field's type, and so needs no check of its entries."""
    arrays = {}
    for part, name, pointer, depth, kinds in _places(fields):
        if type(array := part[name]) is np.ndarray and array.ndim == depth and array.dtype.kind in kinds:
            arrays[pointer], part[name] = array, []
    return arrays


def put_arrays(fields: Fields, arrays: dict[str, Any]) -> Fields:
    for place in _places(fields):
        place.part[place.name] = arrays.get(place.pointer, place.part[place.name])
    return fields


def as_lists(value: Any, budget: Budget, depth: int = 32) -> Any:
    """A document as JSON would have given it. Pays for the work of mending it."""
    kind = type(value)
    if kind is np.ndarray:
        budget.spend(_OPERATIONS_PER_VALUE * (value.size + 10 * count_lists(value.shape)))
        return value.tolist()
    if kind not in _NESTED or not depth:
        return None if value is cbor2.undefined else value
    budget.spend(_OPERATIONS_PER_VALUE * (len(value) + 10))
    if kind is dict:
        return {name: as_lists(part, budget, depth - 1) for name, part in value.items()}
    return value if _CHANGED.isdisjoint(map(type, value)) else [as_lists(part, budget, depth - 1) for part in value]


def compact(fields: Fields, budget: Budget) -> Fields:
    """Turn checked fields into arrays, as the pipeline would, and refuse the lists that no limit allows."""
    for side in (TRACK, MEASUREMENT):
        budget.claim(side.limit, len(fields.get(side.ids, ())), side.ids)
    if count := len(fields.get("multisensor", {}).get("sensors", ())):
        afford_sensors(count, budget)
    for part, name, pointer, depth, _ in _places(fields):
        if type(part[name]) is list and part[name]:
            if pointer == "/hypotheses/measurements":
                part[name] = flatten_sets(part[name], len(part["weights"]))
            else:
                part[name] = as_doubles(part[name], depth, pointer)
    return fields
