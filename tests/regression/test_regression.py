"""Weighted outcome models, against statsmodels called by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from kbalstats import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    NoOutcomeError,
    OptionError,
    kbal,
)

from support import NUMERIC, TERMS, ignoring


def assert_same_model(found, expected, names=True):
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert (found.nobs, found.df_resid) == (expected.nobs, expected.df_resid)
    assert not names or found.params.index.equals(expected.params.index)


@pytest.mark.parametrize(
    "formula",
    [
        "re78 ~ treat + age + educ",
        "np.log1p(re78) ~ treat * race + I(age ** 2)",
        "re78 ~ 0 + race + treat:married",
        "re78 ~ treat + C(race, Treatment('white')) + center(age)",
        "re78 ~ treat + bs(age, df=4)",
        "re78 ~ C(treat) + C(married):educ",
    ],
)
def test_wls_equals_statsmodels(data, engine, formula):
    with ignoring():
        fit = kbal(f"treat ~ {TERMS}", data, engine=engine, ridge=1.0)
    found = fit.wls(formula)
    expected = smf.wls(formula, data, weights=fit.weights).fit(cov_type="HC2")
    assert type(found) is type(expected)
    assert_same_model(found, expected)
    np.testing.assert_allclose(
        found.predict(data.head()), expected.predict(data.head())
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("worked ~ treat + age", sm.families.Binomial),
        ("educ ~ treat + race", sm.families.Poisson),
    ],
)
def test_glm_equals_statsmodels_without_the_zero_weights(data, engine, formula, family):
    data["worked"] = (data.re78 > 0).astype(int)
    fit = kbal(NUMERIC, data, engine=engine, divergence="quadratic")
    rows = data.assign(w=fit.weights).query("w > 0")
    assert len(rows) < 500
    with ignoring(Warning):
        expected = smf.glm(formula, rows, family=family(), var_weights=rows.w).fit(
            cov_type="HC0"
        )
    for spelling in (family(), family, family.__name__.lower()):
        assert_same_model(fit.glm(formula, spelling), expected)


def test_the_glm_sandwich_equals_that_of_wls(data, numeric):
    formula, clusters = "re78 ~ treat + age", {"groups": data.index % 50}
    assert_same_model(numeric.glm(formula), numeric.wls(formula, "HC0"))
    found, expected = (
        m(formula, cov_type="cluster", cov_kwds=clusters)
        for m in (numeric.glm, numeric.wls)
    )
    assert_same_model(found, expected)


def test_glm_takes_an_exposure(data, numeric):
    found = numeric.glm("educ ~ treat", "poisson", exposure="age")
    assert_same_model(
        found, numeric.glm("educ ~ treat", "poisson", offset=np.log(data.age))
    )
    totals = (
        data[["educ", "age"]].mul(numeric.weights, axis=0).groupby(data.treat).sum()
    )
    rates = totals.educ / totals.age
    assert found.params.treat == pytest.approx(np.log(rates[1] / rates[0]))


def test_the_treatment_keeps_the_sign_of_the_effect(data, engine):
    data["treat"] = data.treat.map({1: "A", 0: "B"})
    fit = kbal(NUMERIC, data, treated="A", engine=engine)
    assert fit.wls("re78 ~ treat").params.treat == pytest.approx(fit.effect)
    assert fit.wls("re78 ~ C(treat)").params.iloc[1] == pytest.approx(fit.effect)
    fit = kbal(NUMERIC.replace("treat", "I(treat == 'A')"), data, engine=engine)
    assert fit.wls("re78 ~ I(treat == 'A')").params.iloc[1] == pytest.approx(fit.effect)


def test_odd_names_and_the_callers_functions(data, engine, numeric):
    def thousands(x):
        return x / 1000

    odd = data.assign(**{"pay 78 ($)": data.re78, "âge|x": data.age, "C": data.educ})
    found = kbal(NUMERIC, odd, engine=engine).wls(
        "`pay 78 ($)` ~ treat + `âge|x` + C + C(race) + thousands(re74)"
    )
    assert_same_model(
        found,
        numeric.wls("re78 ~ treat + age + educ + C(race) + I(re74 / 1000)"),
        names=False,
    )
    assert {"âge|x", "C", "thousands(re74)"} < set(found.params.index)
    assert found.model.endog_names == "pay 78 ($)"


def test_a_dot_is_every_other_column(numeric):
    assert_same_model(
        numeric.wls("re78 ~ ."),
        numeric.wls(
            "re78 ~ treat + age + educ + race + married + nodegree + re74 + re75"
        ),
    )


def test_lost_rows_are_warned_of(data, engine):
    data["later"] = data.re78.mask(data.index % 10 == 0)
    fit = kbal(NUMERIC, data, engine=engine)
    for model in (fit.wls, fit.glm):
        with pytest.warns(
            DataWarning, match="loses 62 rows.*later: 62.*no longer holds"
        ):
            assert model("educ ~ treat + center(later) + I(later > 0)").nobs == 552


@pytest.mark.parametrize("factor", [1e9, 1e-9, 1e15, 1e-25])
def test_units_do_not_change_the_treatments_coefficient(numeric, factor):
    expected = numeric.wls("re78 ~ treat + re74")
    found = numeric.wls("re78 ~ treat + I(re74 * factor)")
    assert found.params.treat == pytest.approx(expected.params.treat, rel=1e-6)
    assert found.bse.treat == pytest.approx(expected.bse.treat, rel=1e-6)


def test_an_offset_that_ruins_the_errors_is_refused(data, numeric):
    fit = kbal(NUMERIC, data.assign(age=data.age + 1e9))
    with pytest.raises(DataError, match="center()"):
        fit.wls("re78 ~ treat + age")
    expected = numeric.wls("re78 ~ treat + age").bse.treat
    assert fit.wls("re78 ~ treat + center(age)").bse.treat == pytest.approx(expected)


def test_a_row_with_full_leverage_falls_back_to_hc1(data):
    data.loc[0, "race"] = "other"
    with pytest.warns(InferenceWarning, match="HC2 is undefined"):
        assert kbal(NUMERIC, data).wls("re78 ~ treat + race").cov_type == "HC1"


def test_collinear_terms_are_warned_of(numeric):
    with ignoring(Warning), pytest.warns(InferenceWarning, match="collinear"):
        numeric.wls("re78 ~ treat + married + C(married)")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.wls("re78 ~ treat + agee"), DataError, "Did you mean 'age'"),
        (lambda r: r.wls("re78 ~ treat | age"), FormulaError, "not an outcome model"),
        (lambda r: r.wls("re78 ~ treat + age^2"), FormulaError, r"I\(age\*\*2\)"),
        (lambda r: r.wls("race ~ treat"), DataError, "is text"),
        (lambda r: r.wls(cov_type="HAC"), OptionError, "It takes"),
        (lambda r: r.wls(cov_type="cluster"), OptionError, "needs cov_kwds"),
        (
            lambda r: r.wls(cov_kwds={"groups": "race"}),
            OptionError,
            "cov_type='cluster'",
        ),
        (lambda r: r.wls(cov_type="bootstrap"), OptionError, r"bootstrap\(formula"),
        (lambda r: r.glm(cov_type="HC3"), OptionError, "would give HC0"),
        (lambda r: r.glm(family="binomial"), DataError, "between 0 and 1"),
        (lambda r: r.glm(family="logit"), OptionError, "Binomial"),
    ],
)
def test_refusals(numeric, call, error, message):
    with pytest.raises(error, match=message):
        call(numeric)


def test_weights_alone_need_a_formula(data, numeric):
    fit = kbal(f"treat ~ {TERMS}", data)
    with pytest.raises(NoOutcomeError, match="give a formula"):
        fit.wls()
    pd.testing.assert_series_equal(fit.wls("re78 ~ treat").bse, numeric.wls().bse)


def test_clusters_do_not_stand_for_rows_in_the_bic_or_hc1(data, numeric):
    clustered = {"cov_type": "linearized", "cov_kwds": {"groups": data.index % 20}}
    glm, wls = numeric.glm(**clustered), numeric.wls(**clustered)
    assert max(glm.df_resid, wls.df_resid) < 20
    assert glm.bic_llf == pytest.approx(-2 * glm.llf + 2 * np.log(len(data)))
    expected = numeric.wls(cov_type="HC1", totals="equal").bse
    np.testing.assert_allclose(wls.HC1_se, expected)
