"""GLMs where statsmodels goes wrong, and the coefficients as statistics."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from kbalstats import DataError, InferenceWarning, KbalError, OptionError, kbal
from kbalstats.regression import models
from kbalstats.regression.formula import prepare_regression

from support import ignoring

pytestmark = pytest.mark.filterwarnings("error")
links = sm.families.links


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 400))
    t = rng.binomial(1, expit(x / 2))
    return pd.DataFrame(
        {
            "t": t,
            "x": x,
            "z": z,
            "site": rng.choice(list("abcd"), 400),
            "event": rng.binomial(1, 0.25 * np.exp(0.2 * t + 0.2 * np.tanh(x))),
            "count": rng.poisson(np.exp(0.3 * t + 0.3 * x)),
            "cost": rng.gamma(2, np.exp(0.3 * t + 0.1 * x)),
            "w": rng.uniform(0.3, 2, 400),
        }
    )


def regression(formula, table):
    with ignoring():
        design = kbal("t ~ z", table, kernel="linear")._design
    return prepare_regression(formula, design, np.arange(len(table)))


def glm(formula, table, family="binomial", cov_type="HC0", **settings):
    weights = table.w.to_numpy()
    return models.fit_glm(
        regression(formula, table), weights, family, cov_type, None, **settings
    )


MODELS = [
    ("event", "binomial", "logit"),
    ("event", "binomial", "probit"),
    ("event", "binomial", "cloglog"),
    ("event", "binomial", "log"),
    ("event", "binomial", "identity"),
    ("count", "poisson", None),
    ("cost", "gamma", "log"),
    ("cost", "gamma", None),
    ("cost", "inversegaussian", links.Log),
    ("cost", "gaussian", links.Log()),
]


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
@pytest.mark.parametrize(("outcome", "family", "link"), MODELS)
def test_links_equal_statsmodels(table, outcome, family, link, cov_type):
    formula = f"{outcome} ~ t + np.tanh(x)"
    found = glm(formula, table, family, cov_type, link=link)
    assert not isinstance(link, str) or type(found.family.link).__name__.lower() == link
    with ignoring(Warning):
        model = sm.GLM.from_formula(
            formula, table, family=found.family, var_weights=table.w
        )
        expected = model.fit(cov_type=cov_type, tol=1e-13)
    for name in ("params", "bse", "pvalues", "scale", "deviance", "llf", "df_resid"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-5)
    assert "Covariance Type" in str(found.summary())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_extreme_probability_is_no_separation(table, link):
    table["event"] = 1 * (table.x + table.z > 0)
    expected = glm("event ~ t + x", table[2:], link=link)
    table.loc[[0, 1], ["x", "event"]] = [[1e4, 1], [-300, 0]]
    found = glm("event ~ t + x", table, link=link)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        *(("binomial", link) for link in ("logit", "probit", "cloglog", "log")),
        ("poisson", None),
        ("gaussian", "log"),
    ],
)
@pytest.mark.parametrize("site", ["a", "c"])
def test_a_level_without_events_leaves_the_rest_alone(table, family, link, site):
    table.loc[table.site == site, "event"] = 0
    with pytest.warns(InferenceWarning, match="separation.*site") as caught:
        found = glm("event ~ t + site", table, family, link=link)
    assert "'t'" not in str(caught[0].message)
    expected = glm("event ~ t + site", table[table.site != site], family, link=link)
    assert found.params.t == pytest.approx(expected.params.t, rel=1e-5)
    assert found.bse.t == pytest.approx(expected.bse.t, rel=1e-5)
    assert found.pvalues["site[T.c]"] > 0.9


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
@pytest.mark.parametrize(
    ("event", "term"),
    [
        ("x > 0.3", "x"),
        ("t == 1", "t"),
        ("(t == 1) | (z > 0)", "t"),
        ("x > 2 * z", "z"),
    ],
)
def test_separation_gives_no_small_p_value(table, event, term, cov_type):
    table["event"] = table.eval(event)
    terms = "t + x + z" if term == "z" else "t + x"
    with pytest.warns(InferenceWarning, match=f"separation.*'{term}'"):
        found = glm(f"event ~ {terms}", table, cov_type=cov_type)
    assert found.pvalues[term] > 0.9


def test_an_event_with_next_to_no_weight_does_not_hide_separation(table):
    table.loc[table.t == 0, "event"] = 0
    table.loc[table.t.idxmin(), ["event", "w"]] = 1, 1e-7
    with pytest.warns(InferenceWarning, match="separation"):
        assert glm("event ~ t", table).pvalues.t > 0.9


@pytest.mark.parametrize("alias", ["I(x + 1e6 * z)", "I(0 * x)", "I(1e-14 * x)"])
def test_an_alias_changes_no_other_coefficient(table, alias):
    expected = glm("event ~ t + x + z", table)
    with pytest.warns(InferenceWarning, match="collinear"):
        found = glm(f"event ~ t + x + z + {alias}", table)
    assert found.params.t == pytest.approx(expected.params.t)
    assert found.bse.t == pytest.approx(expected.bse.t)
    assert found.df_resid == expected.df_resid


@pytest.mark.parametrize("factor", [1e15, 1e-15])
def test_units_do_not_matter(table, factor):
    expected = glm("cost ~ t + x", table, "gamma", link="log")
    found = glm("cost ~ t + x", table.eval("x = x * @factor"), "gamma", link="log")
    np.testing.assert_allclose(found.tvalues, expected.tvalues)


@pytest.mark.parametrize(
    ("formula", "settings", "error", "message"),
    [
        ("event ~ t", {"link": "logti"}, OptionError, "Did you mean 'logit'"),
        ("count ~ t", {"family": "poisson", "link": "logit"}, OptionError, "'log'"),
        (
            "event ~ t",
            {"family": sm.families.Binomial(), "link": "log"},
            OptionError,
            "already",
        ),
        ("event ~ t", {"exposure": np.ones(400)}, OptionError, "log link"),
        (
            "count ~ t",
            {"family": "poisson", "exposure": np.zeros(400)},
            DataError,
            "zero",
        ),
        ("x ~ t", {"family": "poisson"}, DataError, "negative"),
        ("I(0 * event) ~ t", {}, DataError, "separation"),
        ("I(x > z) ~ x", {"link": "log"}, KbalError, "family='poisson'"),
        ("event ~ t + x", {"maxiter": 1}, KbalError, "did not converge"),
    ],
)
def test_refusals(table, formula, settings, error, message):
    with pytest.raises(error, match=message):
        glm(formula, table, **settings)


@pytest.mark.parametrize(("outcome", "family", "link"), [("cost", None, None), *MODELS])
def test_psi_is_the_derivative_in_the_weights(table, outcome, family, link):
    model = regression(f"{outcome} ~ t + np.tanh(x)", table)
    if family is None:
        statistic = models.wls_statistic(model)
    else:
        offset = table.z.to_numpy() / 100
        statistic = models.glm_statistic(model, family, link=link, offset=offset)
    statistic = pickle.loads(pickle.dumps(statistic))
    rng = np.random.default_rng(1)
    rows, weights = rng.integers(400, size=500), rng.dirichlet(np.full(500, 5))
    change = 1e-4 * (rng.dirichlet(np.full(500, 5)) - weights)
    above, below = (statistic(rows, weights + s * change)[0] for s in (1, -1))
    psi = statistic(rows, weights)[1]
    np.testing.assert_allclose((above - below) / 2, change @ psi, rtol=1e-4)


def test_a_statistic_is_nan_where_it_is_undetermined(table):
    table.loc[table.site == "d", "event"] = 0
    statistic = models.glm_statistic(regression("event ~ t + site", table), "binomial")
    rows = np.flatnonzero(table.site != "b")
    values, psi = statistic(rows, np.full(len(rows), 1 / len(rows)))
    undetermined = np.array(statistic.names)[np.isnan(values)]
    assert undetermined.tolist() == ["site[T.b]", "site[T.d]"]
    assert np.isfinite(psi).all()


@pytest.mark.parametrize("kind", ["wls", "glm"])
def test_a_given_covariance_is_used_throughout(table, kind):
    model, weights = regression("cost ~ t", table), table.w.to_numpy()
    if kind == "wls":
        results = models.fit_wls(model, weights, "HC2", None)
    else:
        results = models.fit_glm(model, weights, "gaussian", "HC0", None)
    results.summary()  # fills the caches
    scale = results.scale
    models.set_covariance(results, np.diag([4.0, 9.0]), "given", "From elsewhere.", 7)
    results = pickle.loads(pickle.dumps(results))
    effect, reach = results.params.t, stats.t.ppf(0.975, 7)
    assert (results.bse.tolist(), results.scale) == ([2, 3], scale)
    assert results.pvalues.t == pytest.approx(2 * stats.t.sf(abs(effect) / 3, 7))
    assert results.t_test("t").pvalue == pytest.approx(results.pvalues.t)
    assert results.conf_int().loc["t", 1] == pytest.approx(effect + 3 * reach)
    upper = results.get_prediction(pd.DataFrame({"t": [0]})).conf_int()[0, 1]
    assert upper == pytest.approx(results.params.Intercept + 2 * reach)
    assert "given" in str(results.summary())
