"""Judge the estimators and standard errors on designs whose true effect is known.

python tests/benchmarks/simulation.py [--draws 500] [--sizes 500 2000] [design ...]

Prints Markdown tables, with Monte Carlo standard errors in brackets.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

from kbalstats import KbalWarning, KernelBalance, OverlapError

from designs import HARD, HELD_OUT, TUNING

DESIGNS = TUNING | HELD_OUT | HARD
# A factor of 500 levels needs more rows than levels.
LEAST_ROWS = {"many_levels": 2000}
METHODS = {
    "default": lambda model: model.fit(),
    "linearized": lambda model: model.fit(cov_type="linearized"),
    "guided": lambda model: model.fit(method="guided"),
    "steady": lambda model: model.fit(ridge="auto").adjust(),
    "stacked": lambda model: model.fit(scale="rank", ridge="auto").adjust("auto"),
    "means": lambda model: model.fit(kernel="linear"),
}


def one_draw(name, n, seed, methods, notes):
    """Return a record for each method that has a solution."""
    warnings.simplefilter("ignore", KbalWarning)
    data, formula, truth = DESIGNS[name](n, seed)
    model, records = KernelBalance.from_formula(formula, data), []
    for method in methods:
        try:
            fit = METHODS[method](model)
        except OverlapError:
            continue
        low, high = fit.conf_int().iloc[0]
        record = {"design": name, "n": n, "seed": seed, "method": method}
        record |= {"error": fit.effect - truth, "se": fit.bse.iloc[0]}
        if notes and method in ("default", "linearized"):
            record["noted"] = "errors. method=" in " ".join(str(fit.summary()).split())
        records.append(record | {"cover": low <= truth <= high})
    return records


def statistics(draws, default):
    """Every figure in the tables. `default` has the default's errors, by seed."""
    spread, rmse = draws.error.std(), np.sqrt(np.mean(draws.error**2))
    found = {
        "RMSE": rmse,
        "RMSE / default's": rmse / np.sqrt(np.mean(default.reindex(draws.seed) ** 2)),
        "bias / sd": draws.error.mean() / spread,
        "standard error / sd": draws.se.mean() / spread,
        "coverage, %": 100 * draws.cover.mean(),
    }
    if "noted" in draws and draws.noted.notna().any():
        found["noted though it covers, %"] = 100 * draws.noted[draws.cover].mean()
    return found


def print_table(draws, method):
    """Print each statistic, with its standard error from resampling the draws."""
    rng, lines, ratios = np.random.default_rng(0), [], []
    for (name, n), every in draws.groupby(["design", "n"], sort=False):
        if not len(own := every[every.method == method]):
            continue
        default = every[every.method == "default"].set_index("seed").error
        values = statistics(own, default)
        again = (own.sample(frac=1, replace=True, random_state=rng) for _ in range(200))
        errors = pd.DataFrame(statistics(one, default) for one in again).std()
        cells = [
            f"{value:z.{places}f} ({errors[key]:.{places}f})"
            for key, value in values.items()
            for places in [0 if "%" in key else 3 if key == "RMSE" else 2]
        ]
        lines.append(f"| {name} | {n} | {len(own)} | {' | '.join(cells)} |")
        ratios.append(values["RMSE / default's"])
    if lines:
        print(f"\n{method}\n\n| design | N | draws | {' | '.join(values)} |")
        print("|---|" + "--:|" * (2 + len(values)), *lines, sep="\n")
        print(f"\nGeometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--notes", action="store_true", help="read each summary too")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", help="a CSV file for every draw's result")
    arguments = parser.parse_args()
    tasks = (
        joblib.delayed(one_draw)(name, n, seed, arguments.methods, arguments.notes)
        for name in arguments.designs
        for n in sorted({max(n, LEAST_ROWS.get(name, 0)) for n in arguments.sizes})
        for seed in range(arguments.draws)
    )
    found = joblib.Parallel(arguments.jobs)(tasks)
    draws = pd.DataFrame(record for records in found for record in records)
    if arguments.save:
        draws.to_csv(arguments.save, index=False)
    for method in arguments.methods:
        print_table(draws, method)


if __name__ == "__main__":
    main()
