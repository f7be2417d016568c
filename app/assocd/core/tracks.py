"""What a tracker returns. The names are those of the service's answer."""

from dataclasses import dataclass, field
from typing import Annotated

from assocd.core.arrays import Floats, Integers
from assocd.core.schema import declared


@declared()
@dataclass(eq=False, kw_only=True)
class Tracks:
    """The n tracks that are reported after one scan, in the order of their ids. A position has d numbers.

    A field that does not apply is absent, or in Python None.
    """

    time: Annotated[float, "The time at which the tracks are given: this scan's, or after a late one the newest."]
    ids: Annotated[Integers, "n", int, "From 1, given when a track is first reported, and never reused."]
    positions: Annotated[Floats, "n, d", "For boxes: the centre's x and y, the width and the height."]
    velocities: Annotated[Floats, "n, d", "The change of each position in one unit of time."]
    covariances: Annotated[Floats, "n, 2d, 2d", "Of the position and then the velocity."]
    existence_probabilities: Annotated[Floats, "n", "That each track is a real target."]
    matches: Annotated[
        Integers, "n", int, "Each track's detection, by its index in the scan as sent, or -1. None is used twice."
    ]
    match_probabilities: Annotated[Floats, "n", "That the match came from the track; 0 where there is no match."]
    boxes: Annotated[Floats | None, "n, 4", "For boxes: left, top, right and bottom."] = None
    classes: Annotated[Integers | None, "n", int, "Once a scan has had classes: each track's, or -1."] = None
    log_likelihood: Annotated[
        float | None, "Of this scan, given those before it. Absent where the method has no log_partition."
    ] = None
    error_estimate: Annotated[
        float | None, "How far an association probability of this scan may be from the exact one, as for marginals."
    ] = None
    time_limit_reached: Annotated[bool | None, "With a time limit: it cut this scan's work short."] = None
    warnings: Annotated[list[str], "warnings", str, "About input that was passed over, or that looks wrong."] = field(
        default_factory=list
    )
    mode_probabilities: Annotated[
        Floats | None, "n, modes", "With several modes: that each track is in each, given that it exists."
    ] = None


@declared()
@dataclass(eq=False, kw_only=True)
class TracksAnswer:
    """The tracks after each scan of a request, and the state to go on from."""

    results: Annotated[list[Tracks], "scans", Tracks, "One for each scan, in order."]
    state: Annotated[str, "Send it with the next scans, unchanged. Its content is private."]
