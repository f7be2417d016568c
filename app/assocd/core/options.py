"""The fields of a request that say how to solve it: their defaults and their legal values."""

from copy import copy
from typing import Annotated, Any

from assocd.core.errors import TooLargeError
from assocd.core.limits import Limits
from assocd.core.methods import METHODS
from assocd.core.scalars import COUNT, NOT_NEGATIVE, POSITIVE, POSITIVE_COUNT, PROBABILITY, Choice, Interval
from assocd.core.schema import declared, schema_of

_METHODS = " ".join(f"{name}: {each.description}." for name, each in METHODS.items())


@declared()
class Options:
    """Checked options. The class holds the defaults; an instance holds what the caller gave."""

    method: Annotated[str, Choice(METHODS), _METHODS] = "auto"
    target_error: Annotated[
        float,
        Interval(0, 1, low_open=True),
        "auto and sample work until error_estimate is at most this, or the work limit comes. 1 turns sampling off. If "
        "absent, work toward the default stops after a few seconds times effort.",
    ] = 0.05
    time_limit_ms: Annotated[
        float | None,
        POSITIVE,
        "Return the best answer reached in this many milliseconds from the call or, on a server, from the end of the "
        "upload. It replaces the default allowance of work; work still stops once the target is met.",
    ] = None
    tolerance: Annotated[float, POSITIVE, "The deviation from its fixed point that BP must certify."] = 1e-3
    max_iterations: Annotated[
        int,
        POSITIVE_COUNT,
        "The most BP iterations for a cluster. Reaching it is no error, and deviation_bound still holds.",
    ] = 10_000
    effort: Annotated[float, NOT_NEGATIVE, "Multiplies the work that auto, exact, sample and jpda_star may spend."] = (
        1.0
    )
    prune_below: Annotated[float, NOT_NEGATIVE, "Drop pairs whose weight / (miss * clutter) is below this."] = 0.0
    best_assignments: Annotated[int, COUNT, "Also return this many best joint events."] = 0
    include_clusters: Annotated[bool, "Also return each cluster, and how it was solved."] = False
    mcmc_steps: Annotated[int, POSITIVE_COUNT, "The length of each cluster's chain in mcmc."] = 100_000
    seed: Annotated[
        int,
        Interval(0, 2**63 - 1, whole=True),
        "The random seed. The same seed gives the same answer, unless a time limit is reached.",
    ] = 0
    decay_depth: Annotated[int, POSITIVE_COUNT, "The depth of the recursion in correlation_decay."] = 5
    bethe_fraction: Annotated[float, PROBABILITY, "The fraction in the free energy of fractional_bp; 1 gives BP."] = 0.8
    # One number from the caller, or one for each track from a Gaussian scene.
    lmipda_detection_probability: Annotated[
        Any,
        Interval(0, 1, low_open=True, high_open=True),
        "The Pd that lmipda needs. gaussian and multisensor default to each track's Pd times its existence.",
    ] = None

    @property
    def says_when_to_stop(self) -> bool:
        """Whether the caller gave an accuracy or a time, which takes the place of the default allowance of work."""
        return self.time_limit_ms is not None or "target_error" in vars(self)

    @property
    def finer(self) -> float:
        """The work of sampling to `target_error`, as a multiple of the work for the default target."""
        return (Options.target_error / max(self.target_error, 1e-9)) ** 2

    def with_detection(self, probabilities: Any) -> "Options":
        """Return these options with a scene's (n,) `probabilities` as Pd for `lmipda`, unless the caller gave one."""
        if self.method != "lmipda" or self.lmipda_detection_probability is not None:
            return self
        options = copy(self)
        options.lmipda_detection_probability = probabilities
        return options


READERS = {name: field.read for name, field in schema_of(Options).fields.items()}
# The options that have a limit, each with its name in `Limits`.
_LIMITED = {"max_iterations": "max_iterations", "effort": "max_effort", "best_assignments": "max_best_assignments"}


def read_options(fields: dict[str, Any], limits: Limits) -> Options:
    """Check the options among a request's fields."""
    options = Options()
    if limits.max_iterations < options.max_iterations:
        options.max_iterations = limits.max_iterations
    for name, given in fields.items():
        if name in READERS:
            value = READERS[name](given, "/" + name)
            if name in _LIMITED and value > (allowed := getattr(limits, _LIMITED[name])):
                setting = f"ASSOCD_{_LIMITED[name].upper()}"
                raise TooLargeError.at("/" + name, f"more than the limit of {allowed:,} ({setting}); ask for less")
            setattr(options, name, value)
    return options
