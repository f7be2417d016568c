"""Bring arrays into their declared shapes where only one reading is possible, however the request arrived."""

import math
import sys
from collections.abc import Mapping
from typing import Any

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.inputs.numbers import as_doubles, is_ready, length_of, with_dimensions
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, is_bare, stated_count, without_bare

Shape = tuple[int, ...]

POINTS = ("means", "measurements")
COVARIANCES = ("covariances", "measurement_covariances")


def counts_of(layout: str, rows: int, columns: int) -> tuple[int, int]:
    """Return n and m for a matrix of that many `rows` and `columns` in `layout`."""
    if layout == "pairs":
        return rows, columns
    if layout == "jpda_events":
        return columns - 1, rows - 1
    return rows, columns - (rows if layout == "miss_diagonal" else 1)


def read_weight_matrix(fields: Fields, layout: str) -> Floats:
    if is_ready(fields["weights"], 2):
        return fields["weights"]  # type: ignore[no-any-return]
    matrix = as_doubles(fields["weights"], 2, "/weights")
    if matrix.ndim == 1 and matrix.size:
        matrix = matrix.reshape((1, -1) if is_one_row(matrix.size, layout, fields) else (-1, 1))
    return with_dimensions(matrix, 2, "/weights")


def is_one_row(length: int, layout: str, fields: Fields) -> bool:
    """Whether flat `weights` are a row, and not a column. The rest of the request has to tell."""
    stated = stated_count(fields, TRACK), stated_count(fields, MEASUREMENT)

    def fits(rows: int, columns: int) -> bool:
        counts = counts_of(layout, rows, columns)
        return all(count >= 0 and given in (None, count) for count, given in zip(counts, stated))

    row, column = fits(1, length), fits(length, 1)
    if not (row or column) and len(rest := without_bare(fields)) < len(fields):
        return is_one_row(length, layout, rest)
    if row != column or length == 1:
        return row
    if row:
        hint = "could be one row or one column; give track_count, or write a list of rows"
    else:
        hint = "fit neither one row nor one column, and a flattened matrix could run either way; write a list of rows"
    raise InvalidProblemError.at("/weights", f"{length} numbers in a flat list {hint}")


def shape_scene(scene: Fields, fields: Fields) -> Fields:
    """Return a `gaussian` with its points as rows, and its covariances as lists of matrices."""
    scene = shape_class_weights(scene, list_periods(scene), "/gaussian")
    dimensions = zip(POINTS + COVARIANCES, (2, 2, 3, 3))
    if all(is_ready(scene[name], count) and scene[name].shape[1] > 1 for name, count in dimensions if name in scene):
        return scene
    arrays = {name: as_doubles(scene[name], 3, f"/gaussian/{name}") for name in COVARIANCES if name in scene}
    for points, name in zip(POINTS, COVARIANCES):
        if name in arrays and points in scene:
            arrays[name] = unflatten(arrays[name], scene[points], f"/gaussian/{points}")
    size = next((array.shape[1] for array in arrays.values() if array.ndim > 1 and array.size), None)
    arrays = {name: _as_rows(scene[name], size, f"/gaussian/{name}") for name in POINTS if name in scene} | arrays
    shapes = {name: array.shape for name, array in arrays.items()}
    size = _scene_dimensions(shapes, scene, fields)
    for name, array in arrays.items():
        pointer = f"/gaussian/{name}"
        arrays[name] = (
            read_points(scene[name], size, pointer, array) if name in POINTS else read_matrices(array, pointer)
        )
    return scene | arrays


def list_periods(part: Fields, name: str = "periods") -> Fields:
    """Return `part`, with a bare period turned into a list of one."""
    return part | {name: [part[name]]} if name in part and is_bare(part[name]) else part


def shape_class_weights(scene: Fields, part: Fields, within: str) -> Fields:
    """Return `part`, with any `class_weights` as a matrix. The classes in use tell a flat row from a flat column."""
    if "class_weights" not in part:
        return part
    pointer = f"{within}/class_weights"
    matrix = as_doubles(part["class_weights"], 2, pointer)
    if not matrix.size:  # MATLAB's field that is not set
        return {name: value for name, value in part.items() if name != "class_weights"}
    if matrix.ndim < 2:
        rows, columns = (
            as_doubles(holder.get(name, ()), 1, f"{at}/{name}").max(initial=0) + 1
            for holder, name, at in (
                (scene, "track_classes", within.partition("/sensors")[0]),
                (part, "measurement_classes", within),
            )
        )
        if rows > 1 and columns > 1:
            raise InvalidProblemError.at(pointer, "is a flat list, but both sides have several classes; write rows")
        matrix = matrix.reshape((-1, 1) if rows > 1 else (1, -1))
    return part | {"class_weights": with_dimensions(matrix, 2, pointer)}


