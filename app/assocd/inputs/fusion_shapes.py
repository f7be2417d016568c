"""Bring the arrays of `hypotheses` and `multisensor` into their declared shapes, however the request arrived."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.inputs.arguments import MULTISENSOR, SENSOR, Sensor, present, require
from assocd.inputs.numbers import as_doubles, length_of, read_array, with_dimensions
from assocd.inputs.reading import Fields
from assocd.inputs.shapes import Shape, list_periods, read_matrices, read_points, shape_class_weights, unflatten

# A sensor's matrices, but for its points and those that go with each measurement.
_MATRICES = {
    name: field
    for name, field in SENSOR.fields.items()
    if field.depth > 1 and {*field.axes} <= {"n", "d", "s"} and field.axes != ["n", "d"]
}
_UNSET = ("track_classes", "fusion", "posterior", "state_periods")  # absent if empty, as MATLAB leaves them
_SETS = "/hypotheses/measurements"
_SYMMETRIC = "process_noise", "process_noises"
_MAX_DIMENSIONS = 100  # the largest d for an empty scan's zero noise covariance, which takes no room in the body
_CHUNK = 20_000  # hypotheses that are read between two pauses
_shared_zeros = cache(np.zeros)  # shared between sensors, so never written to


class Sets(NamedTuple):
    """The number of measurements in each hypothesis, and the measurements of all hypotheses in one list."""

    sizes: Integers
    members: Floats


def flatten_sets(sets: Any, count: int, pause: Callable[[int], None] = lambda _: None) -> Sets:
    """Flatten the measurement sets of `count` hypotheses. `pause` is told the operations before each chunk of work.

    A bare index is a set of one, and for a single hypothesis a flat list is its set: MATLAB writes both so.
    """
    if type(sets) is Sets:
        return sets
    if type(sets) is np.ndarray and sets.ndim == 2 and sets.dtype.kind in "iu":
        pause(10 * (len(sets) + sets.size))
        return Sets(np.full(len(sets), sets.shape[1], np.int64), sets.astype(np.float64, order="C").reshape(-1))
    if not isinstance(sets, list | tuple):
        if isinstance(sets, str | bytes | Mapping | set | frozenset) or not np.ndim(listed := np.asarray(sets)):
            raise InvalidProblemError.at(_SETS, f"must be a list of lists of indices, not {brief(sets)}")
        sets = listed.tolist()
    if count == 1 and len(sets) != 1 and not any(hasattr(entry, "__len__") for entry in sets):
        sets = [sets]
    sizes, members = [np.empty(0, np.int64)], [np.empty(0)]
    for first in range(0, len(sets), _CHUNK):
        part = sets[first : first + _CHUNK]
        pause(500 * len(part))
        lengths, numbers = _flatten_quickly(part) or _flatten_slowly(part, first)
        sizes.append(np.array(lengths, np.int64))
        members.append(numbers)
    return Sets(np.concatenate(sizes), np.concatenate(members))


def _flatten_quickly(part: Any) -> tuple[list[int], Floats] | None:
    """Return the sizes and members of plain lists of plain numbers, or None for anything else."""
    if set(map(type, part)) <= {list, tuple}:
        flat = list(chain.from_iterable(part))
        if set(map(type, flat)) <= {int, float, np.int64}:
            return list(map(len, part)), read_array(flat, 1, _SETS)
    return None


def _flatten_slowly(part: Any, first: int) -> tuple[list[int], Floats]:
    """Return the sizes and members of sets of any type. `first` is the index of `part[0]`, for an error's pointer."""
    arrays = []
    for index, entry in enumerate(part, first):
        pointer = f"{_SETS}/{index}"
        entry = list(entry or ()) if entry is None or isinstance(entry, set | frozenset) else entry
        numbers = as_doubles(entry, 1, pointer)
        if np.asarray(entry).dtype == np.bool_:
            raise InvalidProblemError.at(pointer, "holds true and false; list the indices of the measurements instead")
        arrays.append(with_dimensions(np.atleast_1d(numbers), 1, pointer))
    return list(map(len, arrays)), np.concatenate(arrays)


