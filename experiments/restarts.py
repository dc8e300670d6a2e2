"""When restarts pay: one fit, the best of several, and their consensus.

"one" is the mean over the restarts. The Brier score is the mean squared distance of a row's
memberships from its class, after matching clusters to classes, so lower is better.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score as ari

import npica_jax as npica

from . import common
from .datasets import Labelled


def brier(labels: np.ndarray, memberships: np.ndarray) -> float:
    classes = np.eye(memberships.shape[1])[labels]
    order = linear_sum_assignment(classes.T @ memberships, maximize=True)[1]
    return ((memberships[:, order] - classes) ** 2).sum(1).mean()


def score(data: Labelled, count: int) -> dict[tuple[str, str], float]:
    X = data.X - np.median(data.X, axis=0)
    results = [npica.fit(jax.random.key(seed), X, data.m) for seed in range(count)]
    found = {
        "one": [npica.predict_proba(result.state, X) for result in results],
        "best": [npica.predict_proba(npica.best(results).state, X)],
        "consensus": [npica.consensus(results, X)],
    }
    row = {}
    for name, each in found.items():
        row["ARI", name] = np.mean([ari(data.labels, np.argmax(p, 1)) for p in np.array(each)])
        row["Brier score", name] = np.mean([brier(data.labels, p) for p in np.array(each)])
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restarts", type=int, default=6)
    args, groups = common.groups(parser, ["overlapping_2", "overlapping_4", "overlapping_three"])
    for title, sets in groups.items():
        rows = {data.name: score(data, args.restarts) for data in common.progress(sets, title)}
        table = pd.DataFrame(rows).T
        for measure in table.columns.unique(0):
            common.paired(f"{title}: {measure}", table[measure], "one")


if __name__ == "__main__":
    main()
