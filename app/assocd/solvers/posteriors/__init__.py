"""Turn the probabilities of hypotheses into one Gaussian for each track.

`mixtures` matches the moments of each track's own hypotheses, as JPDA does. `set_fit` fits all tracks together, and the
other modules are its parts. A state has s numbers.
"""
