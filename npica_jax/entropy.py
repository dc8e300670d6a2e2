"""One component's ICA on the paper's own criterion: log |det A| plus the marginal entropies.

Each pass takes a Newton step in relative coordinates, `W <- exp(E) W`. Near independence the
Hessian splits into 2 x 2 blocks, one per pair of sources, so a step costs one pass over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import grid
from .batching import whole_batch
from .rows import Rows
from .state import Marginals, Search, choose
from .whitening import project, restrict

_LEAST_CURVATURE = 0.1
_LONGEST_STEP = 0.3  # radians


class Candidate(NamedTuple):
    """A transform with the densities that fit it best."""

    transform: Array  # (r, r) to grid units
    marginals: Marginals
    widths: Array  # (r,) bandwidths in grid units
    criterion: Array  # the majoriser per unit of membership, up to a constant


def better(proposal: Candidate, current: Candidate) -> Candidate:
    """The guard. A NaN criterion loses."""
    return choose(proposal.criterion <= current.criterion, proposal, current)


def _gradient(rows: Rows, p: Array, centre: Array, current: Candidate) -> Array:
    """E[psi(s) s'], where psi is minus the slope of the guide."""
    psi = -grid.slopes(current.marginals.guide)

    def products(x: Array, w: Array, p: Array) -> tuple[Array, Array]:
        v = jnp.clip(project(current.transform, centre, x), -grid.REACH, grid.REACH)
        return (whole_batch(grid.interpolate)(psi, v) * (w * p)[None]) @ v.T, w @ p

    total, mass = rows.sum(products, p)
    return total / mass


def _rotation(gradient: Array, information: Array) -> Array:
    """The Newton step among rotations, which keep whitened sources white."""
    excess = jnp.maximum(information - jnp.diagonal(gradient), 0) + _LEAST_CURVATURE
    return (gradient.T - gradient) / (excess[:, None] + excess[None])


def _free_step(gradient: Array, information: Array, variances: Array) -> Array:
    """The Newton step among all matrices, with the sources' scale pinned.

    Inflating a source imitates a smaller bandwidth and always lowers the criterion, so it is
    allowed only as far as unit variance. Deflating would raise it, so is not attempted.
    """
    spread = jnp.sqrt(variances)
    ratio = spread[:, None] / spread[None]
    slope, diagonal = gradient * ratio, jnp.maximum(jnp.diagonal(gradient), 0)
    own = (jnp.maximum(information * variances, diagonal) + _LEAST_CURVATURE)[:, None]
    coupling = jnp.sqrt(jnp.outer(diagonal, diagonal))
    step = (coupling * slope.T - own.T * slope) / (own * own.T - coupling**2) * ratio
    growth = jnp.maximum(-jnp.log(spread), 0)
    return jnp.where(jnp.eye(len(spread), dtype=bool), jnp.diag(growth), step)


def _exponential(step: Array) -> Array:
    """exp(E) for a short step, by products alone: a Taylor series at E / 8, squared three times."""
    eye = jnp.eye(len(step), dtype=step.dtype)
    power = eye + step / 32
    for order in (3, 2, 1):
        power = eye + step @ power / (8 * order)
    return jnp.linalg.matrix_power(power, 8)


def minimise(
    rows: Rows,
    p: Array,
    centre: Array,
    start: Candidate,
    search: Search,
    evaluate: Callable[[Array], Candidate],
    *,
    variances: Callable[[Array], Array] | None,
    monotone: bool,
    active: Array,
    passes: int,
    tol: float,
) -> tuple[Candidate, Search]:
    """Take up to `passes` steps: rotations, or free steps if given the sources' `variances`.

    With `monotone`, a step that raises the criterion is undone and the next is shorter. Otherwise
    every step is kept, and steps shorten when they turn back on the one before.
    """
    Carry = tuple[Candidate, Search, Array, Array]

    def improve(carry: Carry) -> Carry:
        current, (rate, previous), _, count = carry
        gradient, information = _gradient(rows, p, centre, current), current.marginals.information
        if variances is None:
            step = _rotation(gradient, information)
        else:
            step = _free_step(gradient, information, variances(current.transform))
        step = restrict(step, active, 0)
        length = jnp.sqrt((step * step).sum(1).max())
        step *= _LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP)
        if not monotone:
            rate = jnp.where((step * previous).sum() < 0, rate / 2, jnp.minimum(1.2 * rate, 1))
        proposal = evaluate(_exponential(rate * step) @ current.transform)
        turn = (rate * length) ** 2 / 2  # 1 - cos, as in FastICA's test
        if monotone:
            fell = proposal.criterion <= current.criterion
            rate = jnp.clip(jnp.where(fell, 2 * rate, rate / 4), 2**-8, 1)
            proposal = better(proposal, current)
        return proposal, Search(jnp.maximum(rate, 2**-8), step), turn, count + 1

    carry = start, search, jnp.full((), jnp.inf, centre.dtype), jnp.int32(0)
    if passes == 1:
        return improve(carry)[:2]
    return lax.while_loop(lambda c: (c[2] > tol) & (c[3] < passes), improve, carry)[:2]
