"""The work of one request, from its body to its answer's bytes. It knows nothing of sockets or threads."""

from collections.abc import Callable, Sequence
from time import perf_counter

from assocd.core import clock, time_shares
from assocd.core.budget import Budget, Interrupted
from assocd.pipeline.outcomes import Outcome, Parsed
from assocd.pipeline.routes import Route
from assocd.wire import cbor, leniency
from assocd.wire.chunks import join_chunks
from assocd.wire.decoding import OPERATIONS_PER_BYTE, Decoder
from assocd.wire.formats import CBOR, JSON
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import PackedProblem

_LIGHT_PARSE = 8_000_000  # operations; a body that needs more is read in another process
PARSING = "parsing this request", "raise it, or send less; large arrays are quickest as CBOR"

# Decodes a body in another process. It returns None if it cannot, and the body is then decoded in this one.
Reader = Callable[[bytes, Decoder, Budget], list[PackedProblem] | None]


class Job:
    """One request to a route. Its time limits count from when the job is made.

    It may be run again after an interruption, and does not then parse its body again.
    """

    __slots__ = (
        "_began",
        "_chunks",
        "_format",
        "_limits",
        "_problems",
        "_route",
        "outcomes",
        "parse_time",
        "solve_time",
        "time_limit_ms",
        "wait_time",
    )

    def __init__(self, body: bytes | list[bytes], route: Route, limits: RequestLimits, as_cbor: bool = False) -> None:
        """A body may come in chunks, since even joining a large one takes too long for the event loop."""
        self._began = clock.CLOCK.now()
        self._chunks = [body] if isinstance(body, bytes) else body
        self._route, self._limits, self._format = route, limits, CBOR if as_cbor else JSON
        self._problems: Sequence[Parsed] | None = None
        self.outcomes: list[Outcome] = []
        self.parse_time = self.solve_time = self.wait_time = 0.0  # seconds; a server sets `wait_time`
        self.time_limit_ms = route.decoder.peek_limit(self._chunks)

    @property
    def media_type(self) -> bytes:
        return self._format.media_type

    @property
    def is_parsed(self) -> bool:
        return self.parse_time > 0

    @property
    def seconds_waited(self) -> float:
        return (clock.CLOCK.now() - self._began) / 1e9

    def run(self, budget: Budget, reader: Reader | None = None) -> bytes:
        return b"".join(self.run_in_chunks(budget, reader))

    def parse(self, budget: Budget, reader: Reader | None = None) -> Sequence[Parsed]:
        """Return the body's problems, read at the first call. A body that is slow to parse goes to `reader`."""
        if self._problems is None:
            start = perf_counter()
            self._problems = self._read(budget, reader)
            self._chunks.clear()
            self.parse_time = perf_counter() - start
        return self._problems

    def run_in_chunks(self, budget: Budget, reader: Reader | None = None) -> list[bytes]:
        """Parse and solve the request, and return the answer's bytes in chunks."""
        problems, start = self.parse(budget, reader), perf_counter()
        # Counting from earlier keeps time back for writing the answer, in proportion to the time that parsing took.
        began = self._began - int(time_shares.KEPT_FOR_WRITING * 1e9 * self.parse_time)
        try:
            chunks, self.outcomes = self._route.solve(problems, self._format, budget, began)
            self.forget()
            return join_chunks(chunks)
        finally:
            self.solve_time += perf_counter() - start

    def forget(self) -> None:
        """Free the request, after which the job cannot be run again."""
        self._problems = ()
        self._chunks.clear()

    def _read(self, budget: Budget, reader: Reader | None) -> Sequence[Parsed]:
        if len(self._chunks) != 1:
            budget.spend(sum(map(len, self._chunks)))
            self._chunks[:] = [b"".join(self._chunks)]
        body, decoder = self._chunks[0], self._route.decoder
        if leniency.is_compressed(body):
            body = leniency.expand(body, self._limits, budget)
        if len(body) > 1_000:
            is_cbor = cbor.is_cbor(body)
            budget.occupy("max_body_bytes", len(body))
            # At worst each byte of JSON is a value, and each byte of CBOR a list, which counts as two values.
            budget.occupy("max_body_values", len(body) * (2 if is_cbor else 1))
            budget.limit_time(self.time_limit_ms, self._began)
            operations = OPERATIONS_PER_BYTE * len(body)
            if is_cbor:
                budget.spend(operations)  # typed arrays cost nothing to read, but their size foretells the solve
            elif self.time_limit_ms:
                with budget.deadline.required(*PARSING):
                    budget.check(operations)
        if reader is not None:
            try:
                return decoder.read(body, self._limits, Budget(self._limits, _LIGHT_PARSE))
            except Interrupted:
                pass
            if (packed := reader(body, decoder, budget)) is not None:
                return packed
        return decoder.read(body, self._limits, budget)
