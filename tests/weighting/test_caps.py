"""Bounded weights against a convex solver and a linear program."""

import re

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from kbalstats import OverlapError, OverlapWarning, kbal, kpop
from kbalstats.weighting import solver
from kbalstats.weighting.cells import Caps, least_cap
from kbalstats.weighting.divergences import DIVERGENCES

import dense
from convex import OBJECTIVES, minimize
from support import NUMERIC, assert_same_fit, ignoring

# Few enough values that many rows share a cell.
COARSE = ["educ", "married", "nodegree"]
FORMULA = f"re78 ~ treat | {' + '.join(COARSE)}"
WAYS = [
    {"n_components": 3},
    {"n_components": 2, "exact": "age"},
    {"kernel": "linear"},
    {"ridge": 0.5},
    {"ridge": 0.5, "exact": "age"},
]


@pytest.fixture
def small(data):
    return data.iloc[::4].assign(s=lambda d: 1 + d.age % 3, q=lambda d: 1 + d.age % 2)


@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("way", WAYS, ids=str)
def test_capped_weights_match_a_convex_solver(small, way, divergence):
    cap, options = 2.2, {"sample_weights": "s", "base_weights": "q", "estimand": "ATE"}
    with ignoring():
        fit = kbal(
            FORMULA, small, max_weight=cap, divergence=divergence, **way, **options
        )
    kernel, target = dense.gaussian(small[COARSE]), small.s.to_numpy() / small.s.sum()
    basis = dense.components(kernel)[0][:, : way.get("n_components", 0)]
    names = COARSE * ("kernel" in way) + ["age"] * ("exact" in way)
    basis = np.c_[np.ones(len(small)), basis, small[names]]
    values, vectors = np.linalg.eigh(kernel)
    root = vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])
    for group in (0, 1):
        rows = (small.treat == group).to_numpy()
        n, base = rows.sum(), (small.s * small.q)[rows].to_numpy()
        w = cp.Variable(n, nonneg=True)
        objective = OBJECTIVES[divergence](w, base / base.sum())
        if "ridge" in way:
            gap = root[rows].T @ w - target @ root
            objective += cp.sum_squares(gap) * n / (2 * way["ridge"])
        minimize(objective, [basis[rows].T @ w == target @ basis, w <= cap / n])
        np.testing.assert_allclose(fit.weights[rows] / n, w.value, atol=5e-6)
    assert fit.weights.max() == pytest.approx(cap, rel=1e-9)


def test_a_cap_that_does_not_bind_changes_nothing(data, numeric):
    assert_same_fit(kbal(NUMERIC, data, max_weight=1000), numeric)


def test_a_cap_ends_the_search_sooner(data, numeric):
    with pytest.warns(OverlapWarning, match="distribution of 're74'"):
        fit = kbal(NUMERIC, data, max_weight=4)
    assert fit.weights.max() == pytest.approx(4)
    assert 5 < fit.n_components < numeric.n_components


@pytest.mark.parametrize("way", [{}, *WAYS[:3], WAYS[-1]], ids=str)
def test_the_error_names_the_least_cap_that_works(data, way):
    with pytest.raises(OverlapError, match="max_weight=1.01 cannot be met") as caught:
        kbal(NUMERIC, data, max_weight=1.01, **way)
    least = float(re.findall(r"max_weight=(\d+\.?\d*)", str(caught.value))[1])
    with ignoring():
        assert kbal(NUMERIC, data, max_weight=least, **way).weights.max() < least + 1e-9
    with pytest.raises(OverlapError, match=f"is max_weight={least:g}"):
        kbal(NUMERIC, data, max_weight=least - 0.0101, **way)


def test_a_cap_is_not_blamed_for_what_no_weights_can_do(data):
    with pytest.raises(OverlapError, match="^n_components=150 cannot be met"):
        kbal(NUMERIC, data, n_components=150, max_weight=5)


@pytest.mark.parametrize("way", [{"n_components": 2}, {"ridge": 1.0, "trimratio": 1.5}])
def test_with_subgroups_the_cap_is_on_the_whole_groups_mean(data, way):
    with ignoring():
        fit = kbal("re78 ~ treat | age + educ", data, by="married", max_weight=2, **way)
    controls = fit.weights[data.treat == 0]
    assert controls.mean() == pytest.approx(1)
    assert controls.max() == pytest.approx(2)


def test_a_survey_is_capped_too(data):
    sample, population = data.query("treat == 0"), data.query("treat == 1")
    fit = kpop("~ age + educ", sample, population, kernel="linear", max_weight=1.15)
    assert fit.weights.max() / fit.weights.mean() == pytest.approx(1.15)
    assert np.average(sample.age, weights=fit.weights) == pytest.approx(
        population.age.mean()
    )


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
            caps = Caps.of(cell, base, np.ones(len(cell)), cap / len(cell))
            found = solver.Solver(
                features,
                means,
                np.bincount(cell, base),
                DIVERGENCES[divergence],
                caps=caps,
            ).solve()
            assert (found is not None) == (cap > least)
        by_row = np.minimum(base * caps.ratios(found.weights)[cell], cap / len(cell))
        np.testing.assert_allclose(features[:, cell] @ by_row, means, atol=1e-9)


@pytest.mark.parametrize(
    ("true", "said"), [(1.2301, 1.24), (3.0, 3.0), (9.995, 10.0), (417.2, 418)]
)
def test_the_least_cap_is_rounded_up(true, said):
    assert least_cap(lambda cap: cap >= true, 1.1) == said
