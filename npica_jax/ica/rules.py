"""Calling a user's rules, which see plain arrays: all of a component's rows, or one density."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..densities import Table, grid
from ..densities.kernels import NEGLIGIBLE_SHARE
from ..e_step.expectation import Members
from ..runtime.linalg import project, restrict, svd

_CLEARLY_BETTER = 1e-3  # nats a row: under a symmetric rule, rounding must not change a sign
_RESULTS = {
    "ica": "a matrix (r, r)",
    "bandwidth": "one bandwidth for each source, (r,)",
    "density": "a value at each node, (G,)",
}


def rotation(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """Infinite if the rule's is singular, so that a guard refuses it or else the step fails."""
    sources, weights, _ = _gathered(members, mean, whitener)
    found = _checked(members, "ica", whitener.shape)(sources, weights)
    finite = jnp.where(jnp.isfinite(found).all(), found, 0)
    values = svd(restrict(finite, members.columns.active))[1]
    regular = values[-1] > len(found) * jnp.finfo(found.dtype).eps * values[0]
    return jnp.where(regular, found, jnp.inf)


def bandwidths(
    members: Members, mean: Float[Array, " r"], unmixing: Float[Array, "r r"]
) -> Float[Array, " r"]:
    """Infinity in place of one that is not positive, so that the step fails."""
    sources, weights, gaps = _gathered(members, mean, unmixing)
    rule = _checked(members, "bandwidth", mean.shape)
    if members.observed is None:
        found = rule(sources, weights)
    else:  # each column's bandwidth comes from the rows that hold a value of it
        found = jnp.diagonal(jax.lax.map(lambda g: rule(sources, jnp.where(g, 0, weights)), gaps.T))
    return jnp.where(found > 0, found, jnp.inf)


def densities(members: Members, log_density: Table, scale: Float[Array, " r"]) -> Table:
    """What the rule makes of these densities; NaN where that is no density.

    Its nodes are about each density's mean, with `scale` source units to each of the grid's.
    """
    size, dtype = log_density.shape[-1], log_density.dtype
    nodes = jnp.asarray(grid.nodes(size), dtype)[None] - grid.moments(log_density)[0][:, None]
    rule = jax.vmap(_checked(members, "density", (size,)))
    found = rule(nodes * scale[:, None], jnp.exp(log_density) / scale[:, None])
    # A trace of the estimate keeps the logs finite where the rule gives zero.
    logs = jnp.log(found / found.max(1, keepdims=True))
    logs = jnp.logaddexp(logs, log_density + math.log(NEGLIGIBLE_SHARE))
    logs = jnp.where((found >= 0).all(1, keepdims=True), grid.normalised(logs), jnp.nan)
    return jnp.where(members.columns.active[:, None], logs, log_density)


def oriented(
    members: Members, log_density: Table, scale: Float[Array, " r"]
) -> tuple[Table, Bool[Array, " r"]]:
    """`densities`, with each source in the sign that the rule fits better; and which changed sign.

    A rule may be skewed, and no rotation by small steps would find a source's other sign.
    """
    if members.config.ica in ("none", "fixed"):  # these sources keep their directions
        return densities(members, log_density, scale), jnp.zeros(len(scale), bool)
    both = jnp.stack([log_density, log_density[:, ::-1]])
    found = jax.vmap(lambda logs: densities(members, logs, scale))(both)
    fits = (jnp.exp(both) * found) @ grid.quadrature(both.shape[-1]).astype(both.dtype)
    turned = fits[1] > fits[0] + _CLEARLY_BETTER
    return jnp.where(turned[:, None], found[1], found[0]), turned


def _gathered(
    members: Members, mean: Float[Array, " r"], unmixing: Float[Array, "r r"]
) -> tuple[Array, Array, Array]:
    """The sources (n, r), the weights and the gaps, from every device."""
    rows = members.rows
    gaps = jnp.isnan(rows.X)
    # A row of weight zero may hold anything, which the rule should not have to guard against.
    X = jnp.where(gaps | (rows.weights == 0)[:, None], mean[None], rows.X)
    found = project(unmixing, mean, X.T).T, rows.weights * members.responsibilities, gaps
    return rows.gathered(found)


def _checked(members: Members, name: str, shape: tuple[int, ...]) -> Callable[..., Array]:
    rule: Any = getattr(members.config, name)

    def call(*arrays: Array) -> Array:
        try:
            found = rule(*arrays)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                f"The {name} rule runs under jit, so it must be written in jax.numpy, with no "
                "Python branch on a value. Call other code through jax.pure_callback."
            ) from error
        if getattr(found, "shape", None) != shape or jnp.iscomplexobj(found):
            what = f"{found.dtype} of shape {found.shape}" if hasattr(found, "shape") else found
            raise ValueError(
                f"The {name} rule must return {_RESULTS[name]}: real numbers of shape {shape}. "
                f"It returned {what}."
            )
        return jnp.asarray(found, arrays[0].dtype)

    return call
