"""Gaps in the start's EM, at the cost of a few more passes rather than a factorisation per row.

Conjugate gradients carry each component's conditional means on from one iteration to the next. A
row's gaps are taken to be independent given the rest, which is exact where it has only one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..runtime.linalg import TINY
from ..runtime.rows import Rows

_PASSES = 3


class Guess(NamedTuple):
    gaps: Float[Array, "r n"]  # one at each
    rows: Float[Array, "m r n"]  # as each component completes them
    variances: Float[Array, "m r"]  # of each column, given all the others


def first(rows: Rows, memberships: Float[Array, "m n"], gaps: Bool[Array, "r n"]) -> Guess:
    """From the observed means and variances. The rows hold zero in their gaps."""
    members, z, ones = memberships * rows.weights[None], rows.X, gaps.astype(rows.X.dtype)
    mass, sums, squares = rows.total((members @ (1 - ones.T), members @ z, members @ z**2))
    means = sums / (mass + TINY)
    # A component that has not seen a column takes the whole column's variance, which is one.
    variances = (jnp.maximum(squares - means * sums, 0) + 1) / (mass + 1)
    return Guess(ones, z.T[None] + ones[None] * means[..., None], variances)


def refine(
    guess: Guess, means: Float[Array, "m r 1"], whiteners: Float[Array, "m r r"]
) -> tuple[Guess, Float[Array, "m n"]]:
    """A better guess, and what its gaps add to the log densities."""
    variances = 1 / (whiteners**2).sum(1)
    gaps, precisions = guess.gaps[None], whiteners.mT @ whiteners

    def descend(_: Any, carry: tuple) -> tuple:
        rows, residual, direction, last = carry
        scaled = residual * variances[..., None]
        size = (residual * scaled).sum(1, keepdims=True)
        direction = scaled + size / (last + TINY) * direction
        image = gaps * (precisions @ direction)
        curvature = (direction * image).sum(1, keepdims=True)
        length = jnp.where(curvature > TINY, size / curvature, 0)
        return rows + length * direction, residual - length * image, direction, size

    residual = gaps * (precisions @ (means - guess.rows))
    start = guess.rows, residual, jnp.zeros_like(residual), jnp.ones_like(residual[:, :1])
    rows = lax.fori_loop(0, _PASSES, descend, start)[0]
    return Guess(guess.gaps, rows, variances), jnp.log(variances) @ guess.gaps / 2
