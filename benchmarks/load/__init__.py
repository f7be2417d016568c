"""The server under load: `python -m benchmarks.load`. docs/benchmarks.md has the figures."""
