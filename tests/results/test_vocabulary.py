"""What the results of every entry point share."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from kbalstats import (
    InferenceWarning,
    KbalWarning,
    KernelBalance,
    OptionError,
    compare,
    from_weights,
    kbal,
    kdose,
    kpanel,
    kpop,
)

from support import ignoring


def rows(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    data["site"] = np.arange(n) // 10
    data["d"] = 1 * (rng.random(n) < 1 / (1 + np.exp(-data.a / 2)))
    data["z"] = data.a / 3 + rng.normal(size=n)
    shock = 2 * rng.normal(size=n // 10)[data.site]
    return data.assign(
        y=data.a + data.b**2 + data.d + shock + rng.normal(size=n), w=1 + rng.random(n)
    )


def long_rows():
    rng = np.random.default_rng(0)
    unit, time = np.indices((90, 6)).reshape(2, -1)
    a = rng.normal(size=90)[unit]
    d = (unit < 36) & (time >= 3 + unit % 2)
    y = a * time / 5 + d + rng.normal(size=540)
    return pd.DataFrame(
        {"unit": unit, "time": time, "site": unit // 3, "a": a, "d": d, "y": y}
    )


POPULATION = pd.DataFrame(
    np.random.default_rng(1).normal(size=(900, 2)), columns=["a", "b"]
)
ENTRY_POINTS = {
    "kbal": lambda **k: kbal("y ~ d | a + b", rows(), **{"ridge": 1} | k),
    "from_weights": lambda **k: from_weights("y ~ d | b", rows(), "w", **k),
    "kpop": lambda **k: kpop("y ~ a + b", rows(), POPULATION, **{"ridge": 1} | k),
    "kdose": lambda **k: kdose("y ~ z | a + b", rows(), **k),
    "kpanel": lambda **k: kpanel("y ~ d", long_rows(), unit="unit", time="time", **k),
}


@pytest.fixture(scope="module", params=ENTRY_POINTS)
def fit(request):
    return ENTRY_POINTS[request.param]()


def test_the_shared_names(fit):
    assert fit.nobs in (400, 540)
    assert np.all(fit.ess > 10)
    assert fit.tidy().estimate.equals(fit.params.rename("estimate"))
    assert len(fit.balance(extra="I(a**2)")) > len(fit.balance())
    assert fit.plot_balance("I(a**2)", sort=True, labels={"a": "A"}).has_data()
    assert fit.plot_weights().has_data()
    assert fit.summary().title


def test_the_bootstrap_is_near_the_linearized_error(fit):
    resampled = fit.bootstrap(40, seed=1)
    pd.testing.assert_series_equal(resampled.params, fit.params)
    assert (resampled.draws.shape, resampled.n_failed) == ((40, len(fit.params)), 0)
    errors = (fit.estimate() if hasattr(fit, "estimate") else fit).bse
    if hasattr(fit, "curve"):  # whose linearized error includes an allowance for bias
        resampled = fit.bootstrap(40, seed=1, formula="y ~ z")
        errors = fit.wls("y ~ z", "linearized").bse
    # 40 replicates give a standard error to within about a third.
    assert np.median(resampled.bse.to_numpy() / errors) == pytest.approx(1, abs=0.35)
    assert "bootstrap" in str(resampled.summary())


def test_replicate_weights_give_the_bootstraps_draws():
    data = rows()
    dose = ENTRY_POINTS["kdose"]()
    draws = dose.bootstrap(3, formula="y ~ z").draws.z
    slopes = [
        np.polyfit(data.z, data.y, 1, w=np.sqrt(w))[0]
        for _, w in dose.replicate_weights(3).items()
    ]
    np.testing.assert_allclose(slopes, draws)

    panel, wide = (
        ENTRY_POINTS["kpanel"](),
        long_rows().pivot(index="unit", columns="time"),
    )
    replicates = panel.replicate_weights(3, seed=2)
    assert replicates["rep_1"].shape == panel.weights.shape
    is_treated, draws = wide.d.any(axis=1), panel.bootstrap(3, seed=2).by_cohort().draws
    for (name, cohort), weights in replicates.items():
        change = wide.y.loc[:, cohort:].mean(axis=1) - wide.y.loc[:, : cohort - 1].mean(
            axis=1
        )
        means = (change * weights).groupby(is_treated).sum() / weights.groupby(
            is_treated
        ).sum()
        assert means[True] - means[False] == pytest.approx(
            draws[cohort][int(name[-1]) - 1]
        )


def test_table_makers_take_every_kind(fit):
    panel = ENTRY_POINTS["kpanel"]()
    models = [fit, fit.transform(np.mean), panel.event_study()]
    stargazer = Stargazer(models)
    for table in (
        str(summary_col(models, float_format="%.3f")),
        stargazer.render_html(),
        stargazer.render_latex(escape=True),
    ):
        for model in models:
            assert f"{model.params.iloc[-1]:.3f}" in table
            assert f"({model.bse.iloc[-1]:.3f})" in table


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_cluster_needs_no_cov_type(name):
    clustered = ENTRY_POINTS[name](cluster="site")
    assert "No. Clusters" in str(clustered.summary())
    assert not np.allclose(clustered.bse, ENTRY_POINTS[name]().bse, rtol=0.01)
    if name != "kpop":
        older = ENTRY_POINTS[name](cov_type="cluster", cov_kwds={"groups": "site"})
        pd.testing.assert_frame_equal(clustered.tidy(), older.tidy())
        with pytest.raises(OptionError, match="not both"):
            ENTRY_POINTS[name](
                cluster="site", cov_type="cluster", cov_kwds={"groups": "site"}
            )


@pytest.mark.parametrize("cov_type", ["linearized", "conditional", "bootstrap"])
def test_cluster_with_each_cov_type(cov_type):
    keywords = {"n_boot": 3} if cov_type == "bootstrap" else {}
    fit = ENTRY_POINTS["kbal"](cluster="site", cov_type=cov_type, cov_kwds=keywords)
    older = ENTRY_POINTS["kbal"](
        cov_type=cov_type, cov_kwds=keywords | {"groups": "site"}
    )
    pd.testing.assert_frame_equal(fit.tidy(), older.tidy())


def test_cluster_in_follow_ups_refits_and_comparisons():
    data, plain = rows(), ENTRY_POINTS["kbal"]()
    clustered = ENTRY_POINTS["kbal"](cluster="site")
    for same, expected in [
        (plain.estimate(cluster="site"), clustered.estimate()),
        (plain.means(cluster="site"), clustered.means()),
        (plain.quantiles(cluster="site"), clustered.quantiles()),
        (plain.wls(cluster="site"), clustered.wls()),
        (plain.glm(cluster="site"), clustered.glm()),
        (plain.model.fit(cluster="site"), clustered),
        (clustered.model.fit(b=2), clustered),
        (clustered.model.fit(cluster=None), plain),
        (
            clustered.model.fit(
                cov_type="cluster", cov_kwds={"groups": data.index % 40}
            ),
            plain.model.fit(cluster=data.index % 40),
        ),
        (
            KernelBalance(
                data.y, data.d, data[["a", "b"]], ridge=1, cluster=data.site
            ).fit(),
            clustered,
        ),
        (
            kbal(
                "y ~ d | .", data[["y", "d", "a", "b", "site"]], ridge=1, cluster="site"
            ),
            clustered,
        ),
    ]:
        np.testing.assert_allclose(same.bse, expected.bse)
    table = compare("y ~ d | a + b", data, ridge=1, cluster="site").effects
    assert set(table.cov_type) == {"fixed, cluster"}
    assert table.std_error.kernel == pytest.approx(clustered.bse.d)
    with pytest.raises(OptionError, match="ignores cluster="):
        plain.estimate(cov_type="HC2", cluster="site")


def test_clusters_that_are_set_aside_are_named():
    fit = ENTRY_POINTS["kbal"](cluster="site", cov_type="HC2")
    assert fit.bse.d == ENTRY_POINTS["kbal"]().bse.d
    for result in (fit, fit.estimate(cov_type="HC1"), fit.wls(cov_type="HC1")):
        assert "ignore" in str(result.summary())
    assert "ignore" not in str(fit.estimate().summary())
    survey = ENTRY_POINTS["kpop"](cluster="site")
    for ask in (
        survey.means,
        survey.quantiles,
        survey.totals,
        lambda **k: survey.wls("y ~ a", **k),
    ):
        with pytest.warns(InferenceWarning, match="sets aside the clusters"):
            ask(cov_type="HC2")


@pytest.mark.parametrize(
    "model", [True, "kernel", "auto", "a + I(a**2)", LinearRegression()], ids=str
)
def test_adjust_takes_the_same_values_everywhere(model):
    effect, dose, panel = (ENTRY_POINTS[name]() for name in ("kbal", "kdose", "kpanel"))
    survey = ENTRY_POINTS["kpop"]()
    for adjusted, plain in [
        (effect.adjust(model), effect.adjust(False)),
        (effect.means(adjust=model), effect.means(adjust=False)),
        (survey.means(adjust=model), survey.means(adjust=False)),
        (dose.curve([-1, 1], model), dose.curve([-1, 1], False)),
        (panel.adjust(model), panel.adjust(False)),
    ]:
        shift = (adjusted.params - plain.params).abs()
        assert 0 < shift.max() < plain.bse.max()
        assert np.allclose(adjusted.bse, plain.bse, rtol=0.3)
    for ask in (
        effect.adjust,
        panel.adjust,
        lambda a: dose.curve(adjust=a),
        lambda a: survey.means(adjust=a),
    ):
        with pytest.raises(OptionError, match="adjust"):
            ask(LinearRegression)


def test_follow_ups_keep_the_adjustment_or_say_that_they_do_not():
    with ignoring():  # loose weights, so that there is something to adjust
        plain = ENTRY_POINTS["kbal"](ridge=30)
    adjusted = plain.adjust("a + b")
    assert abs(adjusted.effect - plain.effect) > 0.01
    for kept in (adjusted, adjusted.bootstrap(2)):
        assert kept.estimate().params.item() == pytest.approx(adjusted.effect)
        assert kept.means().params.diff().iloc[1] == pytest.approx(adjusted.effect)
        assert np.mean(kept.sensitivity().bounds(0, 0)) == pytest.approx(
            adjusted.effect
        )
    assert adjusted.estimate(adjust=False).params.item() == pytest.approx(plain.effect)
    for ask in (
        adjusted.quantiles,
        adjusted.wls,
        adjusted.glm,
        lambda: adjusted.replicate_weights(2),
        lambda: adjusted.estimate(cov_type="HC2"),
        lambda: adjusted.survival("w", "I(y > 0)"),
    ):
        with pytest.warns(
            InferenceWarning, match="not use the outcome model of adjust"
        ):
            ask()


def test_a_summary_names_the_model_that_was_used():
    def notes(estimates):
        return " ".join(estimates.summary().notes)

    guided = ENTRY_POINTS["kbal"](method="guided")
    assert "by the outcome model that guided the weights." in notes(
        guided.estimate(adjust=True)
    )
    assert "adjusted by a stack of regressions" in notes(
        guided.estimate("z", adjust=True)
    )
    assert "weights and by a stack" in notes(guided.estimate("y + z", adjust=True))
    with ignoring():  # too few rows for the stack
        small = kbal("y ~ d | a", rows(40), ridge=1).adjust("auto")
    assert "adjusted by kernel ridge regression." in notes(small)


def test_a_summary_counts_the_rows_that_it_could_not_use():
    data = rows().assign(
        part=lambda d: d.y.mask(d.index % 8 == 0),
        side=lambda d: (d.b > 0).mask(d.index < 7),
    )
    fit, survey = kbal("d ~ a", data, ridge=1), kpop("~ a", data, POPULATION, ridge=1)
    with ignoring():
        for result, count in [
            (fit.estimate("part"), "50"),
            (fit.estimate("part + y"), "0 to 50"),
            (fit.quantiles("y", by="side"), "7"),
            (fit.bootstrap(2, formula="part ~ d"), "50"),
            (survey.means("part"), "50"),
            (survey.totals("y", by="side"), "7"),
            (fit.survival("np.abs(part)", "I(y > 0)"), "50"),
        ]:
            facts = [
                pair
                for row in result.summary().tables[0].data
                for pair in (row[:2], row[2:])
            ]
            assert ["Rows without a value:", count] in facts
        assert fit.estimate("part").nobs == 350


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kbal", {"max_components": 2}),
        ("kbal", {"center": False}),
        ("kbal", {"criterion": "l2", "ridge": None, "n_components": 2}),
        ("kbal", {"max_components": 1, "ridge": None, "kernel": "linear"}),
        ("kpop", {"criterion": "l2"}),
        ("kdose", {"max_components": 2, "kernel": "linear"}),
        ("kpanel", {"max_components": 2}),
        ("kpanel", {"n_placebos": 7}),
        ("kpanel", {"b": 2.0, "n_pre": 0}),
    ],
)
def test_an_option_without_effect_is_named(name, options):
    (option, value), *others = options.items()
    with pytest.warns(KbalWarning, match=f"{option}={value!r} has no effect"):
        fit = ENTRY_POINTS[name](**options)
    np.testing.assert_allclose(
        fit.tidy(), ENTRY_POINTS[name](**dict(others)).tidy(), 1e-6
    )


def test_a_learner_gets_the_outcome_as_it_is():
    seen = []

    class Risk:
        def fit(self, x, y):
            seen.extend(y)
            self.model = LogisticRegression().fit(x, y)

        def predict(self, x):
            return self.model.predict_proba(x)[:, 1]

    data = rows().assign(ill=lambda d: 1 * (d.y > 2), side=lambda d: d.b > 0)
    fit = kbal("ill ~ d | a + b", data, ridge=1)
    for ask in (
        fit.adjust,
        lambda model: fit.estimate(contrast="ratio", by="side", adjust=model),
    ):
        pd.testing.assert_frame_equal(
            ask(Risk()).tidy(), ask(LogisticRegression()).tidy()
        )
    assert set(seen) == {0, 1}
    assert 0 < abs(fit.adjust(Risk()).effect - fit.effect) < fit.bse.d
    with pytest.raises(OptionError, match="yes-or-no outcome"):
        fit.estimate("y", adjust=LogisticRegression())
