"""`assocd.solve`, which solves one problem in this process."""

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
    """Compute the marginal association probabilities of one problem.

    Args:
        weights: an n x m array or list of rows (0 is outside the gate), a SciPy sparse array, a `Gaussian` or a
            `Multisensor`. Leave it out to give `edges` or `hypotheses` instead.
        limits: the size and work limits; by default those of a server.
        threads: how many threads may work on a large or a sampled problem. The answer is the same for any number.
        **arguments: the other fields of a request, which are listed below.

    Returns:
        A `Result`. The pairs' probabilities are in `marginals` for a matrix of weights, and otherwise in `edges`.

    Raises:
        InvalidProblemError, InfeasibleError, TooLargeError, TooCostlyError, DeadlineExceededError: each with the cause
            and how to fix it.

    A call compiles or loads the kernels that it needs, unless `warm_up` has done so. The first call with a time
    limit warms up before its time counts, so that no later one stalls. A fork waits while another thread compiles or
    loads a kernel.

    Arrays, here and in the client, may be given in these forms:
        Any array: lists, or whatever NumPy can convert, of any real dtype and memory order. That includes tensors on
            the CPU and DataFrames, but not masked arrays. What cannot be converted raises an InvalidProblemError.
        A number: also an array or tensor with one entry.
        A list of numbers: also an n x 1 column or a 1 x n row.
        weights: also a flat list, where the counts tell a row from a column. A sparse array has the layout pairs.
        miss_weights, clutter_weights: a bare number is for all, and a list of one is for one. Where nothing else
            fixes the count, a bare number also says that there is just one, since MATLAB writes a list of one so.
        edges: also a DataFrame with the three columns.
        means, measurements: rows; a list of d x 1 columns, as in filterpy and Stone Soup; one point alone; a flat
            list in one dimension; or Stone Soup's d x m StateVectors, whose `.T` or a slice of that is read as rows.
        covariances: also one d x d matrix for one track, a flat list of variances in one dimension, or n rows of
            d * d numbers.

    Transpose a plain d x m array of points yourself; if m equals d, that mistake cannot be caught. A copy of
    `StateVectors.T`, such as `X.T[:, [0, 2]]`, keeps its type and is read by columns, so write `X[[0, 2]]`.

    Every number becomes a double, so a Stone Soup Probability or a long double below 1e-323 is 0. Where such weights
    matter, send their logarithms. A probability that rounding has taken past 0 or 1, by up to 2^-22, counts as 0 or 1.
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
