"""Each component's sources: their values, their densities and their patterns."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .. import prediction
from ..inference import profiles
from ..inference.bootstrap import Draws, check_draws, percentiles
from ..inference.summary import summary
from ..inputs import validation
from ..state import State
from . import drawing


def _source_labels(state: State, names: list[str], shown: list[int]) -> list[list[str]]:
    """For each component: each source's share of the variance, and any leading named columns."""
    shares, deviations = summary(state).explained_variance, np.sqrt(profiles.variances(state))
    correlations = (
        profiles.loadings(state) / np.where(deviations > 0, deviations, np.inf)[..., None]
    )

    def label(j: int, k: int) -> str:
        words = f"source {k}: {shares[j, k]:.0%} of variance"
        return f"{words}\n{drawing.leading(correlations[j, :, k], names)}" if names else words

    return [[label(j, k) for k in shown] for j in range(len(shares))]


def sources(fit: Any, X: Any, *, pair: Sequence[int] | None = None, ax: Any = None) -> np.ndarray:
    """Two of each component's sources, for its own rows.

    Each axis gives its source's `explained_variance` and, if the columns have names, the columns
    that are most correlated with that source.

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
    state, values, offset, names = drawing.shown_rows(fit, X)
    shown = drawing.two("source", pair, range(state.unmixing.shape[1]))
    described, titles = _source_labels(state, names, shown), drawing.component_names(fit)
    axes = drawing.panels(ax, (1, len(state.weights)), (3.3, 3.3))[0]
    labels = np.asarray(prediction.predict(state, values - offset))
    for j, recovered in enumerate(np.asarray(prediction.sources(state, values - offset))):
        drawing.scatter(axes[j], recovered[labels == j][:, shown], j, len(values))
        drawing.label_axes(axes[j], described[j])
        axes[j].set_title(titles[j], **drawing.AS_TEXT)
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
    """Source densities over histograms weighted by membership. They are labelled as in `sources`.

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
    state, values, offset, names = drawing.shown_rows(fit, X)
    every = range(state.unmixing.shape[1])
    shown = drawing.indices("source", every[:6] if which is None else which, every)
    axes = drawing.panels(ax, (len(state.weights), len(shown)), (2.7, 2.3))
    described, titles = _source_labels(state, names, shown), drawing.component_names(fit)
    rows, _ = validation.whole_rows(state, values - offset, sample_weight)
    counts = np.asarray(rows.weights)
    weights = np.asarray(prediction.predict_proba(state, values - offset)).T * counts[: len(values)]
    recovered = np.asarray(prediction.sources(state, values - offset))
    # Conditional means vary less than the values they replace, so incomplete rows are left out.
    missing = np.isnan(values)
    missing = (
        np.broadcast_to(missing.any(1)[:, None], missing.shape) if rows.draws_missing else missing
    )
    for (j, position), panel in np.ndenumerate(axes):
        k = shown[position]
        w = np.asarray(weights[j], float) * (~missing[:, k] | missing[:, k].all()) + 1e-300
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
            color=drawing.colour(j),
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
        drawing.label_axes(
            panel, [described[j][position], "" if position else f"{titles[j]}\ndensity"]
        )
    return axes


def _band(fit: State, draws: Draws, j: int, k: int, u: np.ndarray, level: float) -> np.ndarray:
    """The pointwise limits of one source's density. Each replicate is centred on its own mean."""
    check_draws(draws, fit)
    one = jax.tree.map(lambda a: np.asarray(a)[:, j, k : k + 1], draws.densities)
    heights = prediction.source_densities(one, validation.points(fit, u))
    return np.asarray(percentiles(heights, level))[:, 0]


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
    state = drawing.state_of(fit)
    m, count, r = state.unmixing.shape
    height, width = shape or (math.isqrt(r),) * 2
    if height * width != r:
        raise ValueError(
            f"Patches of {height} x {width} do not have {r} pixels: give shape=(h, w)."
        )
    columns = np.asarray(state.mixing)[drawing.indices("component", [component], range(m))[0]].T
    across = math.ceil(count**0.5)
    sheet = np.full((-(-count // across) * (height + 1) - 1, across * (width + 1) - 1), np.nan)
    for i, k in enumerate(np.argsort(-np.linalg.norm(columns, axis=1))):
        top, left = i // across * (height + 1), i % across * (width + 1)
        patch = (columns[k] - columns[k].min()) / (np.ptp(columns[k]) or 1)
        sheet[top : top + height, left : left + width] = patch.reshape(height, width)
    axes = drawing.panels(ax, size=(5.5, 5.5))[0, 0]
    axes.imshow(sheet, cmap="gray", interpolation="nearest")
    axes.set_title(f"basis functions of component {component}")
    axes.set_axis_off()
    return axes
