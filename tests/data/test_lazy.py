"""Test that the columns of a lazy table are read only when they are needed."""

import io

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import kbalstats
from kbalstats import DataError, DataWarning, kbal

from support import lalonde_614

DATA = lalonde_614()
FORMULA = "re78 ~ treat | age + educ"
ORDINARY = kbal(FORMULA, DATA, kernel="linear")


def watched(data, name):
    """Return a LazyFrame, and a list that grows when the column `name` is computed."""
    calls = []

    def record(column):
        calls.append(len(column))
        return column

    column = pl.col(name).map_batches(record, return_dtype=pl.Float64)
    return pl.from_pandas(data).lazy().with_columns(column), calls


def test_a_column_is_read_once_when_a_follow_up_names_it():
    table, calls = watched(DATA.assign(age=DATA.age.mask(DATA.index == 5)), "re75")
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        fit = kbal(FORMULA, table, kernel="linear")
    fit.summary()
    fit.table_one()
    fit.wls("re78 ~ treat + married")
    fit.bootstrap(3)
    kbalstats.combine(a=fit.estimate(), b=fit.estimate("re74"))
    fit.save(io.BytesIO(), remove_data=True)
    assert not calls
    fit.estimate("re75")
    fit.balance("re75")
    assert len(calls) == 1


@pytest.mark.parametrize("order", ["", "order by random()"])
def test_a_duckdb_relation_gives_the_ordinary_results_in_any_order(order):
    connection = duckdb.connect()
    connection.register("men", DATA)
    # The last column fails if it is ever computed.
    query = f"select *, cast(race as integer) as broken from men {order}"
    fit = kbal(FORMULA, connection.sql(query), kernel="linear")
    for ask in (lambda f: f.estimate("re74 + re75"), lambda f: f.estimate(by="race")):
        np.testing.assert_allclose(ask(fit).params, ask(ORDINARY).params)
    with pytest.raises(DataError, match="failed while it read 'broken'"):
        fit.estimate("broken")


def test_a_file_that_changed_is_an_error_but_a_saved_fit_has_every_column(tmp_path):
    DATA.to_parquet(tmp_path / "men.parquet")
    fits = [
        kbal(FORMULA, pl.scan_parquet(tmp_path / "men.parquet"), kernel="linear")
        for _ in range(2)
    ]
    fits[0].save(tmp_path / "fit.pickle")
    DATA.assign(age=DATA.age + 1).to_parquet(tmp_path / "men.parquet")
    with pytest.raises(DataError, match="returns other rows"):
        fits[1].estimate("re75")
    loaded = kbalstats.load(tmp_path / "fit.pickle")
    assert loaded.estimate("re75").params.equals(ORDINARY.estimate("re75").params)


def test_a_query_that_draws_a_random_sample_is_loaded_whole():
    connection = duckdb.connect()
    connection.register("men", DATA.assign(copy=DATA.re78))
    sample = connection.sql("select * from men using sample 80% (bernoulli)")
    fit = kbal(FORMULA, sample, kernel="linear", cluster="age")
    assert fit.estimate("copy").params.item() == pytest.approx(fit.effect)


def test_a_stream_that_can_be_read_only_once_can_be_fitted():
    stream = duckdb.connect().from_arrow(pa.table(DATA).to_reader())
    assert kbal(FORMULA, stream, kernel="linear").effect == ORDINARY.effect


def test_rows_that_differ_only_in_their_last_digits_are_not_confused():
    connection = duckdb.connect()
    data = DATA.assign(time=1.7e9 + DATA.age)
    connection.register("men", data)
    table = connection.sql("select * from men order by random()")
    fits = [kbal("treat ~ time", each, kernel="linear") for each in (table, data)]
    np.testing.assert_allclose(
        *(fit.estimate("age + re78").params for fit in fits), atol=1e-4
    )


def test_a_sum_may_differ_in_its_last_digits_between_reads():
    rng = np.random.default_rng(0)
    noisy = (
        pl.col("age")
        .cast(float)
        .map_batches(
            lambda column: column * (1 + 1e-14 * rng.random()), return_dtype=pl.Float64
        )
    )
    table, calls = watched(DATA, "re74")
    fit = kbal(FORMULA, table.with_columns(noisy), kernel="linear")
    np.testing.assert_allclose(
        fit.estimate("re75").params, ORDINARY.estimate("re75").params
    )
    assert not calls
