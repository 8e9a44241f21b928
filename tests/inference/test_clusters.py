"""Clusters hold once they are declared, in one way or two, and few of them get t."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from kbalstats import InferenceWarning, KbalWarning, KernelBalance, compare, kbal
from kbalstats.inference.resampling import resampler_for
from kbalstats.inference.sampling import Sampling

from support import ignoring

FORMULA = "y ~ t | x"
QUICK = {"max_components": 4}


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(0)
    site, year, x = np.arange(1200) // 15, np.arange(1200) % 12, rng.normal(size=1200)
    y = (
        x
        + rng.normal(size=80)[site]
        + rng.normal(size=12)[year]
        + rng.normal(size=1200)
    )
    return pd.DataFrame({"y": y, "t": site % 2, "x": x, "site": site, "year": year})


def test_declared_clusters_hold_for_all_that_follows(sites):
    keywords = {"groups": "site"}
    fit = kbal(
        "y ~ t | . - year", sites, cov_type="cluster", cov_kwds=keywords, **QUICK
    )
    expected = kbal(FORMULA, sites, cov_type="linearized", cov_kwds=keywords, **QUICK)
    for found in (fit.wls(), fit.glm(), fit.wls(cov_type="fixed")):
        assert found.bse.t == pytest.approx(fit.bse.t)
    for found in (
        fit.estimate(),
        fit.wls(cov_type="linearized"),
        fit.model.fit(cov_type="linearized"),
        fit.model.fit(cov_type="linearized", cov_kwds={}, missing="raise"),
    ):
        assert found.bse.iloc[-1] == pytest.approx(expected.bse.t)
    assert "site" not in fit.wls("y ~ .").params
    again = fit.model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 3})
    pd.testing.assert_frame_equal(again.draws, expected.bootstrap(3).draws)


def test_clusters_from_a_bootstrap_or_a_refit_hold_too(sites):
    plain = kbal(FORMULA, sites, **QUICK)
    clustered = plain.model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    boot = plain.bootstrap(3, cluster="site")
    pd.testing.assert_frame_equal(boot.bootstrap(3).draws, boot.draws)
    for found in (boot, clustered):
        assert found.wls().bse.t == pytest.approx(clustered.bse.t)
        assert found.model.fit(cov_type="cluster").bse.t == pytest.approx(
            clustered.bse.t
        )
        assert found.adjust().bse.t > 1.5 * plain.adjust().bse.t
    assert plain.wls().cov_type == "HC2"


def test_clusters_can_be_set_aside_and_are_still_no_covariate(sites):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}} | QUICK
    model = KernelBalance.from_formula("y ~ t | . - year", sites, **options)
    expected = kbal(FORMULA, sites, **QUICK)
    assert model.fit().wls(cov_type="HC2").bse.t == pytest.approx(expected.bse.t)
    assert "ignores the clusters" in " ".join(model.fit(cov_type="HC2").summary().notes)
    without = model.fit(cov_type="linearized", cov_kwds={"groups": None})
    assert without.bse.t == pytest.approx(expected.estimate().bse.y)


@pytest.mark.parametrize(
    "given",
    [
        lambda d: ["site", "year"],
        lambda d: d[["site", "year"]],
        lambda d: d[["site", "year"]].to_numpy(),
        lambda d: (d.site, d.year),
    ],
)
def test_two_way_clusters_equal_statsmodels(sites, given):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": given(sites)}} | QUICK
    fit = kbal("y ~ t | .", sites, **options)
    both = {"groups": sites[["site", "year"]].to_numpy()}
    expected = smf.wls("y ~ t", sites, weights=fit.weights).fit(
        cov_type="cluster", cov_kwds=both
    )
    for found in (fit, fit.wls(), fit.glm()):
        assert found.bse.t == pytest.approx(expected.bse.t)
    assert "80 and 12" in str(fit.summary())
    ols = smf.ols("y ~ t + x", sites).fit(cov_type="cluster", cov_kwds=both)
    with pytest.warns(KbalWarning, match="max_components=4 has no effect"):
        found = compare("y ~ t | .", sites, "ols", **options).effects.std_error
    assert found.ols == pytest.approx(ols.bse.t)


def test_a_two_way_variance_is_never_negative():
    ways = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    influences = np.array([[1.1], [-1], [-1], [1]])
    one_way = sum(Sampling((way,)).covariance(influences) for way in ways)
    assert Sampling(ways).covariance(influences) == pytest.approx(one_way)


def test_a_two_way_replicate_multiplies_the_counts(sites):
    sampling = Sampling((sites.site.to_numpy(), sites.year.to_numpy()))
    rows = resampler_for(np.arange(1200), sites.t.to_numpy(), sampling).draw(
        np.random.default_rng(0)
    )
    times = sites.assign(n=np.bincount(rows, minlength=1200))
    table = times.pivot_table("n", "site", "year").to_numpy()
    assert np.linalg.matrix_rank(table) == 1
    assert table.mean() == pytest.approx(1)


def test_few_clusters_get_students_t(sites):
    with pytest.warns(InferenceWarning, match="only 4 clusters"):
        fit = kbal(
            FORMULA,
            sites[:120],
            cov_type="linearized",
            cov_kwds={"groups": "site"},
            **QUICK,
        )
    reach = (fit.conf_int().iloc[0, 1] - fit.effect) / fit.bse.t
    assert stats.t.ppf(0.975, 6) <= reach <= stats.t.ppf(0.975, 3)
    assert "Student's t" in " ".join(fit.summary().notes)
    with ignoring():
        model = fit.wls(cov_type="linearized")
    assert (model.bse.t, model.use_t) == (pytest.approx(fit.bse.t), True)
    assert 1 < model.df_resid <= 6


@pytest.mark.parametrize("treated", [2, 3])
def test_very_few_treated_rows_keep_the_level_of_the_test(treated):
    rng, rejected = np.random.default_rng(0), []
    for _ in range(100):
        x = rng.normal(size=40)
        data = {"y": x + rng.normal(size=40), "t": np.arange(40) < treated, "x": x}
        with ignoring():
            fit = kbal(FORMULA, data, ridge=1, cov_type="linearized")
        rejected.append(fit.pvalues.t < 0.05)
    assert np.mean(rejected) < 0.08
