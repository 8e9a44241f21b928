"""Small data sets, and the phrase that the Methods must contain for each option.

`CALLS` maps each entry point to a function that fits a small model with given options.
`CASES` maps each entry point to pairs of some options and the expected phrase.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from kbalstats import datasets, from_weights, kbal, kdose, kmsm, kpanel, kpop


def cohort(n=200, seed=0):
    """Simulate a cross-sectional study with one missing covariate and outcome value."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["g"] = rng.choice(["a", "b"], n)
    data["site"] = np.arange(n) % 20
    data["w"], data["v"] = rng.uniform(0.5, 2, (2, n))
    data["t"] = rng.binomial(1, expit(0.6 * data.x))
    data["arm"] = rng.choice(["p", "q", "r"], n)
    data["dose"] = 0.4 * data.x + rng.normal(size=n)
    data["y"] = data.x + data.t + rng.normal(size=n)
    data["y2"] = data.z + rng.normal(size=n)
    data["sick"] = rng.binomial(1, expit(data.x))
    data["took"] = data.t * rng.binomial(1, 0.8, n)
    days = np.ceil(rng.exponential(50, n))
    data["days"] = np.minimum(days, 30)
    data["died"] = (days <= 30).astype(int)
    return data.assign(z=data.z.mask(data.index == 3), y=data.y.mask(data.index == 4))


def panel(starts=(3,) * 10 + (5,) * 10 + (99,) * 25, periods=7):
    """Simulate a panel in which unit i is first treated in period `starts[i]`.

    The outcome is missing in the last row.
    """
    rng = np.random.default_rng(0)
    n = len(starts)
    data = pd.DataFrame({"u": np.repeat(range(n), periods)})
    data["p"] = np.tile(range(periods), n)
    data["d"] = (data.p >= np.repeat(starts, periods)).astype(int)
    for name in ("x", "z", "w", "v"):
        data[name] = np.repeat(rng.uniform(0.5, 2, n), periods)
    data["g"] = np.where(data.u % 2, "a", "b")
    data["site"] = data.u % 23
    data["y"] = data.x * data.p / 4 + data.d + rng.normal(size=len(data))
    return data.assign(y=data.y.mask(data.index == len(data) - 1))


def visits():
    """Simulate three visits, with some dropout and one missing covariate value."""
    data = datasets.make_visits(90).rename(columns={"treated": "d"})
    data["site"] = data.id % 23
    data["w"] = 1 + data.id % 3
    data["lost"] = (data.visit == 3) & (data.id % 10 == 0)
    return data.assign(y=data.y + data.risk, risk=data.risk.mask(data.index == 4))


def laplace(a, b):
    """The Laplace kernel, as an example of a kernel that the user supplies."""
    return np.exp(-np.abs(a[:, None] - b).sum(axis=2) / 4)


DATA = cohort()
PANEL = panel()
VISITS = visits()
# A second sample, which serves as a target population.
OTHERS = cohort(150, seed=1).dropna()
OTHERS["n"] = 1 + OTHERS.index % 3
CALLS = {
    kbal: lambda **options: kbal("y ~ t | x + z + g", DATA, **options),
    from_weights: lambda **options: from_weights("y ~ t | x + z", DATA, "v", **options),
    kpop: lambda **options: kpop("y ~ x + z + g", DATA, OTHERS, **options),
    kdose: lambda **options: kdose("y ~ dose | x + z + g", DATA, **options),
    kmsm: lambda **options: kmsm(
        "y ~ d | risk", VISITS, unit="id", time="visit", **options
    ),
    kpanel: lambda **options: kpanel(
        "y ~ d | x + g", PANEL, unit="u", time="p", **options
    ),
}

