"""Guided balancing, through the public interface."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

from kbalstats import (
    DataWarning,
    FormulaError,
    InferenceWarning,
    KbalError,
    NoOutcomeError,
    OptionError,
    OverlapWarning,
    compare,
    datasets,
    kbal,
    kpop,
)
from kbalstats.weighting.guided import _parts

from support import assert_same_fit, ignoring, run_python

FORMULA = "y ~ t | g + a + b + c + d + lure"


def draw(n=400, seed=0):
    """The effect is 1. `lure` moves the treatment and not the outcome."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=[*"abcd", "lure"])
    data["g"] = rng.choice(list("uvw"), n)
    shared = 1.0 * (data.a > 0.3) + 0.6 * data.a * data.b + 0.5 * (data.g == "v")
    data["t"] = 1 * (rng.random(n) < expit(shared + 0.5 * data.lure - 1))
    return data.assign(y=2 * shared + data.t + 0.5 * rng.standard_normal(n))


def guided(data, formula=FORMULA, **options):
    return kbal(formula, data, method="guided", **options)


def text(results):
    return " ".join(str(results.summary()).split())


def assert_near(results, truth):
    assert (np.abs(results.params - truth) < 3 * results.bse).all()


@pytest.fixture(scope="module")
def fit():
    return guided(draw())


def test_the_estimate_is_a_difference_of_weighted_means(fit):
    data = draw()
    means = (data.y * fit.weights).groupby(data.t).mean()
    assert fit.effect == pytest.approx(means[1] - means[0])
    assert fit.weights.min() >= 0
    assert fit.cov_type == "linearized"
    assert_near(fit, 1)
    assert fit.bse.iloc[0] < 0.1


@pytest.mark.parametrize(("residual", "unit"), [(0.1, 0.5), (40.0, 40.0)])
def test_an_outlying_score_counts_in_units_of_its_own_residual(residual, unit):
    score = np.append(np.tile([0.0, 1.0], 200), 82.0)
    residuals = np.append(np.full(400, 0.5), residual)
    stack = SimpleNamespace(score=score, noise=0.5)
    within, beyond = _parts(stack, residuals, np.ones(401))
    assert np.ptp(within) == pytest.approx(2 / 0.5)
    np.testing.assert_allclose(beyond, np.append(np.zeros(400), 80 / unit))


def test_a_score_beyond_the_group_counts_as_the_most_extreme_of_the_group():
    score = np.append(np.tile([0.0, 1.0], 200), [12.0, 500.0])
    residuals = np.append(np.full(401, 0.5), np.nan)
    _, beyond = _parts(SimpleNamespace(score=score, noise=0.5), residuals, np.ones(402))
    np.testing.assert_allclose(beyond, np.append(np.zeros(400), [20, 20]))


def test_the_weights_solve_the_stated_problem(fit):
    """At the optimum, log w is -n K (w - t) / ridge plus a constant."""
    found = guided(draw(), approx="exact")._weighting.parts[0].fit
    rows, points = found.scaled.rows, found.scaled.kernel.points
    squares = np.sum((points[:, None] - points) ** 2, axis=2)
    kernel = np.exp(-squares / 2) + found.features.T @ found.features
    is_control = rows.group == 0
    gap = np.where(is_control, 1, -1) * found.weights
    logs = -is_control.sum() / found.ridge * kernel[np.ix_(rows.cell, rows.cell)] @ gap
    np.testing.assert_allclose(softmax(logs[is_control]), gap[is_control], rtol=1e-5)


def test_relevance_names_what_matters(fit):
    assert fit.relevance.index.tolist() == ["g", *"abcd", "lure"]
    assert fit.relevance.sum() == pytest.approx(1)
    assert set(fit.relevance.nlargest(3).index) == {"a", "b", "g"}
    widths = [bar.get_width() for bar in fit.plot_relevance(top=3).patches]
    assert widths == fit.relevance.nlargest(3).tolist()


def test_relevance_is_nearly_equal_where_nothing_predicts():
    data = draw().assign(y=np.random.default_rng(1).standard_normal(400))
    assert guided(data).relevance.max() < 0.3


