"""What one request may ask for."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Size and work limits. A server reads each from `ASSOCD_<NAME>`, and applies it to a batch as a whole."""

    max_tracks: int = 1_000_000
    max_measurements: int = 1_000_000
    max_pairs: int = 5_000_000
    max_hypotheses: int = 2_000_000
    max_best_assignments: int = 1_000
    max_assignment_entries: int = 10_000_000  # best_assignments times tracks
    max_iterations: int = 10_000_000
    max_effort: int = 10_000
    max_operations: int = 20_000_000_000
    max_table_bytes: int = 1 << 30
