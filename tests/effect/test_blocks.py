"""Test fits in blocks against ordinary fits, and against their own weights."""

import io
import os
import re
import warnings
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dask.distributed import Client
from scipy.special import expit

import kbalstats
from kbalstats import (
    BlockResults,
    DataError,
    DataWarning,
    InferenceWarning,
    KbalError,
    KernelBalance,
    KernelBalanceResults,
    OptionError,
    SizeError,
    from_weights,
    kbal,
)
from kbalstats.effect.blocks import balance
from kbalstats.effect.blocks.pooling import BlockErrors, merged_order, pooled_errors
from kbalstats.inference.sampling import Sampling
from kbalstats.runtime import memory

from support import ignoring

N = 1200
FORMULA = "y ~ treat | x + z + region"
# Mean balance is the fastest method, and its weights do not depend on the seed.
FAST = {"kernel": "linear", "block_size": 400}


def make_data(n=N, seed=0):
    rng = np.random.default_rng(seed)
    x, z, other = rng.standard_normal((3, n))
    treat = (rng.random(n) < expit(0.5 * x - 0.3)).astype(int)
    y = x + 0.5 * z**2 + treat * (1 + x) + rng.standard_normal(n)
    columns = {"x": x, "z": z, "other": other, "treat": treat, "y": y}
    return pd.DataFrame(columns).assign(
        region=rng.choice(["north", "south", "west"], n),
        arm=rng.choice(["a", "b", "c"], n),
        event=(y > 1.5).astype(int),
        count=rng.poisson(np.exp(0.3 * treat)),
        site=rng.integers(150, size=n),
        s=rng.lognormal(0, 0.5, n),
        # Only one or two blocks have the level "aa", which is the reference level.
        kind=np.where(np.arange(n) < 2, "aa", rng.choice(["b", "c"], n)),
    )


DATA = make_data()
TARGET = make_data(100, seed=1)[["x", "z", "other", "region"]].query("x > -1")


@cache
def fitted():
    return kbal(FORMULA, DATA, **FAST)


@cache
def weighted():
    return fitted().with_weights().compute()


def blocks_of(fit):
    """Return the positions of each block's rows."""
    return [ledger.index for ledger in dask.compute(*fit._blocks.ledgers)]


def assert_same_estimates(actual, expected, rtol=1e-7):
    assert list(actual.params.index) == list(expected.params.index)
    np.testing.assert_allclose(actual.params, expected.params, rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(actual.bse, expected.bse, rtol=rtol)
    np.testing.assert_allclose(actual.conf_int(), expected.conf_int(), rtol=100 * rtol)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "guided"},
        {"ridge": 1, "estimand": "ATE", "cov_type": "HC3"},
        {"kernel": "linear", "estimand": "ATO", "sample_weights": "s"},
        {"kernel": "linear", "cluster": "site", "by": "arm", "base_weights": "s"},
        {"kernel": "linear", "target": TARGET},
        {"kernel": "linear", "target": {"x": 0.3, "arm": {"a": 2, "b": 1, "c": 1}}},
    ],
    ids=lambda options: " ".join(options),
)
def test_one_block_is_the_ordinary_fit(options):
    data = DATA[:600]
    with ignoring(DataWarning, "add up"):
        ordinary = kbal(FORMULA, data, **options)
        block = kbal(FORMULA, data, block_size=10**6, **options)
    assert_same_estimates(block, ordinary)
    assert block.nobs == ordinary.nobs
    pd.testing.assert_series_equal(block.ess, ordinary.ess)
    np.testing.assert_allclose(block.with_weights().weight.compute(), ordinary.weights)
    pd.testing.assert_frame_equal(block.balance(), ordinary.balance(), atol=1e-9)
    pd.testing.assert_frame_equal(block.table_one(), ordinary.table_one(), atol=1e-9)
    with ignoring(InferenceWarning, "chosen without"):
        for ask in (
            lambda fit: fit.estimate("event", contrast="odds_ratio", by="region"),
            lambda fit: fit.means("y + count", adjust="x + other"),
            lambda fit: fit.wls("y ~ treat * x", "linearized"),
            lambda fit: fit.glm("event ~ treat + other", "binomial"),
        ):
            assert_same_estimates(ask(block), ask(ordinary), rtol=1e-5)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_means_are_pooled_by_each_blocks_share_of_the_target(estimand):
    options = {"kernel": "linear", "estimand": estimand, "sample_weights": "s"}
    fit = kbal(FORMULA, DATA, block_size=400, **options)
    blocks = [DATA.iloc[rows] for rows in blocks_of(fit)]
    separate = [kbal(FORMULA, block, **options) for block in blocks]
    targets = [block[(block.treat == 1) | (estimand == "ATE")] for block in blocks]

    shares = np.array([target.s.sum() for target in targets])
    shares /= shares.sum()
    assert fit.effect == pytest.approx(shares @ [each.effect for each in separate])
    variances = [each.bse.iloc[0] ** 2 for each in separate]
    assert fit.bse.iloc[0] ** 2 == pytest.approx(shares**2 @ variances)

    masses = np.array([target.groupby("region").s.sum() for target in targets])
    means = np.array([each.means("event", by="region").params for each in separate])
    pooled = np.sum(masses[..., None] * means.reshape(3, 3, 2), axis=0)
    ratios = fit.estimate("event", contrast="ratio", by="region").params
    np.testing.assert_allclose(ratios, pooled[:, 1] / pooled[:, 0])


