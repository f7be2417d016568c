"""Several sensors: accuracy, speed and scaling. `python -m benchmarks.fusion`."""
