"""The values of `method`, each with the line that describes it."""

METHODS = {
    "auto": "exact for cheap clusters; for the rest BP, exact patches and, where those are in doubt, sampling",
    "exact": "a junction tree along a path; refuses what it cannot afford",
    "sample": "a sampler that mixes at any weight, to target_error",
    "bp": "belief propagation, compiled and accelerated",
    "bp_plain": "belief propagation as published, in NumPy",
    "mcmc": "MCMCDA: a Metropolis chain on joint events; mixes slowly on high weights",
    "correlation_decay": "a recursion to a fixed depth, with a proven error bound",
    "lmipda": "linear multitarget IPDA: one pass, with other tracks counted as clutter",
    "baa": "Bakhtiar, Alavi and Amoozegar's one-pass approximation; exact for two tracks",
    "fractional_bp": "belief propagation on the fractional free energy",
    "cheap_jpda": "Fitzgerald's formula from row and column sums",
    "jpda_star": "JPDA*: only the heaviest of the events that use the same tracks and measurements",
}

# Those whose answers have an `error_estimate`.
ESTIMATING = ("auto", "exact", "sample")
# Those that give what they have when the time is up. Any other is refused then.
ANYTIME = ("auto", "sample", "bp", "bp_plain")
