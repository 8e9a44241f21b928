"""Bounds under hidden confounding, against a design whose variances are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from kbalstats import InferenceWarning, OptionError, kbal
from kbalstats.datasets import make_cohort

N = 3000


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z, idle = rng.normal(size=(3, N))
    chance = expit(0.6 * x + 0.3 * z)
    t = rng.binomial(1, chance)
    y = t + x + z + rng.normal(0, 2, N)
    columns = {"y": y, "t": t, "x": x, "z": z, "idle": idle, "chance": chance}
    return pd.DataFrame(columns).assign(event=y > 2, arm=np.resize(list("abc"), N))


def fit_to(table, terms="x + z + idle", **options):
    options = {"estimand": "ATE", "kernel": "linear"} | options
    return kbal(f"y ~ t | {terms}", table, **options)


@pytest.fixture(scope="module")
def fit(table):
    return fit_to(table)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_the_scale_is_that_of_the_design(table, estimand):
    p, fit = table.chance, fit_to(table, estimand=estimand)
    ate = np.mean(1 / p + 1 / (1 - p))
    nu = np.sqrt(ate if estimand == "ATE" else np.mean(p / (1 - p)) / p.mean() ** 2)
    bias = 2 * nu * np.sqrt(0.1 * 0.2 / 0.8)
    lower, upper = fit.sensitivity().bounds(0.1, 0.2)
    assert (upper - lower) / 2 == pytest.approx(bias, rel=0.03)
    assert (upper + lower) / 2 == pytest.approx(fit.effect)


@pytest.mark.parametrize("outcome", ["y", "I(-y)"])
def test_robustness_values_take_the_bounds_to_zero(fit, outcome):
    found = pickle.loads(pickle.dumps(fit.sensitivity(outcome, alpha=0.1)))
    whole, part = found.robustness_value, found.robustness_value_alpha
    assert min(np.abs(found.bounds(whole, whole))) < 1e-12
    assert min(np.abs(found.bounds(part, part, interval=True))) < 1e-12
    limits = fit.estimate(outcome).conf_int(0.1).iloc[0]
    assert found.bounds(0, 0, interval=True) == pytest.approx(limits.tolist())
    assert np.ptp(found.bounds(0.1, 0.1, -0.5)) * 2 == pytest.approx(
        np.ptp(found.bounds(0.1, 0.1))
    )


def test_a_benchmark_has_the_strength_that_the_covariate_has(table, fit):
    with pytest.warns(InferenceWarning, match="'idle' has a strength of 0%"):
        found = fit.sensitivity(benchmark=["x", "idle", "x + z + idle"]).benchmarks

    def nu2(one):
        return np.sum((one.weights / table.groupby("t").t.transform("size")) ** 2)

    assert found.r2_d.x == pytest.approx(nu2(fit) / nu2(fit_to(table, "z + idle")) - 1)
    assert found.r2_y.x == pytest.approx(0.92 / 4, abs=0.04)  # x varies less by arm
    assert found.loc["idle", ["r2_y", "r2_d"]].max() < 0.005
    within = table.groupby("t").y.transform(lambda y: y - y.mean())
    assert found.r2_y.iloc[2] == pytest.approx(within.var() / 4 - 1, abs=0.05)


def test_a_benchmark_takes_its_transforms_and_constraints_with_it(table):
    odd = table.assign(**{"x 2": table.z, "level": np.where(table.idle > 0, "x", "w")})
    fit = fit_to(odd, "x + I(x**2) + x:level + `x 2` + level", exact="np.abs(x)")
    found = fit.sensitivity(benchmark={"All of x": ["x"]}).benchmarks
    shares = table.groupby("t").t.transform("size")
    nu2 = [
        np.sum((f.weights / shares) ** 2) for f in (fit, fit_to(odd, "`x 2` + level"))
    ]
    assert found.r2_d["All of x"] == pytest.approx(nu2[0] / nu2[1] - 1, rel=1e-4)


def test_sample_weights_count_as_repeated_rows(table):
    counts = 1 + 3 * (table.x > 0)
    weighted = fit_to(table, sample_weights=counts).sensitivity()
    repeated = fit_to(table.loc[table.index.repeat(counts)]).sensitivity()
    assert weighted.robustness_value == pytest.approx(repeated.robustness_value, 0.005)


def test_e_values(fit):
    assert fit.sensitivity().e_value is None
    ratio = fit.estimate("event", contrast="ratio").tidy().iloc[0]
    found = fit.sensitivity("event")
    for value, rr in (
        (found.e_value, ratio.estimate),
        (found.e_value_alpha, ratio.conf_low),
    ):
        assert value**2 / (2 * value - 1) == pytest.approx(rr)
    protective = fit.estimate("I(~event)", contrast="ratio").params.item()
    value = fit.sensitivity("I(~event)").e_value
    assert value**2 / (2 * value - 1) == pytest.approx(1 / protective)
    null = fit.sensitivity("I(arm == 'a')")
    assert (null.e_value_alpha, null.robustness_value_alpha) == (1, 0)


def test_it_follows_an_adjusted_fit(table):
    adjusted = fit_to(table[:500], kernel="gaussian", ridge=10).adjust()
    assert adjusted.sensitivity().bounds(0, 0)[0] == pytest.approx(adjusted.effect)


def test_arms_have_a_value_for_each_contrast(table):
    fit = kbal("y ~ arm | x + z", table, estimand="ATE", kernel="linear")
    found = fit.sensitivity(benchmark="x")
    lower, upper = found.bounds(0.1, 0.1)
    np.testing.assert_allclose((lower + upper) / 2, fit.params)
    # At random, a third in each arm: nu² is 6. The outcome's residual has t in it.
    np.testing.assert_allclose((upper - lower) / 2, np.sqrt(4.25 * 6 / 90), rtol=0.03)
    assert found.benchmarks.index.tolist() == [("x", "b vs a"), ("x", "c vs a")]
    assert found.plot(contrast="c vs a").get_legend().get_title().get_text() == "c vs a"


def test_without_censoring_a_risk_is_an_outcome_like_any_other():
    fit = kbal("treat ~ age + stage", make_cohort().assign(one=1), ridge=1.0)
    found = fit.survival("years", "one").sensitivity(3, benchmark="age")
    expected = fit.sensitivity("I(years <= 3)", benchmark="age")
    np.testing.assert_allclose(found.benchmarks, expected.benchmarks, rtol=1e-6)
    assert found.e_value == pytest.approx(expected.e_value)


def test_the_summary_and_the_plot_show_the_numbers(fit):
    with pytest.warns(InferenceWarning, match="'idle'"):
        found = fit.sensitivity(benchmark=["idle", "x"])
    words, x = found.summary().notes[0], found.benchmarks.loc["x"]
    assert f"explain {found.robustness_value:.1%} of" in words
    assert (
        f"as x would leave the estimate between {x.lower:.2f} and {x.upper:.2f}"
        in words
    )
    points = {line.get_label(): line.get_xydata() for line in found.plot().lines}
    np.testing.assert_allclose(points["As strong as x"], [[x.r2_d, x.r2_y]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.sensitivity(benchmark="idel"), "Did you mean 'idle'"),
        (lambda f: f.sensitivity(benchmark="chance"), "not a covariate"),
        (lambda f: f.sensitivity(benchmark=3), "takes a covariate"),
        (lambda f: f.sensitivity("y + event"), "one outcome"),
        (lambda f: f.sensitivity(alpha=5), "between 0 and 1"),
        (lambda f: f.sensitivity().bounds(5, 0.1), "r2_y=5"),
        (lambda f: f.sensitivity().bounds(0.1, 1), "under 1"),
        (lambda f: f.sensitivity().bounds(0.1, 0.1, rho=2), "rho=2"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(OptionError, match=message):
        call(fit)


def test_uneven_weights_are_pointed_out(table):
    notes = [
        fit_to(table[:300], kernel="gaussian", ridge=ridge)
        .sensitivity()
        .summary()
        .notes
        for ridge in (None, 1.0)
    ]
    assert ["gives sharper ones" in " ".join(n) for n in notes] == [True, False]
