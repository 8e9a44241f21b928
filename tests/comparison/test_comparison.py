"""Each method of `compare`, against the same method done by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.spatial.distance import cdist

from kbalstats import (
    NoOutcomeError,
    OptionError,
    OverlapWarning,
    compare,
    datasets,
    kbal,
)

from support import COVARIATES, FACTOR, NUMERIC, TERMS, ignoring

TARGETS = {"ATT": [1], "ATC": [0], "ATE": [0, 1]}


def assert_row(row, model):
    expected = [model.params.treat, model.bse.treat, *model.conf_int().loc["treat"]]
    found = row[["effect", "std_error", "conf_low", "conf_high"]].astype(float)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("estimand", TARGETS)
def test_each_method(data, estimand):
    with ignoring(OverlapWarning):
        found = compare(FACTOR, data, estimand=estimand)
        entropy, kernel = (
            kbal(FACTOR, data, estimand=estimand, kernel=k)
            for k in ("linear", "gaussian")
        )
    p = smf.logit(f"treat ~ {TERMS} + race", data).fit(disp=False).predict()
    ipw = {"ATT": p, "ATC": 1 - p, "ATE": 1}[estimand] / np.where(data.treat, p, 1 - p)
    expected = {
        "unadjusted": smf.ols("re78 ~ treat", data).fit(cov_type="HC2"),
        "ols": smf.ols(f"re78 ~ treat + {TERMS} + race", data).fit(cov_type="HC2"),
        "ipw": smf.wls("re78 ~ treat", data, weights=ipw).fit(cov_type="HC2"),
        "entropy": entropy,
        "kernel": kernel,
    }
    for name, model in expected.items():
        assert_row(found.effects.loc[name], model)
    assert set(found.effects.cov_type) == {"fixed, HC2"}
    balance, table = found.balance("I(age**2)"), kernel.balance("I(age**2)")
    np.testing.assert_allclose(
        balance[["unadjusted", "kernel"]], table[["smd_before", "smd_after"]]
    )


@pytest.mark.parametrize("estimand", TARGETS)
def test_matching_shares_ties(data, estimand):
    x, y, treat = (
        data[COVARIATES].to_numpy(),
        data.re78.to_numpy(),
        data.treat.to_numpy(),
    )
    distances = cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(x.T)))
    distances[treat[:, None] == treat] = np.inf
    nearest = distances <= distances.min(axis=1, keepdims=True) + 1e-9
    effects = (2 * treat - 1) * (y - nearest @ y / nearest.sum(axis=1))
    found = compare(
        NUMERIC, data, ["matching"], estimand=estimand
    ).effects.effect.matching
    assert found == pytest.approx(effects[np.isin(treat, TARGETS[estimand])].mean())


def test_matching_agrees_with_rs_matching_package():
    found = compare("re78 ~ treat | .", datasets.load_lalonde(), "matching")
    assert found.effects.effect.matching == pytest.approx(2050, abs=1)


def test_sample_weights_and_clusters_reach_every_method(data):
    data = data.assign(s=data.educ % 3, site=data.index % 40)
    options = {
        "sample_weights": "s",
        "cov_type": "cluster",
        "cov_kwds": {"groups": "site"},
    }
    with ignoring(OverlapWarning):
        found = compare(NUMERIC, data, **options)
    for name, weights in found.weights.assign(ols=data.s).items():
        rows, terms = data[weights > 0], f"+ {TERMS}" * (name == "ols")
        model = smf.wls(f"re78 ~ treat {terms}", rows, weights=weights[weights > 0])
        assert_row(
            found.effects.loc[name],
            model.fit(cov_type="cluster", cov_kwds={"groups": rows.site}),
        )
    assert set(found.effects.cov_type) == {"fixed, cluster"}
    assert (found.weights[data.s == 0] == 0).all(axis=None)


def test_each_row_says_which_standard_error_it_has(data):
    found = compare(
        NUMERIC, data, ["ols", "ipw", "kernel"], cov_type="linearized", ridge=0.1
    )
    assert found.effects.cov_type.tolist() == ["fixed, HC2", "fixed, HC2", "linearized"]
    assert_row(
        found.effects.loc["kernel"],
        kbal(NUMERIC, data, cov_type="linearized", ridge=0.1),
    )


def test_a_method_without_a_solution_is_a_marked_row():
    x = np.r_[np.linspace(0, 1, 30), np.linspace(5, 6, 30)]
    with pytest.warns(OverlapWarning, match="has no solution") as caught:
        found = compare("y ~ treat | x", {"y": np.sin(x), "treat": x > 3, "x": x})
    failed = found.effects.query("effect.isna()")
    assert failed.index.tolist() == ["ipw", "entropy", "kernel"]
    assert len(caught) == 3
    assert failed.note.str.len().min() > 0
    assert [t.get_text() for t in found.plot_effects(benchmark=0.5).texts] == [
        "no solution"
    ] * 3
    assert "kernel: The groups have no overlap" in str(found)


def test_balance_alone(data):
    found = compare(f"treat ~ {TERMS}", data)
    legend = found.plot_balance().get_legend_handles_labels()[1]
    assert legend == ["unadjusted", "ipw", "matching", "entropy", "kernel"]
    assert "Std. difference" in str(found)
    with pytest.raises(NoOutcomeError):
        found.tidy()
    with pytest.raises(OptionError, match="Did you mean 'matching'"):
        compare(NUMERIC, data, ["matchng"])
