"""The objective by iteration, and the scores by number of components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inference.cautions import printable
from ..inference.descent import Descent
from ..inference.selection import Selection
from . import drawing

_LABELLED = "objective"  # the id of a line that the user gave a label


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
    axes = drawing.panels(ax)[0, 0]
    j = len(axes.lines)
    style = {"color": drawing.colour(j), "linestyle": ("-", "--", ":", "-.")[j % 4]}
    axes.plot(
        first + np.arange(len(values)),
        values,
        label=label,
        gid=_LABELLED if label else None,
        **style,
    )
    axes.set(xlabel="iteration", ylabel=f"{name} (lower is better)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    if label:
        # The names are passed explicitly, or one that begins with an underscore would be left out.
        named, _ = axes.get_legend_handles_labels()
        named += [line for line in axes.lines if line.get_gid() == _LABELLED and line not in named]
        names = [printable(line.get_label()) for line in named]
        for text in axes.legend(named, names, fontsize="small").get_texts():
            text.set(**drawing.AS_TEXT)
    return axes


def scores(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Each candidate m's score. The bars are two standard errors of its difference from the best.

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
    axes = drawing.panels(ax)[0, 0]
    order = [i for i in np.argsort(selection.candidates) if np.isfinite(selection.scores[i])]
    sizes = np.asarray(selection.candidates)[order]
    errors = 2 * selection.standard_errors[order]
    axes.errorbar(
        sizes, selection.scores[order], errors, color=drawing.colour(0), marker="o", capsize=3
    )
    chosen = selection.n_components
    axes.axvline(
        chosen, color=drawing.colour(1), linestyle="--", label=f"chosen: {chosen}", zorder=0
    )
    shown = "held-out log density" if selection.criterion == "density" else "cluster score"
    axes.set(xlabel="number of components", ylabel=f"{shown}, nats per row", xticks=sizes)
    axes.legend(fontsize="small")
    return axes