def test_a_target_table_that_all_blocks_share_counts_once():
    options = {"kernel": "linear", "target": TARGET}
    ordinary = kbal(FORMULA, DATA, **options)
    fit = kbal(FORMULA, DATA, block_size=300, **options)
    # The target causes more than half of the variance, so counting it in each of the
    # four blocks would make the standard error at least 20% too small.
    assert (
        ordinary.estimate(cov_type="conditional").bse.iloc[0]
        < 0.75 * ordinary.bse.iloc[0]
    )
    assert fit.bse.iloc[0] == pytest.approx(ordinary.bse.iloc[0], rel=0.08)
    assert fit.balance().mean_target["x"] == pytest.approx(TARGET.x.mean())
    assert fit.table_one().iloc[0, 0] == str(len(TARGET))


@pytest.mark.parametrize(("signs", "expected"), [((1, 1), 0.5 + 9), ((1, -1), 0.5)])
def test_a_common_bias_does_not_shrink_but_noise_does(signs, expected):
    blocks = [
        BlockErrors(
            covariance=np.eye(1),
            target_influences=np.empty((0, 1)),
            target_sampling=Sampling(),
            allowances={"bias": np.array([[3.0 * sign]])},
            df=np.array([np.inf]),
            description=[],
        )
        for sign in signs
    ]
    covariance, _ = pooled_errors(blocks, [0.5 * np.eye(1)] * 2)
    assert covariance.item() == pytest.approx(expected)


def test_the_weights_reproduce_the_effect_and_the_balance_tables():
    table = weighted()
    pd.testing.assert_frame_equal(table.drop(columns="weight"), DATA)
    np.testing.assert_allclose(table.groupby("treat").weight.mean(), 1)
    given = from_weights(FORMULA, table, "weight", estimand="ATT")
    assert fitted().effect == pytest.approx(given.effect)
    pd.testing.assert_series_equal(fitted().ess, given.ess)
    # The rare level "aa" and the terms that it defines are absent from some blocks.
    extra = "kind + kind:other + center(other) + I(z > z.median())"
    for ask in (
        lambda fit: fit.balance(extra),
        lambda fit: fit.balance(by="arm"),
        lambda fit: fit.table_one(extra="kind + s", medians="skewed"),
    ):
        pd.testing.assert_frame_equal(
            ask(fitted()), ask(given), atol=1e-9, check_like=True
        )


