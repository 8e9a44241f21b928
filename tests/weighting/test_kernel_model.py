"""The outcome model that learns from a sample of very many rows."""

import numpy as np
import pandas as pd
import pytest

from kbalstats import kbal
from kbalstats.weighting import kernel_model as sampled_model

N = 4000


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(sampled_model, "_SAMPLE", 700)
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, N))
    truth = 5 + x**2 + np.sin(z)
    columns = {"x": x, "z": z, "truth": truth, "y": truth + 0.3 * noise}
    return pd.DataFrame(columns).assign(t=rng.random(N) < 0.3, site=np.arange(N) // 2)


def learner(table, clustered):
    (part,) = kbal("t ~ x + z", table, ridge=1.0, approx=64)._weighting.parts
    units = table.site.to_numpy() if clustered else None
    learn = sampled_model.sampled_learner(part.fit, units, 0, 64)
    return lambda y: learn(np.flatnonzero(~table.t), y.to_numpy()[:, None])


@pytest.mark.parametrize("clustered", [False, True])
def test_it_predicts_every_row_whatever_their_order(table, clustered):
    found = learner(table, clustered)(table.y).held_out[:, 0]
    assert np.median(np.abs(found - table.truth)) < 0.05
    again = learner(table[::-1], clustered)(table.y[::-1]).held_out[::-1, 0]
    np.testing.assert_allclose(again, found, atol=1e-4)


def test_it_serves_standard_errors_on_many_rows_and_no_estimate(table, monkeypatch):
    def numbers():
        fit = kbal("y ~ t | x + z", table, ridge=1.0, approx=64)
        return fit.estimate().bse.item(), fit.adjust().effect, fit.remaining_bias

    whole = numbers()
    monkeypatch.setattr(sampled_model, "_FROM_CELLS", N)
    sampled = numbers()
    assert 0 < abs(sampled[0] / whole[0] - 1) < 0.1
    assert sampled[1:] == whole[1:]


def test_no_cluster_predicts_itself(table):
    learn = learner(table, clustered=True)
    before, moves = learn(table.y), []
    for site in table.site[~table.t].unique()[:12]:
        own = ((table.site == site) & ~table.t).to_numpy()
        after = learn(table.y + 1e-3 * own)
        np.testing.assert_allclose(after.held_out[own], before.held_out[own], atol=1e-8)
        moves.append(np.abs(after.fitted - before.fitted)[own].max())
    assert min(moves) == 0 < max(moves)  # some were in the sample, and some were not
