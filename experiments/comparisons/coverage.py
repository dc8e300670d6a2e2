"""How often the bootstrap's 90% intervals cover the truth, and which sources it finds stable."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

import npica_jax as npica
from experiments import common

KEY = jax.random.key(0)
CASES = [(2, 6), (2, 4), (4, 2), (2, 2)]  # the columns, and the distance between the means
fit = jax.jit(npica.fit, static_argnums=2)
bootstrap = jax.jit(npica.bootstrap, static_argnums=3, static_argnames="afresh")


def covered(seed: int, replicates: int, r: int, separation: float, afresh: Any) -> dict[str, float]:
    sim = npica.simulate(seed, 500, r, 2, separation=separation)
    # Only the components are compared, so the sources' true shapes are not needed.
    known = npica.from_parameters(sim.weights, sim.means, sim.mixing, "gaussian")
    state = npica.align(fit(KEY, sim.X, 2).state, known)
    draws = bootstrap(jax.random.key(seed), state, sim.X, replicates, afresh=afresh)
    row = {"failed replicates": float(draws.n_failed), "too narrow": float(draws.too_narrow)}
    for name in ("weights", "means"):
        (low, high), truth = draws.interval(name), getattr(sim, name)
        row[name] = np.mean((low <= truth) & (truth <= high))
        row[f"width of {name}"] = np.mean(high - low)
    return row


def stability(seed: int, replicates: int) -> dict[str, float]:
    families = {"not Gaussian": ["uniform", "laplace", "exponential"], "Gaussian": ["gaussian"]}
    row = {}
    for name, sources in families.items():
        X = npica.simulate(seed, 1000, 2, 2, sources=sources).X
        draws = npica.bootstrap(jax.random.key(seed), npica.fit(KEY, X, 2).state, X, replicates)
        row[name] = float(np.mean(draws.source_stability))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=39)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--go-on", action="store_const", const=False, help="afresh=False")
    args = parser.parse_args()
    parts: dict[str, Any] = {
        f"Coverage in {r} columns, means {apart} apart": (
            functools.partial(covered, r=r, separation=apart, afresh=args.go_on),
            args.sets,
        )
        for r, apart in (CASES[i] for i in args.cases)
    }
    for title, (measure, count) in {**parts, "Stability": (stability, args.sets // 5)}.items():
        seeds = common.progress(range(count), title)
        table = pd.DataFrame(measure(seed, args.replicates) for seed in seeds)
        common.show(f"{title}: {count} data sets", table.agg(["mean", "sem", "min", "max"]))
        if "too narrow" in table:
            common.show("By the result's own flag", table.groupby("too narrow").mean())


if __name__ == "__main__":
    main()
