"""Plots hold the right numbers, draw without error, and touch nothing else."""

from itertools import pairwise

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from kbalstats import DataError, FormulaError, datasets, kbal

from support import NUMERIC, ignoring

PLOTS = {
    "balance": lambda fit, **ax: fit.plot_balance("I(age**2)", **ax),
    "weights": lambda fit, **ax: fit.plot_weights(**ax),
    "path": lambda fit, **ax: fit.plot_path(**ax),
    "density": lambda fit, **ax: fit.plot_density(**ax),
    "numeric": lambda fit, **ax: fit.plot_distribution("re74", **ax),
    "binary": lambda fit, **ax: fit.plot_distribution("married", **ax),
    "factor": lambda fit, **ax: fit.plot_distribution("race", **ax),
}


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "ATE", "ridge": "auto", "trimratio": 1.5}], ids=str
)
def test_every_plot_draws_on_the_given_axes(data, options, monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    with ignoring():
        fit, settings = kbal(NUMERIC, data, **options), dict(mpl.rcParams)
    for plot in PLOTS.values():
        ax = Figure().subplots()
        assert plot(fit, ax=ax) is ax
        assert ax.has_data()
        assert ax.get_xlabel()
        ax.figure.draw_without_rendering()
    assert not pyplot.get_fignums()
    assert dict(mpl.rcParams) == settings


def test_the_love_plot_shows_the_table(clean):
    drawn, table = lines(clean.plot_balance(absolute=True)), clean.balance()
    before, after = drawn["Before weighting"], drawn["After weighting"]
    np.testing.assert_allclose(before.get_xdata(), table.smd_before.abs())
    np.testing.assert_allclose(after.get_xdata(), table.smd_after.abs())
    assert before.get_marker() != after.get_marker()


def test_min90_and_the_chosen_r_are_marked(numeric):
    drawn = lines(numeric.plot_weights())
    assert drawn["Control"].get_ydata()[0] == numeric.weights.max()
    min90 = numeric.min90.control
    assert drawn[f"min90 = {min90} of 429 control rows"].get_xdata()[0] == min90
    chosen = lines(numeric.plot_path())[f"Chosen r = {numeric.n_components}"]
    assert chosen.get_ydata()[0] == numeric.l1_after


def test_distributions_show_the_tables_numbers(clean):
    drawn, table = lines(clean.plot_distribution("educ")), clean.balance()
    for stage in ("before", "after"):
        gaps = drawn["Treated"].get_ydata() - drawn[f"Control, {stage}"].get_ydata()
        assert np.abs(gaps).max() == pytest.approx(table[f"ks_{stage}"].educ)
    ax = clean.plot_distribution("race")
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "black",
        "hispan",
        "white",
    ]
    expected = table.filter(like="race", axis=0)[
        ["mean_treated", "mean_control", "mean_control_weighted"]
    ]
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], expected.T.to_numpy().ravel()
    )


def test_one_covariate_gives_density_curves():
    data = datasets.make_one_dimensional()
    with ignoring():
        fit = kbal("y ~ treat | x", data)
    curve = lines(fit.plot_density())["Control, after"]
    expected = 200 * fit.densities().control_weighted[data.x.sort_values().index]
    np.testing.assert_allclose(curve.get_ydata(), expected)


def test_many_long_names_do_not_collide():
    data = datasets.make_radial(300, n_covariates=40).drop(columns="z")
    data = data.rename(
        columns=lambda c: (
            c if c[0] != "x" else rf"$\bad{{$ {c} " + "word " * (int(c[1:]) % 20)
        )
    )
    with ignoring():
        fit = kbal("y ~ treat | .", data, max_components=20)
    ax = fit.plot_balance()
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))
    assert min(box.x0 for box in boxes) >= 0
    fit.plot_distribution(data.columns[5]).figure.draw_without_rendering()


def test_bad_terms(numeric):
    with pytest.raises(DataError, match="Did you mean 'age'"):
        numeric.plot_distribution("aeg")
    with pytest.raises(FormulaError, match="Name one term"):
        numeric.plot_distribution("age + educ")
