"""Means, shares, totals, quantiles and models of a weighted sample."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.genmod.families import Binomial

from kbalstats import DataWarning, InferenceWarning, OptionError, datasets, kpop
from kbalstats.weighting import condense

from support import ignoring


@pytest.fixture(scope="module")
def population():
    return datasets.load_nhefs()


@pytest.fixture(scope="module")
def sample(population):
    return population.sample(500, weights=population.age, replace=True, random_state=0)


@pytest.fixture(scope="module")
def fit(sample, population):
    return kpop("wt71 ~ age + sex", sample, population, max_components=6)


def test_subgroup_means_totals_and_quantiles(fit, sample):
    parts = [part for _, part in sample.assign(w=fit.weights.array).groupby("sex")]
    means = [np.average(part.wt71, weights=part.w) for part in parts]
    totals = [part.wt71 @ part.w * 1566 / 500 for part in parts]
    medians = [
        np.quantile(part.wt71, 0.5, weights=part.w, method="inverted_cdf")
        for part in parts
    ]
    np.testing.assert_allclose(fit.means(by="sex").params, means)
    np.testing.assert_allclose(fit.totals(by="sex").params, totals)
    np.testing.assert_allclose(fit.quantiles(q=0.5, by="sex").params, medians)
    assert fit.totals().bse.item() == pytest.approx(1566 * fit.means().bse.item())
    table = fit.means(by="sex").crosstab()
    assert table.loc["wt71"].to_dict() == pytest.approx(
        dict(zip(["male", "female"], means, strict=True))
    )


def test_a_rare_share_and_its_count_stay_above_zero(fit, sample):
    rare = f"I(wt71 == {sample.wt71.max()})"
    share, count = fit.means(rare), fit.totals(rare)
    assert share.params.item() < 1.96 * share.bse.item()
    assert share.conf_int().iloc[0, 0] > 0
    never = fit.means("I(wt71 > 500)")
    assert share.conf_int().iloc[0, 1] > never.conf_int().iloc[0, 1] > 0
    np.testing.assert_allclose(count.conf_int(), 1566 * share.conf_int())


def test_a_simple_random_sample_has_the_classical_results():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame(
        {name: rng.choice(list(name), 2000) for name in ("ab", "cde", "xyz")}
    )
    margins = {"ab": sample.ab.value_counts()}
    found = kpop("xyz ~ ab", sample, margins=margins).means(by="cde")
    table = found.tidy()
    np.testing.assert_allclose(table[["design_effect", "kish"]], 1, atol=0.01)
    assert table.n[:3].tolist() == sample.groupby("cde").size().tolist()
    expected = stats.chi2_contingency(pd.crosstab(sample.cde, sample.xyz))
    test = found.equality_test().loc["xyz"]
    assert test.df == expected.dof
    assert test.statistic == pytest.approx(expected.statistic, rel=0.05)


def test_balance_on_a_predictor_lowers_its_design_effect(fit):
    effects = fit.means("I(age + wt71 / 10) + smokeintensity").design_effect
    assert effects.iloc[0] < 0.05
    assert effects.iloc[1] == pytest.approx(fit.design_effect, rel=0.2)


def test_models_read_the_samples_own_columns(fit, sample):
    table = sample.assign(w=fit.weights.array).reset_index(drop=True)
    linear, logit = "wt82_71 ~ wt71 + exercise", "death ~ wt71 + sex"
    pairs = [
        (fit.wls(linear), smf.wls(linear, table, weights=table.w).fit(cov_type="HC0")),
        (
            fit.glm(logit, "binomial"),
            smf.glm(logit, table, family=Binomial(), var_weights=table.w).fit(
                cov_type="HC0"
            ),
        ),
    ]
    for found, expected in pairs:
        pd.testing.assert_series_equal(found.params, expected.params, atol=1e-6)
        np.testing.assert_allclose(found.bse, expected.bse, rtol=0.12)
    assert fit.wls("wt71 ~ 1").bse.item() == pytest.approx(fit.means().bse.item())
    with pytest.raises(OptionError, match="need a formula"):
        fit.wls()


def test_a_product_cannot_be_taken_for_subgroup_means(fit):
    with pytest.warns(DataWarning, match=r"use means\(..., by=...\)"):
        names = fit.mean("wt71:sex").index
    assert names.str.endswith("as 0 elsewhere").all()


def test_a_quantile_among_ties_claims_no_certainty(fit):
    with pytest.warns(InferenceWarning, match="share one value"):
        found = fit.quantiles("death", q=0.5)
    assert found.bse.isna().all()
    assert any("share one value" in note for note in found.summary().notes)


def test_by_weights_each_subgroup_to_its_own_population(sample, population):
    options = {"max_components": 4}
    found = kpop("wt71 ~ age", sample, population, by="sex", **options)
    for sex, share in population.sex.value_counts(normalize=True).items():
        own = (table[table.sex == sex] for table in (sample, population))
        expected = kpop("wt71 ~ age", *own, **options).weights
        weights = found.weights[(sample.sex == sex).to_numpy(bool)]
        np.testing.assert_allclose(weights, expected * share * 500 / len(expected))


def test_a_guided_survey_learns_from_its_outcome(sample, population):
    formula = "~ age + wt71 + sex"
    fit = kpop(f"wt82_71 {formula}", sample, population, method="guided")
    assert fit.relevance.sum() == pytest.approx(1)
    found = fit.means()
    assert abs(found.params.item() - population.wt82_71.mean()) < 2 * found.bse.item()
    with pytest.raises(OptionError, match="'exercise' is not one"):
        kpop(f"exercise {formula}", sample, population, method="guided")


def test_a_cap_keeps_balance(sample, population):
    options = {"n_components": 4, "exact": "age"}
    assert kpop("~ age + sex", sample, population, **options).weights.max() > 1.6
    fit = kpop("~ age + sex", sample, population, max_weight=1.6, **options)
    assert fit.weights.max() == pytest.approx(1.6)
    assert fit.means("age").params.item() == pytest.approx(population.age.mean())
    assert fit.replicate_weights(2, n_jobs=1).gt(0).any().all()


@pytest.mark.parametrize(
    ("given", "size"),
    [
        ({}, 1566),
        ({"population_counts": np.full(1566, 3)}, 4698),
        ({"population_weights": np.full(1566, 2.5)}, 3915),
        ({"population_weights": np.full(1566, 1.1)}, None),
        ({"population_is_sample": True}, None),
        ({"population_is_sample": True, "population_size": 1e6}, 1e6),
    ],
)
def test_the_size_is_counted_only_where_that_is_safe(sample, population, given, size):
    fit = kpop("~ age", sample, population, kernel="linear", **given)
    assert fit.population_size == size


def test_a_condensed_population_gives_nearly_the_same_estimate(monkeypatch):
    rng = np.random.default_rng(0)
    population = pd.DataFrame(rng.standard_normal((16_000, 3)), columns=list("abc"))
    population["w"] = rng.uniform(1, 2, 16_000)
    sample = population.sample(300, weights=np.exp(population.a / 2), random_state=0)
    sample["y"] = sample.a * sample.b + np.sin(sample.a) + rng.normal(0, 0.5, 300)
    options = {"population_weights": "w", "exact": "c", "n_components": 5}
    expected = kpop("y ~ a + b", sample, population, **options).means()
    monkeypatch.setattr(condense, "LEAST_POINTS", 2000)
    with ignoring():
        fit = kpop("y ~ a + b", sample, population, **options)
    assert any("condensed" in note for note in fit.summary().notes)
    found, error = fit.means(), expected.bse.item()
    assert found.params.item() == pytest.approx(expected.params.item(), abs=error / 20)
    assert found.bse.item() == pytest.approx(error, rel=0.02)
    assert np.average(sample.c, weights=fit.weights) == pytest.approx(
        np.average(population.c, weights=population.w), abs=1e-7
    )
