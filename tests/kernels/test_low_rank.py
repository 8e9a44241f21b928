"""The components of K, and the low-rank path against the exact one."""

import gc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from kbalstats import (
    ApproximationWarning,
    OverlapError,
    OverlapWarning,
    SizeError,
    datasets,
    kbal,
)
from kbalstats.kernels import thresholds
from kbalstats.kernels.exact import ExactGram
from kbalstats.kernels.functions import Gaussian
from kbalstats.kernels.gram import Gram

import dense
from support import NUMERIC, assert_same_fit, ignoring

RADIAL = "y ~ treat | x1 + x2 + x3"


@pytest.fixture
def as_if_large(monkeypatch):
    """Take the route of a million rows: single precision, and no true products."""

    def switch():
        for name in (
            "EXACT_UP_TO",
            "FALLBACK_UP_TO",
            "TRUE_PRODUCT_UP_TO",
            "ROUGH_FROM",
            "SINGLE_PANELS_FROM",
            "CAREFUL_PIVOTS_FROM",
        ):
            monkeypatch.setattr(thresholds, name, 0)

    return switch


@pytest.mark.parametrize("center", [True, False])
def test_components_of_merged_rows_match_a_full_svd(center):
    rng = np.random.default_rng(0)
    points, counts = rng.standard_normal((300, 3)), rng.integers(1, 4, 300)
    rows = np.repeat(np.arange(300), counts)
    kernel = np.exp(-((points[rows, None] - points[rows]) ** 2).sum(axis=2) / 6)
    vectors, values, _ = np.linalg.svd(kernel - center * kernel.mean(axis=0))
    found = ExactGram(
        Gaussian(points, 3.0), counts.astype(float), center, 0
    ).components(30)
    np.testing.assert_allclose(found.values[:30], values[:30], rtol=1e-9)
    assert found.total == pytest.approx(values @ values)
    cosines = np.einsum("ri,ir->r", found.vectors(30, rows), vectors[:, :30])
    np.testing.assert_allclose(np.abs(cosines) / np.sqrt(len(rows)), 1, atol=1e-9)


def test_many_tied_components_are_all_found():
    levels = np.repeat(np.arange(150), 6)
    treat = np.tile(range(6), 150) < 1 + levels % 4
    fit = kbal("treat ~ C(level)", {"treat": treat, "level": levels})
    assert fit.path.index.tolist() == [149]
    assert fit.balance().smd_after.abs().max() < 1e-8


def test_a_kernel_that_is_the_identity_is_refused():
    data = datasets.make_radial(200)
    with pytest.raises(OverlapError):
        kbal(RADIAL, data, b=1e-9)


def test_a_given_rank_reproduces_the_paper():
    fit = kbal("re78 ~ treat | .", datasets.load_lalonde(), approx=800)
    assert (fit.n_components, fit.approximation_rank) == (37, 800)
    assert fit.effect == pytest.approx(1806.779, abs=0.001 * 1075)
    assert fit.l1_after == pytest.approx(0.0005152, rel=1e-3)
    assert 0 < fit.approximation_error < 1e-3
    assert "rank 800" in str(fit.summary())


def test_cps_matches_subspace_iteration_on_the_true_kernel():
    fit = kbal("re78 ~ treat | .", datasets.load_lalonde("cps"))
    assert fit.approximation_rank is not None
    assert fit.n_components == 101
    assert fit.effect == pytest.approx(1713.66, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 30},
        {"n_components": 12, "center": False},
        {"ridge": 3.0, "estimand": "ATE"},
        {"n_components": 20, "exact": "age", "divergence": "quadratic"},
        {"n_components": 20, "trimratio": 3.7},
        {"ridge": 1.0},
    ],
    ids=str,
)
def test_the_large_data_route_matches_the_exact_one(as_if_large, options):
    arguments = "re78 ~ treat | .", datasets.load_lalonde()
    with ignoring(OverlapWarning):
        exact = kbal(*arguments, **options)
        as_if_large()
        found = kbal(*arguments, **options)
    assert found.approximation_rank < 1000
    assert found.effect == pytest.approx(exact.effect, abs=0.05 * exact.bse.iloc[0])
    assert found.l1_before == pytest.approx(exact.l1_before, rel=0.01)
    data, kernel = arguments[1], dense.gaussian(arguments[1].iloc[:, 1:-1])
    control, treated = (found.weights * (data.treat == group) for group in (0, 1))
    target = np.ones(len(data)) if found.estimand == "ATE" else treated
    gaps = [w / w.sum() - target / target.sum() for w in (control, treated)]
    true = sum(np.sqrt(gap @ kernel @ gap) for gap in gaps)
    assert found.bias_bound_after == pytest.approx(true, rel=0.02)
    assert found.trimmed.index.equals(exact.trimmed.index)


