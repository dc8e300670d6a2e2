"""Step 3c as published: weighted symmetric FastICA."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..runtime import loops
from ..runtime.linalg import TINY, nearest_rotation, project
from .e_step import Members

# Weights of the odd and even terms in Hyvarinen's approximation of negentropy.
_ODD, _EVEN = 36 / (8 * 3**0.5 - 9), 24 / (16 * 3**0.5 - 27)
_LEAST_TOL = 4  # in rounding errors; the cosine of a zero angle can be this far from one
# Between nearly Gaussian sources the iteration may never settle. It is taken to be cycling if two
# passes together change it by less than this share of one pass's change. It is taken to be
# wandering if this many passes bring no smaller change.
_CYCLE, _PATIENCE = 1e-4, 12


class Term(NamedTuple):
    """One term of a contrast, at each source's values."""

    g: Float[Array, "r k"]
    slope: Float[Array, "r k"]
    weight: Float[Array, "r k"] | float = 1.0  # the term is weighted by the mean of this


class _Pass(NamedTuple):
    rotation: Float[Array, "r r"]
    previous: Float[Array, "r r"]
    least_turn: Float[Array, ""]
    least_at: Int[Array, ""]
    done: Bool[Array, ""]
    n_iter: Int[Array, ""]


def rotation(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """FastICA's rotation, with the nonlinearity that the settings name."""
    config = members.config

    def tanh(s: Float[Array, "r k"]) -> list[Term]:
        g = jnp.tanh(config.alpha * s)
        return [Term(g, config.alpha * (1 - g * g))]

    return _fixed_point(members, mean, whitener, tanh if config.nonlinearity == "tanh" else _gauss)


def by_negentropy(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """A first rotation for entropy ICA, from which it avoids most local minima."""
    return _fixed_point(members, mean, whitener, _negentropy)


def _gauss(s: Float[Array, "r k"]) -> list[Term]:
    gaussian = jnp.exp(-s * s / 2)
    return [Term(s * gaussian, (1 - s * s) * gaussian)]


def _negentropy(s: Float[Array, "r k"]) -> list[Term]:
    """A contrast with an odd term too, so that it sees skewness."""
    gaussian = jnp.exp(-s * s / 2)
    g, slope = s * gaussian, (1 - s * s) * gaussian
    return [Term(g, slope, _EVEN * (0.5**0.5 - gaussian)), Term(slope, (s * s - 3) * g, _ODD * g)]


def _fixed_point(
    members: Members,
    mean: Float[Array, " r"],
    whitener: Float[Array, "r r"],
    contrast: Callable[[Float[Array, "r k"]], list[Term]],
) -> Float[Array, "r r"]:
    """The fixed-point iteration. It starts from the identity, so the whitener is its warm start."""
    dtype, passes = whitener.dtype, members.config.ica_max_iter
    tol = max(members.config.ica_tol, _LEAST_TOL * float(jnp.finfo(dtype).eps))

    def again(last: _Pass) -> _Pass:
        unmixing = last.rotation @ whitener

        def expectations(
            x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]
        ) -> list[tuple[Float[Array, "r r"], Float[Array, " r"]]]:
            s, shares = project(unmixing, mean, x), w * p / (members.mass + TINY)
            return [
                (
                    (g * shares[None]) @ s.T - jnp.diag(slope @ shares),
                    jnp.broadcast_to(weight, s.shape) @ shares,
                )
                for g, slope, weight in contrast(s)
            ]

        terms = members.rows.sum(expectations, members.responsibilities)
        update = sum(weight[:, None] * term for term, weight in terms)
        # Projecting the product, not the factor, stops rounding errors from piling up.
        rotation = nearest_rotation(update @ last.rotation, members.columns.active)
        turn, n_iter = _turn(rotation, last.rotation), last.n_iter + 1
        least_at = jnp.where(turn < last.least_turn, n_iter, last.least_at)
        cycling = _turn(rotation, last.previous) < jnp.minimum(tol, _CYCLE * turn)
        # A cycle is left at the point where the full number of passes would have ended.
        futile = (cycling | (n_iter - least_at >= _PATIENCE)) & ((passes - n_iter) % 2 == 0)
        done = ~(turn > tol) | futile | (n_iter >= passes)
        least = jnp.minimum(turn, last.least_turn)
        return _Pass(rotation, last.rotation, least, least_at, done, n_iter)

    eye, zero = jnp.eye(len(whitener), dtype=dtype), jnp.int32(0)
    first = _Pass(eye, eye, jnp.full((), jnp.inf, dtype), zero, jnp.bool_(False), zero)
    if passes == 1:  # with no loop, reverse mode can differentiate it
        return again(first).rotation
    return loops.while_loop(lambda last: ~last.done, again, first).rotation


def _turn(new: Float[Array, "r r"], old: Float[Array, "r r"]) -> Float[Array, ""]:
    """1 - cos of the largest angle between two rotations' rows, ignoring their signs."""
    return jnp.abs(jnp.abs((new * old).sum(1)) - 1).max()
