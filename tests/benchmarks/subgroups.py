"""Judge a guided fit's effects in subgroups, where confounding differs between them.

python tests/benchmarks/subgroups.py [--draws 200] [--set-aside] [design ...]

The treatment has no effect on anyone, so every estimate of a difference is an error,
and every test of equal effects has a true null. The designs that were held out while
the method was developed are run only with --set-aside.
"""

import argparse
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import special

from kbalstats import KbalWarning, kbal


def one_sided(rng, n):
    """A confounder drives the treatment in the smaller of two subgroups only."""
    x, g = rng.normal(size=(5, n)), 1 * (rng.random(n) < 0.3)
    return x, g, 1.2 * g * x[0] + 0.3 * x[1], 2 * x[0] + x[1]


def opposed(rng, n):
    """Selection runs in opposite directions, and the outcome's slope differs too."""
    x, g = rng.normal(size=(8, n)), 1 * (rng.random(n) < 0.5)
    outcome = (1 + 0.6 * g) * x[0] + 0.5 * x[1] ** 2 + 0.5 * g
    return x, g, 0.7 * (2 * g - 1) * x[0] + 0.4 * x[2] - 0.4, outcome


def mild(rng, n):
    """The difference in confounding is about as large as chance would make it."""
    x, g = rng.normal(size=(6, n)), 1 * (rng.random(n) < 0.4)
    return x, g, (0.3 + 0.35 * g) * x[0] - 0.3 * x[1], 1.5 * x[0] + 0.5 * x[1] + g


def diseases(rng, n):
    """Four diseases, each with its own sign of severity that leads to treatment."""
    x, g = rng.normal(size=(10, n)), rng.choice(4, n, p=[0.4, 0.25, 0.2, 0.15])
    sign = x[g, np.arange(n)]
    outcome = 0.7 * x[:4].sum(axis=0) + 0.5 * np.abs(x[4]) + 0.4 * g
    return x, g, 0.9 * sign - 0.3 * g + 0.2, outcome


def by_age(rng, n):
    """Selection grows with a number, whose upper third is the subgroup."""
    x = rng.normal(size=(6, n))
    outcome = 1.2 * x[1] + np.sin(x[0]) + 0.6 * (x[2] > 0)
    return x, 1 * (x[0] > 0.43), (0.3 + 0.5 * x[0]) * x[1] - 0.3, outcome


# The design, its rows, the estimand, and whether it was held out.
DESIGNS = {
    "one_sided": (one_sided, 1000, "ATE", False),
    "opposed": (opposed, 800, "ATT", False),
    "mild": (mild, 600, "ATE", False),
    "diseases": (diseases, 2000, "ATE", True),
    "by_age": (by_age, 1000, "ATT", True),
}


def draw(design, n, seed):
    """Return a number `y`, a yes-or-no `ill` and a censored `time` with `died`."""
    rng = np.random.default_rng([seed, n])
    x, g, log_odds, mean = design(rng, n)
    risk = (mean - mean.mean()) / mean.std()
    lifetime = rng.exponential(np.exp(-0.8 * risk))
    dropout = rng.exponential(3, n)
    return (
        pd.DataFrame(x.T)
        .add_prefix("x")
        .assign(
            g=np.array(list("abcd"))[g],
            t=1 * (rng.random(n) < special.expit(log_odds)),
            y=mean + rng.normal(size=n),
            ill=1 * (rng.random(n) < special.expit(1.3 * risk - 0.7)),
            time=np.minimum(lifetime, dropout),
            died=1 * (lifetime < dropout),
        )
    )


def of_estimates(estimates, *, is_ratio=False):
    """Return the errors, standard errors and coverage, and the test of equality."""
    low, high = estimates.conf_int().to_numpy().T
    values, errors = estimates.params.to_numpy(), estimates.bse.to_numpy()
    if is_ratio:
        values, errors = np.log(values), errors / values
    p_value = estimates.equality_test().p_value.iloc[0]
    return values, errors, (low <= is_ratio) & (is_ratio <= high), p_value


def of_interaction(model):
    """Return the same for the terms of a regression that interact with `t`."""
    is_chosen = model.params.index.str.startswith("t:")
    test = model.wald_test(np.eye(len(is_chosen))[is_chosen], scalar=True)
    chosen = model.params[is_chosen], model.bse[is_chosen]
    return *chosen, model.pvalues[is_chosen] > 0.05, float(test.pvalue)


def answers(data, estimand):
    """Yield each question's name and answer."""
    terms = " + ".join(data.filter(regex="^[xg]"))
    fit = partial(kbal, data=data, method="guided", estimand=estimand)
    number = fit(f"y ~ t | {terms}")
    yield "overall", (number.params, number.bse, number.pvalues > 0.05, np.nan)
    yield "by=", of_estimates(number.estimate(by="g"))
    yield "each=", of_estimates(number.estimate(each="I(x0 > 0) + g"))
    yield "along=", of_estimates(number.estimate(along="x0", at=[-1, 0, 1]))
    yield "wls, t*g", of_interaction(number.wls("y ~ t * g"))
    yield "wls, t*x0", of_interaction(number.wls("y ~ t * x0"))
    binary = fit(f"ill ~ t | {terms}")
    ratios = binary.estimate(by="g", contrast="ratio")
    yield "risk ratio", of_estimates(ratios, is_ratio=True)
    yield "glm, t*g", of_interaction(binary.glm("ill ~ t * g", "binomial"))
    survival = fit(f"t ~ {terms}", guide="time + died").survival("time", "died")
    yield "survival", of_estimates(survival.at(1, by="g"))
    yield "restricted mean", of_estimates(survival.rmst(1.5, by="g"))
    yield "hazard ratio", of_estimates(survival.hazard_ratio(by="g"), is_ratio=True)


def one_draw(name, seed):
    warnings.simplefilter("ignore", KbalWarning)
    design, n, estimand, _ = DESIGNS[name]
    return [
        (name, question, position, *line, p_value)
        for question, (*columns, p_value) in answers(draw(design, n, seed), estimand)
        for position, line in enumerate(zip(*columns, strict=True))
    ]


def score(draws):
    """Return the worst bias and coverage among a question's estimates."""
    each = draws.groupby("position")[["error", "se", "cover"]].mean()
    return pd.Series(
        {
            "RMSE": np.sqrt(np.mean(draws.error**2)),
            "se": draws.se.mean(),
            "worst bias / se": (each.error.abs() / each.se).max(),
            "coverage": each.cover.mean(),
            "worst coverage": each.cover.min(),
            "rejects": (draws.p_value.dropna() < 0.05).mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--set-aside", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_intermixed_args()
    tasks = (
        joblib.delayed(one_draw)(name, arguments.first + seed)
        for name in arguments.designs
        if DESIGNS[name][3] == arguments.set_aside
        for seed in range(arguments.draws)
    )
    lines = [line for found in joblib.Parallel(arguments.jobs)(tasks) for line in found]
    columns = ["design", "question", "position", "error", "se", "cover", "p_value"]
    draws = pd.DataFrame(lines, columns=columns)
    scores = draws.groupby(["design", "question"], sort=False)[columns].apply(score)
    print(scores.round(3).to_string(), "\n\nMeans over the designs")
    print(scores.groupby("question", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
