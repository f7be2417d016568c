"""Random numbers for kernels: SplitMix64, whose whole state is one integer."""

import math

import numpy as np

from assocd.core.arrays import signed
from assocd.kernels.jit import leaf


@leaf
def scramble(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@leaf
def draw(state: np.uint64) -> tuple[np.uint64, float]:
    """The generator's next state, and a number that is uniform on (0, 1)."""
    state += np.uint64(0x9E3779B97F4A7C15)
    return state, (float(signed(scramble(state) >> np.uint64(12))) + 0.5) * 2.0**-52


@leaf
def draw_below(state: np.uint64, count: int) -> tuple[np.uint64, int, int]:
    """The next state, an integer below `count` (itself below 2^32), and another below 2^31."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = scramble(state)
    below = ((bits >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)
    return state, signed(below), signed(bits & np.uint64(0x7FFFFFFF))


@leaf
def draw_log(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state, and the log of a uniform number to within 1e-6, without a call or a branch."""
    state, uniform = draw(state)
    bits = np.float64(uniform).view(np.int64)
    twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # which leaves a factor between the roots of 1/2 and of 2
    factor = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (factor - 1) / (factor + 1)
    square = ratio * ratio
    return state, float(twos * math.log(2) + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))))
