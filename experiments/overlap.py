"""How often a fit to two overlapping Gaussians is confidently wrong about new rows.

The Gaussians are two deviations apart, in three columns, and 600 rows are fitted. A fit is
overconfident if its mean largest membership exceeds its accuracy by 0.1.
"""

import jax
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import npica_jax as npica

from . import common

DRAWS, FITTED, NEW = 50, 600, 6000


def trial(seed: int) -> dict[tuple[str, str], float]:
    rng = np.random.default_rng(seed)
    labels = rng.binomial(1, 0.4, FITTED + NEW)
    rows = rng.normal(size=(len(labels), 3)) + np.outer(labels, [2**0.5, 2**0.5, 0])
    X, new = np.split(rows, [FITTED])
    state = npica.fit(jax.random.key(seed), X, 2).state
    found = {"default": np.asarray(npica.predict_proba(state, new))}
    for name, tol in {"GaussianMixture": 1e-3, "the same, tol=1e-6": 1e-6}.items():
        model = GaussianMixture(2, n_init=10, tol=tol, max_iter=5000, random_state=seed)
        found[name] = model.fit(X).predict_proba(new)
    row = {}
    for name, p in found.items():
        accuracy = 1 - npica.error_rate(labels[FITTED:], p.argmax(1))
        row[name, "accuracy"] = accuracy
        row[name, "overconfident"] = float(p.max(1).mean() > accuracy + 0.1)
    return row


if __name__ == "__main__":
    table = pd.DataFrame(map(trial, common.progress(range(DRAWS), "draws")))
    common.show(f"{DRAWS} draws", table.agg(["mean", "sem"]).T)
