"""How fast the errors fall with n, against a known truth.

Each replicate has a truth of its own, which it keeps at every n: two components and three columns,
with `simulate`'s weights, means and matrices, and sources of its five families at random.

- weights: the absolute error of a weight.
- unmixing: Amari's index, averaged over the components.
- densities: the L1 distance from a source's true density, at its true scale, averaged likewise.
- excess: the share of new rows misclassified, less that of the Bayes classifier.

The tables give medians over the replicates, since a few end at the wrong clusters; those are
counted apart. A rate is the slope of the log of the median against log n. Standard errors come
from resampling the replicates.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import npica_jax as npica
from experiments import common, simulations

SIZES = [250 * 2**k for k in range(7)]
SEPARATIONS = {"separate": 5, "overlapping": 2}  # between the means; deviations are about 1
PRESETS = {"default": npica.Config(), "paper": npica.Config.paper()}
PRESETS["smoothed"] = npica.Config.smoothed()
COEFFICIENTS = 0.5, 0.25, 0.9  # the first is the paper's
ERRORS = ["weights", "unmixing", "densities", "excess"]
WRONG = 0.05  # with a larger excess, a fit counts as having found the wrong clusters
NEW_ROWS, POINTS = 20_000, np.linspace(-8, 8, 801)


@functools.partial(jax.jit, static_argnames="n")
def study(keys: jax.Array, truths: npica.State, config: npica.Config, n: int) -> jax.Array:
    """The `ERRORS` of each replicate. The separations and the bandwidths share a program."""

    def replicate(key: jax.Array, truth: npica.State) -> jax.Array:
        for_rows, for_fit, for_new = jax.random.split(key, 3)
        X = npica.sample(jax.random.fold_in(for_rows, n), truth, n)[0]
        state = npica.align(npica.fit(for_fit, X, 2, config).state, truth)
        return errors(state, truth, npica.sample(for_new, truth, NEW_ROWS)[0])

    return jax.lax.map(lambda each: replicate(*each), (keys, truths))


def errors(state: npica.State, truth: npica.State, new: jax.Array) -> jax.Array:
    stretches = jnp.linalg.norm(state.unmixing @ truth.mixing, axis=2)[..., None]
    at = jax.vmap(jax.vmap(lambda u, q: jnp.interp(u, POINTS, q, 0, 0)))
    rescaled = stretches * at(stretches * POINTS, npica.marginal_density(state, POINTS))
    # Averaging the true chances of being right is far less noisy than counting errors.
    chances = npica.predict_proba(truth, new)
    right = jnp.take_along_axis(chances, npica.predict(state, new)[:, None], 1)
    found = [
        abs(state.weights - truth.weights),
        jax.vmap(npica.amari_distance)(state.unmixing, truth.mixing),
        jnp.trapezoid(abs(rescaled - npica.marginal_density(truth, POINTS)), POINTS),
        chances.max(1) - right[:, 0],
    ]
    return jnp.stack([each.mean() for each in found])


def measured(configs: dict[int, npica.Config], separation: float, count: int) -> np.ndarray:
    """The errors (replicates, sizes, errors), given the settings for each size."""
    truths = [simulations.truth(seed, 3, 2, separation) for seed in range(count)]
    batch = jax.tree.map(lambda *each: np.stack(each), *truths)
    keys = jax.random.split(jax.random.key(0), count)
    sizes = common.progress(configs.items(), "sizes")
    return np.stack([study(keys, batch, config, n) for n, config in sizes], 1)


def with_error(statistic: Callable[[np.ndarray], Any], found: np.ndarray, style: str) -> Any:
    """A statistic of the replicates ± its bootstrap standard error, as text."""
    resamples = np.random.default_rng(0).integers(len(found), size=(1000, len(found)))
    spread = np.std([statistic(found[rows]) for rows in resamples], 0)
    return np.vectorize(lambda a, b: f"{a:{style}} ± {b:{style}}")(statistic(found), spread)


def rates(found: np.ndarray) -> np.ndarray:
    """Over all the sizes, and over the largest three."""
    logs = np.log(np.median(found, 0))
    return np.array([np.polyfit(np.log(SIZES[k:]), logs[k:], 1)[0] for k in (0, -3)])


def by_size(count: int) -> None:
    for preset, config in PRESETS.items():
        for name, separation in SEPARATIONS.items():
            found = measured(dict.fromkeys(SIZES, config), separation, count)
            medians = with_error(lambda a: np.median(a, 0), found, ".5f")
            rows = [*SIZES, "rate", f"rate from {SIZES[-3]}"]
            table = pd.DataFrame([*medians, *with_error(rates, found, ".2f")], rows, ERRORS)
            table["wrong clusters"] = [*(~(found[..., -1] <= WRONG)).sum(0), "", ""]
            common.show(f"{preset} preset, {name} clusters, {count} replicates", table)


def by_coefficient(count: int) -> None:
    """The paper preset at a fixed bandwidth: its rule's, for a component of half the rows."""
    sizes = SIZES[::3]

    def configs(coefficient: float) -> dict[int, npica.Config]:
        return {n: npica.Config.paper(bandwidth=coefficient * (n / 2) ** -0.2) for n in sizes}

    def ratio(pairs: np.ndarray) -> np.ndarray:
        return np.divide(*np.median(pairs, 0))

    for name, separation in SEPARATIONS.items():
        papers, *others = (measured(configs(c), separation, count) for c in COEFFICIENTS)
        for coefficient, found in zip(COEFFICIENTS[1:], others, strict=True):
            table = with_error(ratio, np.stack([found, papers], 1), ".2f")
            title = f"{name} clusters: median errors at {coefficient}, over those at 0.5"
            common.show(title, pd.DataFrame(table, sizes, ERRORS))


if __name__ == "__main__":
    parts = {"sizes": by_size, "coefficients": by_coefficient}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--replicates", type=int, default=50)
    args = parser.parse_args()
    for part in args.only:
        parts[part](args.replicates)
