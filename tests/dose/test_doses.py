"""A continuous treatment: the weights, the curve, and what is refused."""

import json
import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from kbalstats import (
    DataError,
    DataWarning,
    Estimates,
    InferenceWarning,
    NoOutcomeError,
    OptionError,
    OverlapError,
    OverlapWarning,
    kdose,
    pool,
)
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.splines import Spline

import dense
from support import ROOT, ignoring

FORMULA = "y ~ dose | x + z"


def simulated(rows=200, seed=0):
    """The square of x confounds, and the true curve is the dose itself."""
    x, z, e, u = np.random.default_rng(seed).normal(size=(4, rows))
    dose = 0.4 * (x**2 - 1) + 0.3 * z + e
    y = dose + (x**2 - 1) + z + 0.5 * u
    return pd.DataFrame({"y": y, "dose": dose, "x": x, "z": z})


@pytest.fixture
def small():
    return simulated()


@pytest.fixture(scope="module")
def fit():
    return kdose(FORMULA, simulated())


def test_mean_balance_is_weightits(data):
    case = json.loads((ROOT / "tests/reference/peers.json").read_text())["dose"]
    found = eval(case["call"], {"kdose": kdose, "data": data})
    np.testing.assert_allclose(found.params, case["params"], rtol=1e-5)
    assert found.bse.div(case["bse"]).between(0.9, 1.3).all()


def test_the_weights_solve_the_penalised_problem_on_the_whole_kernel():
    data, ridge = simulated(60), 0.3
    weights = kdose(FORMULA, data, ridge=ridge).weights.to_numpy() / 60
    centre, scores = np.eye(60) - 1 / 60, ndtri((rankdata(data.dose) - 0.5) / 60)
    kx, ka = (
        centre @ dense.gaussian(v) @ centre for v in (data[["x", "z"]], scores[:, None])
    )
    ka += 0.25 * np.outer(*[dense.standardized(data.dose)] * 2)
    stationary = softmax(-(kx + ka + kx * ka) @ weights * 60 / ridge)
    np.testing.assert_allclose(weights, stationary, rtol=2e-3)


def test_nonlinear_confounding_is_removed_where_mean_balance_leaves_it():
    data, at = simulated(1000), np.linspace(-1.5, 1.5, 5)
    kernel, means = kdose(FORMULA, data), kdose(FORMULA, data, kernel="linear")
    left = [f.balance("I(x**2)").corr_after.iloc[-1] for f in (kernel, means)]
    assert abs(left[0]) < 0.1 < 0.3 < left[1]
    errors = [np.abs(f.curve(at).params - at).max() for f in (kernel, means)]
    assert errors[0] < 0.3 * errors[1]
    limits = kernel.curve(at).conf_int(simultaneous=True)
    assert ((limits[0] < at) & (at < limits[1])).all()
    assert (limits[1] - limits[0]).max() < 0.8


def test_the_unadjusted_curve_is_a_weighted_natural_spline(fit, small):
    at, knots = np.array([-1.0, 0.2, 1.0]), Spline.of(small.dose.to_numpy(), 4).knots
    is_inside = small.dose.between(knots[0], knots[-1])
    low, *inner, high = knots.tolist()
    term = f"cr(d, knots={inner}, lower_bound={low}, upper_bound={high})"
    matrix, new = (patsy.dmatrix(f"0 + {term}", {"d": d}) for d in (small.dose, at))
    expected = sm.WLS(small.y, matrix, fit.weights).fit().predict(new)
    assert not is_inside.all()
    np.testing.assert_allclose(fit.curve(at, adjust=False, df=4).params, expected)
    line = fit.wls().predict(pd.DataFrame({"dose": at}))
    np.testing.assert_allclose(fit.curve(at, adjust=False, df=1).params, line)


def test_the_default_curve_spans_the_middle_of_the_doses(fit, small):
    curve = fit.curve()
    assert isinstance(curve, Estimates)
    ends = small.dose.quantile([0.05, 0.95], interpolation="lower")
    np.testing.assert_allclose(curve.params.index[[0, -1]], ends, atol=0.05)
    assert curve.cov_params().index.equals(curve.tidy().index)


def test_a_band_for_independent_estimates_is_sidaks():
    found = Coefficients(tuple("abcde"), np.zeros(5), np.eye(5))
    expected = ndtri((1 + 0.95 ** (1 / 5)) / 2)
    np.testing.assert_allclose(found.band(0.05)[:, 1], expected, rtol=0.01)
    same = Coefficients(tuple("abcde"), np.zeros(5), np.ones((5, 5)))
    np.testing.assert_allclose(same.band(0.05)[:, 1], 1.96, rtol=0.02)


