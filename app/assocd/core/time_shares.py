"""How a time limit is divided among the steps of a solve. Without a limit, none of this applies.

A share is of the time that is left when its step begins, and a step passes on what it does not use. The shares of
nested steps multiply: `auto` plans its first sweep in at most FIRST_SWEEP * PLANNING = 0.42 of the time that is left
after reading. A step that is not listed may use all the time of the step that it is in.
"""

# A request. Each of these leaves the rest to the step that follows it.
STACKED_SWEEP = 0.6  # a batch's small problems, swept together; then any of them that is left, alone
MARGINALS_BEFORE_RANKING = 0.5  # then `best_assignments`
SIMPLE_CLUSTERS = 0.4  # clusters whose hypotheses each hold one measurement; then the joint clusters
JOINT_FUSION_BEFORE_FIT = 0.85  # association over all sensors; then the set fit
ONE_SENSOR_BEFORE_FIT = 0.6  # association for one sensor of sequential fusion; then the set fit
SET_FIT_TRADES = 0.5  # then the moments of the fitted tracks

# The stages of `auto` (solvers/ladder.py).
FIRST_SWEEP = 0.6
FIRST_GUESS = 0.28  # BP, or the balance
WIDENING_BEFORE_SAMPLE = 0.7

# Within a sweep of pairs.
PLANNING = 0.7  # the search for an order of tracks
PRUNING = 0.7  # dropping unlikely pairs until the sweep is affordable
PLANNING_A_WIDER_SWEEP = 0.2  # in the later stages, which have an answer already

# Within the patches.
PATCHES_PLANNED = 0.75  # their sizes are chosen to take this long; then the consistency step and the estimate
PATCHES_CUT_OFF = 0.95  # they are stopped here if that prediction was wrong
CONSISTENCY_OF_PATCHES = 0.4  # each pass of the consistency step
CONSISTENCY = 0.5  # the same, of BP's answer or of a blend

# Within sampling.
CHAIN_SETUP = 0.6  # building the sampler's tables and its first events
FIRST_RUN = 0.85  # of the chains over pairs, with any sweep that then proves cheaper
MAIN_RUN = 0.88  # of the same; then blending with the patches
EXTRA_RUN = 0.8  # of the same, where the blend and the sample disagree
RUNS_OVER_HYPOTHESES = 0.9  # all runs of the chains over hypotheses; then comparing them with the beams

# Within the stages for hypotheses.
HYPOTHESIS_SWEEP_PLANNED = 1.5  # caps a cluster's allowance. It is above 1 since a sweep that fails gives up early
HYPOTHESIS_SWEEP_CUT_OFF = 0.6
BEAM_SETUP = 0.5  # also, beams are skipped unless the narrowest would end within this
FIRST_BEAMS_PLANNED = 0.9  # their width is chosen to take this long
NEEDED_BEAMS_PLANNED = 0.5  # the same, where there is no answer without them
RANKING_ORDER = 0.2  # the balance that orders the tracks for `best_assignments`
RANKING_PRICES = 0.3  # the balance that prices the measurements for its search

# Margins. These are not shares of the time that is left.
PREDICTION_MARGIN = 0.85  # of an attempt's time: work is sized to fill only this much
KEPT_FOR_GATHERING = 0.2  # of the time that required work took: kept back, to put the answer together
KEPT_FOR_WRITING = 0.3  # of the time that parsing took: kept back, to write the answer
LATENESS = 0.08  # of the limit: a first answer that is predicted to be this late is still begun
