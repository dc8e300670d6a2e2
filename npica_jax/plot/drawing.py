"""What the plots share: reading their arguments, axes, colours and labels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inference.cautions import printable
from ..inputs import frames, transformations, validation
from ..state import State

# Okabe and Ito's colour-blind-safe palette. Markers tell the components apart as well.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_MARKERS = "os^DvPX*"
_LEADING, _LONGEST_NAME = 2, 18  # as many names and letters as fit under a panel
_LEAST_SPAN = 30  # a log axis that spans a smaller ratio would have too few ticks to read
PANEL = 5.5, 4.2  # inches
AS_TEXT: Any = {"parse_math": False, "usetex": False}  # for users' names, which may hold a $


class ShownRows(NamedTuple):
    state: State
    X: np.ndarray  # as given
    offset: np.ndarray  # the state describes X - offset
    names: list[str]  # of the columns; none if neither X nor the model has any


def colour(j: int) -> str:
    return _COLOURS[j % len(_COLOURS)]


def column_names(names: list[str], r: int) -> list[str]:
    return names or [f"x{k}" for k in range(r)]


def component_names(fit: Any) -> list[str]:
    if hasattr(fit, "classes_"):
        return [f"class {printable(name)}" for name in fit.classes_]
    return [f"component {j}" for j in range(len(state_of(fit).weights))]


def leading(correlations: np.ndarray, names: list[str]) -> str:
    """The columns that are most correlated with something, each with its sign."""
    sizes = np.nan_to_num(abs(correlations))
    order = [k for k in np.argsort(-sizes, kind="stable")[:_LEADING] if sizes[k] > sizes.max() / 3]
    short = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    return ", ".join(f"{'+' if correlations[k] > 0 else '-'}{printable(short[k])}" for k in order)


def state_of(fit: Any) -> State:
    if hasattr(fit, "get_params") and not hasattr(fit, "state_"):
        raise ValueError("Plots need a fitted NPICAMixture. From a Pipeline, pass its last step.")
    state = getattr(fit, "state_", getattr(fit, "state", fit))
    validation.check_state(state)
    return state


def shown_rows(fit: Any, X: Any) -> ShownRows:
    state = state_of(fit)
    table = validation.matching(state, X)
    values = np.asarray(table.values, float)
    fitted = [str(name) for name in getattr(fit, "feature_names_in_", ())]
    names = [str(name) for name in table.names or fitted or frames.names_of(state.names)[0]]
    if fitted and names != fitted:
        raise ValueError(f"X has columns {names}, but the model was fitted to {fitted}.")
    offset = getattr(fit, "offset_", np.zeros(values.shape[1]))
    return ShownRows(state, values, offset, names)


def scale_of(state: State, k: int, values: np.ndarray) -> dict[str, Any]:
    """The arguments of `set_xscale` for an axis that spaces column k as the mixture sees it."""
    t = state.transformation
    if t is None or t.kind[k] == transformations.NONE:
        return {"value": "linear"}
    low, high = np.fmin.reduce(values), np.fmax.reduce(abs(values))
    if t.kind[k] != transformations.ARCSINH and low > 0:
        scale: dict[str, Any] = {"value": "log"}
    else:
        low = 10 ** math.ceil(math.log10(t.constant[k]))
        scale = {"value": "symlog", "linthresh": low}
    return scale if high > _LEAST_SPAN * low else {"value": "linear"}


def panels(ax: Any, shape: tuple[int, int] = (1, 1), size: tuple[float, float] = PANEL) -> Any:
    """An array of axes of this shape: those given, or a new figure's with panels of `size`."""
    if ax is None:
        figsize = size[0] * shape[1], size[1] * shape[0]
        return plt.subplots(*shape, figsize=figsize, squeeze=False, layout="constrained")[1]
    if np.size(ax) != math.prod(shape):
        raise ValueError(f"This plot needs {shape[0]} x {shape[1]} axes, got {np.size(ax)}.")
    return np.reshape(np.asarray(ax, object), shape)


def indices(what: str, wanted: Sequence[int | str], names: Sequence[Any]) -> list[int]:
    """Positions of items given by position or by name."""
    if isinstance(wanted, str) or not len(wanted):
        raise ValueError(f"Give a list of one {what} or more; got {wanted!r}.")
    for item in wanted:
        if item not in names and item not in range(len(names)):
            raise ValueError(
                f"There is no {what} {item!r}; choose from {list(names)}. An integer is a "
                "position, counted from 0, so give a name as text."
            )
    return [names.index(item) if isinstance(item, str) else item for item in wanted]


def two(what: str, wanted: Sequence[int | str] | None, names: Sequence[Any]) -> list[int]:
    if wanted is not None and len(wanted) != 2:
        raise ValueError(f"Give two {what}s, got {wanted!r}.")
    return [0, 1][: len(names)] if wanted is None else indices(what, wanted, names)


def scatter(ax: Axes, points: np.ndarray, j: int, n: int, name: str = "") -> None:
    """One component's points (k, 2), or (k, 1) as a strip, sized for n points in all."""
    x, y = points.T if points.shape[1] == 2 else (points[:, 0], np.full(len(points), j))
    ax.scatter(
        x,
        y,
        s=float(np.clip(9000 / n, 3, 22)),
        color=colour(j),
        marker=_MARKERS[j % len(_MARKERS)],  # type: ignore[arg-type]
        alpha=0.8 if n < 2000 else 0.5,
        linewidths=0,
        label=name,
        rasterized=n > 5000,
    )


def label_axes(ax: Axes, labels: list[str]) -> None:
    ax.set_xlabel(labels[0], **AS_TEXT)
    ax.set_ylabel(labels[1] if len(labels) == 2 else "component", **AS_TEXT)
    if len(labels) == 1:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
