"""`assocd.solve`."""

import inspect
from typing import Any, Unpack

import numpy as np

from assocd.core import clock
from assocd.core.budget import Budget
from assocd.core.limits import Limits
from assocd.core.result import Result
from assocd.core.scalars import Interval
from assocd.core.schema import list_fields
from assocd.core.team import Team
from assocd.inputs.arguments import PROBLEM, Arguments, as_fields
from assocd.inputs.sparse import add_sparse_marginals, is_sparse, sparse_as_edges
from assocd.pipeline import answer
from assocd.warmup import warm_up_for

_DEFAULT_LIMITS = Limits()
_read_threads = Interval(1, 1024, whole=True)


def solve(
    weights: Any = None, *, limits: Limits = _DEFAULT_LIMITS, threads: int = 1, **arguments: Unpack[Arguments]
) -> Result:
    """Marginal association probabilities for one problem.

    Args:
        weights: an n x m array or list of rows (0 is outside the gate), a SciPy sparse array, a `Gaussian` or a
            `Multisensor`. Leave it out to give `edges` or `hypotheses` instead.
        limits: size and work limits; by default those of a server.
        threads: how many may work on a large or a sampled problem. The answer is the same for any number.
        **arguments: the other fields of a request, which are listed below.

    Returns:
        A `Result`.

    Raises:
        InvalidProblemError, InfeasibleError, TooLargeError, TooCostlyError, DeadlineExceededError: each with the cause
            and how to fix it.

    A call compiles or loads the kernels that it needs, unless `warm_up` has done so. The first call with a time
    limit warms up before its time counts, so that no later one stalls.
    """
    fields = as_fields(weights, arguments)
    began = None
    if "time_limit_ms" in fields:
        warm_up_for(fields, limits)
        began = clock.CLOCK.now()
    budget = Budget(limits)
    if (type(threads) is not int or threads != 1) and (count := _read_threads(threads, "/threads")) > 1:
        budget.team = Team(count - 1)
    if type(weights) is np.ndarray or not is_sparse(weights):
        return answer(fields, budget, began)
    result = answer(sparse_as_edges(fields), budget, began)
    add_sparse_marginals(result)
    return result


solve.__doc__ = f"{inspect.getdoc(solve)}\n\nThe fields of a request:\n{list_fields(PROBLEM.fields)}"
