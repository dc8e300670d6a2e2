"""Plots. Each draws on the matplotlib axes given as `ax`, or on new ones, and returns them.

`fit` may be a `State`, a `Result` or a fitted `NPICAMixture`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import prediction
from .fitting.resampling import Draws, check_draws, percentiles
from .fitting.selection import Selection
from .inputs import validation
from .io.report import printable, summary
from .objective import Descent
from .runtime.messages import require
from .state import State

plt = require("matplotlib.pyplot", "plot")
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

__all__ = ["basis", "clusters", "marginals", "objective", "scores", "sources"]

# Okabe and Ito's colour-blind-safe palette. Markers tell the components apart as well.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_MARKERS = "os^DvPX*"
_SPREADS = 1e-3  # what a difference of spread counts for, beside one of means: only to break ties
_AS_TEXT: Any = {"parse_math": False, "usetex": False}  # for users' names, which may hold a $


class _View(NamedTuple):
    state: State
    X: np.ndarray  # as given
    offset: np.ndarray  # the state describes X - offset
    names: list[str]


def _state(fit: Any) -> State:
    if hasattr(fit, "get_params") and not hasattr(fit, "state_"):
        raise ValueError("Plots need a fitted NPICAMixture. From a Pipeline, pass its last step.")
    state = getattr(fit, "state_", getattr(fit, "state", fit))
    validation.check_state(state)
    return state


def _view(fit: Any, X: Any) -> _View:
    state = _state(fit)
    table = validation.matching(state, X)
    values = np.asarray(table.values, float)
    fitted = [str(name) for name in getattr(fit, "feature_names_in_", ())]
    names = [str(name) for name in table.names or fitted]
    if fitted and names != fitted:
        raise ValueError(f"X has columns {names}, but the model was fitted to {fitted}.")
    offset = getattr(fit, "offset_", np.zeros(values.shape[1]))
    return _View(state, values, offset, names or [f"x{k}" for k in range(values.shape[1])])


def _axes(ax: Any, shape: tuple[int, int] = (1, 1), size: tuple[float, float] = (5.5, 4.2)) -> Any:
    """An array of axes of this shape: those given, or a new figure's with panels of `size`."""
    if ax is None:
        figsize = size[0] * shape[1], size[1] * shape[0]
        return plt.subplots(*shape, figsize=figsize, squeeze=False, layout="constrained")[1]
    if np.size(ax) != math.prod(shape):
        raise ValueError(f"This plot needs {shape[0]} x {shape[1]} axes, got {np.size(ax)}.")
    return np.reshape(np.asarray(ax, object), shape)


def _indices(what: str, wanted: Sequence[int | str], names: Sequence[Any]) -> list[int]:
    """Positions of items given by position or by name."""
    for item in wanted:
        if item not in names and item not in range(len(names)):
            raise ValueError(f"There is no {what} {item!r}; choose from {list(names)}.")
    return [names.index(item) if isinstance(item, str) else item for item in wanted]


def _pair(what: str, wanted: Sequence[int | str] | None, names: Sequence[Any]) -> list[int]:
    if wanted is not None and len(wanted) != 2:
        raise ValueError(f"Give two {what}s, got {wanted!r}.")
    return [0, 1][: len(names)] if wanted is None else _indices(what, wanted, names)


def _scatter(ax: Axes, points: np.ndarray, j: int, n: int) -> None:
    """One component's points (k, 2), or (k, 1) as a strip, sized for n points in all."""
    x, y = points.T if points.shape[1] == 2 else (points[:, 0], np.full(len(points), j))
    ax.scatter(
        x,
        y,
        s=float(np.clip(9000 / n, 3, 22)),
        color=_COLOURS[j % len(_COLOURS)],
        marker=_MARKERS[j % len(_MARKERS)],  # type: ignore[arg-type]
        alpha=0.8 if n < 2000 else 0.5,
        linewidths=0,
        label=f"component {j}",
        rasterized=n > 5000,
    )


