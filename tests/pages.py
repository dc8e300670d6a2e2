"""The manual's code examples. Importing this starts no JAX back end."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAUNCH = "jax.distributed.initialize"  # marks the example that the two-process test runs


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
