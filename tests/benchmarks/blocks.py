"""Measure the memory, the speed, the accuracy and the recovery of fits in blocks.

python tests/benchmarks/blocks.py scale FOLDER [--rows 2000000 20000000]
python tests/benchmarks/blocks.py recovery FOLDER
python tests/benchmarks/blocks.py agreement [designs]
python tests/benchmarks/blocks.py coverage [--draws 200] [--method guided] [designs]

FOLDER receives the Parquet files and the data that the workers move to disk. It needs
about 1 GB for each million rows. The designs are those of designs.py.
"""

import argparse
import os
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client
from scipy.special import expit

from kbalstats import KbalWarning, kbal

import designs

COVARIATES = [f"x{number}" for number in range(1, 11)]
FORMULA = f"y ~ treat | {' + '.join(COVARIATES)}"
BLOCK_SIZE = 250_000
FILE_ROWS = 500_000


def ten_covariates(n, seed):
    """Simulate ten continuous covariates, a curved outcome and an effect of 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((10, n))
    log_odds = 0.5 * x[0] - 0.3 * x[1] ** 2 + 0.3 * x[2] * x[3] - 0.5
    treat = (rng.random(n) < expit(log_odds)).astype(int)
    mean = x[0] + 0.5 * x[1] ** 2 + np.sin(x[4]) + 0.5 * x[2] * x[3]
    outcome = mean + treat + rng.standard_normal(n)
    data = pd.DataFrame(dict(zip(COVARIATES, x, strict=True)))
    return data.assign(treat=treat, y=outcome), FORMULA, 1.0


DESIGNS = designs.TUNING | designs.HELD_OUT | designs.HARD
DESIGNS["ten_covariates"] = ten_covariates


def in_new_process(function, *arguments):
    """Call a function in a new process, so that its memory is not the caller's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_table(folder, n_rows):
    folder.mkdir()
    for number in range(n_rows // FILE_ROWS):
        data, _, _ = ten_covariates(FILE_ROWS, seed=number)
        data.to_parquet(folder / f"part.{number:03}.parquet", index=False)


def seconds_in_memory():
    """Time an ordinary fit of a million rows, with its summary and balance table."""
    data, formula, _ = ten_covariates(1_000_000, seed=0)
    start = time.perf_counter()
    fit = kbal(formula, data, method="guided")
    fit.summary()
    fit.balance()
    return time.perf_counter() - start


@contextmanager
def cluster(folder):
    """Start two worker processes with one thread and 4 GB each."""
    with Client(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="4GB",
        local_directory=folder,
        host="127.0.0.1",
        dashboard_address=None,
    ) as client:
        yield client


@contextmanager
def peak_memory(process_ids):
    """Record the largest resident memory of each process, in GB."""
    processes = [psutil.Process(each) for each in process_ids]
    peaks = np.zeros(len(processes))
    finished = threading.Event()

    def watch():
        while not finished.wait(0.05):
            sizes = [process.memory_info().rss / 1e9 for process in processes]
            np.maximum(peaks, sizes, out=peaks)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        finished.set()
        watcher.join()


def scale(arguments):
    """Time the whole task on each number of rows, beside one fit in memory."""
    reference = in_new_process(seconds_in_memory)
    print(f"One fit of a million rows in memory: {reference:.0f} s")
    for n_rows in arguments.rows:
        with tempfile.TemporaryDirectory(dir=arguments.items[0]) as name:
            folder = Path(name)
            in_new_process(write_table, folder / "table", n_rows)
            with cluster(folder) as client:
                workers = list(client.run(os.getpid).values())
                with peak_memory([os.getpid(), *workers]) as peaks:
                    start = time.perf_counter()
                    table = dd.read_parquet(folder / "table")
                    fit = kbal(FORMULA, table, method="guided", block_size=BLOCK_SIZE)
                    fit.summary()
                    fit.balance()
                    fit.with_weights().to_parquet(folder / "weighted")
                    seconds = time.perf_counter() - start
                assert list(client.run(os.getpid).values()) == workers, "A worker died."
            per_million = seconds / n_rows * 1e6
            print(
                f"{n_rows:,} rows: {seconds:.0f} s, {per_million:.1f} s for a million "
                f"rows ({per_million / reference:.2f} times the fit in memory). Peak "
                f"GB: caller {peaks[0]:.2f}, workers {peaks[1]:.2f} and "
                f"{peaks[2]:.2f}. Effect {fit.effect:.5f} ({fit.bse.iloc[0]:.5f}).",
                flush=True,
            )


def recovery(arguments):
    """End one worker at several moments of a fit, and compare the results."""

    def analyse():
        table = dd.read_parquet(folder / "table")
        fit = kbal(FORMULA, table, method="guided", block_size=100_000)
        weights = fit.with_weights().weight.compute().to_numpy()
        return fit.effect, fit.bse.iloc[0], weights

    with tempfile.TemporaryDirectory(dir=arguments.items[0]) as name:
        folder = Path(name)
        write_table(folder / "table", 1_000_000)
        with cluster(folder):
            start = time.perf_counter()
            *expected, expected_weights = analyse()
            seconds = time.perf_counter() - start
        for fraction in (0.05, 0.4, 0.7):
            with cluster(folder) as client:
                worker = psutil.Process(min(client.run(os.getpid).values()))
                threading.Timer(fraction * seconds, worker.kill).start()
                *actual, weights = analyse()
                assert not worker.is_running(), "The fit ended before the worker did."
            is_same = actual == expected and (weights == expected_weights).all()
            print(f"Worker ended after {fraction:.0%}: identical is {is_same}")


def agreement(arguments):
    """Compare four blocks of a million rows with one fit of all the rows."""
    for name in arguments.items or ["ten_covariates"]:
        data, formula, _ = DESIGNS[name](1_000_000, arguments.first_seed)
        one = kbal(formula, data, method=arguments.method)
        four = kbal(formula, data, method=arguments.method, block_size=BLOCK_SIZE)
        error = one.bse.iloc[0]
        print(
            f"{name}: one fit {one.effect:.5f} ({error:.5f}), four blocks "
            f"{four.effect:.5f} ({four.bse.iloc[0]:.5f}). The difference is "
            f"{abs(four.effect - one.effect) / error:.2f} standard errors, and the "
            f"ratio of the standard errors is {four.bse.iloc[0] / error:.3f}.",
            flush=True,
        )


def one_draw(arguments, seed, data, formula, truth):
    """Return the error, standard error and coverage of one fit in blocks."""
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", KbalWarning)
        options = {"method": arguments.method, "block_size": arguments.block_size}
        fit = kbal(formula, data, seed=seed, **options)
    low, high = fit.conf_int().iloc[0]
    return fit.effect - truth, fit.bse.iloc[0], low <= truth <= high


def coverage(arguments):
    """Fit 20,000 rows many times, in ten blocks unless --block-size is given."""
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    for name in arguments.items or ["ten_covariates"]:
        fit = joblib.delayed(one_draw)
        draws = (fit(arguments, s, *DESIGNS[name](20_000, s)) for s in seeds)
        errors, standard_errors, covered = np.transpose(joblib.Parallel(-1)(draws))
        spread = errors.std(ddof=1)
        print(
            f"{name}: coverage {covered.mean():.1%}, bias {errors.mean() / spread:.2f} "
            "standard deviations, standard error "
            f"{standard_errors.mean() / spread:.2f} standard deviations.",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = {task.__name__: task for task in (scale, recovery, agreement, coverage)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("items", nargs="*", help="the folder, or the designs")
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 20_000_000])
    parser.add_argument("--method", default="guided")
    parser.add_argument("--block-size", type=int, default=2_000, help="for coverage")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_intermixed_args()
    tasks[arguments.task](arguments)
