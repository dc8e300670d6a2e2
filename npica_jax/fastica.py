"""Step 3c for one component: weighted symmetric FastICA."""

import jax.numpy as jnp
from jax import Array, lax

from .config import Config
from .rows import Rows
from .whitening import nearest_rotation, project


def _contrast(s: Array, config: Config) -> tuple[Array, Array]:
    """g(s) and g'(s)."""
    if config.nonlinearity == "tanh":
        g = jnp.tanh(config.alpha * s)
        return g, config.alpha * (1 - g * g)
    bell = jnp.exp(-s * s / 2)
    return s * bell, (1 - s * s) * bell


def fastica(
    rows: Rows, p: Array, mean: Array, whitener: Array, active: Array, config: Config, passes: int
) -> Array:
    """Rotate `whitener`, which is also the warm start, into an unmixing matrix."""
    tol = max(config.ica_tol, 4 * float(jnp.finfo(mean.dtype).eps))

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rotation, _, count = carry
        unmixing = rotation @ whitener

        def expectations(x: Array, w: Array, p: Array) -> tuple[Array, Array]:
            s = project(unmixing, mean, x)
            g, slope = _contrast(s, config)
            return (g * (w * p)[None]) @ s.T, slope @ (w * p)

        products, slopes = rows.sum(expectations, p)
        # Projecting the product, not the factor, stops rounding errors from piling up.
        new = nearest_rotation((products - jnp.diag(slopes)) @ rotation, active)
        # A row may flip its sign at every pass.
        change = jnp.abs(jnp.abs((new * rotation).sum(1)) - 1).max()
        return new, change, count + 1

    start = jnp.eye(len(mean), dtype=mean.dtype), jnp.full((), jnp.inf, mean.dtype), jnp.int32(0)
    return lax.while_loop(lambda c: (c[1] > tol) & (c[2] < passes), rotate, start)[0] @ whitener
