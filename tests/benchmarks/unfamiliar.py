"""Score guided balancing on many kinds of data, each beside its usual rival.

python tests/benchmarks/unfamiliar.py FOLDER [--draws 100] [--set-aside] [family ...]

FOLDER holds acic2016/, acic2017/, acic2019/, realcause/ and ihdp_covariates.csv, which
are not ours to ship. A third of the designs were held out while the method was
developed, and are run only with --set-aside. --first skips the draws before that one.
Where a warning offers the ATO, that is fitted too, to see whether the advice helps.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from kbalstats import KbalWarning, OverlapWarning, kbal

FORMULA = "y ~ treat | ."
_IN_SAMPLE = {"cov_type": "conditional"}
# For the treatment and for the outcome, by the share treated and by the confounding.
_PEYROT_INTERCEPTS = np.array(
    [
        [[-1.48, -1.87, -2.73], [-0.19, -0.32, -0.54], [1.07, 1.2, 1.59]],
        [[-1.299, -1.645, -2.485], [-1.3, -1.639, -2.487], [-1.296, -1.649, -2.461]],
    ]
)


class Case(NamedTuple):
    """`rival` is another method's error here, or its published RMSE on the design."""

    data: pd.DataFrame
    truth: float
    options: dict
    rival: float = np.nan


def stored(path):
    return np.load(path) if path.suffix == ".npz" else pd.read_csv(path)


def table(x, treat, y):
    return pd.DataFrame(x).add_prefix("x").assign(treat=1 * treat, y=y.astype(float))


def acic2019(design, folder, draw):
    """The population's ATE, against BART."""
    draws = stored(folder / "acic2019" / "draws.npz")
    at = list(draws["design"]).index(design)
    x = stored(folder / "acic2019" / "covariates.npz")[draws["covariates"][at]]
    x = x[draws[f"rows{design}"][draw]] if f"rows{design}" in draws else x
    data = table(x, draws[f"treat{design}"][draw], draws[f"y{design}"][draw])
    entries = stored(folder / "acic2019" / "entries.csv").set_index(["entry", "design"])
    bart = entries.rmse["BART", design]
    return Case(data, draws["ate"][at], {"estimand": "ATE"}, bart)


def acic2017(setting, folder, draw):
    """The sample's ATT. Overlap is poor in the even settings."""
    draws = stored(folder / "acic2017" / "draws.npz")
    at = np.flatnonzero(draws["setting"] == setting)[draw]
    data = stored(folder / "acic2017" / "covariates.csv")
    data = data.assign(treat=1 * draws["treat"][at], y=draws["y"][at].astype(float))
    return Case(data, draws["satt"][at], _IN_SAMPLE)


def skewed(folder, draw):
    """The sample's ATT in an ACIC 2016 data set whose outcome is skewed."""
    draws = stored(folder / "acic2016" / "skewed.npz")
    treat, y = draws["treat"][draw], draws["y"][draw]
    data = stored(folder / "acic2016" / "covariates.csv")
    data = data.assign(treat=1 * treat, y=y.astype(float))
    return Case(data, draws["satt"][draw], _IN_SAMPLE)


def realcause(part, folder, draw):
    """The ATE of Neal, Huang and Raghupathi (2020), against the crude difference.

    Most rows have no chance of treatment. The 50 samples are dealt into three parts.
    """
    draws, sample = stored(folder / "realcause" / "psid.npz"), 3 * draw + part
    if sample >= len(draws["y"]):
        return None
    data = pd.DataFrame(draws["covariates"].astype(float), columns=draws["columns"])
    data = data.assign(treat=1 * draws["treat"][sample], y=1.0 * draws["y"][sample])
    crude = data.groupby("treat").y.mean().diff().iloc[-1]
    return Case(data, float(draws["ate"]), {"estimand": "ATE"}, crude - draws["ate"])


