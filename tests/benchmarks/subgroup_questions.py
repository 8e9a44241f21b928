"""Coverage and false rejections of `along` and `late` with `by`, or with a target.

python tests/benchmarks/subgroup_questions.py [--draws 300] [--rows 1500] [--n-boot 0]

The two subgroups have the same effects, but their covariate lies in different places.
With --n-boot, the bootstrap is simulated in place of the linearized errors.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

from kbalstats import KbalWarning, kbal

POINTS = np.array([-0.5, 0.5, 1.25])


def effect(x):
    return 1 + 0.8 * np.tanh(x - 0.3)


def study(n, rng):
    g = 1 * (rng.random(n) < 0.4)
    x = rng.normal(0.7 * g, 1 + 0.2 * g)
    z, hidden, noise = rng.standard_normal((3, n))
    treat = 1 * (rng.random(n) < special.expit(0.4 * x - 0.3 * z))
    took = 1 * (1.3 * treat + hidden > 0.6)
    level = x + np.sin(z) + noise
    columns = {"g": g, "x": x, "z": z, "treat": treat, "took": took}
    return pd.DataFrame(columns).assign(
        y=level + treat * effect(x),
        uptake=level + 2 * took + hidden,
        by_z=level + treat * (1 + z),
    )


def clustered_target(rng):
    """100 rows in 20 clusters, in which the effect on `by_z` does not vary with x."""
    site = np.arange(100) // 5
    x, z = 0.6 * (rng.standard_normal((2, 20))[:, site] + rng.standard_normal((2, 100)))
    return pd.DataFrame({"x": x, "z": z, "site": site})


def covered(estimates, truth):
    low, high = estimates.conf_int().to_numpy().T
    return np.mean((low <= truth) & (truth <= high))


def rejected(estimates):
    return estimates.equality_test().p_value.iloc[0] < 0.05


def one_draw(n, n_boot, seed):
    warnings.simplefilter("ignore", KbalWarning)
    rng, errors = np.random.default_rng(seed), {}
    if n_boot:
        errors = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": n_boot, "n_jobs": 1}}
    data = study(n, rng)
    fit = kbal("y ~ treat | x + z + g", data, estimand="ATE", ridge=1)
    curves = fit.estimate(along="x", by="g", at=POINTS, **errors)
    compliers = fit.late("took", "uptake", by="g", **errors)
    target = {"target": clustered_target(rng), "target_cluster": "site"}
    there = kbal("by_z ~ treat | x + z", data, ridge=1, **target)
    flat = there.estimate(along="x", at=[-1, 0, 1], **errors)
    return {
        "subgroups' curves, coverage": covered(curves, np.tile(effect(POINTS), 2)),
        "equal curves, rejected": rejected(curves),
        "subgroups' compliers, coverage": covered(compliers, 2),
        "equal complier effects, rejected": rejected(compliers),
        "a curve in a clustered target, coverage": covered(flat, 1),
        "its constant effect, rejected": rejected(flat),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--n-boot", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    draws = joblib.Parallel(arguments.jobs)(
        joblib.delayed(one_draw)(arguments.rows, arguments.n_boot, seed)
        for seed in range(arguments.draws)
    )
    print("| 95% interval, or 5% test | % |")
    print("|---|--:|")
    for name, share in pd.DataFrame(draws).mean().items():
        print(f"| {name} | {100 * share:.1f} |")


if __name__ == "__main__":
    main()
