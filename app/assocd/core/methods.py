"""The values of `method`."""

from typing import NamedTuple


class Method(NamedTuple):
    """Where a method's solver is, and its line in the description of `method`."""

    module: str  # in `assocd.solvers`
    description: str


METHODS = {
    "auto": Method(
        "auto", "exact for cheap clusters; for the rest BP, corrected by local exact solves and, if in doubt, sampling"
    ),
    "exact": Method("exact", "a junction tree along a path; refuses what it cannot afford"),
    "sample": Method("sample", "samples joint events until target_error is met, at any weight"),
    "bp": Method("bp", "belief propagation, compiled and accelerated"),
    "bp_plain": Method("baselines.bp_plain", "belief propagation as published, in NumPy"),
    "mcmc": Method("baselines.mcmc", "MCMCDA, a Metropolis chain on joint events; mixes slowly on high weights"),
    "correlation_decay": Method(
        "baselines.correlation_decay", "a recursion to a fixed depth, with a proven error bound"
    ),
    "lmipda": Method("baselines.lmipda", "linear multitarget IPDA: one pass, with other tracks counted as clutter"),
    "baa": Method("baselines.baa", "Bakhtiar, Alavi and Amoozegar's one-pass approximation; exact for two tracks"),
    "fractional_bp": Method("baselines.fractional_bp", "belief propagation on the fractional free energy"),
    "cheap_jpda": Method("baselines.cheap_jpda", "Fitzgerald's formula from row and column sums"),
    "jpda_star": Method(
        "baselines.jpda_star", "JPDA*, with only the heaviest of the events that use the same tracks and measurements"
    ),
}

# The methods whose answers have an `error_estimate`.
ESTIMATING = ("auto", "exact", "sample")
# The methods that return what they have when the time is up. Any other fails with `deadline_exceeded`.
ANYTIME = ("auto", "sample", "bp", "bp_plain")