def test_the_summary_and_the_balance_table_show_the_outcome(fit):
    assert "The outcome y was used to choose the weights" in text(fit)
    score = fit.balance().loc["(outcome score)"]
    assert abs(score.smd_before) > 0.3 > 0.005 > abs(score.smd_after)
    assert ("v", "(outcome score)") in fit.balance(by="g").index


def test_an_irrelevant_covariate_may_stay_unbalanced():
    data = draw(seed=1)
    data["lure"] += 0.7 * data.t
    found = guided(data, ridge=30)
    assert found.balance().smd_after["lure"] > 0.25
    assert "'lure', which showed little relevance" in text(found)
    with pytest.warns(OverlapWarning) as caught:
        guided(data.eval("a = a + 6 * t").eval("y = y + 3 * a"))
    assert any("outcome score" in str(warning.message) for warning in caught)


def test_order_labels_and_units_do_not_matter(fit):
    data = draw().sample(frac=1, random_state=1)
    data = data.assign(a=7 - 1e4 * data.a, g=data.g.map({"u": "z", "v": "x", "w": "y"}))
    other = guided(data, "y ~ t | lure + d + c + b + a + g")
    np.testing.assert_allclose(other.weights.sort_index(), fit.weights, rtol=1e-3)
    rescaled = guided(draw().eval("y = 1e6 * y + 3e7"))
    np.testing.assert_allclose(rescaled.weights, fit.weights, rtol=1e-3)


def test_threads_and_pickling_change_nothing(fit):
    with threadpool_limits(2):
        assert guided(draw()).weights.equals(fit.weights)
    assert text(pickle.loads(pickle.dumps(fit))) == text(fit)


def test_follow_ups_agree_with_the_fit(fit):
    with pytest.warns(InferenceWarning, match="another outcome than 'c',"):
        doubled = fit.estimate("I(2 * y + 1) + c")
    assert doubled.bse.iloc[0] == pytest.approx(2 * fit.bse.iloc[0])
    assert doubled.bse.iloc[1] > 0
    assert fit.adjust("auto").effect == pytest.approx(fit.effect, abs=0.005)
    assert_near(fit.quantiles(q=0.5), 1)


def test_the_conditional_error_leaves_out_how_the_effect_varies():
    data = draw().eval("y = y + 3 * t * c")
    errors = [guided(data, cov_type=c).bse.iloc[0] for c in (None, "conditional")]
    assert errors[0] > 2 * errors[1]


def test_arms():
    data = draw(600)
    data["arm"] = np.where(data.t, "p", "n")
    data.loc[(data.t == 0) & (data.index % 2 == 0), "arm"] = "o"
    found = guided(data, FORMULA.replace("~ t", "~ arm"), estimand="ATE")
    assert_near(found, [0, 1])
    assert "(outcome score, p)" in found.balance().index


def test_subgroups_are_solved_apart():
    data = draw(500).assign(half=np.resize([0, 1], 500))
    found, alone = guided(data, by="half"), guided(data[data.half == 1])
    ratio = (found.weights / alone.weights)[data.t == 0].dropna()
    assert ratio.std() < 1e-6
    assert found.relevance.sum() == pytest.approx(1)


def test_other_options_hold():
    data = draw().eval("s = 1 + (c > 0)")
    options = {"exact": "lure", "sample_weights": "s", "max_weight": 3}
    found = guided(data, trimratio=1.15, **options)
    kept = data[found.weights > 0]
    means = (kept.lure * found.weights).groupby(kept.t).mean()
    assert len(found.trimmed)
    assert means[0] == pytest.approx(means[1], abs=1e-8)
    assert found.weights[data.t == 0].max() == pytest.approx(3)
    assert_near(found, 1)


def test_copies_in_one_cluster_do_not_shrink_the_error(fit):
    data = pd.concat([draw().reset_index()] * 2, ignore_index=True)
    found = guided(data, cov_kwds={"groups": "index"})
    later = guided(data).estimate(cov_kwds={"groups": "index"})
    for results in (found, later):
        assert results.bse.iloc[0] > 0.9 * fit.bse.iloc[0]


