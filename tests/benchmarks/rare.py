"""The level of tests, and the coverage of intervals, where events are rare.

python tests/benchmarks/rare.py [--fits 10] [--outcomes 100]

Treatment and risk both rise with x. Each fit serves many outcomes, since its weights
never see one. An arm of the given size faces 1,000 controls; in the survey, a subgroup
of that size faces 1,000 other respondents. The tests are of a true null, and the
intervals are for a true ratio of 2.
"""

import argparse
import itertools
import warnings

import joblib
import numpy as np
import pandas as pd

from kbalstats import KbalWarning, kbal, kpop

RISKS, SIZES, REST = (0.005, 0.01, 0.02, 0.05), (10, 30, 100, 300, 1000), 1000
SHIFT, SLOPE = 0.5, 0.4


def one_fit(size, seed, count):
    warnings.simplefilter("ignore", KbalWarning)
    rng = np.random.default_rng([size, seed])
    treat = 1 * (np.arange(size + REST) < size)
    x, z = rng.normal(size=(2, len(treat)))
    x += SHIFT * treat
    relative = np.exp(SLOPE * (x - SHIFT) - SLOPE**2 / 2)  # 1 on average in the treated
    columns = {"treat": treat, "x": x, "z": z, "side": z > 0, "high": x > 0}
    for (r, risk), ratio, k in itertools.product(
        enumerate(RISKS), (1, 2), range(count)
    ):
        columns[f"y{r}_{ratio}_{k}"] = (
            rng.random(len(x)) < risk * relative * ratio**treat
        )
        if ratio == 1:
            columns[f"s{r}_{k}"] = rng.random(len(x)) < risk
    data = pd.DataFrame(columns)
    fit = kbal("treat ~ x + z", data, ridge=1)
    poll = kpop("~ high", data, margins={"high": {True: 0.75, False: 0.25}})
    for r, risk in enumerate(RISKS):
        null, double, answers = (
            " + ".join(f"{stem}_{k}" for k in range(count))
            for stem in (f"y{r}_1", f"y{r}_2", f"s{r}")
        )
        found = {}
        for kind, truth in (("difference", risk), ("ratio", 2)):
            found[f"{kind}, rejects"] = fit.estimate(null, contrast=kind).pvalues < 0.05
            low, high = fit.estimate(double, contrast=kind).conf_int().T.to_numpy()
            found[f"{kind}, covers"] = (low <= truth) & (truth <= high)
        for name, estimates in (
            ("equal effects", fit.estimate(null, by="side")),
            ("equal shares", poll.means(answers, by="treat")),
        ):
            found[f"{name}, rejects"] = estimates.equality_test().p_value < 0.05
        yield {"size": size, "risk": risk} | {n: np.mean(v) for n, v in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=20)
    parser.add_argument("--outcomes", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    tasks = (
        joblib.delayed(lambda *given: list(one_fit(*given)))(*case, arguments.outcomes)
        for case in itertools.product(SIZES, range(arguments.fits))
    )
    lines = pd.DataFrame(itertools.chain(*joblib.Parallel(arguments.jobs)(tasks)))
    table = 100 * lines.groupby(["size", "risk"]).mean()
    print(
        table.round(1).to_string(),
        table.agg(["min", "max"]).round(1).to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    main()
