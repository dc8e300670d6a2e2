"""A few float64 steps of each preset, through the public interface alone.

`python -m tests.recorded` rewrites the record. Do that only when results are meant to change.
"""

import jax
import numpy as np

import npica_jax as npica

from .common import DATA, KEY, PRESETS, SIM, noisy, steps

FILE = DATA / "recorded.npz"


def describe(state):
    X = SIM.X[:30]
    fields = {name: getattr(state, name) for name in ("weights", "means", "unmixing", "bandwidths")}
    return {
        **fields,
        "posterior": npica.predict_proba(state, X),
        "log": npica.log_density(state, X),
    }


def outputs(preset, **settings):
    config, weights = PRESETS[preset](grid_size=256, **settings), 1 + np.arange(300) % 3
    given = npica.init_from(SIM.X, noisy(SIM.labels, 0.2), config, sample_weight=weights)
    result = npica.fit(KEY, SIM.X, 2, config, n_restarts=2, sample_weight=weights)
    parts = {
        "first": describe(given),
        "stepped": describe(steps(given, SIM.X, 3, weights)),
        "fitted": {**describe(result.state), "score": result.score, "n_iter": result.n_iter},
    }
    return {f"{preset}.{part}.{k}": v for part, found in parts.items() for k, v in found.items()}


if __name__ == "__main__":
    with jax.enable_x64(True):
        np.savez(FILE, **{k: v for preset in PRESETS for k, v in outputs(preset).items()})
