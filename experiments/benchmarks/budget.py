"""Count the equations of the traced `step` and `fit`, and fail if any has outgrown its budget.

Compile time goes by these counts. They vary with JAX's version, so the tests do not check them.
To raise a budget, say in the commit what the new equations are for.
"""

import functools
import sys
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

import npica_jax as npica

ALLOWANCE = 1.05
CONFIGS = {
    "default": npica.Config(),
    "paper": npica.Config.paper(),
    "smoothed": npica.Config.smoothed(),
}
# With JAX 0.10.2, for 2,000 rows of 4 columns and 3 components.
BUDGETS = {
    "default": {"step": 1385, "fit": 5951},
    "paper": {"step": 877, "fit": 2745},
    "smoothed": {"step": 1361, "fit": 4337},
}


def equations(jaxpr: Any) -> int:
    """Those of an inner function count at each call, since XLA compiles it for each."""
    return sum(1 + sum(map(equations, jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def counts(config: npica.Config) -> dict[str, int]:
    X = jax.ShapeDtypeStruct((2000, 4), "float32")
    fit = functools.partial(npica.fit, jax.random.key(0), n_components=3, config=config)
    whole, result = jax.make_jaxpr(fit, return_shape=True)(X)
    step = jax.make_jaxpr(npica.step)(result.state, X)
    return {"step": equations(step.jaxpr), "fit": equations(whole.jaxpr)}


def main() -> int:
    """The number of counts that are over budget."""
    failures = 0
    for preset, config in CONFIGS.items():
        for name, count in counts(config).items():
            budget = BUDGETS[preset][name]
            over = count > ALLOWANCE * budget
            print(f"{preset} {name}: {count} equations, budget {budget}{' EXCEEDED' * over}")
            failures += over
    return failures


if __name__ == "__main__":
    sys.exit(main())
