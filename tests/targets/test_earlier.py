"""An earlier weighting as the target, on the natural direct effect's cross-world mean.

The controls are weighted to everyone on x. The treated are then weighted to those
weighted controls on x and the mediator m.
"""

import numpy as np
import pandas as pd
import pytest

from kbalstats import DataError, DataWarning, KernelBalance, kbal
from kbalstats.targets.arms import among_controls
from kbalstats.targets.earlier import EarlierTarget


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=3000)
    t = 1 * (rng.random(3000) < 0.25 + 0.5 * x)
    m = 1 * (rng.random(3000) < 0.3 + 0.2 * t + 0.2 * x)
    y = 3 * x + m + t * (1 + 4 * x + 2 * m) + 0.5 * rng.normal(size=3000)
    return pd.DataFrame({"x": x, "t": t, "m": m, "y": y})


def direct_effect(rows):
    first = kbal("t ~ x", rows, estimand="ATE", kernel="linear")

    class Direct(KernelBalance):
        def _estimand(self, options, design):
            target = EarlierTarget.of(
                (0,), first._weighting, "NDE", "the weighted controls"
            )
            return among_controls(design.groups).aiming_at(target)

    return Direct.from_formula("y ~ t | x * m", rows, kernel="linear").fit()


def by_cells(rows):
    """Pearl's mediation formula."""
    means = rows.groupby(["x", "m", "t"]).y.mean().unstack()
    mediator = rows[rows.t == 0].groupby("x").m.value_counts(normalize=True)
    shares = mediator.mul(rows.x.value_counts(normalize=True), level="x")
    return (shares * (means[1] - means[0])).sum()


def test_the_estimate_and_both_errors_are_the_mediation_formulas(rows):
    fit = direct_effect(rows)
    assert fit.effect == pytest.approx(by_cells(rows))
    draws = [
        by_cells(rows.sample(frac=1, replace=True, random_state=s)) for s in range(400)
    ]
    assert fit.bse.item() == pytest.approx(np.std(draws), rel=0.08)
    # Clusters that cross the arms leave the sizes of the arms free to vary.
    pairs = np.arange(len(rows)) // 2
    bootstrap = fit.bootstrap(200, cluster=pairs, n_jobs=1)
    assert bootstrap.bse.item() == pytest.approx(np.std(draws), rel=0.15)
    assert "in the weighted controls" in fit.methods()


def test_the_two_steps_must_have_the_same_rows(rows):
    gappy = rows.assign(m=rows.m.mask(rows.index < 5))
    with pytest.warns(DataWarning), pytest.raises(DataError, match="3,000 rows"):
        direct_effect(gappy)
