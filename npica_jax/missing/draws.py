"""The sampler of a row's missing values, under one component. It begins by importance sampling.

As the missing values vary, the row's sources range over a flat: an affine subspace. Half of the
draws follow a Student's t distribution about its point nearest the origin, which suits sources that
are near Gaussian. For the other half, as many sources as there are missing values are drawn from
their own densities, and determine the rest. That finds rare modes, and is exact for a source that
no observed column shares. All come from a fixed set of Sobol' points, so no random key is needed.

If a row's sample collapses onto a few draws, sequential Monte Carlo takes over. The draws go from
their proposal to the conditional density through powers of the ratio of the two. At each power they
are reweighted and resampled, and then take a Metropolis move along each source's axis as projected
on the flat. Such rows are taken one at a time, so the others pay nothing.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..algorithm import grid
from ..algorithm.e_step import log_factors
from ..runtime import loops
from ..runtime.linalg import TINY, project
from ..runtime.rows import FIT_DRAWS, GOLDEN, Rows
from ..state import Component, State, components

PREDICTION_DRAWS = 256  # the completions of a row in a prediction, where a step takes `FIT_DRAWS`
_FREEDOM = 8  # tails heavy enough for most sources, at little cost for Gaussian ones
# In a step, rows use different points from a pool of this size, or their draws would form bumps in
# the kernel estimates.
_POOL = 2048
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


class Flat(NamedTuple):
    """Where the sources of k rows may lie. Slot i stands for a row's i-th missing value."""

    axes: Float[Array, "slots r k"]  # orthonormal, or zero where a slot is not used
    nearest: Float[Array, "r k"]
    size: Int[Array, " k"]  # the number of missing values
    log_area: Float[Array, " k"]  # of a unit cube of standardised missing values
    width: Float[Array, " k"]  # the standard deviation of the t distribution
    pivots: Bool[Array, "r k"]  # the sources that are drawn from their own densities
    level: Float[Array, " k"]  # what turns those sources' tables into a log density on the flat


class Draws(NamedTuple):
    sources: Float[Array, "... r D k"]
    logs: Float[Array, "... D k"]  # the sum of the tables at the sources
    log_weights: Float[Array, "... D k"]  # each draw's weight in the integral, in standard units


def in_blocks(rows: Rows, m: int, count: int = FIT_DRAWS) -> Rows:
    """The rows, in blocks that leave room for `count` completions in each of m components."""
    return dataclasses.replace(rows, completions=m * count) if rows.draws_missing else rows


def sample(
    rows: Rows,
    x: Float[Array, "r k"],
    state: State,
    tables: Float[Array, "m r G"],
    count: int = FIT_DRAWS,
) -> Draws:
    """Every component's draws for a block of these rows, with `tables` as its log densities."""
    each, scale = components(state)._replace(log_density=tables), state.columns.scale
    drawn, flats = jax.vmap(lambda c: _importance_sample(x, rows.max_missing, scale, c, count))(
        each
    )
    fewest = _FEWEST_MISSING if count > FIT_DRAWS else FEWEST_IN_STEPS
    if rows.max_missing < fewest or not rows.tempers:
        return drawn
    return _repaired(each, flats, drawn, lax.stop_gradient(log_factors(state)), x, fewest)


