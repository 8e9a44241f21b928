"""The layout and the recipes that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import kbalstats
from kbalstats import OptionError, OverlapError, kbal
from kbalstats.kernels.functions import KERNELS

from support import ROOT, ignoring, run_python

# A module of the core imports only from its own stage and those before it.
CORE = [
    {"_typing", "_version", "exceptions", "options", "runtime"},
    {"legacy", "storage", "naming"},
    {"data", "datasets"},
    {"formula"},
    {"kernels"},
    {"learning"},
    {"weighting"},
    {"targets"},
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


def trees(folders):
    """Each module of some folders, or outside any, by its path."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        if name.parts[0].removesuffix(".py") in folders:
            yield name.as_posix(), ast.parse(path.read_text(encoding="utf-8"))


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
        if name not in {*SUBJECTS, "__init__", "upgrade"}:
            assert stage.get(other, len(CORE)) <= stage[name], (name, other)


def test_subjects_share_only_what_the_package_exports():
    shared = set()
    for name, tree in trees(SUBJECTS):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                folder = node.module.removeprefix("kbalstats.").partition(".")[0]
                if folder in SUBJECTS - {name.partition("/")[0]}:
                    shared |= {alias.name for alias in node.names}
    assert set() < shared <= set(kbalstats.__all__)


def comparisons_of_estimands(tree):
    """The code that chooses by an estimand's name: it compares, matches or looks up."""
    name = re.compile(r"(estimand|target)\.name\b|\.estimand$|^'(AT[TCEO])'$")

    def chosen_by(node):
        match node:
            case ast.Compare():
                operands = [node.left, *node.comparators]
                is_identity = isinstance(node.ops[0], ast.Is | ast.IsNot)
                inner = [item for o in operands for item in getattr(o, "elts", [o])]
                return [] if is_identity else inner
            case ast.Match():
                return [node.subject]
            case ast.Subscript(value=value) if ast.unparse(value) != "Literal":
                return [node.slice]
            case ast.Call(func=ast.Attribute(attr="get"), args=[key, *_]):
                return [key]
            case ast.Call(func=ast.Attribute(value=value, attr=method)):
                return [value] if hasattr(str, method) else []
        return []

    return [
        ast.unparse(node)
        for node in ast.walk(tree)
        if any(name.search(ast.unparse(part)) for part in chosen_by(node))
    ]


def mentions_of_subjects(tree):
    """The names and the messages that speak of a subject. Docstrings may."""
    subject = re.compile(
        r"kpop|kdose|kpanel|dose|survey(?! weights)|surviv|cohort|is_panel|\bpanel's",
        re.I,
    )
    docstrings = {n.value for n in ast.walk(tree) if isinstance(n, ast.Expr)}
    words = (
        getattr(node, field, None)
        for node in ast.walk(tree)
        if node not in docstrings
        for field in ("id", "attr", "arg", "name", "value")
    )
    return [word for word in words if isinstance(word, str) and subject.search(word)]


def test_only_the_targets_know_an_estimand_by_its_name():
    others = set().union(SUBJECTS, *CORE) - {"targets", "legacy"}
    found = {name: comparisons_of_estimands(tree) for name, tree in trees(others)}
    assert {name: lines for name, lines in found.items() if lines} == {}


def test_the_core_names_no_subject():
    # These only advise a user whose input suits another entry point.
    advice = {"data/hints.py", "formula/treatment.py", "learning/training.py"}
    advice |= {"results/reporting.py", "naming/references.py"}  # or list what exists
    core = set().union(*CORE) - {"legacy", "datasets"}
    found = {name: mentions_of_subjects(tree) for name, tree in trees(core)}
    assert {name for name, words in found.items() if words} == advice


@pytest.mark.parametrize(
    ("find", "code"),
    [
        (comparisons_of_estimands, "study.estimand.name == 'target'"),
        (comparisons_of_estimands, "name in ('ATO', 'other')"),
        (comparisons_of_estimands, "options.estimand != usual"),
        (comparisons_of_estimands, "WHOM[estimand.name]"),
        (comparisons_of_estimands, "estimand.name.isupper()"),
        (mentions_of_subjects, "def build(*, is_dose): pass"),
        (mentions_of_subjects, "is_survey = study.strata is not None"),
        (mentions_of_subjects, "raise OptionError('Give it to kpop.')"),
    ],
)
def test_those_checks_can_fail(find, code):
    assert find(ast.parse(code))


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
    assert "found by exact stratification. Each distinct" in fit.methods()
    assert not re.search("dose|Hazlett", fit.methods())
    assert fit.plot_balance().has_data()
    with ignoring():
        assert "No. Clusters" in str(fit.estimate(cluster="age").summary())
    with pytest.raises(OverlapError, match="stratum"):
        type(model).from_formula("re78 ~ treat | re74", data).fit()


def test_the_recipe_for_a_target(data):
    options = {"kernel": "linear", "cov_type": "linearized"}
    fit = recipe("AmongOlder").from_formula(SMALL, data, **options).fit()
    tilt = special.expit((data.age - 25) / 5)
    expected = kbal(SMALL, data, estimand="ATE", sample_weights=tilt, **options)
    np.testing.assert_allclose(fit.weights, expected.weights, rtol=1e-6)
    assert fit.bse.treat == pytest.approx(expected.bse.treat)
    np.testing.assert_allclose(fit.bootstrap(20).bse, fit.bse, rtol=0.5)
    assert fit.estimand == "older"
    assert "in the older rows" in fit.methods()
    assert "match the groups to the older rows" in fit.table_one().attrs["notes"][0]


def test_the_recipe_for_a_statistic(data):
    fit = kbal(SMALL, data, max_components=8)
    ratios = recipe("variance_ratio")(fit, by="married", cov_type="HC0")
    assert "on the variance of re78" in fit.methods([ratios])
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
