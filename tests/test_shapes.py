import dataclasses

import jax.numpy as jnp
import pytest
from jaxtyping import Array, Float, jaxtyped

import npica_jax as npica
from npica_jax.algorithm import e_step
from npica_jax.runtime import linalg

from .common import DATA
from .shapes import checked

pytestmark = pytest.mark.slow


def test_annotations_are_enforced():
    with pytest.raises(TypeError, match="parameter 'centre'"):
        linalg.project(jnp.eye(3), jnp.zeros(1), jnp.ones((3, 5)))
    state = npica.load(DATA / "model_v1.npz")
    with pytest.raises(TypeError, match="parameter 'state'"):
        e_step.log_factors(dataclasses.replace(state, bandwidths=state.bandwidths[:1]))


def test_a_result_is_held_to_its_arguments_shapes():
    @jaxtyped(typechecker=checked)
    def shorten(x: Float[Array, " n"]) -> Float[Array, " n"]:
        return x[1:]

    with pytest.raises(TypeError, match="return value"):
        shorten(jnp.ones(3))
