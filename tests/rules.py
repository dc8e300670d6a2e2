"""Rules as a user would write them. Importing this starts no JAX back end."""

import jax.numpy as jnp


def fourth_moments(sources, weights):
    scatter = (sources * (weights * (sources**2).sum(1))[:, None]).T @ sources
    return jnp.linalg.eigh(scatter)[1].T[::-1]


def scott(sources, weights):
    mean = weights @ sources / weights.sum()
    return jnp.sqrt(weights @ (sources - mean[None]) ** 2 / weights.sum()) * weights.sum() ** -0.2


def gaussian(nodes, density):
    return jnp.exp(-(nodes**2) / 2 / jnp.trapezoid(density * nodes**2, nodes))
