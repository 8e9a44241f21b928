"""Table 1 against pandas, and the love plot that goes with it."""

import docx
import numpy as np
import pytest

from kbalstats import DataWarning, OptionError, compare, kbal

BEFORE, AFTER = "Before weighting", "After weighting"
FORMULA = "treat ~ age + race + married + degree"


@pytest.fixture
def table(data):
    return data.assign(
        degree=np.where(data.nodegree, "none", "school"), s=1 + data.educ % 3
    )


def mean_sd(values, weights):
    mean, variance = (
        np.average(values, weights=weights),
        np.cov(values, aweights=weights),
    )
    return f"{mean:.1f} ({np.sqrt(variance):.1f})"


@pytest.mark.parametrize("options", [{}, {"sample_weights": "s", "estimand": "ATE"}])
def test_the_cells(table, options):
    fit = kbal(FORMULA, table, ridge=1.0, **options)
    found, balance = fit.table_one(), fit.balance()
    before = table.s if options else table.s * 0 + 1
    for stage, weights in ((BEFORE, before), (AFTER, fit.weights)):
        for arm, name in enumerate(["Control", "Treated"]):
            rows, w = table[table.treat == arm], weights[table.treat == arm]
            cells = found[stage, name]
            assert cells["N", ""] == str(len(rows))
            assert cells["Effective N", ""] == f"{w.sum() ** 2 / (w @ w):.1f}"
            assert cells["age, mean (SD)", ""] == mean_sd(rows.age, w)
            for key, has in {
                ("race, n (%)", "hispan"): rows.race == "hispan",
                ("married, n (%)", ""): rows.married,
                ("degree: school, n (%)", ""): rows.degree == "school",
            }.items():
                share = np.average(has, weights=w)
                assert cells[key] == f"{share * len(rows):.0f} ({100 * share:.1f})"
    expected = balance.drop("degree[none]")[["smd_before", "smd_after"]]
    np.testing.assert_allclose(found.xs("SMD", axis=1, level=1)[2:], expected)


def test_labels_and_levels_in_word(table):
    labels = {
        "race": "Race",
        "hispan": "Hispanic",
        "degree[none]": "No degree",
        1: "NSW",
    }
    document = docx.Document()
    kbal(FORMULA, table).table_one(labels).to_docx(document)
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[1] == ["Characteristic", *["NSW", "Control", "SMD"] * 2]
    assert [row[0] for row in rows[5:]] == [
        *("Race, n (%)", "black", "Hispanic", "white"),
        *("married, n (%)", "No degree, n (%)"),
    ]
    assert rows[-1][1] == "131 (70.8)"
    assert "standardised mean difference" in document.paragraphs[-1].text


def test_arms_trimming_and_extra_terms(table):
    arms = kbal("race ~ age + educ", table, estimand="ATE", ridge=1.0).table_one()
    assert (
        arms[AFTER].loc["N"].iloc[0, :3].to_dict()
        == table.race.value_counts().astype(str).to_dict()
    )
    fit = kbal(
        "treat ~ age + educ + re74", table.assign(x=table.married[:400]), trimratio=1.5
    )
    with pytest.warns(DataWarning, match="missing"):
        found = fit.table_one(extra="x")
    assert found.loc["N", (AFTER, "Treated")].item() == str(185 - len(fit.trimmed))
    known = table.married[185:400]
    assert (
        found.iloc[-1][BEFORE, "Control"] == f"{known.sum()} ({100 * known.mean():.1f})"
    )


def test_a_label_that_names_nothing_is_warned_of(clean):
    with pytest.warns(DataWarning, match="Did you mean 'age'"):
        clean.table_one({"agee": "Age"})
    with pytest.raises(OptionError, match="takes a dict"):
        clean.plot_balance(labels=["Age"])


@pytest.mark.parametrize("sort", [True, "after"])
def test_the_love_plot_sorts_and_relabels(table, sort):
    fit = kbal(FORMULA, table)
    ax = fit.plot_balance(sort=sort, labels={"age": "Age", "degree": "Degree"})
    sizes = fit.balance().drop("degree[none]")[
        "smd_before" if sort is True else "smd_after"
    ]
    expected = sizes.rename({"age": "Age", "degree[school]": "Degree: school"})
    expected = expected.sort_values(key=abs, ascending=False)
    assert [t.get_text() for t in ax.get_yticklabels()] == expected.index.tolist()
    np.testing.assert_allclose(ax.lines[-1 - (sort is True)].get_xdata(), expected)


def test_so_does_that_of_a_comparison(table):
    found = compare(FORMULA, table, ["unadjusted", "ipw"])
    ax = found.plot_balance(sort="ipw", labels={"age": "Age"})
    expected = found.balance().ipw.drop("degree[none]").rename({"age": "Age"})
    expected = expected.sort_values(key=abs, ascending=False)
    assert [t.get_text() for t in ax.get_yticklabels()] == expected.index.tolist()


def test_a_coded_factor_goes_by_its_column(table):
    found = kbal("treat ~ age + C(s)", table).table_one({"s": "Site"})
    assert found.loc["Site, n (%)"].index.tolist() == ["1", "2", "3"]
