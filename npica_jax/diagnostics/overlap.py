"""How far the components overlap."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.compiling import on_rows
from ..runtime.linalg import TINY
from ..runtime.rows import Rows


@on_rows()
def misassigned(rows: Rows) -> Float[Array, " m"]:
    """By the rows' responsibilities, the share of each component that is assigned to another."""
    p = rows.posterior
    lost = jnp.where(p.argmax(1)[:, None] == jnp.arange(p.shape[1])[None], 0, p)
    lost, mass = rows.total((rows.weights @ lost, rows.weights @ p))
    return lost / (mass + TINY)
