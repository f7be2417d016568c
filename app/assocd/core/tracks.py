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
    ids: Annotated[
        Integers,
        "n",
        int,
        "Ids count from 1, in the order in which tracks are first reported, and are never reused. A track that falls "
        "into doubt and recovers keeps its id.",
    ]
    positions: Annotated[
        Floats,
        "n, d",
        "Each track's position, estimated from all its likely detections and not from its match alone. For boxes it "
        "is the centre's x and y, the width and the height.",
    ]
    velocities: Annotated[Floats, "n, d", "The change of each position in one unit of time."]
    covariances: Annotated[Floats, "n, 2d, 2d", "The covariance of each track's position and then its velocity."]
    existence_probabilities: Annotated[Floats, "n", "The probability that each track is a real target."]
    matches: Annotated[
        Integers, "n", int, "Each track's detection, by its index in the scan as sent, or -1. None is used twice."
    ]
    match_probabilities: Annotated[
        Floats, "n", "The probability that the match came from the track; 0 where there is no match."
    ]
    boxes: Annotated[Floats | None, "n, 4", "For boxes: each track's left, top, right and bottom."] = None
    classes: Annotated[
        Integers | None, "n", int, "Each track's class, or -1. It is present once a scan has had classes."
    ] = None
    log_likelihood: Annotated[
        float | None,
        "The log likelihood of this scan, given those before it. It rests on log_partition, so it runs low unless the "
        "association was exact, and is absent for methods that give none.",
    ] = None
    error_estimate: Annotated[
        float | None, "How far an association probability of this scan may be from the exact one, as for marginals."
    ] = None
    time_limit_reached: Annotated[bool | None, "Whether time_limit_ms cut this scan's work short."] = None
    warnings: Annotated[list[str], "warnings", str, "Sentences about input that was ignored, or that looks wrong."] = (
        field(default_factory=list)
    )
    mode_probabilities: Annotated[
        Floats | None,
        "n, modes",
        "With several modes: the probability that each track is in each mode, given that it exists.",
    ] = None


@declared()
@dataclass(eq=False, kw_only=True)
class TracksAnswer:
    """The tracks after each scan of a request, and the state to go on from."""

    results: Annotated[list[Tracks], "scans", Tracks, "The tracks after each scan, in order."]
    state: Annotated[str, "The tracker's state, to send unchanged with the next scans. Its content is private."]
