"""A simulated cohort with censored follow-up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats.datasets._simulate import _assign, _generator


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
