"""The filter around association: Williams, "Marginal multi-Bernoulli filters", arXiv:1203.2995.

Each track has a Gaussian for each of k modes, a probability r that its target exists, and a probability v that the
target is visible if it does. Targets that were never detected are a Poisson process, uniform in the region, whose
expected number is u. A position has d numbers, and a state 2d: the position and then the velocity. Pd is a sensor's
detection probability. Lengths and times are in the user's units.

`pipeline/tracks.py` takes each scan through these steps:

1. `motion.advance` predicts the Gaussians, r, v and u to the scan's time.
2. `sensing.sense` describes the scan as one sensor of `multisensor`, which then associates and updates the tracks.
3. `renewal.renew` starts and drops tracks, updates v and u, and gives out ids and matches.
4. `motion.report` picks the tracks that the user sees.

`smoothing` goes backward over the results of a whole recording.
"""