def test_balance_is_weighted_correlations(fit, small):
    for column, weights in {"corr_before": None, "corr_after": fit.weights}.items():
        matrix = np.cov(small[["dose", "z"]].T, aweights=weights)
        expected = matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
        assert fit.balance().loc["z", column] == pytest.approx(expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(x=d.x * 1e9 + 1e9),
        lambda d: d.astype("Float64"),
        lambda d: d.assign(dose=d.dose.map(repr)),
        lambda d: pd.concat([d, d.head(3).assign(dose=np.nan)], ignore_index=True),
        pl.from_pandas,
    ],
)
def test_untidy_data_give_the_same_curve(fit, small, change):
    with ignoring(DataWarning):
        found = kdose(FORMULA, change(small))
    np.testing.assert_allclose(found.weights.dropna().sort_index(), fit.weights, 1e-5)
    np.testing.assert_allclose(found.curve().tidy(), fit.curve().tidy(), 1e-4, 1e-6)


def test_the_doses_units_do_not_matter(fit, small):
    found = kdose(FORMULA, small.assign(dose=small.dose * 1e6 + 1e9))
    np.testing.assert_allclose(found.curve().tidy(), fit.curve().tidy(), 1e-5, 1e-6)


def test_sample_weights_define_the_target(small):
    small["s"] = np.where(small.z > 0, 3.0, 1.0) * (small.index > 4)
    found = kdose(FORMULA, small, kernel="linear", sample_weights="s")
    repeated = small.loc[small.index.repeat(small.s)]
    expected = kdose(FORMULA, repeated, kernel="linear").wls().params
    np.testing.assert_allclose(found.wls().params, expected)
    assert (found.nobs, found.weights[0]) == (195, 0)


def test_exact_terms_and_bounds_hold(small):
    found = kdose(FORMULA, small, exact="I(x**2)", max_weight=4)
    assert found.balance().corr_after["I(x ** 2)"] == pytest.approx(0, abs=1e-8)
    assert np.average(small.dose, weights=found.weights) == pytest.approx(
        small.dose.mean()
    )
    assert found.weights.max() == pytest.approx(4)


