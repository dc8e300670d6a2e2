"""A `Summary` as text."""

import textwrap
from typing import Any

import numpy as np

from ..state import Status

_WIDTH = 100
_STABLE = 0.75  # a source of at least this stability can be believed
STATUS_WORDS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached max_iter before converging; raise max_iter or tol",
    Status.RUNNING: "healthy",
    Status.EMPTY_COMPONENT: "stopped because a component emptied; try fewer components",
    Status.SINGULAR: "stopped because a covariance went singular; try the default preset",
    Status.INVALID_INPUT: "stopped because of NaN, infinity, bad weights or too few rows",
}


def printable(name: object) -> str:
    """A user's name on one line, with escapes for newlines and other control characters."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def text(summary: Any) -> str:
    (m, r), intervals = summary.means.shape, summary.intervals
    shown = summary._telling_columns()
    lines = [*_heading(summary), "", *(line for j in range(m) for line in _component(summary, j))]
    lines = [
        textwrap.fill(s, _WIDTH, subsequent_indent=" " * 4, break_on_hyphens=False) for s in lines
    ]

    mean, sd, low, median, high = np.moveaxis(summary._profile(shown), 2, 0)
    if summary._state is None:  # an old pickle has no densities, and so no quartiles
        title, parts = "Mean (less and plus one standard deviation):", (mean, mean - sd, mean + sd)
    else:
        whose = "under the model" if summary._of_rows is None else "of the rows in each cluster"
        title, parts = f"Median (quartiles) {whose}:", (median, low, high)
    lines += ["", title, *_side_by_side(summary, shown, *parts)]
    if intervals:
        lines += ["", f"Mean ({100 * intervals.level:g}% interval):"]
        lines += _side_by_side(
            summary, shown, summary.means[:, shown], *intervals.means[..., shown]
        )
    if r > len(shown):
        why = "These columns part the components most. " * (m > 1)
        lines += ["", f"{why}All {r} columns are in .table."]
    return "\n".join(lines)


def _heading(summary: Any) -> list[str]:
    m, r = summary.means.shape
    k = summary._state.bandwidths.shape[1] if summary._state else r
    lines = [
        f"Nonparametric ICA mixture ({summary.preset} preset): {m} components, {r} columns"
        + (f", {k} sources" if k < r else ""),
        f"Status: {STATUS_WORDS[summary.status]}",
    ]
    if summary.n_iter is not None:
        lines.append(f"Iterations: {summary.n_iter}, score: {summary.score:.4f}")
    if summary.intervals:
        level, *_, count, failed, _ = summary.intervals
        lines.append(
            f"Intervals: {100 * level:g}%, from {count} replicates, of which {failed} failed"
        )
    return [*lines, *(f"Caution: {caution}" for caution in summary.cautions)]


def _component(summary: Any, j: int) -> list[str]:
    name, intervals = summary._component_names()[j], summary.intervals
    weight = f"{summary.weights[j]:.3f}"
    if intervals:
        weight += " ({:.3f}, {:.3f})".format(*intervals.weights[:, j])
    lines = [f"{name[0].upper()}{name[1:]}: weight {weight}, size {summary.sizes[j]:.1f} rows"]
    if intervals:
        stability = intervals.source_stability[j]
        stable = [f"source {k} ({s:.2f})" for k, s in enumerate(stability) if s >= _STABLE]
        count = f"  {len(stable)} of {len(stability)} sources have a stability of {_STABLE} or more"
        lines.append(f"{count}: {', '.join(stable)}" if stable else count)
    return lines


def _side_by_side(summary: Any, shown: np.ndarray, *parts: np.ndarray) -> list[str]:
    """A line for each column, with each component's value and its two limits.

    Components that do not fit on the line go on in a further block below.
    """
    names = _padded(["", *(printable(summary._column_names()[k]) for k in shown)], str.ljust)
    blocks = [names]
    for name, *own in zip(summary._component_names(), *parts, strict=True):
        values, limits = zip(*map(_cell, *own), strict=True)
        cells = map("{} {}".format, _padded(values, str.rjust), _padded(limits, str.ljust))
        column = _padded([name, *cells], str.center)
        if blocks[-1] is not names and len(f"  {blocks[-1][0]}   {column[0]}") > _WIDTH:
            blocks.append(names)
        blocks[-1] = [f"{left}   {right}" for left, right in zip(blocks[-1], column, strict=True)]
    return [f"  {line}".rstrip() for block in blocks for line in block]


def _padded(cells: Any, justify: Any) -> list[str]:
    return [justify(cell, max(map(len, cells))) for cell in cells]


def _cell(value: float, low: float, high: float) -> tuple[str, str]:
    """With three significant digits, or more if the limits are close beside the value."""
    ratio = abs(value) / (high - low) if high > low else 1e3
    digits = min(int(np.log10(np.fmax(ratio, 1))) + 3, 16)
    shown = [f"{float(f'{a:.{digits}g}'):.{max(digits, 6)}g}" for a in (value, low, high)]
    return shown[0], f"({shown[1]}, {shown[2]})"
