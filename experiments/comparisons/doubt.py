"""How often `summary` says that the clusters may be chance.

With no group, on single clusters cut in two or three, and on as many that lie apart. With groups,
on their sets, by whether three seeds agree.
"""

import argparse
import itertools

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import npica_jax as npica
from experiments import common, counting
from experiments.datasets import Labelled

AGREEING = 0.8  # the mean adjusted Rand index between seeds


def doubted(result: npica.Result) -> bool:
    return any("may be chance" in line for line in npica.summary(result).cautions)


def simulated() -> pd.DataFrame:
    """Six shapes of one cluster; and mixtures whose closest means are 6, 8 or 10 apart."""
    rows, key, seeds = [], jax.random.key(0), itertools.count(counting.SEED)
    cases = list(itertools.product((2, 5, 10, 30, 60), (100, 250, 600), (2, 3)))
    for r, n, m in common.progress(cases, "shapes"):
        tables = [("cut", counting.one_cluster(next(seeds), n, r, s).X) for s in counting.SHAPES]
        for apart in (6, 8, 10) * 2:
            tables.append(("apart", npica.simulate(next(seeds), n, r, m, separation=apart).X))
        config = npica.Config(n_sources=r)
        rows += [(kind, r, doubted(npica.fit(key, X, m, config))) for kind, X in tables]
    table = pd.DataFrame(rows, columns=["clusters", "columns", "doubted"])
    return table.pivot_table("doubted", "clusters", "columns", margins=True)


def by_seeds(data: Labelled) -> dict[str, bool]:
    X = data.X - np.median(data.X, axis=0)
    results = [npica.fit(jax.random.key(seed), X, data.m) for seed in range(3)]
    pairs = itertools.combinations([npica.predict(r.state, X) for r in results], 2)
    agree = np.mean([ari(*two) for two in pairs]) > AGREEING
    return {"seeds agree": bool(agree), "doubted": doubted(results[0])}


def main() -> None:
    _, groups = common.groups(argparse.ArgumentParser(description=__doc__), [], most_rows=1000)
    sets = [data for each in groups.values() for data in each]
    if not sets:
        common.show("The share of fits doubted", simulated())
        return
    table = pd.DataFrame(map(by_seeds, common.progress(sets, "sets")), [data.name for data in sets])
    common.show("Each set", table)
    common.show("Sets", pd.crosstab(table["seeds agree"], table["doubted"]))


if __name__ == "__main__":
    main()
