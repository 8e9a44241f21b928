"""The layout that docs/architecture.md describes."""

import ast
import graphlib
from pathlib import Path

import kbalstats

from support import ROOT, run_python

# A module of the core imports only from its own stage and those before it.
CORE = [
    {"_typing", "_version", "exceptions", "options", "runtime", "storage"},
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
        if name not in {*SUBJECTS, "legacy", "__init__"}:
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