@pytest.mark.parametrize(
    "option",
    [
        {"b": 0.7},
        {"scale": "rank"},
        {"divergence": "quadratic"},
        {"kernel": "polynomial"},
        {"max_components": 5},
        {"base_weights": np.arange(200) % 3},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_changes_the_weights_and_still_gives_a_curve(fit, small, option):
    with ignoring(OverlapWarning):
        found = kdose(FORMULA, small, **option)
    assert not np.allclose(found.weights, fit.weights, atol=0.01)
    np.testing.assert_allclose(found.curve([-1, 1]).params, [-1, 1], atol=0.4)


def test_clusters_see_through_copies_of_the_rows(fit, small):
    copies = pd.concat([small] * 3).reset_index()
    found = kdose(FORMULA, copies, cluster="index", ridge=3 * fit.ridge)
    ratios = found.curve([0], df=2).bse / fit.curve([0], df=2).bse
    assert ratios.between(0.8, 1.3).all()
    assert found.wls().cov_type == "cluster"
    slopes = [f.wls(cov_type="linearized").bse.dose for f in (found, fit)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.25)
    with pytest.warns(InferenceWarning, match="only 5 clusters"):
        kdose(FORMULA, small, cov_type="cluster", cov_kwds={"groups": small.index % 5})


def test_models_read_the_dose_as_a_number(small):
    small["ill"] = (small.y > 0) * 1
    found = kdose("np.exp(dose / 9) ~ x + z", small)
    model = found.glm("ill ~ np.exp(dose / 9)", "binomial", "linearized")
    matrix = sm.add_constant(np.exp(small.dose / 9))
    expected = sm.GLM(
        small.ill, matrix, sm.families.Binomial(), var_weights=found.weights
    )
    np.testing.assert_allclose(model.params, expected.fit().params, rtol=1e-6)
    assert "ESS" in str(found.summary())
    assert found.curve(outcome="ill").params.is_monotonic_increasing
    with pytest.raises(NoOutcomeError):
        found.curve()


def test_a_heap_at_zero_has_its_own_mean():
    data = simulated(600)
    dose = np.where(data.dose > -0.3, data.dose + 2, 0)
    data = data.assign(y=data.y - data.dose + 3 * (dose > 0), dose=dose)
    found = kdose(FORMULA, data)
    curve = found.curve().params
    np.testing.assert_allclose(curve, 3 * (curve.index > 0), atol=0.4)
    assert curve.index[0] == 0 < 1.7 < curve.index[1]
    with pytest.warns(OverlapWarning, match="at or near '0.8'"):
        found.curve([0, 0.8])
    assert [line.get_xdata().tolist() for line in found.plot_curve().lines][1] == [0]


def test_a_dose_of_few_values_has_a_mean_at_each(small):
    small["dose"] = pd.qcut(small.dose, 3, labels=False)
    found = kdose(FORMULA, small)
    totals = (
        small.assign(y=small.y * found.weights, w=found.weights).groupby("dose").sum()
    )
    np.testing.assert_allclose(found.curve(adjust=False).params, totals.y / totals.w)
    assert "C(dose)" in str(found.summary())
    assert found.plot_curve().has_data()


def test_doses_without_data_are_warned_of(fit):
    with pytest.warns(OverlapWarning, match="at or near '40'"):
        fit.curve([0, 40])


def test_a_dose_that_the_covariates_nearly_determine(small):
    small["dose"] = small.z + 0.01 * small.dose
    with pytest.warns(OverlapWarning, match="stays above 0.15 for 'z'"):
        kdose(FORMULA, small)
    with pytest.raises(OverlapError, match="ridge penalty"):
        kdose(FORMULA, small.assign(dose=np.exp(small.z / 9)), kernel="linear")
    with pytest.raises(OverlapError, match="in another form"):
        kdose(FORMULA, small.assign(dose=2 * small.z))


@pytest.mark.parametrize(
    "option",
    [
        {"estimand": "ATE"},
        {"by": "z"},
        {"method": "guided"},
        {"trimratio": 2},
        {"n_components": 3},
        {"approx": 9},
        {"treated": 1},
        {"ridge": None},
        {"cov_type": "bootstrap"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_other_options_are_refused_by_name(small, option):
    with pytest.raises(OptionError, match=next(iter(option))):
        kdose(FORMULA, small, **option)


def test_refusals(fit, small):
    with pytest.raises(DataError, match="use kbal"):
        kdose(FORMULA, small.assign(dose=small.dose > 0))
    with pytest.raises(DataError, match="dose"):
        kdose(FORMULA, small.assign(dose=np.resize(["low", "mid", "high"], 200)))
    for argument in ({"at": []}, {"at": np.nan}, {"df": 99}, {"adjust": 3}):
        with pytest.raises(OptionError, match=next(iter(argument))):
            fit.curve(**argument)
    with pytest.raises(OptionError, match="conditional"):
        fit.wls(cov_type="conditional")


def test_results_print_plot_pickle_and_pool(fit):
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    ax = fit.plot_curve()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "Mean y")
    ax = fit.plot_balance(labels={"z": "Z"}, sort=True)
    assert ax.get_yticklabels()[0].get_text() == "Z"
    curve = fit.curve([0, 1])
    with ignoring():
        np.testing.assert_allclose(pool([curve, curve]).params, curve.params)


@pytest.mark.parametrize("seed", range(3))
def test_copies_in_a_cluster_do_not_bend_the_curve(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=200), "id": range(200)})
    data["dose"] = 0.5 * data.x + rng.normal(size=200)
    data["y"] = data.x + 0.5 * data.dose + rng.normal(size=200)
    copies = pd.concat([data] * 4, ignore_index=True)
    once, again = (
        kdose("y ~ dose | x", data),
        kdose("y ~ dose | x", copies, cluster="id"),
    )
    at = once.params.index.to_numpy()
    assert ((again.curve(at).params - once.params).abs() < once.bse).all()
    undeclared = kdose("y ~ dose | x", copies).curve(at)
    assert ((undeclared.params - once.params).abs() > once.bse).any()


def test_a_bootstrap_of_the_curve_refits_the_weights_and_the_spline(small):
    fit = kdose(FORMULA, small)
    curve = fit.curve(
        [-0.5, 0.5], False, df=1, cov_type="bootstrap", cov_kwds={"n_boot": 3}
    )
    for number, (_, weights) in enumerate(fit.replicate_weights(3).items()):
        line = np.polyfit(small.dose, small.y, 1, w=np.sqrt(weights))
        np.testing.assert_allclose(
            curve.draws.loc[number], np.polyval(line, [-0.5, 0.5])
        )
    table = fit.bootstrap(5).tidy()
    assert (table.band_low <= table.conf_low).all()
    assert (table.band_high >= table.conf_high).all()
