"""How often `check_independence` rejects at the 5% level, for true models and for false ones."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import npica_jax as npica
from experiments import common

SIZES = {(100, 2): 108, (1000, 3): 180, (1000, 8): 60, (10_000, 3): 36, (100_000, 3): 24}
KINDS = "plain", "rounded to 0.2", "rounded to 0.5", "weighted"


@jax.jit
def checked(X: Any, weights: Any) -> Any:
    state = npica.fit(jax.random.key(0), X, 2, sample_weight=weights).state
    return npica.check_independence(state, X, weights)


def true_models() -> Iterator[dict[str, Any]]:
    shapes = itertools.chain(*([shape] * count for shape, count in SIZES.items()))
    cases = itertools.cycle(itertools.product(KINDS, (6, 3, 2)))
    for seed, ((n, r), (kind, apart)) in enumerate(zip(shapes, cases, strict=False)):
        X, rng = npica.simulate(seed, n, r, 2, separation=apart).X, np.random.default_rng(seed)
        if kind.startswith("rounded"):
            X = np.round(X / (step := float(kind.split()[-1]))) * step
        weights = rng.integers(1, 4, n) if seed % 2 else rng.exponential(size=n)
        p, dependence, _ = checked(X, weights * 1.0 if kind == "weighted" else np.ones(n))
        found = {"rejected": float(p < 0.05), "dependence": float(dependence)}
        yield {"rows": n, "distance": apart, "kind": kind, **found}


def departure(seed: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Two clusters in three columns, and their labels. Only the second has the curve."""
    rng = np.random.default_rng(seed)
    labels, S = rng.integers(0, 2, 1000), rng.normal(size=(1000, 3))
    if kind == "a shared scale":
        S *= rng.lognormal(0, 0.4, (1000, 1))
    else:
        S[:, 1] += labels * (S[:, 0] ** 2 - 1) / 2
    return S @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) + 7 * labels[:, None], labels


def main() -> None:
    table = pd.DataFrame(common.progress(true_models(), "true models"))
    measures = ["rejected", "dependence"]
    common.show(f"{len(table)} true models", table[measures].agg(["mean", "sem"]))
    for by in ("rows", "distance", "kind"):
        common.show(f"By {by}", table.groupby(by)[measures].mean())
    for kind in ("a curve", "a shared scale"):
        found = [checked(departure(1000 + seed, kind)[0], np.ones(1000)) for seed in range(50)]
        rows = [(float(p < 0.05), float(dependence)) for p, dependence, _ in found]
        common.show(f"With {kind}", pd.DataFrame(rows, columns=measures).agg(["mean", "sem"]))


if __name__ == "__main__":
    main()
