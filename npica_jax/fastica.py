"""Step 3c for one component: weighted symmetric FastICA."""

import jax.numpy as jnp
from jax import Array, lax

from .config import Config
from .rows import Rows
from .whitening import nearest_rotation, project

# Weights of the odd and even terms in Hyvarinen's approximation of negentropy.
_ODD, _EVEN = 36 / (8 * 3**0.5 - 9), 24 / (16 * 3**0.5 - 27)


def _contrasts(s: Array, config: Config) -> list[tuple[Array, Array, Array | float]]:
    """For each term of the contrast: g(s), g'(s), and a function whose mean weights the term.

    As a proposal for entropy ICA, the contrast has an odd term too, so that it sees skewness.
    """
    if config.ica == "fastica" and config.nonlinearity == "tanh":
        g = jnp.tanh(config.alpha * s)
        return [(g, config.alpha * (1 - g * g), 1.0)]
    bell = jnp.exp(-s * s / 2)
    g, slope = s * bell, (1 - s * s) * bell
    if config.ica == "fastica":
        return [(g, slope, 1.0)]
    return [(g, slope, _EVEN * (0.5**0.5 - bell)), (slope, (s * s - 3) * g, _ODD * g)]


def fastica(
    rows: Rows, p: Array, mean: Array, whitener: Array, active: Array, config: Config, passes: int
) -> Array:
    """Rotate `whitener`, which is also the warm start, into an unmixing matrix."""
    mass = rows.total(rows.weights @ p)
    tol = max(config.ica_tol, 4 * float(jnp.finfo(mean.dtype).eps))

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rotation, _, count = carry
        unmixing = rotation @ whitener

        def expectations(x: Array, w: Array, p: Array) -> list[tuple[Array, Array]]:
            s, shares = project(unmixing, mean, x), w * p / mass
            return [
                (
                    (g * shares[None]) @ s.T - jnp.diag(slope @ shares),
                    jnp.broadcast_to(weight, s.shape) @ shares,
                )
                for g, slope, weight in _contrasts(s, config)
            ]

        terms = rows.sum(expectations, p)
        update = sum(weight[:, None] * term for term, weight in terms)
        # Projecting the product, not the factor, stops rounding errors from piling up.
        new = nearest_rotation(update @ rotation, active)
        # A row may flip its sign at every pass.
        change = jnp.abs(jnp.abs((new * rotation).sum(1)) - 1).max()
        return new, change, count + 1

    start = jnp.eye(len(mean), dtype=mean.dtype), jnp.full((), jnp.inf, mean.dtype), jnp.int32(0)
    return lax.while_loop(lambda c: (c[1] > tol) & (c[2] < passes), rotate, start)[0] @ whitener
