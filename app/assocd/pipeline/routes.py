"""The routes that solve something. The server, its schema and the command all work from these records."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from assocd.core.budget import Budget
from assocd.core.result import Result
from assocd.core.schema import Schema, schema_of
from assocd.core.tracks import TracksAnswer
from assocd.inputs.arguments import PROBLEM
from assocd.inputs.tracking.arguments import TRACKS_REQUEST
from assocd.pipeline import batches
from assocd.pipeline.outcomes import Outcome, Parsed, solve_only
from assocd.pipeline.scans import answer_scans
from assocd.wire.decoding import Decoder
from assocd.wire.documents import BATCH_PATH, SOLVE_PATH, TRACKS_PATH, Batch, BatchAnswer
from assocd.wire.formats import AnswerFormat
from assocd.wire.problems import MANY_PROBLEMS, ONE_PROBLEM
from assocd.wire.scans import SCANS


class Route(NamedTuple):
    """One route: its path, its text and schemas in OpenAPI, and the functions that read and answer a request."""

    path: str
    name: str  # of the method in generated clients
    summary: str
    description: str
    request: Schema
    answer: Schema
    decoder: Decoder
    # solve(problems, answer_format, budget, began) takes what the decoder has read, and returns the answer's bytes and
    # the outcomes for the metrics. Time limits count from the clock's reading `began`.
    solve: Callable[[Sequence[Parsed], AnswerFormat, Budget, int], tuple[list[bytes], list[Outcome]]]


SOLVE = Route(
    path=SOLVE_PATH,
    name="solve",
    summary="Solve One Problem",
    description="The marginal association probabilities of one scan.",
    request=PROBLEM,
    answer=schema_of(Result),
    decoder=ONE_PROBLEM,
    solve=solve_only,
)
BATCH = Route(
    path=BATCH_PATH,
    name="solveBatch",
    summary="Solve A Batch",
    description="Several problems in one round trip. One that fails has an error in its place; the rest are solved.",
    request=schema_of(Batch),
    answer=schema_of(BatchAnswer),
    decoder=MANY_PROBLEMS,
    solve=lambda *given: batches.Batch(*given).solve(),
)
TRACKS = Route(
    path=TRACKS_PATH,
    name="updateTracks",
    summary="Update Tracks",
    description="Identified tracks from detections. The server stores nothing: send each answer's state with the next "
    "scans.",
    request=TRACKS_REQUEST,
    answer=schema_of(TracksAnswer),
    decoder=SCANS,
    solve=answer_scans,
)
ROUTES = {route.path: route for route in (SOLVE, BATCH, TRACKS)}
