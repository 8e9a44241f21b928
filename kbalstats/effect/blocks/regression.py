"""Fit one weighted regression to the rows of all the blocks.

The coefficients solve the estimating equations of the whole table. They are therefore
the coefficients of one regression on all the rows, and not an average of the blocks'
coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.effect.blocks.design_matrix import (
    RegressionFacts,
    design_matrix,
    merged_levels,
)
from kbalstats.effect.blocks.equations import (
    EquationSolver,
    RegressionRows,
    summarize_rows,
)
from kbalstats.effect.blocks.fits import FittedBlock, FittedBlocks, values_of
from kbalstats.effect.blocks.overview import Overview
from kbalstats.effect.blocks.pooling import (
    BlockErrors,
    describe_pooled_errors,
    pooled_errors,
)
from kbalstats.effect.blocks.tasks import TaskResult, run, task
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.formula.followup import complete_numbers
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.description import (
    IGNORES_CLUSTERS,
    describe_clusters,
    describe_unused,
)
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.few_events import Risks
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.requests import Inference, few_events_message
from kbalstats.inference.rules import Wald
from kbalstats.naming.account import Account
from kbalstats.naming.prose import Text
from kbalstats.naming.reading import read_name
from kbalstats.options import LINEARIZED_COV_TYPES
from kbalstats.regression.api import ModelRequest, WeightedModel
from kbalstats.regression.description import describe_regression, describe_totals


@dataclass(frozen=True, kw_only=True)
class RegressionRequest:
    """The user's options for `wls` or `glm`. The family of `wls` is None."""

    model: ModelRequest
    family: Any = None
    link: Any = None
    offset: Any = None
    exposure: Any = None
    maxiter: int = 100

    def in_block(self, block: FittedBlock) -> WeightedModel:
        """Check the options, and collect the rows of the regression in one block."""
        if self.family is None:
            return WeightedModel.for_wls(block.study, self.model)
        return WeightedModel.for_glm(
            block.study, self.model, (self.offset, self.exposure)
        )


class RegressionNames(NamedTuple):
    """The attributes of a statsmodels model that tables and reports read."""

    endog_names: str
    exog_names: list[str]
    family: Any
    exposure: str | None
    stands_for: str


class PooledRegression(NamedTuple):
    """A regression on all the blocks, with its description for a paper."""

    inference: Inference
    model: RegressionNames
    account: Account


@dataclass(frozen=True)
class GivenInfluences:
    """A statistic whose influence function `psi`, of shape (n_rows, k), is known."""

    names: tuple[str, ...]
    outcome: Array
    psi: Array

    def describe(self) -> Text:
        """Describe the statistic for the Methods section of a paper."""
        return "the coefficients of a weighted regression"

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the block's term of the estimating equations, and its influences."""
        return weights @ self.psi[rows], self.psi[rows]


def pooled_regression(
    blocks: FittedBlocks, whole: Overview, request: RegressionRequest
) -> PooledRegression:
    """Fit a regression to all the blocks, with the weights of the whole table."""
    from kbalstats.regression.families import read_family

    blocks.check_errors(request.model.errors)
    if request.model.use_t:
        raise OptionError(
            "use_t=True cannot be used with block_size=. Remove this option."
        )
    offsets = {"offset": request.offset, "exposure": request.exposure}
    needs = blocks.needs_of([request.model.formula], **offsets)
    _refuse_terms_of_treatment(needs.whole_variables, whole)
    with_columns = blocks.with_columns(needs)

    # Settle the levels of the factors, and then build the blocks' design matrices.
    tasks = with_columns.tasks(partial(_describe_rows, request))
    results, _ = run(tasks, blocks.progress, "Reading terms")
    # Whether events are few is decided for the whole table, and not for each block.
    by_block: list[RegressionFacts] = values_of(results, ignored=few_events_message())
    first = by_block[0]
    extremes = pd.Series(
        np.concatenate([each.extremes for each in by_block]), name=first.outcome
    )
    family = read_family(request.family or "gaussian", request.link, extremes)
    arms = list(whole.estimand.observed)
    arm_totals = np.ones(len(whole.sizes)) if first.equal_totals else whole.sizes
    factors = arm_totals / arm_totals[arms].sum() / whole.target_mass
    build = partial(_regression_rows, request, family, merged_levels(by_block), factors)
    built = [task(_value_of, each) for each in with_columns.tasks(build)]
    summaries, rows = run(
        [task(summarize_rows, each) for each in built],
        blocks.progress,
        "Building terms",
        keep=built,
    )
    _warn_of_few_events(by_block)

    solver = EquationSolver(rows, summaries, family, blocks.progress)
    coefficients = solver.solve(request.maxiter, first.outcome)
    cov_type = first.cov_type
    if cov_type in LINEARIZED_COV_TYPES:
        influences = solver.influences(coefficients)
        tasks = with_columns.tasks(partial(_linearized_errors, request), influences)
        errors = [
            result.value for result in run(tasks, blocks.progress, "Standard errors")[0]
        ]
        identity = np.eye(len(solver.names))
        covariance, df = pooled_errors(
            errors, [each.total_weight * identity for each in summaries]
        )
        rule = Wald(np.inf if request.model.use_t is False else float(df.min()))
        description = describe_pooled_errors(errors)
    else:
        covariance, cov_type = solver.sandwich(coefficients, cov_type)
        rule = Wald()
        description = first.descriptions[cov_type]

    n_clusters = sum(each.n_clusters for each in summaries)
    n_dropped = sum(each.n_dropped for each in by_block)
    inference = Inference(
        coefficients=Coefficients(
            names=tuple(map(read_name, solver.names)),
            values=solver.directions @ coefficients,
            covariance=covariance,
            rule=rule,
        ),
        cov_type=cov_type,
        n_clusters=(n_clusters,) if n_clusters else (),
        nobs=solver.n_rows + n_dropped,
        n_unused=(n_dropped,),
        ignores_clusters=first.ignores_clusters,
    )
    model = RegressionNames(
        endog_names=first.outcome,
        exog_names=list(solver.names),
        family=None if request.family is None else family,
        exposure=request.exposure,
        stands_for="WLS" if request.family is None else "GLM",
    )
    account = whole.account.adding(
        aim=[
            *describe_regression(model, offsets),
            describe_totals(are_equal=first.equal_totals),
        ],
        estimation=[
            "The coefficients solved the estimating equations of all the blocks "
            "together.",
            *(describe_unused([n_dropped]) if n_dropped else []),
        ],
        errors=[
            *description,
            *describe_clusters(inference.n_clusters, first.cluster_names),
            *([IGNORES_CLUSTERS] if first.ignores_clusters else []),
        ],
    )
    return PooledRegression(inference=inference, model=model, account=account)


