"""A fit in words and numbers."""

import dataclasses
import functools
import textwrap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..config import preset_name
from ..densities import grid
from ..fitting import ranking
from ..fitting.resampling import Draws, check_draws
from ..inputs import validation
from ..inputs.subspace import inward
from ..runtime.compiling import compiled, public
from ..state import Result, State, Status
from . import cautions

_WIDTH, _COLUMNS_SHOWN = 100, 6  # as many as fit a line
_variances = compiled(lambda log_density: grid.moments(log_density)[1])
STATUS_WORDS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached max_iter before converging; raise max_iter or tol",
    Status.RUNNING: "healthy",
    Status.EMPTY_COMPONENT: "stopped because a component emptied; try fewer components",
    Status.SINGULAR: "stopped because a covariance went singular; try the default preset",
    Status.INVALID_INPUT: "not fitted: the input held NaN, infinity, bad weights or too few rows",
}


class Intervals(NamedTuple):
    """From the bootstrap. Lower and upper limits lie along the first axis."""

    level: float
    weights: Float[np.ndarray, "2 m"]
    means: Float[np.ndarray, "2 m r"]
    source_stability: Float[np.ndarray, "m k"]
    n_replicates: int
    n_failed: int
    too_narrow: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or read its fields. `n_iter` and `score` are None for a bare state."""

    preset: str
    status: Status
    n_iter: int | None
    score: float | None
    weights: Float[np.ndarray, " m"]
    sizes: Float[np.ndarray, " m"]  # summed memberships of the rows last fitted
    means: Float[np.ndarray, "m r"]
    column_names: tuple[str, ...] = ()
    intervals: Intervals | None = None
    class_names: tuple[object, ...] = ()
    _state: State | None = None

    @functools.cached_property
    def covariances(self) -> Float[np.ndarray, "m r r"]:
        """Of the fitted densities. They are formed only when asked for, as r may be large."""
        return self._among(np.arange(self.means.shape[1]))

    def _among(self, columns: np.ndarray) -> Float[np.ndarray, "m c c"]:
        if self._state is None:  # an old pickle, which holds the covariances instead
            return self.covariances[:, columns][..., columns]
        roots, (left, right, noise) = _roots(self._state)[:, columns], _left_over(self._state)
        return roots @ roots.mT + np.diag(noise[columns]) - left[columns] @ right[:, columns]

    def _parting(self) -> np.ndarray:
        """The columns whose variance lies most between the components' means, the most first."""
        r = self.means.shape[1]
        if r <= _COLUMNS_SHOWN or self._state is None:
            return np.arange(r)[:_COLUMNS_SHOWN]
        left, right, noise = _left_over(self._state)
        within = self.weights @ (_roots(self._state) ** 2).sum(2) + noise - (left * right.T).sum(1)
        between = self.weights @ (self.means - self.weights @ self.means) ** 2
        shares = np.round(between / (between + within + np.finfo(float).tiny), 9)
        return np.argsort(-shares, kind="stable")[:_COLUMNS_SHOWN]

    @functools.cached_property
    @public
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each reason to doubt the fit, with what to do next."""
        names = [self._title(j) for j in range(len(self.weights))]
        names = [name[0].lower() + name[1:] for name in names]
        labelled = bool(self.class_names)
        found = [*cautions.of(self._state, self.status, names, labelled)] if self._state else []
        return (*found, *[cautions.TOO_NARROW] * bool(self.intervals and self.intervals.too_narrow))

    def _title(self, j: int) -> str:
        return f"Class {printable(self.class_names[j])}" if self.class_names else f"Component {j}"

    def __repr__(self) -> str:
        m, r = self.means.shape
        k = self._state.bandwidths.shape[1] if self._state else r
        lines = [
            f"Nonparametric ICA mixture ({self.preset} preset): {m} components, {r} columns"
            + (f", {k} sources" if k < r else ""),
            f"Status: {STATUS_WORDS[self.status]}",
        ]
        if self.n_iter is not None:
            lines.append(f"Iterations: {self.n_iter}, score: {self.score:.4f}")
        if self.intervals:
            level, *_, count, failed, _ = self.intervals
            lines.append(
                f"Intervals: {100 * level:g}%, from {count} replicates, of which {failed} failed"
            )
        lines = [_wrapped(line) for line in (*lines, *(f"Caution: {c}" for c in self.cautions))]
        shown = self._parting()
        for j, covariance in enumerate(self._among(shown)):
            lines += ["", *self._component(j, shown, covariance)]
        if r > len(shown):
            why = "These columns part the components most. " * (m > 1)
            lines += ["", f"{why}{r - len(shown)} more columns are in .means and .covariances."]
        return "\n".join(lines)

    def _component(self, j: int, shown: np.ndarray, covariance: np.ndarray) -> list[str]:
        given = self.intervals
        table = [["", "mean", *["interval"] * bool(given), "covariance", *[""] * (len(shown) - 1)]]
        for i, k in enumerate(shown):
            # Enough digits to tell means apart when a column has a large offset.
            ratio = abs(self.means[j, k]) / (abs(covariance[i, i]) ** 0.5 or np.inf)
            style = f".{min(int(np.log10(np.fmax(ratio, 10))) + 3, 16)}g"
            name = printable(self.column_names[k]) if self.column_names else f"x{k}"
            limits = [_between(given.means[:, j, k], style)] if given else []
            cells = [f"{c:.4g}" for c in covariance[i]]
            table.append([name, format(self.means[j, k], style), *limits, *cells])
        weight = f"{self.weights[j]:.3f}" + (
            f" {_between(given.weights[:, j], '.3f')}" if given else ""
        )
        lines = [f"{self._title(j)}: weight {weight}, size {self.sizes[j]:.1f} rows"]
        lines.append(textwrap.indent(_aligned(table), "  "))
        if given:
            stabilities = " ".join(f"{each:.2f}" for each in given.source_stability[j])
            lines.append(_wrapped(f"  Source stability: {stabilities}"))
        return lines


def printable(name: object) -> str:
    """A user's name on one line, with escapes for newlines and other control characters."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def mixing_matrices(state: State) -> Float[np.ndarray, "m r k"]:
    """In float64. A failed fit's matrix may be singular, and then gives NaN."""
    unmixing = np.asarray(inward(state).unmixing, float)
    singular = np.linalg.slogdet(unmixing)[0][:, None, None] == 0
    inverses = np.linalg.inv(np.where(singular, np.eye(unmixing.shape[1]), unmixing))
    inverses = np.where(singular, np.nan, inverses)
    return (
        inverses if state.subspace is None else np.asarray(state.subspace.basis, float) @ inverses
    )


