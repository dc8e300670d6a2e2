"""Warnings that point at the user's line, however deep in the library they arise."""

import inspect
import warnings

_OURS = "npica_jax", "contextlib", "jax."


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
