"""The bootstrap: refits under random weights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from .. import mm
from ..config import Config, integer, keeps_directions
from ..fitting.alignment import assignment, in_order
from ..fitting.fit import fit_rows
from ..fitting.loop import run_rows
from ..fitting.ranking import AGREEING
from ..inputs import validation
from ..runtime import compiling, loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.linalg import exponential, restrict
from ..runtime.loops import is_traced
from ..runtime.messages import Report, progress_bar, warn
from ..runtime.rows import Rows
from ..state import Densities, State, Subspace, ended_well
from . import separation

# If the data do not determine a source, a refit would leave it where it was, and it would look
# stable. So the sources are first rotated at random by about this many radians, and only the data
# can rotate them back.
_TURN = 0.5
# Once a component loses the first share of its rows to the others, 90% intervals about one optimum
# cover under 85%. Beyond the second, even fresh replicates that agree may all be wrong together.
_OVERLAP, _HEAVY_OVERLAP = 0.01, 0.03
# Where clusters are in doubt, smoothing biases a fit by about its standard error, so fresh
# intervals are stretched by the first factor. That rises to the second as the replicates disagree,
# until they put this share of the rows in another cluster.
_WIDENINGS, _ENOUGH_MOVED = (2**0.5, 2.0), 0.1
_MANY = 50  # with this many replicates, it pays to compile with optimisation
_ASTRAY = np.pi / 4  # a source this far from its match is half way to another
_MOST_REFITS = 0.9  # stability is judged by the angle within which this share of the refits fall


class Draws(NamedTuple):
    """What `bootstrap` found. A failed replicate's entries are NaN."""

    weights: Float[Array, "replicates m"]
    means: Any  # (replicates, m, r); from an estimator, in float64
    unmixing: Float[Array, "replicates m r columns"]
    status: Int[Array, " replicates"]
    n_failed: Int[Array, ""]
    source_stability: Float[Array, "m r"]
    densities: Any  # internal: each replicate's `Densities`
    too_narrow: Any = False  # whether intervals are likely to cover less often than they claim
    widening: Any = 1.0  # internal: the factor by which `interval` stretches the percentiles

    def interval(self, name: str, level: float = 0.9) -> Any:
        """The lower and upper limits of "weights", "means" or "unmixing"."""
        if name not in self._fields[:3]:
            raise ValueError(f"name must be one of {self._fields[:3]}, got {name!r}.")
        values = getattr(self, name)
        limits, middle = percentiles(values, level), percentiles(values, 1e-9)
        widening = self.widening if is_traced(values) else float(self.widening)
        limits = limits + (widening - 1) * (limits - middle)
        return limits.clip(0, 1) if name == "weights" else limits


def check_draws(draws: Any, state: State) -> None:
    shapes = state.means.shape, state.unmixing.shape
    if not isinstance(draws, Draws) or (draws.means.shape[1:], draws.unmixing.shape[1:]) != shapes:
        raise ValueError("draws must be what bootstrap returned for this fit.")


def percentiles(values: Any, level: float) -> Any:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
    if not is_traced(values):  # NumPy keeps the precision of an estimator's means
        kept = np.asarray(values)[np.isfinite(values).reshape(len(values), -1).all(1)]
        shares = (1 - level) / 2, (1 + level) / 2
        return np.quantile(kept if len(kept) else np.asarray(values), shares, 0, method="weibull")
    return _quantiles(values, shares=((1 - level) / 2, (1 + level) / 2))


@compiled
def _quantiles(values: Float[Array, " replicates *rest"], shares: Any) -> Float[Array, "..."]:
    """The quantiles at rank share * (count + 1). With few values the usual rule is too narrow."""
    count = jnp.isfinite(values).sum(0).max().astype(values.dtype)
    ranks = (jnp.asarray(shares, values.dtype) * (count + 1) - 1) / jnp.maximum(count - 1, 1)
    return jnp.nanquantile(values, jnp.clip(ranks, 0, 1), axis=0)


