"""The effect along a number: a spline through each row's doubly robust effect.

After Semenova and Chernozhukov (2021). The weights balance the groups overall, so an
outcome model takes off what they leave at each value.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.dose.curve import dose_names
from kbalstats.dose.splines import FEW_VALUES, DoseRange, Spline, read_doses
from kbalstats.exceptions import (
    DataError,
    DataWarning,
    OptionError,
    OverlapWarning,
    counted,
    listing,
    warn,
)
from kbalstats.formula import followup
from kbalstats.formula.design import check_roles
from kbalstats.inference.coefficients import Coefficients, Influences
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.hypotheses import JointTest, equal_across
from kbalstats.inference.requests import Errors, Inference
from kbalstats.inference.rules import Wald, df_of_loadings
from kbalstats.inference.study import Study
from kbalstats.report import axes, estimate_plots
from kbalstats.report.relabel import labelled
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.results.analysis import Analysis
from kbalstats.results.estimates import Caption, CurveEstimates
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.outcome_models import OutcomeModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_DEGREES = 25, 8


class EffectCurve(CurveEstimates):
    """The effect along a number, from ``estimate(along=...)``."""

    def __init__(
        self,
        inference: Inference,
        caption: Caption,
        positions: pd.Index,
        constant: JointTest,
        rows: Array,
    ) -> None:
        super().__init__(inference, caption, positions)
        self._constant, self._rows = constant, rows

    @labelled
    def equality_test(self) -> Table:
        """Test that the effect is the same along the whole curve."""
        test, index = self._constant, pd.Index([self._caption.outcome], name="term")
        line = test.statistic, test.df, test.p_value
        return Table([line], index, ["statistic", "df", "p_value"])

    @labelled
    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the effect with both its bands, above a histogram of the target."""
        table, label = self.tidy(alpha).sort_index(), self._caption.quantity
        is_joined = np.full(len(table), len(table) > FEW_VALUES)
        ax = estimate_plots.along(table, is_joined, label, alpha, ax, shows_null=True)
        return estimate_plots.add_rows(ax, self._rows, table.index.to_numpy(), "value")


def effect_along(
    analysis: Analysis,
    outcome: str | None,
    along: str,
    at: Any,
    errors: Errors,
    adjust: Any,
) -> EffectCurve:
    """Return the effect in the target, at some values of one variable."""
    (mean, *others), estimand = analysis.means(outcome), analysis.study.estimand
    if others or estimand.has_several_contrasts:
        raise OptionError("along takes one outcome, and two arms.")
    if (
        model := analysis.model(
            True if adjust is None and not analysis.adjustment else adjust
        )
    ) is None:
        raise OptionError("along needs an outcome model, so it has no adjust=False.")
    study, kind, _ = errors.read(analysis.study, ["linearized"], is_adjusted=True)
    name, values = _variable(along, study)
    weighting = study.weighting
    target = weighting.target * ~np.isnan(values)
    span = DoseRange(inside := values[target > 0], target[target > 0])
    points = span.grid(_POINTS) if at is None else read_doses(at)
    if len(beyond := points[span.lacks_data(points)]) and at is not None:
        warn(
            f"No row of the target has {name!r} at or near "
            f"{listing(f'{v:g}' for v in beyond)}. The effect there is an "
            "extrapolation, which its interval does not allow for.",
            OverlapWarning,
        )
    points = points[~span.lacks_data(points)] if at is None else points
    degrees = int(np.clip(round(min(weighting.ess[:2]) ** 0.2), 2, _MOST_DEGREES))
    spline = Spline.of(inside, FEW_VALUES if span.is_discrete else degrees)
    basis = spline(np.nan_to_num(values)) * ~np.isnan(values)[:, None]
    loadings = basis @ np.linalg.pinv(basis.T * target @ basis, hermitian=True)
    effects, masses, labels = _row_effects(study, mean.outcome, model)
    slopes = effects @ loadings
    leverage = np.minimum(target * np.sum(loadings * basis, axis=1), 0.5)
    residuals = (effects - target * (basis @ slopes)) / (1 - leverage)
    drawn = weighting.weighted | (target > 0)
    influences = Influences(
        (residuals[:, None] * loadings)[drawn],
        np.flatnonzero(drawn),
        study.sampling.take(drawn),
    )
    # The weights alone say how few rows each point rests on. The test takes the middle.
    reading = spline(points)
    typical = np.vstack([reading, spline(np.median(inside, keepdims=True))])
    *df, middle = df_of_loadings(
        masses[:, None] * loadings @ typical.T, study.sampling.holdout
    )
    rule = Wald(middle)
    every = Coefficients(
        ("",) * len(slopes),
        slopes,
        influences.covariance(),
        rule,
        influences=influences,
    )
    constant = equal_across(every, np.arange(len(slopes))[:, None])
    curve = replace(every.mapped(dose_names(points), reading), rule=Wald(np.array(df)))
    inference = replace(
        Inference.of(study, curve, kind, Estimator((mean,)), labels),
        measure=None,
        n_clusters=study.checked_clusters(),
    )
    caption = analysis.caption(f"Effect on {mean.name}", inference, outcome=mean.name)
    note = (
        f"The curve is a natural spline in {name}, with {counted(spline.df, 'degree')} "
        f"of freedom. The test of a constant effect has p = {number(constant.p_value)}."
    )
    notes = [note, *caption.notes]
    rows = inside[axes.thinned(np.argsort(inside))]
    return EffectCurve(
        inference,
        replace(caption, notes=notes),
        pd.Index(points, name=name),
        constant,
        rows,
    )


def _variable(text: str, study: Study) -> tuple[str, Array]:
    """Return one number by row, with NaN where it is missing."""
    design = study.design
    source = design.source.for_caller()
    terms = followup.read_terms(text, design, source)
    check_roles(terms, design.roles)
    (column, *others), present, _ = followup.available(
        terms, source, design.used, design.engine
    )
    if others or column.levels is not None:
        raise OptionError(f"along={text!r} must be one number. For a factor, use by=.")
    values = np.full(len(present), np.nan)
    values[present] = column.values
    if len(np.unique(values[present & (study.weighting.target > 0)])) < 2:
        raise DataError(f"along={text!r} does not vary in the target.")
    if lost := int(np.sum(~present)):
        warn(
            f"along={text!r} is missing in {counted(lost, 'row')}, which the curve "
            "leaves out.",
            DataWarning,
        )
    return column.name, values


def _row_effects(
    study: Study, outcome: Array, model: OutcomeModel
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return each row's part in the doubly robust effect, its mass, and the models."""
    weighting, rows, estimand = study.weighting, study.design.rows, study.estimand
    masses = rows.normalize(weighting.values * ~np.isnan(outcome))
    top, bottom = estimand.contrasts[0]
    labels: dict[str, None] = {}
    signs = 1.0 * (np.arange(rows.n_groups) == top) - (
        np.arange(rows.n_groups) == bottom
    )
    effects = signs[rows.group] * masses * np.nan_to_num(outcome)
    with own_threads():
        # An arm that is the target needs a model only for the outcomes that it lacks.
        groups = estimand.observed if np.isnan(outcome).any() else estimand.reweighted
        for at, group, _, learned in weighting.predict(
            outcome[:, None], model, groups, holdout=study.sampling.holdout
        ):
            own = masses[at] * (rows.group[at] == group)
            effects[at] += (
                signs[group] * (weighting.target[at] - own) * learned.held_out[:, 0]
            )
            labels |= dict.fromkeys(learned.labels)
    return effects, masses, tuple(labels)
