"""The limits of a server: those of `Limits`, and those on a request's body and time."""

import math
from dataclasses import dataclass
from typing import Annotated

from assocd.core.errors import TooLargeError
from assocd.core.limits import Limits
from assocd.core.schema import declared

_BEFORE_DEADLINE = 900.0  # the longest time limit, in milliseconds for each second of the server's deadline


@declared("Limits", first=("max_body_bytes", "max_body_values", "max_batch_problems"))
@dataclass(frozen=True, kw_only=True)
class RequestLimits(Limits):
    """Each is a setting, ASSOCD_<NAME>, and applies to a batch as a whole unless it says otherwise."""

    max_body_bytes: Annotated[int, "Bytes in a body, after any gzip is undone."] = 64 << 20
    max_body_values: Annotated[int, "Values in a body. A list or an object counts as three, or in CBOR as two."] = (
        20_000_000
    )
    max_batch_problems: Annotated[int, "Problems in a batch, or scans in a request for tracks."] = 10_000
    deadline_seconds: Annotated[float, "From the end of the upload to the answer, including queueing."] = 30.0

    def before_deadline(self, time_limit_ms: float) -> float:
        """Shorten a time limit so that the answer precedes the deadline. An invalid one is kept, to be refused."""
        return (
            min(time_limit_ms, _BEFORE_DEADLINE * self.deadline_seconds) if time_limit_ms < math.inf else time_limit_ms
        )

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
