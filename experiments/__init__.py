"""Runnable experiments and benchmarks. `python -m experiments` reproduces the paper."""

from pathlib import Path

# A command needs no group: `python -m experiments.iris` runs `paper/iris.py`.
__path__ += [str(Path(__file__).parent / group) for group in ("paper", "comparisons", "benchmarks")]
