"""Another population, lost outcomes, compliers and the effect along a number."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from kbalstats import (
    InferenceWarning,
    OptionError,
    OverlapError,
    OverlapWarning,
    compare,
    from_weights,
    kbal,
    kpop,
)

from support import ignoring

FORMULA, LINEAR = "y ~ d | a + b", {"kernel": "linear", "cov_type": "linearized"}
MARGINS = {"a": {"mean": 0.3, "sd": 0.9}, "g": {"u": 0.3, "v": 0.7}}
BOTH = [{"ridge": 1}, {"method": "guided"}]


def draw(n=600, seed=0, shift=0.0, strength=1.5):
    """The effect of d on y is 1 + a, and that of `took` on z is 2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "e", "u"])
    data = data.assign(
        a=data.a + shift, g=rng.choice(["u", "v"], n), w=rng.uniform(1, 2, n)
    )
    data["d"] = 1 * (0.5 * data.a + rng.logistic(size=n) > 0)
    data["took"] = 1 * (strength * data.d + data.u > 0.7)
    data["lost"] = data.b + rng.logistic(size=n) > 1
    return (
        data.eval("y = a + b + d * (1 + a) + e")
        .eval("z = a + 2 * took + u + e")
        .assign(
            site=np.arange(n) % 60,
            time=rng.exponential(size=n),
            died=1 * (rng.random(n) < 0.7),
        )
    )


def balanced(x, target):
    """Entropy balancing, by a general optimiser."""
    x = np.asarray(x, float) - np.asarray(target, float)
    best = optimize.minimize(lambda c: special.logsumexp(x @ c), 0 * x[0], tol=1e-12)
    return special.softmax(x @ best.x)


def by_hand(data, target, columns=("a", "b"), outcome="y"):
    control, treated = (
        balanced(arm[list(columns)], target) @ arm[outcome]
        for _, arm in data.groupby("d")
    )
    return treated - control


def test_a_table_as_the_target_is_entropy_balancing_with_its_own_error():
    data, target = draw(), draw(80, 1, 0.4)[["a", "b"]]
    fit = kbal(FORMULA, data, target=target, **LINEAR)
    assert (fit.estimand, fit.nobs, len(fit.weights)) == ("target", 600, 600)
    assert fit.effect == pytest.approx(by_hand(data, target.mean()), rel=1e-5)
    known = kbal(
        FORMULA,
        data,
        target=target.mean().map(lambda m: {"mean": m}).to_dict(),
        **LINEAR,
    )
    assert known.effect == pytest.approx(fit.effect)
    assert fit.bse.d**2 - known.bse.d**2 == pytest.approx(target.a.var() / 80, rel=0.3)
    assert fit.balance().mean_target.a == pytest.approx(target.a.mean())
    assert fit.table_one().iloc[2, 0].startswith(f"{target.a.mean():.2f}"[:3])


def test_margins_are_met_by_each_arm_and_by_a_survey():
    data = draw().eval("a2 = a**2").eval("v = g == 'v'")
    moments, columns = [0.3, 0.9, 0.7], ["a", "a2", "v"]
    fit = kbal("y ~ d | a + g", data, target=MARGINS, **LINEAR)
    assert fit.effect == pytest.approx(by_hand(data, moments, columns), rel=1e-5)
    assert fit.bse.d == pytest.approx(fit.bootstrap(150, n_jobs=1).bse.d, rel=0.15)
    assert fit.table_one().iloc[2:, 0].tolist() == ["0.30 (0.90)", "(70.0)"]
    poll, weights = (
        kpop("y ~ a + g", data, margins=MARGINS),
        balanced(data[columns], moments),
    )
    np.testing.assert_allclose(poll.weights, 600 * weights, rtol=1e-4)
    np.testing.assert_allclose(poll.margins.weighted, [0.3, 0.9, 0.3, 0.7])
    assert poll.table_one().iloc[:, 0].tolist() == ["", "", "0.3 (0.9)", "(70.0)"]
    survival = poll.survival("time", "I(died >= 0)")
    assert survival.at(1).params.item() == pytest.approx(
        weights @ (data.time > 1), rel=1e-4
    )
    assert survival.plot().has_data()
    assert "Survival at 1" in str(survival.summary(1))
    beside = kpop("y ~ a + b", data, draw(900, 1), margins=MARGINS, ridge=1)
    np.testing.assert_allclose(beside.margins.weighted, [0.3, 0.9, 0.3, 0.7])