def shape_multisensor(given: Any, budget: Budget | None = None) -> Fields:
    """Return the scene with points as rows, matrices in full, and `sensors` as a list of dicts.

    The caller checks that the sizes agree.
    """
    scene = list_periods(present(given, MULTISENSOR.fields, "/multisensor"), "state_periods")
    require(scene, MULTISENSOR, "/multisensor")
    scene = {name: value for name, value in scene.items() if name not in _UNSET or not _is_empty(value)}
    scene["covariances"] = spreads = _covariances(scene, "covariances", "means", "/multisensor")
    size = spreads.shape[1] if spreads.size else None
    scene["means"] = read_points(scene["means"], size, "/multisensor/means")
    sensors = [scene["sensors"]] if isinstance(scene["sensors"], Sensor | Mapping) else scene["sensors"]
    if not isinstance(sensors, list | tuple):
        raise InvalidProblemError.at("/multisensor/sensors", f"must be a list of sensors, not {brief(sensors)}")
    if budget:
        afford_sensors(len(sensors), budget)
    scene["sensors"] = [_shape_sensor(each, scene, f"/multisensor/sensors/{k}") for k, each in enumerate(sensors)]
    if scene["means"].shape == (0, 0) and not spreads.size:
        scene["means"] = np.empty((0, spreads.shape[1] or _state_size(scene)))
    return scene


