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

_FEW_NODES = 10_000  # tracks and measurements, whose ids and clusters may be freed at once

Parsed = Fields | AssocdError | PackedProblem


class Outcome(NamedTuple):
    """What the metrics, and the rest of a batch, need to know of a result."""

    clusters: Mapping[str, int]
    iterations: int = 0
    converged: bool = True
    target_met: bool | None = None
    error_estimate: float | None = None
    cut_short: bool | None = None


def solve_only(
    problems: Sequence[Parsed], answer_format: AnswerFormat, budget: Budget, began: int
) -> tuple[list[bytes], list[Outcome]]:
    """For a request that is one problem."""
    chunks, outcome = solve_parsed(problems[0], answer_format, budget, began)
    return chunks, [outcome]


def solve_parsed(
    problem: Parsed, answer_format: AnswerFormat, budget: Budget, began: int, share: float = 1.0
) -> tuple[list[bytes], Outcome]:
    """A time limit counts from the clock's reading `began`. Of what is then left, this problem has a `share`."""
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
    """Its fields. If reading them failed, that error is raised now."""
    fields = problem.open(budget) if isinstance(problem, PackedProblem) else problem
    if isinstance(fields, AssocdError):
        raise fields
    return fields


def outcome_of(result: Result) -> Outcome:
    accuracy = result.target_met, result.error_estimate, result.time_limit_reached
    return Outcome(result.cluster_counts, result.iterations, result.converged, *accuracy)
