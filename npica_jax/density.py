"""Step 4 for one component: from binned sources to kernel estimates of their densities."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import grid
from .state import Marginals

# Keeps logs finite, and moves the objective by far less than its rounding error.
NEGLIGIBLE_SHARE = 1e-20
# The default mixes a heavy-tailed density into each marginal: at least this many rows' worth,
# and one of these shares if cross-validation prefers it.
HEAVY_ROWS = 2.0
HEAVY_SHARES = (0.0, 0.15, 0.6)
# The bandwidths that cross-validation chooses among. The first gives a Gaussian.
LADDER = np.array([1, 0.8, 0.62, 0.47, 0.35, 0.26, 0.19, 0.13, 0.08])


def paper_bandwidth(mass: Array) -> Array:
    return 0.5 * mass**-0.2


def _kernel(size: int, width: Any, pull: Any, xp: Any, dtype: Any) -> tuple[Any, Any]:
    """Bells (G, G), row g centred on `pull` times node g, and their integrals (G,)."""
    v, gap, area = (xp.asarray(f(size), dtype) for f in (grid.nodes, grid.spacing, grid.quadrature))
    # Binning has already added gap**2 / 6 of variance, and no kernel is narrower than its cell.
    variance = xp.maximum(width**2 - (pull * gap) ** 2 / 6, (0.6 * gap) ** 2)
    exponent = (v[None] - pull * v[:, None]) ** 2 * (0.5 / variance)[:, None]
    bells = xp.where(exponent < 70, xp.exp(-xp.minimum(exponent, 70)), 0)
    return bells, bells @ area


def _heavy(size: int, dtype: Any) -> Array:
    """Student's t density with three degrees of freedom and unit variance, at the nodes."""
    density = (1 + grid.nodes(size) ** 2) ** -2
    return jnp.asarray(density / (density @ grid.quadrature(size)), dtype)


def _normalised(log_density: Array) -> Array:
    """Shift node values so that their interpolant integrates to one."""
    return log_density - jnp.log(grid.cell_masses(log_density).sum(1, keepdims=True))


def smoother(widths: Array, size: int) -> Callable[[Array, bool], Array]:
    """S_h on tables (r, G), or its adjoint. `widths` is (r,), or a scalar that all share."""

    area = jnp.asarray(grid.quadrature(size), widths.dtype)

    def apply(kernel: tuple[Array, Array], tables: Array, adjoint: bool) -> Array:
        # Scaling the tables, not the G x G matrix, saves two passes over it.
        bells, integrals = kernel
        before, after = (
            a.reshape((1,) * (tables.ndim - 1) + (size,)) for a in (1 / integrals, area)
        )
        return (tables * after) @ bells.T * before if adjoint else (tables * before) @ bells * after

    build = functools.partial(_kernel, size, pull=1, xp=jnp, dtype=widths.dtype)
    if widths.ndim == 0:
        return functools.partial(apply, build(widths))
    return lambda tables, adjoint: lax.map(
        lambda each: apply(build(each[0]), each[1], adjoint), (widths, tables)
    )


def log_smoothed(log_density: Array, widths: Array) -> Array:
    """log N_h q at the nodes, for tables (r, G) of log q."""
    size = log_density.shape[-1]
    area = jnp.asarray(grid.quadrature(size), log_density.dtype)
    on_nodes = log_density - jnp.log(jnp.exp(log_density) @ area)[:, None]
    return smoother(widths, size)(on_nodes, True)


def plain(bins: Array, smooth: Callable[[Array, bool], Array], heavy_rows: float) -> Marginals:
    """The paper's kernel estimate, which is also Proposition 1's minimiser."""
    size, dtype = bins.shape[-1], bins.dtype
    area = jnp.asarray(grid.quadrature(size), dtype)
    mass = bins.sum(1, keepdims=True)
    share = jnp.maximum(heavy_rows / (mass + heavy_rows), NEGLIGIBLE_SHARE)
    q = (1 - share) * smooth(bins / mass, False) / area[None] + share * _heavy(size, dtype)[None]
    log_q = jnp.log(q)
    information = (q * grid.slopes(log_q) ** 2) @ area
    return Marginals(_normalised(log_q), smooth(log_q, True), information, jnp.zeros((), dtype))