def _refuse_terms_of_treatment(variables: Sequence[Any], whole: Overview) -> None:
    """Refuse a term such as center(treat), which needs the recoded treatment."""
    treatment = whole.groups.treatment.variable
    for variable in variables:
        if treatment.column in variable.names:
            raise OptionError(
                f"The term {variable.label} cannot be used with block_size=, because "
                "it may depend on the treatment in other rows. Write interactions "
                "with the treatment outside the term, as in treat * center(x)."
            )


def _describe_rows(request: RegressionRequest, block: FittedBlock) -> RegressionFacts:
    """Return the levels and the counts of a regression's rows in one block."""
    return RegressionFacts.of(request.in_block(block), block)


def _warn_of_few_events(blocks: Sequence[RegressionFacts]) -> None:
    """Warn if a binary outcome has few events in an arm of the whole table."""
    if not all(block.is_binary for block in blocks):
        return
    n_rows, total, squares, events = np.sum(
        [block.arm_sums for block in blocks], axis=0
    )
    with np.errstate(invalid="ignore"):
        if Risks.from_sizes(events / total, n_rows, total**2 / squares).is_few.any():
            warn(few_events_message(), InferenceWarning)


def _regression_rows(
    request: RegressionRequest,
    family: Any,
    levels: dict[str, list[Any]],
    factors: Array,
    block: FittedBlock,
) -> RegressionRows:
    """Build one block's rows of a regression, given the levels of the whole table.

    The block's weights are multiplied by `factors`, of shape (n_groups,).
    """
    from kbalstats.regression.families import total_offset

    model = request.in_block(block)
    design = model.study.design.for_outcomes()
    rows = model.regression.rows
    offsets = {
        name: None if column is None else complete_numbers(column, name, design, rows)
        for name, column in (("offset", request.offset), ("exposure", request.exposure))
    }
    matrix = design_matrix(model, levels)
    return RegressionRows(
        matrix=matrix.to_numpy(),
        outcome=model.regression.outcome.to_numpy(),
        offset=total_offset(family, offsets["offset"], offsets["exposure"], len(rows)),
        weights=(block.weights * factors[design.rows.group])[rows],
        clusters=design.clusters[0][rows] if design.clusters else None,
        names=tuple(matrix.columns),
    )


def _value_of(result: TaskResult) -> Any:
    """Return the value of a task whose warnings have been issued by an earlier task."""
    return result.value


def _linearized_errors(
    request: RegressionRequest, psi: Array, block: FittedBlock
) -> BlockErrors:
    """Return the errors of a block's estimating equations, with estimated weights."""
    model = request.in_block(block)
    regression = model.regression
    study = model.study
    statistic = GivenInfluences(
        names=tuple(f"coefficient {number}" for number in range(psi.shape[1])),
        outcome=regression.expand_rows(regression.outcome),
        psi=regression.expand_rows(psi),
    )
    estimator = Estimator((statistic,), "pooled", equal_totals=model.equal_totals)
    estimated = estimate_with_influences(
        study.weighting, study.sampling, estimator, model.cov_type
    )
    return BlockErrors.of(
        study, estimated.coefficients, model.cov_type, is_adjusted=False
    )
