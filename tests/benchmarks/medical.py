"""Judge survival intervals, pooled intervals and the bounds on hidden confounding.

python tests/benchmarks/medical.py [--draws 400] [--sizes 500 2000] [--method paper]
    [survival] [pooled] [hidden] [doubleml] [speed]

Prints Markdown tables. With 400 draws, a coverage near 95% has a Monte Carlo standard
error of 1.1 points. `doubleml` needs that package.
"""

import argparse
import time
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

from kbalstats import KbalWarning, kbal, pool

COVARIATES = ["x1", "x2", "x3", "x4"]
TERMS = " + ".join(COVARIATES)
# The truth is taken from this many rows.
POPULATION, HORIZON = 2_000_000, 5.0


def people(n, rng):
    """Covariates, and a score that confounds through a square and a product."""
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=COVARIATES)
    data["x4"] = 1.0 * (data.x4 > 0)
    score = 0.6 * data.x1 + 0.25 * (data.x2**2 - 1) + 0.3 * data.x1 * data.x3
    return data, (score + 0.4 * data.x4).to_numpy()


def cohort(n, seed):
    """Weibull times whose hazards are not proportional, with each arm's censoring."""
    rng = np.random.default_rng(seed)
    data, score = people(n, rng)
    treat = rng.binomial(1, expit(0.8 * score - 0.7))
    scale = 6 * np.exp(-0.7 * score)
    deaths = scale * rng.weibull(1.1, n), 1.4 * scale * rng.weibull(1.4, n)
    losses = [np.minimum(rng.exponential(mean, n), 8) for mean in (20, 12)]
    death, loss = (np.where(treat, pair[1], pair[0]) for pair in (deaths, losses))
    data = data.assign(treat=treat, years=np.minimum(death, loss), died=death <= loss)
    return data, deaths, losses


@cache
def survival_truth(estimand):
    data, deaths, losses = cohort(POPULATION, 10**6)
    target = (data.treat == 1).to_numpy() | (estimand == "ATE")
    control, treated = (death[target] for death in deaths)
    # The root of Cox's score when everyone in the target is seen in both arms.
    times = np.concatenate(
        [np.minimum(*p)[target] for p in zip(deaths, losses, strict=True)]
    )
    events = np.concatenate(
        [(d <= c)[target] for d, c in zip(deaths, losses, strict=True)]
    )
    order = np.argsort(-times)
    arm, events = np.repeat([0, 1], target.sum())[order], events[order]
    ones, zeros = np.cumsum(arm)[events], np.cumsum(1 - arm)[events]
    ratio = optimize.brentq(
        lambda r: np.sum(arm[events] - r * ones / (r * ones + zeros)), 0.1, 10
    )
    return {
        "survival at 5": np.mean(treated > HORIZON) - np.mean(control > HORIZON),
        "restricted mean": np.mean(
            np.minimum(treated, HORIZON) - np.minimum(control, HORIZON)
        ),
        "hazard ratio": ratio,
        "band, control": np.mean(control > HORIZON),
    }


def covers(low, high, truth):
    return 100.0 * (low <= truth <= high)


def survival_draw(n, seed, options, truth):
    data, _, _ = cohort(n, seed)
    # Guided balancing learns from an outcome.
    fit = kbal(f"died ~ treat | {TERMS}", data, **options)
    survival = fit.survival("years", "died")
    step = survival.curves.query(f"arm == 'control' and time <= {HORIZON}").iloc[-1]
    estimates = survival.at(HORIZON), survival.rmst(HORIZON), survival.hazard_ratio()
    limits = [
        *(one.conf_int().iloc[0] for one in estimates),
        step[["conf_low", "conf_high"]],
    ]
    return {k: covers(*pair, truth[k]) for k, pair in zip(truth, limits, strict=True)}


def pooled_draw(n, seed, options, _):
    """A third of a confounder is missing at random, and is imputed five times.

    The variables are jointly normal within each arm, so the imputation model is right.
    """
    rng = np.random.default_rng(seed)
    treat = rng.binomial(1, 0.4, n)
    data = pd.DataFrame(
        rng.normal(size=(n, 4)) + np.outer(treat, [0.6, 0.3, 0.3, 0]),
        columns=COVARIATES,
    )
    data = data.assign(
        treat=treat, y=treat + data.x1 + data.x2 / 2 + rng.normal(size=n)
    )
    gap = rng.random(n) < expit(0.4 * data.y + 0.4 * data.x2 - 1.2).to_numpy()
    others = data.drop(columns="x1").assign(one=1.0).to_numpy()
    inverse = np.linalg.inv(others[~gap].T @ others[~gap])
    slopes = inverse @ others[~gap].T @ data.x1[~gap]
    squares = np.sum((data.x1[~gap] - others[~gap] @ slopes) ** 2)
    estimates = []
    for _ in range(5):
        variance = squares / rng.chisquare(np.sum(~gap) - len(slopes))
        drawn = others @ rng.multivariate_normal(slopes, variance * inverse)
        filled = data.x1.mask(gap, drawn + rng.normal(0, np.sqrt(variance), n))
        fit = kbal(f"y ~ treat | {TERMS}", data.assign(x1=filled), **options)
        estimates.append(fit.estimate())
    found = pool(estimates)
    complete = kbal(f"y ~ treat | {TERMS}", data, **options).estimate()
    return {
        "estimate": found.effect,
        "error": found.bse.item(),
        "pooled": covers(*found.conf_int().iloc[0], 1.0),
        "complete data": covers(*complete.conf_int().iloc[0], 1.0),
        "missing information": 100 * found.fmi.item(),
    }


