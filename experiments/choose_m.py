"""How often `select_n_components` and GaussianMixture's BIC find the true number of components."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from npica_jax import plot

from . import common

CANDIDATES = range(1, 6)
TRIALS = 20


def main(out: Path) -> None:
    rows = []
    for seed in range(TRIALS):
        m, r = 1 + seed % 4, 3
        X = npica.simulate(
            seed, 800, r, m, separation=8, sources=["exponential", "t3", "laplace"]
        ).X
        found = npica.select_n_components(jax.random.key(seed), X, CANDIDATES)
        bic = [GaussianMixture(k, n_init=3, random_state=seed).fit(X).bic(X) for k in CANDIDATES]
        rows.append(
            {"r": r, "true": m, "ours": found.n_components, "BIC": CANDIDATES[np.argmin(bic)]}
        )
    table = pd.DataFrame(rows)
    common.show("Chosen number of components", table)
    common.show(
        "Share correct", table[["ours", "BIC"]].eq(table["true"], axis=0).mean().to_frame().T
    )
    common.save(plot.scores(found).figure, out / "choose_m.png")


if __name__ == "__main__":
    main(common.parser(__doc__).parse_args().out)