def student(freedom: Array, size: int) -> Marginals:
    """One Student's t marginal of unit scale, for a start."""
    squares = jnp.asarray(grid.nodes(size) ** 2, freedom.dtype)[None]
    table = _normalised(-(freedom + 1) / 2 * jnp.log1p(squares / freedom))
    return Marginals(table, table, jnp.ones(1, freedom.dtype), jnp.zeros_like(freedom))


def _ladder(size: int, xp: Any, dtype: Any) -> tuple[Any, Any]:
    """Each rung's kernel as densities (G, rungs, G), and what a node gives itself (rungs, G)."""
    rungs = (_kernel(size, h, (1 - h * h) ** 0.5, xp, dtype) for h in LADDER.tolist())
    kernels = [bells / integrals[:, None] for bells, integrals in rungs]
    return xp.stack(kernels, 1), xp.stack([xp.diagonal(k) for k in kernels])


def chosen(bins: Array, blur: Array, active: Array) -> tuple[Marginals, Array]:
    """Variance-corrected estimates, and their bandwidths, by leave-one-out cross-validation.

    Sources are pulled in by sqrt(1 - h**2) before smoothing, so h = 1 is a standard Gaussian.
    The rungs are averaged by their likelihoods rather than picked, so the estimate moves
    continuously with the memberships. `blur` (r,) is each source's rounding error.
    """
    size, dtype = bins.shape[-1], bins.dtype
    # As constants the kernels cost nothing per step, but large ones would swamp the compiler.
    kernels, own = _ladder(size, np if size <= 512 else jnp, dtype)
    ladder = jnp.asarray(LADDER, dtype)[None]
    mass, rank = bins[0].sum(), active.sum(dtype=dtype)
    heavy = _heavy(size, dtype)[None]
    counts = jnp.tensordot(bins, kernels, 1)  # (r, rungs, G)

    # Each rung is tried with each share of the heavy-tailed density: fit is (r, rungs, shares).
    tails = jnp.maximum(jnp.asarray(HEAVY_SHARES, dtype), HEAVY_ROWS / (mass + HEAVY_ROWS))
    others = jnp.maximum(counts - own[None], 0) / jnp.maximum(mass - 1, 1)
    left_out = (
        others[:, :, None] + jnp.expand_dims(tails, (0, 1, 3)) * (heavy[None] - others)[:, :, None]
    )
    fit = jnp.einsum("khsg,kg->khs", jnp.log(left_out), bins)
    # A source earns a non-Gaussian shape only by paying for the direction it was sought in.
    fit -= jnp.where(ladder < 1, rank - 1, 0)[..., None]
    # Ties would drive the bandwidth to zero, so rungs below a floor are priced out smoothly.
    narrowest = jnp.minimum(jnp.maximum(0.6 * mass**-0.2, 3**0.5 * blur), 1)
    below = jnp.maximum(jnp.log(narrowest[:, None] / ladder), 0)
    odds = jax.nn.softmax(fit - 30 * (mass + 1) * below[..., None] ** 2, axis=(1, 2))
    shares = odds.sum(2)
    widths = jnp.where(active, (shares * ladder).sum(1), 1)
    # An ignored column gets one density in all components, whatever their sizes.
    tail = jnp.where(active, odds.sum(1) @ tails, 1)[:, None]

    # Far out, a lone row gets no kernel: it would hold the row in any component that brushed it.
    # In a large component one row's kernel is too low to do that, and tails need it to grow.
    ramp = jnp.clip(jnp.abs(jnp.asarray(grid.nodes(size), dtype)) - 3, 0, 1) / (
        1 + (mass / 250) ** 4
    )
    counts = jnp.maximum(counts - (own * ramp[None])[None], 0)

    def blend(shares: Array) -> Array:
        return jnp.log((1 - tail) * (shares[..., None] * counts).sum(1) / mass + tail * heavy)

    log_q = _normalised(blend(shares))
    optimism = jnp.where(active, (bins * log_q).sum(1) - (odds * fit).sum((1, 2)), 0).sum()

    # A Gaussian gives rotations no gradient, so ICA climbs an estimate that keeps some shape,
    # though little where the rows are so few that a search would find shapes in noise.
    fine = jnp.maximum(1.2 * mass**-0.2, 2 * jnp.sqrt(rank / mass))
    pilot = jnp.minimum(widths, jnp.maximum(fine, narrowest))
    guide = blend(jax.nn.softmax(-((jnp.log(pilot[:, None] / ladder) / 0.15) ** 2), axis=1))
    information = (bins * grid.slopes(guide) ** 2).sum(1) / mass
    return Marginals(log_q, guide, information, optimism), widths
