"""How many sources of a recording withstand a few glitches, and what a second fit wins back.

One sample in 500 gets noise on every channel. A scalp map counts as kept if the new fit has one
within a cosine of 0.95 of it. "another key" refits the clean recording, for comparison.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import npica_jax as npica

from . import common


def maps_kept(clean: npica.State, other: npica.State) -> int:
    first, second = (np.asarray(state.mixing[0], float) for state in (clean, other))
    cosines = abs(first.T @ second) / np.outer(*np.linalg.norm([first, second], axis=1))
    return int(np.sum(cosines[linear_sum_assignment(cosines, maximize=True)] > 0.95))


def with_glitches(X: np.ndarray, deviations: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    rows, spoilt = rng.choice(len(X), len(X) // 500, replace=False), X.copy()
    spoilt[rows] += deviations * X.std(0) * rng.normal(size=X[rows].shape)
    return spoilt


def score(X: np.ndarray, seed: int) -> dict[tuple[int, str], int]:
    key, other = jax.random.split(jax.random.key(seed))
    states = {(0, "another key"): npica.fit(other, X, 1).state}
    for size in (5, 20):
        spoilt = with_glitches(X, size, seed)
        states[size, "all rows"] = npica.fit(key, spoilt, 1).state
        logs = npica.log_density(states[size, "all rows"], spoilt)
        for share in (0.003, 0.01):
            kept = logs > np.quantile(logs, share)
            states[size, f"less {share:.1%}"] = npica.fit(key, spoilt, 1, sample_weight=kept).state
    clean = npica.fit(key, X, 1).state
    return {name: maps_kept(clean, state) for name, state in states.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a .npy file of samples by channels")
    X = np.load(parser.parse_args().file).astype(float)
    table = pd.DataFrame({seed: score(X, seed) for seed in range(3)})
    title = f"Maps kept of {X.shape[1]}, by the glitches' size in deviations"
    common.show(title, table.agg(["mean", "min", "max"], axis=1), 1)


if __name__ == "__main__":
    main()
