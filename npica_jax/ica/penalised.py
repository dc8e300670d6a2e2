"""Steps 3c and 4 of the default: one guarded move on a component's penalised majoriser.

A candidate is a matrix and a place on the grid, with the densities that fit them best. So the
matrix is judged by its densities, and the two are kept or refused together.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..component import FEWEST_OBSERVED, Component
from ..densities import blocks, grid, kernels, shrunk
from ..runtime.linalg import TINY, inverse, log_det, restrict, whole_batch
from ..runtime.trees import choose
from . import newton, penalty, whitening

# The share of a Newton step to take grows after a success and shrinks after a refusal. Below the
# least, the matrix rests for a step while the densities alone are renewed, which cannot fail.
_ACCEPTED, _REFUSED, _LEAST_SIZE = 1.5, 1 / 3, 0.03
_CONVEXITY = 1.1  # a pair of Gaussian sources has a singular Hessian, and is lifted by this much
_LONGEST_SHIFT = 0.3  # in deviations, like the longest turn
_LEAST_INFORMATION = 1e-3  # of a source whose rows all tie


class _Sums(NamedTuple):
    """Over a component's rows. psi is minus the slope of log N_h q at the source v."""

    psi: Float[Array, " r"]
    psi_squared: Float[Array, " r"]
    v_squared: Float[Array, " r"]
    psi_v: Float[Array, "r r"]


class _Pass(NamedTuple):
    moving: dict[str, Any]  # fields of the component
    turn: Float[Array, ""]
    n_iter: Int[Array, ""]


def _criterion(c: Component) -> Float[Array, ""]:
    """The component's part of the majoriser."""
    likelihood = c.fit + c.mass * log_det(c.to_grid * c.columns.scale[None])
    if c.observed is not None:
        likelihood += (c.observed - c.mass) @ jnp.log(jnp.diagonal(c.to_grid) * c.columns.scale)
    return penalty.charge(c.penalty, c.to_grid, c.marginals, c.columns) - likelihood / c.n_rows


def _refitted(c: Component) -> Component:
    """The component with the best densities for its matrix."""
    c, drop = kernels.binned(c)
    smooth = shrunk.kernel(c.bandwidths / c.scale, c.config)
    log_density = shrunk.estimate(c.bins, c.penalty.reference_share * c.n_rows, smooth)
    logs, active = shrunk.reference(c.config.grid_size, c.mass.dtype)[0], c.columns.active[:, None]
    marginals = jnp.where(active, shrunk.log_smoothed(log_density, smooth), logs[None])
    return c._replace(
        log_density=jnp.where(active, log_density, logs[None]),
        marginals=marginals,
        fit=(c.bins * marginals).sum() - drop,
    )


def _sums(c: Component) -> _Sums:
    """Gross outliers are left out, lest the step turn an axis onto one."""
    # The interpolant's own slope jumps at each node, which would make the iteration chaotic.
    place, tables = c.placer(), -grid.slopes(c.marginals)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]) -> _Sums:
        v, seen = place(x)
        v = jnp.clip(v, -grid.REACH, grid.REACH)
        w = w * p * whitening.discounts(v, c.columns.active, c.n_rows)
        psi = whole_batch(grid.interpolate)(tables, v)
        psi, v = (psi, v) if seen is None else (psi * seen, v * seen)
        return _Sums(psi @ w, psi * psi @ w, v * v @ w, psi * w[None] @ v.T)

    sums = c.rows.sum(block, c.memberships)
    if c.config.blocks is None:
        return sums
    *each, diagonal = (blocks.pooled(a, c.config) for a in (*sums[:3], jnp.diagonal(sums.psi_v)))
    return _Sums._make([*each, jnp.diag(diagonal)])


