"""A request for tracks: its state, its scans one by one, and its answer's bytes."""

from collections.abc import Sequence

from assocd.core.budget import BatchTooLargeError, Budget
from assocd.core.errors import TooLargeError
from assocd.core.options import read_options
from assocd.core.tracking import first_state
from assocd.core.tracks import TracksAnswer
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.states import decode_state, encode_state
from assocd.pipeline.outcomes import Outcome, Parsed, open_parsed, outcome_of
from assocd.pipeline.tracks import step
from assocd.wire.formats import AnswerFormat

_FEWER = "send fewer, and go on from their state"


def answer_scans(
    problems: Sequence[Parsed], answer_format: AnswerFormat, budget: Budget, began: int
) -> tuple[list[bytes], list[Outcome]]:
    """Take a request's scans through the tracker in turn. This is the `Route.solve` of the route for tracks.

    The scans share the time limit, which counts from the clock's reading `began`.
    """
    fields = open_parsed(problems[0], budget)
    model, options = read_model(shape_model(fields["model"])), read_options(fields, budget.limits)
    budget.limit_time(options.time_limit_ms, began)
    with budget.deadline.required("reading this state"):
        state = decode_state(fields["state"], model, budget) if "state" in fields else first_state(model)
    results, outcomes, numbers = [], [], 0
    for index, scan in enumerate(fields["scans"]):
        budget.limit_time(options.time_limit_ms, began)
        try:
            with budget.deadline.portion(1 / (len(fields["scans"]) - index)):
                state, tracks, result = step(state, model, scan, f"/scans/{index}", options, budget)
        except BatchTooLargeError:
            limit = budget.name("max_measurements")
            raise TooLargeError.at("/scans", f"together they pass {limit}; {_FEWER}") from None
        results.append(tracks)
        if result is not None:
            result.time_limit_reached = tracks.time_limit_reached
            outcomes.append(outcome_of(result))
        # A short request can have a long answer, since each result repeats every track.
        numbers += tracks.covariances.size
        if index and numbers > budget.limits.max_assignment_entries:
            limit = budget.name("max_assignment_entries")
            raise TooLargeError.at("/scans", f"the covariances of their tracks pass {limit}; {_FEWER}")
        budget.occupy("max_assignment_entries", numbers)
    budget.limit_time(None)
    answer = TracksAnswer(results=results, state=encode_state(state))
    del state  # which may be as large as the answer
    return list(answer_format.chunks(answer, budget)), outcomes