def _importance_sample(
    x: Float[Array, "r k"],
    slots: int,
    scale: Float[Array, " r"],
    c: Component,
    count: int,
) -> tuple[Draws, Flat]:
    """`count` draws for each row, given the columns' standard deviations.

    With more draws than a step takes, all rows get the same points, so results are smooth in x.
    """
    half, missing = count // 2, jnp.isnan(x)
    pool = half if count > FIT_DRAWS else _POOL
    turn = (scrambled(x) % (pool // half)).astype(jnp.int32) if pool > half else np.zeros(1, int)
    cells, t = (jnp.asarray(a).reshape(slots, -1, half).mT[..., turn] for a in sobol(slots, pool))

    order = jnp.where(missing, jnp.cumsum(missing, 0), 0)
    marks = order[None] == jnp.arange(1, slots + 1)[:, None, None]
    axes = jnp.einsum("ac,sck->sak", c.unmixing * scale[None], marks.astype(x.dtype))
    start = project(c.unmixing, c.mean, jnp.where(missing, c.mean[:, None], x))
    axes, nearest, log_area = _orthonormal(axes, start, marks.any(1))
    along, base, leads, log_slope = _pivoted(axes, nearest, marks.any(1))
    size = missing.sum(0)
    # As under a t distribution, a row whose observed values are far out gets wider draws.
    width = jnp.sqrt(
        (_FREEDOM - 2 + (nearest**2).sum(0)) / (_FREEDOM - 2 + len(x) - size).astype(x.dtype)
    )
    pivots = (leads[:, None] == jnp.arange(len(x))[None, :, None]).any(0)
    units = (_log_masses(c) + jnp.log(c.scale)) @ pivots.astype(x.dtype)
    flat = Flat(axes, nearest, size, log_area, width, pivots, log_slope - units)

    own = quantiles(c, pool).ravel().at[leads[:, None] * pool + cells].get(mode="clip")
    elliptical = _moved(nearest, axes * width[None, None], t.astype(x.dtype), marks.any(1))
    sources = jnp.concatenate([elliptical, _moved(base, along, own, marks.any(1))], 1)
    logs, proposal = densities(c, flat, sources)
    return Draws(sources, logs, -proposal - log_area[None] - math.log(count)), flat


def _log_masses(c: Component) -> Float[Array, " r"]:
    """The tables may be of N_h q, whose penalty for rounding can put them far below one."""
    peaks = lax.stop_gradient(c.log_density.max(1))
    return peaks + jnp.log(grid.cell_masses(c.log_density - peaks[:, None]).sum(1))


def quantiles(c: Component, count: int) -> Float[Array, "r count"]:
    """Evenly spaced quantiles of each source."""
    shares = jnp.asarray((np.arange(count) + 0.5) / count, c.scale.dtype)
    on_grid = jax.vmap(grid.quantile, (0, None))(c.log_density - _log_masses(c)[:, None], shares)
    return (on_grid - c.origin[:, None]) * c.scale[:, None]


def each_log(c: Component, sources: Float[Array, "r D k"]) -> Float[Array, "r D k"]:
    """The component's tables at these sources."""
    on_grid = sources.reshape(len(sources), -1) / c.scale[:, None] + c.origin[:, None]
    return grid.interpolate(c.log_density, on_grid).reshape(sources.shape)


def densities(
    c: Component, flat: Flat, sources: Float[Array, "r D k"]
) -> tuple[Float[Array, "D k"], Float[Array, "D k"]]:
    """The sum of the tables at these points of the flats, and the log density of drawing them."""
    logs, nu, size = each_log(c, sources), _FREEDOM, flat.size.astype(sources.dtype)
    own = jnp.where(flat.pivots[:, None], logs, 0).sum(0) + flat.level[None]

    constants = [
        math.lgamma((nu + g) / 2) - math.lgamma(nu / 2) - g / 2 * math.log((nu - 2) * math.pi)
        for g in range(len(flat.axes) + 1)
    ]
    peak = jnp.asarray(constants, size.dtype)[flat.size] - size * jnp.log(flat.width)
    squares = ((sources - flat.nearest[:, None]) ** 2).sum(0) / flat.width[None] ** 2
    t = peak[None] - (nu + size)[None] / 2 * jnp.log1p(squares / (nu - 2))
    return logs.sum(0), jnp.logaddexp(own, t) - math.log(2)


@functools.cache
def sobol(slots: int, count: int) -> tuple[Int[np.ndarray, "slots count"], np.ndarray]:
    """Sobol' points as the numbers of their cells, and as points of a multivariate t distribution.

    Each coordinate is conditional on those before it, so a row with a single missing value gets
    evenly spaced quantiles.
    """
    from scipy import stats  # slow to import

    cells = (stats.qmc.Sobol(slots, scramble=False).random(count).T * count).astype(np.int32)
    # Without this digital shift, the first point would be the most extreme in every coordinate.
    cells ^= (np.arange(1, slots + 1) * GOLDEN % 1 * count).astype(np.int32)[:, None]
    freedom = _FREEDOM + np.arange(slots)[:, None]
    t = stats.t.ppf((cells + 0.5) / count, freedom) / np.sqrt(freedom)
    return cells, t * np.sqrt((_FREEDOM - 2) * np.cumprod(1 + t**2, 0) / (1 + t**2))


def _orthonormal(axes: Array, point: Array, used: Bool[Array, "slots k"]) -> tuple:
    """Gram-Schmidt on all rows at once. Unlike the normal equations, it copes with collinearity."""
    slots = jnp.arange(len(axes))

    def orthogonalise(i: Int[Array, ""], carry: tuple) -> tuple:
        axes, nearest, log_area = carry
        squared = jnp.where(used[i], (axes[i] ** 2).sum(0) + TINY, 1)
        unit = axes[i] * lax.rsqrt(squared)[None]
        along = jnp.where((slots > i)[:, None], (axes * unit[None]).sum(1), 0)
        return (
            (axes - along[:, None] * unit[None]).at[i].set(unit),
            nearest - unit * (unit * nearest).sum(0)[None],
            log_area + jnp.log(squared) / 2,
        )

    return loops.fori_loop(len(axes), orthogonalise, (axes, point, jnp.zeros_like(point[0])))


def _pivoted(axes: Array, point: Array, used: Bool[Array, "slots k"]) -> tuple:
    """Gauss-Jordan: axes along each of which one source moves, while the other such sources stay.

    Also returns the point where those sources are zero, which they are, and the log determinant.
    """

    def eliminate(i: Int[Array, ""], carry: tuple) -> tuple:
        both, leads, log_slope = carry
        lead = abs(both[i]).argmax(0).astype(jnp.int32)
        entries = jnp.take_along_axis(both, lead[None, None], 1, mode="clip")
        pivot = jnp.where(used[i] & (entries[i, 0] != 0), entries[i, 0], 1)
        unit = both[i] / pivot[None]
        both = (both - entries * unit[None]).at[i].set(unit)
        return both, leads.at[i].set(jnp.where(used[i], lead, -1)), log_slope + jnp.log(abs(pivot))

    first = jnp.vstack([axes, point[None]]), jnp.zeros(used.shape, "i4"), jnp.zeros_like(point[0])
    both, leads, log_slope = loops.fori_loop(len(axes), eliminate, first)
    return both[:-1], both[-1], leads, log_slope


def _moved(
    point: Float[Array, "r k"],
    axes: Float[Array, "slots r k"],
    by: Float[Array, "slots D #k"],
    used: Bool[Array, "slots k"],
) -> Float[Array, "r D k"]:
    """Under jit every column has a slot. If rows lack only two values, the rest are skipped."""

    def move(sources: Float[Array, "r D k"], slot: tuple) -> tuple:
        return sources + slot[0][:, None] * slot[1][None], None

    def along(count: int) -> Float[Array, "r D k"]:
        # Written as one reduction, the sum over the slots would not vectorise.
        centres = jnp.broadcast_to(point[:, None], (len(point), by.shape[1], point.shape[1]))
        return lax.scan(move, centres, (axes[:count], by[:count]), unroll=4)[0]

    if len(axes) <= 4:
        return along(len(axes))
    return loops.cond(used[2].any(), lambda: along(len(axes)), lambda: along(2))


def scrambled(x: Float[Array, "r k"]) -> UInt32[Array, " k"]:
    """A hash of each row's values.

    Since it depends on nothing else, a weight of two is still the same as a repeated row, and
    neither the order of the rows nor their sharding matters.
    """
    values = jnp.where(jnp.isnan(x), jnp.inf, lax.stop_gradient(x)).astype(jnp.float32)
    salts = np.arange(len(x), dtype=np.uint32)[:, None]
    return mixed(mixed(lax.bitcast_convert_type(values, jnp.uint32) + salts).sum(0, jnp.uint32))


def mixed(bits: UInt32[Array, "*each"]) -> UInt32[Array, "*each"]:
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * np.uint32(0x45D9F3B)
    return bits ^ (bits >> 16)


# Tempering.


class _Cloud(NamedTuple):
    sources: Float[Array, "r D 1"]
    logs: Float[Array, "D 1"]  # of the target
    proposal: Float[Array, "D 1"]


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
        seeds = scrambled(x)
        tables = jax.vmap(lambda c: quantiles(c, _QUANTILES))(fixed[0])

        def one(i: Int[Array, ""], so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            (sources, integrals), (j, k) = so_far, jnp.divmod(listed[i], x.shape[1])
            c, flat, own = jax.tree.map(lambda a: a[j], (*fixed, tables))
            flat = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, k, 1, -1), flat)
            new, integral = _temper(c, flat, own, sources[j, ..., k, None], seeds[k])
            return sources.at[j, ..., k].set(new[..., 0]), integrals.at[j, k].set(integral)

        first = lax.stop_gradient(drawn.sources), jnp.zeros(joint.shape, joint.dtype)
        sources, integrals = loops.fori_loop(wanted.sum(), one, first)
        # The draws are held at their places on the flat as it moves. That gives the derivatives.
        places = jnp.einsum("jsak,jadk->jsdk", fixed[1].axes, sources)
        moved = flats.nearest[:, :, None] + jnp.einsum("jsak,jsdk->jadk", flats.axes, places)
        logs = jax.vmap(each_log)(each, moved).sum(1)
        level = integrals - flats.log_area - math.log(count)
        new = Draws(moved, logs, level[:, None] - lax.stop_gradient(logs))
        marks = wanted[:, None, None], wanted[:, None], wanted[:, None]
        return Draws(*map(jnp.where, marks, new, drawn))

    return loops.cond(wanted.any(), tempered, lambda: drawn)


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
        return _Cloud(sources, *densities(c, flat, sources))

    def uniforms(stage: Int[Array, ""], move: Any) -> Float[Array, "3 D 1"]:
        """Hashes take a fraction of the time of `jax.random`, to compile and to run."""
        key = mixed(mixed(seed + jnp.uint32(stage)) + jnp.uint32(move))
        bits = mixed(mixed(jnp.arange(3 * count, dtype=np.uint32)) + key)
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
        return loops.fori_loop(length, move, cloud), power, integral, stage + 1

    zero = jnp.zeros((), dtype)
    first = cloud_at(sources), zero, zero, jnp.int32(0)
    cloud, _, integral, _ = loops.while_loop(lambda last: last[1] < 1, again, first)
    return cloud.sources, integral
