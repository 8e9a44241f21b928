"""Fits from an independent dense implementation. The peer cases are also R's own."""

import json

import numpy as np
import pandas as pd
import pytest

from kbalstats import InferenceWarning, OverlapWarning, datasets, kbal

import dense
from support import ROOT, ignoring, lalonde_614, lyall_path

CASES = json.loads((ROOT / "tests" / "reference" / "cases.json").read_text())
DATA = {
    "lalonde_psid": datasets.load_lalonde,
    "lalonde_experiment": lambda: datasets.load_lalonde("experiment"),
    "lalonde_614": lambda: lalonde_614().assign(s=lambda d: 1 + d.educ % 3),
    "lyall": lambda: pd.read_csv(lyall_path()),
}


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name, engine):
    case = CASES[name]
    # Lyall's democracies won nine times, which is few for a fixed standard error.
    with ignoring(OverlapWarning), ignoring(InferenceWarning):
        fit = kbal(
            case["formula"], DATA[case["data"]](), engine=engine, **case["options"]
        )
    expected = dict(case["expected"])
    assert fit.effect == pytest.approx(
        expected.pop("effect"), abs=0.001 * expected["se_hc2"]
    )
    assert fit.n_components == expected.pop("n_components", None)
    found = {"se_hc2": fit.bse.iloc[0], "n_trimmed": len(fit.trimmed)}
    found |= (
        fit.ess.add_prefix("ess_").to_dict() | fit.min90.add_prefix("min90_").to_dict()
    )
    for key, value in expected.items():
        actual = found[key] if key in found else getattr(fit, key)
        assert actual == pytest.approx(value, rel=1e-3), key


@pytest.mark.parametrize("seed", range(4))
def test_simulated_data_match_the_dense_recipe(seed):
    make = (datasets.make_radial, datasets.make_kang_schafer)[seed % 2]
    data = make(300, seed)
    x = data.filter(like="x")
    effect, r, weights = dense.att(data.y, data.treat, x)
    with ignoring(OverlapWarning):
        fit = kbal(f"y ~ treat | {' + '.join(x)}", data)
    assert fit.n_components == r
    assert fit.effect == pytest.approx(effect, abs=1e-4 * fit.bse.iloc[0])
    found = fit.weights[data.treat == 0]
    np.testing.assert_allclose(found / found.sum(), weights, atol=1e-6)
