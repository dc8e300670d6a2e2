"""The algorithm as Zhu and Hunter published it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..config import rotates_by_rule, unmixes
from ..runtime.linalg import TINY
from ..state import Component, State
from . import entropy, guard, kernels, rules, whitening
from .e_step import Members
from .guard import Updated
from .kernels import Kde, Table, pooled
from .whitening import Spread

BANDWIDTH_RATE = -0.2  # the best bandwidth falls as this power of the number of rows
_BANDWIDTH_FACTOR = 0.5  # the coefficient in the paper's bandwidth rule
_LEAST_TOL = 2  # in rounding errors: a smaller positive tolerance would never be met
_ENOUGH = 0.999  # one, less the rounding error in a sum of fractions


def log_marginals(state: State) -> Float[Array, "m r G"]:
    """The tables of log q."""
    return state.densities.log_density


def objective(
    state: State, marginals: Float[Array, "m r G"], log_likelihood: Float[Array, ""]
) -> Float[Array, ""]:
    return -log_likelihood


def update(members: Members, c: Component, marginals: Table) -> Updated:
    spread = whitening.centre(members, c, members.sums)  # Step 3a
    c = whitening.whiten(members, c, spread, strict=True)  # Step 3b
    return _from_white(members, c)


def first(members: Members, c: Component, spread: Spread) -> Updated:
    c = whitening.first_whitener(members, c, spread, jnp.ones_like(c.scale), strict=True)
    if members.config.ica == "entropy":
        c = entropy.first_rotation(members, c)
    return _from_white(members, c)


def _from_white(members: Members, c: Component) -> Updated:
    refit, accepted = guard.refit(members, density), jnp.bool_(True)
    # Step 3c. As published, FastICA's rotation is taken as it is.
    if rotates_by_rule(members.config):
        c = rules.rotated(members, c)
    elif members.config.ica == "entropy":
        current = refit(with_bandwidths(members, c))
        best, accepted = entropy.descend(members, current, refit, entropy.rotation)
        c = best.component
    c = refit(with_bandwidths(members, c)).component  # Step 4
    return whitening.unless_collapsed(members, c), accepted


def density(c: Component, of: State | Members) -> Kde:
    return kernels.kde(c.bandwidths / c.scale, of.config)


def bandwidth_rule(n_rows: Float[Array, "*m"]) -> Float[Array, "*m"]:
    """The paper's rule, for a source of unit variance in a component of this many rows."""
    return _BANDWIDTH_FACTOR * (n_rows + TINY) ** BANDWIDTH_RATE


def with_bandwidths(members: Members, c: Component) -> Component:
    """The bandwidths that `config.bandwidth` gives to the component's present sources."""
    given = members.config.bandwidth
    if given is None:
        return c._replace(bandwidths=bandwidth_rule(members.mass) * c.scale)
    if callable(given):
        h = jnp.where(members.unseen, c.scale, rules.bandwidths(members, c.mean, c.unmixing))
        h = pooled(h, members.config)
    else:
        h = jnp.full_like(c.scale, given)
    if unmixes(members.config):
        return c._replace(bandwidths=h)
    # In a column's own units a kernel may be far wider than the data, and the grid must cover it.
    return c._replace(bandwidths=h, scale=jnp.where(members.unseen, c.scale, jnp.hypot(c.scale, h)))


class Evidence(NamedTuple):
    """What the steps so far say of convergence."""

    settled: Float[Array, ""]  # the run has converged when this reaches one
    lowest: Float[Array, ""]  # the lowest objective so far

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.settled > _ENOUGH


def below(
    change: Float[Array, ""], size: Float[Array, ""], tol: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a change is below the tolerance. A tolerance of zero is never met."""
    least = _LEAST_TOL * jnp.finfo(size.dtype).eps * jnp.abs(size)
    return change < jnp.where(tol > 0, jnp.maximum(tol, least), -jnp.inf)


def weights_settle(evidence: Evidence, old: State, new: State) -> Evidence:
    """No weight moves by `tol`."""
    still = below(jnp.abs(new.weights - old.weights).max(), new.weights.max(), new.config.tol)
    return evidence._replace(settled=still.astype(new.weights.dtype))
