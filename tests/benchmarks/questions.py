"""Coverage of the 95% interval for each kind of question, with the Gaussian kernel.

python tests/benchmarks/questions.py [--draws 400] [--sizes 500 2000] [--n-boot 0]

With --n-boot, the bootstrap is simulated in place of the linearized errors.
"""

import argparse
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from kbalstats import KbalWarning, kbal

COVARIATES = "x1 + x2 + female"


def population(n, seed):
    """With potential outcomes. Selection and outcomes are nonlinear; effects vary."""
    rng = np.random.default_rng(seed)
    x1, x2, noise = rng.standard_normal((3, n))
    female, chance = rng.random(n) < 0.45, rng.random(n)
    level = x1 + 0.5 * x2**2 + 0.4 * x1 * x2 + 0.5 * female
    pull = 0.5 * x1 + 0.25 * x2**2 - 0.4 * female
    y0, y1 = level + noise, level + 1.2 * noise + 1 + 0.3 * x1 + 0.5 * female
    event0, event1 = (
        chance < expit(0.6 * level - 1.4),
        chance < expit(0.6 * level - 0.8),
    )
    treat = rng.random(n) < expit(pull - 0.6)
    shares = softmax([0 * pull, pull - 0.2, -0.4 * x1 + 0.3 * x2], axis=0)
    arm = (rng.random(n) > shares.cumsum(axis=0)).sum(axis=0)
    by_arm = np.array([y0, y1, y0 + 0.5 + 0.3 * x2])
    columns = {"x1": x1, "x2": x2, "female": female, "treat": treat, "arm": arm}
    columns |= {"y0": y0, "y1": y1, "event0": 1 * event0, "event1": 1 * event1}
    return pd.DataFrame(columns).assign(
        y=np.where(treat, y1, y0),
        event=1 * np.where(treat, event1, event0),
        z=by_arm[arm, np.arange(n)],
    )


@cache
def truths():
    from statsmodels.discrete.discrete_model import Logit

    everyone = population(2_000_000, 10**9)
    own = everyone[everyone.treat]
    effect, ones = own.y1 - own.y0, np.ones(len(own))
    both = np.vstack([np.column_stack([ones, t * ones, own.x1]) for t in (0, 1)])
    logit = Logit(np.append(own.event0, own.event1), both).fit(disp=False)
    return {
        "difference in means": effect.mean(),
        "risk difference": (own.event1 - own.event0).mean(),
        "risk ratio": own.event1.mean() / own.event0.mean(),
        "difference in medians": own.y1.median() - own.y0.median(),
        "subgroup, estimate(by=)": effect[own.female].mean(),
        "subgroup, kbal(by=)": effect[own.female].mean(),
        "contrast of three arms": (everyone.y1 - everyone.y0).mean(),
        "logit coefficient": logit.params[1],
    }


def one_draw(n, seed, n_boot):
    warnings.simplefilter("ignore", KbalWarning)
    data = population(n, seed)
    fit = kbal(f"y ~ treat | {COVARIATES}", data)
    if n_boot:
        settings = {
            "cov_type": "bootstrap",
            "cov_kwds": {"n_boot": n_boot, "n_jobs": 1},
        }
        both = fit.estimate("y + event", **settings)
        found = {"difference in means": (both, 0), "risk difference": (both, 1)}
    else:
        within = kbal(f"y ~ treat | {COVARIATES}", data, by="female")
        arms = kbal(f"z ~ C(arm) | {COVARIATES}", data, estimand="ATE")
        found = {
            "difference in means": (fit.estimate(), 0),
            "risk ratio": (fit.estimate("event", contrast="ratio"), 0),
            "difference in medians": (fit.quantiles(q=0.5), 0),
            "subgroup, estimate(by=)": (fit.estimate(by="female"), 1),
            "subgroup, kbal(by=)": (within.estimate(by="female"), 1),
            "contrast of three arms": (arms.estimate(), 0),
            "logit coefficient": (
                fit.glm("event ~ treat + x1", "binomial", "linearized"),
                1,
            ),
        }
    return [
        (name, one.params.iloc[i], one.bse.iloc[i], *one.conf_int().iloc[i])
        for name, (one, i) in found.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--n-boot", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print("| question | N | bias / sd | standard error / sd | coverage, % |")
    print("|---|--:|--:|--:|--:|")
    for n in arguments.sizes:
        tasks = (
            joblib.delayed(one_draw)(n, s, arguments.n_boot)
            for s in range(arguments.draws)
        )
        lines = [
            line for draw in joblib.Parallel(arguments.jobs)(tasks) for line in draw
        ]
        table = pd.DataFrame(lines, columns=["name", "value", "error", "low", "high"])
        for name, own in table.groupby("name", sort=False):
            truth, sd = truths()[name], own.value.std()
            covered = 100 * ((own.low <= truth) & (truth <= own.high)).mean()
            bias, ratio = (own.value.mean() - truth) / sd, own.error.mean() / sd
            print(
                f"| {name} | {n:,} | {bias:z.2f} | {ratio:.2f} | {covered:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
