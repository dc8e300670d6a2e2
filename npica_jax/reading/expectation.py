"""Step 1 over all rows, with the sums that Steps 2 and 3 need of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .. import model
from ..component import Expected, completed_rows
from ..densities import grid
from ..ica import whitening
from ..ica.whitening import Moments
from ..runtime.linalg import inverse, project
from ..runtime.rows import Rows
from ..state import State
from . import fallback
from .terms import reader

_CENTRING_ROUNDS = 2  # moments are accurate only about a point near the mean, so these find one
_COMPLETING_ROUNDS = 20  # of EM for Gaussians, where gaps are drawn

Measure = Callable[[Float[Array, "r k"], Float[Array, " k"], State], Moments]


class Held(NamedTuple):
    """Memberships to use in place of Step 1's."""

    memberships: Float[Array, "m n"]
    when: Bool[Array, ""]


def expect(
    rows: Rows, state: State, tables: Float[Array, "m r G"], measure: Measure, held: Held | None
) -> tuple[Float[Array, ""], Expected, Moments]:
    """The summed log normalisers, the memberships, and the sources' moments."""
    read = reader(rows, state, tables, fitting=True)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any, given: Any) -> tuple:
        terms = read(x)
        p, log_total = model.normalise(model.pinned(terms.joint, labels))
        p = jnp.where(held.when, given, p) if held else p
        if terms.shares is not None:
            return (w @ log_total, None, None, None), (p, terms.shares, terms.completed)
        weights = p * w[None]
        moments = jax.vmap(measure, (0, 0, None))(terms.v, weights, state)
        observed = None if terms.seen is None else weights @ terms.seen.T
        return (w @ log_total, (weights * terms.logs).sum(1), moments, observed), (p, None, None)

    summed, each_row = rows.scan(block, rows.labels, held.memberships if held else None)
    (log_likelihood, fit, sums, observed), (p, shares, completed) = summed, each_row
    if completed is not None:
        to, gaps = fallback.observed(rows, p, state), jnp.isnan(rows.X.T)
        p = (p[:, None] * fallback.tilted(shares, completed, gaps, to, state)).reshape(len(p), -1)
        completed = completed.reshape(*state.means.shape, -1).mT

        def one(X: Any, p: Any, to_grid: Any, mean: Any, origin: Any, table: Any) -> tuple:
            def block(x: Float[Array, "r k"], w: Float[Array, " k"], p: Any) -> tuple:
                v = project(to_grid, mean, x)
                logs = grid.interpolate(table, v + origin[:, None]).sum(0)
                return (w * p) @ logs, measure(v, w * p, state)

            return completed_rows(rows, X).sum(block, p)

        frames = state.to_grid, state.means, state.densities.origin
        fit, sums = jax.vmap(one)(completed, p, *frames, tables)
    if observed is not None or state.config.blocks is not None:
        each = jax.vmap(functools.partial(whitening.by_column, config=state.config))
        sums, observed = each(sums, observed)
    return log_likelihood, Expected(p, tables, fit, completed, observed), sums


def mean_log_likelihood(
    rows: Rows, state: State, tables: Float[Array, "m r G"]
) -> Float[Array, ""]:
    """The weighted mean of the log normalisers under `tables`."""
    read = reader(rows, state, tables, fitting=True)

    def block(x: Float[Array, "r k"], w: Float[Array, " k"], labels: Any) -> tuple:
        return w @ model.normalise(model.pinned(read(x).joint, labels))[1], w.sum()

    return jnp.divide(*rows.sum(block, rows.labels))


def first_moments(
    rows: Rows, blank: State, p: Float[Array, "m n"], measure: Measure
) -> tuple[State, Expected, Moments]:
    """Moments under given memberships, and the state in whose coordinates they were taken."""
    tables = blank.densities.log_density
    if rows.gaps or blank.config.blocks is not None:

        def under(at: State) -> tuple[Expected, Moments]:
            return expect(rows, at, tables, measure, Held(p, jnp.bool_(True)))[1:]

        at, rounds = blank, _CENTRING_ROUNDS
        if blank.config.ica != "none":
            at, rounds = _at_the_fallback(rows, blank, p), _COMPLETING_ROUNDS
        at = lax.fori_loop(0, rounds, lambda _, at: whitening.gaussians(under(at)[1], at), at)
        return at, *under(at)

    def recentre(_: Int[Array, ""], last: tuple) -> tuple[Float[Array, "m r"], Moments]:
        means, sums = last
        means = whitening.centre(sums, means, blank.to_grid, blank.columns).means
        at, each = dataclasses.replace(blank, means=means), jax.vmap(measure, (0, 0, None))
        return means, rows.sum(
            lambda x, w, p: each(model.standard_sources(at, x), p * w[None], at), p
        )

    # The first round, on no moments, moves nothing. It spares compiling the pass twice.
    none = (jnp.zeros_like(a) for a in (blank.weights, blank.weights, blank.means, blank.unmixing))
    means, sums = lax.fori_loop(0, 1 + _CENTRING_ROUNDS, recentre, (blank.means, Moments(*none)))
    return dataclasses.replace(blank, means=means), Expected(p, tables, 0 * blank.weights), sums


def _at_the_fallback(rows: Rows, blank: State, p: Float[Array, "m n"]) -> State:
    """EM leaves its start only as fast as cells are observed, so it starts at their moments."""
    means, deviations, _ = fallback.observed(rows, p, blank)
    scale, _, active = blank.columns
    # Only the active sources move, so that a redundant column keeps its relation to the others.
    standard = blank.unmixing * scale[None, None]
    away = jnp.where(active[None], jnp.einsum("jab,jb->ja", blank.unmixing, means - blank.means), 0)
    stretched = blank.unmixing * (scale[None] / deviations)[:, None]
    return dataclasses.replace(
        blank,
        means=blank.means + scale[None] * jnp.einsum("jab,jb->ja", inverse(standard), away),
        unmixing=jnp.where(active[None, :, None], stretched, blank.unmixing),
    )
