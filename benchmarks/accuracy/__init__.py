"""How far answers are from the truth, and whether they say so: `python -m benchmarks.accuracy`."""
