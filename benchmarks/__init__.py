"""Timings, made side by side in one run. Run each as `python -m benchmarks.NAME`."""
