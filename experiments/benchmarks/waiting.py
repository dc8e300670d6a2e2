"""What a user waits for on small data, compiling included. Each part runs in a new process."""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_iris

import npica_jax as npica
from experiments.benchmarks.benchmark import KEY, peak_gigabytes, report
from experiments.peers import in_new_process, seconds

IRIS = load_iris().data


def _time(function: Any, *arguments: Any, repeats: int = 1) -> float:
    return seconds(lambda: jax.block_until_ready(function(*arguments)), repeats)


def _cluster(X: np.ndarray) -> jax.Array:
    return npica.predict(npica.fit(KEY(), X, 3).state, X)


def first() -> None:
    from sklearn.mixture import GaussianMixture

    cold, longer = (_time(_cluster, X) for X in (IRIS, np.vstack([IRIS, IRIS[:1] + 0.1])))
    peer = seconds(lambda: GaussianMixture(3, n_init=10, random_state=0).fit_predict(IRIS))
    warm = _time(_cluster, IRIS, repeats=3)
    report("fit and predict", first=cold, one_more_row=longer, warm=warm, GaussianMixture=peer)


def vmapped() -> None:
    fit = jax.jit(jax.vmap(functools.partial(npica.fit, X=IRIS, n_components=3)))
    report("jit(vmap(fit)), 4 keys", first=_time(fit, jax.random.split(KEY(), 4)))


def selection() -> None:
    first = _time(npica.select_n_components, KEY(), IRIS, range(1, 7))
    report("select_n_components, 1 to 6", first=first)


def paper() -> None:
    fit = functools.partial(npica.fit, KEY(), IRIS, 3, npica.Config.paper())
    report("Config.paper()", first=_time(fit), warm=_time(fit), iterations=int(fit().n_iter))


def shapes() -> None:
    """300 fits, no two of one shape, and enough distinct programs to overflow their store."""
    maps = Path("/proc/self/maps")
    for i in range(300):
        X = npica.simulate(i, 100 + 3 * i, 2 + i // 10 % 10, 3).X
        _cluster(X).block_until_ready()
        if i % 60 == 59:
            count = len(maps.read_text().splitlines()) if maps.exists() else np.nan
            report(f"{i + 1} shapes", thousand_maps=count / 1000, peak_GB=peak_gigabytes())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first, vmapped, selection, paper, shapes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        in_new_process(parts[name])
