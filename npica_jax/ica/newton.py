"""Newton steps on one component's summed marginal entropies, less log |det W|.

Steps are relative, `W <- exp(E) W`. Near independence the Hessian splits into 2 x 2 blocks, one
per pair of sources, so a step costs one pass over the rows. Slopes come from `c.marginals`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..component import Component
from ..densities import grid
from ..runtime.linalg import project, restrict, whole_batch

_LEAST_CURVATURE = 0.1  # a pair of Gaussian sources has none, and would take an endless step
_LONGEST_STEP = 0.3  # radians: about as far as the quadratic model holds
_LEAST_VARIANCE = 1e-6  # of a source whose rows all tie


def _gradient(c: Component) -> Float[Array, "r r"]:
    """E[psi(s) s'], where psi is minus the slope of log N_h q."""
    psi = -grid.slopes(c.marginals)

    def products(
        x: Float[Array, "r k"], w: Float[Array, " k"], p: Float[Array, " k"]
    ) -> Float[Array, "r r"]:
        v = jnp.clip(project(c.unmixing, c.centre, x), -grid.REACH, grid.REACH)
        return (whole_batch(grid.interpolate)(psi, v) * (w * p)[None]) @ v.T

    return c.rows.sum(products, c.memberships) / c.mass


def rotation(c: Component, information: Float[Array, " r"]) -> Float[Array, "r r"]:
    """The step among rotations, which keep whitened sources white."""
    gradient = _gradient(c)
    excess = jnp.maximum(information - jnp.diagonal(gradient), 0) + _LEAST_CURVATURE
    return restrict((gradient.T - gradient) / (excess[:, None] + excess[None]), c.columns.active, 0)


def general(c: Component, information: Float[Array, " r"]) -> Float[Array, "r r"]:
    """The step among all matrices, with the sources' scale pinned.

    Inflating a source imitates a smaller bandwidth and always lowers the criterion, so it is
    allowed only as far as unit variance. Deflating would raise it, so is not attempted.
    """
    gradient, change = _gradient(c), c.unmixing @ c.previous.from_grid
    variances = jnp.maximum((change @ c.covariance * change).sum(1), _LEAST_VARIANCE)
    variances = jnp.where(c.columns.active, variances, 1)
    spread = jnp.sqrt(variances)
    ratio = spread[:, None] / spread[None]
    slope, diagonal = gradient * ratio, jnp.maximum(jnp.diagonal(gradient), 0)
    own = (jnp.maximum(information * variances, diagonal) + _LEAST_CURVATURE)[:, None]
    coupling = jnp.sqrt(jnp.outer(diagonal, diagonal))
    step = (coupling * slope.T - own.T * slope) / (own * own.T - coupling**2) * ratio
    growth = jnp.maximum(-jnp.log(spread), 0)
    step = jnp.where(jnp.eye(len(spread), dtype=bool), jnp.diag(growth), step)
    return restrict(step, c.columns.active, 0)


def capped(step: Float[Array, "r r"]) -> tuple[Float[Array, "r r"], Float[Array, ""]]:
    """The step, shortened if need be, and the largest turn that it asked for."""
    length = jnp.sqrt((step * step).sum(1).max())
    return step * (_LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP)), length


def exponential(step: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """exp(E) for a short step, by products alone: a Taylor series at E / 8, squared three times."""
    eye = jnp.eye(len(step), dtype=step.dtype)
    power = eye + step / 32
    for order in (3, 2, 1):
        power = eye + step @ power / (8 * order)
    return jnp.linalg.matrix_power(power, 8)