def confounded(n, seed):
    """Data with a binary confounder u, and each row's chance of treatment by u."""
    rng = np.random.default_rng(seed)
    data, score = people(n, rng)
    u, chances = rng.binomial(1, 0.5, n), expit(0.6 * score + [[-0.9], [0.1]])
    treat = rng.binomial(1, np.where(u, chances[1], chances[0]))
    return data.assign(
        u=u, treat=treat, y=treat + score + u + rng.normal(size=n)
    ), chances


@cache
def hidden_truth(estimand):
    """The r2_y and r2_d of u."""
    data, chances = confounded(POPULATION, 10**6)
    own = np.where(data.treat, chances, 1 - chances)
    share = own[1] / own.sum(axis=0)  # of u = 1, given the arm and the covariates
    left = np.mean(share * (1 - share))

    def nu2(p):
        return np.mean(1 / p + 1 / (1 - p) if estimand == "ATE" else p / (1 - p))

    return left / (left + 1), 1 - nu2(chances.mean(axis=0)) / nu2(chances)


def hidden_draw(n, seed, options, strength):
    data, _ = confounded(n, seed)
    full = kbal(f"y ~ treat | {TERMS} + u", data, **options).effect
    found = kbal(f"y ~ treat | {TERMS}", data, **options).sensitivity()
    return {
        "bounds hold the full-data estimate": covers(*found.bounds(*strength), full),
        "bounds on the interval hold it": covers(
            *found.bounds(*strength, interval=True), full
        ),
        "they hold the true effect": covers(
            *found.bounds(*strength, interval=True), 1.0
        ),
    }


STUDIES = {
    "survival": (survival_draw, survival_truth),
    "pooled": (pooled_draw, lambda _: None),
    "hidden": (hidden_draw, hidden_truth),
}


def quietly(draw, *arguments):
    warnings.simplefilter("ignore", KbalWarning)
    return draw(*arguments)


def simulate(name, arguments):
    draw, truth = STUDIES[name]
    for position, (n, estimand) in enumerate(
        (n, estimand) for n in arguments.sizes for estimand in arguments.estimands
    ):
        options = {"estimand": estimand, "method": arguments.method}
        options |= {"kernel": arguments.kernel} if arguments.kernel else {}
        options |= {"ridge": "auto"} if arguments.ridge else {}
        tasks = (
            joblib.delayed(quietly)(draw, n, seed, options, truth(estimand))
            for seed in range(arguments.draws)
        )
        draws = pd.DataFrame(joblib.Parallel(arguments.jobs)(tasks))
        if "error" in draws:
            ratio = draws.pop("error") / draws.pop("estimate").std()
            draws["standard error over standard deviation"] = 100 * ratio
        means = draws.mean()
        if not position:
            print(f"\n| N | estimand | {' | '.join(f'{c}, %' for c in means.index)} |")
            print("|--:|---|" + "--:|" * len(means))
        print(
            f"| {n} | {estimand} | {' | '.join(f'{v:.1f}' for v in means)} |",
            flush=True,
        )


def doubleml(arguments):
    """Set the robustness value beside DoubleML's, whose learners here are right."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.linear_model import LinearRegression, LogisticRegression

    print("\n| estimand | seed | DoubleML | default | ridge | guided |")
    print("|---|" + "--:|" * 5)
    for estimand, score in (("ATE", "ATE"), ("ATT", "ATTE")):
        for seed in range(3):
            data, _ = confounded(3000, seed)
            terms = data.assign(square=data.x2**2, product=data.x1 * data.x3)
            learners = LinearRegression(), LogisticRegression(C=1e6)
            np.random.seed(seed)  # noqa: NPY002  DoubleML draws its folds from this
            peer = DoubleMLIRM(
                DoubleMLData(terms, "y", "treat"), *learners, score=score
            )
            values = [peer.fit().sensitivity_analysis().sensitivity_params["rv"][0]]
            for options in ({}, {"ridge": "auto"}, {"method": "guided"}):
                fit = kbal(
                    f"y ~ treat | {TERMS} + u", data, estimand=estimand, **options
                )
                values.append(fit.sensitivity().robustness_value)
            print(f"| {estimand} | {seed} | {' | '.join(f'{v:.3f}' for v in values)} |")


def speed(arguments):
    """Time a million rows, in seconds of processor time."""
    data, _, _ = cohort(1_000_000, 0)

    def timed(name, work):
        start, result = time.process_time(), work()
        print(f"| {name} | {time.process_time() - start:.1f} |", flush=True)
        return result

    print("\n| step | seconds |\n|---|--:|")
    fit = timed(
        "fit", lambda: kbal(f"died ~ treat | {TERMS}", data, method=arguments.method)
    )
    survival = timed("survival", lambda: fit.survival("years", "died"))
    timed("at", lambda: survival.at([1, HORIZON]))
    timed("rmst", lambda: survival.rmst(HORIZON))
    timed("hazard_ratio", survival.hazard_ratio)
    timed("curves", lambda: survival.curves)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--estimands", nargs="+", default=["ATT", "ATE"])
    parser.add_argument("--method", default="paper")
    parser.add_argument("--kernel")
    parser.add_argument("--ridge", action="store_true", help="fit with ridge='auto'")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.studies:
        if name in STUDIES:
            simulate(name, arguments)
        else:
            {"doubleml": doubleml, "speed": speed}[name](arguments)


if __name__ == "__main__":
    main()
