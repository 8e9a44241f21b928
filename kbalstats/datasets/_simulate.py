"""Simulated designs. In all but the cohort the treatment has no effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.options import as_seed, whole


def make_cohort(n: int = 500, seed: int = 0) -> pd.DataFrame:
    """Simulate patients who are followed until death, for at most ten years.

    The treatment halves each patient's hazard, and goes more often to those who are
    older or at a later stage, so that the crude comparison hides its benefit. Loss to
    follow-up is at random.

    Parameters
    ----------
    n, seed
        The number of rows, and the seed of the draw.

    Returns
    -------
    DataFrame
        The follow-up `years`, the event `died`, the treatment `treat`, and the
        covariates `age` and `stage`.
    """
    rng = _generator(n, seed)
    age = rng.normal(60, 10, n).round()
    stage = rng.integers(3, size=n)
    frailty = 0.04 * (age - 60) + 0.6 * (stage - 1)
    treat = _assign(rng, frailty - 0.4)
    death = rng.exponential(7 * 2.0**treat * np.exp(-frailty))
    lost = np.minimum(rng.exponential(20, n), 10)
    return pd.DataFrame(
        {
            "years": np.minimum(death, lost),
            "died": (death <= lost).astype(int),
            "treat": treat,
            "age": age,
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
        }
    )


def make_peacekeeping(n: int = 500, seed: int = 0) -> pd.DataFrame:
    """Simulate the motivating example of Hazlett (2020).

    Missions go to intense wars, and intense wars are followed by long peace. The
    analyst sees fatalities and duration, but not their ratio `intensity`. The paper
    does not say how `democracy` and `factionalism` are drawn; here they are a whole
    number from -10 to 10 and 2 plus a Poisson(1) count, unrelated to all else.

    Parameters
    ----------
    n, seed
        The number of rows, and the seed of the draw.

    Returns
    -------
    DataFrame
        The outcome `peace_years`, the treatment `peacekeeping`, the covariates
        `war_duration`, `fatalities`, `democracy` and `factionalism`, and `intensity`.
    """
    rng = _generator(n, seed)
    duration = np.maximum(1.0, rng.normal(7, 3, n))
    intensity = rng.uniform(100, 10_000, n)
    return pd.DataFrame(
        {
            "peace_years": intensity / 2500 + rng.normal(0, np.sqrt(0.004), n),
            "peacekeeping": _assign(rng, intensity / 5000 - 2),
            "war_duration": duration,
            "fatalities": intensity * duration,
            "democracy": rng.integers(-10, 11, n),
            "factionalism": 2 + rng.poisson(1, n),
            "intensity": intensity,
        }
    )


def make_radial(n: int = 500, seed: int = 0, *, n_covariates: int = 5) -> pd.DataFrame:
    """Simulate the design of Hazlett (2020) with the confounder z = √(x1² + x2²).

    Covariates are standard normal, and the log odds of treatment are z - 2. The paper
    gives no outcome; here it is z plus normal noise with a standard deviation of 0.5.

    Parameters
    ----------
    n, seed
        The number of rows, and the seed of the draw.
    n_covariates
        How many covariates there are. Only the first two matter.

    Returns
    -------
    DataFrame
        `y`, `treat`, the covariates `x1`, `x2`, ..., and `z`.
    """
    rng = _generator(n, seed)
    x = rng.standard_normal((whole("n_covariates", n_covariates, least=2), n))
    z = np.hypot(x[0], x[1])
    head = {"y": z + rng.normal(0, 0.5, n), "treat": _assign(rng, z - 2)}
    return pd.DataFrame(head | _numbered("x", x) | {"z": z})


def make_one_dimensional(n: int = 200, seed: int = 0) -> pd.DataFrame:
    """Simulate the density example of Hazlett (2020).

    `x` is standard normal, and the log odds of treatment are 2x - 2. The paper gives
    no outcome; here it is x plus standard normal noise.

    Parameters
    ----------
    n, seed
        The number of rows, and the seed of the draw.

    Returns
    -------
    DataFrame
        `y`, `treat` and `x`.
    """
    rng = _generator(n, seed)
    x, noise = rng.standard_normal((2, n))
    return pd.DataFrame({"y": x + noise, "treat": _assign(rng, 2 * x - 2), "x": x})


def make_kang_schafer(n: int = 500, seed: int = 0) -> pd.DataFrame:
    """Simulate the design of Kang and Schafer (2007).

    The outcome and the log odds of treatment are linear in four normal variables, of
    which the analyst sees only nonlinear transformations.

    Parameters
    ----------
    n, seed
        The number of rows, and the seed of the draw.

    Returns
    -------
    DataFrame
        `y`, `treat`, the covariates `x1` to `x4`, and the unseen `z1` to `z4`.
    """
    rng = _generator(n, seed)
    z = rng.standard_normal((4, n))
    x = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    head = {
        "y": 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z + rng.standard_normal(n),
        "treat": _assign(rng, np.array([-1, 0.5, -0.25, -0.1]) @ z),
    }
    return pd.DataFrame(head | _numbered("x", np.array(x)) | _numbered("z", z))


def _generator(n: int, seed: int) -> np.random.Generator:
    whole("n", n)
    return np.random.default_rng(as_seed(seed))


def _assign(rng: np.random.Generator, log_odds: Array) -> Array:
    """Draw a treatment of 0 or 1 with these log odds."""
    return (rng.logistic(size=len(log_odds)) < log_odds).astype("int64")


def _numbered(stem: str, columns: Array) -> dict[str, Array]:
    return {f"{stem}{i}": column for i, column in enumerate(columns, start=1)}
