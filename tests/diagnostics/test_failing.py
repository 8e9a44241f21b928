"""The paper's estimator says when it is failing, and is quiet when it is not."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from kbalstats import OverlapWarning, datasets, kbal

from support import ignoring


def draw(n=1500):
    rng = np.random.default_rng(0)
    x, z, noise = rng.standard_normal((3, n))
    t = 1 * (rng.random(n) < expit(x - 0.5))
    columns = {"x": x, "z": z, "t": t, "income": np.exp(10 + 0.7 * x)}
    return pd.DataFrame(columns).assign(y=t + x + z + noise)


def text(results):
    return " ".join(str(results.summary()).split())


def test_one_huge_value_is_named_and_ranks_cure_it():
    data = draw()
    data.loc[data.t.idxmax(), "income"] = 1e11
    with pytest.warns(OverlapWarning, match="distribution of 'income' further"):
        failing = kbal("y ~ t | income + z", data, n_components=5)
    assert failing.balance().smd_after.abs().max() < 0.1
    assert failing.effect > 1.6
    cured = kbal("y ~ t | income + z", data, scale="rank")
    assert cured.effect == pytest.approx(1, abs=0.2)


def test_covariates_of_clusters_are_judged_by_the_clusters():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.standard_normal(60), "t": np.resize([0, 1], 60)})
    data = sites.loc[sites.index.repeat(60)].reset_index(names="site")
    data["y"] = rng.standard_normal(len(data))
    with pytest.warns(OverlapWarning, match="distribution of 'x'"):
        kbal("y ~ t | x", data, n_components=2)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    found = kbal("y ~ t | x", data, n_components=2, **clustered)
    assert "distribution of" not in text(found)


def test_the_summary_estimates_the_bias():
    data = draw()
    with ignoring():
        failing = kbal("y ~ t | x + z", data, ridge=1000)
    note = re.search(r"biases the estimate by (\S+), which is.*'guided'", text(failing))
    assert float(note[1]) == pytest.approx(failing.effect - 1, abs=0.15)
    assert "guided" not in text(kbal("y ~ t | x + z", data))


def test_a_search_that_wastes_the_sample_is_noted(numeric):
    formula = "wt82_71 ~ qsmk | sex + race + age + smokeintensity + wt71"
    results = kbal(formula, datasets.load_nhefs())
    note = re.search(r"at r = (\d+), where the estimate is (\S+)\. ", text(results))
    earlier = results.model.fit(n_components=int(note[1]))
    assert float(note[2]) == pytest.approx(earlier.effect, abs=0.005)
    assert earlier.ess["control"] > 3 * results.ess["control"]
    assert "negligible" not in text(earlier) + text(numeric)
