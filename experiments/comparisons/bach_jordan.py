"""Plain ICA on the 18 source densities of Bach and Jordan (2002), beside FastICA and Picard.

The densities have the parameters that the R package ProDenICA gives them. Picard is left out unless
the `benchmark` extra is installed.
"""

import argparse
import functools
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.decomposition import FastICA

import npica_jax as npica
from experiments import common

Method = Callable[[np.ndarray], np.ndarray]  # from rows to an unmixing matrix
SIZES = {2: (1000, 360), 4: (1000, 120), 8: (2000, 60)}  # for each r, the rows and the problems

# Each density is a mixture of shifted copies of one shape: that shape, the shifts and their odds.
DENSITIES: list[tuple] = [
    *((shape, [0], [1]) for shape in (stats.t(3), stats.laplace, stats.uniform, stats.t(5))),
    (stats.expon, [0], [1]),
    (stats.laplace, [-3, 3], [1, 1]),
    *((stats.norm, [-shift, shift], [1, 1]) for shift in (2.5, 1.2, 1)),
    *((stats.norm, [-shift, shift], [3, 1]) for shift in (2.5, 1.7, 1.2)),
    (stats.norm, [-6, -2, 2, 6], [3, 7, 7, 3]),
    (stats.norm, [-4, -1, 1, 4], [3, 7, 7, 3]),
    (stats.norm, [-3, -0.8, 0.8, 3], [2, 3, 3, 2]),
    (stats.norm, [-6, -2, 1, 5], [4, 4, 9, 3]),
    (stats.norm, [-4, -1, 1, 4], [2, 7, 8, 3]),
    (stats.norm, [-3, -1, 0.8, 3.5], [2, 7, 8, 3]),
]


def problems(r: int, n: int, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows, and their mixing matrix, whose singular values lie between 1 and 2.

    Two sources share a density, each in its turn. More sources draw theirs at random.
    """
    rng = np.random.default_rng(r)
    for i in range(count):
        kinds = [i % len(DENSITIES)] * 2 if r == 2 else rng.integers(len(DENSITIES), size=r)
        sources = [
            shape.rvs(size=n, random_state=rng) + rng.choice(np.repeat(shifts, odds), n)
            for shape, shifts, odds in (DENSITIES[kind] for kind in kinds)
        ]
        left, right = stats.ortho_group.rvs(r, 2, rng)
        mixing = left @ np.diag(rng.uniform(1, 2, r)) @ right
        yield stats.zscore(np.column_stack(sources)) @ mixing.T, mixing


def ours(config: npica.Config) -> Method:
    fit = jax.jit(functools.partial(npica.fit, jax.random.key(0), n_components=1, config=config))
    return lambda X: np.asarray(fit(X).state.unmixing)[0]


def fastica(X: np.ndarray) -> np.ndarray:
    return FastICA(random_state=0, max_iter=1000).fit(X).components_


def picard(X: np.ndarray) -> np.ndarray:
    solve = importlib.import_module("picard").picard
    whitener, rotation, _ = solve(X.T, ortho=False, extended=True, random_state=0)
    return rotation @ whitener


def peers() -> dict[str, Method]:
    installed = importlib.util.find_spec("picard")
    return {"FastICA": fastica, **({"extended Picard": picard} if installed else {})}


def scored(method: Method, X: np.ndarray, mixing: np.ndarray) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):  # a peer that does not converge is scored too
        start = time.perf_counter()
        unmixing = method(X)
        seconds = time.perf_counter() - start
    return {"Amari": npica.amari_distance(unmixing, mixing), "ms": 1e3 * seconds}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    methods = {
        "default": ours(npica.Config()),
        "smoothed": ours(npica.Config.smoothed()),
        "paper": ours(npica.Config.paper()),
        **peers(),
    }
    for r, (n, count) in SIZES.items():
        cases = list(problems(r, n, count))
        found = {
            name: pd.DataFrame([scored(method, *case) for case in common.progress(cases, name)])
            for name, method in methods.items()
        }
        rows = {
            name: {
                "Amari": each.Amari.mean(),
                "its s.e.": each.Amari.sem(),
                "less the default's": (excess := each.Amari - found["default"].Amari).mean(),
                "that s.e.": excess.sem(),
                "median ms": each.ms.median(),
            }
            for name, each in found.items()
        }
        common.show(f"{count} problems of {r} sources and {n} rows", pd.DataFrame(rows).T, 4)


if __name__ == "__main__":
    main()
