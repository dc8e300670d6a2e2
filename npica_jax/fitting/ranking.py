"""Runs side by side: the best of them, and how far they agree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import health, prediction
from ..inputs import validation
from ..runtime.compiling import Program, on_rows, public
from ..runtime.rows import Rows
from ..runtime.trees import choose
from ..starts import consensus
from ..starts.base import TIE
from ..state import Result


def beats(new: Result, best: Result) -> Bool[Array, ""]:
    """A run that failed never beats one that did not, and a tie goes to the earlier."""
    sound, was_sound = (
        health.ended_well(run.status) & (run.score > -jnp.inf) for run in (new, best)
    )
    return (sound > was_sound) | ((sound == was_sound) & (new.score > best.score + TIE))


@on_rows()
def keep(rows: Rows, i: Int[Array, ""], new: Result, best: Result) -> Result:
    """The better of restart i and the best before it, with the mean agreement of such pairs."""
    rand = _rand_indices(rows, _stack([new.state, best.state]))[0, 1]
    so_far = best.state.solver.agreement
    mean = jnp.where(i == 0, 1, so_far + (rand - so_far) / jnp.maximum(i, 1))
    better = choose((i == 0) | beats(new, best), new, best)
    return with_agreement(better, jnp.where(jnp.isfinite(mean), mean, 1))


def with_agreement(result: Result, mean: Any) -> Result:
    solver = result.state.solver._replace(agreement=mean)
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


@Program
def _stack(results: Any) -> Any:
    return jax.tree.map(lambda *each: jnp.stack(each), *results)


@Program
def _first(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[0], tree)


@Program
def _best(results: Any) -> Any:
    def run(i: Int[Array, ""]) -> Any:
        return jax.tree.map(lambda a: a[i], results)

    def lead(i: Int[Array, ""], leader: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.where(beats(run(i), run(leader)), i, leader)

    return run(lax.fori_loop(jnp.int32(1), len(results.score), lead, jnp.int32(0)))


def _rand_indices(rows: Rows, states: Any) -> Float[Array, "runs runs"]:
    labels = lax.map(lambda state: prediction.responsibilities(rows, state).argmax(1), states)
    m = states.weights.shape[1]
    tables = rows.sum(
        lambda x, w, labels: consensus.crossed(Rows(x.T, w), labels, labels, m), labels
    )
    return consensus.adjusted_rand(tables) + rows.total(rows.flaws().sum())


_agreement = on_rows()(_rand_indices)
