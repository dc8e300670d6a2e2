import dataclasses

import jax.numpy as jnp
import pytest

import npica_jax as npica
from npica_jax import model
from npica_jax.runtime import linalg

from .common import DATA


def test_annotations_are_enforced():
    with pytest.raises(TypeError, match="parameter 'centre'"):
        linalg.project(jnp.eye(3), jnp.zeros(1), jnp.ones((3, 5)))
    state = npica.load(DATA / "model_v1.npz")
    with pytest.raises(TypeError, match="parameter 'state'"):
        model.log_marginals(dataclasses.replace(state, bandwidths=state.bandwidths[:1]))
