"""The time of a compiled fit, as a multiple of that of GaussianMixture with ten starts.

"eager" calls `fit` as it is, and "jit" calls it under `jax.jit`. Each time is a median of three
calls. The first call, which compiles, is given apart, in seconds.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import npica_jax as npica
from experiments import common
from experiments.benchmarks.benchmark import KEY, cold_and_warm
from experiments.datasets import Labelled


def timed(data: Labelled) -> dict[str, float]:
    X = data.X - np.median(data.X, axis=0)  # float32 cannot hold a large offset
    model = GaussianMixture(data.m, n_init=10, random_state=0)
    peer = cold_and_warm(functools.partial(model.fit, scale(X)), 3)[1]
    row = {"rows": len(X), "columns": X.shape[1], "GaussianMixture, s": peer}
    fits: dict[str, Any] = {"eager": npica.fit, "jit": jax.jit(npica.fit, static_argnums=2)}
    for name, fit in fits.items():
        cold, warm = cold_and_warm(functools.partial(fit, KEY(), X, data.m), 3)
        row |= {name: warm / peer, f"first {name}, s": cold}
    jax.clear_caches()  # so many jitted fits would use up the process's memory maps
    return row


def main() -> None:
    _, groups = common.groups(argparse.ArgumentParser(description=__doc__), ["held_out"])
    for title, sets in groups.items():
        table = pd.DataFrame(map(timed, common.progress(sets, title)), [data.name for data in sets])
        common.show(title, pd.concat([table, table.agg(["min", "median", "max"])]), 2)


if __name__ == "__main__":
    main()
