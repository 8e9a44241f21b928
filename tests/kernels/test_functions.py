"""Kernels, scalings and bandwidths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from kbalstats import OptionError, datasets, kbal
from kbalstats.kernels import bandwidth

import dense
from support import COVARIATES, FACTOR, NUMERIC, assert_same_fit, ignoring, lyall_path


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_the_linear_kernel_gives_exact_mean_balance(data, estimand):
    fit = kbal(FACTOR, data, kernel="linear", estimand=estimand)
    assert fit.balance().smd_after.abs().max() < 1e-8
    assert (fit.n_components, fit.b) == (8, None)
    assert np.isnan(fit.l1_after)


def test_the_linear_kernel_is_entropy_balancing(data):
    x, controls = dense.standardized(data[COVARIATES]), data.treat == 0
    expected = dense.entropy_weights(x[controls] - x[~controls].mean(axis=0))
    for scale in ("std", None):
        fit = kbal(NUMERIC, data, kernel="linear", scale=scale)
        np.testing.assert_allclose(
            fit.weights[controls] / controls.sum(), expected, rtol=1e-6
        )


def test_the_quadratic_kernel_balances_squares_and_products(data):
    names = ["age", "educ", "re75"]
    fit = kbal(f"treat ~ {' + '.join(names)}", data, kernel="polynomial")
    pairs = itertools.combinations_with_replacement(names, 2)
    table = fit.balance(" + ".join(f"I({a} * {b})" for a, b in pairs))
    assert len(table) == fit.n_components == 9
    assert table.smd_after.abs().max() < 1e-7


def test_a_callable_kernel_equals_the_built_in_one(data, numeric):
    fit = kbal(
        NUMERIC, data, kernel=lambda a, b: np.exp(-cdist(a, b, "sqeuclidean") / 12)
    )
    assert_same_fit(fit, numeric)
    assert fit.l1_after == pytest.approx(numeric.l1_after)


def test_a_kernel_that_can_be_negative_has_no_densities(data):
    with ignoring():
        fit = kbal(NUMERIC, data, kernel="polynomial", degree=3)
    assert fit.path.bias_bound.idxmin() == fit.n_components
    with pytest.raises(OptionError, match="can be negative"):
        fit.densities()
    for options in ({"criterion": "l1"}, {"trimratio": 2}):
        with pytest.raises(OptionError, match="can be negative"):
            kbal(NUMERIC, data, kernel="linear", **options)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (cdist, "not positive definite"),
        (lambda a, b: a @ b.T + a[:, :1], "not symmetric"),
        (lambda a, b: np.ones(3), "returned shape"),
        (lambda a, b: np.full((len(a), len(b)), np.nan), "NaN"),
        (lambda a: a, "kernel failed"),
    ],
)
def test_a_bad_callable_is_refused(data, kernel, message):
    with pytest.raises(OptionError, match=message):
        kbal(NUMERIC, data, kernel=kernel)


def test_maxvar_matches_r(data):
    assert kbal(NUMERIC, data, b="maxvar").b == pytest.approx(3.572, abs=1e-3)
    fit = kbal("re78 ~ treat | .", datasets.load_lalonde(), b="maxvar")
    assert fit.b == pytest.approx(6.928, abs=1e-3)


def test_maxvar_matches_r_on_lyall():
    with ignoring():
        fit = kbal("victory ~ democracy | .", pd.read_csv(lyall_path()), b="maxvar")
    assert fit.b == pytest.approx(7.937, abs=1e-3)


def test_the_median_rule_and_sampled_pairs(data, monkeypatch):
    distances = pdist(dense.standardized(data[COVARIATES]), "sqeuclidean")
    median = np.median(distances[distances > 0])
    assert kbal(NUMERIC, data, b="median").b == pytest.approx(median)
    monkeypatch.setattr(bandwidth, "_ALL_PAIRS_UP_TO", 10)
    assert kbal(NUMERIC, data, b="median").b == pytest.approx(median, rel=0.01)
    assert kbal(NUMERIC, data, b="maxvar").b == pytest.approx(3.572, rel=0.01)


def test_no_scaling_leaves_the_columns_as_given(data, numeric):
    data[COVARIATES] = 3 * dense.standardized(data[COVARIATES])
    assert_same_fit(kbal(NUMERIC, data, scale=None, b=54), numeric)


def test_mahalanobis_ignores_linear_maps_and_collinear_columns(data):
    expected = kbal(NUMERIC, data, scale="mahalanobis")
    mixed = data.assign(age=data.age + 3 * data.educ, total=data.re74 + data.re75)
    found = kbal(f"{NUMERIC} + total", mixed, scale="mahalanobis")
    assert found.b == 6
    assert_same_fit(found, expected)


def test_a_two_level_factor_equals_its_indicator(data, numeric):
    assert_same_fit(kbal(NUMERIC.replace("married", "C(married)"), data), numeric)
