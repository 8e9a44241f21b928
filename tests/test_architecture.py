"""The layout and the recipes that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import numpy as np
import pytest

import kbalstats
from kbalstats import OptionError, OverlapError, kbal
from kbalstats.kernels.functions import KERNELS

from support import ROOT, ignoring, run_python

# A module of the core imports only from its own stage and those before it.
CORE = [
    {"_typing", "_version", "exceptions", "options", "runtime"},
    {"legacy", "storage"},
    {"data", "datasets"},
    {"formula"},
    {"kernels"},
    {"learning"},
    {"weighting"},
    {"inference"},
    {"regression"},
    {"diagnostics"},
    {"report"},
    {"results"},
]
SUBJECTS = {
    "effect",
    "survey",
    "dose",
    "panel",
    "survival",
    "confounding",
    "comparison",
}

SMALL = "re78 ~ treat | age + educ"
PACKAGE = Path(kbalstats.__file__).parent


def imports():
    """The package's modules that each one imports, inside functions too."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [n for n in tree.body if "if TYPE_CHECKING" not in ast.unparse(n)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom | ast.Import):
                base = getattr(node, "module", "")
                named = [base, *(f"{base}.{a.name}".lstrip(".") for a in node.names)]
                own = (n for n in named if n.startswith("kbalstats."))
                found[name] |= {n.removeprefix("kbalstats.") for n in own} & set(paths)
    return found


def folders():
    """Pairs of a folder, or a module outside any, and one that it imports."""
    return {
        (name.split(".")[0], other.split(".")[0])
        for name, others in imports().items()
        for other in others
    }


def test_the_core_imports_one_way_and_no_subject():
    stage = {name: i for i, names in enumerate(CORE) for name in names}
    assert ("results", "inference") in folders()
    for name, other in folders():
        if name not in {*SUBJECTS, "__init__"}:
            assert stage.get(other, len(CORE)) <= stage[name], (name, other)


def test_the_tests_mirror_the_package():
    ours = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert ours == {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}


def test_imports_have_no_cycle():
    assert "__init__" in list(graphlib.TopologicalSorter(imports()).static_order())


def test_importing_and_fitting_load_nothing_heavy():
    script = """
import sys, kbalstats
heavy = {"matplotlib", "statsmodels.api", "statsmodels.regression.linear_model"}
print(sorted((heavy | {"formulaic", "joblib", "scipy.stats"}) & set(sys.modules)))
str(kbalstats.kbal("re78 ~ treat | age", kbalstats.datasets.load_lalonde()).summary())
print(sorted(heavy & set(sys.modules)))
"""
    assert run_python("-c", script).split() == ["[]", "[]"]


def test_no_two_classes_share_a_name():
    """A stored record finds each class by its name alone."""
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    names = re.findall(r"^class (\w+)", "\n".join(sources), re.M)
    assert {name for name in names if names.count(name) > 1} == set()


def recipe(name):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    namespace = {"__name__": __name__}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        exec(block, namespace)
    return namespace[name]


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_the_recipe_for_a_kind_of_weights(data, estimand):
    model = recipe("Stratification").from_formula(
        "re78 ~ treat | married + nodegree", data
    )
    fit = model.fit(estimand=estimand, cov_type="linearized")

    # The stratified estimator and its variance, in closed form.
    cells = data.groupby(["married", "nodegree", "treat"]).re78
    means, variances, sizes = (cells.agg(f).unstack() for f in ("mean", "var", "size"))
    target = sizes[1] if estimand == "ATT" else sizes.sum(axis=1)
    shares, effects = target / target.sum(), means[1] - means[0]
    within = shares**2 @ (variances / sizes).sum(axis=1)
    between = shares @ (effects - shares @ effects) ** 2 / target.sum()
    assert fit.effect == pytest.approx(shares @ effects)
    assert fit.bse.treat == pytest.approx(np.sqrt(within + between), rel=0.05)
    assert fit.bootstrap(200).bse.treat == pytest.approx(fit.bse.treat, rel=0.15)

    assert fit.balance().smd_after.abs().max() < 1e-12
    assert fit.adjust("married").effect == pytest.approx(fit.effect)
    assert "exact stratification" in str(fit.summary())
    assert fit.plot_balance().has_data()
    with ignoring():
        assert "No. Clusters" in str(fit.estimate(cluster="age").summary())
    with pytest.raises(OverlapError, match="stratum"):
        type(model).from_formula("re78 ~ treat | re74", data).fit()


def test_the_recipe_for_a_statistic(data):
    fit = kbal(SMALL, data, max_components=8)
    ratios = recipe("variance_ratio")(fit, by="married", cov_type="HC0")
    logs, variances = [], []
    for _, arm in data.assign(w=fit.weights).query("married == 1").groupby("treat"):
        w = arm.w / arm.w.sum()
        squares = (arm.re78 - w @ arm.re78) ** 2
        logs.append(np.log(w @ squares))
        variances.append(w**2 @ (squares / (w @ squares) - 1) ** 2)
    assert ratios.tvalues.iloc[1] == pytest.approx(
        np.diff(logs)[0] / sum(variances) ** 0.5
    )


def test_the_recipe_for_a_kernel(data, monkeypatch):
    kind = recipe("Cauchy")
    monkeypatch.setitem(KERNELS, kind.name, kind)
    fit = kbal(SMALL, data, kernel="cauchy", n_components=5, trimratio=2)

    def cauchy(a, b):
        return 1 / (1 + np.sum((a[:, None] - b) ** 2, axis=2))

    expected = kbal(SMALL, data, kernel=cauchy, n_components=5, trimratio=2)
    np.testing.assert_allclose(fit.weights, expected.weights, atol=1e-6)
    assert "Cauchy" in str(fit.summary())
    with pytest.raises(OptionError, match="cauchy kernel has no such option"):
        kbal(SMALL, data, kernel="cauchy", b=1)
