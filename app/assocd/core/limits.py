"""What one request may ask for."""

from dataclasses import dataclass
from typing import Annotated

from assocd.core.schema import declared


@declared()
@dataclass(frozen=True, kw_only=True)
class Limits:
    """Size and work limits. A server reads each from `ASSOCD_<NAME>`, and applies it to a batch as a whole."""

    max_tracks: Annotated[int, "Tracks."] = 1_000_000
    max_measurements: Annotated[int, "Measurements."] = 1_000_000
    max_pairs: Annotated[int, "Listed edges, weights above 0, or gated pairs."] = 5_000_000
    max_hypotheses: Annotated[
        int, "Hypotheses, given or worked out. Together they may list ten times this many measurements."
    ] = 2_000_000
    max_best_assignments: Annotated[int, "The largest best_assignments of one problem."] = 1_000
    max_assignment_entries: Annotated[
        int,
        "Entries in an answer: tracks times best_assignments, tracks times sensors, or the covariances of several "
        "scans. With hypotheses, an assignment counts five for each track and one for each measurement.",
    ] = 10_000_000
    max_iterations: Annotated[int, "The largest max_iterations of one problem."] = 10_000_000
    max_effort: Annotated[int, "The largest effort of one problem."] = 10_000
    max_operations: Annotated[
        int, "Predicted work, in operations of about a nanosecond. auto keeps within it for each problem."
    ] = 20_000_000_000
    # For boxes, the default holds at least 830,000 tracks and detections together, or 55,000 with ten modes.
    max_table_bytes: Annotated[int, "Memory for one request's tables, filtering, set fit or tracker's tracks."] = (
        1 << 30
    )
