"""Score guided balancing on many kinds of data, each beside its usual rival.

python tests/benchmarks/unfamiliar.py FOLDER [--draws 100] [--set-aside] [family ...]

FOLDER holds acic2017/, acic2019/ and ihdp_covariates.csv, which are not ours to ship.
A third of the designs were set aside while the method was developed, and are run only
with --set-aside.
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
from scipy.special import expit

from kbalstats import KbalWarning, OverlapWarning, kbal

FORMULA = "y ~ treat | ."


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
    return Case(data, draws["satt"][at], {"cov_type": "conditional"})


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
    treat = rng.random(n) < expit(1.1 * index)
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
    treat, paid = rng.random((2, n)) < expit([[0.8], [0.5]] * x[:, 0] - 0.5)
    y = paid * np.exp(7 + 0.7 * x[:, 0] + spread * rng.normal(size=n))
    data = table(x, treat, y)
    return Case(data, 0.0, {}, kbal(FORMULA, data, ridge="auto").effect)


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
}
MOST_DRAWS = {"acic2017": 5, "acic2019": 100}


def judge(case, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KbalWarning)
        start = time.process_time()
        fit = kbal(FORMULA, case.data, method="guided", **case.options, **options)
    low, high = fit.conf_int().iloc[0]
    return {
        "error": fit.effect - case.truth,
        "rival": case.rival,
        "se": fit.bse.item(),
        "cover": low <= case.truth <= high,
        "warned": any(w.category is OverlapWarning for w in caught),
        "seconds": time.process_time() - start,
    }


def one_draw(name, design, folder, draw):
    warnings.simplefilter("ignore", KbalWarning)
    record = judge(FAMILIES[name][design](folder, draw))
    return {"family": name, "design": design, "draw": draw} | record


def score(draws):
    rmse, rival = (np.sqrt(np.mean(draws[c] ** 2)) for c in ("error", "rival"))
    return pd.Series(
        {
            "draws": len(draws),
            "bias": draws.error.mean(),
            "MAE": draws.error.abs().mean(),
            "RMSE": rmse,
            "over rival's": rmse / rival,
            **draws[["se", "cover", "warned", "seconds"]].mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--set-aside", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", type=Path, help="a CSV file for every fit's result")
    arguments = parser.parse_intermixed_args()
    tasks = (
        joblib.delayed(one_draw)(name, design, arguments.folder, draw)
        for name in arguments.families
        for position, design in enumerate(FAMILIES[name])
        if (position % 3 == 2) == arguments.set_aside
        for draw in range(min(arguments.draws, MOST_DRAWS.get(name, np.inf)))
    )
    draws = pd.DataFrame(joblib.Parallel(arguments.jobs)(tasks))
    if arguments.save:
        draws.to_csv(arguments.save, index=False)
    scores = draws.groupby(["family", "design"], sort=False).apply(score)
    print(scores.round(3).to_string(), "\n\nMeans over the designs")
    print(scores.groupby("family", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
