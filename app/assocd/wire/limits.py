"""What one request may cost as bytes."""

from dataclasses import dataclass

from assocd.core.errors import TooLargeError
from assocd.core.limits import Limits


@dataclass(frozen=True, kw_only=True)
class RequestLimits(Limits):
    """The solver's limits, and those on a request's bytes and time."""

    max_body_bytes: int = 64 << 20
    max_body_values: int = 20_000_000
    max_batch_problems: int = 10_000
    deadline_seconds: float = 30.0

    def check_body_size(self, size: int, verb: str = "has") -> None:
        if size > self.max_body_bytes:
            raise TooLargeError.at(
                "",
                f"the body {verb} more than the limit of {self.max_body_bytes:,} bytes (ASSOCD_MAX_BODY_BYTES); "
                "send a sparse matrix as edges, or split the request",
            )

    def check_body_values(self, count: int) -> None:
        if count > self.max_body_values:
            raise TooLargeError.at(
                "",
                f"the body holds more than the limit of {self.max_body_values:,} values (ASSOCD_MAX_BODY_VALUES); "
                "send a sparse matrix as edges, or split the request",
            )