@pytest.mark.parametrize(
    ("target", "name"),
    [
        (draw(50, 1, 9), "'a'"),
        (draw(50, 1).replace({"g": {"u": "new"}}), "'g'"),
        ({"b": {"mean": 9}}, "'b'"),
        ({"b": {"mean": 0, "sd": 9}}, "'b'"),
    ],
)
def test_a_target_outside_the_data_names_the_covariate(target, name):
    with pytest.raises(OverlapError, match=name):
        kbal("y ~ d | a + b + g", draw(), target=target, ridge=1)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_lost_outcomes_stay_in_the_target(estimand):
    data = draw().assign(y=lambda f: f.y.mask(f.lost))
    fit = kbal(FORMULA, data, missing="weight", estimand=estimand, **LINEAR)
    target = data[data.d >= (estimand == "ATT")][["a", "b"]].mean()
    assert fit.effect == pytest.approx(by_hand(data.dropna(), target), rel=1e-5)
    assert (fit.weights == 0).equals(data.lost)
    assert fit.estimate("I(2 * y)").params.item() == pytest.approx(2 * fit.effect)


@pytest.mark.parametrize("method", BOTH, ids=str)
@pytest.mark.parametrize(
    "question",
    [
        {"target": draw(200, 1, 0.3)},
        {"target": MARGINS},
        {"missing": "weight", "estimand": "ATE"},
    ],
    ids=["table", "margins", "lost"],
)
def test_every_follow_up(question, method):
    data = draw(400)
    truth = 1.3 if "target" in question else 1.0
    data = data.assign(y=data.y.mask(data.lost & ("missing" in question)))
    with ignoring():
        fit = kbal(
            FORMULA, data, cluster="site", sample_weights="w", **question, **method
        )
        for effect in (fit.estimate(), fit.adjust("a + b"), fit.adjust("auto")):
            assert effect.params.item() == pytest.approx(
                truth, abs=3 * effect.bse.item()
            )
        assert fit.wls().params.d == pytest.approx(fit.effect)
        for found in (
            fit.estimate("died", contrast="ratio", by="g"),
            fit.estimate(cluster="time"),
            fit.means(),
            fit.quantiles(q=0.5),
            fit.late("took", "z"),
            fit.estimate(along="a"),
            fit.bootstrap(2, n_jobs=1),
            fit.survival("time", "died").hazard_ratio(),
            fit.model.fit(**method),
        ):
            assert np.isfinite(found.bse).all()
            assert str(found.summary())
        assert fit.sensitivity().robustness_value > 0
        assert str(fit.survival("time", "died").summary(1))
        assert len(fit.propensity) == len(fit.replicate_weights(2, n_jobs=1)) == 400
        assert len(fit.overlap()) == len(fit.ess) == 2
        assert fit.balance(by="g").as_text()
        assert fit.table_one(extra="e").as_text()
        for ax in (
            fit.plot_balance(),
            fit.plot_overlap(),
            fit.plot_distribution("a"),
            fit.plot_weights(),
            fit.plot_density(),
        ):
            assert ax.has_data()
        assert pickle.loads(pickle.dumps(fit)).estimate().params.item() == fit.effect


def test_three_arms_go_to_a_target():
    data, target = draw().eval("arm = d + 2 * (site < 20) * (1 - d)"), draw(99, 1, 0.3)
    fit = kbal("y ~ C(arm) | a + b", data, target=target, **LINEAR)
    np.testing.assert_allclose(fit.means("a").params, target.a.mean())
    assert "Target rows" in str(fit.summary())
    assert fit.table_one().shape[1] == 9


