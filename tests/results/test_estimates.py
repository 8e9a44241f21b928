"""`estimate`, `means` and `quantiles`, against closed forms and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit, logit

from kbalstats import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    NoOutcomeError,
    OptionError,
    datasets,
    kbal,
)
from kbalstats.kernels.cholesky import Factor

from support import ignoring

FORMULA = "wt82_71 ~ qsmk | age + sex + race"
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def nhefs():
    data = datasets.load_nhefs()
    return data.assign(
        died=data.death.map({0: "no", 1: "Yes"}),
        gappy=data.wt71.mask(data.index % 7 == 0),
        site=data.index % 50,
    )


@pytest.fixture(scope="module")
def fit(nhefs):
    return kbal(FORMULA, nhefs, max_components=12)


def test_one_outcome_is_the_fits_own_linearized_effect(fit):
    expected, found = fit.model.fit(cov_type="linearized"), fit.estimate()
    np.testing.assert_allclose(found.tidy(), expected.tidy())
    np.testing.assert_allclose(fit.estimate(adjust=True).tidy(), fit.adjust().tidy())
    np.testing.assert_allclose(
        fit.estimate(adjust="age + wt71").tidy(), fit.adjust("age + wt71").tidy()
    )


@pytest.mark.parametrize("keywords", [None, {"groups": "site"}])
def test_outcomes_share_a_factor_and_not_their_numbers(fit, monkeypatch, keywords):
    names = ["wt82_71", "death", "np.log(wt71)"]
    apart = pd.concat([fit.estimate(n, cov_kwds=keywords).tidy() for n in names])
    built, build = [], Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda *a: built.append(1) or build(*a))
    together = fit.estimate(" + ".join(names), cov_kwds=keywords)
    pd.testing.assert_frame_equal(together.tidy(), apart)
    assert len(built) == 1


def test_an_outcome_in_other_units_is_perfectly_correlated(fit):
    found = fit.estimate("wt82_71 + I(5 - 2 * wt82_71)")
    variance = found.bse.iloc[0] ** 2
    np.testing.assert_allclose(
        found.cov_params(), variance * np.outer([1, -2], [1, -2])
    )
    test = found.wald_test()
    assert (test.df_denom, test.pvalue) == (1, pytest.approx(found.pvalues.iloc[0]))


@pytest.mark.parametrize("cov_type", ["fixed", "HC0", "HC1", "HC3", "cluster"])
def test_fixed_weights_equal_statsmodels(nhefs, fit, cov_type):
    keywords = {"groups": "site"} if cov_type == "cluster" else None
    found = fit.estimate("death + wt71", cov_type=cov_type, cov_kwds=keywords)
    for name in found.params.index:
        expected = smf.wls(f"{name} ~ qsmk", nhefs, weights=fit.weights).fit(
            cov_type=cov_type.replace("fixed", "HC2"),
            cov_kwds=keywords and {"groups": nhefs.site},
        )
        assert found.params[name] == pytest.approx(expected.params.qsmk)
        assert found.bse[name] == pytest.approx(expected.bse.qsmk)


@pytest.mark.parametrize(
    ("contrast", "link"), [("ratio", "log"), ("odds_ratio", "logit")]
)
def test_a_ratio_is_the_exponential_of_a_glm(fit, contrast, link):
    for cov_type in ("HC0", "linearized"):
        found = fit.estimate("died", contrast=contrast, cov_type=cov_type)
        model = fit.glm("death ~ qsmk", "binomial", cov_type, link=link)
        ratio = np.exp(model.params.qsmk)
        expected = [
            ratio,
            ratio * model.bse.qsmk,
            model.tvalues.qsmk,
            model.pvalues.qsmk,
        ]
        expected += list(np.exp(model.conf_int().loc["qsmk"]))
        np.testing.assert_allclose(found.tidy().loc["died"], expected, rtol=1e-5)


def test_hypotheses_on_ratios(fit):
    found = fit.estimate("death", contrast="ratio", by="sex")
    male, female = found.params.index
    for hypothesis in (f"{male} = 1", male, [1, 0]):
        assert found.t_test(hypothesis).pvalue == pytest.approx(found.pvalues[male])
    upper = found.conf_int().loc[male, 1]
    assert found.t_test(([1, 0], upper)).pvalue == pytest.approx(0.05)
    equal = found.equality_test().p_value.death
    assert found.t_test(f"{male} = {female}").pvalue == pytest.approx(equal)
    with pytest.raises(OptionError, match="against another ratio"):
        found.t_test([1, 1])
    with pytest.raises(OptionError, match="matrix with 2 columns"):
        found.wald_test("nobody = 0")


def test_means_come_control_first_with_shares_on_the_logit_scale(nhefs, fit):
    found = fit.means("death")
    expected = (nhefs.death * fit.weights).groupby(nhefs.qsmk).mean()
    np.testing.assert_allclose(found.params, expected)
    p = found.params.to_numpy()[:, None]
    reach = Z * np.outer(found.bse, [-1, 1]) / (p * (1 - p))
    np.testing.assert_allclose(found.conf_int(), expit(logit(p) + reach))
    gap = found.t_test([-1, 1])
    assert gap.sd.item() == pytest.approx(fit.estimate("death").bse.death)


def test_a_share_of_zero_has_an_upper_limit_and_no_fixed_weight_ratio(fit):
    limits = fit.means("I(death * (qsmk == 0))").conf_int().iloc[1]
    np.testing.assert_allclose(limits, stats.binomtest(0, 403).proportion_ci())
    with pytest.raises(DataError, match="above 0.*is 0 in the treated group"):
        fit.estimate("I(death * (qsmk == 0))", contrast="ratio", cov_type="fixed")


def test_a_factor_gives_the_share_of_each_level(nhefs, fit):
    found = fit.estimate("exercise")
    assert found.params.index.tolist() == [
        f"exercise[{c}]" for c in nhefs.exercise.cat.categories
    ]
    assert found.params.sum() == pytest.approx(0, abs=1e-12)


def test_an_outcome_with_gaps_leaves_the_others_alone(nhefs, fit):
    with pytest.warns(DataWarning, match="'gappy' loses 224 rows.*no longer holds"):
        found = fit.estimate("gappy + death")
    rows = nhefs.assign(w=fit.weights).dropna()
    expected = smf.wls("gappy ~ qsmk", rows, weights=rows.w).fit()
    assert found.params.gappy == pytest.approx(expected.params.qsmk)
    assert found.bse.death == pytest.approx(fit.estimate("death").bse.death)


def test_quantiles_invert_the_weighted_distribution(nhefs, fit):
    levels, expected = [0.1, 0.5, 0.9], []
    for _, rows in nhefs.assign(w=fit.weights).groupby("qsmk"):
        rows = rows.sort_values("wt82_71")
        below = rows.w.cumsum() / rows.w.sum()
        expected.append([rows.wt82_71[below >= p].iloc[0] for p in levels])
    np.testing.assert_allclose(
        fit.quantiles(q=levels).params, np.diff(expected, axis=0)[0]
    )


def test_the_error_of_a_normal_median():
    rng, n = np.random.default_rng(0), 4000
    y = stats.norm.ppf((np.arange(n) + 0.5) / n)  # so the density has no noise
    data = {"y": y, "t": np.arange(n) % 2, "x": rng.integers(3, size=n)}
    found = kbal("y ~ t | x", data).quantiles(q=0.5)
    assert found.bse.iloc[0] == pytest.approx(np.sqrt(2 * np.pi / n), rel=0.03)


def test_a_quantile_on_a_heap_is_warned_of(numeric):
    with pytest.warns(InferenceWarning, match=r"one value at 're78, q=0.1'\."):
        numeric.quantiles(q=[0.1, 0.7])


def test_subgroups_are_a_saturated_regression(nhefs, fit):
    found = fit.estimate(by="exercise", cov_type="HC0")
    formula = "wt82_71 ~ 0 + exercise + exercise:qsmk"
    model = smf.wls(formula, nhefs, weights=fit.weights).fit(cov_type="HC0")
    np.testing.assert_allclose(found.params, model.params[3:])
    np.testing.assert_allclose(found.bse, model.bse[3:])
    equal = model.wald_test([[0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]], scalar=True)
    np.testing.assert_allclose(
        found.equality_test().iloc[0], [equal.statistic, 2, equal.pvalue]
    )
    assert "Test of equal subgroups" in str(found)
    assert "balance(by='exercise')" in " ".join(found.summary().notes)


def test_subgroups_of_two_columns_and_with_gaps(nhefs, fit):
    crossed = fit.estimate(by=["sex", "race"])
    assert crossed.params.index[1] == "wt82_71, sex:race=male:black or other"
    labels = nhefs.sex.astype(str).mask(nhefs.index < 5).mask(nhefs.index == 9, "rare")
    with (
        pytest.warns(DataWarning, match="missing in 5 rows"),
        pytest.warns(InferenceWarning, match="no estimate for 'wt82_71, sex=rare'"),
    ):
        found = fit.estimate(by=labels)
    assert found.bse.isna().tolist() == [False, False, True]
    assert found.equality_test().df.tolist() == [1]


def test_the_conditional_error_leaves_out_how_the_effect_varies():
    rng = np.random.default_rng(0)
    x, t = rng.integers(-3, 4, 4000), np.arange(4000) % 2
    data = {"y": x + 5 * t * x + rng.normal(size=4000), "t": t, "x": x}
    fit = kbal("y ~ t | x", data, cov_type="conditional")
    noise = np.sum((fit.weights / 2000) ** 2)
    assert fit.bse.t == pytest.approx(np.sqrt(noise), rel=0.05)
    assert fit.estimate().bse.y == pytest.approx(np.sqrt(noise + 100 / 2000), rel=0.05)
    assert fit.adjust().cov_type == "conditional"


def test_estimates_can_be_bootstrapped(fit):
    settings = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 6, "seed": 3}}
    found, expected = fit.estimate(**settings), fit.bootstrap(6, seed=3)
    np.testing.assert_allclose(found.tidy(), expected.tidy())
    ratios = fit.estimate("death", contrast="ratio", by="sex", **settings)
    assert (ratios.conf_int() > 0).all(axis=None)
    assert ratios.pvalues.between(0, 1).all()


def test_the_forest_plot_and_a_pickle(fit):
    found = pickle.loads(
        pickle.dumps(fit.estimate("death", contrast="ratio", by="sex"))
    )
    ax = found.plot()
    assert (ax.get_xscale(), ax.get_xlabel()) == (
        "log",
        "Risk ratio, with 95% interval",
    )
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], found.conf_int()
    )
    assert max(map(len, str(found).splitlines())) <= 78


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.estimate(contrast="risk"), OptionError, "'odds_ratio'"),
        (lambda r: r.estimate("wt71", contrast="odds_ratio"), DataError, "between 0"),
        (lambda r: r.estimate("wt71:sex"), FormulaError, "use by="),
        (lambda r: r.estimate(by="qsmk"), OptionError, "is the treatment"),
        (lambda r: r.estimate(by="wt71"), DataError, "pandas.cut"),
        (lambda r: r.estimate(adjust=True, cov_type="HC2"), OptionError, "adjust"),
        (lambda r: r.estimate(cov_type="cluster"), OptionError, "needs cov_kwds"),
        (lambda r: r.estimate().equality_test(), OptionError, "no subgroups"),
        (lambda r: r.quantiles(q=50), OptionError, "between 0 and 1"),
        (lambda r: r.means("deth"), DataError, "Did you mean 'death'"),
    ],
)
def test_refusals(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)


def test_weights_alone_take_any_outcome(nhefs, fit):
    with ignoring():
        alone = kbal(FORMULA.removeprefix("wt82_71"), nhefs, max_components=12)
    with pytest.raises(NoOutcomeError, match="name a column"):
        alone.estimate()
    pd.testing.assert_frame_equal(
        alone.estimate("wt82_71").tidy(), fit.estimate().tidy()
    )