@public
def bootstrap(
    key: PRNGKeyArray,
    state: State,
    X: Real[ArrayLike, "n r"],
    n_replicates: int,
    *,
    sample_weight: Real[ArrayLike, " n"] | None = None,
    labels: Real[ArrayLike, " n"] | None = None,
    afresh: bool | None = None,
    progress: bool = False,
) -> Draws:
    """Rubin's Bayesian bootstrap: refit under random weights, many times.

    A row of weight w draws a Gamma(w) weight. A replicate that goes on from `state` shows only the
    error near that optimum. Under jit, `afresh=None` compiles both kinds of replicate.

    Args:
        key: a JAX random key.
        state: a mixture fitted to these rows.
        X: the rows.
        n_replicates: how many refits; static under jit.
        sample_weight: as given to the fit.
        labels: as given to the fit.
        afresh: if true, each replicate is a whole `fit`, which searches for its clusters again. If
            false it goes on from `state`. None means afresh where the clusters are in doubt: they
            overlap or may be chance, or the fit's restarts disagreed. Static under jit.
        progress: show a progress bar; not under jit.

    Returns:
        A record with each replicate's `weights`, `means`, `unmixing` and `status`. Its components
        are matched to those of `state` by the rows that they share, and its sources as by `align`.
        `n_failed` counts the replicates that failed. The method `interval(name, level=0.9)` leaves
        them out, and stretches the percentiles of fresh replicates if the clusters are in doubt.
        `source_stability` (m, k) is 1 - t / 45 degrees, where nine replicates in ten end within the
        angle t of that source. `too_narrow` is true if intervals are likely to cover less often
        than they claim. That is so if a replicate failed, if the clusters are in doubt and the
        replicates were not fresh, or if the clusters overlap heavily and yet the replicates agree.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> state = npica.fit(jax.random.key(0), X, 2).state
        >>> low, high = npica.bootstrap(jax.random.key(1), state, X, 20).interval("weights")
        >>> bool(((low < state.weights) & (state.weights < high)).all())
        True
    """
    validation.check_key(key)
    view = validation.rows_to_refit(state, X, sample_weight, labels)
    count = integer("n_replicates", n_replicates, 1)
    if afresh not in (None, True, False):
        raise ValueError(f"afresh must be True, False or None, got {afresh!r}.")
    if afresh is None and (state.config.ica == "fixed" or len(state.weights) == 1):
        afresh = False  # a search would lose the user's matrices, or have nothing to find
    rows = dataclasses.replace(view.rows, reused=count >= _MANY)
    with progress_bar(progress, count, rows, key, state) as report:
        draws = compiling.drive(
            _bootstrap,
            rows,
            key,
            view.state,
            view.config,
            count=count,
            afresh=afresh,
            report=report,
        )
    draws = draws if state.subspace is None else _in_all_columns(draws, state.subspace)
    if not is_traced(draws) and draws.n_failed:
        warn(
            f"{draws.n_failed} of {count} replicates failed, and are NaN; see their status. "
            "Intervals leave them out, and so may be too narrow."
        )
    return draws


@compiled
def _in_all_columns(draws: Any, subspace: Subspace) -> Draws:
    centre, projection, basis, _ = subspace
    means = centre[None, None] + jnp.tensordot(draws.means, basis.T, 1)
    return draws._replace(means=means, unmixing=jnp.tensordot(draws.unmixing, projection, 1))


def _bootstrap(
    rows: Rows,
    key: PRNGKeyArray,
    state: State,
    config: Config,
    count: int,
    afresh: Any,
    report: Report,
) -> Draws:
    posterior, m = mm.row_posteriors(rows, state), len(state.weights)
    doubted, heavy = loops.counts(_in_doubt(rows, posterior, state))

    def replicates(anew: bool) -> Draws:
        def replicate(index: Any) -> Any:
            weights, start, own = _disturb(rows, key, index, state)
            if anew:
                result = fit_rows(rows.reweighted(weights), own, config, m, m, 1).result
            else:
                result = run_rows(rows.reweighted(weights), start, posterior)
            report("replicates", index + 1, None)
            return _match(rows, posterior, result.state, result.status, state)

        return _gather(loops.stacked(replicate, count), doubted, heavy, afresh=anew)

    if afresh is not None:
        return replicates(afresh)
    return loops.cond(doubted, lambda: replicates(True), lambda: replicates(False))


