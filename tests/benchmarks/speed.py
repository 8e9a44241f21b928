"""Time and memory of each kind of work, against the plain dense recipe in the same run.

python tests/benchmarks/speed.py [--acic FOLDER] [--rscript PATH] [--figure PNG] [case]

Each case runs in a process of its own, whose peak memory is reported. The dense recipe
is timed between cases, and its median is the unit. FOLDER holds the ACIC 2016 data, as
for acic.py, and PATH is an Rscript that has kbal and WeightIt; cases that need either,
or DoubleML, are left out without it. --figure also draws time against N, and writes the
points beside the picture. Needs Linux or macOS.
"""

import argparse
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from kbalstats import KbalWarning, datasets, kbal, kdose, kpanel, kpop

import doses
import panels
import polls
from peers import double_ml, in_r

sys.path.insert(0, str(Path(__file__).parent.parent))
import dense

FORMULA = "y ~ treat | ."
SIZES = (250, 500, 1000, 2000, 4000, 10_000, 20_000, 20_001, 50_000, 100_000)
# R's times rise with the cube of N, so its curves end once they pass this many seconds.
PATIENCE = 5


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    result: str


def lalonde(controls="psid"):
    return datasets.load_lalonde(controls).rename(columns={"re78": "y"})


def radial(n, covariates=5):
    return datasets.make_radial(n, n_covariates=covariates).drop(columns="z")


def acic(folder):
    draws = np.load(folder / "draws.npz")
    covariates = pd.read_csv(folder / "covariates.csv")
    return covariates.assign(treat=draws["treat"][0], y=draws["y"][0].astype(float))


def factors(n=1_000_000, cells=5000, levels=(2, 2, 3, 3, 4, 4, 5, 6)):
    rng = np.random.default_rng(0)
    chosen = rng.choice(np.prod(levels), cells, replace=False)
    codes = np.unravel_index(chosen[rng.integers(cells, size=n)], levels)
    data = pd.DataFrame({f"f{i}": pd.Categorical(c) for i, c in enumerate(codes)})
    score = 0.5 * codes[0] + 0.2 * codes[2] * codes[4] - 0.1 * codes[7]
    return data.assign(
        treat=rng.random(n) < expit(score - 1), y=score + rng.standard_normal(n)
    )


def timed(work, enough=5.0):
    """Return the result, and the median time of as many runs as fit in `enough` s."""
    seconds = []
    while sum(seconds) + min(seconds, default=0) <= enough and len(seconds) < 15:
        result = None  # so that the last does not count toward the peak
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, statistics.median(seconds)


def peak():
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return used / 1e9 * (1 if sys.platform == "darwin" else 1024)


def dense_recipe():
    data = lalonde()
    covariates = data.drop(columns=["y", "treat"])
    (effect, *_), seconds = timed(lambda: dense.att(data.y, data.treat, covariates), 0)
    return Timing(seconds, peak(), f"{effect:.2f}")


def fit(make, enough=5.0, **options):
    warnings.simplefilter("ignore", KbalWarning)
    kbal(FORMULA, radial(200), **options)  # so that imports are not timed
    data = make()
    found, seconds = timed(lambda: kbal(FORMULA, data, **options), enough)
    setting = f"ridge {found.ridge}" if found.ridge else f"r = {found.n_components}"
    held = f"rank {found.approximation_rank}" if found.approximation_rank else "exact"
    return Timing(seconds, peak(), f"{found.effect:.6g}, {setting}, {held}")


def bootstrap():
    from joblib.externals.loky import get_reusable_executor

    first = kbal(FORMULA, lalonde())
    found, seconds = timed(lambda: first.bootstrap(500, seed=1, n_jobs=2), 0)
    get_reusable_executor().shutdown()
    return Timing(seconds, peak(), f"SE {found.bse.treat:.0f}, {found.n_failed} failed")


def outcomes(make, count=20):
    """The time of estimate() for many outcomes, and its ratio to that for one."""
    data, rng = make(), np.random.default_rng(0)
    formula = f"y ~ treat | {' + '.join(data.columns.drop(['y', 'treat']))}"
    noise = rng.normal(0, data.y.std(), (count, len(data)))
    data = data.assign(**{f"y{i}": data.y + noise[i] * i / 5 for i in range(count)})
    first, names = kbal(formula, data), [f"y{i}" for i in range(count)]
    first.estimate()
    one, many = (
        timed(partial(first.estimate, terms), 2)[1]
        for terms in (names[0], " + ".join(names))
    )
    return Timing(many, peak(), f"{against(many / one, 2)} times one outcome")


