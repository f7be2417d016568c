"""The server under load: `python -m benchmarks.load`. benchmarks/results/load.md has the figures."""
