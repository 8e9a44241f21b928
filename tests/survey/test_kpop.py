"""Weighting a sample to a population."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

from kbalstats import (
    DataError,
    DataWarning,
    FormulaError,
    NoOutcomeError,
    OptionError,
    OverlapWarning,
    kbal,
    kpop,
)

from support import FACTOR, TERMS, ignoring, lalonde_614

FORMULA = f"re78 ~ {TERMS} + race"
CELLS = ["race", "married", "nodegree"]


@pytest.fixture
def sample():
    return lalonde_614().query("treat == 0").drop(columns="treat")


@pytest.fixture
def population():
    return lalonde_614().query("treat == 1").drop(columns=["treat", "re78"])


def test_it_is_the_same_engine_with_another_target(data, sample, population, engine):
    s = 1 + data.educ % 3
    options = {
        "engine": engine,
        "exact": "age",
        "n_components": 10,
        "sample_weights": s,
    }
    found, expected = (
        kpop(FORMULA, sample, population, population_weights=s, **options),
        kbal(FACTOR, data, **options),
    )
    pd.testing.assert_series_equal(found.weights, expected.weights[sample.index])
    pd.testing.assert_frame_equal(
        found.balance("I(age**2)"), expected.balance("I(age**2)")
    )
    assert found.mean().loc["re78", "mean"] == pytest.approx(
        np.average(sample.re78, weights=found.weights)
    )
    assert found.design_effect == pytest.approx((found.weights**2).mean())
    assert found.densities().index.equals(sample.index)
    assert (found.nobs, found.ess) == (429, pytest.approx(expected.ess.control))
    for ax in (
        found.plot_balance(),
        found.plot_weights(),
        found.plot_density(),
        found.plot_distribution("race"),
    ):
        words = " ".join([ax.get_xlabel(), *ax.get_legend_handles_labels()[1]]).lower()
        assert "treated" not in words
        assert "sample" in words or "population" in words


@pytest.mark.parametrize("options", [{}, {"b": "maxvar", "ridge": "auto"}], ids=str)
def test_counts_equal_repeated_rows(sample, population, options):
    names = ["educ", "married", "race"]
    cells = population.groupby(names).size().reset_index(name="n")
    cells.loc[len(cells)] = [30, 0, "unheard of", 0]
    formula = f"re78 ~ {' + '.join(names)}"
    found, expected = (
        kpop(formula, sample, cells, population_counts="n", **options),
        kpop(formula, sample, population, **options),
    )
    pd.testing.assert_series_equal(found.weights, expected.weights, atol=1e-5)
    pd.testing.assert_frame_equal(found.balance(), expected.balance(), atol=1e-6)
    pd.testing.assert_frame_equal(found.mean(), expected.mean(), rtol=1e-4)


@pytest.mark.parametrize("option", ["population_counts", "population_weights"])
def test_factors_give_post_stratification(sample, population, option):
    cells = population.groupby(CELLS).size().reset_index(name="n")
    cells = pd.concat([cells, sample[CELLS].drop_duplicates().assign(n=1)])
    found = kpop("re78 ~ .", sample, cells, **{option: "n"})
    by_cell, shares = (
        sample.groupby(CELLS).re78,
        cells.groupby(CELLS).n.sum() / cells.n.sum(),
    )
    row = found.mean().loc["re78"]
    assert row["mean"] == pytest.approx(shares @ by_cell.mean())
    assert row.std_error == pytest.approx(
        np.sqrt(shares**2 @ by_cell.sem() ** 2), rel=0.1
    )
    assert row.unweighted == pytest.approx(sample.re78.mean())


def test_standard_errors_track_the_true_spread():
    rng = np.random.default_rng(0)
    population = pd.DataFrame(
        {"a": rng.integers(-3, 4, 3000), "b": rng.integers(0, 4, 3000)}
    )
    truth, rows = (population.a**2 + population.b).mean(), []
    for _ in range(60):
        sample = population.sample(
            300, replace=True, weights=expit(population.a / 3), random_state=rng
        )
        sample = sample.assign(site=np.arange(300) // 10).reset_index(drop=True)
        noise = rng.standard_normal(300) + rng.standard_normal(30)[sample.site]
        fit = kpop(
            "y ~ a + b",
            sample.assign(y=sample.a**2 + sample.b + noise),
            population,
            cluster="site",
        )
        rows.append(fit.mean().iloc[0])
    table = pd.DataFrame(rows)
    assert table.std_error.mean() / table["mean"].std() == pytest.approx(1, abs=0.25)
    assert ((table.conf_low < truth) & (truth < table.conf_high)).mean() > 0.85


def test_a_level_that_the_sample_lacks_is_named_with_its_share(sample, population):
    with (
        ignoring(OverlapWarning),
        pytest.warns(OverlapWarning, match=r"'hispan' of 'race' \(5.95%\)"),
    ):
        fit = kpop(FORMULA, sample.query("race != 'hispan'"), population)
    assert any("5.95%" in note for note in fit.summary().notes)


def test_the_tables_may_hold_a_column_differently(sample, population):
    expected = kpop(FORMULA, sample, population).weights
    sample = sample.astype({"race": "category", "married": bool, "age": "Int8"})
    found = kpop(FORMULA, sample, pl.from_pandas(population)).weights
    pd.testing.assert_series_equal(found, expected, atol=1e-5)


def test_missing_values(sample, population):
    expected = kpop(FORMULA, sample[2:], population[1:])
    sample.loc[185, "re78"] = sample.loc[186, "age"] = population.loc[0, "age"] = np.nan
    sample["later"] = sample.re78.mask(sample.index % 5 == 0)
    with pytest.warns(DataWarning, match="Dropped 3 of 614 rows.*re78: 1, age: 2"):
        found = kpop(FORMULA, sample, population)
    pd.testing.assert_series_equal(found.weights.dropna(), expected.weights)
    assert "427 of 429" in str(found.summary())
    with pytest.warns(DataWarning, match="no longer holds"):
        mean = found.mean("later").loc["later", "mean"]
    rows = sample.assign(w=found.weights).dropna()
    assert mean == pytest.approx(np.average(rows.later, weights=rows.w))


def test_shares_of_a_factor_after_pickling(sample, population):
    fit = pickle.loads(pickle.dumps(kpop("~ age + educ", sample, population)))
    np.testing.assert_allclose(
        fit.mean("race")["mean"], fit.weights.groupby(sample.race).sum() / 429
    )
    with pytest.raises(NoOutcomeError):
        fit.mean()


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("re78 ~ age | educ", {}, FormulaError, "not a survey formula"),
        ("age ~ re78", {}, DataError, "In the population: There is no column 're78'"),
        ("age ~ age + educ", {}, FormulaError, "among the covariates"),
        (FORMULA, {"estimand": "ATE"}, OptionError, "no option 'estimand'"),
        (FORMULA, {"population_counts": "re74"}, DataError, "whole numbers"),
        (
            FORMULA,
            {"population_weights": [-1] * 185},
            DataError,
            "population_weights has negative",
        ),
    ],
)
def test_refusals(sample, population, formula, options, error, message):
    with pytest.raises(error, match=message):
        kpop(formula, sample, population, **options)


def test_codes_on_one_side_and_labels_on_the_other_are_refused(sample, population):
    population["married"] = population.married.map({0: "single", 1: "married"})
    with pytest.raises(DataError, match="'married'.*no level in common"):
        kpop(FORMULA, sample, population)


def test_cells_without_their_counts_are_warned_of(sample, population):
    cells = population.groupby(CELLS).size().reset_index(name="n")
    with (
        ignoring(OverlapWarning),
        pytest.warns(DataWarning, match="table of cells.*population_counts"),
    ):
        kpop("re78 ~ race + married + nodegree", sample, cells)
