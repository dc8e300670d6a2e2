"""Rules for when a run has converged."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..constants import DRIFT, PATIENCE, WIDE
from ..state import State

_LEAST_TOL = 2  # in rounding errors: a smaller positive tolerance would never be met
_ENOUGH = 0.999  # one, less the rounding error in a sum of fractions


class Evidence(NamedTuple):
    """What the steps so far say of convergence."""

    settled: Float[Array, ""]  # the run has converged when this reaches one
    lowest: Float[Array, ""]  # the lowest objective so far

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.settled > _ENOUGH


# Updates the evidence, given the states before and after a step.
Stop = Callable[[Evidence, State, State], Evidence]


def _below(
    change: Float[Array, ""], size: Float[Array, ""], tol: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a change is below the tolerance. A tolerance of zero is never met."""
    least = _LEAST_TOL * jnp.finfo(size.dtype).eps * jnp.abs(size)
    return change < jnp.where(tol > 0, jnp.maximum(tol, least), -jnp.inf)


def weights_settle(evidence: Evidence, old: State, new: State) -> Evidence:
    """No weight moves by `tol`."""
    still = _below(jnp.abs(new.weights - old.weights).max(), new.weights.max(), new.config.tol)
    return evidence._replace(settled=still.astype(new.weights.dtype))


def objective_stalls(evidence: Evidence, old: State, new: State, steps: int = PATIENCE) -> Evidence:
    """Several steps in a row fail to improve on the lowest objective by `tol` per column."""
    r, tol = len(new.columns.scale), new.config.tol
    unit = r * max(r / WIDE, 1)
    now = new.solver.last_objective / unit
    stalled = _below(evidence.lowest / unit - now, now, tol)
    settled = jnp.where(stalled, evidence.settled + 1 / steps, 0)
    return Evidence(settled, jnp.minimum(evidence.lowest, new.solver.last_objective))


def clusters_settle(evidence: Evidence, old: State, new: State) -> Evidence:
    """The objective stalls and the weights stop moving. On a plateau they might still drift."""
    stalled = objective_stalls(evidence, old, new)
    drift = jnp.abs(new.weights - old.weights).max()
    still = _below(drift, new.weights.max(), DRIFT * new.config.tol)
    return stalled._replace(settled=jnp.where(still, stalled.settled, 0))


def noise_prevails(evidence: Evidence, old: State, new: State) -> Evidence:
    """For tempered draws, whose noise never lets the weights settle, and hides slow progress."""
    return objective_stalls(evidence, old, new, 4 * PATIENCE)
