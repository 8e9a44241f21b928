"""A row whose sample weight is zero is not there."""

import numpy as np
import pandas as pd
import pytest

from kbalstats import DataError, compare, kbal, kpop

from support import ignoring

FORMULA = "re78 ~ treat | bs(age, df=4) + educ + race"


@pytest.fixture
def weighted(data):
    data["s"] = (1 + data.educ % 3) * (data.age < 40)
    data["site"] = data.age // 2
    data["educ"] = data.educ.astype(float)
    # What such a row holds does not matter.
    data.loc[data.age > 50, ["re78", "educ", "race"]] = np.nan, np.inf, "unknown"
    return data


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ATE", "cov_type": "linearized"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
        {"missing": "raise", "by": "married"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::kbalstats.OverlapWarning")
@pytest.mark.filterwarnings("ignore::kbalstats.InferenceWarning")
def test_the_fit_is_that_of_the_other_rows(weighted, options):
    present = weighted.s > 0
    fit, expected = (
        kbal(FORMULA, table, sample_weights="s", **options)
        for table in (weighted, weighted[present])
    )
    assert fit.nobs == present.sum()
    assert (fit.weights[~present] == 0).all()
    pd.testing.assert_series_equal(fit.weights[present], expected.weights)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
    pd.testing.assert_frame_equal(fit.balance(), expected.balance())
    model = "re78 ~ treat + educ"
    pd.testing.assert_series_equal(fit.wls(model).bse, expected.wls(model).bse)
    with ignoring():
        draws = [f.bootstrap(2, seed=0).draws for f in (fit, expected)]
    pd.testing.assert_frame_equal(*draws)


def test_such_a_row_has_no_density(weighted):
    densities = kbal("re78 ~ treat | age", weighted, sample_weights="s").densities()
    assert densities.treated.isna().equals(weighted.s == 0)


def test_so_is_a_comparison(weighted):
    found, expected = (
        compare("re78 ~ treat | age + educ", table, sample_weights="s")
        for table in (weighted, weighted.query("s > 0"))
    )
    pd.testing.assert_frame_equal(found.effects, expected.effects)
    assert (found.weights[weighted.s == 0] == 0).all(axis=None)


def test_so_is_a_survey_on_either_side(data):
    data["s"] = (1 + data.educ % 3) * (data.age < 40)
    found, expected = (
        kpop(
            "re78 ~ age + educ",
            table.query("treat == 0"),
            table,
            sample_weights="s",
            population_weights="s",
        )
        for table in (data, data.query("s > 0"))
    )
    assert found.nobs == expected.nobs
    pd.testing.assert_frame_equal(found.mean(), expected.mean())
    pd.testing.assert_series_equal(
        found.weights, expected.weights.reindex(found.weights.index, fill_value=0)
    )


def test_a_group_that_is_left_with_one_row(data):
    with pytest.raises(DataError, match="treated group has 1 usable row"):
        kbal(FORMULA, data, sample_weights=data.index > 183)
