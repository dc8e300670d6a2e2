"""Rules for a rotation, for bandwidths and for densities: the built-in ones, and the user's.

A user's rule sees plain arrays: all of a component's rows, or one density.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import keeps_directions
from ..runtime.linalg import project, restrict, svd
from ..state import Component
from . import fastica, grid, ics
from .e_step import Members
from .kernels import NEGLIGIBLE_SHARE, Table

# A source changes sign only if that gains this many nats a row. Under a symmetric rule, rounding
# alone must not change it.
_CLEARLY_BETTER = 1e-3
_ROTATIONS = {"fastica": fastica.rotation, "ics": ics.rotation}
_RESULTS = {
    "ica": "a matrix (r, r)",
    "bandwidth": "one bandwidth for each source, (r,)",
    "density": "a value at each node, (G,)",
}

# Takes the members, their mean and a whitener. Returns a rotation of the whitened sources.
Rule = Callable[[Members, Float[Array, " r"], Float[Array, "r r"]], Float[Array, "r r"]]


def rotated(members: Members, c: Component, rule: Rule | None = None) -> Component:
    """Rotate a whitened component by a rule. By default it is the one that `config.ica` gives."""
    if rule is None:
        ica = members.config.ica
        rule = _users_rotation if callable(ica) else _ROTATIONS[ica]
    rotation = restrict(rule(members, c.mean, c.to_grid), members.columns.active)
    return c._replace(unmixing=c.scale[:, None] * (rotation @ c.to_grid))


def _users_rotation(
    members: Members, mean: Float[Array, " r"], whitener: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """The rule's matrix, or infinity if it is singular, so that it is refused or the step fails."""
    sources, weights, _ = _gathered(members, mean, whitener)
    found = _checked(members, "ica", whitener.shape)(sources, weights)
    finite = jnp.where(jnp.isfinite(found).all(), found, 0)
    values = svd(restrict(finite, members.columns.active))[1]
    regular = values[-1] > len(found) * jnp.finfo(found.dtype).eps * values[0]
    return jnp.where(regular, found, jnp.inf)


def bandwidths(
    members: Members, mean: Float[Array, " r"], unmixing: Float[Array, "r r"]
) -> Float[Array, " r"]:
    """The rule's bandwidths. One that is not positive becomes infinite, so that the step fails."""
    sources, weights, missing = _gathered(members, mean, unmixing)
    rule = _checked(members, "bandwidth", mean.shape)
    if members.observed is None:
        found = rule(sources, weights)
    else:  # each column's bandwidth comes from the rows that hold a value of it
        found = jnp.diagonal(
            jax.lax.map(lambda g: rule(sources, jnp.where(g, 0, weights)), missing.T)
        )
    return jnp.where(found > 0, found, jnp.inf)


def densities(members: Members, log_density: Table, scale: Float[Array, " r"]) -> Table:
    """The densities that the rule returns for these, or NaN where it returns no valid density.

    The rule's nodes are centred on each density's mean, with `scale` source units in a grid unit.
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
    """Like `densities`, but each source takes the sign that the rule fits better.

    Also returns which signs changed. A rule may be skewed, and small rotations would never reach a
    source's other sign.
    """
    if keeps_directions(members.config):
        return densities(members, log_density, scale), jnp.zeros(len(scale), bool)
    both = jnp.stack([log_density, log_density[:, ::-1]])
    found = jax.vmap(lambda logs: densities(members, logs, scale))(both)
    fits = (jnp.exp(both) * found) @ grid.quadrature(both.shape[-1]).astype(both.dtype)
    turned = fits[1] > fits[0] + _CLEARLY_BETTER
    return jnp.where(turned[:, None], found[1], found[0]), turned


def _gathered(
    members: Members, mean: Float[Array, " r"], unmixing: Float[Array, "r r"]
) -> tuple[Array, Array, Array]:
    """The sources (n, r), their weights and the mask of missing values, from every device."""
    rows = members.rows
    missing = jnp.isnan(rows.X)
    # A row of weight zero may hold anything, which the rule should not have to guard against.
    X = jnp.where(missing | (rows.weights == 0)[:, None], mean[None], rows.X)
    found = project(unmixing, mean, X.T).T, rows.weights * members.responsibilities, missing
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
