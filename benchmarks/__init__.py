"""Measurements. Run one from the root of a clone, as `python -m benchmarks.curves`."""
