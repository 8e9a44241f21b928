"""Coverage of the default 95% interval for a target table of 100 rows.

python tests/benchmarks/targets.py [--draws 500] [--rows 1000] [--method paper]

The table is a simple sample, or has informative survey weights, or 20 clusters, or
both. The effect varies so much that the table gives most of the variance.
"""

import argparse
import itertools
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from scipy import special

from kbalstats import KbalWarning, kbal

TABLES = ("simple", "weights", "clusters", "weights and clusters")


def linear(x1, x2):
    return 1 + x1 + 0.5 * x2


def curved(x1, x2):
    return 1 + 2 * special.expit(2 * x1) + 0.7 * np.abs(x2) * (x1 > 0)


def study(effect, n, rng):
    x1, x2 = 1.2 * rng.standard_normal((2, n))
    treat = rng.random(n) < special.expit(0.4 * x1 - 0.3 * x2)
    y = x1 + np.sin(x2) + treat * effect(x1, x2) + rng.standard_normal(n)
    return pd.DataFrame({"x1": x1, "x2": x2, "treat": treat, "y": y})


def target(kind, n, rng):
    """Covariates are N(0.3, 0.8²) in the population, whatever the table's design."""
    site = np.arange(n) // 5 if "clusters" in kind else np.arange(n)
    shared = rng.standard_normal((2, site.max() + 1))[:, site]
    z1, z2 = np.sqrt(0.5) * (shared + rng.standard_normal((2, n)))
    weight = np.ones(n)
    if "weights" in kind:  # low values of x1 are drawn too often
        z1 -= 0.6
        weight = np.exp(0.6 * z1)
    table = {"x1": 0.3 + 0.8 * z1, "x2": 0.3 + 0.8 * z2, "w": weight, "site": site}
    return pd.DataFrame(table)


@cache
def truth(effect):
    everyone = target("simple", 4_000_000, np.random.default_rng(10**9))
    return effect(everyone.x1, everyone.x2).mean()


def one_draw(effect, kind, rows, method, seed):
    warnings.simplefilter("ignore", KbalWarning)
    rng = np.random.default_rng([seed, TABLES.index(kind)])
    fit = kbal(
        "y ~ treat | x1 + x2",
        study(effect, rows, rng),
        method=method,
        target=target(kind, 100, rng),
        target_weights="w" if "weights" in kind else None,
        target_cluster="site" if "clusters" in kind else None,
    )
    return fit.effect, fit.bse.item(), *fit.conf_int().iloc[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--method", default="paper")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print("| effect | table | bias / sd | standard error / sd | coverage, % |")
    print("|---|---|--:|--:|--:|")
    for effect, kind in itertools.product((linear, curved), TABLES):
        draws = joblib.Parallel(arguments.jobs)(
            joblib.delayed(one_draw)(effect, kind, arguments.rows, arguments.method, s)
            for s in range(arguments.draws)
        )
        value, error, low, high = np.transpose(draws)
        true, sd = truth(effect), value.std()
        covered = 100 * np.mean((low <= true) & (true <= high))
        print(
            f"| {effect.__name__} | {kind} | {(value.mean() - true) / sd:z.2f} | "
            f"{error.mean() / sd:.2f} | {covered:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
