"""Sequential Monte Carlo, for a row whose importance sample has collapsed onto a few draws.

The draws go from their proposal to the conditional density through powers of the ratio of the two.
At each power they are reweighted and resampled, and then take a Metropolis move along each source's
axis as projected on the flat. Rows are taken one at a time, so the others pay nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..constants import FIT_DRAWS
from ..densities import grid
from ..runtime import control
from ..runtime.rows import Rows
from ..state import Component, State, components
from . import draws
from .draws import Draws, Flat
from .terms import log_factors

# Rows with fewer missing values than the first number are never tempered, and so stay smooth in x.
# The second is for steps, whose bias is slight until then.
_FEWEST_MISSING, FEWEST_IN_STEPS = 3, 5
_COLLAPSED = 0.35  # a sample has collapsed if its effective size is below this share of it
_KEPT = 0.8  # each new power keeps this share of the effective size
_ROUNDS = 2  # of moves at each power; a round takes two sources for each missing value, or all
_LAST = 3  # resampling leaves families of similar draws, so the last moves are this many times more
_RISES = 2.0 ** -np.arange(0, 24, 0.25)  # the rises that are tried, as shares of what remains
_MOST_POWERS = 100  # after this many, the rest of the way is taken at once
# A component is ignored if it trails a row's best by this many nats, plus one for each gap.
_NEGLIGIBLE = 8
_QUANTILES = 1024  # a source is drawn afresh from among this many
_LEAST_SHARE = 1e-6  # a source with less of its axis in the flat is fixed by the observed values
_SHORTEST = 0.05  # the steps of a random walk range from this length to forty times it


class _Cloud(NamedTuple):
    sources: Float[Array, "r D 1"]
    logs: Float[Array, "D 1"]  # of the target
    proposal: Float[Array, "D 1"]


def sample(
    rows: Rows,
    x: Float[Array, "r k"],
    state: State,
    tables: Float[Array, "m r G"],
    count: int = FIT_DRAWS,
) -> Draws:
    """Every component's draws for a block of these rows, with `tables` as its log densities."""
    each, scale = components(state)._replace(log_density=tables), state.columns.scale
    drawn, flats = jax.vmap(lambda c: draws.draw(x, rows.max_missing, scale, c, count))(each)
    fewest = _FEWEST_MISSING if count > FIT_DRAWS else FEWEST_IN_STEPS
    if rows.max_missing < fewest or not rows.tempers:
        return drawn
    return _repaired(each, flats, drawn, lax.stop_gradient(log_factors(state)), x, fewest)


def _repaired(
    each: Component, flats: Any, drawn: Draws, factors: Array, x: Float[Array, "r k"], fewest: int
) -> Draws:
    """The draws, with a new sample wherever one has collapsed and matters."""
    terms = lax.stop_gradient(drawn.logs + drawn.log_weights)
    joint, count = factors[:, None] + jax.nn.logsumexp(terms, 1), terms.shape[1]
    wanted = (_effective(terms, 1) < _COLLAPSED) & (flats.size >= fewest)
    wanted &= joint > joint.max(0, keepdims=True) - _NEGLIGIBLE - flats.size.astype(joint.dtype)

    def tempered() -> Draws:
        fixed, listed = lax.stop_gradient((each, flats)), jnp.flatnonzero(wanted, size=wanted.size)
        seeds = draws.scrambled(x)
        tables = jax.vmap(lambda c: draws.quantiles(c, _QUANTILES))(fixed[0])

        def one(i: Int[Array, ""], so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            (sources, integrals), (j, k) = so_far, jnp.divmod(listed[i], x.shape[1])
            c, flat, own = jax.tree.map(lambda a: a[j], (*fixed, tables))
            flat = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, k, 1, -1), flat)
            new, integral = _temper(c, flat, own, sources[j, ..., k, None], seeds[k])
            return sources.at[j, ..., k].set(new[..., 0]), integrals.at[j, k].set(integral)

        first = lax.stop_gradient(drawn.sources), jnp.zeros(joint.shape, joint.dtype)
        sources, integrals = control.fori_loop(wanted.sum(), one, first)
        # The draws are held at their places on the flat as it moves. That gives the derivatives.
        places = jnp.einsum("jsak,jadk->jsdk", fixed[1].axes, sources)
        moved = flats.nearest[:, :, None] + jnp.einsum("jsak,jsdk->jadk", flats.axes, places)
        logs = jax.vmap(draws.each_log)(each, moved).sum(1)
        level = integrals - flats.log_area - math.log(count)
        new = Draws(moved, logs, level[:, None] - lax.stop_gradient(logs))
        marks = wanted[:, None, None], wanted[:, None], wanted[:, None]
        return Draws(*map(jnp.where, marks, new, drawn))

    return control.cond(wanted.any(), tempered, lambda: drawn)


