"""Find the axes of a state that are angles.

A sensor reads an axis *straight* if one number of its measurement is a multiple of that axis alone. The axis and that
number then share a period, so either one can be inferred from the other.
"""

from collections.abc import Iterator

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.scene import NO_PERIODS, SensorScan
from assocd.inputs.arguments import MULTISENSOR
from assocd.inputs.numbers import read_list
from assocd.inputs.quantities import read_each
from assocd.inputs.reading import Fields

_TURNS = [np.pi, 2 * np.pi, 180, 360]  # a half and a whole turn, in radians and in degrees


def read_angles(scene: Fields, scans: list[SensorScan]) -> tuple[Floats, list[SensorScan]]:
    """Return the state's (s,) periods, or NO_PERIODS, and the scans with any periods that follow from those.

    `scene` has been through `shape_multisensor`.
    """
    rows, size = scene["means"].shape
    periods = np.zeros(size)
    if "state_periods" in scene:
        given = {"state_periods": read_list(scene["state_periods"], "/multisensor/state_periods")}
        periods = read_each(MULTISENSOR, given, "/multisensor", "state_periods", size if rows else len(*given.values()))
        scans = [
            scan if "periods" in sensor else _with_periods(scan, periods)
            for scan, sensor in zip(scans, scene["sensors"])
        ]
    else:
        for scan in filter(lambda scan: any(scan.periods.tolist()), scans):
            for row, axis, scale in _straight_readings(scan):
                periods[axis] = max(periods[axis], float(scan.periods[row]) / scale)
        for scan in scans if rows and any(periods.tolist()) else ():
            periods[_unwrapped_axes(scan, periods)] = 0
    return periods if rows and any(periods.tolist()) else NO_PERIODS, scans


def _with_periods(scan: SensorScan, state_periods: Floats) -> SensorScan:
    """Give each number that the scan reads straight the period of its axis, in the sensor's unit."""
    periods = scan.periods.copy()
    for row, axis, scale in _straight_readings(scan):
        periods[row] = float(state_periods[axis]) * scale
    return scan._replace(periods=periods)


def _unwrapped_axes(scan: SensorScan, periods: Floats) -> list[int]:
    """List the axes that this scan shows are not angles, even if another sensor wraps them, as a radar may a range.

    Adding a whole period to such an axis would change what this sensor measures, or where the motion takes another
    axis. A linearised motion also does that with a true heading, so the motion does not count against an axis whose
    period is one of `_TURNS`.
    """
    if scan.predicted is None:
        axes = np.nonzero(scan.jacobians[0, scan.periods == 0])[1].tolist()
    else:
        axes = [axis for row, axis, _ in _straight_readings(scan) if not scan.periods[row]]
    if scan.transitions is not None:
        size = scan.transitions.shape[-1]
        moves = scan.transitions.reshape(-1, size, size).any(axis=0) & ~np.eye(size, dtype=np.bool_)
        axes += np.nonzero(moves & ~np.isclose(periods[:, None], _TURNS, rtol=1e-3).any(axis=1))[1].tolist()
    return list(axes)


def _straight_readings(scan: SensorScan) -> Iterator[tuple[int, int, float]]:
    """Yield (index in the measurement, axis of the state, factor between their units) for each straight reading.

    For a non-linear sensor only a 1 or a -1 in every track's Jacobian counts, since any other entry may be a local
    slope.
    """
    if not scan.projected.any():
        return
    jacobians = scan.jacobians if scan.predicted is None else scan.jacobians[scan.projected]
    is_straight = (jacobians == jacobians[0]).all(axis=(0, 2)) & (np.count_nonzero(jacobians[0], axis=1) == 1)
    for row in np.flatnonzero(is_straight).tolist():
        scales = np.abs(jacobians[0, row])
        if scan.predicted is None or scales.max() == 1:
            yield row, int(scales.argmax()), float(scales.max())