def peyrot(share, confounding, folder, draw):
    """The design without an effect of Peyrot, Porcher and Petit (arXiv 2412.00280).

    Both arguments run from 0 to 2. The outcome is yes or no, in 500 rows.
    """
    rng = np.random.default_rng([draw, share, confounding])
    x = rng.normal(size=(10, 500))
    for first, second, r in ((0, 4, 0.2), (2, 7, 0.2), (1, 5, 0.9), (3, 8, 0.9)):
        x[second] = r * x[first] + np.sqrt(1 - r**2) * x[second]
    for binary in (0, 2, 4, 5, 7, 8):
        x[binary] = x[binary] > 0
    of_treatment = np.dot([0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7, 0, 0, 0], x)
    of_outcome = np.dot([0.9, -1.08, -2.19, -0.6, 0, 0, 0, 0.71, -0.19, 0.26], x)
    index = np.array([of_treatment, of_outcome]) + x[[0, 2]] * x[[1, 3]] ** 2 / 2
    intercepts = _PEYROT_INTERCEPTS[:, share, confounding, None]
    chances = special.expit(intercepts + (0.7, 1.2, 2.15)[confounding] * index)
    treat, y = rng.random((2, 500)) < chances
    return Case(table(x.T, treat, y), 0.0, {"estimand": "ATE"})


def ihdp(folder, draw):
    """The sample's ATE on surface B of Hill (2011)."""
    data, rng = stored(folder / "ihdp_covariates.csv"), np.random.default_rng(draw)
    x = data.drop(columns="treat").assign(x14=data.x14 - 1).to_numpy()
    slopes = rng.choice(5, x.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1]) / 10
    untreated = np.exp((x + 0.5) @ slopes)
    effect = x @ slopes - untreated
    effect += 4 - effect[data.treat == 1].mean()
    y = untreated + data.treat * effect + rng.normal(size=len(x))
    options = {"estimand": "ATE", "cov_type": "conditional"}
    return Case(data.assign(y=y), effect.mean(), options)


def regression(y, treat, x):
    return sm.OLS(y, np.column_stack([treat, np.ones(len(y)), x])).fit().params[0]


def dense(n, p, effect, folder, draw):
    """Many weak linear confounders, against regression."""
    rng = np.random.default_rng([draw, n, p, effect])
    x = rng.normal(size=(n, p))
    index = x.sum(axis=1) / np.sqrt(p)
    treat = rng.random(n) < special.expit(1.1 * index)
    y = 1.5 * index + effect * treat + rng.normal(size=n)
    return Case(table(x, treat, y), effect, {}, regression(y, treat, x) - effect)


def trial(n, p, folder, draw):
    """A randomised trial, against the regression of Lin (2013)."""
    rng = np.random.default_rng([draw, n, p])
    x, treat = rng.normal(size=(n, p)), rng.permutation(n) < n / 2
    y = x @ (1 / np.arange(1, p + 1)) + treat * (1 + 0.3 * x[:, 1]) + rng.normal(size=n)
    centred = x - x.mean(axis=0)
    lin = regression(y, treat, np.hstack([centred, treat[:, None] * centred]))
    return Case(table(x, treat, y), 1.0, {"estimand": "ATE"}, lin - 1)


def costs(n, spread, folder, draw):
    """Log-normal costs with many zeros and no effect, against ridge="auto"."""
    rng = np.random.default_rng([draw, n])
    x = rng.normal(size=(n, 4))
    treat, paid = rng.random((2, n)) < special.expit([[0.8], [0.5]] * x[:, 0] - 0.5)
    y = paid * np.exp(7 + 0.7 * x[:, 0] + spread * rng.normal(size=n))
    data = table(x, treat, y)
    return Case(data, 0.0, {}, kbal(FORMULA, data, ridge="auto").effect)


def bills(n, curvature, estimand, folder, draw):
    """Gamma costs, whose mean grows so fast that a few rows make much of the total.

    The treatment adds a fifth to the mean. The truth is the effect in these rows.
    """
    rng = np.random.default_rng([draw, n, 1])
    x = rng.normal(size=(n, 8))
    x[:, 2:4] = x[:, 2:4] > 0.5
    severity = 0.7 * x[:, 0] + 0.6 * x[:, 2] + curvature * x[:, 1] * (1 + x[:, 3])
    treat = rng.random(n) < special.expit(0.7 * severity + 0.3 * x[:, 4] - 0.8)
    untreated = 1000 * np.exp(severity)
    y = untreated * (1 + 0.2 * treat) * rng.gamma(4, 1 / 4, n)
    truth = 0.2 * untreated[treat | (estimand == "ATE")].mean()
    return Case(table(x, treat, y), truth, {"estimand": estimand} | _IN_SAMPLE)


