"""Track by a radar's ranges and bearings, and a camera's bearings alone.

    python examples/radar.py

A bearing is in radians from the scan's `heading`, turning from the first axis toward the second. So with x east and y
north, a compass bearing b is pi/2 - b. With x north and y east, it is b itself.

A `range_bearing` sensor needs a region of two axes. Its false alarms are uniform in range and in bearing, so are
densest near the sensor.

A `bearing` sensor updates tracks and starts none. It ignores a track that is within two of the track's own standard
deviations of the sensor. Each scan counts as fresh evidence, so a camera whose errors persist can make tracks worse.
Give it a far lower `detection_probability` than it has, and compare with leaving it out.
"""

import math

import assocd

RADAR = assocd.SensorModel(kind="range_bearing", noise=[5, math.radians(1)], false_alarms=2, max_range=5_000)
CAMERA = assocd.SensorModel(kind="bearing", noise=0.002, false_alarms=0.5, field_of_view=math.radians(90))


def main() -> None:
    tracker = assocd.Tracker(
        region=[[-5_000, 5_000]] * 2, speed=10, velocity_walk=0.5, lifetime=600, sensors=[RADAR, CAMERA]
    )
    for time in range(3):
        # The radar is at 0 and faces along y. A detection is a range and a bearing.
        tracker.update([[1_000, 0.01]], time, heading=math.pi / 2)
        # The camera faces along x, and sees the same target straight ahead.
        tracks = tracker.update([[0]], time, sensor=1, origin=[-800, 1_000])
    print(tracks.ids, tracks.positions.round())  # [1] [[ -10. 1000.]]


if __name__ == "__main__":
    main()
