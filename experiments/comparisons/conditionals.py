"""How good the conditional draws, means and densities are when many cells of a row are hidden.

The models are known truths of one component. The error of the means is given as a multiple of that
of the Gaussian's conditional means. With --fit, a model is also fitted to incomplete rows.
"""

import argparse
import dataclasses
import time

import jax
import numpy as np
import pandas as pd

import npica_jax as npica
from experiments import common, simulations

KEY, ROWS, DRAWS = jax.random.key(0), 64, 199
CASES = [(1, 1), (1, 8), (2, 8), (4, 8), (10, 20), (28, 32), (32, 32), (8, 64), (32, 64), (60, 64)]


def density_error(hidden: int, r: int) -> float:
    """The mean error in the log density of the observed cells, against an exact value.

    Every source has two Gaussian modes, or only one. The exact density is then a mixture of
    Gaussians, one for each choice of modes, so only ten sources are given two.
    """
    bimodal, A = min(r, 10), npica.simulate(r, 1, r, 1).mixing[0]
    families = [["bimodal"] * bimodal + ["gaussian"] * (r - bimodal)]
    truth = npica.from_parameters(np.ones(1), np.zeros((1, r)), A[None], families)
    X, B = np.asarray(npica.sample(KEY, truth, ROWS)[0], float), A[hidden:]
    modes = 0.9 - 1.8 * (np.arange(2**bimodal)[:, None] >> np.arange(bimodal) & 1)
    covariance = B * np.where(np.arange(r) < bimodal, 0.19, 1) @ B.T
    away = X[:, None, hidden:] - modes @ B[:, :bimodal].T
    logs = -(away @ np.linalg.inv(covariance) * away).sum(2) / 2
    exact = np.logaddexp.reduce(logs, 1) - bimodal * np.log(2)
    exact -= np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    truth = dataclasses.replace(truth, config=npica.Config.paper(missing="marginalise"))
    found = npica.log_density(truth, np.where(np.arange(r) < hidden, np.nan, X))
    return float(np.mean(abs(np.asarray(found) - exact)))


def imputed(hidden: int, r: int) -> dict[str, float]:
    n, truth = max(ROWS, 1024 // hidden), simulations.truth(r, r, 1, 0)
    X, A = np.asarray(npica.sample(KEY, truth, n)[0]), np.asarray(truth.mixing[0], float)
    gaps = np.random.default_rng(r).random((n, r)).argsort(1) < hidden
    rows, C, centred = np.where(gaps, np.nan, X), A @ A.T, X - np.asarray(truth.means)
    errors = np.asarray(npica.impute(truth, rows)) - X
    began = time.perf_counter()
    npica.impute(truth, rows).block_until_ready()
    seconds = time.perf_counter() - began
    gaussian = [
        C[g][:, ~g] @ np.linalg.solve(C[~g][:, ~g], x[~g]) - x[g]
        for x, g in zip(centred, gaps, strict=True)
    ]
    draws = npica.impute(truth, rows, key=KEY, n_draws=DRAWS)
    low, high = np.quantile(np.asarray(draws), [0.05, 0.95], 0, method="weibull")
    return {
        "coverage of 90%": ((low < X) & (high > X))[gaps].mean(),
        "error of the means": np.linalg.norm(errors[gaps]) / np.linalg.norm(gaussian),
        "ms a row": 1000 * seconds / n,
    }


def fitted(seed: int) -> dict[str, float]:
    truth = simulations.truth(seed, 20, 1, 0)
    X, new = np.split(np.asarray(npica.sample(jax.random.key(seed), truth, 4000)[0]), 2)
    halved, row = np.where(np.random.default_rng(seed).random(X.shape) < 0.5, np.nan, X), {}
    for name, rows in {"whole": X, "half missing": halved}.items():
        began = time.perf_counter()
        state = npica.fit(KEY, rows, 1, npica.Config(missing="marginalise")).state
        row[f"seconds, {name}"] = time.perf_counter() - began
        row[f"Amari, {name}"] = float(npica.amari_distance(state.unmixing[0], truth.mixing[0]))
        row[f"log density, {name}"] = float(npica.log_density(state, new).mean())
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", type=int, default=0, metavar="DRAWS")
    count = parser.parse_args().fit
    if count:
        return common.show("2,000 rows of 20 columns", pd.DataFrame(map(fitted, range(count))).T)
    rows = {
        f"{hidden} of {r}": {
            **imputed(hidden, r),
            "error of the log density": density_error(hidden, r),
        }
        for hidden, r in common.progress(CASES, "cases")
    }
    common.show("Hidden cells", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
