"""Imports of optional packages."""

import importlib
from types import ModuleType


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
