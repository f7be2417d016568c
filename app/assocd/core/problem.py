"""The two forms in which inputs reach the solvers: pairs, and sets of measurements."""

from typing import NamedTuple

from assocd.core.arrays import Floats, Integers

MEMBERS_A_HYPOTHESIS = 10  # so many measurements in sets count as one hypothesis against the limit


class Problem(NamedTuple):
    """A checked association problem: n tracks, m measurements and a list of pairs in any order.

    Indices are in range and no pair is repeated. Weights are finite and non-negative or, with `log_scale`, natural
    logarithms that may be minus infinity. A listed pair may have weight 0. All arrays are contiguous and writable.
    """

    tracks: Integers
    measurements: Integers
    weights: Floats
    miss_weights: Floats  # (n,)
    clutter_weights: Floats  # (m,)
    log_scale: bool


class HypothesisProblem(NamedTuple):
    """Each track picks one of its hypotheses, and no measurement is used twice. Checked as a `Problem` is.

    Hypothesis h holds the measurements `members[starts[h]:starts[h + 1]]`, none twice. Weights are natural logarithms.
    """

    tracks: Integers  # (H,)
    starts: Integers  # (H + 1,)
    members: Integers
    weights: Floats  # (H,)
    clutter_weights: Floats  # (m,)
    track_count: int
    sensors: Integers | None  # (m,)
    sensor_count: int
    # How many hypotheses the caller listed. None if they were worked out: a track's empty ones are then one choice.
    listed: int | None
