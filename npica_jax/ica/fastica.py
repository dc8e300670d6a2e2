"""Step 3c as published: weighted symmetric FastICA."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..component import Component
from ..runtime.linalg import nearest_rotation, project

# Weights of the odd and even terms in Hyvarinen's approximation of negentropy.
_ODD, _EVEN = 36 / (8 * 3**0.5 - 9), 24 / (16 * 3**0.5 - 27)
_LEAST_TOL = 4  # in rounding errors: the cosine of no turn at all can be this far from one


class Term(NamedTuple):
    """One term of a contrast, at each source's values."""

    g: Float[Array, "r k"]
    slope: Float[Array, "r k"]
    weight: Float[Array, "r k"] | float = 1.0  # its mean weights the term


class _Pass(NamedTuple):
    rotation: Float[Array, "r r"]
    turn: Float[Array, ""]  # 1 - cos of the largest turn in the last pass
    n_iter: Int[Array, ""]


def unmix(c: Component) -> Float[Array, "r r"]:
    def tanh(s: Float[Array, "r k"]) -> list[Term]:
        g = jnp.tanh(c.config.alpha * s)
        return [Term(g, c.config.alpha * (1 - g * g))]

    return rotate(c, tanh if c.config.nonlinearity == "tanh" else _gauss)


def _gauss(s: Float[Array, "r k"]) -> list[Term]:
    bell = jnp.exp(-s * s / 2)
    return [Term(s * bell, (1 - s * s) * bell)]


def negentropy(s: Float[Array, "r k"]) -> list[Term]:
    """A contrast with an odd term too, so that it sees skewness."""
    bell = jnp.exp(-s * s / 2)
    g, slope = s * bell, (1 - s * s) * bell
    return [Term(g, slope, _EVEN * (0.5**0.5 - bell)), Term(slope, (s * s - 3) * g, _ODD * g)]


def rotate(
    c: Component, contrast: Callable[[Float[Array, "r k"]], list[Term]]
) -> Float[Array, "r r"]:
    """Rotate the whitener, which is also the warm start, to a fixed point of `contrast`."""
    whitener, dtype = c.unmixing, c.unmixing.dtype
    tol = max(c.config.ica_tol, _LEAST_TOL * float(jnp.finfo(dtype).eps))

    def again(last: _Pass) -> _Pass:
        unmixing = last.rotation @ whitener

        def expectations(
            x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]
        ) -> list[tuple[Float[Array, "r r"], Float[Array, " r"]]]:
            s, shares = project(unmixing, c.mean, x), w * p / c.mass
            return [
                (
                    (g * shares[None]) @ s.T - jnp.diag(slope @ shares),
                    jnp.broadcast_to(weight, s.shape) @ shares,
                )
                for g, slope, weight in contrast(s)
            ]

        terms = c.rows.sum(expectations, c.memberships)
        update = sum(weight[:, None] * term for term, weight in terms)
        # Projecting the product, not the factor, stops rounding errors from piling up.
        rotation = nearest_rotation(update @ last.rotation, c.columns.active)
        # A row may flip its sign at every pass.
        turn = jnp.abs(jnp.abs((rotation * last.rotation).sum(1)) - 1).max()
        return _Pass(rotation, turn, last.n_iter + 1)

    first = _Pass(jnp.eye(len(whitener), dtype=dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))
    final = lax.while_loop(
        lambda last: (last.turn > tol) & (last.n_iter < c.config.ica_max_iter), again, first
    )
    return final.rotation @ whitener