def _effective(log_weights: Array, axis: int) -> Array:
    """The effective sample size, as a share of the sample."""
    return 1 / (log_weights.shape[axis] * (jax.nn.softmax(log_weights, axis) ** 2).sum(axis))


def _temper(
    c: Component,
    flat: Flat,
    quantiles: Float[Array, "r quantiles"],
    sources: Float[Array, "r D 1"],
    seed: UInt32[Array, ""],
) -> tuple[Float[Array, "r D 1"], Float[Array, ""]]:
    """One row's draws from its conditional density, and the log of its integral over the flat."""
    (r, count, _), dtype = sources.shape, sources.dtype
    projection = flat.axes[..., 0].T @ flat.axes[..., 0]
    moves = jnp.diagonal(projection) > _LEAST_SHARE
    movable, n_movable = jnp.flatnonzero(moves, size=r), moves.sum()
    n_moves = _ROUNDS * jnp.minimum(n_movable, 2 * flat.size[0])

    def cloud_at(sources: Float[Array, "r D 1"]) -> _Cloud:
        return _Cloud(sources, *draws.densities(c, flat, sources))

    def uniforms(stage: Int[Array, ""], move: Any) -> Float[Array, "3 D 1"]:
        """Hashes take a fraction of the time of `jax.random`, to compile and to run."""
        key = draws.mixed(draws.mixed(seed + jnp.uint32(stage)) + jnp.uint32(move))
        bits = draws.mixed(draws.mixed(jnp.arange(3 * count, dtype=np.uint32)) + key)
        return (((bits >> 9).astype(dtype) + 0.5) / 2**23).reshape(3, count, 1)

    def again(last: tuple) -> tuple:
        cloud, power, integral, stage = last
        ratios = (cloud.logs - cloud.proposal)[:, 0]
        rises = (1 - power) * jnp.asarray(_RISES, dtype)
        enough = _effective(rises[:, None] * ratios[None], 1) > _KEPT
        enough |= stage >= _MOST_POWERS
        best = enough.at[-1].set(True).argmax()
        rise, power = rises[best], jnp.where(best == 0, 1, power + rises[best])
        integral += jax.nn.logsumexp(rise * ratios) - math.log(count)
        # Systematic resampling.
        marks = (jnp.arange(count, dtype=dtype) + uniforms(stage, 0)[0, 0, 0]) / count
        upto = jnp.cumsum(jax.nn.softmax(rise * ratios))
        kept = jnp.minimum(jnp.searchsorted(upto, marks, method="compare_all"), count - 1)
        cloud = jax.tree.map(lambda a: a[..., kept, :], cloud)

        def move(i: Int[Array, ""], old: _Cloud) -> _Cloud:
            """Half of the draws take one source afresh from its density. The others take a step."""
            k, (which, u, luck) = movable[(stage * n_moves + i) % n_movable], uniforms(stage, i + 1)
            afresh, axis = which < 0.5, projection[k] / projection[k, k]
            step = _SHORTEST * 40 ** (2 * which - 1) * (4 * u - 2) * jnp.sqrt(projection[k, k])
            value = old.sources[k]
            target = jnp.where(afresh, quantiles[k, (u * _QUANTILES).astype("i4")], value + step)
            new = cloud_at(old.sources + axis[:, None, None] * (target - value)[None])
            on_grid = jnp.stack([value, target]) / c.scale[k] + c.origin[k]
            back, forth = grid.interpolate(c.log_density[k], on_grid.ravel()).reshape(2, count, 1)
            gain = power * (new.logs - old.logs) + (1 - power) * (new.proposal - old.proposal)
            accepted = jnp.log(luck) < gain + jnp.where(afresh, back - forth, 0)
            return jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(accepted, a.shape), a, b), new, old
            )

        length = jnp.where(power < 1, 1, _LAST) * n_moves
        return control.fori_loop(length, move, cloud), power, integral, stage + 1

    zero = jnp.zeros((), dtype)
    first = cloud_at(sources), zero, zero, jnp.int32(0)
    cloud, _, integral, _ = control.while_loop(lambda last: last[1] < 1, again, first)
    return cloud.sources, integral
