"""Each value of `Config.ica` under the paper preset: accuracy on simulations, and speed."""

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import npica_jax as npica

from . import common
from .peers import seconds

TRIALS, N, R = 20, 4000, 3
FAMILIES = {"distinct kurtoses": ["laplace", "uniform", "gaussian"], "equal": ["uniform"] * R}


def mixture(seed: int, families: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, labels and mixing matrices of two components with one source of each family."""
    sim = npica.simulate(seed, N, R, 2, separation=4)
    draws = [npica.simulate(R * seed + k, N, 1, 1, sources=[f]).X for k, f in enumerate(families)]
    S = np.hstack([(draw - draw.mean()) / draw.std() for draw in draws])
    X = np.einsum("iab,ib->ia", sim.mixing[sim.labels], S) + sim.means[sim.labels]
    return X, sim.labels, sim.mixing


def trial(seed: int, families: list[str], ica: str) -> dict[str, float]:
    X, labels, mixing = mixture(seed, families)
    first = npica.init(jax.random.key(seed), X, 2, npica.Config.paper(ica=ica))
    state = npica.run(first, X).state
    predicted = np.asarray(npica.predict(state, X))
    order = slice(None, None, 1 if np.mean(predicted == labels) > 0.5 else -1)
    return {
        "ARI": adjusted_rand_score(labels, predicted),
        "Amari": float(np.mean(list(map(npica.amari_distance, state.unmixing, mixing[order])))),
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
