"""Steps 3 and 4 for one component, given its memberships. The caller vmaps over components."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import density, entropy, grid
from .batching import inverse, log_det, whole_batch
from .config import Config
from .entropy import Candidate
from .fastica import fastica
from .rows import Rows
from .state import Columns, Marginals, Search, State
from .whitening import inverse_root, project, symmetrise

# With no warm start, ICA is allowed at least this many passes.
_FIRST_PASSES = 20


class Component(NamedTuple):
    """The fields of `State` that Steps 3 and 4 renew."""

    unmixing: Array
    bandwidths: Array
    centres: Array
    scales: Array
    marginals: Marginals
    search: Search


def split(state: State) -> Component:
    return Component(*(getattr(state, name) for name in Component._fields))


def kernel_widths(bandwidths: Array, scales: Array, config: Config) -> Array:
    """Bandwidths in grid units: (r,), or a scalar where the settings make them all equal."""
    differ = config._recipe.kernel == "chosen" if config.bandwidth is None else config.ica == "none"
    return bandwidths / scales if differ else bandwidths[0] / scales[0]


def update(
    rows: Rows,
    p: Array,
    old: Component,
    mass: Array,
    mean: Array,
    covariance: Array,
    columns: Columns,
    *,
    config: Config,
    first: bool,
) -> tuple[Component, Array]:
    """The new component, and whether it is singular. `covariance` is in `old`'s grid units."""
    recipe = config._recipe
    anchored = recipe.guarded and not first
    centre = old.centres if anchored else mean
    before = old.unmixing / old.scales[:, None]
    frozen = recipe.smoothed and not first
    scales, whitener, singular = _whiten(old, covariance, columns, config, first, frozen)

    if frozen:
        bandwidths = old.bandwidths
    elif config.bandwidth is None:
        bandwidths = density.paper_bandwidth(mass) * scales
    else:
        bandwidths = jnp.full_like(scales, config.bandwidth)
    evaluate = _estimator(
        rows, p, centre, kernel_widths(bandwidths, scales, config), columns, config
    )

    passes = max(config.ica_max_iter, _FIRST_PASSES) if first else config.ica_max_iter
    monotone = recipe.kernel == "rule"
    if config.ica == "fastica" or (config.ica == "entropy" and first and monotone):
        best = evaluate(fastica(rows, p, mean, whitener, columns.active, config, passes))
        best = entropy.better(best, evaluate(before)) if anchored else best
    elif config.ica == "entropy" and not (first or monotone):
        # The last iteration's densities are guide enough, which saves a pass over the rows.
        best = Candidate(whitener, old.marginals, old.bandwidths, jnp.zeros_like(mass))
    else:
        best = evaluate(before if anchored else whitener)

    def variances(transform: Array) -> Array:
        change = transform @ inverse(before)
        return jnp.where(
            columns.active, jnp.maximum((change @ covariance * change).sum(1), 1e-6), 1
        )

    search = old.search
    if config.ica == "entropy":
        best, search = entropy.minimise(
            rows,
            p,
            centre,
            best,
            search,
            evaluate,
            variances=variances if anchored else None,
            monotone=monotone,
            active=columns.active,
            passes=passes,
            tol=config.ica_tol,
        )
    if recipe.kernel == "chosen" and config.bandwidth is None:
        bandwidths = best.widths * scales
    unmixing = old.unmixing if config.ica == "none" else best.transform
    return Component(unmixing, bandwidths, centre, scales, best.marginals, search), singular


def _whiten(
    old: Component, covariance: Array, columns: Columns, config: Config, first: bool, frozen: bool
) -> tuple[Array, Array, Array]:
    """The grid's scales, a whitening transform near the old one, and whether none exists."""
    active, strict = columns.active, config._recipe.covariance == "sample"
    eps = jnp.finfo(covariance.dtype).eps
    if config.ica == "none":
        spread = old.scales * jnp.sqrt(
            jnp.where(active, jnp.maximum(jnp.diagonal(covariance), 0), 1)
        )
        scales = old.scales if frozen else jnp.hypot(spread, config.bandwidth or 0.0)
        whitener, singular = jnp.diag(1 / scales), jnp.bool_(False)
    else:
        root, singular = inverse_root(covariance, active)
        scales, whitener = old.scales, root @ old.unmixing
        if first:
            # The symmetric whitener: of raw columns as in the paper, else of standardised ones,
            # so that neither their units nor their order matters.
            whitener = symmetrise(
                whitener, jnp.ones_like(scales) if strict else columns.scale, active
            )
    # A collapse may also come by degrees, until the sources are all rounding error.
    singular |= 100 * eps * jnp.abs(whitener * columns.scale[None]).max() > 1
    return scales, whitener, singular & strict


def _estimator(
    rows: Rows, p: Array, centre: Array, widths: Array, columns: Columns, config: Config
) -> Callable[[Array], Candidate]:
    """Step 4 as a function of the transform."""
    size, chosen = config.grid_size, config._recipe.kernel == "chosen"
    cross_validate = chosen and config.bandwidth is None
    smooth = density.smoother(widths, size)
    bin_rows = whole_batch(functools.partial(grid.bin_rows, size=size))

    def evaluate(transform: Array) -> Candidate:
        bins, drop = rows.sum(lambda x, w, p: bin_rows(project(transform, centre, x), w * p), p)
        if cross_validate:
            blur = jnp.linalg.norm(transform * columns.floor[None], axis=1)
            return Candidate(
                transform, *density.chosen(bins, blur, columns.active), jnp.zeros_like(drop)
            )
        marginals = density.plain(bins, smooth, density.HEAVY_ROWS if chosen else 0)
        entropies = (drop - (bins * marginals.guide).sum()) / bins[0].sum()
        criterion = entropies - log_det(transform * columns.scale[None])
        return Candidate(transform, marginals, jnp.broadcast_to(widths, centre.shape), criterion)

    return evaluate
