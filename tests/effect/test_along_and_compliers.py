"""The effect along a number or a date, and among compliers: subgroups and bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kbalstats import (
    DataError,
    InferenceWarning,
    OptionError,
    OverlapWarning,
    kbal,
    pool,
)

BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 150, "n_jobs": 1}}


def draw(n=1500):
    """The effect on y is a in subgroup u and 1 in v. That of `took` on z is 1 or 3."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "e", "u"])
    data["g"] = rng.choice(["u", "v"], n)
    data["d"] = 1 * (0.5 * data.a + rng.logistic(size=n) > 0)
    data["took"] = 1 * (1.5 * data.d + data.u > 0.7)
    is_u = data.g == "u"
    return data.assign(
        y=data.a + data.d * np.where(is_u, data.a, 1) + 0.5 * data.e,
        z=data.a + np.where(is_u, 1, 3) * data.took + data.u + data.e,
        weak=np.where(is_u, data.took, 1 * (data.u > 0)),
        day=rng.integers(700, size=n),
    )


DATA = draw()


@pytest.fixture(scope="module")
def fit():
    return kbal("y ~ d | a + g + a:g", DATA, kernel="linear", estimand="ATE")


def test_each_subgroup_has_its_own_curve(fit):
    curve = fit.estimate(along="a", by="g", at=[-1, 0, 1])
    assert curve.params.index.names == ["g", "a"]
    np.testing.assert_allclose(curve.params, [-1, 0, 1, 1, 1, 1], atol=0.15)
    tests = curve.equality_test()
    assert tests.index.tolist() == ["y", "y, g=u", "y, g=v"]
    assert (tests.p_value < 1e-6).tolist() == [True, True, False]
    table = curve.tidy(labels={"g": "Group", "u": "Urban", "a": "Age"})
    assert (table.index.names, table.index[0]) == (["Group", "Age"], ("Urban", -1))
    legend = curve.plot(labels={"u": "Urban"}).get_legend().get_texts()
    assert [text.get_text() for text in legend][:2] == ["g=Urban", "g=v"]
    assert "a=0, g=u" in str(curve.summary())


def test_a_subgroups_curve_is_the_curve_of_that_subgroup_alone():
    options = {"kernel": "linear", "estimand": "ATE"}
    ask = {"along": "a", "at": [-1, 0.5], "adjust": "a"}
    within = kbal("y ~ d | a", DATA, by="g", **options).estimate(by="g", **ask)
    alone = kbal("y ~ d | a", DATA[DATA.g == "u"], **options).estimate(**ask)
    np.testing.assert_allclose(
        within.tidy().loc["u"].iloc[:, :6], alone.tidy().iloc[:, :6]
    )


def test_a_subgroup_without_enough_rows_has_no_curve(fit):
    rare = pd.Series(np.where(DATA.index < 8, "few", "many"), name="size")
    with pytest.warns(InferenceWarning, match="no curve for 'size=few'"):
        assert set(fit.estimate(along="a", by=rare).params.index.levels[0]) == {"many"}
    with pytest.warns(OverlapWarning, match="with side=False has 'a' at or near '1'"):
        fit.estimate(along="a", by=(DATA.a > 0).rename("side"), at=[1])


@pytest.mark.parametrize("by", [None, "g"])
def test_the_bootstrap_agrees_with_linearizing(fit, by):
    for ask in (
        lambda **more: fit.estimate(
            along="a", at=[-1, 1], adjust="a * g", by=by, **more
        ),
        lambda **more: fit.late("took", "z", by=by, **more),
    ):
        linear, resampled = ask(), ask(**BOOTSTRAP)
        np.testing.assert_allclose(resampled.params, linear.params)
        np.testing.assert_allclose(resampled.bse, linear.bse, rtol=0.25)
        assert resampled.draws.shape == (150, len(linear.params))
        if by is not None:
            assert resampled.equality_test().p_value.iloc[0] < 1e-3


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
    ],
)
def test_a_date_stays_a_date(convert):
    start = pd.Timestamp("2020-01-01")
    data = DATA.assign(date=convert(start + pd.to_timedelta(DATA.day, "D")))
    fit = kbal("y ~ d | a", data, kernel="linear")
    curve = fit.estimate(along="date", at=["2020-03-01", pd.Timestamp("2021-01-01")])
    expected = fit.estimate(along="day", at=[60, 366])
    np.testing.assert_allclose(curve.tidy(), expected.tidy(), rtol=1e-6)
    assert curve.params.index.strftime("%F").tolist() == ["2020-03-01", "2021-01-01"]
    assert "2021-01-01 " in str(curve.summary())

    whole = fit.estimate(along="date")
    assert (whole.params.index == whole.params.index.normalize()).all()
    ax = whole.plot()
    ax.figure.canvas.draw()
    assert "2021" in [tick.get_text() for tick in ax.get_xticklabels()]
    with pytest.raises(OptionError, match="takes dates"):
        fit.estimate(along="date", at=["soon"])


