"""Importance sampling of a row's missing values, under one component.

As the missing values vary, the row's sources range over an affine subspace. The draws follow a
Student's t distribution on that subspace. They are centred on its point nearest the origin, which
would be the conditional mean if the sources were Gaussian. They come from a fixed set of Sobol'
points, so no random key is needed.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..runtime import control
from ..runtime.linalg import TINY, project

_FREEDOM = 8  # tails heavy enough for most sources, at little cost for Gaussian ones
# Rows use different points from a pool of this size, or their draws would form bumps in the kernel
# estimates.
_POOL = 4096
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over the unit interval


class Points(NamedTuple):
    """Standard draws for a block of rows, which all components share."""

    slots: Bool[Array, "slots r k"]  # slot i marks a row's i-th missing value, if it has one
    z: Float[Array, "slots D k"]  # of unit variance
    log_weights: Float[Array, "D k"]  # each point's weight: 1 / (D * its density)


class Draws(NamedTuple):
    sources: Float[Array, "r D k"]
    log_weights: Float[Array, "D k"]  # each draw's weight in the integral, in standard units


@functools.cache
def _sobol(slots: int, count: int) -> Float[np.ndarray, "slots count"]:
    """Points of a multivariate t distribution, each coordinate conditional on those before it.

    A row with a single missing value therefore gets evenly spaced quantiles.
    """
    from scipy import stats  # slow to import

    cells = (stats.qmc.Sobol(slots, scramble=False).random(count).T * count).astype(int)
    # Without this digital shift, the first point would be the most extreme in every coordinate.
    shifts = (np.arange(1, slots + 1) * _GOLDEN % 1 * count).astype(int)
    freedom = _FREEDOM + np.arange(slots)[:, None]
    t = stats.t.ppf(((cells ^ shifts[:, None]) + 0.5) / count, freedom) / np.sqrt(freedom)
    return t * np.sqrt((_FREEDOM - 2) * np.cumprod(1 + t**2, 0) / (1 + t**2))


def points(x: Float[Array, "r k"], slots: int, count: int, shared: bool) -> Points:
    """`count` points for each row. If `shared`, all get the same, so results are smooth in x."""
    missing = jnp.isnan(x)
    order = jnp.where(missing, jnp.cumsum(missing, 0), 0)
    marks = order[None] == jnp.arange(1, slots + 1)[:, None, None]
    pool = jnp.asarray(_sobol(slots, count if shared else _POOL), x.dtype)
    if shared:
        z = pool[..., None]
    else:
        turn = (scrambled(x) % (_POOL // count)).astype(jnp.int32)
        z = pool.reshape(slots, -1, count).mT[..., turn]
    z, size, nu = jnp.where(marks.any(1)[:, None], z, 0), missing.sum(0), _FREEDOM
    constants = [
        math.lgamma((nu + g) / 2) - math.lgamma(nu / 2) - g / 2 * math.log((nu - 2) * math.pi)
        for g in range(slots + 1)
    ]
    falls = (nu + size.astype(x.dtype))[None] / 2 * jnp.log1p((z * z).sum(0) / (nu - 2))
    return Points(marks, z, falls - jnp.asarray(constants, x.dtype)[size][None] - math.log(count))


def draw(
    at: Points,
    x: Float[Array, "r k"],
    scale: Float[Array, " r"],
    mean: Float[Array, " r"],
    unmixing: Float[Array, "r r"],
) -> Draws:
    """The draws for one component, whose sources have about unit variance.

    `scale` holds the columns' standard deviations.
    """
    used, slots = at.slots.any(1), jnp.arange(len(at.slots))

    # This is Gram-Schmidt on all rows at once. Unlike the normal equations, it copes with collinear
    # columns.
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

    axes = jnp.einsum("ac,sck->sak", unmixing * scale[None], at.slots.astype(x.dtype))
    start = axes, project(unmixing, mean, jnp.where(jnp.isnan(x), mean[:, None], x)), 0 * axes[0, 0]
    axes, nearest, log_area = control.fori_loop(len(slots), orthogonalise, start)
    # As under a t distribution, a row whose observed values are far out gets wider draws.
    size = used.sum(0, dtype=x.dtype)
    width = jnp.sqrt((_FREEDOM - 2 + (nearest**2).sum(0)) / (_FREEDOM - 2 + len(x) - size))

    def move(sources: Float[Array, "r D k"], slot: tuple) -> tuple:
        return sources + slot[0][:, None] * slot[1][None], None

    # Written as one reduction, the sum over the slots would not vectorise.
    centres = jnp.broadcast_to(nearest[:, None], (len(x), *at.z.shape[1:]))
    sources, _ = lax.scan(move, centres, (axes * width[None, None], at.z), unroll=4)
    return Draws(sources, at.log_weights + (size * jnp.log(width) - log_area)[None])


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