def test_a_covariate_that_is_constant_in_some_blocks_is_in_the_balance_table():
    data = DATA.assign(rare=(DATA.index == DATA.query("treat == 0").index[0]) * 1.0)
    with pytest.warns(DataWarning, match="In 2 of 3 blocks: Dropped .* constant"):
        fit = kbal("y ~ treat | x + rare", data, ridge=1, block_size=400)
    assert fit.balance().mean_control["rare"] == pytest.approx(
        1 / (data.treat == 0).sum()
    )


def test_a_large_table_has_exact_moments_and_nearly_exact_distances(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_VALUES", 0)
    monkeypatch.setattr(balance, "_FEWEST_VALUES", 250)
    extra = "np.exp(3 * other) + np.maximum(other, 0)"
    actual = fitted().balance(extra)
    expected = from_weights(FORMULA, weighted(), "weight", estimand="ATT").balance(
        extra
    )
    distances = ["ks_before", "ks_after"]
    pd.testing.assert_frame_equal(
        actual.drop(columns=distances), expected.drop(columns=distances), atol=1e-9
    )
    assert 0 < (actual[distances] - expected[distances]).abs().max().max() < 0.02


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_wls_is_the_regression_on_the_whole_table(cov_type):
    formula = "y ~ treat * center(x) + kind + C(region, Sum) + bs(other, df=4)"
    table = weighted()
    expected = smf.wls(formula, table, weights=table.weight).fit(cov_type=cov_type)
    assert_same_estimates(fitted().wls(formula, cov_type), expected)


@pytest.mark.parametrize(
    ("formula", "family", "more"),
    [
        ("event ~ treat + pd.qcut(other, 3)", sm.families.Binomial(), {}),
        ("count ~ treat + I(x > x.mean())", sm.families.Poisson(), {"exposure": "s"}),
    ],
)
def test_glm_is_the_regression_on_the_whole_table(formula, family, more):
    table = weighted()
    columns = {name: table[column] for name, column in more.items()}
    model = smf.glm(formula, table, family=family, var_weights=table.weight, **columns)
    expected = model.fit(cov_type="HC0", tol=1e-12)
    actual = fitted().glm(formula, family, **more)
    np.testing.assert_allclose(actual.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(actual.bse, expected.bse, rtol=1e-6)


def test_a_regression_counts_the_rows_that_it_loses_in_all_blocks():
    fit = kbal(FORMULA, DATA.assign(other=DATA.other.mask(DATA.index < 50)), **FAST)
    with pytest.warns(DataWarning, match=r"loses 50 rows .* \(other: 50\)"):
        regression = fit.wls("other ~ treat")
    assert regression.nobs == N - 50
    assert re.search("Rows without a value: +50", str(regression.summary()))


def test_rare_levels_in_different_blocks_keep_their_declared_order():
    first, second, _ = blocks_of(fitted())
    grade = pd.Series(np.where(DATA.other > 0, "mid", "top"))
    grade[first[:5]] = "low"
    grade[second[:5]] = "base"
    grade = pd.Categorical(grade, ["low", "base", "mid", "top"], ordered=True)
    fit = kbal(FORMULA, DATA.assign(grade=grade), **FAST)
    table = weighted().assign(grade=grade)
    expected = smf.wls("y ~ C(grade, Poly)", table, weights=table.weight).fit(
        "pinv", "HC2"
    )
    assert_same_estimates(fit.wls("y ~ C(grade, Poly)"), expected)


def test_linearized_errors_of_several_blocks_are_near_those_of_one_fit():
    ordinary = kbal(FORMULA, DATA, kernel="linear")
    for ask in (
        lambda fit: fit.wls("y ~ treat + other", "linearized"),
        lambda fit: fit.glm("event ~ treat", "binomial", "linearized"),
    ):
        np.testing.assert_allclose(ask(fitted()).bse, ask(ordinary).bse, rtol=0.1)


def test_small_subgroups_do_not_lose_variance_in_each_block():
    options = {"kernel": "linear", "estimand": "ATE"}
    data = DATA.assign(part=-1)
    # Each of 12 subgroups has only 3 rows of each arm in each of the 6 blocks.
    for rows in blocks_of(kbal("treat ~ z", data, block_size=200, **options)):
        rank = data.iloc[rows].groupby("treat").cumcount()
        data.loc[rows, "part"] = np.minimum(rank // 3, 12)
    errors = [
        kbal("treat ~ z", data, block_size=size, **options)
        .estimate("other", by="part")
        .bse[:12]
        for size in (200, None)
    ]
    assert errors[0].mean() == pytest.approx(errors[1].mean(), rel=0.08)


@pytest.mark.parametrize(
    "term",
    [
        "I(site.isin(count))",
        "np.isin(site, count)",
        "I(x / np.sqrt(x @ x))",
        "I(x.rank())",
    ],
)
def test_a_term_that_only_looks_row_wise_uses_the_whole_table(term):
    data = DATA.assign(count=DATA.index // 20)
    actual = kbal(FORMULA, data, **FAST).balance(term).iloc[-1]
    expected = kbal(FORMULA, data, kernel="linear").balance(term).iloc[-1]
    assert actual.mean_control == pytest.approx(expected.mean_control)


def test_separation_is_found_although_a_block_has_no_events():
    has_event = DATA.index.isin(blocks_of(fitted())[0]) & (DATA.region != "west")
    fit = kbal(FORMULA, DATA.assign(event=DATA.event * has_event), **FAST)
    with pytest.raises(DataError, match=r"separation.*region\[T.west\]"):
        fit.glm("event ~ treat + region", "binomial")


def test_separation_in_the_whole_table_is_an_error():
    with pytest.raises(DataError, match="separation.*I\\(y > 1.5\\)"):
        fitted().glm("event ~ treat + I(y > 1.5):I(z > 1)", "binomial")


def test_clusters_stay_whole():
    fit = kbal(FORMULA, dd.from_pandas(DATA, npartitions=5), cluster="site", **FAST)
    sites = [set(DATA.site.iloc[rows]) for rows in blocks_of(fit)]
    assert sum(map(len, sites)) == DATA.site.nunique()
    table = fit.with_weights().compute()
    model = smf.wls("y ~ treat + x", table, weights=table.weight)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": table.site})
    assert_same_estimates(fit.wls("y ~ treat + x"), expected)
    assert f"({DATA.site.nunique()} clusters)" in fit.methods()


@pytest.mark.parametrize(
    "table",
    [
        lambda: dd.from_pandas(DATA, npartitions=7),
        lambda: dd.from_pandas(DATA, npartitions=2).astype({"region": "category"}),
        lambda: dd.from_pandas(DATA, 4).repartition(partition_size="20kB"),
        lambda: pl.from_pandas(DATA).lazy(),
        lambda: DATA.set_axis(np.arange(N) // 2),
    ],
)
def test_one_seed_gives_one_answer_for_any_partitions(table):
    with dask.config.set(scheduler="synchronous"):
        fit = kbal(FORMULA, table(), **FAST)
    assert fit.effect == fitted().effect
    assert fit.estimate("count").params.equals(fitted().estimate("count").params)
    np.testing.assert_array_equal(
        fit.with_weights().weight.compute(), weighted().weight
    )


def test_a_sorted_table_and_another_seed_differ_only_by_chance():
    by_treatment = dd.from_pandas(DATA.sort_values("treat", ignore_index=True), 2)
    for fit in (
        kbal(FORMULA, by_treatment, **FAST),
        kbal(FORMULA, DATA, seed=1, **FAST),
    ):
        assert 0 < abs(fit.effect - fitted().effect) < 0.3 * fitted().bse.iloc[0]


def test_rows_keep_their_weights_if_their_order_changes_between_reads():
    rng = np.random.default_rng(0)
    table = dd.from_pandas(DATA, npartitions=3)
    unstable = table.map_partitions(
        lambda part: part.iloc[rng.permutation(len(part))], meta=table
    )
    fit = kbal(FORMULA, unstable, **FAST)
    given = from_weights(
        FORMULA, fit.with_weights().compute(), "weight", estimand="ATT"
    )
    assert fit.effect == pytest.approx(given.effect)
    assert fit.estimate("count").params.item() == pytest.approx(
        given.estimate("count").params.item()
    )


def test_parquet_is_read_only_in_the_columns_in_use_and_must_not_change(
    tmp_path, monkeypatch
):
    from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine

    DATA.to_parquet(tmp_path / "table.parquet")
    read = set()
    original = ArrowDatasetEngine.read_partition.__func__

    def recording(*arguments, **keywords):
        partition = original(*arguments, **keywords)
        read.update(partition.columns)
        return partition

    monkeypatch.setattr(ArrowDatasetEngine, "read_partition", classmethod(recording))
    fit = kbal(FORMULA, dd.read_parquet(tmp_path / "table.parquet"), **FAST)
    assert read == {"y", "treat", "x", "z", "region"}
    fit.estimate("count")
    assert read == {"y", "treat", "x", "z", "region", "count"}
    DATA.assign(x=DATA.x + 1).to_parquet(tmp_path / "table.parquet")
    with pytest.raises(DataError, match="same rows"):
        fit.estimate("count")


def test_a_cluster_gives_the_same_result_after_it_loses_a_worker():
    settings = {"dashboard_address": None, "host": "127.0.0.1"}
    with Client(n_workers=2, threads_per_worker=1, **settings) as client:
        fit = kbal(FORMULA, dd.from_pandas(DATA, npartitions=4), **FAST)
        assert fit.effect == fitted().effect
        holder = next(iter(client.who_has(fit._blocks.pickles).values()))[0]
        psutil.Process(client.run(os.getpid)[holder]).kill()
        assert fit.estimate("count").bse.equals(fitted().estimate("count").bse)
    assert str(fit.summary()) == str(fitted().summary())
    with pytest.raises(KbalError, match="client .* has been closed"):
        fit.estimate()


def test_an_error_in_the_data_gets_no_advice_on_the_size_of_blocks():
    with pytest.raises(DataError, match="infinite") as error:
        kbal(FORMULA, DATA.assign(x=DATA.x.mask(DATA.index == 3, np.inf)), **FAST)
    assert "block_size" not in str(error.value)


def test_terms_that_depend_on_other_rows_are_computed_on_the_whole_table():
    def standardized(values):
        return (values - values.mean()) / values.std()

    cutoff = 0.2  # noqa: F841 (the formula uses this variable)
    data = DATA.assign(z=DATA.z.mask(DATA.index % 50 == 0))
    formula = (
        "scale(y) ~ I(other > other.median() + cutoff) | bs(x, df=4) + "
        "standardized(s) + z"
    )
    options = {"kernel": "linear", "missing": "indicator"}
    fit = kbal(formula, data, block_size=400, **options)
    ordinary = kbal(formula, data, **options)
    before = ["mean_treated", "mean_control", "smd_before", "ks_before"]
    pd.testing.assert_frame_equal(fit.balance()[before], ordinary.balance()[before])
    assert fit.effect == pytest.approx(ordinary.effect, abs=0.3 * ordinary.bse.iloc[0])
    assert fit.wls().params.iloc[1] == pytest.approx(fit.effect)


def test_each_warning_appears_once_with_its_number_of_blocks():
    data = DATA.assign(x=DATA.x.mask(DATA.index % 40 == 0), z=DATA.z.astype(str))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = kbal(FORMULA, data, **FAST)
    ours = [each for each in caught if each.category is DataWarning]
    assert [str(each.message)[:16] for each in ours] == ["In 3 of 3 blocks"] * 2
    assert {each.filename for each in ours} == {__file__}
    assert "together: Dropped 30 of 1,200 rows with missing values (x: 30)" in str(
        fit.summary()
    ).replace("\n   ", "")
    assert fit.nobs == N - 30
    assert (
        fit.with_weights()
        .weight.compute()
        .isna()
        .equals(data.x.isna().rename("weight"))
    )
    assert "we excluded 30 because of missing values" in fit.methods()


def test_few_events_are_judged_in_the_whole_table():
    data = DATA.assign(none=DATA.event * (1 - DATA.treat))
    fit = kbal(FORMULA, data, **FAST)
    ordinary = kbal(FORMULA, data, kernel="linear")
    # The outcome has few events in a block, but enough events in the whole table.
    first_block = kbal(FORMULA, data.iloc[blocks_of(fit)[0]], kernel="linear")
    with pytest.warns(InferenceWarning, match="few events"):
        first_block.estimate("I(other > 1.5)", cov_type="HC2")
    assert "few events" not in str(
        fit.estimate("I(other > 1.5)", cov_type="HC2").summary()
    )
    assert "few events" not in str(fit.wls("I(other > 1.5) ~ treat").summary())
    with ignoring(InferenceWarning, "no standard error"):
        limits = [
            each.estimate("none", contrast="ratio").conf_int()
            for each in (fit, ordinary)
        ]
    np.testing.assert_allclose(*limits, rtol=0.05)
    with pytest.warns(InferenceWarning, match="^A group has few events"):
        fit.estimate("none", cov_type="HC2")


def test_a_subgroup_is_estimated_from_the_blocks_that_have_it():
    in_first_block = DATA.index.isin(blocks_of(fitted())[0][:100])
    fit = kbal(FORMULA, DATA.assign(part=in_first_block), **FAST)
    rows = weighted()[in_first_block]
    expected = smf.wls("y ~ treat", rows, weights=rows.weight).fit().params["treat"]
    assert fit.estimate(by="part").params["y, part=True"] == pytest.approx(expected)


def test_a_block_that_cannot_be_analysed_is_an_error():
    with pytest.raises(
        DataError, match="In block . of 3.*kind=aa.*increase block_size="
    ):
        kbal(
            FORMULA, DATA.assign(treat=DATA.treat.mask(DATA.index < 2, 1)), **FAST
        ).estimate(by="kind")
    few_treated = DATA.assign(treat=(DATA.index < 3) * 1)
    with pytest.raises(KbalError, match="In block . of 3.*increase block_size="):
        kbal(FORMULA, few_treated, **FAST)
    rare_arm = DATA.assign(
        arm=DATA.arm.mask(DATA.index.isin(blocks_of(fitted())[1][:40]), "d")
    )
    with pytest.raises(DataError, match="levels 'a', 'b', 'c' in block 1"):
        kbal("y ~ arm | x", rare_arm, estimand="ATE", **FAST)
    with pytest.raises(DataError, match="No row has the level 'd' .* has 40 rows"):
        kbal(
            "y ~ arm | x", rare_arm.replace({"arm": {"c": "b"}}), estimand="ATE", **FAST
        )


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"trimratio": 2}, "trimratio="),
        ({"max_weight": 5}, "max_weight="),
        ({"cov_type": "bootstrap"}, "cov_type='bootstrap'"),
        ({"cov_type": "nonrobust"}, "cov_type='nonrobust'"),
        ({"cluster": ["site", "region"]}, "cluster="),
        ({"cov_type": "cluster", "cov_kwds": {"groups": DATA.site}}, "cluster="),
        ({"sample_weights": DATA.s}, "sample_weights="),
        ({"by": DATA.arm.tolist()}, "by="),
        ({"target": TARGET, "missing": "indicator"}, "missing='indicator'"),
        ({"target": TARGET, "exact": "center(x)"}, r"center\(x\)"),
        ({"block_size": 0.5}, "block_size="),
    ],
)
def test_options_that_blocks_cannot_honour_are_refused_by_name(options, name):
    with pytest.raises(OptionError, match=name):
        kbal(FORMULA, DATA, **FAST | options)


@pytest.mark.parametrize(
    ("ask", "name"),
    [
        (lambda fit: fit.estimate(along="x"), "along="),
        (lambda fit: fit.estimate(each="region"), "each="),
        (lambda fit: fit.estimate(cluster="site"), "cluster="),
        (lambda fit: fit.means(cov_type="bootstrap"), "bootstrap"),
        (lambda fit: fit.wls(use_t=True), "use_t"),
        (lambda fit: fit.wls("y ~ center(treat)"), "center"),
        (lambda fit: fit.wls().predict, "predict"),
        (lambda fit: fit.estimate("I(y * DATA.s)"), "'DATA' is not a column"),
        (lambda fit: fit.with_weights("x"), "name='x'"),
        (lambda fit: fit.bootstrap(), "bootstrap"),
        (lambda fit: fit.plot_weights(), "plot_weights"),
        (lambda fit: kbalstats.combine(a=fit, b=fit), "block_size="),
        (lambda _: KernelBalance.from_formula(FORMULA, DATA, block_size=9), "only in"),
    ],
)
def test_analyses_that_blocks_cannot_do_are_refused_by_name(ask, name):
    with pytest.raises(KbalError, match=name):
        ask(fitted())


def test_every_other_attribute_of_an_ordinary_fit_is_refused_by_name():
    names = set(dir(KernelBalanceResults)) - set(dir(BlockResults))
    public = [name for name in names if not name.startswith("_")]
    assert {"weights", "quantiles", "survival"} <= set(public)
    for name in public:
        with pytest.raises(
            KbalError, match=f"'{name}' is not available .* block_size="
        ):
            getattr(fitted(), name)


def test_weights_without_an_outcome_and_three_arms():
    fit = kbal("arm ~ x + z", DATA, estimand="ATE", **FAST)
    with pytest.raises(kbalstats.NoOutcomeError, match="without an outcome"):
        _ = fit.effect
    assert "No. Arms" in str(fit.summary())
    given = from_weights("y ~ arm", fit.with_weights().compute(), "weight")
    np.testing.assert_allclose(fit.estimate("y").params, given.params)


def test_the_outputs_say_that_the_fit_was_made_in_blocks(tmp_path, capsys):
    fit = kbal(FORMULA, DATA, progress=True, **FAST)
    assert "Fitting blocks: 100%" in capsys.readouterr().err
    assert "Fitted in Blocks" in str(fit.summary())
    assert "divided at random into 3 blocks" in fit.methods()
    included = [fit.glm("event ~ treat", "binomial"), fit.means(by="region")]
    fit.report(tmp_path / "report.html", included)
    page = (tmp_path / "report.html").read_text()
    assert "Odds ratio" in page
    assert "estimating equations of all the blocks" in page


def test_the_outputs_say_that_pooling_does_not_reduce_a_common_bias():
    def notes(fit):
        return " ".join(str(fit.summary()).split())

    caveat = "but not a bias that they have in common"
    assert caveat in notes(fitted())
    assert caveat not in notes(kbal(FORMULA, DATA, **FAST | {"block_size": len(DATA)}))


def test_a_saved_fit_has_its_tables_but_not_its_blocks():
    file = io.BytesIO()
    fitted().save(file)
    loaded = kbalstats.load(io.BytesIO(file.getvalue()))
    assert loaded.methods() == fitted().methods()
    pd.testing.assert_frame_equal(loaded.balance(), fitted().balance())
    with pytest.raises(KbalError, match="saved fit with block_size="):
        loaded.with_weights()


@pytest.mark.parametrize(
    "table",
    [pd.DataFrame, lambda d: dd.from_pandas(d, 2), lambda d: pl.from_pandas(d).lazy()],
)
def test_the_error_for_a_table_that_is_too_large_names_block_size(table, monkeypatch):
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 1000.0)
    with pytest.raises(SizeError, match="block_size="):
        kbal(FORMULA, table(DATA), method="guided")


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        ([["low", "high"], ["low", "middle", "high"]], ["low", "middle", "high"]),
        ([[10, 30], [2, 30]], [2, 10, 30]),
        ([["b", "a"], ["a", "b", "c"]], ["a", "b", "c"]),
    ],
)
def test_levels_are_merged_in_their_order(lists, expected):
    assert merged_order(lists) == expected
