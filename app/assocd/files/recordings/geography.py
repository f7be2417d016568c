"""Latitudes and longitudes (WGS 84) as metres on a plane, and back."""

import numpy as np
from pyproj import Geod, Proj

from assocd.core.arrays import Floats

_EARTH = Geod(ellps="WGS84")


class Plane:
    """An azimuthal equidistant projection, centred on the (n, 2) latitudes and longitudes that it is made from.

    At its centre x is east and y is north. The centre is a median of directions, so the date line and the poles are
    ordinary places, and a wild point does not move it. Lengths are at most 2% too long within 2,000 km of the centre,
    and 11% within 5,000 km.
    """

    def __init__(self, degrees: Floats) -> None:
        latitudes, longitudes = np.radians(degrees.T)
        around = np.cos(latitudes) * [np.cos(longitudes), np.sin(longitudes)]
        x, y, z = np.median([*around, np.sin(latitudes)], axis=1)
        self.centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(3).tolist()
        self._projection = Proj(proj="aeqd", ellps="WGS84", lat_0=self.centre[0], lon_0=self.centre[1])
        self._counts_to_360 = False

    def to_metres(self, degrees: Floats) -> Floats:
        """Project (n, 2) latitudes and longitudes to x and y in metres.

        They are rounded to 0.1 mm, so that the last bits of a machine's sines decide no ties.
        """
        self._counts_to_360 |= bool((degrees[:, 1] > 180).any())
        return np.column_stack(self._projection(degrees[:, 1].tolist(), degrees[:, 0].tolist())).round(4)

    def to_degrees(self, positions: Floats, velocities: Floats) -> tuple[Floats, Floats]:
        """Convert (n, 2) positions to latitudes and longitudes, and their velocities to local east and north."""
        speeds = np.hypot(*velocities.T)[:, None]
        ahead = positions + velocities / np.where(speeds > 0, speeds, 1)  # by one metre
        here, there = (self._projection(x, y, inverse=True) for x, y in (positions.T.tolist(), ahead.T.tolist()))
        courses, _, lengths = _EARTH.inv(*here, *there)
        ways = np.multiply([np.sin(np.radians(courses)), np.cos(np.radians(courses))], lengths).T
        longitudes = np.mod(here[0], 360) if self._counts_to_360 else here[0]
        return np.column_stack([here[1], longitudes]), speeds * ways
