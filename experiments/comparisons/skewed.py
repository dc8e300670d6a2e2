"""`transformation="auto"` against the default, and against a Gaussian mixture on Box-Cox columns.

Each is fitted to three quarters of a table. Held-out log densities are in nats per row and column,
in the columns' own units. The adjusted Rand index is of all the rows.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments import common
from experiments.datasets import Labelled

CONFIGS = {"default": npica.Config(), "auto": npica.Config(transformation="auto")}
SKEWED = 2  # a table has a skewed column if some column's skewness is beyond this


def box_cox(train: np.ndarray, test: np.ndarray, m: int) -> float:
    """The peer's held-out log density. A column that is not positive gets Yeo-Johnson's power."""
    X, n = np.vstack([train, test]), len(train)
    Y, slopes, units = np.empty_like(X), np.empty_like(X), abs(train).mean(0)
    for k, x in enumerate((X / units).T):  # or a large power would overflow
        if x.min() > 0:
            power = stats.boxcox(x[:n])[1]
            Y[:, k], slopes[:, k] = stats.boxcox(x, power), (power - 1) * np.log(x)
        else:
            power = stats.yeojohnson(x[:n])[1]
            Y[:, k] = stats.yeojohnson(x, power)
            slopes[:, k] = (power - 1) * np.sign(x) * np.log1p(abs(x))
    Z = (Y - Y[:n].mean(0)) / Y[:n].std(0)
    model = GaussianMixture(m, reg_covar=0.03, n_init=4, random_state=0).fit(Z[:n])
    return model.score(Z[n:]) + (slopes[n:] - np.log(units * Y[:n].std(0))).sum(1).mean()


def measured(data: Labelled) -> dict[str, float]:
    order = np.random.default_rng(0).permutation(len(data.X))
    train, test = np.split(data.X[order], [3 * len(order) // 4])
    varies = train.std(0) > 0
    train, test, r = train[:, varies], test[:, varies], varies.sum()
    found = {"skewness": abs(stats.skew(train)).max(), "Box-Cox": box_cox(train, test, data.m) / r}
    for name, config in CONFIGS.items():
        result = npica.fit(jax.random.key(0), train, data.m, config)
        found[name] = float(np.mean(np.asarray(npica.log_density(result.state, test)))) / r
        labels = npica.predict(result.state, data.X[:, varies])
        found[f"{name} ARI"] = adjusted_rand_score(data.labels, labels)
        if name == "default":
            cautions = npica.summary(result, X=train).cautions
            found["advised"] = any("would clearly help" in line for line in cautions)
    return found


def main() -> None:
    _, groups = common.groups(argparse.ArgumentParser(description=__doc__), ["held_out"], 1024)
    sets = [data for each in groups.values() for data in each]
    table = pd.DataFrame(map(measured, common.progress(sets, "tables")), [d.name for d in sets])
    common.show("Each table", table)
    densities = table[["auto", "default", "Box-Cox"]]
    for title, kept in {
        "all tables": table.skewness >= 0,
        "tables with a skewed column": table.skewness > SKEWED,
        "tables whose summary advises it": table.advised,
    }.items():
        common.show(f"Held-out density, {title}", common.leads(densities[kept], "auto"))
    common.show("ARI", common.leads(table[["auto ARI", "default ARI"]], "auto ARI"))


if __name__ == "__main__":
    main()
