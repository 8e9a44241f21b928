"""Rubin's rules, against their formulas."""

import numpy as np
import pytest
from scipy import stats

from kbalstats import NoOutcomeError, OptionError, kbal, pool

from support import lalonde_614

FORMULA = "re78 ~ treat | age + re74"


@pytest.fixture(scope="module")
def imputed():
    rng, data = np.random.default_rng(0), lalonde_614()
    gaps = rng.random(614) < 0.3
    return [
        data.assign(re78=data.re78.mask(gaps, rng.choice(data.re78, 614)))
        for _ in range(4)
    ]


def fit_to(data, formula=FORMULA, **options):
    return kbal(formula, data, kernel="linear", **options)


@pytest.fixture(scope="module")
def fits(imputed):
    return [fit_to(data) for data in imputed]


def rubin(values, errors, complete):
    m, within, between = len(values), np.mean(np.square(errors)), np.var(values, ddof=1)
    total = within + (1 + 1 / m) * between
    r = (1 + 1 / m) * between / within
    old = (m - 1) * (1 + 1 / r) ** 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + r)
    df = 1 / (1 / old + 1 / observed)
    return np.mean(values), np.sqrt(total), df, (r + 2 / (df + 3)) / (r + 1)


def test_effects(fits):
    found = pool(fits)
    mean, error, df, fmi = rubin(
        [f.effect for f in fits], [f.bse.item() for f in fits], 612
    )
    line = found.tidy().iloc[0]
    np.testing.assert_allclose(
        line[["estimate", "std_error", "df", "fmi"]], [mean, error, df, fmi]
    )
    assert line.conf_high == pytest.approx(mean + stats.t.ppf(0.975, df) * error)
    assert line.p_value == pytest.approx(2 * stats.t.sf(abs(mean) / error, df))
    assert found.effect == line.estimate
    assert "Rubin's rules" in found.summary().notes[0]


def test_ratios_are_pooled_as_logarithms(fits):
    sets = [fit.estimate(contrast="ratio", by="married") for fit in fits]
    found = pool(iter(sets))
    for name in found.params.index:
        logs = [np.log(one.params[name]) for one in sets]
        errors = [one.bse[name] / one.params[name] for one in sets]
        mean, error, df, _ = rubin(logs, errors, 612)
        expected = np.exp(stats.t.interval(0.95, df, mean, error))
        np.testing.assert_allclose(found.conf_int().loc[name], expected)
    assert len(found.equality_test()) == 1
    with pytest.raises(NoOutcomeError, match="several"):
        _ = found.effect


def test_clusters_bound_the_degrees_of_freedom(imputed):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(614) % 20}}
    fits = [fit_to(data, **clusters) for data in imputed]
    df = rubin([f.effect for f in fits], [f.bse.item() for f in fits], 19)[2]
    assert pool(fits).df.item() == pytest.approx(df)


def test_models_are_pooled_too(fits):
    found = pool(fit.wls() for fit in fits).tidy().loc["treat"]
    np.testing.assert_allclose(found, pool(fits).tidy().loc["treat"])


def test_equal_fits_lose_nothing(fits):
    found = pool([fits[0]] * 3)
    np.testing.assert_allclose([found.params, found.bse], [fits[0].params, fits[0].bse])
    assert found.fmi.item() < 0.005


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda d: fit_to(d, estimand="ATE"), "estimand"),
        (lambda d: fit_to(d, treated=0), "treated level"),
        (lambda d: fit_to(d, FORMULA.replace("re78", "re75")), "dep. variable"),
        (lambda d: fit_to(d, FORMULA.replace("treat", "married")), "treatment"),
        (lambda d: fit_to(d, f"{FORMULA} + educ"), "covariates"),
        (lambda d: fit_to(d[50:]), "number of rows"),
        (lambda d: fit_to(d, sample_weights="age"), "use of sample weights"),
        (lambda d: fit_to(d, cov_type="linearized"), "standard error"),
        (lambda d: fit_to(d).estimate(contrast="ratio"), "quantity"),
    ],
)
def test_unlike_fits_are_refused(imputed, fits, other, difference):
    with pytest.raises(OptionError, match=f"differ in {difference}.*number 3"):
        pool([*fits[:2], other(imputed[2])])


def test_unlike_estimates_are_refused(imputed, fits):
    first, second, *_ = fits
    for pair in [
        (first.wls(), fit_to(imputed[1], estimand="ATE").wls()),
        (first.estimate(), second.estimate("re75")),
        (first.estimate(), second.estimate(adjust=True)),
        (first.quantiles("re75", q=0.8), second.quantiles("re75", q=0.9)),
        (
            first.survival("re75", "married").at(9),
            second.survival("re75", "nodegree").at(9),
        ),
        (
            first.glm("married ~ treat", "binomial"),
            second.glm("married ~ treat", "poisson"),
        ),
    ]:
        with pytest.raises(OptionError, match="do not estimate the same thing"):
            pool(pair)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda fits: fits[0], "takes a list"),
        (lambda fits: fits[:1], "two or more"),
        (lambda fits: [1, 2], "not of type int"),
        (lambda fits: [pool(fits)] * 2, "pooled already"),
    ],
)
def test_refusals(fits, given, message):
    with pytest.raises(OptionError, match=message):
        pool(given(fits))
