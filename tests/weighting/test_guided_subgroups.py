"""Guided fits where confounding differs between subgroups, and there is no effect."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from kbalstats import DataWarning, InferenceWarning, OptionError, kbal
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.statistics import Mean
from kbalstats.results.analysis import warn_of_impossible

COVARIATES = "a + b + c + g"


def draw(n=1200, seed=0):
    """Simulate data in which `a` affects the treatment only where `g` is 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=[*"abc"])
    data["g"] = 1 * (rng.random(n) < 0.35)
    data["t"] = 1 * (rng.random(n) < expit(1.2 * data.g * data.a + 0.3 * data.b))
    life = rng.exponential(np.exp(-data.a))
    dropout = rng.exponential(3, n)
    return data.assign(
        y=2 * data.a + data.b + rng.standard_normal(n),
        ill=1 * (rng.random(n) < expit(1.5 * data.a - 0.5)),
        time=np.minimum(life, dropout),
        died=1 * (life < dropout),
    )


def guided(formula=f"y ~ t | {COVARIATES}", data=None, **options):
    data = draw() if data is None else data
    return kbal(formula, data, method="guided", **{"estimand": "ATE"} | options)


def assert_no_effect(estimates, largest_error):
    assert np.abs(estimates.tvalues).max() < 3
    assert estimates.bse.max() < largest_error


@pytest.fixture(scope="module")
def fit():
    return guided()


@pytest.fixture(scope="module")
def survival():
    return guided(f"t ~ {COVARIATES}", guide="time + died").survival("time", "died")


@pytest.fixture(scope="module", params=["ATE", "ATT", "ATO"])
def fit_of_each_estimand(request):
    return guided(estimand=request.param)


def test_the_weights_balance_the_score_within_the_subgroups(fit):
    differences = fit.balance(by="g").xs("(outcome score, treated)", level=1)
    assert differences.smd_before.abs().max() > 0.6
    assert differences.smd_after.abs().max() < 0.05


def test_the_summary_and_the_methods_report_balance_within_subgroups(fit):
    assert "within subgroups defined by 'g'" in " ".join(fit.summary().notes)
    assert "within subgroups defined by g." in fit.methods()


def test_no_product_is_balanced_where_the_confounding_is_the_same():
    data = draw()
    fit = guided(data=data[data.g == 0].eval("g = c > 0"))
    assert "within subgroups" not in fit.methods()


@pytest.mark.parametrize(
    "question",
    [{"by": "g"}, {"each": "g + I(a > 0)"}, {"along": "a", "at": [-1, 0, 1]}],
    ids=["by", "each", "along"],
)
def test_subgroup_effects_are_not_confounded(fit_of_each_estimand, question):
    assert_no_effect(fit_of_each_estimand.estimate(**question), 0.2)


def test_a_regressions_interaction_is_not_confounded(fit_of_each_estimand):
    model = fit_of_each_estimand.wls("y ~ t * g")
    assert model.cov_type == "linearized"
    assert abs(model.tvalues["t:g"]) < 3
    assert model.bse["t:g"] < 0.25


def test_a_subgroups_effect_is_the_augmented_estimator(fit):
    """An arm's mean is the target's mean prediction plus the weighted mean residual."""
    data = draw().eval("side = a > 0.5")
    stacks = fit._weighting.parts[0].fit.guides[0].stacks
    expected = []
    for _, rows in data.assign(w=fit.weights).groupby("side"):
        means = []
        for arm in (0, 1):
            score = stacks[arm].score[rows.index]
            weights = rows.w * (rows.t == arm)
            residual = np.average(rows.y - score, weights=weights)
            means.append(score.mean() + residual)
        expected.append(means[1] - means[0])
    effects = fit.estimate(by=data.side)
    np.testing.assert_allclose(effects.params, expected, atol=1e-9)
    assert "for the imbalance that remains" in " ".join(effects.summary().notes)


