"""Time weights, later controls, anticipation and gaps, against sums worked by hand."""

import numpy as np
import pandas as pd
import pytest

from kbalstats import DataError, DataWarning, OptionError, OverlapWarning, kbal, kpanel

from support import ignoring

LAST = {"n_pre": 0, "demean": "last"}
GUIDED = {"method": "guided"}


def draw(starts=(4, 5, 7, 99), units=160, periods=9, shift=0.0, seed=0):
    """The effect is 1. Units have slopes of their own, the treated `shift` more."""
    rng = np.random.default_rng(seed)
    u, t = np.divmod(np.arange(units * periods), periods)
    first = np.resize(starts, units)
    slopes, x = rng.normal(size=(2, units))
    slopes += shift * (first < periods)
    d = 1 * (t >= first[u])
    y = x[u] + 0.5 * slopes[u] * t + np.sin(t) + d + 0.5 * rng.normal(size=len(u))
    columns = {"u": u, "year": 2000 + t, "first": 2000 + first[u], "x": x[u]}
    return pd.DataFrame(columns).assign(d=d, y=y)


def fit(data, formula="y ~ d", **options):
    return kpanel(formula, data, unit="u", time="year", **options)


def by_hand(data, *, later, lead=0):
    """Callaway and Sant'Anna's effects, with their numbers of treated units."""
    wide, first = (
        data.pivot(index="u", columns="year", values="y"),
        data.groupby("u")["first"].first(),
    )
    for cohort in sorted(set(first[first <= wide.columns[-1]])):
        for year in wide.columns[wide.columns >= cohort]:
            change = (wide[year] - wide[cohort - 1 - lead]).dropna()
            own, others = (
                change[first == cohort],
                change[first > (year + lead if later else 2050)],
            )
            if len(others):
                yield (
                    own.mean() - others.mean(),
                    len(own),
                    own.sem() ** 2 + others.sem() ** 2,
                )


def with_gaps(data):
    return data[np.random.default_rng(1).random(len(data)) > 0.1]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("lead", [0, 1])
@pytest.mark.parametrize(
    ("controls", "starts"),
    [("never", (4, 5, 7, 99)), ("not_yet", (4, 5, 7, 99)), ("not_yet", (3, 4, 7))],
)
def test_callaway_and_santanna(controls, starts, lead, gaps):
    data = with_gaps(draw(starts)) if gaps else draw(starts)
    options = {"controls": controls, "anticipation": lead, "missing": "keep", **LAST}
    with ignoring(DataWarning):
        found = fit(data, "y ~ I(year >= first)", **options)
    effects, sizes, variances = np.transpose(
        [*by_hand(data, later=controls != "never", lead=lead)]
    )
    cells = found.by_cohort_and_period()
    np.testing.assert_allclose(cells.params, effects)
    np.testing.assert_allclose(cells.bse**2, variances, rtol=0.04)
    assert found.effect == pytest.approx(np.average(effects, weights=sizes))
    assert found.event_study().params[-1 - lead] == pytest.approx(0, abs=1e-12)


def test_periods_without_controls_are_named():
    with pytest.warns(
        DataWarning, match="cohort of 2003 in 2007, 2008; the cohort of 2007"
    ):
        found = fit(draw((3, 7)), controls="not_yet")
    assert found.weights.columns.tolist() == [2003]
    with pytest.raises(DataError, match="controls='not_yet'"):
        fit(draw((3, 7)))


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d | x"])
def test_a_guided_effect_is_a_doubly_weighted_difference(formula):
    data = draw((6, 99, 99), shift=1)
    found, wide = (
        fit(data, formula, **GUIDED),
        data.pivot(index="u", columns="year", values="y"),
    )
    times, weights = found.time_weights[2006], found.weights[2006]
    change = (wide.loc[:, 2006:].mean(axis=1) - wide @ times) * weights
    is_treated = wide.index % 3 == 0
    assert found.effect == pytest.approx(
        change[is_treated].mean() - change[~is_treated].mean()
    )
    assert (times.sum(), times.loc[2006:].abs().sum()) == pytest.approx((1, 0))
    assert found.effect == pytest.approx(1, abs=2.5 * found.bse.d)
    assert found.bse.d < 0.15 < fit(data, n_pre=0).effect - 2
    donors = found.donors()[2006]
    assert donors.is_monotonic_decreasing
    np.testing.assert_allclose(
        donors.sort_index(), weights[~is_treated] / (~is_treated).sum()
    )
    gaps = found.trajectories().eval("treated - control_weighted")
    np.testing.assert_allclose(gaps, found.event_study().params, atol=1e-10)


