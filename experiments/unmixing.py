"""Each value of `Config.ica` under the paper preset: accuracy on simulations, and speed."""

import jax
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import npica_jax as npica

from . import common, simulations
from .peers import seconds

TRIALS, N, R = 20, 4000, 3
FAMILIES = {"distinct kurtoses": ["laplace", "uniform", "gaussian"], "equal": ["uniform"] * R}


def trial(seed: int, families: list[str], ica: str) -> dict[str, float]:
    """On two components, each with one source of each family."""
    truth = simulations.truth(seed, R, 2, 4, [families] * 2)
    for_rows, for_start = jax.random.split(jax.random.key(seed))
    X, labels = npica.sample(for_rows, truth, N)
    first = npica.init(for_start, X, 2, npica.Config.paper(ica=ica))
    state = npica.align(npica.run(first, X).state, truth)
    return {
        "ARI": adjusted_rand_score(labels, npica.predict(state, X)),
        "Amari": float(jax.vmap(npica.amari_distance)(state.unmixing, truth.mixing).mean()),
        "step (ms)": 1e3 * seconds(lambda: jax.block_until_ready(npica.step(first, X)), 5),
    }


def main() -> None:
    rows = {
        (name, ica): pd.DataFrame([trial(seed, families, ica) for seed in range(TRIALS)])
        .agg(["mean", "sem"])
        .unstack()
        for name, families in FAMILIES.items()
        for ica in ("fastica", "ics")
    }
    common.show(f"{TRIALS} mixtures, n = {N}, r = {R}", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
