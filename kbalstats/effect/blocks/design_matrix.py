"""Give the design matrices of a regression the same columns in every block.

A block may lack a level of a factor. Each block therefore first reports its levels, and
then builds its design matrix with the levels of the whole table.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import used_levels
from kbalstats.effect.blocks.fits import FittedBlock
from kbalstats.effect.blocks.pooling import merged_order
from kbalstats.exceptions import DataError
from kbalstats.inference.description import describe_formula
from kbalstats.naming.prose import Text
from kbalstats.regression.api import WeightedModel
from kbalstats.regression.predictors import Predictor


@dataclass(frozen=True, kw_only=True)
class RegressionFacts:
    """What the rows of one block say about a regression, before it is fitted.

    Attributes
    ----------
    levels : dict
        The levels of each variable of the formula, or None for a numeric variable.
    declared : dict
        For each variable that is a categorical column, all its levels in their order.
    outcome : str
        The name of the outcome.
    extremes : ndarray of shape (2,)
        The smallest and the largest outcome.
    is_binary : bool
        Whether every outcome is 0 or 1.
    arm_sums : ndarray of shape (4, n_arms)
        For each arm, the number of rows, and the sums of the weights, of the squared
        weights and of the weighted outcomes.
    n_dropped : int
        The number of rows that the regression dropped because of missing values.
    cov_type, equal_totals, ignores_clusters
        The attributes of the same names in `WeightedModel`.
    cluster_names : tuple of str
        The name of the cluster variable.
    descriptions : dict of str to list of Text
        The sentences on `cov_type` for a paper, and those on its fallback "HC1".
    """

    levels: dict[str, list[Any] | None]
    declared: dict[str, list[Any]]
    outcome: str
    extremes: Array
    is_binary: bool
    arm_sums: Array
    n_dropped: int
    cov_type: str
    equal_totals: bool
    ignores_clusters: bool
    cluster_names: tuple[str, ...]
    descriptions: dict[str, list[Text]]

    @classmethod
    def of(cls, model: WeightedModel, block: FittedBlock) -> RegressionFacts:
        """Collect the facts from the regression `model` of one block."""
        study = model.study
        rows = model.regression.rows
        outcome = model.regression.outcome.to_numpy()
        weights = block.weights[rows]
        group = study.design.rows.group[rows]
        n_arms = len(study.estimand.observed)
        summands = (np.ones(len(rows)), weights, weights**2, weights * outcome)
        has_clusters = bool(study.design.clusters)
        return cls(
            levels={
                label: _levels_of(value) for label, value in _values(model).items()
            },
            declared=_declared_levels(model),
            outcome=str(model.regression.outcome.name),
            extremes=np.array([outcome.min(), outcome.max()]),
            is_binary=bool(np.isin(outcome, (0, 1)).all()),
            arm_sums=np.array([np.bincount(group, each, n_arms) for each in summands]),
            n_dropped=int(study.weighting.has_weight.sum()) - len(rows),
            cov_type=model.cov_type,
            equal_totals=model.equal_totals,
            ignores_clusters=model.ignores_clusters,
            cluster_names=study.design.cluster_names,
            descriptions={
                kind: describe_formula(study, kind, has_clusters=has_clusters)
                + study.describe_sampling(kind)
                for kind in (model.cov_type, "HC1")
            },
        )


def merged_levels(blocks: Sequence[RegressionFacts]) -> dict[str, list[Any]]:
    """Return the levels of each factor in the whole table."""
    merged = {}
    for label in dict.fromkeys(label for block in blocks for label in block.levels):
        by_block = [block.levels.get(label) for block in blocks]
        level_lists = [levels for levels in by_block if levels is not None]
        is_everywhere = all(label in block.levels for block in blocks)
        if 0 < len(level_lists) < len(blocks) or not is_everywhere:
            raise DataError(
                f"{label!r} is read differently in different blocks, for example as "
                "numbers in some blocks and as words in others. Convert the column to "
                "numbers, or write it inside C() in the formula."
            )
        if level_lists:
            merged[label] = merged_order(level_lists, blocks[0].declared.get(label, ()))
    return merged


def _declared_levels(model: WeightedModel) -> dict[str, list[Any]]:
    """Return all the categories of each variable that is a categorical column."""
    source = model.study.design.for_outcomes().source
    declared = {}
    for predictor in (each for term in model.regression.terms for each in term):
        variable = predictor.variable
        columns = source.computed_terms.get(variable.label) or [
            source.raw(name) for name in variable.names
        ]
        if len(columns) == 1 and isinstance(columns[0].dtype, pd.CategoricalDtype):
            declared[predictor.label] = list(columns[0].cat.categories)
    return declared


def design_matrix(model: WeightedModel, levels: dict[str, list[Any]]) -> pd.DataFrame:
    """Return one block's design matrix, with the columns for all of the `levels`."""
    from patsy.builtins import C

    factors: dict[str, Any] = {}
    for label, value in _values(model).items():
        if label in levels:
            labels = pd.Categorical(np.asarray(_unwrapped(value), dtype=object))
            all_levels = labels.set_categories(pd.Index(levels[label], dtype=object))
            value = C(all_levels, getattr(value, "contrast", None))
        factors[label] = KnownFactor(label, value)
    regression = model.regression
    terms = tuple(
        tuple(factors[each.label] for each in term) for term in regression.terms
    )
    return replace(regression, terms=terms).design_matrix()


