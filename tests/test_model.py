"""The model and results objects, and the package as a whole."""

import ast
import pickle
import random
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kbalstats
from kbalstats import (
    KbalError,
    KbalWarning,
    KernelBalance,
    NoOutcomeError,
    datasets,
    kbal,
)

from support import FACTOR, NUMERIC, TERMS, assert_same_fit, run_python

# A module imports only from its own stage and those before it.
STAGES = [
    {"_typing", "_version", "exceptions", "options", "runtime", "scaling"},
    {"datasets", "kernels"},
    {"learning"},
    {"weighting", "problem"},
    {"design"},
    {"estimation", "diagnostics", "report"},
    {"results"},
    {"model", "survey", "comparison"},
    {"api"},
    {"__init__"},
]


def test_imports_run_one_way():
    package = Path(kbalstats.__file__).parent
    stage = {name: i for i, names in enumerate(STAGES) for name in names}
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith(
                "kbalstats."
            ):
                assert stage[node.module.split(".")[1]] <= stage[own], (
                    path,
                    node.module,
                )


def test_importing_and_fitting_load_nothing_heavy():
    script = """
import sys, kbalstats
heavy = {"matplotlib", "statsmodels.api", "statsmodels.regression.linear_model"}
print(sorted((heavy | {"formulaic", "joblib", "scipy.stats"}) & set(sys.modules)))
str(kbalstats.kbal("re78 ~ treat | age", kbalstats.datasets.load_lalonde()).summary())
print(sorted(heavy & set(sys.modules)))
"""
    assert run_python("-c", script).split() == ["[]", "[]"]


def test_errors_and_warnings_have_their_roots():
    for name in kbalstats.__all__:
        for ending, root in (("Error", KbalError), ("Warning", KbalWarning)):
            assert not name.endswith(ending) or issubclass(
                getattr(kbalstats, name), root
            )
    assert issubclass(KbalError, ValueError)


def test_clean_lalonde_raises_no_warning_and_changes_nothing(engine):
    data = datasets.load_lalonde()
    states = np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = kbal("re78 ~ treat | .", data, engine=engine)
        for results in (
            fit,
            fit.wls("re78 ~ treat + age"),
            fit.glm("u75 ~ treat", "binomial"),
            fit.bootstrap(3),
            fit.adjust(),
        ):
            assert str(results.summary())
        assert fit.plot_balance().has_data()
    pd.testing.assert_frame_equal(data, datasets.load_lalonde())
    assert states == (np.random.get_state()[1].tolist(), random.getstate())  # noqa: NPY002


def test_results_do_not_change(data, numeric):
    fit = kbal(NUMERIC, data)
    data["re78"] = 0.0
    for held in (fit.weights, fit.params, fit.ess, fit.cov_params(), fit.bse):
        held.iloc[0] = -1
    fit.adjust(), fit.bootstrap(2)
    assert str(fit.summary()) == str(numeric.summary())
    assert fit.wls("re78 ~ treat").params.treat == pytest.approx(numeric.effect)
    pd.testing.assert_series_equal(fit.weights, numeric.weights, check_exact=True)
    with pytest.raises(AttributeError):
        fit.effect = 0


def test_results_pickle(data, engine):
    fit = kbal(f"{FACTOR} + bs(age, df=3)", data, engine=engine).bootstrap(2)
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert again.wls("re78 ~ treat + np.log(age)").nobs == 614
    assert again.model.fit(b=20).b == 20


def test_options_go_to_the_model_or_to_one_fit(data, numeric):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": data.index % 30}}
    model = KernelBalance.from_formula(NUMERIC, data, b=3, **clusters)
    assert_same_fit(model.fit(b=None, cov_type="fixed"), numeric)
    assert_same_fit(
        model.fit(exact="age"), kbal(NUMERIC, data, b=3, exact="age", **clusters)
    )
    fit = model.fit()
    assert (fit.b, fit.model, fit.converged, fit.cov_type) == (
        3,
        model,
        True,
        "cluster",
    )


def test_weights_alone_have_no_effect(data):
    fit = kbal(f"treat ~ {TERMS}", data)
    assert not hasattr(fit, "effect")
    assert "L1 after" in str(fit.summary())
    assert "effect" not in fit.bandwidth_sensitivity(6)
    for call in (
        fit.tidy,
        fit.bootstrap,
        fit.adjust,
        lambda: fit.model.fit(cov_type="linearized"),
    ):
        with pytest.raises(NoOutcomeError, match="outcome"):
            call()