def test_a_replicate_is_the_guided_fit_to_its_rows(fit):
    """Copies of a row are held out together, as those of a cluster are."""
    drawn = []

    def keep(rows, weights):
        drawn.append((rows, weights))
        return weights @ rows.y

    numbered = guided(draw().reset_index())
    numbered.bootstrap(2, n_jobs=1, statistic=keep)
    rows, weights = drawn[-1]
    signs = (2 * rows.t - 1) / rows.groupby("t").t.transform("size")
    again = guided(rows, cluster="index")
    np.testing.assert_allclose(weights, again.weights, rtol=0.02)
    draws = fit.bootstrap(2, n_jobs=1).draws
    assert draws.t.iloc[-1] == pytest.approx(signs * weights @ rows.y)


def test_compare_and_kpop(fit):
    found = compare(FORMULA, draw(), methods=["guided"])
    assert found.effects.effect["guided"] == fit.effect
    people = draw(3000).eval("y = y - t")
    survey = kpop(
        "y ~ a + b + c + g",
        people[people.t == 1].iloc[:400],
        people.drop(columns="y"),
        method="guided",
    )
    mean = survey.mean().iloc[0]
    assert abs(mean.iloc[0] - people.y.mean()) < 3 * mean.std_error < 0.2


@pytest.mark.parametrize("change", [lambda d: d.iloc[:28], lambda d: d.assign(y=0.0)])
def test_with_nothing_to_learn_from_it_falls_back_and_says_so(change):
    data = change(draw())
    with ignoring(OverlapWarning):
        with pytest.warns(DataWarning, match="fall back to the covariates' ranks"):
            found = guided(data)
        plain = kbal(FORMULA, data, scale="rank", ridge="auto", cov_type="linearized")
    np.testing.assert_allclose(found.weights, plain.weights)
    assert "was used to choose" not in text(found)


@pytest.mark.parametrize(
    "option",
    [
        {"kernel": "linear"},
        {"scale": None},
        {"categorical": "hamming"},
        {"n_components": 5},
        {"max_components": 9},
        {"criterion": "l2"},
        {"stop": "never"},
        {"center": False},
    ],
    ids=str,
)
def test_options_without_effect_are_refused(option):
    with pytest.raises(OptionError, match=f"no use for {next(iter(option))}="):
        guided(draw(), **option)


def test_it_needs_an_outcome(numeric):
    with pytest.raises(NoOutcomeError, match="scale='rank', ridge='auto'"):
        guided(draw(), "t ~ a + b")
    with pytest.raises(NoOutcomeError, match="method='guided'"):
        numeric.plot_relevance()


def test_without_lightgbm_only_what_needs_it_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    results = kbal(FORMULA, draw())
    assert "A model of y" in text(results)
    for call in (lambda: guided(draw()), lambda: results.adjust("auto")):
        with pytest.raises(KbalError, match="pip install lightgbm"):
            call()


def test_adjust_auto_removes_what_few_components_leave():
    results = kbal(FORMULA, draw(1000), n_components=8, cov_type="linearized")
    assert results.effect > 1.3
    assert_near(results.adjust("auto"), 1)
    assert results.adjust("auto").bse.iloc[0] < results.bse.iloc[0]


def test_ranks_ignore_any_rising_transform():
    data = draw()
    bent = data.assign(a=np.exp(5 * data.a), b=data.b**3)
    assert_same_fit(*(kbal(FORMULA, d, scale="rank") for d in (bent, data)))


