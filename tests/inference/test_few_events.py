"""Rare events, against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from kbalstats import InferenceWarning, combine, kbal, kdose, kpop

from support import ignoring


def trial(*cells):
    """Rows from (events, size), by arm and then subgroup. x is balanced already."""
    rows = [
        {"d": cell % 2, "s": cell // 2, "x": i % 2, "y": 1 * (i < events)}
        for cell, (events, size) in enumerate(cells)
        for i in range(size)
    ]
    return pd.DataFrame(rows)


def chi_square(cells, risks_under):
    """The lesser of the two statistics, at the best risks that a hypothesis allows."""
    events, sizes = np.transpose(cells)

    def deviance(free):
        risks = np.clip(risks_under(special.expit(free)), 1e-300, 1 - 1e-12)
        seen = events / sizes
        parts = special.rel_entr(seen, risks) + special.rel_entr(1 - seen, 1 - risks)
        return 2 * sizes @ parts

    start, options = np.full(len(cells) - 1, -2.0), {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(deviance, start, method="Nelder-Mead", options=options)
    risks = np.array(risks_under(special.expit(best.x)))
    pearson = (events - sizes * risks) ** 2 / (sizes * risks * (1 - risks))
    return min(best.fun, pearson.sum())


def test_no_events_in_an_arm_is_no_evidence():
    cells = (12, 900), (0, 100)
    effect = kbal("d ~ x", trial(*cells), ridge=1).estimate("y")
    expected = stats.chi2.sf(chi_square(cells, lambda p: [p[0], p[0]]), 1)
    assert effect.pvalues.y == pytest.approx(expected, rel=0.02)
    assert effect.t_test("y = 0").pvalue == pytest.approx(effect.pvalues.y)
    assert effect.wald_test().pvalue == pytest.approx(effect.pvalues.y)
    upper = effect.conf_int().loc["y", 1]
    at_limit = chi_square(cells, lambda p: [p[0], p[0] + upper])
    assert at_limit == pytest.approx(stats.chi2.isf(0.05, 1), rel=0.02)
    assert effect.bse.y > 0.01
    assert "Events are few" in str(effect.summary())


@pytest.mark.parametrize("contrast", ["difference", "ratio", "odds_ratio"])
def test_an_interval_ends_where_its_test_begins_to_reject(contrast):
    fit = kbal("d ~ x", trial((30, 400), (4, 60)), ridge=1)
    effect = fit.estimate("y", contrast=contrast)
    for end in effect.conf_int().loc["y"]:
        assert effect.t_test(f"y = {end}").pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("contrast", ["ratio", "odds_ratio"])
def test_a_ratio_without_events_has_an_interval(contrast):
    for cells, value, open_end in [
        (((12, 900), (0, 100)), 0, 0),
        (((0, 900), (2, 100)), np.inf, 1),
    ]:
        fit = kbal("d ~ x", trial(*cells), ridge=1)
        with pytest.warns(InferenceWarning, match="has no standard error"):
            ratio = fit.estimate("y", contrast=contrast)
        limits = ratio.conf_int().loc["y"]
        assert ratio.params.y == limits[open_end] == value
        assert 1 < limits[1 - open_end] < 10
        assert ratio.pvalues.y == pytest.approx(fit.estimate("y").pvalues.y, rel=1e-3)
        assert ratio.plot().has_data()
        assert str(ratio.summary())
    with ignoring():
        none = kbal("d ~ x", trial((0, 50), (0, 50)), ridge=1).estimate(
            "y", contrast=contrast
        )
    assert none.conf_int().loc["y"].tolist() == [0, np.inf]
    assert none.pvalues.y == pytest.approx(1, abs=1e-3)


def test_equal_shares_in_a_survey_with_an_empty_cell():
    cells = (0, 40), (39, 390), (8, 40)
    poll = trial(*cells).eval("g = d + 2 * s")
    fit = kpop("~ x", poll, margins={"x": {0: 0.5, 1: 0.5}})
    test = fit.means("y", by="g").equality_test()
    expected = chi_square(cells, lambda p: [p[0]] * 3)
    assert test.statistic.y == pytest.approx(expected, rel=0.03)
    assert test.df.y == 2


def test_equal_ratios_in_subgroups():
    cells = (20, 400), (0, 100), (10, 400), (6, 100)
    with ignoring():
        ratios = kbal("d ~ x", trial(*cells), ridge=1).estimate(
            "y", contrast="ratio", by="s"
        )
    expected = chi_square(cells, lambda p: [p[0], p[1], p[2], p[2] * p[1] / p[0]])
    assert ratios.equality_test().statistic.y == pytest.approx(expected, rel=0.03)


def test_other_errors_keep_their_numbers_and_warn():
    data = trial((12, 900), (0, 100))
    with pytest.warns(InferenceWarning, match="Events are few"):
        fit = kbal("y ~ d | x", data, ridge=1)
    assert fit.bse.d == pytest.approx(np.sqrt(12 * 888 / 900**2 / 899))
    assert "Events are few" in str(fit.summary())
    effect = fit.estimate()
    for ask in (
        fit.wls,
        lambda: fit.bootstrap(3, n_jobs=1),
        lambda: effect.transform(lambda p: 100 * p),
        lambda: combine(a=effect, b=effect),
    ):
        with pytest.warns(InferenceWarning, match="Events are few"):
            ask()


def test_many_events_keep_the_usual_interval():
    effect = kbal("d ~ x", trial((300, 900), (30, 100)), ridge=1).estimate("y")
    reach = stats.norm.ppf([0.025, 0.975]) * effect.bse.y
    np.testing.assert_allclose(effect.conf_int().loc["y"], effect.params.y + reach)


def test_a_risk_stays_between_zero_and_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 2)), columns=["x", "z"])
    data["y"] = 1 * (rng.random(500) < special.expit(2 * data.z - 4))
    table = kdose("y ~ z | x", data).curve().tidy()
    shown = table[["estimate", "conf_low", "conf_high", "band_low", "band_high"]]
    assert shown.min(axis=None) == 0
    assert (table.conf_high > 0).all()
    data = data.assign(d=data.x + data.z < -1, y=data.x > 0.5)
    with ignoring():
        fit = kbal("y ~ d | x", data, ridge=1e6, estimand="ATT")
        assert fit.means(adjust="x").params.between(0, 1).all()