def tails(n, growth, selection, folder, draw):
    """An untreated outcome that explodes in a covariate's tail, where more are treated.

    The treatment removes the explosion. The truth is the effect in the treated rows.
    """
    rng = np.random.default_rng([draw, n, 2])
    x = rng.normal(size=(n, 6))
    log_odds = 0.5 * x[:, 1] + selection * np.maximum(x[:, 0] - 1, 0) - 0.8
    treat = rng.random(n) < special.expit(log_odds)
    explosion = np.exp(growth * (x[:, 0] - 1.5) + 0.3 * x[:, 3])
    y = x[:, 1] + x[:, 2] + np.where(treat, 2, explosion) + rng.normal(size=n)
    return Case(table(x, treat, y), 2 - explosion[treat].mean(), _IN_SAMPLE)


def family(make, *designs):
    return {", ".join(map(str, d)): partial(make, *d) for d in designs}


_OF_2019 = (17, 18, 19, 20, 37, 38, 39, 40, 61, 62, 63, 64)
# Every third design of each family is set aside.
FAMILIES = {
    "acic2019": family(acic2019, *zip(_OF_2019)),
    "acic2017": family(acic2017, *zip(range(9, 25))),
    "ihdp": {"B": ihdp},
    "dense": family(dense, (300, 100, 0), (300, 100, 2), (600, 120, 2)),
    "trial": family(trial, (100, 5), (400, 10), (150, 8)),
    "costs": family(costs, (600, 1.5), (300, 1.0), (2000, 1.3)),
    "bills": family(bills, (1000, 0.3, "ATT"), (500, 0.5, "ATE"), (2000, 0.5, "ATT")),
    "tails": family(tails, (2000, 2.0, 1.0), (1000, 2.5, 0.3), (1500, 1.7, 1.5)),
    "peyrot": family(peyrot, *((i // 3, (i + i // 3) % 3) for i in range(9))),
    "realcause": family(realcause, (0,), (1,), (2,)),
    "skewed": {"settings 7, 76 and 26": skewed},
}
MOST_DRAWS = {"acic2017": 5, "acic2019": 100, "realcause": 17, "skewed": 3}


def judge(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KbalWarning)
        start = time.process_time()
        fit = kbal(FORMULA, case.data, method="guided", **case.options)
    low, high = fit.conf_int().iloc[0]
    return {
        "error": fit.effect - case.truth,
        "rival": case.rival,
        "se": fit.bse.item(),
        "cover": low <= case.truth <= high,
        "length": high - low,
        "warned": any(w.category is OverlapWarning for w in caught),
        "names ATO": any("'ATO'" in str(w.message) for w in caught),
        "seconds": time.process_time() - start,
    }


def one_draw(name, design, folder, draw):
    warnings.simplefilter("ignore", KbalWarning)
    if (case := FAMILIES[name][design](folder, draw)) is None:
        return None
    found = judge(case) | {"ATO's se": np.nan, "ATO warned": np.nan}
    if found["names ATO"]:
        remedy = judge(case._replace(options=case.options | {"estimand": "ATO"}))
        found |= {"ATO's se": remedy["se"], "ATO warned": 1.0 * remedy["warned"]}
    return {"family": name, "design": design, "draw": draw} | found


def score(draws):
    rmse, rival = (np.sqrt(np.mean(draws[c] ** 2)) for c in ("error", "rival"))
    return pd.Series(
        {
            "draws": len(draws),
            "bias": draws.error.mean(),
            "MAE": draws.error.abs().mean(),
            "RMSE": rmse,
            "over rival's": rmse / rival,
            "worst z": (draws.error / draws.se).abs().max(),
            **draws[["se", "length", "cover", "warned", "names ATO", "seconds"]].mean(),
            **draws[["ATO's se", "ATO warned"]].mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--set-aside", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", type=Path, help="a CSV file for every fit's result")
    arguments = parser.parse_intermixed_args()
    tasks = (
        joblib.delayed(one_draw)(name, design, arguments.folder, draw)
        for name in arguments.families
        for position, design in enumerate(FAMILIES[name])
        if (position % 3 == 2) == arguments.set_aside
        for draw in range(arguments.first, arguments.first + arguments.draws)
        if draw < MOST_DRAWS.get(name, np.inf)
    )
    draws = pd.DataFrame(filter(None, joblib.Parallel(arguments.jobs)(tasks)))
    if arguments.save:
        draws.to_csv(arguments.save, index=False)
    by_design = draws.groupby(["family", "design"], sort=False)[list(draws)]
    scores = by_design.apply(score)
    print(scores.round(3).to_string(), "\n\nMeans over the designs")
    print(scores.groupby("family", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
