"""The progress bar of an eager fit."""

import contextlib
from collections.abc import Callable, Iterator

from ..runtime.extras import require
from ..runtime.warning import warn

# Called with the stage's name, its iterations so far and the objective, if known.
Report = Callable[[str, int, float | None], None]


def silent(stage: str, n_iter: int, objective: float | None) -> None:
    pass


@contextlib.contextmanager
def reporter(wanted: bool, max_iter: int, traced: bool) -> Iterator[Report]:
    if wanted and traced:
        warn("progress=True shows nothing under jit or vmap.")
    if traced or not wanted:
        yield silent
        return
    with require("tqdm.auto", "progress").tqdm(total=max_iter) as bar:
        if bar.disable:  # by TQDM_DISABLE; such a bar lacks most of its attributes
            yield silent
            return

        def report(stage: str, n_iter: int, objective: float | None) -> None:
            if stage != bar.desc:
                bar.set_description_str(stage, refresh=False)
                bar.reset()
            if objective is not None:
                bar.set_postfix(objective=f"{objective:.5f}", refresh=False)
            bar.update(max(n_iter, 0) - bar.n)

        yield report
        # A fit that converges early is complete. Only `reset` tells a notebook's widget so.
        done, began = bar.n, bar.start_t
        bar.reset(total=done)
        bar.n, bar.start_t = done, began  # or the rate would be that of doing it all at once