def test_everything_works_on_many_rows():
    data = datasets.make_radial(32_000, n_covariates=3)
    fit, other = (kbal(RADIAL, data, seed=seed) for seed in (0, 1))
    error = fit.bse.iloc[0]
    assert fit.effect != other.effect == pytest.approx(fit.effect, abs=0.05 * error)
    assert len(fit.path) < 12
    assert f"rank {fit.approximation_rank}" in str(fit.summary())
    assert fit.balance("z").smd_after.abs().max() < 0.02
    assert fit.adjust().effect == pytest.approx(0, abs=3 * error)
    sample = dense.standardized(data[["x1", "x2", "x3"]])
    squares = ((sample[:5, None] - sample[data.treat == 1]) ** 2).sum(axis=2)
    true = np.exp(-squares / 6).mean(axis=1)
    density = fit.densities().treated[:5]
    np.testing.assert_allclose(density / density[0], true / true[0], rtol=1e-3)
    for ax in (fit.plot_weights(), fit.plot_density(), fit.plot_distribution("z")):
        assert 0 < max(len(line.get_xdata()) for line in ax.lines) < 6000


def test_a_rank_too_low_is_warned_of_and_summarised():
    data = datasets.make_radial(1500, n_covariates=12).drop(columns="z")
    with pytest.warns(ApproximationWarning, match="decays too slowly for rank 100"):
        fit = kbal("y ~ treat | .", data, approx=100)
    assert "decays too slowly" in str(fit.summary())


def test_auto_falls_back_to_the_true_kernel(monkeypatch):
    data = datasets.make_radial(700, n_covariates=12).drop(columns="z")
    exact = kbal("y ~ treat | .", data, max_components=40)
    monkeypatch.setattr(thresholds, "EXACT_UP_TO", 100)
    found = kbal("y ~ treat | .", data, max_components=40)
    assert found.approximation_rank is None
    assert_same_fit(found, exact)


def test_identical_rows_give_post_stratification():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 3, (100_000, 3)), columns=list("abc"))
    data["treat"] = rng.random(len(data)) < 0.2 + 0.05 * (data.a * data.b + data.c)
    fit = kbal("treat ~ C(a) + C(b) + C(c)", data)
    share = data.groupby(list("abc")).treat.transform("mean")
    odds = (share / (1 - share))[~data.treat]
    assert (fit.n_components, fit.approximation_error) == (26, 0)
    np.testing.assert_allclose(fit.weights[~data.treat], odds / odds.mean(), rtol=1e-7)


def test_the_exact_kernel_is_refused_on_many_rows():
    with pytest.raises(SizeError, match="60,000 distinct rows.*29 GB.*approx='auto'"):
        kbal(RADIAL, datasets.make_radial(60_000), approx="exact")


def test_no_kernel_matrix_outlives_its_fit(data):
    gc.collect()
    gc.disable()
    try:
        with ignoring():
            kept = [kbal(NUMERIC, data), kbal(NUMERIC, data, ridge=1.0)]
        assert kept
        assert not [o for o in gc.get_objects() if Gram in type(o).__mro__]
    finally:
        gc.enable()


def test_the_seed_does_not_choose_r_where_the_spectrum_is_smooth():
    rng, n = np.random.default_rng(1), 60_000
    data = pd.DataFrame(
        {
            "income": rng.lognormal(0, 1.2, n) * (rng.random(n) > 0.2),
            "age": rng.integers(18, 80, n),
            "rare": rng.random(n) < 0.004,
            "region": pd.Categorical(rng.integers(0, 9, n)),
            "female": rng.random(n) < 0.5,
            "x": rng.standard_t(4, n),
        }
    )
    score = 0.5 * np.log1p(data.income) + 0.01 * data.age + 1.5 * data.rare
    data["treat"] = rng.random(n) < expit(score - 2)
    data["y"] = score + rng.normal(0, 0.5, n)
    with ignoring(OverlapWarning):  # of the long tail of income
        fits = [kbal("y ~ treat | .", data, seed=seed) for seed in range(3)]
    assert len({tuple(fit.path.index) for fit in fits}) == 1
    assert np.ptp([fit.effect for fit in fits]) < 0.05 * fits[0].bse.treat
