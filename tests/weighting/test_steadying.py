"""Guided weights where the target lies beyond a group's rows, and what is said then."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from kbalstats import OverlapWarning, kbal
from kbalstats.weighting.steadying import confirmed_slope

FORMULA = "y ~ t | a + b"


def draw(slope_if_treated=0.0, noise=1.0, seed=0):
    """Most rows have a large `a`, and no chance of treatment."""
    rng = np.random.default_rng(seed)
    a = np.where(rng.random(1500) < 0.3, 0.3, 3) * rng.gamma(3, 1 / 3, 1500)
    treated = (a < 0.7) & (rng.random(1500) < 0.35)
    mean = np.where(treated, slope_if_treated, 1) * a
    y = mean + noise * rng.standard_normal(1500)
    return pd.DataFrame({"a": a, "b": rng.standard_normal(1500), "t": treated, "y": y})


def fit_and_warnings(data, formula=FORMULA, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = kbal(formula, data, **{"method": "guided", "estimand": "ATE"} | options)
    return fit, [str(w.message) for w in caught if w.category is OverlapWarning]


def test_the_confirmed_slope_is_statsmodels_lower_limit():
    rng = np.random.default_rng(0)
    score = rng.standard_normal(80)
    y = 0.8 * score + rng.standard_normal(80) * (1 + score**2) / 2
    line = sm.OLS(y, sm.add_constant(score)).fit(cov_type="HC3")
    assert confirmed_slope(score, y) == pytest.approx(line.params[1] - 2 * line.bse[1])
    assert confirmed_slope(score, -y) == confirmed_slope(0 * score, y) == 0


@pytest.mark.parametrize("options", [{}, {"ridge": "auto"}], ids=str)
def test_the_weights_do_not_collapse_on_a_score_that_the_group_does_not_confirm(
    options,
):
    fit, said = fit_and_warnings(draw(), **options)
    assert fit.ess["treated"] >= 30
    assert "penalty of the treated group was multiplied" in " ".join(
        fit.summary().notes
    )
    assert "penalties of the treated group were multiplied" in fit.methods()
    assert "of the control group" not in fit.methods()
    assert "closely" not in fit.methods()
    assert any("no counterpart in the treated" in message for message in said)


def test_a_penalty_that_the_user_gave_is_not_raised():
    fit, said = fit_and_warnings(draw(), ridge=20)
    assert fit.ess["treated"] < 30
    assert "were multiplied" not in fit.methods()
    assert any("no counterpart in the treated" in message for message in said)


def test_a_raised_penalty_is_put_down_to_its_subgroup():
    trial = draw(seed=1).assign(t=np.arange(1500) % 2 == 0, site="trial")
    data = pd.concat([draw().assign(site="clinic"), trial], ignore_index=True)
    methods = fit_and_warnings(data, by="site")[0].methods()
    assert "of the treated group in the subgroup site: clinic were" in methods
    assert methods.count("were multiplied") == 1


def test_the_ato_is_not_offered_for_a_group_that_is_merely_small():
    _, (message,) = fit_and_warnings(draw().assign(t=np.arange(1500) < 9))
    assert "effective sample size of the treated" in message
    assert "ATO" not in message


def test_a_cap_that_leaves_a_gap_is_named():
    data = draw().eval("y = 5 * b + y")
    data["t"] = np.random.default_rng(1).random(1500) < expit(data.b)
    _, said = fit_and_warnings(data, max_weight=1.2)
    assert "a larger max_weight allows closer balance" in said[0]
    assert not fit_and_warnings(data, max_weight=20)[1]


def test_a_score_that_the_group_confirms_is_still_pursued():
    fit, said = fit_and_warnings(draw(slope_if_treated=1, noise=0.02))
    assert fit.ess["treated"] < 5
    # Weights on one row have a norm of 1, which must not silence the warning.
    assert any("no counterpart in the treated" in message for message in said)


def test_the_only_remedy_offered_ends_the_warnings():
    _, said = fit_and_warnings(draw())
    assert len(said) == 2
    for message in said:
        assert message.endswith(
            "estimand='ATO' gives the effect where the arms overlap."
        )
        assert "consider" not in message
    fit, said = fit_and_warnings(draw(), estimand="ATO")
    assert not said
    assert fit.effect == pytest.approx(-0.3, abs=3 * fit.bse.t)


@pytest.mark.parametrize("options", [{}, {"method": "paper", "ridge": 1}], ids=str)
def test_a_row_without_the_outcome_is_no_counterpart(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((800, 2)), columns=["a", "b"])
    data["t"] = rng.random(800) < expit(0.5 * data.a)
    data["y"] = (data.a + rng.standard_normal(800)).mask(data.a > 0.7)
    fit, _ = fit_and_warnings(data, missing="weight", **options)
    (note,) = (note for note in fit.summary().notes if "counterpart" in note)
    assert "no counterpart with an outcome" in note
    assert "ATO" not in note  # the arms themselves overlap
    table, by_arm = fit.overlap().sort_index(), data.groupby("t").y
    assert table.n.tolist() == by_arm.count().tolist()
    lost = 1 - by_arm.count() / by_arm.size()
    np.testing.assert_allclose(table.no_counterpart, lost, atol=0.06)

    at_random = data.assign(y=data.a.mask(rng.random(800) < 0.3) + data.b**2)
    fit, _ = fit_and_warnings(at_random, missing="weight", **options)
    assert fit.overlap().no_counterpart.max() < 0.02


@pytest.mark.parametrize(
    ("formula", "options", "first"),
    [
        (FORMULA, {"ridge": 3000}, "method='guided',"),
        (FORMULA, {"n_components": 1}, "method='guided' in place of n_components,"),
        ("t ~ a + b", {"ridge": 3000}, "method='guided' with the outcome in guide=,"),
    ],
)
def test_guided_balancing_is_the_first_remedy_for_bias(formula, options, first):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((600, 2)), columns=["a", "b"])
    data["t"] = rng.random(600) < expit(0.7 * (data.a + data.b))
    data["y"] = data.a + data.b + rng.standard_normal(600)
    fit, said = fit_and_warnings(data, formula, method="paper", **options)
    assert f"consider {first}" in said[0]
    assert all("consider method='guided'" in message for message in said)
    cured, said = fit_and_warnings(data)
    assert not said
    assert abs(cured.effect) < 0.5 * fit.estimate("y").params.item()

    # Guided balancing cannot learn from so few clusters.
    few = {"method": "paper", "cluster": data.index % 8}
    _, said = fit_and_warnings(data, formula, **few, **options)
    assert said
    assert not any("guided" in message for message in said)
