"""Levels of the target that a reweighted group lacks."""

import numpy as np
import pytest

from kbalstats import OverlapError, OverlapWarning, compare, datasets, kbal

FORMULA = "y ~ treat | x1 + clinic"


@pytest.fixture
def table():
    """Ten treated rows, and no control, are at a new clinic."""
    data = datasets.make_radial(600).assign(clinic=np.resize(list("abc"), 600))
    data.loc[data.index[data.treat == 1][:10], "clinic"] = "new"
    return data.assign(half=data.index < 300, s=np.where(data.clinic == "new", 3, 1))


def said(call, *arguments, **options):
    with pytest.warns(OverlapWarning) as caught:
        result = call(*arguments, **options)
    (message,) = (str(w.message) for w in caught if "no row at" in str(w.message))
    return message, result


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({}, lambda d: 10 / d.treat.sum()),
        ({"estimand": "ATE"}, lambda d: 10 / 600),
        ({"sample_weights": "s"}, lambda d: 30 / (d.treat.sum() + 20)),
        ({"by": "half"}, lambda d: 10 / d.treat[:300].sum()),
    ],
)
def test_the_level_and_its_share(table, options, share):
    message, fit = said(kbal, FORMULA, table, **options)
    assert "The control group has no row" in message
    assert f"'new' of 'clinic' ({100 * share(table):.3g}%)" in message
    assert message in fit.summary().notes


def test_a_binary_covariate_and_other_methods(table):
    table["new"] = table.clinic == "new"
    assert "'1' of 'new'" in said(compare, "y ~ treat | new", table, "matching")[0]


def test_it_is_given_as_a_cause_when_there_is_no_solution(table):
    with pytest.raises(OverlapError, match="'new' of 'clinic'"):
        kbal(FORMULA, table, exact="clinic")


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_silence_where_the_target_lacks_it_too(table):
    assert kbal(FORMULA, table, estimand="ATC").nobs == 600
    assert kbal(FORMULA, table, sample_weights=table.clinic != "new").nobs == 590
    rare = np.where(table.clinic == "new", 0.01, 1)
    assert kbal(FORMULA, table, sample_weights=rare).nobs == 600
