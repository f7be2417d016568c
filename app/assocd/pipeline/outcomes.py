"""One problem of a request, from its fields to its answer's bytes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError
from assocd.core.result import Result
from assocd.inputs.reading import Fields
from assocd.pipeline import answer
from assocd.wire.chunks import free_gradually
from assocd.wire.formats import AnswerFormat
from assocd.wire.reader import PackedProblem

_FEW_NODES = 10_000  # with more tracks and measurements than this, a result's ids and clusters are freed gradually

# A problem as a decoder leaves it: its fields, the error from reading them, or its fields packed by a reader process.
Parsed = Fields | AssocdError | PackedProblem


class Outcome(NamedTuple):
    """What the metrics, and the rest of a batch, need to know of a result."""

    clusters: Mapping[str, int]  # the result's `cluster_counts`
    iterations: int = 0
    converged: bool = True
    target_met: bool | None = None
    error_estimate: float | None = None
    cut_short: bool | None = None  # the result's `time_limit_reached`


def solve_only(
    problems: Sequence[Parsed], answer_format: AnswerFormat, budget: Budget, began: int
) -> tuple[list[bytes], list[Outcome]]:
    """Solve a request that is one problem. This is the `Route.solve` of the route for marginals."""
    chunks, outcome = solve_parsed(problems[0], answer_format, budget, began)
    return chunks, [outcome]


def solve_parsed(
    problem: Parsed, answer_format: AnswerFormat, budget: Budget, began: int, share: float = 1.0
) -> tuple[list[bytes], Outcome]:
    """Solve one problem, and return its answer's bytes, in chunks, and its outcome.

    Its time limit counts from the clock's reading `began`, and it may use the fraction `share` of the time left.
    """
    fields, result = open_parsed(problem, budget), None
    try:
        result = answer(fields, budget, began, share)
        chunks = list(answer_format.chunks(result, budget))
    finally:
        if isinstance(problem, PackedProblem) and not problem.is_small:
            free_gradually(fields)
        if result and result.miss_probabilities.size + result.clutter_probabilities.size > _FEW_NODES:
            for records in (result.clusters, result.track_ids, result.measurement_ids):
                free_gradually(records)
    return chunks, outcome_of(result)


def open_parsed(problem: Parsed, budget: Budget) -> Fields:
    """Return the problem's fields, or raise the error that reading them gave."""
    fields = problem.open(budget) if isinstance(problem, PackedProblem) else problem
    if isinstance(fields, AssocdError):
        raise fields
    return fields


def outcome_of(result: Result) -> Outcome:
    accuracy = result.target_met, result.error_estimate, result.time_limit_reached
    return Outcome(result.cluster_counts, result.iterations, result.converged, *accuracy)
