"""How far the components overlap."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime.compiling import on_rows
from ..runtime.linalg import TINY
from ..runtime.rows import Rows


@on_rows(per_row=1)
def misassigned(rows: Rows, p: Float[Array, "n m"]) -> Float[Array, " m"]:
    """The share of each component's responsibilities `p` that is in rows assigned to another."""
    lost = jnp.where(p.argmax(1)[:, None] == jnp.arange(p.shape[1])[None], 0, p)
    lost, mass = rows.total((rows.weights @ lost, rows.weights @ p))
    return lost / (mass + TINY)
