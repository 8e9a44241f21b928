"""Reports, Methods, tables of specifications and forest plots."""

import io
import re

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import kbalstats
from kbalstats import (
    OptionError,
    datasets,
    from_weights,
    kbal,
    kdose,
    kpanel,
    kpop,
    side_by_side,
)

from support import ignoring

HOSTILE = "<script>x</script> 50% & $up$"
DATA = datasets.load_nhefs().iloc[::3].assign(patient="Name Withheld")
DATA = DATA.assign(age=DATA.age.mask(DATA.index < 30))
FORMULA = "wt82_71 ~ qsmk | age + sex + wt71"
FITS = {
    "kbal": lambda: kbal(FORMULA, DATA, ridge=1),
    "weights": lambda: kbal("qsmk ~ age + sex", DATA, kernel="linear"),
    "given": lambda: from_weights("wt82_71 ~ qsmk | age", DATA, "wt71"),
    "kpop": lambda: kpop("death ~ age + sex", DATA[DATA.qsmk == 1], DATA, ridge=1),
    "kdose": lambda: kdose("wt82_71 ~ smokeyrs | age + sex", DATA),
    "kpanel": lambda: kpanel(
        "homicide ~ law | age",
        datasets.load_castle()
        .assign(patient="Name Withheld", age=lambda f: f.poverty)
        .iloc[1:],
        unit="state",
        time="year",
        method="guided",
    ),
}


@pytest.fixture(scope="module")
def fit():
    with ignoring():
        return FITS["kbal"]()


@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_fit_is_reported_and_saved_without_other_columns(kind, tmp_path):
    with ignoring():
        found = FITS[kind]()
        for suffix in ("html", "docx"):
            found.report(tmp_path / f"r.{suffix}", labels={"age": HOSTILE})
        found.save(file := io.BytesIO(), remove_data=True)
        loaded = kbalstats.load(io.BytesIO(file.getvalue()))
        pd.testing.assert_frame_equal(loaded.balance(), found.balance())
    assert not re.search(b"Withheld|patient", file.getvalue())
    page, word = (tmp_path / "r.html").read_text(), docx.Document(tmp_path / "r.docx")
    words = " ".join(paragraph.text for paragraph in word.paragraphs)
    assert "<script" not in page
    assert not re.search('src="(?!data:)', page)
    assert page.count("<img") == len(word.inline_shapes) > 1
    for paragraph in found.methods(labels={"age": HOSTILE}).split("\n"):
        assert paragraph in words
    assert re.search("Dropped [0-9]+ of|Such units are dropped", words)  # the warning


def test_further_results_are_included(fit, tmp_path):
    with ignoring():
        survival = fit.survival("smokeyrs", "death")
        more = [
            fit.estimate(each="sex"),
            survival,
            fit.sensitivity(),
            fit.wls(),
            fit.balance(),
        ]
        fit.report(tmp_path / "r.html", dict(zip("ABCDE", more, strict=True)))
    page = (tmp_path / "r.html").read_text()
    assert re.findall(r"Table \d+\. (.)<", page) == list("ABCDE")
    for path, include in (("r.pdf", ()), ("new.html", [3])):
        with pytest.raises(OptionError, match=r"\.docx or \.html|include has"):
            fit.report(tmp_path / path, include)
        assert not (tmp_path / path).exists()


def test_the_methods_say_what_was_done(fit):
    text = fit.methods()
    for words in (
        "(ATT)",
        "ridge penalty was set to 1",
        "HC2",
        "Of the 522 observations, we excluded 10 because of missing values",
        kbalstats.__version__,
    ):
        assert words in text
    with ignoring():
        other = kbal(FORMULA, DATA, method="guided", estimand="ATE", cluster="smokeyrs")
    text = other.adjust("age").methods()
    for words in (
        "(ATE)",
        "first predicted wt82_71",
        "least-squares regression on age",
        "linearization",
        "clustered by smokeyrs",
    ):
        assert words in text
    assert "without use" not in text


def test_specifications_side_by_side(fit):
    ols = smf.ols("wt82_71 ~ qsmk", DATA).fit(cov_type="HC1")
    with ignoring():
        columns = {
            "OLS": ols,
            "ours": fit,
            "adjusted": fit.adjust(),
            "panel": FITS["kpanel"](),
        }
        table = side_by_side(
            columns | {k: FITS[k]() for k in ("kpop", "kdose")}, labels={"qsmk": "Quit"}
        )
    at = table.index.tolist().index("Quit")
    assert float(table.ours.iloc[at]) == pytest.approx(fit.effect, abs=0.005)
    assert table.OLS.iloc[at + 1] == f"({ols.bse.qsmk:.2f})"
    assert table.loc["Standard error"].tolist()[:3] == [
        "HC1",
        "fixed, HC2",
        "linearized",
    ]
    assert table.ours["Effective N"] == f"{fit.ess.control:.1f}"
    assert table.ours["Worst balance"] == f"{fit.balance().smd_after.abs().max():.3f}"
    assert table.adjusted["Method"] == "kernel, ridge, adjusted"