def beside_its_fit(n, most, work):
    """The time of some further work, and its ratio to that of the plain fit."""
    warnings.simplefilter("ignore", KbalWarning)
    data, rng = radial(n), np.random.default_rng(0)
    formula = f"y ~ treat | {' + '.join(data.columns.drop(['y', 'treat']))}"
    data = data.assign(
        taken=1 * (data.treat + rng.standard_normal(n) > 0.5),
        time=rng.exponential(np.exp(0.3 * data.x1)),
        cause=rng.integers(3, size=n),
    )
    fit = partial(kbal, formula, cov_type="linearized")
    first, plain = timed(lambda: fit(data), 0)
    seconds = timed(lambda: work(data, fit, first), 0)[1]
    return Timing(seconds, peak(), f"{against(seconds / plain, most)} fits")


def for_target(data, fit, first):
    return fit(data, target=data.iloc[::10].eval("x1 = 0.2 + 0.8 * x1")).bse


def for_lost(data, fit, first):
    return fit(data.assign(y=data.y.where(data.cause > 0)), missing="weight").bse


def compliers(data, fit, first):
    return first.late("taken").bse


def along(data, fit, first):
    return first.estimate(along="x1").bse


def competing(data, fit, first):
    return first.survival("time", "cause", cause=1).risk(1).bse


def censored(data, fit, first):
    return first.survival("time", "I(cause > 0)", censoring="x1 + x2").at(1).bse


def dose():
    data, _ = doses.draw(doses.nonlinear, 100_000, 0)
    curve, seconds = timed(lambda: kdose(doses.FORMULA, data).curve())
    error = (curve.params - doses.wave(curve.params.index)).abs().max()
    return Timing(seconds, peak(), f"largest error {error:.3f}")


def panel(**options):
    data = panels.factor_panel(0, 10_000, 10_000, (8, 10, 12, 14, 16), 20)
    found, seconds = timed(
        lambda: kpanel("y ~ treated", data, **panels.COLUMNS, **options)
    )
    return Timing(seconds, peak(), f"error {found.effect - panels.EFFECT:.3f}")


def survey():
    sample, population, truth = polls.large_poll()
    found, seconds = timed(lambda: kpop("y ~ .", sample, population))
    error = found.means().params.item() - truth
    return Timing(seconds, peak(), f"error {error:.3f}, r = {found.n_components}")


def peer(run, make):
    warnings.simplefilter("ignore")
    seconds, effect = run(make())
    return Timing(seconds, peak() if run is double_ml else np.nan, f"{effect:.6g}")


def cases(folder, rscript):
    """Return each case's work, and its targets in dense units and GB, by name."""
    wide, many = partial(radial, 20_000, 50), partial(radial, 250_000)
    found = {
        "lalonde": (partial(fit, lalonde, 2), 0.036, None),
        "cps": (partial(fit, partial(lalonde, "cps")), 0.45, 0.7),
        "bootstrap": (bootstrap, 4.6, None),
        "radial-6k": (partial(fit, partial(radial, 6000), 10), 0.8, None),
        "radial-20k": (partial(fit, partial(radial, 20_000)), 4, None),
        "wide": (partial(fit, wide), 6, 2),
        "radial-250k": (partial(fit, many, 10), None, None),
        "radial-250k-ridge": (partial(fit, many, ridge="auto"), None, None),
        "radial-250k-bound": (partial(fit, many, criterion="bias_bound"), None, None),
        "radial-1m": (partial(fit, partial(radial, 10**6)), 3.5, 3),
        "factors-1m": (partial(fit, factors), 1, 1),
        "outcomes-lalonde": (partial(outcomes, lalonde), None, None),
        "outcomes-100k": (partial(outcomes, partial(radial, 100_000)), None, None),
        "guided-wide": (partial(fit, wide, method="guided"), 2, None),
        "guided-1m": (partial(fit, partial(radial, 10**6, 20), method="guided"), 15, 6),
    }
    found |= {
        "dose": (dose, 4, 3),
        "panel": (panel, 4, 3),
        "guided-panel": (partial(panel, method="guided", controls="not_yet"), 2, 1.5),
        "survey": (survey, 4, None),
    }
    for work, n, most in (
        (for_target, 100_000, 2),
        (for_lost, 100_000, 2),
        (compliers, 100_000, 2),
        (along, 100_000, 2),
        (censored, 100_000, 3),
        (competing, 10**6, 1),
    ):
        found[work.__name__] = partial(beside_its_fit, n, most, work), None, None
    rivals = {"wide": wide}
    if folder:
        rivals["acic"] = make = partial(acic, folder)
        found["acic"] = partial(fit, make, 8), 0.4, None
        found["acic-ridge"] = partial(fit, make, 8, ridge="auto"), 0.7, None
        found["guided-acic"] = partial(fit, make, method="guided"), 1, None
    for name, make in rivals.items() if find_spec("doubleml") else ():
        found[f"doubleml-{name}"] = partial(peer, double_ml, make), None, None
    for method in ("kbal", "energy") if rscript else ():
        run = partial(in_r, rscript, method)
        found[f"r-{method}-lalonde"] = partial(peer, run, lalonde), None, None
    return found


