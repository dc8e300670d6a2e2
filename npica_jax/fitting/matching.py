"""Putting one fit's components and sources in the order, and with the signs, of another's."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..runtime.linalg import inverse
from ..state import Densities, State


def _assignment(likeness: Float[Array, "a a"]) -> Int[Array, " a"]:
    """For each row its own column, so that their summed likeness is greatest."""
    import optax  # slow to import

    rows, columns = optax.assignment.hungarian_algorithm(-jnp.nan_to_num(likeness))
    return jnp.zeros_like(columns).at[rows].set(columns)


def matched(
    state: State, to: State, shared_rows: Float[Array, "m m"]
) -> tuple[State, Float[Array, "m r"]]:
    """`state` rearranged, and each source's correlation with its match.

    `shared_rows[i, j]` is the membership that component i of `to` shares with j of `state`.
    """
    parts = state.weights, state.means, state.unmixing, state.bandwidths, state.densities
    order = _assignment(shared_rows)
    weights, means, unmixing, bandwidths, densities = jax.tree.map(lambda a: a[order], parts)
    scale = to.columns.scale[None, None]
    loadings = (unmixing * scale) @ inverse(to.unmixing * scale)
    cosines = (loadings / jnp.linalg.norm(loadings, axis=2, keepdims=True)).mT
    ranks = jax.vmap(_assignment)(jnp.abs(cosines))
    cosines = jnp.take_along_axis(cosines, ranks[..., None], 2)[..., 0]
    unmixing, bandwidths, (tables, origin, units) = jax.tree.map(
        lambda a: jax.vmap(lambda own, rank: own[rank])(a, ranks), (unmixing, bandwidths, densities)
    )
    signs = jnp.where(cosines < 0, -1, 1).astype(cosines.dtype)
    # The grid is symmetric, so a source's sign turns its table round.
    tables = jnp.where(signs[..., None] < 0, tables[..., ::-1], tables)
    return dataclasses.replace(
        state,
        weights=weights,
        means=means,
        unmixing=signs[..., None] * unmixing,
        bandwidths=bandwidths,
        densities=Densities(tables, signs * origin, units),
    ), jnp.abs(cosines)