def test_time_weights_are_even_for_noise_and_all_on_the_last_for_a_random_walk():
    data = draw((6, 99, 99, 99), units=2000)
    noise = np.random.default_rng(0).normal(size=(2000, 9))
    for y, expected in [
        (noise, np.full(6, 1 / 6)),
        (noise.cumsum(axis=1), np.eye(6)[5]),
    ]:
        weights = fit(data.assign(y=y.ravel()), **GUIDED).time_weights[2006]
        np.testing.assert_allclose(weights.iloc[:6], expected, atol=0.06)


@pytest.mark.parametrize("options", [{}, GUIDED], ids=str)
def test_nothing_treated_or_held_out_reaches_the_weights(options):
    data = with_gaps(draw()).assign(z=lambda f: np.cos(f.index))
    moved = data.assign(y=data.y + 5 * data.d)
    options = {"controls": "not_yet", "missing": "keep", **options}
    with ignoring():
        fits = [
            fit(one, "y ~ I(year >= first) | z", **options) for one in (data, moved)
        ]
        assert fits[1].effect == pytest.approx(fits[0].effect + 5)
        assert fits[1].bse.item() == pytest.approx(fits[0].bse.item())
        data = draw((6, 99, 99)).assign(z=lambda f: np.cos(f.index))
        is_held = (data["first"] == 2006) & (data.year >= 2004)
        moved = data.assign(z=data.z + 3 * is_held, y=data.y + is_held)
        tests = [fit(one, "y ~ d | z", **options).placebo(2) for one in (data, moved)]
    assert tests[1].effect == pytest.approx(tests[0].effect + 1)


@pytest.mark.parametrize("options", [{}, GUIDED], ids=str)
def test_gaps_cost_little(options):
    data = draw((6, 99, 99), units=300, shift=0.5)
    with ignoring():
        whole, kept = (
            fit(d, missing="keep", **options) for d in (data, with_gaps(data))
        )
    assert len(kept.weights) == 300
    assert kept.nobs == len(with_gaps(data))
    assert kept.bse.d < 1.3 * whole.bse.d
    assert kept.effect == pytest.approx(whole.effect, abs=whole.bse.d)


def test_adoption_in_a_gap_is_dated_and_said_to_be():
    data = draw((6, 99))
    with pytest.warns(DataWarning, match=r"falls in a gap in 1 unit \(u 0\)"):
        found = fit(data.drop(index=6), missing="keep", **GUIDED)
    assert found.weights.columns.tolist() == [2006]


@pytest.mark.parametrize("options", [LAST, GUIDED], ids=str)
def test_every_follow_up_of_an_untidy_design(options):
    options = {"controls": "not_yet", "missing": "keep", "anticipation": 1, **options}
    with ignoring():
        found = fit(
            with_gaps(draw((5, 7, 99, 99), 80)), "y ~ I(year >= first) | x", **options
        )
        boot = found.bootstrap(4, n_jobs=1)
        assert boot.by_cohort_and_period().draws.shape == (4, 6)
        assert found.replicate_weights(2, n_jobs=1).shape[1] == 4
        assert found.adjust().effect == pytest.approx(found.effect - found.bias)
        assert np.isfinite(found.placebo(1).bse.item())
    assert "Anticipation" in str(found.summary())
    assert found.plot_balance().has_data()


