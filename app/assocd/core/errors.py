"""The exception tree. Each `code` is also the `code` of the service's problem documents."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple, Self

MAX_FAULTS = 20


class Fault(NamedTuple):
    """One place at fault: a JSON Pointer into the request, and what is wrong there."""

    pointer: str
    message: str


class AssocdError(Exception):
    """Base of every error that assocd raises. `detail` says what is wrong and how to fix it, and `errors` where."""

    code = "internal_error"

    def __init__(self, detail: str, errors: Iterable[Fault] = ()) -> None:
        super().__init__(detail)
        self.detail = detail
        self.errors = list(islice(errors, MAX_FAULTS))

    @classmethod
    def at(cls, pointer: str, message: str) -> Self:
        """The error for a single place, such as `/weights/0/1`."""
        return cls(f"{pointer}: {message}" if pointer else message, [Fault(pointer, message)])


class InvalidProblemError(AssocdError, ValueError):
    """A shape, sign, name or value is wrong, or the chosen method cannot take this input."""

    code = "invalid_problem"


class InfeasibleError(AssocdError, ValueError):
    """No joint event has positive weight."""

    code = "infeasible"


class TooLargeError(AssocdError):
    """The request is past a size limit."""

    code = "too_large"


class TooCostlyError(AssocdError):
    """The chosen method cannot finish within the work or memory limit."""

    code = "too_costly"


class InvalidJsonError(AssocdError, ValueError):
    """The bytes are not a JSON document."""

    code = "invalid_json"


class UnauthorizedError(AssocdError):
    """The server has keys, and the request has none of them."""

    code = "unauthorized"


class RequestTimeoutError(AssocdError):
    """The request's body did not reach the server in time."""

    code = "request_timeout"


class OverloadedError(AssocdError):
    """The server's queue is full, or it is not ready. The same request may succeed later."""

    code = "overloaded"


class DeadlineExceededError(AssocdError):
    """The solve ran past the server's deadline, and was stopped."""

    code = "deadline_exceeded"


class TransportError(AssocdError):
    """The client got no answer from an assocd server."""

    code = "transport_error"


def brief(value: object) -> str:
    """A caller's value, short enough and plain enough to quote in a message."""
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    text = repr(value[:41]) if isinstance(value, str) else str(value)
    return text if len(text) <= 40 else text[:37] + "..."
