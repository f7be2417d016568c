"""The one path from a request's fields to its result, shared by the service, `assocd.solve` and the command line.

Two arguments recur in this package. `began` is the clock's reading, in nanoseconds, from which a time limit counts.
`share` is the fraction of the time then left that one problem may use, which is below 1 only in a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from assocd.core.budget import Budget, Cost
from assocd.core.errors import InvalidProblemError
from assocd.core.options import Options, read_options
from assocd.core.problem import Problem
from assocd.core.result import Result
from assocd.inputs.arguments import FORMS
from assocd.inputs.edges import read_edges
from assocd.inputs.gaussian import read_gaussian
from assocd.inputs.hypotheses import read_hypotheses
from assocd.inputs.layouts import read_matrix
from assocd.inputs.multisensor import read_multisensor
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, read_ids
from assocd.inputs.weights import drop_vanishing, read_scale
from assocd.pipeline.fusion import fuse
from assocd.pipeline.hypotheses import check_options, solve_hypotheses
from assocd.pipeline.last_check import check_finite
from assocd.pipeline.pairs import solve_pairs

_READERS = {"weights": read_matrix, "edges": read_edges, "gaussian": read_gaussian, "hypotheses": read_hypotheses}
_CONVERTING = Cost(0, 10)  # by the number of pairs


def answer(fields: Fields, budget: Budget, began: int | None = None, share: float = 1.0) -> Result:
    """Check and solve one problem. `fields` holds only fields that are known, and that are not None.

    Its time limit counts from the clock's reading `began`, or from now if that is None. It may use the fraction `share`
    of the time that is left.
    """
    options = read_options(fields, budget.limits)
    budget.limit_time(options.time_limit_ms, began)
    deadline = budget.deadline
    with deadline.portion(share):
        with deadline.required("reading this problem"):
            if options.time_limit_ms:
                deadline.check(_reading_cost(fields))
            solve_form = _read(fields, options, budget)
            ids = read_ids(fields, TRACK), read_ids(fields, MEASUREMENT)
        result = solve_form(options, budget)
    result.track_ids, result.measurement_ids = ids
    if deadline.reached is not None:
        result.time_limit_reached = deadline.reached
    return result


def _read(fields: Fields, options: Options, budget: Budget) -> Callable[[Options, Budget], Result]:
    """Check the problem's values, in whichever form it has, and return the function that solves it."""
    if (form := _form(fields)) == "multisensor":
        return partial(fuse, read_multisensor(fields, budget))
    if form == "hypotheses":
        check_options(options, form)
    return partial(_solve_reading, _READERS[form](fields, budget), fields)


def _reading_cost(value: Any) -> float:
    """Estimate the operations of reading `value`, which cannot be stopped. A list is judged by its first item."""
    if type(value) is dict:
        return sum(map(_reading_cost, value.values()))
    if type(value) is list and value:
        return len(value) * ((600 if type(value[0]) is list else 40) + _reading_cost(value[0]))
    return (3 if value.ndim == 2 else 8) * value.size if type(value) is np.ndarray else 0


def _solve_reading(reading: Reading, fields: Fields, options: Options, budget: Budget) -> Result:
    problem, finish, detection_probabilities = reading
    if isinstance(problem, Problem):
        if problem.log_scale:
            nodes = problem.miss_weights.size + problem.clutter_weights.size
            weights, miss, clutter = drop_vanishing(problem[2:5], nodes, read_scale(fields))
            problem = Problem(problem.tracks, problem.measurements, weights, miss, clutter, True)
        if problem.weights.size > 1_000:
            budget.pay(_CONVERTING, problem.weights.size)
        probabilities, result = solve_pairs(problem, options.with_detection(detection_probabilities), budget)
    else:
        probabilities, result = solve_hypotheses(problem, options, budget)
    finish(probabilities, result)
    check_finite(result, probabilities)
    return result


def _form(fields: Fields) -> str:
    """The name of the one field, of `FORMS`, in which the request gives its problem."""
    given = [name for name in FORMS if name in fields]
    if len(given) != 1:
        found = f"not {' and '.join(given)} together" if given else "and this request has none"
        pointer = f"/{given[1]}" if given else ""
        raise InvalidProblemError.at(
            pointer, f"give exactly one of weights, edges, gaussian, hypotheses and multisensor, {found}"
        )
    if given[0] != "weights" and fields.get("layout", "pairs") != "pairs":
        raise InvalidProblemError.at("/layout", f"describes weights, not {given[0]}; leave layout out")
    return given[0]
