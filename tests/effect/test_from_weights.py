"""Weights found elsewhere, against statsmodels and against kbal's own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from kbalstats import (
    DataError,
    DataWarning,
    InferenceWarning,
    NoOutcomeError,
    OptionError,
    OverlapWarning,
    datasets,
    from_weights,
    kbal,
)

from support import ignoring, lalonde_614

FORMULA = "re78 ~ treat | age + educ"


@pytest.fixture
def data():
    data = lalonde_614()
    chance = smf.logit("treat ~ age + educ", data).fit(disp=0).predict()
    return data.assign(
        w=1 / np.where(data.treat, chance, 1 - chance), site=data.index % 35
    )


@pytest.mark.parametrize("formula", [FORMULA, "re78 ~ treat"])
def test_the_effect_is_statsmodels_weighted_regression(data, formula):
    model, fit = (
        smf.wls("re78 ~ treat", data, weights=data.w),
        from_weights(formula, data, "w"),
    )
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": data.site})
    for ours, theirs in [
        (fit, model.fit(cov_type="HC2")),
        (fit.estimate(), model.fit(cov_type="HC2")),
        (fit.model.fit(cov_type="HC1"), model.fit(cov_type="HC1")),
        (from_weights(formula, data, data.w.to_numpy(), cluster="site"), clustered),
    ]:
        assert ours.params.item() == pytest.approx(theirs.params.treat)
        assert ours.bse.item() == pytest.approx(theirs.bse.treat)
    assert (fit.estimand, fit.b, fit.n_components) == ("ATE", None, None)
    assert "given weights" in str(fit.summary())
    assert "Kernel" not in fit.summary().title


@pytest.mark.parametrize("options", [{"estimand": "ATT"}, {"estimand": "ATE"}])
def test_kbals_own_weights_give_its_fixed_weight_results(data, options):
    fit = kbal(FORMULA, data, ridge=1, **options)
    given = from_weights(FORMULA, data, fit.weights, **options)
    for ask in (
        lambda r: r.tidy(),
        lambda r: r.balance("re74"),
        lambda r: r.estimate(
            "I(re78 > 0)", contrast="ratio", by="married", cov_type="fixed"
        ).tidy(),
        lambda r: r.adjust().tidy(),
        lambda r: r.adjust("age + re75").tidy(),
        lambda r: r.wls("re78 ~ treat + re75").bse,
        lambda r: r.sensitivity().robustness_value,
    ):
        with ignoring(InferenceWarning):  # few of the married have no earnings
            np.testing.assert_allclose(ask(given), ask(fit), rtol=1e-6, atol=1e-12)
    assert str(given.table_one()) == str(fit.table_one())


def test_arms_and_survival():
    cohort = datasets.make_cohort(400)
    fit = kbal("treat ~ age + stage", cohort, ridge=1)
    given = from_weights("~ treat | age + stage", cohort, fit.weights, estimand="ATT")
    ours, theirs = (r.survival("years", "died") for r in (given, fit))
    pd.testing.assert_frame_equal(
        ours.at(3).tidy(), theirs.at(3, cov_type="fixed").tidy()
    )
    assert "hold the weights fixed" in " ".join(ours.summary(3).notes)
    assert ours.plot().has_data()
    data = lalonde_614()
    arms = from_weights("re78 ~ race", data, np.ones(614), reference="white")
    means = data.groupby("race").re78.mean()
    np.testing.assert_allclose(arms.params, (means - means.white).drop("white"))


def test_a_bootstrap_carries_the_weights_along(data):
    fit = from_weights("re78 ~ treat", data, "w")
    times = fit.replicate_weights(2).rep_1 / fit.weights
    times /= times[times > 0].groupby(data.treat).transform("min")
    np.testing.assert_allclose(times.dropna(), times.dropna().round())
    assert "holds the weights fixed" in " ".join(fit.bootstrap(3).summary().notes)


def test_zeros_stay_and_missing_weights_drop(data):
    matched = 1.0 * (data.index % 3 > 0)
    fit = from_weights("re78 ~ treat", data, matched)
    means = data[matched > 0].groupby("treat").re78.mean()
    assert (fit.nobs, fit.effect) == (614, pytest.approx(means[1] - means[0]))
    with pytest.warns(DataWarning, match=r"\(weights: 205\)"):
        fit = from_weights("re78 ~ treat", data, np.where(matched, 1, np.nan))
    assert (fit.nobs, fit.effect) == (409, pytest.approx(means[1] - means[0]))


def test_weights_that_do_not_balance_are_warned_of(data):
    with pytest.warns(OverlapWarning, match=r"'re74'.*See balance\(\)\.$"):
        from_weights("re78 ~ treat | re74", data, "w")


def test_what_needs_a_way_of_finding_weights_is_refused(data):
    fit, bare = (from_weights(f, data, "w") for f in (FORMULA, "re78 ~ treat"))
    for ask, message in [
        (lambda: fit.estimate(cov_type="linearized"), "linearized"),
        (lambda: fit.wls(cov_type="linearized"), "linearized"),
        (
            lambda: from_weights(FORMULA, data, "w", cov_type="conditional"),
            "conditional",
        ),
        (lambda: from_weights(FORMULA, data, "w", ridge=1), "Unknown option 'ridge'"),
        (lambda: from_weights(FORMULA, data, None), "weights takes"),
        (lambda: fit.model.fit(b=1), "Unknown option 'b'"),
        (lambda: fit.sensitivity(benchmark="age"), "benchmark"),
        (fit.bandwidth_sensitivity, "bandwidth"),
        (bare.adjust, "needs covariates"),
        (bare.table_one, "needs covariates"),
        (bare.plot_balance, "extra="),
    ]:
        with pytest.raises(OptionError, match=message):
            ask()
    for name in ("path", "l1_after", "remaining_bias"):
        with pytest.raises(NoOutcomeError, match="describes a kernel fit"):
            getattr(fit, name)
    with pytest.raises(DataError, match="^weights has negative"):
        from_weights(FORMULA, data, -data.w)
    with ignoring():
        pd.testing.assert_frame_equal(bare.balance("age"), fit.balance().loc[["age"]])