def _scene_dimensions(shapes: Mapping[str, Shape], scene: Fields, fields: Fields) -> int | None:
    """Infer d from whatever fixes it, or return None. `shapes` are those of the points and covariances, as given."""
    given = {name: shape for name, shape in shapes.items() if math.prod(shape)}
    for name in ("means", "covariances"):
        # With no tracks, an empty array can still say that a column or a flat list is one point.
        shape = shapes.get(name, ())
        if len(shape) > 1 and not shape[0] and given.get("measurements") in (shape[1:2], (shape[1], 1)):
            return shape[1]
    for points, spreads in zip(POINTS, COVARIANCES):
        shape = given.get(points, ())
        if len(shape) > 2 or (len(shape) == 2 and shape[1] > 1):
            return shape[1]
        if spreads in given:
            return 1 if _are_variances(given[spreads]) else given[spreads][1]
        if len(shape) == 2 and "periods" not in scene:
            return 1
    if "periods" in scene and (size := length_of(scene["periods"], "/gaussian/periods")):
        return size
    lists = (name for name in ("clutter_densities", "birth_densities", "measurement_classes") if name in scene)
    each = (length_of(scene[name], f"/gaussian/{name}") or 0 for name in lists)
    count = stated_count(fields, MEASUREMENT) or max(each, default=0)
    return math.prod(shapes.get("measurements", (0,))) // count if count else None


def read_points(value: Any, size: int | None, pointer: str, rows: Floats | None = None) -> Floats:
    """Return points as the rows of an array, from rows, columns, a flat list or Stone Soup's types.

    `size` is their dimension, where something else fixes it. It only settles a shape; the caller checks the result.
    `rows` is `value` after `_as_rows`, if the caller has that already.
    """
    points = _as_rows(value, size, pointer) if rows is None else rows
    if points.ndim < 2 and points.size:
        points = points.reshape((1, -1) if _is_one_point(points.size, size, pointer) else (-1, 1))
    elif points.shape == (size, 1):
        points = points.T
    points = with_dimensions(points, 2, pointer)
    if len(points) and not points.size:
        raise InvalidProblemError.at(pointer, "has rows with no coordinates; if there are none, give an empty list, []")
    return points


def _is_one_point(length: int, size: int | None, pointer: str) -> bool:
    """Whether a flat list is one point, and not a point for each number."""
    if size == 1 or length == 1 or size == length:
        return size == length
    cause = f"are not one point of {size} coordinates" if size else "could be one point, or one for each number"
    hint = "" if size else "give measurement_count, or "
    raise InvalidProblemError.at(pointer, f"{length} numbers in a flat list {cause}; {hint}write a list of rows")


def read_matrices(value: Any, pointer: str) -> Floats:
    """Return a (count, d, d) array from a list of matrices, a single matrix, or variances in one dimension."""
    matrices = as_doubles(value, 3, pointer)
    if matrices.size and matrices.ndim < 3:
        matrices = matrices.reshape(-1, 1, 1) if _are_variances(matrices.shape) else matrices[None]
    return with_dimensions(matrices, 3, pointer)


def _flattened_size(covariances: Shape, points: Shape) -> int | None:
    """Return d if the shapes show that each covariance is a row of d² numbers, as ROS holds them; else None."""
    if not 0 < len(covariances) < 3 or (size := math.isqrt(covariances[-1])) < 2 or size**2 != covariances[-1]:
        return None
    count = math.prod(covariances[:-1])
    return size if count and (points[:2] == (count, size) or (count == 1 and math.prod(points) == size)) else None


def unflatten(covariances: Floats, points: Any, pointer: str) -> Floats:
    """Reshape covariances that are rows of d² numbers to (count, d, d), and leave any others as they are.

    `points` are the points that they belong to, and `pointer` leads to those.
    """
    if covariances.ndim < 3 and (size := _flattened_size(covariances.shape, _as_rows(points, None, pointer).shape)):
        return covariances.reshape(-1, size, size)
    return covariances


def _are_variances(shape: Shape) -> bool:
    return len(shape) < 2 or shape[1] == 1


def _is_transposed(view: Any, base: Any) -> bool:
    """Whether `view` is the transpose of the array `base`, or a slice of that."""
    if min(view.shape) > 1 and base.ndim == 2:  # a slice keeps the order of the strides
        return bool((abs(view.strides[0]) > abs(view.strides[1])) != (abs(base.strides[0]) > abs(base.strides[1])))
    return bool(base.strides != view.strides == base.strides[::-1] or base.shape != view.shape == base.shape[::-1])


def _as_rows(value: Any, size: int | None, pointer: str) -> Floats:
    """Convert points to doubles, and transpose Stone Soup's types, which hold points in columns.

    A view that is transposed already keeps its type, so it is recognised by its strides.
    """
    points = as_doubles(value, 2, pointer)
    module = sys.modules.get("stonesoup.types.array")
    if module is None or not isinstance(value, kinds := (module.StateVectors, module.StateVector)) or points.ndim != 2:
        return points
    if isinstance(value.base, kinds) and _is_transposed(value, value.base):
        return points
    if points.size and size not in (None, len(points)):
        raise InvalidProblemError.at(
            pointer,
            f"is a {type(value).__name__}, whose columns are points of {len(points)} coordinates, but the covariances "
            f"have {size}; if its rows are the points, pass it through numpy.asarray",
        )
    return points.T