def test_the_complier_effect_is_a_ratio_with_an_inverted_test():
    data = draw()
    fit = kbal("z ~ d | a + b", data, estimand="ATE", **LINEAR)
    late, target = fit.late("took"), data[["a", "b"]].mean()
    effects = [by_hand(data, target, outcome=name) for name in ("z", "took")]
    assert late.params.took == pytest.approx(effects[0] / effects[1], rel=1e-5)
    assert late.first_stage.params.took == pytest.approx(effects[1], rel=1e-5)
    assert late.pvalues.took == pytest.approx(fit.pvalues.d)
    both = fit.estimate("z + took")
    for end in late.conf_int().iloc[0]:
        assert both.t_test([1, -end]).pvalue == pytest.approx(0.05)
        assert late.t_test(f"2 * took = {2 * end}").pvalue == pytest.approx(0.05)
    assert late.bse.took == pytest.approx(
        both.transform(lambda p: p.z / p.took).bse.item()
    )


def test_a_weak_instrument_bounds_nothing():
    with pytest.warns(InferenceWarning, match="too weak"):
        late = kbal("z ~ d | a + b", draw(strength=0), ridge=1).late("took")
    assert late.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert late.plot().has_data()


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@pytest.mark.parametrize("method", BOTH, ids=str)
def test_the_effect_along_a_number(method, estimand):
    fit = kbal(FORMULA, draw(1500), estimand=estimand, **method)
    curve = fit.estimate(along="a")
    low, high = curve.conf_int(simultaneous=True).T.to_numpy()
    assert ((low < 1 + curve.params.index) & (1 + curve.params.index < high)).all()
    assert curve.bse.max() < 0.3
    assert (
        curve.equality_test().p_value.y
        < 1e-6
        < 0.01
        < fit.estimate(along="b").equality_test().p_value.y
    )
    assert curve.plot().patches
    with pytest.warns(OverlapWarning, match="at or near '9'"):
        assert fit.estimate(along="a", at=[9, 0]).params.index.tolist() == [9, 0]


def test_along_a_few_values_is_the_mean_doubly_robust_effect_at_each():
    data = draw().eval("k = site % 3")
    fit = kbal(FORMULA, data, ridge=1)
    controls, x = data.d == 0, sm.add_constant(data[["a", "b"]])
    line = sm.OLS(data.y[controls], x[controls]).fit()
    residuals = data.y - line.predict(x)
    residuals[controls] = -line.get_influence().resid_press
    parts = residuals * fit.weights / data.groupby("d").d.transform("size")
    expected = parts.groupby(data.k).sum() / data.k[~controls].value_counts(
        normalize=True
    )
    np.testing.assert_allclose(
        fit.estimate(along="k", adjust="a + b").params, expected, 1e-6
    )


def test_what_does_not_go_together_is_refused_by_name():
    data = draw(200)
    fit = kbal(FORMULA, data, ridge=1)
    for ask, name in [
        (lambda: kbal(FORMULA, data, target=MARGINS, estimand="ATT"), "estimand"),
        (lambda: kbal(FORMULA, data, target=MARGINS, by="g"), "by"),
        (lambda: kbal(FORMULA, data, target=data, trimratio=2), "trimratio"),
        (lambda: kbal(FORMULA, data, target={"a": {"sd": 1}}), "'mean'"),
        (lambda: compare(FORMULA, data, target=data), "target"),
        (lambda: compare(FORMULA, data, missing="weight"), "missing"),
        (lambda: kbal("d ~ a", data, missing="weight"), "missing"),
        (lambda: kpop("y ~ a", data, data, missing="weight"), "missing"),
        (lambda: from_weights(FORMULA, data, "w", missing="weight"), "missing"),
        (lambda: fit.estimate(along="g"), "by="),
        (lambda: fit.estimate(along="a", contrast="ratio"), "contrast"),
        (lambda: fit.estimate(along="a", cov_type="HC2"), "cov_type"),
        (lambda: fit.estimate(at=[1]), "along"),
    ]:
        with pytest.raises(OptionError, match=name):
            ask()
