"""The rows by cluster, in the user's columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from .. import prediction
from ..extensions import imputation
from ..inference import cautions
from ..inference.cautions import printable
from ..inference.summary import summary, with_rows
from ..inputs import validation
from ..state import State
from . import drawing

# In choosing directions, a difference between spreads counts for this much of one between means.
# That is only enough to break ties.
_SPREADS = 1e-3
_SHORT_LEGEND = 3  # so few entries usually find an empty corner
_LEGEND_LINES, _LEGEND_WIDTH = 16, 1.4  # of each column of a legend; the width is in inches
_PANELS_ACROSS = 3
_MOST_DOTS = 300  # of one cluster, beside its box
_SKEWED = 8  # a column gets a log axis if its greatest value is this many times its median


def clusters(
    fit: Any, X: Any, *, columns: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """The rows by cluster. Data of two columns get density contours.

    Directions that are chosen to part the clusters will part even pieces of noise. So the plot
    carries a caution if `summary` would say that the clusters may be chance.

    Args:
        fit: a state, a result or a fitted estimator.
        X: the rows to show.
        columns: two positions or names. By default, data of more than two columns are shown
            along the two directions that part the clusters most. Each axis then names the columns
            that are most correlated with it, with their signs.
        ax: the axes to draw on. A legend of over three clusters stands to their right, and
            `layout="constrained"` makes room for it.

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
    state, values, offset, names = drawing.shown_rows(fit, X)
    names = drawing.column_names(names, values.shape[1])
    shown = drawing.two("column", columns, names)
    points, titles = values[:, shown], [printable(names[k]) for k in shown]
    m, (width, height) = len(state.weights), drawing.PANEL
    across = -(-m // _LEGEND_LINES)
    axes = drawing.panels(ax, size=(width + across * _LEGEND_WIDTH, height))[0, 0]
    if columns is None and len(names) > 2:
        points, correlations = _discriminants(state, values - offset)
        leading = (drawing.leading(each, names) for each in correlations)
        titles = [f"direction {i + 1}: {words}" for i, words in enumerate(leading)]
    elif state.transformation is not None:
        for k, set_scale in zip(shown, (axes.set_xscale, axes.set_yscale), strict=False):
            set_scale(**drawing.scale_of(state, k, values[:, k]))
    labels = np.asarray(prediction.predict(state, values - offset))
    for j, name in enumerate(drawing.component_names(fit)):
        drawing.scatter(axes, points[labels == j], j, len(values), name)
    if sorted(shown) == [0, 1] and len(names) == 2:
        mesh = np.meshgrid(_along(axes.xaxis), _along(axes.yaxis))
        nodes = np.stack(mesh, -1).reshape(-1, 2)[:, shown]
        heights = np.asarray(prediction.log_density(state, nodes - offset)).reshape(200, 200)
        # Contours that enclose 95%, 75% and 40% of the rows.
        levels = np.unique(
            np.quantile(prediction.log_density(state, values - offset), [0.05, 0.25, 0.6])
        )
        axes.contour(*mesh, heights, levels, colors="0.35", linewidths=0.7, linestyles="solid")
    drawing.label_axes(axes, titles[: points.shape[1]])
    if not hasattr(fit, "classes_") and cautions.closest_pair(state):
        _warn_of_chance(axes)
    _legend(axes, across, beside=ax is None or m > _SHORT_LEGEND)
    return axes


def _legend(ax: Axes, across: int, beside: bool) -> None:
    outside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend: Any = ax.legend(fontsize="small", ncols=across, **(outside if beside else {}))
    for text in legend.get_texts():
        text.set(**drawing.AS_TEXT)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([25])


def _along(axis: Axis) -> np.ndarray:
    """200 values that look evenly spaced on this axis."""
    axis.axes.autoscale_view()
    scale = axis.get_transform()
    low, high = scale.transform(axis.get_view_interval())
    return scale.inverted().transform(np.linspace(low, high, 200))


def _warn_of_chance(ax: Axes) -> None:
    """Write the caution beneath the axis label, where it hides no rows and no title."""
    ax.annotate(
        "Caution: the clusters may be chance, however distinct they look.",
        (0.5, 0),
        (0, -4),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        color="#B22222",
        fontsize="small",
    )


def _discriminants(state: State, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows along Fisher's first two discriminants, and how each correlates with the columns.

    The unit is a standard deviation within the clusters. Two means span only one direction, and
    the other is then that in which the spreads differ most.
    """
    if np.isnan(X).any():
        X = np.asarray(imputation.impute(state, X))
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
    points = (np.asarray(view.rows.X)[:n] - centre)[:, active] @ white.T @ directions
    a, b = points - points.mean(0), X - X.mean(0)
    lengths = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    return points, a.T @ b / np.where(lengths > 0, lengths, np.inf)


def columns(
    model: Any, X: Any, columns: Sequence[int | str] | None = None, *, ax: Any = None
) -> np.ndarray:
    """Each column's distribution by cluster, in its own units.

    A cluster's box shows the quartiles and the median of its rows, and its whiskers their 5th and
    95th percentiles. Up to 300 of the rows are drawn as dots. A positive column that is strongly
    skewed gets a log axis, and so does a transformed one that spans a wide range.

    Args:
        model: a state, a result or a fitted estimator.
        X: the rows to show.
        columns: positions or names. By default, the six that part the clusters most.
        ax: one axes for each column.

    Returns:
        The axes, one for each column.

    Example:
        >>> import jax, npica_jax as npica
        >>> from npica_jax import plot
        >>> X = npica.simulate(0, 250, 2, 2).X
        >>> result = npica.fit(jax.random.key(0), X, 2)
        >>> [ax.get_ylabel() for ax in plot.columns(result, X)]
        ['x0', 'x1']
    """
    state, values, offset, names = drawing.shown_rows(model, X)
    names, m = drawing.column_names(names, values.shape[1]), len(state.weights)
    if columns is None:
        columns = (
            with_rows(summary(state), values, None, offset, tested=False)
            ._telling_columns()
            .tolist()
        )
    shown = drawing.indices("column", columns, names)
    labels = np.asarray(prediction.predict(state, values - offset))
    ticks = [printable(name) for name in getattr(model, "classes_", range(m))]
    tilt: Any = {"rotation": 30, "ha": "right"} if max(map(len, ticks)) > 5 else {}
    axes = _wrapped_panels(ax, len(shown), width=max(1.2 + 0.45 * m, 2.6))
    for k, panel in zip(shown, axes, strict=True):
        observed = ~np.isnan(values[:, k])
        for j in np.unique(labels[observed]):
            _box(panel, values[observed & (labels == j), k], j)
        if observed.any():
            low, median, high = np.quantile(values[observed, k], [0, 0.5, 1])
            is_skewed = low > 0 and high > _SKEWED * median
            scale = {"value": "log"} if is_skewed else drawing.scale_of(state, k, values[:, k])
            panel.set_yscale(**scale)
        panel.set_xticks(range(m), ticks, **tilt, **drawing.AS_TEXT)
        panel.set(
            xlim=(-0.6, m - 0.4), xlabel="class" if hasattr(model, "classes_") else "component"
        )
        panel.set_ylabel(printable(names[k]), **drawing.AS_TEXT)
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _wrapped_panels(ax: Any, count: int, width: float) -> np.ndarray:
    if ax is not None:
        return drawing.panels(ax, (1, count))[0]
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    axes = drawing.panels(None, (-(-count // across), across), (width, 2.6)).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _box(ax: Axes, values: np.ndarray, j: int) -> None:
    rng = np.random.default_rng(j)
    dots = rng.permutation(values)[:_MOST_DOTS]
    places = j + rng.uniform(-0.22, 0.22, len(dots))
    ax.scatter(places, dots, s=7, color=drawing.colour(j), alpha=0.45, linewidths=0)
    style: Any = {"medianprops": {"color": "black", "linewidth": 1.8}, "showcaps": False}
    ax.boxplot(
        values,
        positions=[j],
        widths=0.6,
        whis=(5, 95),
        showfliers=False,
        manage_ticks=False,
        **style,
    )
