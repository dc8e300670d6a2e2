"""The sizes that are supported, checked before anything is allocated."""

import os

from ..config import Config, has_rules, preset_name
from ..constants import SUBSAMPLE

MAX_ROWS = 2**31 - 1
MAX_COLUMNS = 2048
MAX_COMPONENTS = 1024
FIT_DRAWS = 16  # how many times a step completes each row that may have gaps


def check_size(n: int, r: int, m: int, config: Config, itemsize: int) -> None:
    """Refuse a fit of n rows on this process that is out of range or cannot fit in memory."""
    transposed = " Rows must be observations: is X transposed?" if r > n else ""
    if r > MAX_COLUMNS:
        raise ValueError(
            f"X has {n} rows and {r} columns, but at most {MAX_COLUMNS} columns are supported, as "
            f"each component needs r x r matrices in memory.{transposed or ' Reduce them by PCA.'}"
        )
    if n > MAX_ROWS:
        raise ValueError(f"X has {n} rows, but at most {MAX_ROWS} are supported.")
    size = config.grid_size
    # Rough counts of the numbers alive at once, by the setting to blame.
    needs = {
        "rows: shard them, or use fewer": n * (r + 2 * m + 2),
        "columns and components: use fewer": m * r * (40 * r + 12 * min(n, 4096)),
        "grid: lower grid_size": size * (max(2 * m, 12) * size + 30 * m * r),
    }
    if preset_name(config) == "default":
        needs["start's candidates: use fewer components"] = m * (100 * min(n, SUBSAMPLE) + 800 * m)
    if config.missing == "marginalise" and config.ica != "none":
        needs["completed rows: shard them, or use fewer"] = 2 * FIT_DRAWS * m * n * (r + 1)
    if has_rules(config):
        needs["sources that a rule of yours is given: use fewer rows"] = 3 * m * n * r
    total, memory = itemsize * sum(needs.values()), _physical_memory()
    if total > memory:
        raise ValueError(
            f"Fitting n={n}, r={r}, n_components={m} with grid_size={size} needs about "
            f"{total / 1e9:.0f} GB of memory, and this machine has {memory / 1e9:.0f} GB. "
            f"Most is for the {max(needs, key=needs.__getitem__)}.{transposed}"
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return float("inf")
