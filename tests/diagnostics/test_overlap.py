"""Propensities, rows without counterparts, and the effect where the arms overlap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from kbalstats import OptionError, OverlapWarning, compare, datasets, from_weights, kbal

from support import ignoring, lalonde_614

FORMULA = "y ~ t | a + b"


def draw(n=1500, slope=1.0, seed=0):
    """The chance `e` bends in b, and the effect is 1 + a."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    data["e"] = expit(slope * data.a + 0.5 * np.abs(data.b) - 1)
    data["t"] = 1 * (rng.random(n) < data.e)
    return data.assign(y=data.a + data.t * (1 + data.a) + rng.standard_normal(n))


def cut_off():
    """Above a = 1, everyone is treated."""
    data = draw()
    return data.assign(t=data.t.mask(data.a > 1, 1))


@pytest.mark.parametrize(
    "options", [{"ridge": 1}, {"method": "guided"}, {"ridge": 1, "estimand": "ATO"}]
)
def test_the_propensity_is_near_the_truth(options):
    data = draw().set_index(np.arange(1500)[::-1])
    with ignoring():
        fit = kbal(FORMULA, data.assign(a=data.a.mask(data.index == 7)), **options)
    assert fit.propensity.isna().tolist() == (data.index == 7).tolist()
    assert (fit.propensity - data.e).abs().mean() < 0.04
    table = fit.overlap()
    assert table.loc["treated", "median"] == fit.propensity[data.t == 1].median()
    assert table.no_counterpart.max() < 0.02
    assert "counterpart" not in str(fit.summary())
    up, down = (patch.get_data().values.sum() for patch in fit.plot_overlap().patches)
    assert (up, down) == pytest.approx((1, -1))


def test_rows_without_counterparts_are_counted_and_warned_of():
    data = cut_off()
    share = (data.a[data.t == 1] > 1).mean()
    with pytest.warns(OverlapWarning) as caught:
        guided = kbal(FORMULA, data, method="guided")
    assert any("no counterpart in the control" in str(w.message) for w in caught)
    with ignoring():
        paper = kbal(FORMULA, data, ridge=1)
    for fit in (guided, paper):
        assert fit.overlap().no_counterpart.treated == pytest.approx(share, abs=0.1)
        assert " ".join(fit.summary().notes).count("estimand='ATO'") == 1
    for estimand in ("ATC", "ATO"):
        fit = kbal(FORMULA, data, method="guided", estimand=estimand)
        assert "counterpart" not in str(fit.summary())


def test_a_factor_of_many_levels_does_not_give_the_arm_away():
    rng = np.random.default_rng(0)
    data = draw(slope=0).assign(school=rng.integers(500, size=1500).astype(str))
    with ignoring():
        fit = kbal("y ~ t | a + school", data, method="guided")
    assert abs(fit.propensity.corr(data.t)) < 0.1


def test_arms_and_subgroups():
    data = lalonde_614()
    with ignoring():
        arms = kbal("re78 ~ race | age + educ", data, estimand="ATE", ridge=1)
        within = kbal("re78 ~ treat | age + educ", data, by="married", ridge=1)
    assert arms.overlap().n.to_dict() == data.race.value_counts().to_dict()
    assert len(arms.plot_overlap().patches) == 3
    means = data.assign(e=within.propensity).groupby("married")[["e", "treat"]].mean()
    np.testing.assert_allclose(means.e, means.treat, atol=0.02)


def test_the_linear_ato_is_the_logits_overlap_weights():
    data, terms = lalonde_614(), "age + educ + race + re74"
    fit = kbal(f"re78 ~ treat | {terms}", data, estimand="ATO", kernel="linear")
    chance = smf.logit(f"treat ~ {terms}", data).fit(disp=0).predict()
    tilt = (data.treat - chance).abs()
    np.testing.assert_allclose(fit.propensity, chance, atol=1e-7)
    np.testing.assert_allclose(
        fit.weights, tilt / tilt.groupby(data.treat).transform("mean"), 1e-5
    )
    assert fit.balance().mean_treated.age == pytest.approx(
        data.age[data.treat == 1].mean()
    )
    assert "in which they overlap" in " ".join(str(fit.table_one().as_text()).split())
    given = from_weights(f"re78 ~ treat | {terms}", data, tilt, estimand="ATO")
    assert given.adjust("age").effect == pytest.approx(fit.effect)


def test_the_atos_error_allows_for_the_propensity():
    """The effect varies widely, so the error is mostly that of the target."""
    data = draw(slope=2.0).eval("y = y + 6 * t * a")
    fit = kbal(FORMULA, data, estimand="ATO", kernel="linear", cov_type="linearized")
    assert fit.bse.t == pytest.approx(fit.bootstrap(300, n_jobs=1).bse.t, rel=0.12)


@pytest.mark.parametrize(
    "options", [{"ridge": "auto"}, {"method": "guided"}, {"ridge": 1, "by": "side"}]
)
def test_the_ato_is_the_effect_where_the_arms_overlap(options):
    data = draw(3000, slope=3.0).eval("side = b > 0")
    fit = kbal(FORMULA, data, estimand="ATO", cov_type="linearized", **options)
    truth = np.average(1 + data.a, weights=data.e * (1 - data.e))
    assert fit.effect == pytest.approx(truth, abs=3 * fit.bse.t)
    assert fit.bse.t < 0.08


def test_what_has_no_ato_is_refused():
    data, ato = lalonde_614(), {"estimand": "ATO", "ridge": 1}
    formula = "re78 ~ treat | age + educ"
    for ask, message in [
        (lambda: kbal("re78 ~ race | age", data, **ato), "two arms"),
        (lambda: kbal(formula, data, trimratio=2, **ato), "trimratio"),
        (lambda: compare(formula, data, **ato), "compare has no"),
        (lambda: kbal(formula, data, **ato).sensitivity(benchmark="age"), "whom"),
        (from_weights("re78 ~ treat", data, "age").overlap, "needs covariates"),
    ]:
        with pytest.raises(OptionError, match=message):
            ask()


def test_the_ato_of_the_papers_method_keeps_its_released_value():
    """Its propensities come from the learner that guided fits are free to improve."""
    fit = kbal("re78 ~ treat | .", datasets.load_lalonde(), estimand="ATO")
    assert fit.effect == pytest.approx(-785.9, abs=0.1)