def test_each_variable_in_turn(fit):
    with ignoring():
        each = fit.estimate("death", contrast="ratio", each="sex + race + I(wt71 > 70)")
        by_race = fit.estimate("death", contrast="ratio", by="race")
        hazards = fit.survival("smokeyrs", "death").hazard_ratio(each="sex")
    table, used = each.tidy(), DATA.dropna()
    np.testing.assert_allclose(table.iloc[3:5, :6], by_race.tidy())
    assert table.p_interaction.iloc[3] == by_race.equality_test().p_value.item()
    assert table.n.tolist()[:3] == [len(used), *used.sex.value_counts(sort=False)]
    assert table.events.iloc[0] == hazards.tidy().events.iloc[0] == used.death.sum()
    ax = each.plot(labels={"sex": "Sex"})
    assert [tick.get_text() for tick in ax.get_yticklabels()][:3] == [
        "Overall",
        "Sex",
        "male",
    ]
    assert "{:.2f} ({:.2f} to {:.2f})".format(*table.iloc[0, [0, 4, 5]]) in [
        t.get_text() for t in ax.texts
    ]
    with pytest.raises(OptionError, match="one outcome"):
        fit.estimate("death + wt82_71", each="sex")


def test_medians_and_dates_in_table_one(fit):
    table, treated = fit.table_one(medians=["wt71"]), DATA.dropna().query("qsmk == 1")
    quartiles = np.quantile(treated.wt71, [0.5, 0.25, 0.75], method="inverted_cdf")
    assert table.loc["wt71, median (Q1, Q3)"].iloc[
        0, 0
    ] == "{:.1f} ({:.1f}, {:.1f})".format(*quartiles)
    skewed = fit.table_one(extra="np.exp(wt71 / 9)", medians="skewed").as_text()
    assert skewed.count("median") == 2  # wt71 has a skewness of 1.1
    assert "age, mean" in skewed
    each = fit.quantiles(q=0.5, contrast="each").params
    assert each.iloc[1] - each.iloc[0] == fit.quantiles(q=0.5).params.item()
    dated = DATA.dropna().assign(
        day=lambda f: pd.Timestamp(2020, 1, 1) + pd.to_timedelta(f.age, "D")
    )
    assert "2020-02-" in kbal("qsmk ~ day", dated, ridge=1).table_one().as_text()


def test_tables_read_the_same_everywhere(fit):
    table = fit.table_one()
    assert (str(table), table._repr_html_()) == (table.as_text(), table.as_html())
    for line in np.transpose(fit.balance()._grid(3).data[2:])[1:]:
        assert len({len(cell.partition(".")[2]) for cell in line if cell}) == 1
    sizes = pd.Series(np.where(DATA.wt71 > 70, ">70", "<=70"), DATA.index, name="size")
    assert "size <=70" in str(fit.estimate(by=sizes).summary())
    for thing in (table, fit.summary()):
        latex = thing.as_latex(caption="50% & more", label="tab:one")
        assert "\\caption{50\\% \\& more}\n\\label{tab:one}" in latex


def test_labels_reach_tables_and_plots(fit):
    labels = {"age": "Age", "qsmk": "Quit", "treated": "Quitters", "wt82_71": "Gain"}
    assert fit.balance(labels=labels).index[0] == "Age"
    assert fit.tidy(labels=labels).index.tolist() == ["Quit"]
    assert fit.estimate().plot(labels=labels).get_yticklabels()[0].get_text() == "Gain"
    assert (
        "Quitters"
        in fit.plot_overlap(labels=labels).get_legend().get_texts()[0].get_text()
    )
    assert fit.plot_distribution("age", labels=labels).get_xlabel() == "Age"


def test_a_column_named_like_our_words_leaves_them_alone():
    data = DATA.rename(columns={"age": "size", "wt71": "weight"})
    with ignoring():
        fit = kbal("wt82_71 ~ qsmk | size + weight + C(sex)", data, ridge=1)
    labels = {"size": "Tumour size", "weight": "Body mass", "qsmk": "Quitting"}
    text = fit.methods(labels=labels)
    assert "were Tumour size and Body mass. The categorical covariate was sex." in text
    assert "effect of Quitting on the mean of wt82_71" in text
    assert "the effective sample size (Kish 1965) was" in text
    assert "Body mass" not in fit.plot_weights(labels=labels).get_xlabel()