def test_sample_weights_that_vary_enter_by_their_earlier_mean():
    data = draw((6, 99)).assign(w=lambda f: 2 + np.cos(f.index))
    data["mean"] = data.w.where(data.year < 2006).groupby(data.u).transform("mean")
    varying, constant = (fit(data, sample_weights=w, **GUIDED) for w in ("w", "mean"))
    np.testing.assert_allclose(varying.tidy(), constant.tidy(), rtol=1e-6)


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_one_treated_unit_is_shown_as_in_synthetic_control(missing):
    data = draw([6] + [99] * 24, units=25)
    with ignoring():
        found = fit(
            data.drop(index=[20, 43]) if missing == "keep" else data,
            missing=missing,
            **GUIDED,
        )
    text = str(found.summary())
    assert "rank p" in text
    assert "P>|" not in text + str(found.t_test("d = 0"))
    *placebos, real, _ = found.plot_placebos().lines[1:]
    assert len(placebos) == 24
    np.testing.assert_allclose(
        real.get_xydata().T, [range(2000, 2009), found.event_study().params]
    )
    assert found.plot_trajectories().get_xlabel() == "year"
    assert found.by_cohort_and_period().pvalues.min() >= 1 / 25


def test_a_history_beyond_the_controls_is_warned_of():
    with pytest.warns(OverlapWarning, match="beyond every control's"):
        fit(draw((6, 99), shift=6), **GUIDED)


def test_the_adjusted_error_is_free_of_the_outcomes_units():
    data = draw((5, 99, 99), units=40).assign(
        y=np.random.default_rng(0).normal(size=360)
    )
    errors = [
        fit(data.eval(f"y = y * {k}")).adjust().bse.d / k for k in (1, 3, 10, 100)
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-6)


def test_fixed_effects_after_the_bar_are_left_out():
    with pytest.warns(DataWarning, match="'u', 'C\\(year\\)'"):
        found = fit(draw(), "y ~ d | u + C(year)", **GUIDED)
    assert found.effect == fit(draw(), **GUIDED).effect


@pytest.mark.parametrize("never", [0, np.nan, np.inf, 9999])
@pytest.mark.parametrize("term", ["first", "I(year >= first)"])
def test_a_first_period_works_or_gets_a_term_that_does(term, never):
    data = draw().replace({"first": {2099: never}})
    with ignoring():
        try:
            found = fit(data, f"y ~ {term}", **LAST)
        except DataError as error:
            found = fit(data, "y ~ " + str(error).rpartition("write ")[2][:-1], **LAST)
    assert found.effect == pytest.approx(fit(data, **LAST).effect)


def test_a_dummy_of_the_group_or_the_period_gets_a_term():
    data = draw((6, 99)).eval("ever = first < 2050").eval("post = year >= 2006")
    for name, term in [
        ("ever", r"I\(ever \* \(year >= first"),
        ("post", r"I\(post \* group"),
    ]:
        with pytest.raises(DataError, match=term):
            fit(data, f"y ~ {name}")
    assert fit(data, "y ~ I(post * ever)", **LAST).effect == fit(data, **LAST).effect


@pytest.mark.parametrize(
    "option",
    [
        {"demean": "last"},
        {"n_pre": 0},
        {"ridge": None},
        {"kernel": "linear"},
        {"missing": "weight"},
    ],
    ids=str,
)
def test_what_time_weights_cannot_take_is_refused(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        fit(draw(), **GUIDED, **option)


def test_gaps_and_adjustment_are_refused_where_they_mean_nothing():
    with pytest.raises(OptionError, match="missing='keep'"):
        kbal("y ~ d | x", draw(), missing="keep")
    with pytest.raises(OptionError, match="already do what adjust"):
        fit(draw(), **GUIDED).adjust()