# Each case is a dict of options and a phrase. The phrase describes the first option.
# Any further options are only needed to make the first option valid.
INPUT = [
    ({"cluster": "site"}, "clustered by site"),
    ({"missing": "indicator"}, "replaced with the covariate's median"),
    ({"engine": "patsy"}, "by the patsy package"),
    ({"seed": 7}, "random seed was 7"),
]
KERNEL = [
    *INPUT,
    ({"sample_weights": "w"}, "Sampling weights were taken from the variable w"),
    ({"kernel": "polynomial"}, "polynomial of degree 2"),
    ({"degree": 3, "kernel": "polynomial", "ridge": 1}, "polynomial of degree 3"),
    ({"kernel": laplace}, "the user supplied (laplace)"),
    ({"b": 2.5}, "bandwidth b was 2.5, as specified"),
    ({"b": "maxvar"}, "maximised the variance"),
    ({"b": "median"}, "median squared distance"),
    ({"scale": "rank"}, "normal scores of their ranks"),
    ({"scale": "mahalanobis"}, "Mahalanobis"),
    ({"scale": None}, "without rescaling"),
    ({"categorical": "hamming"}, "Hamming"),
    ({"divergence": "quadratic"}, "quadratic"),
    ({"divergence": "empirical_likelihood"}, "empirical likelihood"),
    ({"exact": "x"}, "Exact balance was required on x."),
    ({"max_weight": 6}, "capped at 6 times"),
    ({"base_weights": "v"}, "(base weights) were taken from the variable v"),
    ({"ridge": 0.7}, "set to 0.7"),
]
SEARCH = [
    ({"n_components": 3}, "components was set to 3"),
    ({"max_components": 4, "ridge": None}, "limit of 4"),
    ({"criterion": "l2", "ridge": None}, "minimise the L2"),
    ({"criterion": "bias_bound", "ridge": None}, "minimise the bound on the bias"),
    ({"stop": "chance", "ridge": None}, "doubled"),
    ({"center": False, "ridge": None}, "uncentred"),
    ({"approx": 15}, "limited to 15"),
    ({"approx": "exact"}, "exact kernel matrix was requested"),
]
GROUPS = [
    ({"ridge": "auto"}, "chosen automatically"),
    ({"by": "g"}, "separately in each subgroup of g"),
    ({"trimratio": 1.2}, "more than 1.2 times"),
    ({"method": "guided"}, "We first predicted y from"),
]
CONTRAST = [
    ({"estimand": "ATC"}, "(ATC)"),
    ({"estimand": "ATO"}, "(ATO)"),
    ({"treated": 0}, "the treated group (t = 0"),
    ({"cov_type": "HC3"}, "(HC3;"),
    ({"cov_type": "nonrobust"}, "classical"),
    ({"cov_kwds": {"n_boot": 3, "seed": 5}, "cov_type": "bootstrap"}, "the seed 5"),
]
CLUSTERS = [
    ({"cov_kwds": {"groups": "site"}, "cov_type": "cluster"}, "clustered by site")
]
CASES = {
    kbal: [
        *KERNEL,
        *SEARCH,
        *GROUPS,
        *CONTRAST,
        ({"kernel": "linear"}, "entropy balancing"),
        ({"estimand": "ATE"}, "(ATE)"),
        ({"block_size": 100}, "at random into 2 blocks"),
        ({"cov_type": "linearized"}, "linearization"),
        ({"cov_type": "conditional"}, "conditional on the covariates"),
        ({"missing": "weight"}, "remained in the target population"),
        ({"guide": "y2", "method": "guided"}, "predicted y and y2 from"),
        ({"target": OTHERS}, "separate sample of 148 observations"),
        ({"target": {"x": 0.2}}, "margins of x (mean 0.2)"),
        ({"target_weights": "w", "target": OTHERS}, "survey weights were taken from"),
        ({"target_cluster": "site", "target": OTHERS}, "20 clusters, defined by site"),
    ],
    from_weights: [*INPUT, *CONTRAST],
    kpop: [
        *KERNEL,
        *SEARCH,
        *GROUPS,
        ({"margins": {"sick": 0.4}}, "margins of sick"),
        ({"population_weights": "w"}, "population data were taken from the var"),
        ({"population_counts": "n"}, "combination was taken from the variable n"),
        ({"population_size": 5000}, "size was taken to be 5,000"),
        ({"population_is_sample": True}, "sampling error of the population data"),
        (
            {"population_strata": "g", "population_is_sample": True},
            "population's survey was stratified by g",
        ),
        (
            {"population_cluster": "site", "population_is_sample": True},
            "population's survey was clustered by site",
        ),
        ({"strata": "g"}, "sample was stratified by g (2 strata)"),
        ({"fpc": 0.2}, "sampling fraction of 0.2"),
        ({"lonely_psu": "adjust", "strata": DATA.index > 0}, "from the overall mean"),
        ({"lonely_psu": "certainty", "strata": DATA.index > 0}, "with certainty"),
    ],
    kdose: [
        *KERNEL,
        *CLUSTERS,
        ({"kernel": "linear"}, "Tübbicke"),
        ({"max_components": 20}, "at most 20 features"),
    ],
    kmsm: [
        *INPUT,
        *CLUSTERS,
        ({"sample_weights": "w"}, "Sampling weights were taken from the variable w"),
        ({"max_weight": 3}, "capped at 3 times"),
        ({"treated": 0}, "a unit was treated if d was 0"),
        ({"baseline": "C(site)"}, "categorical covariate was site"),
        ({"outcome": "repeated"}, "due in each period"),
        ({"model": "cumulative(d)"}, "the structural model, cumulative(d)."),
        ({"dropout": "lost"}, "lost to follow-up was 9"),
        ({"lags": 2}, "up to 2 earlier periods"),
    ],
    kpanel: [
        *KERNEL,
        *SEARCH,
        *CLUSTERS,
        ({"kernel": "linear"}, "kernel was linear"),
        ({"method": "guided"}, "(the time weights) were estimated"),
        ({"controls": "not_yet"}, "not yet been treated"),
        ({"anticipation": 1}, "effects, we excluded the last period"),
        ({"demean": False}, "compared directly"),
        ({"demean": "last"}, "in the last pre-treatment period"),
        ({"n_pre": 2}, "in the last 2 periods before"),
        ({"missing": "keep"}, "Units with missing outcomes were kept"),
        ({"n_placebos": 3, "cov_type": "placebo"}, "to control units 3 times"),
    ],
}
