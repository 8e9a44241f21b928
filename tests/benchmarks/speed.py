"""Time and memory of each target, against the plain dense recipe in the same run.

python tests/benchmarks/speed.py [--rscript PATH] [case ...]

Each case runs in a process of its own, whose peak memory is reported. The dense recipe
is timed before and after it, and the mean of the two is that case's unit. With the
path of an Rscript that has the kbal package, R is timed too. Needs Linux or macOS.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from kbalstats import ApproximationWarning, datasets, kbal

sys.path.insert(0, str(Path(__file__).parent.parent))
import dense

LALONDE = "re78 ~ treat | ."


def timed(work, repeats=1):
    """Return the result, the median of the seconds, and the peak memory in GB."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        result,
        statistics.median(seconds),
        peak / 1e9 * (1 if sys.platform == "darwin" else 1024),
    )


def dense_recipe():
    data = datasets.load_lalonde()
    (effect, *_), seconds, memory = timed(
        lambda: dense.att(data.re78, data.treat, data.iloc[:, 1:-1])
    )
    return seconds, memory, f"{effect:.2f}"


def lalonde(controls="psid", repeats=15):
    data = datasets.load_lalonde(controls)
    fit, *cost = timed(lambda: kbal(LALONDE, data), repeats)
    return *cost, f"{fit.effect:.2f}, r = {fit.n_components}"


def radial(n, repeats):
    data = datasets.make_radial(n).drop(columns="z")
    fit, *cost = timed(lambda: kbal("y ~ treat | .", data), repeats)
    effects = [fit.effect, *(fit.model.fit(seed=seed).effect for seed in (1, 2))]
    spread = np.ptp(effects) / fit.bse.treat
    return (
        *cost,
        f"3 seeds within {spread:.3f} SE, r = {fit.n_components}, rank "
        f"{fit.approximation_rank}",
    )


def factors(n=1_000_000, cells=5000, levels=(2, 2, 3, 3, 4, 4, 5, 6)):
    rng = np.random.default_rng(0)
    chosen = rng.choice(np.prod(levels), cells, replace=False)
    codes = np.unravel_index(chosen[rng.integers(cells, size=n)], levels)
    data = pd.DataFrame({f"f{i}": pd.Categorical(c) for i, c in enumerate(codes)})
    score = 0.5 * codes[0] + 0.2 * codes[2] * codes[4] - 0.1 * codes[7]
    data = data.assign(
        treat=rng.random(n) < expit(score - 1), y=score + rng.standard_normal(n)
    )
    fit, *cost = timed(lambda: kbal("y ~ treat | .", data), 3)
    return (
        *cost,
        f"approximation error {fit.approximation_error:g}, r = {fit.n_components}",
    )


def bootstrap():
    from joblib.externals.loky import get_reusable_executor

    fit = kbal(LALONDE, datasets.load_lalonde())
    found, *cost = timed(lambda: fit.bootstrap(500, seed=1, n_jobs=2))
    get_reusable_executor().shutdown()
    return *cost, f"SE {found.bse.treat:.0f}, {found.n_failed} failed"


def wide():
    data = datasets.make_radial(20_000, n_covariates=50).drop(columns="z")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        fit, *cost = timed(lambda: kbal("y ~ treat | .", data))
    route = (
        "exact kernel"
        if fit.approximation_rank is None
        else f"rank {fit.approximation_rank}"
    )
    return *cost, f"{route}, r = {fit.n_components}, {len(caught)} warnings"


def r_kbal(rscript):
    """The same problem in R, whose b is twice ours."""
    program = """
        d <- read.csv(commandArgs(TRUE)[1])
        cat(system.time(kbal::kbal(allx = as.matrix(d[2:11]), treatment = d$treat,
                                   b = 20, printprogress = FALSE))[["elapsed"]])
    """
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "time.R"), Path(folder, "lalonde.csv")
        script.write_text(program)
        datasets.load_lalonde().to_csv(table, index=False)
        return float(subprocess.check_output([rscript, script, table]).split()[-1])


# The work, and its targets: time in units of the dense recipe, and memory in GB.
CASES = {
    "lalonde": ((lalonde,), 1 / 25, None),
    "cps": ((lalonde, "cps", 3), 0.5, 0.7),
    "radial-100k": ((radial, 100_000, 3), 1, 1),
    "radial-1m": ((radial, 1_000_000, 1), 10, 6),
    "factors-1m": ((factors,), 1, 1),
    "bootstrap": ((bootstrap,), 5, None),
    "wide": ((wide,), None, 2),
}


def apart(*call):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(*call).result()


def against(value, target):
    verdict = (
        ""
        if target is None
        else f" ({'under' if value < target else 'MISSES'} {target:g})"
    )
    return f"{value:.3g}{verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--rscript")
    arguments = parser.parse_args()
    last, memory, effect = apart(dense_recipe)
    print(f"The dense recipe gives {effect} in {last:.1f} s and {memory:.2f} GB.\n")
    print("| case | seconds | dense, seconds | in dense units | GB | result |")
    print("|---|--:|--:|--:|--:|---|")
    times = {}
    for name in arguments.cases:
        call, time_target, memory_target = CASES[name]
        times[name], memory, result = apart(*call)
        first, last = last, apart(dense_recipe)[0]
        unit = (first + last) / 2
        ratio = against(times[name] / unit, time_target)
        cost = f"{ratio} | {against(memory, memory_target)}"
        print(
            f"| {name} | {times[name]:.3g} | {unit:.1f} | {cost} | {result} |",
            flush=True,
        )
    if {"radial-100k", "radial-1m"} <= set(times):
        growth = against(times["radial-1m"] / times["radial-100k"], 12)
        print(f"\nTen times the rows take {growth} times as long.")
    if arguments.rscript:
        theirs, ours = r_kbal(arguments.rscript), apart(lalonde)[0]
        print(
            f"\nR's kbal takes {theirs:.1f} s: {theirs / ours:.0f} times ours (target "
            "250)."
        )


if __name__ == "__main__":
    main()