@public
def _roots(state: State) -> Float[np.ndarray, "m r k"]:
    """Square roots of the covariances that the sources make."""
    variances = np.asarray(_variances(state.densities.log_density), float)
    deviations = np.sqrt(variances * np.asarray(state.columns.active)) * np.asarray(
        state.densities.scale
    )
    return mixing_matrices(state) * deviations[:, None]


@public
def _left_over(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and v, such that the covariance of what the sources leave is diag(v) - A B."""
    r = state.means.shape[1]
    if state.subspace is None:
        return np.zeros((r, 0)), np.zeros((0, r)), np.zeros(r)
    _, projection, basis, noise = (np.asarray(a, float) for a in state.subspace)
    return basis, projection * noise**2, noise**2


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _between(limits: np.ndarray, style: str) -> str:
    return f"({limits[0]:{style}}, {limits[1]:{style}})"


def _aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in table)


@public
def summary(fit: Any, draws: Draws | None = None, *, level: float = 0.9) -> Summary:
    """Each component's weight, size, mean and covariance, and any reasons to doubt them.

    Args:
        fit: a result; a bare state; or several results as `best` takes them, for the best one.
        draws: what `bootstrap` found, to show intervals.
        level: of those intervals.

    Returns:
        An object to print, with the fields `weights`, `sizes`, `means`, `covariances`, `status`,
        `n_iter`, `score`, `intervals` and `cautions`.

    Example:
        >>> import jax, npica_jax as npica
        >>> result = npica.fit(jax.random.key(0), npica.simulate(0, 250, 2, 2).X, 2)
        >>> print(npica.summary(result))
        Nonparametric ICA mixture (default preset): 2 components, 2 columns
        Status: converged
        ...
    """
    if isinstance(fit, list | tuple) or (isinstance(fit, Result) and np.ndim(fit.score)):
        runs = ranking.batch(fit)
        fit = ranking.best_of(cautions.typical_rows(ranking.best(runs).state), runs)
    state = fit.state if isinstance(fit, Result) else fit
    validation.check_state(state)
    weights = np.asarray(state.weights, float)
    intervals = None
    if draws is not None:
        check_draws(draws, state)
        shares, means = (
            np.asarray(draws.interval(name, level), float) for name in ("weights", "means")
        )
        stability, failed = np.asarray(draws.source_stability), int(draws.n_failed)
        intervals = Intervals(
            level, shares, means, stability, len(draws.status), failed, bool(draws.too_narrow)
        )
    return Summary(
        _state=state,
        intervals=intervals,
        preset=preset_name(state.config),
        status=Status(int(fit.status)),
        n_iter=int(fit.n_iter) if isinstance(fit, Result) else None,
        score=float(fit.score) if isinstance(fit, Result) else None,
        weights=weights,
        sizes=weights * float(state.n_rows),
        means=np.asarray(state.means, float),
    )
