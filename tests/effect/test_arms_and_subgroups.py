"""Three or more arms, and weights found within subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from kbalstats import (
    DataError,
    NoOutcomeError,
    OptionError,
    OverlapError,
    OverlapWarning,
    compare,
    kbal,
)

import dense
from support import ignoring, lalonde_614

ARMS = "re78 ~ race | age + educ"
TWO = "re78 ~ treat | age + educ"
LEVELS = ["black", "hispan", "white"]
QUICK = {"max_components": 8}


@pytest.fixture(scope="module")
def arms():
    return kbal(ARMS, lalonde_614(), estimand="ATE", **QUICK)


@pytest.mark.parametrize(
    "options", [{"estimand": "ATE"}, {"treated": "hispan"}], ids=str
)
def test_each_arm_gets_the_dense_recipes_weights(data, options):
    fit = kbal(ARMS, data, n_components=5, **options)
    basis = dense.components(dense.gaussian(data[["age", "educ"]]))[0][:, :5]
    target = basis[
        data.race.isin([options.get("treated")] * ("treated" in options) or LEVELS)
    ]
    for level in LEVELS:
        own = data.race == level
        expected = dense.entropy_weights(basis[own] - target.mean(axis=0))
        np.testing.assert_allclose(fit.weights[own], own.sum() * expected, rtol=1e-5)
    means = (data.re78 * fit.weights).groupby(data.race).mean()
    for name, value in fit.params.items():
        first, second = name.split(" vs ")
        assert value == pytest.approx(means[first] - means[second])
    assert fit.params.index.tolist() == (
        [
            "hispan vs black",
            "hispan vs white" if "treated" in options else "white vs black",
        ]
    )


def test_the_contrasts_are_a_regression_on_the_arms(data, arms):
    expected = smf.wls("re78 ~ race", data, weights=arms.weights).fit(cov_type="HC2")
    np.testing.assert_allclose(arms.cov_params(), expected.cov_params().iloc[1:, 1:])
    np.testing.assert_allclose(arms.wls().params[1:], arms.params)
    joint = expected.wald_test(np.eye(3)[1:], scalar=True)
    assert arms.wald_test().pvalue == pytest.approx(joint.pvalue)
    assert arms.ess.index.tolist() == arms.min90.index.tolist() == LEVELS
    assert arms.means().params.index.tolist() == [f"re78, {level}" for level in LEVELS]
    with pytest.raises(NoOutcomeError, match="no single effect"):
        arms.effect  # noqa: B018


def test_the_reference_and_the_spelling_change_only_the_contrasts(data, arms):
    codes = data.assign(race=data.race.map({"black": 7, "hispan": 8, "white": 9}))
    fit = kbal(
        ARMS.replace("race", "C(race)"), codes, estimand="ATE", reference=9, **QUICK
    )
    pd.testing.assert_series_equal(fit.weights, arms.weights)
    assert fit.params["7 vs 9"] == pytest.approx(-arms.params["white vs black"])
    np.testing.assert_allclose(fit.wls().params[1:], fit.params)
    ordered = data.assign(race=pd.Categorical(data.race, LEVELS[::-1]))
    fit = kbal(ARMS, ordered, estimand="ATE", **QUICK)
    assert fit.params.index.tolist() == ["hispan vs white", "black vs white"]


def test_the_balance_of_arms_is_that_of_the_worst_pair(data, arms):
    table, by_arm = arms.balance().loc["educ"], data.groupby("race").educ
    np.testing.assert_allclose(
        table[[f"mean_{level}" for level in LEVELS]], by_arm.mean()
    )
    assert table.smd_before == pytest.approx(
        np.ptp(by_arm.mean()) / by_arm.var().mean() ** 0.5
    )
    assert table.variance_ratio_before == pytest.approx(
        by_arm.var().max() / by_arm.var().min()
    )


def test_arms_reach_every_follow_up(data, arms):
    for found in (arms, arms.adjust(), arms.adjust("re74"), arms.bootstrap(3)):
        assert found.bse.gt(0).tolist() == [True, True]
        assert "white vs black" in str(found.summary())
    table = arms.bandwidth_sensitivity([2, 4])
    np.testing.assert_allclose(table.loc[2, "effect"], arms.params)
    assert list(arms.densities())[:3] == LEVELS
    for ax in (arms.plot_weights(), arms.plot_distribution("age"), table.plot()):
        assert "hispan" in " ".join(ax.get_legend_handles_labels()[1])
    for ax in (arms.plot_balance(), arms.plot_density(), arms.plot_path()):
        assert ax.has_data()


def test_compare_with_arms(data, arms):
    found = compare(ARMS, data, estimand="ATE", **QUICK)
    effects, codes = found.effects, pd.factorize(data.race, sort=True)[0]
    chances = (
        smf.mnlogit("k ~ age + educ", data.assign(k=codes)).fit(disp=False).predict()
    )
    ipw = 1 / chances[np.arange(len(data)), codes]
    for name, model in {
        "ols": smf.ols("re78 ~ race + age + educ", data),
        "ipw": smf.wls("re78 ~ race", data, weights=ipw),
        "kernel": smf.wls("re78 ~ race", data, weights=arms.weights),
    }.items():
        expected = model.fit(cov_type="HC2")
        np.testing.assert_allclose(effects.loc[name].effect, expected.params[1:3], 1e-6)
        np.testing.assert_allclose(effects.loc[name].std_error, expected.bse[1:3], 1e-6)
    assert "matching, white vs black" in str(found)
    assert len(found.plot_effects().get_yticklabels()) == 12


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (ARMS, {}, OptionError, "estimand='ATE'.*treated='white'"),
        (ARMS, {"estimand": "ATC", "treated": "white"}, OptionError, "whom"),
        (ARMS, {"estimand": "ATE", "treated": "white"}, OptionError, "reference="),
        (ARMS, {"treated": "white", "reference": "black"}, OptionError, "reference"),
        (ARMS, {"estimand": "ATE", "reference": "x"}, OptionError, "not a level"),
        (TWO, {"estimand": "ATE", "reference": 1}, OptionError, "three or more"),
        ("re78 ~ educ | age", {}, DataError, r"C\(educ\).*kdose"),
        (TWO, {"by": "treat"}, OptionError, "is the treatment"),
        (TWO, {"by": "educ"}, OverlapError, "In the subgroup educ=0"),
    ],
)
def test_refusals(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        kbal(formula, data, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATE", "sample_weights": "s", "b": "maxvar"}, {"trimratio": 1.2}],
    ids=str,
)
def test_each_subgroup_is_fitted_as_if_it_were_the_whole_data(data, options):
    data["s"], options = 1 + data.educ % 3, options | QUICK
    with ignoring(OverlapWarning):
        fit = kbal(TWO, data, by="married", **options)
        apart = [kbal(TWO, rows, **options) for _, rows in data.groupby("married")]
    found = fit.estimate(by="married")
    np.testing.assert_allclose(found.params, [one.effect for one in apart])
    # The imbalance that is left meets the chance in the shares, to second order.
    np.testing.assert_allclose(
        found.bse, [one.estimate().bse.iloc[0] for one in apart], 0.01
    )
    mass = data.s if "estimand" in options else data.treat * (fit.weights > 0)
    shares = mass.groupby(data.married).sum() / mass.sum()
    assert fit.effect == pytest.approx(shares @ found.params.to_numpy())
    assert fit.n_components.tolist() == [one.n_components for one in apart]
    np.testing.assert_allclose(
        fit.balance("re74", by="married"),
        pd.concat([one.balance("re74") for one in apart]),
        atol=1e-9,
    )
    assert "found for all the rows" not in " ".join(found.summary().notes)


def test_subgroups_reach_every_follow_up(data):
    fit = kbal(TWO, data, by="married", **QUICK)
    assert "married=1" in str(fit.summary())
    assert fit.path.index.names == ["subgroup", "n_components"]
    assert fit.plot_path(subgroup=1).has_data()
    assert fit.densities().control.sum() == pytest.approx(1)
    assert fit.bandwidth_sensitivity(2).effect.iloc[0] == pytest.approx(fit.effect)
    for weights in fit.replicate_weights(2).to_numpy().T:
        married = (weights * data.married).groupby(data.treat).mean()
        assert married[0] == pytest.approx(married[1])
    found = compare(TWO, data, by="married", **QUICK).effects.effect
    shares = data.query("treat == 1").married.value_counts(normalize=True).sort_index()
    apart = [
        compare(TWO, rows, **QUICK).effects.effect
        for _, rows in data.groupby("married")
    ]
    np.testing.assert_allclose(found[1:], (shares.to_numpy() @ np.array(apart))[1:])
