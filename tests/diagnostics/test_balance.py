"""The balance table and the densities, against values worked out row by row."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from kbalstats import DataWarning, OverlapWarning, kbal

import dense
from support import COVARIATES, FACTOR, NUMERIC, ignoring


def variance(x, weights):
    if set(x) <= {0, 1}:
        share = np.average(x, weights=weights)
        return share * (1 - share)
    return np.cov(x, aweights=weights).item()


def by_hand(x, treat, sample, weights, estimand):
    x, one, zero = np.asarray(x, float), treat == 1, treat == 0
    v1, v0 = variance(x[one], sample[one]), variance(x[zero], sample[zero])
    sd = np.sqrt({"ATT": v1, "ATC": v0, "ATE": (v1 + v0) / 2}[estimand])
    line = {}
    for w, stage, suffix in ((sample, "before", ""), (weights, "after", "_weighted")):
        m1, m0 = (np.average(x[g], weights=w[g]) for g in (one, zero))
        ratio = variance(x[one], w[one]) / variance(x[zero], w[zero])
        below = [
            np.average(x[g] <= x[:, None], axis=1, weights=w[g]) for g in (one, zero)
        ]
        line |= {
            f"mean_treated{suffix}": m1,
            f"mean_control{suffix}": m0,
            f"smd_{stage}": (m1 - m0) / sd,
            f"variance_ratio_{stage}": np.nan if set(x) <= {0, 1} else ratio,
            f"ks_{stage}": np.abs(below[0] - below[1]).max(),
        }
    return line


@pytest.mark.parametrize(
    "options", [{}, {"sample_weights": "s"}, {"trimratio": 2}], ids=str
)
@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_the_table(data, estimand, options):
    data["s"] = 1 + data.educ % 3 * ("sample_weights" in options)
    with ignoring(OverlapWarning):
        fit = kbal(FACTOR, data, estimand=estimand, n_components=6, **options)
    terms = data[COVARIATES].join(
        pd.get_dummies(data.race).rename(columns="race[{}]".format)
    )
    terms = terms.assign(
        **{"I(age ** 2)": data.age**2, "re74:educ": data.re74 * data.educ}
    )
    expected = pd.DataFrame.from_dict(
        {
            name: by_hand(x, data.treat, data.s, fit.weights, estimand)
            for name, x in terms.items()
        },
        "index",
    )
    table = fit.balance("I(age**2) + re74:educ + age")
    assert table.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(table, expected[table.columns], rtol=1e-7, atol=1e-10)


def test_ks_with_ties_equals_scipy(data, numeric):
    expected = ks_2samp(
        data.educ[data.treat == 1], data.educ[data.treat == 0]
    ).statistic
    assert numeric.balance().ks_before.educ == pytest.approx(expected)


def test_raw_binary_differences(data, numeric):
    raw, shares = numeric.balance(binary="raw"), data.groupby("treat").married.mean()
    assert raw.smd_before.married == pytest.approx(shares[1] - shares[0])
    assert raw.smd_before.age == numeric.balance().smd_before.age


def test_a_term_constant_in_the_target_uses_the_whole_samples_sd(data, numeric):
    old = data.age > 50
    expected = -old[data.treat == 0].mean() / old.std(ddof=0)
    assert numeric.balance("I(age > 50)").smd_before.iloc[-1] == pytest.approx(expected)


def test_an_extra_term_with_gaps(data):
    data["later"] = data.re78.mask(data.index % 10 == 0)
    with pytest.warns(DataWarning, match="without 62 rows"):
        table = kbal(NUMERIC, data).balance("later")
    assert table.mean_treated.later == pytest.approx(data.later[data.treat == 1].mean())
    assert table.mean_treated.age == pytest.approx(data.age[data.treat == 1].mean())


def test_trimmed_rows_beside_those_kept(data, numeric):
    fit = kbal(NUMERIC, data, trimratio=1.3)
    kept = data[data.treat == 1].drop(fit.trimmed.index)
    table = fit.trimmed_table()
    np.testing.assert_allclose(table.mean_trimmed, fit.trimmed[COVARIATES].mean())
    np.testing.assert_allclose(table.mean_kept, kept[COVARIATES].mean())
    sd = np.sqrt((fit.trimmed.age.var() + kept.age.var()) / 2)
    assert table.smd.age == pytest.approx(
        (fit.trimmed.age.mean() - kept.age.mean()) / sd
    )
    assert numeric.trimmed.empty
    assert numeric.trimmed_table().empty
    assert "mean_kept" in numeric.trimmed_table().as_text()


def test_densities(data, numeric):
    kernel, found = dense.gaussian(data[COVARIATES]), numeric.densities()
    for name, group in (("treated", 1), ("control", 0)):
        for suffix, weights in (("", 1.0), ("_weighted", numeric.weights)):
            sums = kernel @ (weights * (data.treat == group))
            np.testing.assert_allclose(
                found[name + suffix], sums / sums.sum(), rtol=1e-9
            )
    np.testing.assert_allclose(found.ratio_before, found.treated / found.control)
    gap = (found.treated_weighted - found.control_weighted).abs().sum() / 2
    assert gap == pytest.approx(numeric.l1_after)
    assert found.ratio_after.median() == pytest.approx(1, abs=0.01)
    trimmed = kbal(NUMERIC, data, trimratio=1.3).trimmed.index
    assert trimmed.equals(data.index[(found.trim_ratio > 1.3) & (data.treat == 1)])