def curves(rscript):
    """Yield each method's name, N and seconds on the radial design."""
    methods = {
        "kbalstats": partial(fit, enough=1),
        'stop="chance"': partial(fit, enough=1, stop="chance"),
        'method="guided"': partial(fit, enough=1, method="guided"),
    }
    if find_spec("doubleml"):
        methods["DoubleML"] = partial(peer, double_ml)
    in_r_only = {"R's kbal": "kbal", "WeightIt, energy": "energy"} if rscript else {}
    for name, method in in_r_only.items():
        methods[name] = partial(peer, partial(in_r, rscript, method))
    for name, method in methods.items():
        for n in SIZES:
            if name == "kbalstats" or n != 20_001:
                seconds = method(partial(radial, n)).seconds
                yield name, n, seconds
                if seconds > PATIENCE and name in in_r_only:
                    break


def draw_figure(points, path):
    from matplotlib import pyplot, ticker

    figure, ax = pyplot.subplots(figsize=(7.5, 4.4), layout="constrained")
    colours = ["#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#555555", "#999999"]
    lines = points.groupby("method", sort=False)
    for (name, own), colour, marker in zip(lines, colours, "osD^vP", strict=False):
        style = "-" if name == "kbalstats" or "=" in name else "--"
        ax.plot(own.n, own.seconds, style, marker=marker, ms=4, c=colour, label=name)
    ax.set(xscale="log", yscale="log", xlabel="Rows (N)", ylabel="Seconds for one fit")
    ax.set_xticks([250, 1000, 4000, 20_000, 100_000])
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.grid(color="#EEEEEE")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def apart(work):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work).result()


def against(value, target):
    if target is None:
        return f"{value:.3g}"
    return f"{value:.3g} ({'under' if value < target else 'MISSES'} {target:g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--acic", type=Path)
    parser.add_argument("--rscript")
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    known = cases(arguments.acic, arguments.rscript)
    units, timings, due = [], {}, 0.0
    for name in arguments.cases or known:
        if time.monotonic() > due:
            units.append(apart(dense_recipe).seconds)
            due = time.monotonic() + 45
        timings[name] = apart(known[name][0])
        print(name, *timings[name], units[-1], file=sys.stderr, flush=True)
    unit = statistics.median(units)
    print(
        f"The dense recipe takes {unit:.2f} s ({min(units):.2f} to {max(units):.2f})."
    )
    print("\n| case | seconds | dense units | GB | result |\n|---|--:|--:|--:|---|")
    for name, (seconds, memory, result) in timings.items():
        _, time_target, memory_target = known[name]
        cost = (
            f"{against(seconds / unit, time_target)} | {against(memory, memory_target)}"
        )
        if name.startswith("radial-250k-") and "radial-250k" in timings:
            result += f"; {against(seconds / timings['radial-250k'].seconds, 3)} fits"
        print(f"| {name} | {seconds:.3g} | {cost} | {result} |", flush=True)
    if arguments.figure:
        points = pd.DataFrame(
            curves(arguments.rscript), columns=["method", "n", "seconds"]
        )
        points.round(3).to_csv(arguments.figure.with_suffix(".csv"), index=False)
        draw_figure(points, arguments.figure)


if __name__ == "__main__":
    main()
