"""Bounded weights against a convex solver and a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

from kbalstats.weighting import solver
from kbalstats.weighting.caps import Caps, least_cap
from kbalstats.weighting.divergences import DIVERGENCES


def least_by_linear_program(features, means):
    n = features.shape[1]
    bounds = {"A_ub": np.c_[n * np.eye(n), -np.ones(n)], "b_ub": np.zeros(n)}
    balance = {"A_eq": np.c_[features, np.zeros(len(means))], "b_eq": means}
    return linprog(np.r_[np.zeros(n), 1], **bounds, **balance).fun


@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_a_cap_can_be_met_just_when_a_linear_program_says_so(divergence):
    rng = np.random.default_rng(0)
    for _ in range(6):
        cells, r = rng.integers(15, 60), rng.integers(1, 9)
        features = np.vstack([np.ones(cells), rng.standard_t(4, (r, cells))])
        means = features @ rng.dirichlet(np.full(cells, 0.3))
        cell = np.r_[np.arange(cells), rng.integers(cells, size=40)]
        base = rng.integers(1, 5, len(cell))
        base = base / base.sum()
        least = least_by_linear_program(features[:, cell], means)
        for cap in (0.999 * least, 1.001 * least):
            caps = Caps.of(cell, base, np.ones(len(cell)), cap)
            found = solver.solve(
                features,
                means,
                np.bincount(cell, base),
                DIVERGENCES[divergence],
                caps=caps,
            )
            assert (found is not None) == (cap > least)
        by_row = np.minimum(base * caps.ratios(found.weights)[cell], cap / len(cell))
        np.testing.assert_allclose(features[:, cell] @ by_row, means, atol=1e-9)


@pytest.mark.parametrize(
    ("true", "said"), [(1.2301, 1.24), (3.0, 3.0), (9.995, 10.0), (417.2, 418)]
)
def test_the_least_cap_is_rounded_up(true, said):
    assert least_cap(lambda cap: cap >= true, 1.1, 500) == said
