"""Check one sensor of `multisensor`, and make its `SensorScan`."""

import numpy as np

from assocd.core.arrays import Flags, Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import Components, SensorScan
from assocd.inputs.arguments import SENSOR
from assocd.inputs.covariances import read_covariances
from assocd.inputs.detection import read_classes, read_detection
from assocd.inputs.numbers import refuse_where
from assocd.inputs.quantities import finite, read_each, refuse_both, shaped
from assocd.inputs.reading import Fields

Sizes = dict[str, int]  # the length of each axis that the declarations name

_ROUNDING = 1e-6  # a negative variance within this share of the largest is put down to rounding
_IF_LATE = (
    "has a negative variance, as a step back in time gives, but noise cannot be taken away. For a late scan, leave "
    "the motion out: with F and Q the motion from the scan's time to the tracks', measure through H inv(F), and add "
    "H inv(F) Q (H inv(F))' to the sensor's noise"
)


def read_scan(scene: Fields, index: int, n: int, components: Components | None, budget: Budget) -> SensorScan:
    """Read sensor `index` of a scene of n tracks. `scene` has been through `shape_multisensor`."""
    sensor, within = scene["sensors"][index], f"/multisensor/sensors/{index}"
    (rows, size), m, d = scene["means"].shape, len(sensor["measurements"]), len(sensor["noise_covariance"])
    sizes = {"n": rows, "m": m, "d": d, "s": size}
    budget.spend(200_000)
    detection = read_detection(sensor, within, n, m)
    by_row = detection.probabilities if components is None else detection.probabilities[components.tracks]
    projection = _projection(sensor, within, sizes, by_row)
    transitions = _motion(sensor, within, "transition_matrix", "transition_matrices", sizes)
    if (process_noises := _motion(sensor, within, "process_noise", "process_noises", sizes)) is not None:
        process_noises = _process_noises(process_noises, within, budget)

    points = _sized(sensor, within, "measurements", sizes)
    noises = _covariances(_sized(sensor, within, "noise_covariance", sizes), f"{within}/noise_covariance", budget)
    if "measurement_covariances" in sensor:
        with np.errstate(over="ignore"):
            summed = noises + _sized(sensor, within, "measurement_covariances", sizes)
        pointer = f"{within}/measurement_covariances"
        noises = _covariances(finite(summed, pointer), pointer, budget)
    classes = read_classes(scene, "/multisensor", sensor, within, n, m)
    periods = read_each(SENSOR, sensor, within, "periods", d) if "periods" in sensor else np.zeros(d)
    return SensorScan(within, points, noises, *projection, transitions, process_noises, detection, classes, periods)


def _sized(sensor: Fields, within: str, name: str, sizes: Sizes) -> Floats:
    """Return the array `sensor[name]`, and refuse it unless it is finite and has its declared shape."""
    pointer, array, field = f"{within}/{name}", sensor[name], SENSOR.fields[name]
    shape, is_one_matrix = field.shape_for(sizes), field.axes[0] not in ("n", "m")
    if (is_one_matrix and array.shape != shape) or (
        array.size and array.shape[1:] != shape[1:] and name == "measurements"
    ):
        found, wanted = (" x ".join(map(str, each)) for each in (array.shape, shape))
        raise InvalidProblemError.at(pointer, f"is {found}, but must be {wanted} to fit the states and the noise")
    return shaped(finite(array, pointer), pointer, shape)


def _projection(sensor: Fields, within: str, sizes: Sizes, detection: Floats) -> tuple[Floats, Floats | None, Flags]:
    """Return the `jacobians`, `predicted` and `projected` of a `SensorScan`.

    `detection` is each row's Pd. Only a row whose Pd is 0 may have a prediction or a Jacobian that is not finite.
    """
    linearised = {name: SENSOR.fields[name].shape_for(sizes) for name in ("predicted_measurements", "jacobians")}
    n, shape = sizes["n"], linearised["jacobians"]
    projected = np.ones(n, np.bool_)
    if not n:
        return np.empty(shape), None, projected
    if len(sensor.keys() & linearised) != (0 if "measurement_matrix" in sensor else 2):
        raise InvalidProblemError.at(
            f"{within}/measurement_matrix", "give either this, or both predicted_measurements and jacobians"
        )
    if "measurement_matrix" in sensor:
        return _sized(sensor, within, "measurement_matrix", sizes)[None], None, projected

    for name, wanted in linearised.items():
        array = shaped(sensor[name], f"{within}/{name}", wanted)
        unknown = ~np.isfinite(array)
        rule = "is not a finite number, which only a track whose detection probability is 0 may have"
        refuse_where((unknown.T & (detection > 0)).T, array, f"{within}/{name}", rule)
        projected &= ~unknown.reshape(n, -1).any(axis=1)
    jacobians = np.where(projected[:, None, None], sensor["jacobians"], 0)
    return jacobians, np.where(projected[:, None], sensor["predicted_measurements"], 0), projected


def _motion(sensor: Fields, within: str, one: str, each: str, sizes: Sizes) -> Floats | None:
    """Read the (s, s) field `one` or the (rows, s, s) field `each`. None if neither applies."""
    refuse_both(sensor, within, one, each)
    if each in sensor:
        return _sized(sensor, within, each, sizes)
    return _sized(sensor, within, one, sizes) if sizes["n"] and one in sensor else None


def _process_noises(matrices: Floats, within: str, budget: Budget) -> Floats:
    """Check one process noise or a list of them. A clearly negative variance gets the advice for a late scan."""
    pointer = f"{within}/process_noise{'s' * (matrices.ndim - 2)}"
    try:
        return _covariances(matrices, pointer, budget)
    except InvalidProblemError as error:
        place = error.errors[0].pointer
        variances = (matrices[int(place.rpartition("/")[2])] if place != pointer else matrices).diagonal(0, -2, -1)
        if variances.min() >= -_ROUNDING * variances.max():
            raise
        raise InvalidProblemError.at(place, _IF_LATE) from None


def _covariances(matrices: Floats, pointer: str, budget: Budget) -> Floats:
    """Check one semidefinite matrix or a list of them, and return the same shape."""
    if matrices.ndim == 3:
        return read_covariances(matrices, pointer, budget, singular_allowed=True)
    try:
        return np.asarray(_covariances(matrices[None], pointer, budget)[0])
    except InvalidProblemError as error:
        if error.errors[0].pointer != f"{pointer}/0":
            raise
        raise InvalidProblemError.at(pointer, error.errors[0].message) from None
