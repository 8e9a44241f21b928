"""Bias and coverage with competing risks, late entry and informative censoring.

python tests/benchmarks/cohorts.py [--draws 300] [--size 1000]

The estimate is the ATE on the risk by time 4.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

from kbalstats import KbalWarning, kbal

HORIZON = 4.0


def latent(n, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    d = 1 * (0.5 * x + 0.3 * z**2 - 0.3 + rng.logistic(size=n) > 0)
    level = rng.exponential(size=n) / (
        0.15 * np.exp(0.3 * x + 0.8 * np.tanh(z) + 0.3 * z)
    )
    return rng, pd.DataFrame({"x": x, "z": z, "d": d}), level * [[1], [1.5]]


def truths():
    rng, data, times = latent(2_000_000, 10**9)
    other = rng.exponential(size=len(data)) / (0.1 * np.exp(0.4 * data.x.to_numpy()))
    risks = (times < HORIZON, times < np.minimum(other, HORIZON))
    return [np.diff(risk.mean(axis=1)).item() for risk in risks]


def one_draw(n, seed):
    warnings.simplefilter("ignore", KbalWarning)
    rng, data, times = latent(n, seed)
    true, unit = times[data.d, np.arange(n)], rng.exponential(size=(3, n))
    other, free = unit[0] / (0.1 * np.exp(0.4 * data.x)), unit[1] / 0.1
    dependent = unit[2] / (0.12 * np.exp((0.2 + data.d) * np.tanh(data.z) * 1.2))
    data = data.assign(
        t=np.minimum(true, free),
        died=true < free,
        first=np.min([free, true, other], axis=0),
        code=np.argmin([free, true, other], axis=0),
        dropped=np.minimum(true, dependent),
        seen=true < dependent,
    )
    fit = kbal("d ~ x + z", data, estimand="ATE", ridge="auto")
    late = data.assign(entry=rng.uniform(0, 2, n) * (rng.random(n) < 0.5)).query(
        "t > entry"
    )
    entered = kbal("d ~ x + z", late, estimand="ATE", ridge="auto")
    terms = "x + z + np.tanh(z)"
    cases = {
        "competing risks": fit.survival("first", "code", cause=1),
        "late entry": entered.survival("t", "died", entry="entry"),
        "dropout, ignored": fit.survival("dropped", "seen"),
        "dropout, weighted": fit.survival("dropped", "seen", censoring=terms),
        "none, ignored": fit.survival("t", "died"),
        "none, weighted": fit.survival("t", "died", censoring=terms),
    }
    tables = {name: survival.risk(HORIZON).tidy() for name, survival in cases.items()}
    return pd.concat(tables).droplevel(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    tasks = (joblib.delayed(one_draw)(given.size, seed) for seed in range(given.draws))
    table = pd.DataFrame(pd.concat(joblib.Parallel(given.jobs)(tasks)))
    plain, competing = truths()
    truth = np.where(table.index == "competing risks", competing, plain)
    table = table.assign(
        bias=table.estimate - truth,
        covers=(table.conf_low < truth) & (truth < table.conf_high),
    )
    by_case = table.groupby(level=0, sort=False)
    print(
        by_case[["bias", "std_error", "covers"]]
        .mean()
        .assign(sd=by_case.estimate.std())
        .round(4)
    )


if __name__ == "__main__":
    main()
