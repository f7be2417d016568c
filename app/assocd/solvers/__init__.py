"""The mathematics. docs/methods.md explains each method, and docs/architecture.md the words that they share.

protocol.py  what each method provides
ladder.py    the loop that runs a method's stages, and shares work and time among them
auto/        strong pairs, patches and their subsets, their error estimates, the blend and the consistency step
exact/       the order of tracks, the tables, the sweep, and planning it with pruning
bp/          slices, messages, acceleration and the certificates
sample/      the worm and its tables, and the chains that any sampler runs on
hypotheses/  the stages and their record; the balance; the sweep and its beams; the worm; the ranking
filtering/   each track's branches through the sensors, and the Kalman update's kernels
tracking/    a tracker's motion, modes and reports; its sensors and their views; the renewal of its tracks; smoothing
fitting/     a recording's sample, guesses at its model, estimates from tracks, and the search among those
posteriors/  matching moments, and the set fit with its rivals, trades and modes
baselines/   one file for each method that is there for comparison
"""
