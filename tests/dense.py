"""The plain dense recipe: the full K, its full SVD, and a cold solve for each r.

It shares no code with the package. Tests take it as an independent answer, and
benchmarks as their unit of time.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax


def standardized(x):
    x = np.asarray(x, dtype=float)
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def gaussian(x, b=None):
    z = standardized(x)
    return np.exp(-cdist(z, z, "sqeuclidean") / (2 * (b or z.shape[1])))


def components(kernel):
    """Left singular vectors with unit mean square, and the singular values."""
    vectors, values, _ = np.linalg.svd(kernel - kernel.mean(axis=0))
    return vectors * np.sqrt(len(kernel)), values


def entropy_weights(gaps):
    """Weights with `weights @ gaps == 0`, by damped Newton steps; else `None`."""
    multipliers = np.zeros(gaps.shape[1])
    for _ in range(200):
        weights = softmax(gaps @ multipliers)
        gradient = weights @ gaps
        if np.abs(gradient).max() < 1e-9:
            return weights
        hessian = (gaps.T * weights) @ gaps - np.outer(gradient, gradient)
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        value = logsumexp(gaps @ multipliers)
        if value < 0:  # under the entropy of any distribution, so there is none
            return None
        for _ in range(50):
            if logsumexp(gaps @ (multipliers - step)) <= value + 1e-13:
                break
            step /= 2
        multipliers -= step
    return None


def l1(kernel, weights, target):
    p, q = kernel @ weights, kernel @ target
    return np.abs(p / p.sum() - q / q.sum()).sum() / 2


def att(y, treated, x):
    """Return the effect, r, and the controls' weights."""
    y, treated = np.asarray(y), np.asarray(treated) == 1
    kernel, target = gaussian(x), treated / treated.sum()
    vectors, values = components(kernel)
    found = []
    for r in range(1, min(500, np.sum(values >= 1e-6 * values[0])) + 1):
        solution = entropy_weights(vectors[~treated, :r] - target @ vectors[:, :r])
        if solution is None:
            break
        weights = np.zeros(len(y))
        weights[~treated] = solution
        found.append((l1(kernel, weights, target), r, weights))
    _, r, weights = min(found)
    return (target - weights) @ y, r, weights[~treated]