@pytest.mark.parametrize("options", [{"adjust": False}, {"cov_type": "HC2"}], ids=str)
def test_uncorrected_weighted_means_can_be_requested(fit, options):
    data = draw().assign(w=fit.weights)
    totals = data.eval("wy = w * y").groupby(["g", "t"])[["w", "wy"]].sum()
    means = (totals.wy / totals.w).unstack()
    effects = fit.estimate(by="g", **options)
    np.testing.assert_allclose(effects.params, means[1] - means[0])
    assert "corrected" not in " ".join(effects.summary().notes)


def test_subgroups_that_were_weighted_separately_are_not_adjusted():
    fit = guided("y ~ t | a + b + c", by="g")
    assert fit.estimate(by="g").params.equals(fit.estimate(by="g", adjust=False).params)


def test_the_option_each_reports_which_estimates_are_corrected(fit):
    effects = fit.estimate(each="g")
    assert effects.params["Overall"] == pytest.approx(fit.effect)
    np.testing.assert_allclose(effects.params.iloc[1:], fit.estimate(by="g").params)
    notes = " ".join(effects.summary().notes)
    assert "overall estimate uses the weights alone" in notes


def test_the_default_regression_has_the_standard_error_of_the_fit(fit):
    assert fit.wls().bse["t"] == pytest.approx(fit.bse.t, rel=1e-6)
    assert fit.wls(cov_type="HC2").bse["t"] > 1.5 * fit.bse.t


@pytest.fixture(scope="module")
def binary_fit():
    return guided(f"ill ~ t | {COVARIATES}")


def test_risk_ratios_in_subgroups_are_not_confounded(binary_fit):
    assert_no_effect(binary_fit.estimate(by="g", contrast="ratio"), 0.2)


def test_a_logits_interaction_is_not_confounded(binary_fit):
    model = binary_fit.glm("ill ~ t * g", "binomial")
    assert model.cov_type == "linearized"
    assert abs(model.tvalues["t:g"]) < 3


@pytest.mark.parametrize(
    ("method", "arguments", "largest_error"),
    [("at", [1], 0.08), ("rmst", [1], 0.06), ("hazard_ratio", [], 0.2)],
)
def test_survival_in_subgroups_is_not_confounded(
    survival, method, arguments, largest_error
):
    assert_no_effect(getattr(survival, method)(*arguments, by="g"), largest_error)


@pytest.mark.parametrize(("method", "arguments"), [("risk", [1]), ("hazard_ratio", [])])
def test_survival_can_be_left_uncorrected(survival, method, arguments):
    estimate = partial(getattr(survival, method), *arguments, by="g")
    plain = estimate(adjust=False)
    assert plain.cov_type == "linearized"
    np.testing.assert_allclose(plain.params, estimate(cov_type="fixed").params)
    assert not np.allclose(plain.params, estimate().params)
    with pytest.raises(OptionError, match="adjust='auto' is not offered"):
        estimate(adjust="auto")


def test_a_corrected_estimate_does_not_depend_on_the_other_times_requested(survival):
    side = draw().c > 0
    one_time = survival.at(1, by=side)
    three_times = survival.at([0.1, 1, 3], by=side)
    np.testing.assert_allclose(
        three_times.params[one_time.params.index], one_time.params
    )
    assert "corrected separately" in " ".join(three_times.summary().notes)


def test_quantiles_in_subgroups_are_not_corrected(fit):
    default = fit.quantiles(by="g", contrast="each").params
    assert default.equals(fit.quantiles(by="g", contrast="each", cov_type="HC2").params)


def reversing(n=800, seed=0):
    """Simulate confounding by `a` that has opposite signs in two subgroups.

    The column `side` defines the subgroups, and is not one of the covariates.
    """
    data = draw(n, seed).eval("side = c > 0")
    chances = expit(1.2 * data.a * (2 * data.side - 1))
    return data.assign(t=1 * (np.random.default_rng([seed, 1]).random(n) < chances))


