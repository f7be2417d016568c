"""Track ships from reports that come one by one, as in AIS or ADS-B.

    python examples/ships.py

Each report is a scan. `detection_probability` is then the chance that a report is a given target's: about 1 over the
number of targets. Where they report at different rates, take the slowest: if it sends one of every 300 reports, give
1 / 300. `false_alarms` is the share of the reports that are wild. A ship's number, where it is known, is the report's
class, so that different ships never share a track.

These settings were chosen on 15 minutes of real reports from 79 ships in the Solent (tests/README.md has the
source). There, IDF1 over the reports is 0.99 with the ships' numbers, and 0.85 without them.
"""

from collections.abc import Iterable, Iterator

import assocd


def follow_ships(reports: Iterable[tuple[float, float, float, int]]) -> Iterator[assocd.Tracks]:
    """Yield the tracks after each report: a time in seconds, metres east and north, and a ship's number or -1."""
    ais = assocd.SensorModel(noise=10, false_alarms=0.001, detection_probability=1 / 300)
    tracker = assocd.Tracker(
        region=[[-15_000, 10_000], [-25_000, 5_000]],
        speed=3,
        velocity_walk=0.3,
        lifetime=1_800,
        initial_count=70,
        sensors=[ais],
    )
    for time, east, north, number in reports:
        yield tracker.update([[east, north]], time, classes=[number])


def main() -> None:
    eastbound = [(time, 5 * time, 0, 235_000_001) for time in range(0, 300, 10)]
    southbound = [(time, 700, 600 - 4 * time, 235_000_002) for time in range(3, 300, 30)]
    *_, tracks = follow_ships(sorted(eastbound + southbound))
    print(tracks.classes, tracks.velocities.round().astype(int).tolist())  # [235000001 235000002] [[5, 0], [0, -4]]


if __name__ == "__main__":
    main()