def two_outcomes(n=800):
    """Nothing has an effect. c squared confounds `other`, and has no part in `y`."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=[*"abc"])
    data["t"] = 1 * (rng.random(n) < expit(0.6 * data.a + 0.6 * data.c**2 - 1.3))
    noise = rng.standard_normal((2, n))
    return data.assign(y=2 * data.a + noise[0], other=2 * data.c**2 + noise[1])


def test_another_outcome_is_guided_adjusted_or_warned_of():
    data = two_outcomes()
    data["lasts"], data["ends"] = np.exp(-data.other / 9), data.index % 3 > 0
    with ignoring(OverlapWarning):
        alone = guided(data, "y ~ t | a + b + c")
        both = guided(data.iloc[:, :6], "y ~ t | .", guide="other")
        bare = guided(data, "t ~ a + b + c", guide="y + other")
    for ask in (
        lambda: alone.estimate("other"),
        lambda: alone.means("other", adjust="kernel"),
        lambda: alone.quantiles("other"),
        lambda: alone.wls("other ~ t"),
        lambda: alone.glm("ends ~ t", "binomial"),
        lambda: alone.sensitivity("other"),
        lambda: alone.bootstrap(2, formula="other ~ t"),
        lambda: alone.survival("lasts", "ends"),
    ):
        with pytest.warns(InferenceWarning, match="guided by another outcome"):
            ask()
    with ignoring():
        assert alone.estimate("other").params.item() > 0.8
    assert both.relevance.index.tolist() == [*"abc"]
    assert "outcomes y, other were used" in text(both)
    assert abs(both.balance().smd_after["(other score)"]) < 0.01
    np.testing.assert_allclose(bare.weights, both.weights)
    for effects in (both.estimate("y + other"), alone.estimate("other", adjust=True)):
        assert_near(effects, 0)
        assert effects.bse.max() < 0.25


def test_a_guide_may_be_missing_in_some_rows():
    data = draw().eval("z = b + y")
    with pytest.warns(DataWarning, match="missing"):
        fit = guided(data.assign(z=data.z.mask(data.index % 5 == 0)), guide="z")
    assert fit.nobs == 400
    assert_near(fit, 1)


def test_what_cannot_guide_is_refused():
    with pytest.raises(OptionError, match="guide names outcomes"):
        kbal(FORMULA, draw(), guide="y")
    for guide, message in [("a", "among the covariates"), ("t", "is the treatment")]:
        with pytest.raises(FormulaError, match=message):
            guided(draw(), guide=guide)
    with pytest.raises(OptionError, match="Unknown option 'guide'"):
        kpop("y ~ a", draw(), draw(), method="guided", guide="b")


@pytest.mark.parametrize("outcome", ["y", "I(1 * (y > 2))"])
def test_negating_the_outcome_leaves_the_weights(outcome):
    formulas = (FORMULA.replace("y", y, 1) for y in (outcome, f"I(-{outcome})"))
    np.testing.assert_allclose(*(guided(draw(), f).weights for f in formulas), 1e-6)


def weak_confounders(n, p, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    index = data.sum(axis=1) / np.sqrt(p)
    data["t"] = 1 * (rng.random(n) < expit(index))
    return data.assign(y=1.5 * index + 2 * data.t + rng.standard_normal(n))


def test_many_weak_confounders_give_nearly_the_regressions_estimate():
    distances = []
    for seed in range(4):
        data = weak_confounders(300, 80, seed)
        design = data.drop(columns="y").assign(one=1.0)
        regression = np.linalg.lstsq(design, data.y, rcond=None)[0][-2]
        with ignoring(OverlapWarning):
            fit = guided(data, "y ~ t | .")
        distances.append(abs(fit.effect - regression) / fit.bse.t)
        assert fit.bse.t < 0.4  # the crude difference is biased by 1.2
    assert np.mean(distances) < 1
    with ignoring(OverlapWarning), pytest.warns(DataWarning, match="rows are too few"):
        guided(weak_confounders(60, 60), "y ~ t | .")


def test_the_trees_print_nothing_on_two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    data = "datasets.load_nhefs()[::4]"
    call = f"kbal('wt82_71 ~ qsmk | sex + race', {data}, method='guided')"
    assert run_python("-c", f"from kbalstats import *; {call}") == ""


def test_survival_may_guide_the_weights():
    formula, cohort = "treat ~ age + stage", datasets.make_cohort(400)
    fit = guided(cohort, formula, guide="years + died")
    assert "another outcome than" not in text(fit.survival("years", "died"))