def test_each_subgroup_has_anderson_and_rubins_interval(fit):
    late = fit.late("took", "z", by="g")
    on_outcome, first = fit.estimate("z", by="g"), fit.estimate("took", by="g")
    np.testing.assert_allclose(late.params, on_outcome.params / first.params.to_numpy())
    np.testing.assert_allclose(late.first_stage.tidy(), first.tidy())
    both = fit.estimate("z + took", by="g")
    for subgroup, limits in enumerate(late.conf_int().to_numpy()):
        for limit in limits:
            test = both.t_test(np.kron([1, -limit], np.eye(2)[subgroup]))
            assert test.pvalue == pytest.approx(0.05)
    gap = late.t_test([1, -1])
    assert gap.pvalue == pytest.approx(
        2 * stats.norm.sf(abs(gap.effect / gap.sd)).item()
    )
    assert late.equality_test().p_value.item() == pytest.approx(gap.pvalue)
    assert late.wald_test().pvalue == pytest.approx(on_outcome.wald_test().pvalue)


def test_a_weak_instrument_in_one_subgroup_is_named(fit):
    with pytest.warns(InferenceWarning, match="weak.* in 'g=v'"):
        late = fit.late("weak", "z", by="g")
    assert np.isinf(late.conf_int()[1]).tolist() == [False, True]
    with pytest.warns(InferenceWarning, match="weak.* in 'g=v'") as said:
        fit.late("weak", "z", by="g", cov_type="bootstrap", cov_kwds={"n_boot": 20})
    assert "bootstrap's interval" in str(said[0].message)
    with pytest.warns(InferenceWarning, match="in 'g=v'"):
        unmoved = fit.late("I(took * (g == 'u'))", "z", by="g").tidy()
    assert unmoved.isna().all(axis=1).tolist() == [False, True]
    with pytest.raises(DataError, match="does not move"):
        fit.late("I(0 * took)", "z", by="g")


def test_pooling_compares_what_is_estimated(fit):
    along = {"at": [1], "adjust": "a"}
    for one, other in [
        (fit.late("took", "z"), fit.late("took", "y")),
        (fit.late("took", "z").first_stage, fit.late("took", "z")),
        (fit.estimate(along="a", **along), fit.estimate(along="u", **along)),
        (fit.estimate("y").transform(sum), fit.estimate("z").transform(sum)),
        (fit.estimate("y", each="g"), fit.estimate("z", each="g")),
    ]:
        assert pool([one, one]).params.tolist() == pytest.approx(one.params.tolist())
        with pytest.raises(OptionError, match="do not estimate the same thing"):
            pool([one, other])


def test_equal_curves_are_not_told_apart_by_where_their_rows_lie():
    p_values = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        g, d = rng.integers(2, size=(2, 1000))
        data = pd.DataFrame({"x": rng.normal(g), "g": g, "d": d})
        data["y"] = d * np.sin(2 * data.x) + 0.5 * rng.normal(size=1000)
        fit = kbal("y ~ d | x + g", data, kernel="linear", estimand="ATE")
        curves = fit.estimate(along="x", by="g", adjust="x + g")
        p_values.append(curves.equality_test().p_value.iloc[0])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_no_uptake_among_the_controls_is_no_concern_for_the_bootstrap(fit):
    late = fit.late("I(took * d)", "z", cov_type="bootstrap", cov_kwds={"n_boot": 10})
    assert not any("Events are few" in note for note in late.summary().notes)
