"""Comparing runs: the best of them, how far they agree, and their mean memberships."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from .. import prediction
from ..algorithm.kmeans import TIE
from ..config import changed
from ..default.partitions import adjusted_rand, crossed
from ..inputs import transformations, validation
from ..inputs.placement import trim
from ..inputs.subspace import split
from ..inputs.view import inward
from ..runtime import loops
from ..runtime.compiling import compiled, on_rows, public
from ..runtime.loops import is_traced
from ..runtime.rows import Rows
from ..state import Result, State, Status, ended_well
from .alignment import assignment

# Two runs whose adjusted Rand index is below this have found different clusters.
AGREEING = 0.8
_MATCHING_ROWS = 4096  # drawn from the best run, so that the rows asked about play no part


def succeeded(status: Any, score: Any) -> Any:
    """Whether a run ended well, with a score."""
    return ended_well(status) & (score > -np.inf)


def beats(new: Result, best: Result) -> Bool[Array, ""]:
    """A run that failed never beats one that did not, and a tie goes to the earlier."""
    ok, was_ok = succeeded(new.status, new.score), succeeded(best.status, best.score)
    return (ok > was_ok) | ((ok == was_ok) & (new.score > best.score + TIE))


def best_of(rows: Rows, results: Any) -> Result:
    """The `best` of a batch. Its state records how far the runs agreed on these rows.

    If the runs have a subspace, the rows must be coordinates in it.
    """
    return _with_agreement(_best(results)[0], _agreement(rows, inward(results.state)))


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
            Only `tol` may differ, since each `bandwidth` and `shrinkage` has its own objective.

    Returns:
        One result. Of two scores within 1e-4 the earlier wins. If every run failed it is a failed
        one, so check its `status`. If traced settings differ, that is `INVALID_INPUT`.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> results = [npica.fit(jax.random.key(seed), X, 2) for seed in range(3)]
        >>> npica.best(results).state.means.shape
        (2, 2)
    """
    runs = batch(results)
    found, index, comparable = _best(runs)
    if is_traced(comparable):
        return found
    if not comparable:
        raise ValueError(
            "results must share their settings: each bandwidth and shrinkage has an objective of "
            "its own. Compare such fits by the log_density of held-out rows."
        )
    return found if runs is results else results[int(index)]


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
        An array (k, k). An entry is one for the same clusters, and about zero for unrelated ones. A
        run that failed is judged by its last finite state.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> results = [npica.fit(jax.random.key(seed), X, 2) for seed in range(3)]
        >>> bool(npica.agreement(results, X).min() > 0.95)
        True
    """
    states = batch(results).state
    return _agreement(validation.whole_rows(_first(states), X, sample_weight)[0], states)


@public
def consensus(
    results: Any, X: Real[ArrayLike, "n r"], sample_weight: Real[ArrayLike, " n"] | None = None
) -> Float[Array, "n m"]:
    """Each row's memberships, averaged over several runs.

    One run's memberships are often near 0 or 1 even for rows that another run places elsewhere.
    The average shows that doubt. Each run's components are first matched to those of
    the highest-scoring run, on rows drawn from that run. Runs that failed are left out.

    Args:
        results: the runs, as `best` takes them.
        X: any rows, seen or new.
        sample_weight: as in `agreement`, though it changes no row's memberships.

    Returns:
        Probabilities (n, m), with the components in the order of `best(results)`. If every run
        failed that is an error, or under jit they are NaN.

    Example:
        >>> import jax, npica_jax as npica
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> results = [npica.fit(jax.random.key(seed), X, 2) for seed in range(3)]
        >>> npica.consensus(results, X).shape
        (250, 2)
    """
    runs = batch(results)
    outcome = runs.status, runs.score
    if not is_traced(outcome) and not succeeded(*jax.device_get(outcome)).any():
        raise ValueError("Every run failed, so there is no consensus. See their status.")
    winner = _best(runs)[0].state
    rows, n = validation.whole_rows(winner, X, sample_weight)
    return trim(mean_memberships(rows, runs, winner), n)


def batch(results: Any) -> Any:
    """Check a batch or a list of results, and return one `Result` with a leading axis of runs."""
    if (
        isinstance(results, list | tuple)
        and results
        and all(isinstance(r, Result) for r in results)
    ):
        if len({(jax.tree.structure(r), r.state.unmixing.shape) for r in results}) > 1:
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
def _best(results: Any) -> tuple[Any, Int[Array, ""], Bool[Array, ""]]:
    """The best run, its index, and whether all the runs have the same objective."""

    def run(i: Int[Array, ""]) -> Any:
        return jax.tree.map(lambda a: a[i], results)

    def lead(i: Int[Array, ""], leader: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.where(beats(run(i), run(leader)), i, leader)

    index = loops.fori_loop(jnp.int32(len(results.score)), lead, jnp.int32(0))
    config, found = results.state.config, run(index)
    numbers = jnp.stack(jax.tree.leaves(changed(config, tol=None)))
    comparable = (numbers == numbers[:, :1]).all()
    status = jnp.where(comparable, found.status, Status.INVALID_INPUT).astype(jnp.int32)
    return dataclasses.replace(found, status=status), index, comparable


@on_rows()
def _agreement(rows: Rows, states: Any) -> Float[Array, "runs runs"]:
    def clusters(state: State) -> Int[Array, " n"]:
        return _memberships(rows, state).argmax(1)

    labels, m = lax.map(clusters, states), states.weights.shape[1]
    tables = rows.sum(lambda x, w, labels: crossed(Rows(x.T, w), labels, labels, m), labels)
    return adjusted_rand(tables) + rows.total(rows.nan_if_invalid().sum())


@on_rows(row_axis=0)
def mean_memberships(rows: Rows, runs: Any, reference: State) -> Float[Array, "n m"]:
    """`consensus` on checked rows, in the order of the components of `reference`."""
    counted, shape = succeeded(runs.status, runs.score), (len(rows.X), len(reference.weights))
    X, _ = prediction.sample(jax.random.key(0), lax.stop_gradient(reference), _MATCHING_ROWS)
    drawn = Rows(X, jnp.ones(_MATCHING_ROWS, X.dtype))
    theirs = _memberships(drawn, reference)

    def add(i: Int[Array, ""], total: Float[Array, "n m"]) -> Float[Array, "n m"]:
        state = jax.tree.map(lambda a: a[i], runs.state)
        p = _memberships(rows, state)[:, assignment(theirs.T @ _memberships(drawn, state))]
        return total + jnp.where(counted[i], p, 0)

    total = loops.fori_loop(len(counted), add, jnp.zeros(shape, rows.X.dtype))
    return total / counted.sum(dtype=total.dtype)


def _memberships(rows: Rows, state: State) -> Float[Array, "n m"]:
    own = transformations.applied(rows, state.transformation)
    own = own if state.subspace is None else own.with_values(split(own, state.subspace)[0])
    return prediction.responsibilities(own, inward(state))
