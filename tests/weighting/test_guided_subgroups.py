"""Guided fits where confounding differs between subgroups, and there is no effect."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from kbalstats import DataWarning, InferenceWarning, OptionError, kbal
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.statistics import Mean
from kbalstats.results.analysis import _warn_of_impossible

COVARIATES = "a + b + c + g"


def draw(n=1200, seed=0):
    """The confounder `a` drives the treatment only where g is 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=[*"abc"])
    data["g"] = 1 * (rng.random(n) < 0.35)
    data["t"] = 1 * (rng.random(n) < expit(1.2 * data.g * data.a + 0.3 * data.b))
    life, dropout = rng.exponential(np.exp(-data.a)), rng.exponential(3, n)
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


def test_the_weights_balance_the_score_within_the_subgroups(fit):
    differences = fit.balance(by="g").xs("(outcome score, treated)", level=1)
    assert differences.smd_before.abs().max() > 0.6
    assert differences.smd_after.abs().max() < 0.05
    assert "within subgroups of 'g'" in " ".join(fit.summary().notes)
    assert "within subgroups of g," in fit.methods()


def test_no_product_is_balanced_where_the_confounding_is_the_same():
    data = draw()
    assert (
        "within subgroups"
        not in guided(data=data[data.g == 0].eval("g = c > 0")).methods()
    )


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATO"])
def test_subgroup_effects_and_interactions_are_not_confounded(estimand):
    fit = guided(estimand=estimand)
    assert_no_effect(fit.estimate(by="g"), 0.2)
    assert_no_effect(fit.estimate(each="g + I(a > 0)"), 0.2)
    assert_no_effect(fit.estimate(along="a", at=[-1, 0, 1]), 0.2)
    model = fit.wls("y ~ t * g")
    assert model.cov_type == "linearized"
    assert abs(model.tvalues["t:g"]) < 3
    assert model.bse["t:g"] < 0.25


def test_a_subgroups_effect_is_the_augmented_estimator(fit):
    """In each arm: the target's mean prediction, plus the weighted mean residual."""
    data = draw().eval("side = a > 0.5")
    stacks = fit._weighting.parts[0].fit.guides[0].stacks
    expected = []
    for _, rows in data.assign(w=fit.weights).groupby("side"):
        means = []
        for arm in (0, 1):
            score, weights = stacks[arm].score[rows.index], rows.w * (rows.t == arm)
            residual = np.average(rows.y - score, weights=weights)
            means.append(score.mean() + residual)
        expected.append(means[1] - means[0])
    found = fit.estimate(by=data.side)
    np.testing.assert_allclose(found.params, expected, atol=1e-9)
    assert "corrected for the imbalance" in " ".join(found.summary().notes)


@pytest.mark.parametrize("way", [{"adjust": False}, {"cov_type": "HC2"}], ids=str)
def test_the_plain_weighted_means_can_still_be_asked_for(fit, way):
    data = draw().assign(w=fit.weights)
    totals = data.eval("wy = w * y").groupby(["g", "t"])[["w", "wy"]].sum()
    means = (totals.wy / totals.w).unstack()
    found = fit.estimate(by="g", **way)
    np.testing.assert_allclose(found.params, means[1] - means[0])
    assert "corrected" not in " ".join(found.summary().notes)


def test_subgroups_that_were_weighted_apart_are_not_adjusted():
    fit = guided("y ~ t | a + b + c", by="g")
    assert fit.estimate(by="g").params.equals(fit.estimate(by="g", adjust=False).params)


def test_each_says_which_estimates_are_corrected(fit):
    found = fit.estimate(each="g")
    assert found.params["Overall"] == pytest.approx(fit.effect)
    np.testing.assert_allclose(found.params.iloc[1:], fit.estimate(by="g").params)
    assert "overall estimate uses the weights alone" in " ".join(found.summary().notes)


def test_the_default_regression_has_the_fits_own_error(fit):
    assert fit.wls().bse["t"] == pytest.approx(fit.bse.t, rel=1e-6)
    assert fit.wls(cov_type="HC2").bse["t"] > 1.5 * fit.bse.t


def test_ratios_and_logits():
    fit = guided(f"ill ~ t | {COVARIATES}")
    assert_no_effect(fit.estimate(by="g", contrast="ratio"), 0.2)
    model = fit.glm("ill ~ t * g", "binomial")
    assert model.cov_type == "linearized"
    assert abs(model.tvalues["t:g"]) < 3


def test_survival():
    survival = guided(f"t ~ {COVARIATES}", guide="time + died").survival("time", "died")
    assert_no_effect(survival.at(1, by="g"), 0.08)
    assert_no_effect(survival.rmst(1, by="g"), 0.06)
    assert_no_effect(survival.hazard_ratio(by="g"), 0.2)


