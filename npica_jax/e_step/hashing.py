"""Random-looking numbers that need no key."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32


def scrambled(x: Float[Array, "r k"]) -> UInt32[Array, " k"]:
    """A random-looking number for each row that depends on its values alone.

    So a weight of two is still a repeated row, and neither order nor sharding matters.
    """
    values = jnp.where(jnp.isnan(x), jnp.inf, lax.stop_gradient(x)).astype(jnp.float32)
    salts = np.arange(len(x), dtype=np.uint32)[:, None]
    return mixed(mixed(lax.bitcast_convert_type(values, jnp.uint32) + salts).sum(0, jnp.uint32))


def mixed(bits: UInt32[Array, "*each"]) -> UInt32[Array, "*each"]:
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * np.uint32(0x45D9F3B)
    return bits ^ (bits >> 16)
