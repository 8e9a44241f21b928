"""Labels apply to variables, their levels and the arms, and never to finished text."""

import inspect

import numpy as np
import pandas as pd
import pytest

import kbalstats
from kbalstats import DataWarning, OptionError, combine, kbal, kdose, kpop, side_by_side
from kbalstats.naming.reading import read_name

ARMS = {0: "Usual care", 1: "Surgery"}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["x", "y"])
    return data.assign(
        t=rng.integers(2, size=400),
        b=rng.integers(2, size=400),
        grade=rng.integers(1, 4, size=400),
        sex=rng.choice(["f", "m"], 400),
        time=rng.exponential(2, 400),
        died=rng.integers(2, size=400),
    )


@pytest.fixture(scope="module")
def fit(rows):
    return kbal("y ~ t | x + C(b) + C(grade) + x:sex", rows, kernel="linear")


def names(table):
    return table.index.tolist()


@pytest.mark.parametrize("labels", [ARMS, {0.0: "Usual care", "t[1]": "Surgery"}])
def test_the_arms_levels_name_only_the_arms(fit, labels):
    assert names(fit.means(by="b").tidy(labels=labels)) == [
        f"y, b={b}, {arm}" for b in (0, 1) for arm in ARMS.values()
    ]
    survival = fit.survival("time", "died")
    assert names(survival.at(1).tidy(labels=labels)) == ["survival at 1"]
    assert names(fit.quantiles(q=0.1).tidy(labels=labels)) == ["y, q=0.1"]
    assert names(fit.balance(labels=labels)) == names(fit.balance())
    assert names(fit.balance(by="b", labels=labels)) == names(fit.balance(by="b"))
    assert names(fit.table_one(labels)) == names(fit.table_one())
    assert "Surgery" in fit.table_one(labels)["After weighting"]
    assert "Surgery" in fit.balance(labels=labels).as_text()
    assert "the Surgery group (t = 1," in fit.methods(labels=labels)


def test_a_dose_of_1_is_no_arm(rows, tmp_path):
    dose = kdose("y ~ grade | x", rows)
    table = side_by_side({"curve": dose.curve([1, 2])}, labels={**ARMS, "grade": "G"})
    assert names(table)[:3] == ["G=1", "", "G=2"]


def test_a_level_is_named_within_its_own_variable(fit):
    labels = {"b[1]": "yes", "grade": "Grade", "C(grade)[3]": "high", "f": "female"}
    assert names(fit.estimate(by="b").tidy(labels=labels)) == ["y, b=0", "y, b=yes"]
    assert names(fit.estimate(by=["grade", "sex"]).tidy(labels=labels))[::2] == [
        "y, Grade:sex=1:female",
        "y, Grade:sex=2:female",
        "y, Grade:sex=high:female",
    ]
    assert names(fit.balance(labels=labels))[2:7] == [
        "yes",
        "Grade[1]",
        "Grade[2]",
        "high",
        "x:sex[female]",
    ]


def test_our_own_words_keep_their_meaning(rows):
    data = rows.rename(columns={"y": "survival", "x": "estimate"})
    fit = kbal("survival ~ t | estimate", data, kernel="linear")
    labels = {"survival": "Months", "estimate": "Prior guess", "weights": "Kilos"}
    table = fit.survival("time", "died").at(1).tidy(labels=labels)
    assert (names(table), table.columns[0]) == (["survival at 1"], "estimate")
    assert names(fit.estimate().tidy(labels=labels)) == ["Months"]
    assert "Kilos" not in fit.methods(labels=labels)


def test_labels_follow_estimates_that_are_built_on_others(fit):
    labels = {"y": "Pain", **ARMS}
    doubled = fit.means(by="b").transform(lambda params: 2 * params.iloc[:1])
    assert names(doubled.tidy(labels=labels)) == ["Pain, b=0, Usual care"]
    both = combine(gap=fit.estimate(), each=fit.means())
    assert names(both.tidy(labels=labels))[-1] == "each, Pain, Surgery"
    assert "least-squares regression on Age and b." in fit.adjust("x + b").methods(
        labels={"x": "Age"}
    )


def test_a_crosstab_is_made_of_the_records(rows):
    data = rows.rename(columns={"sex": "a, b=c"})
    shares = kpop("~ x", data[:200], data, ridge=1).means("C(grade)", by="a, b=c")
    table = shares.crosstab(labels={"grade": "Grade", "m": "men"})
    assert names(table) == ["Grade[1]", "Grade[2]", "Grade[3]"]
    assert table.columns.tolist() == ["f", "men"]


def test_a_report_leaves_times_and_levels_alone(fit, tmp_path):
    included = [fit.survival("time", "died").at(1), fit.estimate(by="b").tidy()]
    fit.report(tmp_path / "report.html", included, labels={**ARMS, "y": "Pain"})
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "survival at 1" in text
    assert "Pain, b: 1" in text


def test_bad_labels_are_pointed_out(fit):
    with pytest.raises(OptionError, match="takes a dict"):
        fit.tidy(labels=["Pain"])
    with pytest.warns(DataWarning, match=r"'grade\[7\]'"):
        fit.table_one({"grade[7]": "none", "grade[3]": "high"})


@pytest.mark.parametrize(
    "text",
    [
        "",
        "y, sex=f, treated",
        "C(g)[T.a, b]:x",
        "I(a == 1)",
        "a:b=1",
        "b=(1, 2]",
        "2.5",
    ],
)
def test_text_that_is_read_as_a_name_prints_as_it_was(text):
    assert str(read_name(text, ["treated"])) == text


def test_labels_is_a_typed_argument_wherever_it_is_taken():
    kinds = [kind for kind in vars(kbalstats).values() if inspect.isclass(kind)]
    parameters = [
        inspect.signature(method, follow_wrapped=False).parameters.get("labels")
        for kind in kinds
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_")
    ]
    annotations = [parameter.annotation for parameter in filter(None, parameters)]
    assert len(annotations) > 40
    assert set(annotations) <= {"GivenLabels"}


def test_yes_or_no_columns_take_labels_by_their_numbers(rows):
    fit = kbal("y ~ t | x + b", rows.assign(t=rows.t == 1), kernel="linear")
    assert names(fit.means().tidy(labels=ARMS)) == ["y, Usual care", "y, Surgery"]
    assert "Smoker, n (%)" in fit.table_one({**ARMS, "b[1]": "Smoker"}).index


def test_a_survey_has_no_arms_0_and_1(rows):
    survey = kpop("y ~ x + C(b)", rows[:200], rows, ridge=1)
    table = survey.table_one({0: "no", 1: "yes"})
    assert "b: yes, n (%)" in table.index
    assert "Population" in table["After weighting"]


def test_a_regressions_levels_are_labelled(fit):
    model = {"model": fit.wls("y ~ C(t) + sex + C(b)")}
    table = side_by_side(model, labels={**ARMS, "sex[m]": "Men"})
    assert names(table)[2:8:2] == ["C(t)[T.Surgery]", "Men", "C(b)[T.1]"]