@on_rows(per_row=1)
def _in_doubt(rows: Rows, posterior: Float[Array, "n m"], state: State) -> tuple[Array, Array]:
    """Whether the clusters are in doubt, and whether they overlap heavily."""
    lost = separation.misassigned(dataclasses.replace(rows, mesh=None), posterior).max()
    doubted = (lost > _OVERLAP) | (state.solver.agreement < AGREEING)
    if rows.labels is None:  # classes that the user gave cannot be chance
        doubted |= separation.separations(state).min() < separation.ONE_CLUSTER
    return doubted, lost > _HEAVY_OVERLAP


@on_rows(row_axis=(0, None, None))
def _disturb(
    rows: Rows, key: PRNGKeyArray, index: Int[Array, ""], state: State
) -> tuple[Float[Array, " n"], State, PRNGKeyArray]:
    """Random weights whose means and variances are the given ones, a rotated state, and a key."""
    for_rows, for_turns = jax.random.split(jax.random.fold_in(key, index))
    w, (m, r) = rows.weights, state.means.shape
    # A key for each row, so that neither padding nor sharding changes its draw.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(for_rows, rows.positions())
    drawn = jax.vmap(lambda key, a: jax.random.gamma(key, a, dtype=w.dtype))(
        keys, jnp.where(w > 0, w, 1)
    )
    weights = jnp.where(w > 0, drawn, 0)
    weights *= jnp.divide(*rows.total((w.sum(), weights.sum())))

    noise = jax.random.normal(for_turns, (m, r, r), w.dtype) * (_TURN / max(2 * r - 2, 1) ** 0.5)
    free = state.columns.active & (not keeps_directions(state.config))
    turns = jax.vmap(lambda a: exponential(restrict(a - a.T, free, 0)))(noise)
    solver = state.solver._replace(step_size=jnp.ones_like(state.weights))
    start = dataclasses.replace(state, unmixing=turns @ state.unmixing, solver=solver)
    return weights, start, jax.random.fold_in(for_turns, 1)


class _Replicate(NamedTuple):
    weights: Float[Array, "... m"]
    means: Float[Array, "... m r"]
    unmixing: Float[Array, "... m r r"]
    densities: Densities
    cosines: Float[Array, "... m r"]
    moved: Float[Array, "..."]  # the share of the rows that it puts in another cluster


@on_rows(per_row=1)
def _match(
    rows: Rows, posterior: Float[Array, "n m"], new: State, status: Int[Array, ""], old: State
) -> tuple[Any, Int[Array, ""]]:
    p = mm.posteriors(rows, new)
    shared = jnp.nan_to_num(posterior.T * rows.weights[None]) @ jnp.nan_to_num(p)
    order = assignment(rows.total(shared))
    moved = rows.mean((p[:, order].argmax(1) != posterior.argmax(1)).astype(p.dtype))
    new, cosines = in_order(new, order, old)
    found = _Replicate(new.weights, new.means, new.unmixing, new.densities, cosines, moved)
    return jax.tree.map(lambda a: jnp.where(ended_well(status), a, jnp.nan), found), status


@compiled
def _gather(
    stacked: Any, doubted: Bool[Array, ""], heavy: Bool[Array, ""], *, afresh: bool
) -> Draws:
    found, status = stacked
    angles = jnp.nanquantile(jnp.arccos(jnp.minimum(found.cosines, 1)), _MOST_REFITS, axis=0)
    stability = jnp.where(angles < _ASTRAY, 1 - angles / _ASTRAY, 0)
    failed = (~ended_well(status)).sum(dtype=jnp.int32)
    weights, means, unmixing, densities, _, moved = found
    share = jnp.minimum(jnp.nan_to_num(jnp.nanmean(moved)) / _ENOUGH_MOVED, 1)
    least, most = _WIDENINGS
    widening = jnp.where(doubted & afresh, least + share * (most - least), 1)
    narrow = (failed > 0) | (heavy & (share < 1) if afresh else doubted)
    return Draws(weights, means, unmixing, status, failed, stability, densities, narrow, widening)
