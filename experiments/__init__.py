"""Runnable experiments and benchmarks. `python -m experiments` reproduces the paper."""