def test_the_bootstrap_repeats_the_correction():
    fit = guided("y ~ t | a + b + c", reversing())
    assert fit.estimate(by="side", adjust=False).params.abs().min() > 1
    effects = fit.estimate(by="side", cov_type="bootstrap", cov_kwds={"n_boot": 3})
    np.testing.assert_allclose(effects.params, fit.estimate(by="side").params)
    assert np.abs(effects.draws).max(axis=None) < 0.6


def effects_by_side(target_columns):
    """Estimate the effect on each side, in a target table that has these columns."""
    target = reversing(seed=1)[target_columns]
    fit = kbal("y ~ t | a + b + c", reversing(), method="guided", target=target)
    return fit.estimate(by="side")


def test_subgroups_of_a_target_table_are_not_confounded():
    assert_no_effect(effects_by_side(["a", "b", "c", "side"]), 0.25)


def test_a_target_table_without_the_subgroups_gives_wide_uncorrected_intervals():
    effects = effects_by_side(["a", "b", "c"])
    assert effects.params.abs().min() > 1
    assert_no_effect(effects, 1.5)
    assert "corrected" not in " ".join(effects.summary().notes)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_effects_in_subgroups_that_differ_from_the_weighted_subgroups(estimand):
    data = reversing(1600).eval("y = y + 5 * g")
    fit = guided("y ~ t | a + b + c", data, by="g", estimand=estimand)
    assert_no_effect(fit.estimate(by="side"), 0.2)
    linearized = fit.estimate(by="g")
    fixed = fit.estimate(by="g", cov_type="HC2")
    assert (linearized.bse < fixed.bse).all()


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_a_further_outcome_that_is_missing_in_part_of_a_subgroup(estimand):
    data = reversing(2000)
    is_missing = data.side & (data.b > 0) & (data.index % 10 < 8)
    data = data.assign(y=data.b + data.ill, other=data.y.mask(is_missing))
    with pytest.warns(DataWarning, match="missing"):
        fit = guided("y ~ t | a + b + c", data, guide="other", estimand=estimand)
    with pytest.warns(DataWarning, match="missing"):
        assert_no_effect(fit.estimate("other", by="side"), 0.25)


def test_a_subgroups_error_is_that_of_the_residuals_if_the_effect_is_constant():
    """The subgroup holds 25% of the treated and 60% of the controls."""
    data = draw()
    rng = np.random.default_rng(1)
    data["h"] = rng.random(len(data)) < np.where(data.t, 0.25, 0.6)
    data["y"] = 3 * data.a + 0.3 * rng.standard_normal(len(data))
    fit = guided(data=data, estimand="ATT")
    shares = fit.weights / fit.weights.groupby([data.h, data.t]).transform("sum")
    expected = 0.3 * np.sqrt((shares**2).groupby(data.h).sum())
    np.testing.assert_allclose(fit.estimate(by="h").bse, expected, rtol=0.25)


def test_a_corrected_mean_outside_the_data_gives_a_warning():
    estimator = Estimator((Mean("cost", np.array([0.0, 5, np.nan])),), "each")
    assert not warn_of_impossible(estimator, np.array([0.0, 5]))
    with pytest.warns(
        InferenceWarning, match="'cost' is outside the range of the observed"
    ):
        warn_of_impossible(estimator, np.array([-0.1, 2]))


def test_a_bootstrapped_regression_has_the_default_coefficients():
    fit = guided(data=draw(300), estimand="ATT")
    formula = "y ~ t * g + a"
    bootstrap = fit.bootstrap(2, formula=formula)
    np.testing.assert_allclose(bootstrap.params, fit.wls(formula).params)


def test_an_outcome_that_did_not_guide_the_weights_gives_a_warning(fit):
    with pytest.warns(InferenceWarning, match="chosen without using 'ill'"):
        fit.estimate("ill", by="g")