@dataclass(frozen=True, eq=False)
class KnownFactor:
    """A variable for patsy whose `value` has been computed already."""

    label: str
    value: Any
    origin = None

    def name(self) -> str:
        """Return the name that patsy gives to this variable in a design matrix."""
        return self.label

    def memorize_passes_needed(self, *_: Any) -> int:
        """Tell patsy that it needs no preliminary pass over the data."""
        return 0

    def eval(self, *_: Any) -> Any:
        """Return the values of the variable."""
        return self.value


def _values(model: WeightedModel) -> dict[str, Any]:
    """Return the values of each variable of a regression, in a form for patsy."""
    predictors = {each.label: each for term in model.regression.terms for each in term}
    return {label: _value(predictor, model) for label, predictor in predictors.items()}


def _value(predictor: Predictor, model: WeightedModel) -> Any:
    """Compute one variable in a block, unless it was computed on the whole table."""
    from patsy.builtins import C

    design = model.study.design.for_outcomes()
    regression = model.regression
    computed = design.source.computed_terms.get(predictor.variable.label)
    if computed is None or predictor.variable.is_sequential:
        return predictor.eval({}, regression.frame)
    columns = [
        used_levels(column.iloc[design.used[regression.rows]]) for column in computed
    ]
    if predictor.arms:
        return predictor.arms(columns[0]).array
    if len(columns) > 1:
        return np.column_stack(columns)
    # The block's own evaluation shows whether the term is a factor, and its contrasts.
    in_block = predictor.eval({}, regression.frame)
    if _levels_of(in_block) is None:
        return columns[0].to_numpy()
    values = (
        columns[0].astype(bool) if _levels_of(in_block) == [False, True] else columns[0]
    )
    return C(
        pd.Categorical(values),
        getattr(in_block, "contrast", None),
        getattr(in_block, "levels", None),
    )


def _unwrapped(value: Any) -> Any:
    """Return the labels inside a result of patsy's C(), or other values unchanged."""
    return value.data if hasattr(value, "contrast") else value


def _levels_of(value: Any) -> list[Any] | None:
    """Return the levels that patsy finds in a variable, or None if it is numeric."""
    from patsy import NAAction
    from patsy.categorical import CategoricalSniffer, guess_categorical

    if not guess_categorical(value):
        return None
    sniffer = CategoricalSniffer(NAAction())
    sniffer.sniff(value)
    levels, _ = sniffer.levels_contrast()
    return list(levels)
