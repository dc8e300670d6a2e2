"""The paper in plain NumPy, quadratic in n. It shares no code with the library."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Component(NamedTuple):
    weight: float
    mean: np.ndarray
    unmixing: np.ndarray
    rotation: np.ndarray
    bandwidth: float
    sources: np.ndarray  # (n, r) the kernels' centres
    shares: np.ndarray  # (n,) their weights


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(values**-0.5) @ vectors.T


def fastica(Z, shares, W, nonlinearity="tanh", alpha=1.0):
    for _ in range(150):
        Y = Z @ W.T
        if nonlinearity == "tanh":
            g, slope = np.tanh(alpha * Y), alpha * (1 - np.tanh(alpha * Y) ** 2)
        else:
            g, slope = Y * np.exp(-(Y**2) / 2), (1 - Y**2) * np.exp(-(Y**2) / 2)
        new = (g.T * shares) @ Z - (shares @ slope)[:, None] * W
        W, old = inverse_root(new @ new.T) @ new, W
        if np.abs(np.abs((W * old).sum(1)) - 1).max() <= 1e-10:
            break
    return W


def update(X, posterior, previous=None, **contrast):
    """Steps 2-4."""
    components = []
    for j, p in enumerate(posterior.T):
        shares = p / p.sum()
        mean = shares @ X
        V = inverse_root(((X - mean).T * shares) @ (X - mean))
        start = previous[j].rotation if previous else np.eye(X.shape[1])
        W = fastica((X - mean) @ V, shares, start, **contrast)
        h = 0.5 * p.sum() ** -0.2
        components.append(Component(p.mean(), mean, W @ V, W, h, (X - mean) @ (W @ V).T, shares))
    return components


def log_kde(u, centres, shares, h):
    exponents = -0.5 * ((u[:, None] - centres) / h) ** 2
    return logsumexp(exponents + np.log(shares + 1e-300), axis=1) - np.log(h * np.sqrt(2 * np.pi))


def log_nh_kde(u, centres, shares, h):
    """log N_h q by the trapezoid rule, on a fine grid around each point."""
    z = np.linspace(-6, 6, 49)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    return sum(w * log_kde(u + h * t, centres, shares, h) for t, w in zip(z, weights, strict=True))


def log_joint(components, X, marginal=log_kde):
    columns = []
    for c in components:
        S = (X - c.mean) @ c.unmixing.T
        logs = [
            marginal(s, t, c.shares, c.bandwidth) for s, t in zip(S.T, c.sources.T, strict=True)
        ]
        columns.append(np.log(c.weight) + np.linalg.slogdet(c.unmixing)[1] + sum(logs))
    return np.stack(columns, axis=1)


def memberships(components, X, marginal=log_kde):
    """Step 1."""
    joint = log_joint(components, X, marginal)
    return np.exp(joint - logsumexp(joint, axis=1, keepdims=True))


def smoothed_objective(components, X):
    fit = logsumexp(log_joint(components, X, log_nh_kde), axis=1).mean()
    return sum(c.weight for c in components) - fit


def from_state(state, X, posterior):
    """Exact kernel estimates on a library state's matrices, given the memberships behind it."""
    fields = (np.asarray(a) for a in (state.weights, state.means, state.unmixing, state.bandwidths))
    return [
        Component(weight, mean, W, None, h[0], (X - mean) @ W.T, p / p.sum())
        for weight, mean, W, h, p in zip(*fields, np.asarray(posterior).T, strict=True)
    ]