def test_survival_can_be_left_uncorrected():
    survival = guided(f"t ~ {COVARIATES}", guide="time + died").survival("time", "died")
    for ask in (partial(survival.risk, 1), survival.hazard_ratio):
        plain = ask(by="g", adjust=False)
        assert plain.cov_type == "linearized"
        np.testing.assert_allclose(plain.params, ask(by="g", cov_type="fixed").params)
        assert not np.allclose(plain.params, ask(by="g").params)
        with pytest.raises(OptionError, match="adjust='auto' is not offered"):
            ask(by="g", adjust="auto")


def test_a_corrected_estimate_does_not_depend_on_what_else_is_asked():
    survival = guided(f"t ~ {COVARIATES}", guide="time + died").survival("time", "died")
    side = draw().c > 0
    alone, among = survival.at(1, by=side), survival.at([0.1, 1, 3], by=side)
    np.testing.assert_allclose(among.params[alone.params.index], alone.params)
    assert "corrected by itself" in " ".join(among.summary().notes)


def test_quantiles_are_those_of_the_weighted_rows(fit):
    found = fit.quantiles(by="g", contrast="each").params
    assert found.equals(fit.quantiles(by="g", contrast="each", cov_type="HC2").params)


def reversing(n=800, seed=0):
    """The confounding by `a` reverses between the sides, which are no covariate."""
    data = draw(n, seed).eval("side = c > 0")
    chances = expit(1.2 * data.a * (2 * data.side - 1))
    return data.assign(t=1 * (np.random.default_rng([seed, 1]).random(n) < chances))


def test_the_bootstrap_repeats_the_correction():
    fit = guided("y ~ t | a + b + c", reversing())
    assert fit.estimate(by="side", adjust=False).params.abs().min() > 1
    found = fit.estimate(by="side", cov_type="bootstrap", cov_kwds={"n_boot": 3})
    np.testing.assert_allclose(found.params, fit.estimate(by="side").params)
    assert np.abs(found.draws).max(axis=None) < 0.6


def test_subgroups_of_a_target_table():
    target = reversing(seed=1)[["a", "b", "c", "side"]]
    fit = partial(kbal, "y ~ t | a + b + c", reversing(), method="guided")
    assert_no_effect(fit(target=target).estimate(by="side"), 0.25)

    # If the target does not tell the subgroups, the imbalance widens the interval.
    blind = fit(target=target.drop(columns="side")).estimate(by="side")
    assert blind.params.abs().min() > 1
    assert_no_effect(blind, 1.5)
    assert "corrected" not in " ".join(blind.summary().notes)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_subgroups_that_cut_across_those_of_the_fit(estimand):
    data = reversing(1600).eval("y = y + 5 * g")
    fit = guided("y ~ t | a + b + c", data, by="g", estimand=estimand)
    assert_no_effect(fit.estimate(by="side"), 0.2)
    within, fixed = fit.estimate(by="g"), fit.estimate(by="g", cov_type="HC2")
    assert (within.bse < fixed.bse).all()


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_a_further_outcome_that_is_missing_in_part_of_a_subgroup(estimand):
    data = reversing(2000)
    is_lost = data.side & (data.b > 0) & (data.index % 10 < 8)
    data = data.assign(y=data.b + data.ill, other=data.y.mask(is_lost))
    with pytest.warns(DataWarning, match="missing"):
        fit = guided("y ~ t | a + b + c", data, guide="other", estimand=estimand)
    with pytest.warns(DataWarning, match="missing"):
        assert_no_effect(fit.estimate("other", by="side"), 0.25)


def test_a_subgroups_error_is_that_of_the_residuals_if_the_effect_is_constant():
    """The subgroup holds 25% of the treated and 60% of the controls."""
    data, rng = draw(), np.random.default_rng(1)
    data["h"] = rng.random(len(data)) < np.where(data.t, 0.25, 0.6)
    data["y"] = 3 * data.a + 0.3 * rng.standard_normal(len(data))
    fit = guided(data=data, estimand="ATT")
    shares = fit.weights / fit.weights.groupby([data.h, data.t]).transform("sum")
    expected = 0.3 * np.sqrt((shares**2).groupby(data.h).sum())
    np.testing.assert_allclose(fit.estimate(by="h").bse, expected, rtol=0.25)


def test_a_corrected_mean_outside_the_data_is_warned_of():
    estimator = Estimator((Mean("cost", np.array([0.0, 5, np.nan])),), "each")
    assert not _warn_of_impossible(estimator, np.array([0.0, 5]))
    with pytest.warns(InferenceWarning, match="'cost' outside the range of the data"):
        _warn_of_impossible(estimator, np.array([-0.1, 2]))


def test_a_bootstrapped_regression_has_the_default_coefficients():
    fit, formula = guided(data=draw(300), estimand="ATT"), "y ~ t * g + a"
    found = fit.bootstrap(2, formula=formula)
    np.testing.assert_allclose(found.params, fit.wls(formula).params)


def test_an_outcome_that_did_not_guide_is_still_warned_of(fit):
    with pytest.warns(InferenceWarning, match="guided by another outcome than 'ill'"):
        fit.estimate("ill", by="g")
