"""What the library tells its user: warnings, missing packages and progress."""

import contextlib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from .loops import is_traced

_OURS = "npica_jax", "contextlib", "jax."
# Called with the stage's name, its iterations so far and the objective, if known.
Report = Callable[[str, Any, Any], None]


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep in the library it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"This part of npica_jax needs {package}. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of npica_jax.'
        ) from error


def silent(stage: str, n_iter: Any, objective: Any) -> None:
    pass


@contextlib.contextmanager
def progress_bar(wanted: bool, total: int, *arrays: Any) -> Iterator[Report]:
    """Provide a function to report progress to. If the arrays are traced, it shows nothing."""
    if wanted and is_traced(arrays):
        warn("progress=True shows nothing under jit or vmap.")
    if not wanted or is_traced(arrays):
        yield silent
        return
    with require("tqdm.auto", "progress").tqdm(total=total) as bar:
        if bar.disable:  # by TQDM_DISABLE; such a bar lacks most of its attributes
            yield silent
            return

        def report(stage: str, n_iter: Any, objective: Any) -> None:
            if stage != bar.desc:
                bar.set_description_str(stage, refresh=False)
                bar.reset()
            if objective is not None:
                bar.set_postfix(objective=f"{float(objective):.5f}", refresh=False)
            bar.update(int(n_iter) - bar.n)

        yield report
        # A fit that converges early is complete. Only `reset` tells a notebook's widget so.
        done, began = bar.n, bar.start_t
        bar.reset(total=done)
        bar.n, bar.start_t = done, began  # or the rate would be that of doing it all at once