def _state_size(scene: Fields) -> int:
    """Infer s for a scene without tracks, from a sensor's matrix or else `state_periods`; 0 if nothing shows it."""
    for sensor in scene["sensors"]:
        if "measurement_matrix" in sensor:
            return int(sensor["measurement_matrix"].size // len(sensor["noise_covariance"]))
        for name in filter(sensor.__contains__, ("transition_matrix", "process_noise")):
            return math.isqrt(sensor[name].size)
    return length_of(scene.get("state_periods", []), "/multisensor/state_periods") or 0


def afford_sensors(count: int, budget: Budget) -> None:
    budget.afford(1e6 * count, f"reading {count:,} sensors", "send fewer", "/multisensor/sensors")
    budget.spend(100_000 * count)


def _shape_sensor(given: Any, scene: Fields, within: str) -> Fields:
    """Shape one sensor's arrays. The result always has a `noise_covariance`, zero if need be, whose size gives d."""
    sensor = present(vars(given) if isinstance(given, Sensor) else given, SENSOR.fields, within)
    require(sensor, SENSOR, within)
    # In MATLAB's array of structs every sensor has every field, and those that are not set are empty.
    has_births = "birth_densities" in sensor and _is_empty(sensor["measurements"])
    sensor = {name: value for name, value in sensor.items() if name == "measurements" or not _is_empty(value)}
    if has_births and "birth_densities" not in sensor:
        sensor.setdefault("birth_density", 0)  # so that an empty scan has its `birth_probabilities` too
    n, size = len(scene["means"]), scene["covariances"].shape[1] if scene["covariances"].size else 0
    if "measurement_covariances" in sensor:
        sensor["measurement_covariances"] = _covariances(sensor, "measurement_covariances", "measurements", within)
    if "noise_covariance" not in sensor:
        d = _dimensions(sensor, n, size, within)
        sensor["noise_covariance"] = (_shared_zeros if d <= _MAX_DIMENSIONS else np.zeros)((d, d))
    noise = as_doubles(sensor["noise_covariance"], 2, f"{within}/noise_covariance")
    d = len(noise) if noise.ndim else 1
    if noise.size > 1 and noise.size == noise.shape[-1] == _width(sensor, size, within) ** 2:  # one row, as from ROS
        d = math.isqrt(noise.size)
        noise = sensor["noise_covariance"] = noise.reshape(d, d)
    if noise.size != d * d or not d:
        hint = "give one for each measurement in measurement_covariances"
        hint = "for variances alone, give a diagonal matrix" if noise.ndim == 1 else hint
        raise InvalidProblemError.at(f"{within}/noise_covariance", f"must be one square matrix; {hint}")
    for name in sensor.keys() & {"measurements", "predicted_measurements"}:
        sensor[name] = read_points(sensor[name], d, f"{within}/{name}")
    for name, field in _MATRICES.items():
        if name in sensor:
            shape = field.shape_for({"n": n, "d": d, "s": size})
            array = as_doubles(sensor[name], len(shape), f"{within}/{name}")
            if name in _SYMMETRIC and array.shape == (*shape[:-2], size**2):  # as rows, whose order does not matter
                array = array.reshape(shape)
            sensor[name] = _unsqueeze(array, shape, f"{within}/{name}")
    model, points = sensor.get("measurement_matrix", sensor.get("jacobians")), sensor["measurements"]
    if model is not None and points.size and model.shape[-2] == points.shape[1] != d:
        wanted = f"{points.shape[1]} x {points.shape[1]}"
        name = (
            "measurement_covariances" if "measurement_covariances" in sensor and not noise.any() else "noise_covariance"
        )
        raise InvalidProblemError.at(f"{within}/{name}", f"is {d} x {d}, but must be {wanted} to fit the measurements")
    return shape_class_weights(scene, list_periods(sensor), within)


def _covariances(part: Fields, name: str, points: str, within: str) -> Floats:
    """Read `part[name]` as a list of matrices. `points` names the field whose rows they belong to."""
    given = as_doubles(part[name], 3, f"{within}/{name}")
    return read_matrices(unflatten(given, part[points], f"{within}/{points}"), f"{within}/{name}")


def _width(sensor: Fields, size: int, within: str) -> int:
    """Infer d from a sensor's matrix or else its measurements; 0 if neither shows it. `size` is s."""
    if "measurement_matrix" in sensor and size:
        return as_doubles(sensor["measurement_matrix"], 2, f"{within}/measurement_matrix").size // size
    points = as_doubles(sensor["measurements"], 2, f"{within}/measurements")
    return points.shape[1] if points.ndim > 1 else 0


def _dimensions(sensor: Fields, n: int, size: int, within: str) -> int:
    """Infer d for a sensor without a `noise_covariance`. With no measurements, only its model can tell. `size` is s."""
    if "measurement_covariances" in sensor:
        return _square(sensor["measurement_covariances"], f"{within}/measurement_covariances")
    if as_doubles(sensor["measurements"], 2, f"{within}/measurements").size:
        raise InvalidProblemError.at(f"{within}/noise_covariance", "is missing; give it, or measurement_covariances")
    for name, count in (("measurement_matrix", size), ("predicted_measurements", n), ("periods", 1)):
        if name in sensor and count:
            d = max(as_doubles(sensor[name], 2, f"{within}/{name}").size // count, 1)
            if d <= _MAX_DIMENSIONS:
                return d
            raise InvalidProblemError.at(f"{within}/noise_covariance", f"is missing; {d:,} dimensions need one")
    return 1


def _square(matrices: Floats, pointer: str) -> int:
    """Return d for (m, d, d) matrices, and refuse any that are not square."""
    if matrices.shape[1] != matrices.shape[2]:
        found = " x ".join(map(str, matrices.shape))
        raise InvalidProblemError.at(
            pointer, f"has shape {found}, but must be m x d x d; in MATLAB, send permute(R, [3 1 2])"
        )
    return int(matrices.shape[1])


def _is_empty(value: Any) -> bool:
    return not len(value) if isinstance(value, list | tuple) else isinstance(value, np.ndarray) and not value.size


def _unsqueeze(array: Floats, shape: Shape, pointer: str) -> Floats:
    """Put back the axes of length 1 that `shape` has, and that MATLAB drops."""
    if array.ndim < len(shape) and [k for k in array.shape if k != 1] == [k for k in shape if k != 1]:
        array = array.reshape(shape)
    elif array.ndim < len(shape) and not shape[-1]:  # without tracks, nothing says how large a state is
        array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    return with_dimensions(array, len(shape), pointer)