def _newton(c: Component, sums: _Sums) -> tuple[Component, Float[Array, ""]]:
    """Move by `step_size` of a Newton step, whose Hessian is the one at independence.

    Also returns 1 - cos of the largest turn.
    """
    active, eye = c.columns.active, jnp.eye(len(c.scale), dtype=c.mass.dtype)
    root = (c.to_grid * c.columns.scale[None]) @ c.penalty.root
    mass = c.mass if c.observed is None else c.observed
    made_up, rows = c.n_rows * root @ root.T, (mass + c.n_rows * c.penalty.share).reshape(-1, 1)
    gradient = (sums.psi_v + made_up) / rows - eye
    information = sums.psi_squared / (mass + TINY) + _LEAST_INFORMATION
    own = (jnp.outer(information, sums.v_squared) + jnp.diagonal(made_up)[None]) / rows
    lifted = own * jnp.maximum(_CONVEXITY * lax.rsqrt(own * own.T + TINY), 1)
    mixing = (gradient.T - lifted.T * gradient) / (lifted * lifted.T - 1)
    # A fixed bandwidth fixes the sources' scale too.
    stretch = -gradient / (own + 1) if c.config.bandwidth is None else 0
    step = jnp.where(eye > 0, stretch, 0 if c.config.ica == "none" else mixing)
    step, length = newton.capped(restrict(step, active, 0))
    step, turn = c.step_size * step, (c.step_size * length) ** 2 / 2
    shift = jnp.clip(sums.psi / (mass + TINY) / information, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    shift = shift if c.observed is None else jnp.where(mass < FEWEST_OBSERVED, 0, shift)
    change = eye + step + step @ step / 2
    offset = change @ (c.offset - c.step_size * jnp.where(active, shift, 0))
    return c._replace(unmixing=c.scale[:, None] * (change @ c.to_grid), offset=offset), turn


def _improve(c: Component) -> tuple[Component, Float[Array, ""]]:
    moved, turn = _newton(c, _sums(c))
    proposal = _refitted(moved)
    resting = c.step_size == 0
    accepted = resting | (_criterion(proposal) <= _criterion(c))
    size = jnp.minimum(c.step_size * jnp.where(accepted, _ACCEPTED, _REFUSED), 1)
    size = jnp.where(resting, _LEAST_SIZE / _REFUSED, jnp.where(size < _LEAST_SIZE, 0, size))
    return _either(accepted, proposal, c)._replace(step_size=size), turn


_MOVED = "unmixing", "scale", "centre", "offset", "log_density", "marginals", "fit"


def _either(condition: Array, a: Component, b: Component) -> Component:
    return a._replace(**{k: choose(condition, getattr(a, k), getattr(b, k)) for k in _MOVED})


def _as_it_was(c: Component) -> Component:
    return c._replace(
        unmixing=c.scale[:, None] * c.previous.to_grid,
        centre=c.previous.mean,
        offset=c.previous.origin,
    )


def as_reference(c: Component) -> Component:
    """At the start, leave the densities for the warm-up to fit."""
    logs = shrunk.reference(c.config.grid_size, c.mass.dtype)[0]
    log_density = jnp.broadcast_to(logs, c.log_density.shape)
    return c._replace(log_density=log_density)


def descend(c: Component) -> Component:
    """Entropy ICA from the last matrix, or with `ica="none"` a change of scale alone."""
    c = _as_it_was(c)
    if c.config.ica_max_iter == 1:
        return _improve(c)[0]

    def again(last: _Pass) -> _Pass:
        old = c._replace(**last.moving)
        new, turn = _improve(old)
        return _Pass({name: getattr(new, name) for name in last.moving}, turn, last.n_iter + 1)

    moving = {name: getattr(c, name) for name in (*_MOVED, "step_size")}
    final = lax.while_loop(
        lambda last: (last.turn > c.config.ica_tol) & (last.n_iter < c.config.ica_max_iter),
        again,
        _Pass(moving, jnp.full((), jnp.inf, c.mass.dtype), jnp.int32(0)),
    )
    return c._replace(**final.moving)


def if_no_worse(c: Component) -> Component:
    """Take the matrix that another kind of ICA has found, unless the last one is better."""
    new, old = _refitted(c), _refitted(_as_it_was(c))
    return _either(_criterion(new) <= _criterion(old), new, old)


def standardise(c: Component) -> Component:
    """Restate the fit so that its sources have mean zero and variance one under their densities.

    Nothing moves on the grid.
    """
    active, to_grid, log_density = c.columns.active, c.to_grid, grid.normalised(c.log_density)
    means, variances = grid.moments(log_density)
    away = jnp.where(active, means - c.offset, 0)
    mean = c.centre + c.columns.scale * (inverse(to_grid * c.columns.scale[None]) @ away)
    if c.config.ica == "none":
        scale, unmixing = 1 / jnp.diagonal(to_grid), jnp.eye(len(mean), dtype=mean.dtype)
    else:
        scale = lax.rsqrt(variances) if c.config.bandwidth is None else c.scale
        unmixing = scale[:, None] * to_grid
    return c._replace(
        mean=mean,
        unmixing=unmixing,
        scale=scale,
        bandwidths=c.bandwidths if c.config.bandwidth else c.bandwidths / c.scale * scale,
        log_density=log_density,
    )
