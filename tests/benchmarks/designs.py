"""Designs for the simulation benchmark. Each gives data, a formula and the true ATT."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from kbalstats import datasets


def peacekeeping(n, seed):
    covariates = "war_duration + fatalities + democracy + factionalism"
    data = datasets.make_peacekeeping(n, seed)
    return data, f"peace_years ~ peacekeeping | {covariates}", 0.0


def radial(n, seed):
    return datasets.make_radial(n, seed), "y ~ treat | x1 + x2 + x3 + x4 + x5", 0.0


def kang_schafer(n, seed):
    return datasets.make_kang_schafer(n, seed), "y ~ treat | x1 + x2 + x3 + x4", 0.0


def _design(draw):
    """Turn `draw(rng, n) -> x, log odds, untreated outcome, effect` into a design."""

    @cache
    def truth():
        _, log_odds, _, effect = draw(np.random.default_rng(10**9), 1_000_000)
        return np.average(effect + 0 * log_odds, weights=expit(log_odds))

    def design(n, seed):
        rng = np.random.default_rng(seed)
        x, log_odds, untreated, effect = draw(rng, n)
        treat = (rng.random(n) < expit(log_odds)).astype(int)
        data = pd.DataFrame({f"x{i + 1}": column for i, column in enumerate(x)})
        data = data.assign(y=untreated + treat * effect, treat=treat)
        return data, "y ~ treat | .", effect if np.isscalar(effect) else truth()

    return design


@_design
def linear(rng, n):
    """A linear outcome and linear log odds, where mean balance should win."""
    x = rng.standard_normal((5, n))
    log_odds = 0.5 * x[0] - 0.5 * x[1] + 0.3 * x[2] - 0.7
    return x, log_odds, x[0] - x[1] + 0.5 * x[2:].sum(0) + rng.standard_normal(n), 1.0


@_design
def varying_effect(rng, n):
    """A wavy outcome, with an effect that depends on the covariates."""
    x = rng.uniform(-2, 2, (4, n))
    log_odds = 0.6 * x[0] + 0.3 * x[1] * x[2] - 0.5
    untreated = np.sin(1.5 * x[0]) + 0.5 * x[1] * x[2] + rng.standard_normal(n)
    return x, log_odds, untreated, 1 + x[0] + 0.5 * x[3] ** 2


@_design
def binary_outcome(rng, n):
    """A yes/no outcome; one skewed, one normal and three binary covariates."""
    x = np.vstack(
        [
            rng.gamma(3, 1, n),
            rng.standard_normal(n),
            rng.random((3, n)) < [[0.5], [0.3], [0.15]],
        ]
    )
    log_odds = 0.3 * x[0] + 0.5 * x[1] * x[2] + 0.7 * x[3] - 2
    risk = expit(np.log(x[0]) + x[1] * x[2] + x[3] - x[4] - 1.5)
    return x, log_odds, (rng.random(n) < risk).astype(float), 0.0


@_design
def poor_overlap(rng, n):
    """Strong selection, and noise that grows where the treated are."""
    x = rng.standard_normal((3, n))
    log_odds = 1.5 * x[0] + 0.8 * x[1] - 1.5
    noise = rng.standard_normal(n) * (0.5 + expit(x[0]))
    return x, log_odds, 2 * np.tanh(x[0]) + 0.5 * x[1] ** 2 + x[2] + noise, 1.0


@_design
def mixed(rng, n):
    """Thirty correlated covariates of five kinds, of which seven matter."""
    z = 0.5 * rng.standard_normal(n) + 0.87 * rng.standard_normal((30, n))
    counts, flags = rng.poisson(np.exp(0.5 * z[14:19])), 1.0 * (z[19:26] > 0.5)
    grades = np.array(list("abcd"))[np.digitize(z[26:], [-0.7, 0, 0.9])]
    x = [*z[:9], *np.exp(0.7 * z[9:14]), *counts, *flags, *grades]
    shared = 0.6 * z[0] + 0.7 * flags[0] * z[1] + 0.8 * (grades[0] == "b")
    log_odds = 0.7 * shared + 0.3 * z[9] + 0.4 * z[3] - 0.9
    untreated = shared + z[9] + np.cos(1.5 * z[2]) + 0.3 * counts[0]
    return x, log_odds, untreated + rng.standard_normal(n), 1.0


@_design
def long_tails(rng, n):
    """Log-normal, Pareto and Student covariates, such as incomes and firm sizes."""
    income, size = np.exp(1.5 * rng.standard_normal(n)), 1 + rng.pareto(1.2, n)
    change, other = rng.standard_t(2, (2, n))
    log_odds = 0.4 * np.log(income) + 0.5 * np.log(size) + 0.4 * np.tanh(change) - 1.2
    untreated = np.log1p(income) + 0.7 * np.log(size) + np.arcsinh(change)
    x = [income, size, change, other, rng.standard_normal(n)]
    return x, log_odds, untreated + rng.standard_normal(n), 1.0


@_design
def steps(rng, n):
    """An outcome and log odds that jump at thresholds, among eight covariates."""
    x = rng.uniform(-1, 1, (8, n))
    first, second = x[0] > 0.3, (x[1] > -0.2) & (x[2] < 0.4)
    log_odds = 1.2 * first + 0.9 * second - 1.4
    untreated = 2.0 * first + 1.5 * second - (x[3] > 0)
    return x, log_odds, untreated + 0.7 * rng.standard_normal(n), 1.0


@_design
def many_levels(rng, n):
    """A factor of 500 levels, such as schools, that shifts treatment and outcome."""
    level, x = rng.integers(500, size=n), rng.standard_normal((3, n))
    shift = rng.standard_normal(500)[level]
    log_odds = 0.4 * shift + 0.5 * x[0] + 0.3 * x[1] ** 2 - 1.2
    untreated = 0.7 * shift + x[0] + 0.5 * x[1] ** 2 + rng.standard_normal(n)
    return [*x, np.char.add("s", level.astype(str))], log_odds, untreated, 1.0


# The rule behind ridge="auto" was chosen on the first set and judged on the second.
TUNING = {"peacekeeping": peacekeeping, "radial": radial, "poor_overlap": poor_overlap}
HELD_OUT = {
    "kang_schafer": kang_schafer,
    "linear": linear,
    "varying_effect": varying_effect,
    "binary_outcome": binary_outcome,
}
# These are hard for a kernel that counts every covariate alike.
HARD = {
    "mixed": mixed,
    "long_tails": long_tails,
    "steps": steps,
    "many_levels": many_levels,
}