def _label(ax: Axes, labels: list[str]) -> None:
    ax.set_xlabel(printable(labels[0]), **_AS_TEXT)
    ax.set_ylabel(printable(labels[1]) if len(labels) == 2 else "component", **_AS_TEXT)
    if len(labels) == 1:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def clusters(
    fit: Any, X: Any, *, columns: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """The rows by cluster. Data of two columns get density contours.

    Args:
        fit: a state, a result or a fitted estimator.
        X: the rows to show.
        columns: two positions or names. By default, data of more than two columns are shown
            along the two directions that part the clusters most.
        ax: the axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> plot.clusters(result, X).get_xlabel()
        'x0'
    """
    state, values, offset, names = _view(fit, X)
    shown = _pair("column", columns, names)
    points, titles = values[:, shown], [names[k] for k in shown]
    if columns is None and len(names) > 2:
        points, titles = _parted(state, values - offset), ["direction 1", "direction 2"]
    axes = _axes(ax)[0, 0]
    labels = np.asarray(prediction.predict(state, values - offset))
    for j in range(len(state.weights)):
        _scatter(axes, points[labels == j], j, len(values))
    if sorted(shown) == [0, 1] and len(names) == 2:
        limits = axes.get_xlim(), axes.get_ylim()
        mesh = np.meshgrid(*(np.linspace(low, high, 200) for low, high in limits))
        nodes = np.stack(mesh, -1).reshape(-1, 2)[:, shown]
        heights = np.asarray(prediction.log_density(state, nodes - offset)).reshape(200, 200)
        # Contours that enclose 95%, 75% and 40% of the rows.
        levels = np.unique(
            np.quantile(prediction.log_density(state, values - offset), [0.05, 0.25, 0.6])
        )
        axes.contour(*mesh, heights, levels, colors="0.35", linewidths=0.7, linestyles="solid")
    _label(axes, titles[: points.shape[1]])
    for handle in axes.legend(fontsize="small").legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([25])
    return axes


def _parted(state: State, X: np.ndarray) -> np.ndarray:
    """The rows along Fisher's first two discriminants, in deviations within the clusters.

    Two means span only one direction. The other is then that in which the spreads differ most.
    """
    if np.isnan(X).any():
        X = np.asarray(prediction.impute(state, X))
    view, n = validation.rows_to_score(state, X)
    found, active = summary(view.state), np.asarray(state.columns.active)
    weights, centre = found.weights, found.weights @ found.means
    covariances = found.covariances[:, active][..., active]
    white = np.linalg.inv(np.linalg.cholesky(np.tensordot(weights, covariances, 1)))
    means = (found.means - centre)[:, active] @ white.T
    spreads = white @ covariances @ white.T - np.eye(len(white))
    parting = means.T * weights @ means + _SPREADS * np.tensordot(weights, spreads @ spreads, 1)
    # With one component nothing parts them, and the first coordinates serve.
    directions = np.linalg.eigh(-parting * (len(weights) > 1))[1][:, :2]
    return (np.asarray(view.rows.X)[:n] - centre)[:, active] @ white.T @ directions


def sources(fit: Any, X: Any, *, pair: Sequence[int] | None = None, ax: Any = None) -> np.ndarray:
    """Two of each component's sources, for its own rows.

    Args:
        fit: a state, a result or a fitted estimator.
        X: the rows to show.
        pair: the sources' positions; by default the first two.
        ax: m axes to draw on.

    Returns:
        The m axes.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> plot.sources(result, X).shape
        (2,)
    """
    state, values, offset, _ = _view(fit, X)
    shown = _pair("source", pair, range(state.unmixing.shape[1]))
    axes = _axes(ax, (1, len(state.weights)), (3.3, 3.3))[0]
    labels = np.asarray(prediction.predict(state, values - offset))
    for j, recovered in enumerate(np.asarray(prediction.sources(state, values - offset))):
        _scatter(axes[j], recovered[labels == j][:, shown], j, len(values))
        _label(axes[j], [f"source {k}" for k in shown])
        axes[j].set_title(f"component {j}")
    return axes


def marginals(
    fit: Any,
    X: Any,
    *,
    which: Sequence[int] | None = None,
    sample_weight: Any = None,
    draws: Draws | None = None,
    level: float = 0.9,
    ax: Any = None,
) -> np.ndarray:
    """Source densities over histograms weighted by membership.

    Args:
        fit: a state, a result or a fitted estimator.
        X: the rows to show.
        which: the sources to show; by default up to the first six.
        sample_weight: how many rows each counts for.
        draws: what `bootstrap` found, to show pointwise bands.
        level: of those bands.
        ax: m x len(which) axes to draw on.

    Returns:
        The axes, a row for each component.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> plot.marginals(result, X).shape
        (2, 2)
    """
    state, values, offset, _ = _view(fit, X)
    every = range(state.unmixing.shape[1])
    shown = _indices("source", every[:6] if which is None else which, every)
    axes = _axes(ax, (len(state.weights), len(shown)), (2.7, 2.1))
    rows, _ = validation.whole_rows(state, values - offset, sample_weight)
    counts = np.asarray(rows.weights)
    weights = np.asarray(prediction.predict_proba(state, values - offset)).T * counts[: len(values)]
    recovered = np.asarray(prediction.sources(state, values - offset))
    # Conditional means are narrower than what they stand for, so rows with gaps are left out.
    gaps = np.isnan(values)
    gaps = np.broadcast_to(gaps.any(1)[:, None], gaps.shape) if rows.drawn else gaps
    for (j, position), panel in np.ndenumerate(axes):
        k = shown[position]
        w = np.asarray(weights[j], float) * (~gaps[:, k] | gaps[:, k].all()) + 1e-300
        low, high = np.quantile(
            recovered[j, :, k], [0.002, 0.998], weights=w, method="inverted_cdf"
        )
        margin = 0.15 * (high - low) or 1
        edges = np.linspace(low - margin, high + margin, int(np.clip(2 * w.sum() ** 0.5, 12, 60)))
        heights = w / w.sum() / (edges[1] - edges[0])
        panel.hist(
            recovered[j, :, k],
            edges,
            weights=heights,
            color=_COLOURS[j % len(_COLOURS)],
            alpha=0.55,
        )
        u = np.linspace(edges[0], edges[-1], 200)
        panel.plot(
            u, np.asarray(prediction.marginal_density(state, u))[j, k], color="black", linewidth=1.2
        )
        if draws is not None:
            panel.fill_between(
                u, *_band(state, draws, j, k, u, level), color="black", alpha=0.25, linewidth=0
            )
        panel.set(xlabel=f"source {k}", ylabel="" if position else f"component {j}\ndensity")
    return axes


def _band(fit: State, draws: Draws, j: int, k: int, u: np.ndarray, level: float) -> np.ndarray:
    """Limits of one source's density, each replicate's being about its own mean."""
    check_draws(draws, fit)
    one = jax.tree.map(lambda a: np.asarray(a)[:, j, k : k + 1], draws.densities)
    heights = prediction.source_densities(one, validation.points(fit, u))
    return np.asarray(percentiles(heights, level))[:, 0]


def objective(fit: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The objective by iteration.

    Args:
        fit: a result, a fitted estimator or what `check_descent` returned.
        label: the line's name in a legend.
        ax: the axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> plot.objective(result).get_xlabel()
        'iteration'
    """
    result = getattr(fit, "result_", fit)
    if isinstance(result, Descent):
        first, values, name = 0, np.asarray(result.objective), "smoothed objective"
    elif hasattr(result, "history"):
        first, values, name = 1, np.asarray(result.history)[: int(result.n_iter)], "objective"
    else:
        raise ValueError(f"A {type(fit).__name__} has no history: pass the result of fit or run.")
    axes = _axes(ax)[0, 0]
    j = len(axes.lines)
    style = {"color": _COLOURS[j % len(_COLOURS)], "linestyle": ("-", "--", ":", "-.")[j % 4]}
    axes.plot(first + np.arange(len(values)), values, label=label, **style)
    axes.set(xlabel="iteration", ylabel=f"{name} (lower is better)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    if label:
        # Given outright, or a name that begins with an underscore would be left out.
        named = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
        names = [printable(line.get_label()) for line in named]
        for text in axes.legend(named, names, fontsize="small").get_texts():
            text.set(**_AS_TEXT)
    return axes


def scores(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The criterion's scores against m, with two standard errors of their gaps from the best.

    Args:
        selection: what `select_n_components` returned.
        ax: the axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> selection = npica.select_n_components(jax.random.key(0), X, [1, 2, 3])
        >>> plot.scores(selection).get_xlabel()
        'number of components'
    """
    axes = _axes(ax)[0, 0]
    order = [i for i in np.argsort(selection.candidates) if np.isfinite(selection.scores[i])]
    sizes = np.asarray(selection.candidates)[order]
    errors = 2 * selection.standard_errors[order]
    axes.errorbar(sizes, selection.scores[order], errors, color=_COLOURS[0], marker="o", capsize=3)
    chosen = selection.n_components
    axes.axvline(chosen, color=_COLOURS[1], linestyle="--", label=f"chosen: {chosen}", zorder=0)
    shown = "held-out log density" if selection.criterion == "density" else "cluster score"
    axes.set(xlabel="number of components", ylabel=f"{shown}, nats per row", xticks=sizes)
    axes.legend(fontsize="small")
    return axes


def basis(
    fit: Any, component: int = 0, *, shape: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """A component's mixing columns as image patches, strongest first, each scaled to [0, 1].

    Args:
        fit: a state, a result or a fitted estimator.
        component: which to show.
        shape: a patch's height and width; by default square.
        ax: the axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> plot.basis(result, shape=(1, 2)).get_title()
        'basis functions of component 0'
    """
    state = _state(fit)
    m, count, r = state.unmixing.shape
    height, width = shape or (math.isqrt(r),) * 2
    if height * width != r:
        raise ValueError(
            f"Patches of {height} x {width} do not have {r} pixels: give shape=(h, w)."
        )
    columns = np.asarray(state.mixing)[_indices("component", [component], range(m))[0]].T
    across = math.ceil(count**0.5)
    sheet = np.full((-(-count // across) * (height + 1) - 1, across * (width + 1) - 1), np.nan)
    for i, k in enumerate(np.argsort(-np.linalg.norm(columns, axis=1))):
        top, left = i // across * (height + 1), i % across * (width + 1)
        patch = (columns[k] - columns[k].min()) / (np.ptp(columns[k]) or 1)
        sheet[top : top + height, left : left + width] = patch.reshape(height, width)
    axes = _axes(ax, size=(5.5, 5.5))[0, 0]
    axes.imshow(sheet, cmap="gray", interpolation="nearest")
    axes.set_title(f"basis functions of component {component}")
    axes.set_axis_off()
    return axes
