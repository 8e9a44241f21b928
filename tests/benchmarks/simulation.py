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

from designs import HELD_OUT, TUNING

DESIGNS = TUNING | HELD_OUT


def one_draw(name, n, seed):
    warnings.simplefilter("ignore", KbalWarning)
    data, formula, truth = DESIGNS[name](n, seed)
    model = KernelBalance.from_formula(formula, data)
    default = model.fit(cov_type="linearized")
    steady = model.fit(ridge="auto").adjust()
    try:
        means = model.fit(kernel="linear").effect
    except OverlapError:
        means = np.nan
    return {
        "default": default.effect - truth,
        "steady": steady.effect - truth,
        "means": means - truth,
        "fixed_se": default.wls().bse.iloc[1],
        "default_se": default.bse.iloc[0],
        "steady_se": steady.bse.iloc[0],
    }


def statistics(draws):
    """Every figure in the tables, from the errors and standard errors of the draws."""

    def rmse(estimator):
        return np.sqrt(np.nanmean(draws[estimator] ** 2))

    found = {"rmse": rmse("default")}
    found |= {
        f"{name} rmse": rmse(name) / rmse("default") for name in ("steady", "means")
    }
    for se, name in (
        ("fixed", "default"),
        ("default", "default"),
        ("steady", "steady"),
    ):
        errors, size = draws[name], draws[f"{se}_se"]
        found[f"{name} bias"] = errors.mean() / errors.std(ddof=1)
        found[f"{se} ratio"] = size.mean() / errors.std(ddof=1)
        found[f"{se} cover"] = 100 * np.mean(np.abs(errors) < 1.959964 * size)
    return found


def with_errors(draws):
    """Each statistic, with its standard error from resampling the draws."""
    rng, count = np.random.default_rng(0), len(draws["default"])
    again = [
        statistics({name: values[rows] for name, values in draws.items()})
        for rows in rng.integers(count, size=(400, count))
    ]
    return pd.Series(statistics(draws)), pd.DataFrame(again).std()


def print_table(results, columns):
    print(f"\n| design | N | {' | '.join(columns.values())} |")
    print("|---|" + "--:|" * (1 + len(columns)))
    for (name, n), (value, error) in results.items():
        cells = []
        for key in columns:
            places = 1 if "cover" in key else 3 if key == "rmse" else 2
            cells.append(f"{value[key]:z.{places}f} ({error[key]:.{places}f})")
        print(f"| {name} | {n} | {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    results = {}
    for name in arguments.designs:
        for n in arguments.sizes:
            tasks = (
                joblib.delayed(one_draw)(name, n, s) for s in range(arguments.draws)
            )
            draws = pd.DataFrame(joblib.Parallel(arguments.jobs)(tasks))
            results[name, n] = with_errors({k: v.to_numpy() for k, v in draws.items()})
            failed = draws.means.isna().sum()
            print(f"{name}, N = {n}: mean balance failed in {failed} draws", flush=True)
    print_table(
        results,
        {
            "rmse": "RMSE, default",
            "steady rmse": "ridge and adjust / default",
            "means rmse": "mean balance / default",
        },
    )
    for group, names in (("all", DESIGNS), ("held-out", HELD_OUT)):
        logs = [
            (np.log(value["steady rmse"]), error["steady rmse"] / value["steady rmse"])
            for (name, _), (value, error) in results.items()
            if name in names
        ]
        if logs:
            values, errors = np.transpose(logs)
            mean = np.exp(values.mean())
            error = mean * np.linalg.norm(errors) / len(errors)
            print(f"\nGeometric mean over {group} designs: {mean:.3f} ({error:.3f})")
    shared = {
        "bias": "bias / spread",
        "ratio": "linearized / spread",
        "cover": "cover, %",
    }
    fixed = {"fixed ratio": "fixed / spread", "fixed cover": "cover, %"}
    print("\nThe default estimate")
    print_table(results, {f"default {k}": v for k, v in shared.items()} | fixed)
    print("\nridge='auto' with adjust()")
    print_table(results, {f"steady {k}": v for k, v in shared.items()})


if __name__ == "__main__":
    main()
