"""Runs side by side: the best of them, how far they agree, and one in the order of another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import prediction
from ..inputs import validation
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.linalg import inverse
from ..runtime.rows import Rows
from ..starts import TIE, consensus
from ..state import Densities, Result, State, ended_well


def beats(new: Result, best: Result) -> Bool[Array, ""]:
    """A run that failed never beats one that did not, and a tie goes to the earlier."""
    sound, was_sound = (ended_well(run.status) & (run.score > -jnp.inf) for run in (new, best))
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + TIE))


def best_of(rows: Rows, results: Any) -> Result:
    """`best` of a batch, whose state remembers how far the runs agreed on these rows."""
    return _with_agreement(_best(results), _agreement(rows, results.state))


@compiled
def _with_agreement(result: Result, rand: Float[Array, "runs runs"]) -> Result:
    mean = rand[jnp.triu_indices(len(rand), 1)].mean()
    solver = result.state.solver._replace(agreement=jnp.where(jnp.isfinite(mean), mean, 1))
    return dataclasses.replace(result, state=dataclasses.replace(result.state, solver=solver))


@public
def best(results: Any) -> Result:
    """The run with the highest score among those that did not fail, as `fit` picks its restarts.

    Args:
        results: a batch from `jax.vmap`, or a list of results with the same shapes and settings.

    Returns:
        One result. Of two scores within 1e-4 the earlier wins. If every run failed it is a failed
        one, so check its `status`.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> results = [npica.fit(jax.random.key(seed), X, 2) for seed in range(3)]
        >>> npica.best(results).state.means.shape
        (2, 2)
    """
    return _best(batch(results))


@public
def agreement(
    results: Any, X: Real[ArrayLike, "n r"], sample_weight: Real[ArrayLike, " n"] | None = None
) -> Float[Array, "k k"]:
    """The adjusted Rand index between the clusters of each pair of runs.

    Args:
        results: k runs, as `best` takes them.
        X: the rows to compare them on.
        sample_weight: how many rows each counts for.

    Returns:
        An array (k, k), of one for the same clusters and about zero for unrelated ones. A run that
        failed is judged by its last finite state.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> results = [npica.fit(jax.random.key(seed), X, 2) for seed in range(3)]
        >>> bool(npica.agreement(results, X).min() > 0.95)
        True
    """
    states = batch(results).state
    return _agreement(validation.rows_to_score(_first(states), X, sample_weight)[0], states)


def batch(results: Any) -> Any:
    """A `Result` with one leading axis of runs."""
    if (
        isinstance(results, list | tuple)
        and results
        and all(isinstance(r, Result) for r in results)
    ):
        layouts = {(jax.tree.structure(r), r.state.means.shape) for r in results}
        if len(layouts) > 1:
            raise ValueError(
                "results must share their settings and numbers of components and columns."
            )
        results = _stack(list(results))
    if not isinstance(results, Result):
        raise ValueError(
            f"results must be a batch or a list of Results, got {type(results).__name__}."
        )
    if results.score.ndim != 1 or not len(results.score):
        raise ValueError(
            "results must have one leading axis of runs, as jax.vmap gives; "
            f"their scores have shape {results.score.shape}."
        )
    return results


@compiled
def _stack(results: Any) -> Any:
    return jax.tree.map(lambda *each: jnp.stack(each), *results)


@compiled
def _first(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[0], tree)


@compiled
def _best(results: Any) -> Any:
    def run(i: Int[Array, ""]) -> Any:
        return jax.tree.map(lambda a: a[i], results)

    def lead(i: Int[Array, ""], leader: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.where(beats(run(i), run(leader)), i, leader)

    return run(lax.fori_loop(jnp.int32(1), len(results.score), lead, jnp.int32(0)))


@on_rows()
def _agreement(rows: Rows, states: Any) -> Float[Array, "runs runs"]:
    labels = lax.map(lambda state: prediction.responsibilities(rows, state).argmax(1), states)
    m = states.weights.shape[1]
    tables = rows.sum(
        lambda x, w, labels: consensus.crossed(Rows(x.T, w), labels, labels, m), labels
    )
    return consensus.adjusted_rand(tables) + rows.total(rows.flaws().sum())


def matched(
    state: State, to: State, shared_rows: Float[Array, "m m"]
) -> tuple[State, Float[Array, "m r"]]:
    """`state` rearranged, and each source's correlation with its match.

    `shared_rows[i, j]` is the membership that component i of `to` shares with j of `state`.
    """
    parts = state.weights, state.means, state.unmixing, state.bandwidths, state.densities
    order = _assignment(shared_rows)
    weights, means, unmixing, bandwidths, densities = jax.tree.map(lambda a: a[order], parts)
    scale = to.columns.scale[None, None]
    loadings = (unmixing * scale) @ inverse(to.unmixing * scale)
    cosines = (loadings / jnp.linalg.norm(loadings, axis=2, keepdims=True)).mT
    ranks = jax.vmap(_assignment)(jnp.abs(cosines))
    cosines = jnp.take_along_axis(cosines, ranks[..., None], 2)[..., 0]
    unmixing, bandwidths, (tables, origin, units) = jax.tree.map(
        lambda a: jax.vmap(lambda own, rank: own[rank])(a, ranks), (unmixing, bandwidths, densities)
    )
    signs = jnp.where(cosines < 0, -1, 1).astype(cosines.dtype)
    # The grid is symmetric, so a source's sign turns its table round.
    tables = jnp.where(signs[..., None] < 0, tables[..., ::-1], tables)
    return dataclasses.replace(
        state,
        weights=weights,
        means=means,
        unmixing=signs[..., None] * unmixing,
        bandwidths=bandwidths,
        densities=Densities(tables, signs * origin, units),
    ), jnp.abs(cosines)


def _assignment(likeness: Float[Array, "a a"]) -> Int[Array, " a"]:
    """For each row its own column, so that their summed likeness is greatest."""
    import optax  # slow to import

    rows, columns = optax.assignment.hungarian_algorithm(-jnp.nan_to_num(likeness))
    return jnp.zeros_like(columns).at[rows].set(columns)
