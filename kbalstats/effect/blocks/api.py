"""The steps of `kbal(..., block_size=)`: shuffle the rows, fit the blocks, and pool."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.frames import Snapshot
from kbalstats.data.roles import given_by_name
from kbalstats.data.source import Source, Use
from kbalstats.effect.blocks.balance import BlockTerms, block_terms
from kbalstats.effect.blocks.fits import (
    FittedBlock,
    FittedBlocks,
    refuse_cov_type,
    values_of,
)
from kbalstats.effect.blocks.means import BlockMeans, block_means, pooled_means
from kbalstats.effect.blocks.overview import Overview, pooled_overview
from kbalstats.effect.blocks.results import BlockResults
from kbalstats.effect.blocks.table import (
    CHANGED_TABLE,
    HASH,
    Census,
    PartitionedTable,
    count_arms,
    new_ledger,
    shuffled,
)
from kbalstats.effect.blocks.tasks import TaskResult, inside_block, run, task
from kbalstats.effect.blocks.terms import Needs, WholeTableValues, whole_table_values
from kbalstats.effect.estimates import estimated_bias
from kbalstats.effect.model import check_cov_type
from kbalstats.exceptions import DataError, KbalError, OptionError, counted
from kbalstats.formula.building import imputable_columns
from kbalstats.formula.parser import (
    Formula,
    FormulaPart,
    parse,
    right_side,
    sum_of_columns,
)
from kbalstats.formula.variables import Variable
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import ErrorRequest
from kbalstats.options import Options
from kbalstats.runtime.caller import user_namespace
from kbalstats.targets.request import check_table_options, copy_of_target

# The largest number of arms for which an absent arm is named. It is a judgement.
_MOST_NAMED_ARMS = 50
# The options that blocks cannot honour, with the reason and a way out.
_REFUSED = {
    "trimratio": (
        "each block would trim by its own estimate of the density. To estimate the "
        "effect where the arms overlap, use estimand='ATO'"
    ),
    "max_weight": (
        "the weights are rescaled after the blocks are fitted, and could then exceed "
        "the cap. To make the weights less variable, pass a larger value in ridge="
    ),
}


def fit_in_blocks(
    formula: str, data: Any, block_size: int, options: Options
) -> BlockResults:
    """Fit random blocks of about `block_size` rows on Dask, and pool the blocks."""
    _require_dask()
    parsed = parse(formula)
    table = PartitionedTable(data, block_size, [formula, *options.column_options])
    source = Source(table.header, user_namespace())
    options = options.replace(target=copy_of_target(options.target, source))
    _check_options(parsed, options)
    needs = _needs_of_fit(parsed, source, options)

    treatment = parsed.treatment.variable(source, "treatment").column

    # Shuffle.
    partitions = table.read(needs.columns)
    census = Census.of(partitions, options.progress, treatment)
    if not census.n_rows:
        raise DataError("data has no rows.")
    needs.refuse_vectors(census.n_rows)
    n_blocks = math.ceil(census.n_rows / block_size)
    clusters = [source.require(name) for name in given_by_name(options.clusters)]
    frames = shuffled(
        partitions,
        census,
        n_blocks,
        cluster=min(clusters, default=None),
        seed=options.seed,
    )
    values = whole_table_values(
        frames, needs, options.engine, _imputed(parsed, source, options)
    )

    # Fit.
    fit = partial(
        _fit_block,
        parsed,
        options.replace(progress=False),
        needs.user_variables,
        census.arm_sizes,
        n_blocks,
    )
    fits = [
        task(fit, number, frames[number], values[number], nout=3)
        for number in range(n_blocks)
    ]
    descriptions, pickles, ledgers = zip(*fits, strict=True)
    results, kept = run(
        descriptions, options.progress, "Fitting blocks", keep=[*pickles, *ledgers]
    )
    reports: list[BlockReport] = values_of(results)
    if sum(report.checksum for report in reports) % 2**64 != census.checksum:
        raise DataError(CHANGED_TABLE)
    blocks = FittedBlocks(
        table=table,
        census=census,
        needs=needs,
        options=options,
        pickles=kept[:n_blocks],
        ledgers=kept[n_blocks:],
    )

    # Pool.
    overviews = [report.overview for report in reports]
    overview, terms = pooled_overview(overviews, [report.terms for report in reports])
    means = [report.means for report in reports if report.means is not None]
    effect = pooled_means(means, "difference", overview.estimand) if means else None
    biases = [report.bias for report in reports if report.bias is not None]
    masses = [each.target_mass for each in overviews]
    bias = np.average(biases, axis=0, weights=masses) if biases else None
    return BlockResults(blocks, overview, terms, effect, bias)


def _require_dask() -> None:
    """Raise an error that says how to install Dask, if it is not installed."""
    try:
        import dask.dataframe  # noqa: F401
    except ImportError as error:
        raise KbalError(
            "block_size= needs the packages dask and pyarrow. Install them with: pip "
            "install 'kbalstats[dask]'"
        ) from error


def _check_options(formula: Formula, options: Options) -> None:
    """Refuse the options that would differ by block, or that cannot be pooled."""
    for name, reason in _REFUSED.items():
        if getattr(options, name) is not None:
            raise OptionError(
                f"{name}= cannot be used with block_size=, because {reason}."
            )
    refuse_cov_type(options.cov_type)
    check_cov_type(options, has_outcome=bool(formula.outcome))
    check_table_options(options)
    if len(given_by_name(options.clusters)) == 2:
        raise OptionError(
            "cluster= cannot name two columns with block_size=, because the blocks "
            "cannot keep the clusters of both columns whole. Pass one column."
        )
    if options.missing == "indicator" and isinstance(options.target, Snapshot):
        raise OptionError(
            "missing='indicator' cannot be used with both block_size= and a table in "
            "target=, because the medians would differ by block. Fill in the missing "
            "values of both tables before the fit."
        )


def _covariate_parts(formula: Formula, options: Options) -> list[FormulaPart]:
    """Return the formula's covariates, and any terms that are balanced exactly."""
    if options.exact is None:
        return [formula.covariates]
    return [formula.covariates, right_side(options.exact)]


def _needs_of_fit(formula: Formula, source: Source, options: Options) -> Needs:
    """Find the columns, terms and Python variables that the fit uses."""
    covariates = _covariate_parts(formula, options)
    parts = [formula.outcome, formula.treatment, *covariates]
    if options.guide is not None:
        parts.append(right_side(options.guide))
    named = {
        name: getattr(options, name)
        for name in ("by", "sample_weights", "base_weights")
    }
    named["cluster"] = options.clusters
    if isinstance(options.target, Snapshot):
        Needs.of(covariates, {}, source, options.engine).refuse_with_target_table()
        # A block joins the two tables during the fit, so it needs all shared columns.
        in_target = Source(options.target, {}).names
        columns = [name for name in source.names if name in in_target]
    else:
        columns = [name for key in options.target or () for name in given_by_name(key)]
    parts.append(sum_of_columns(columns))
    return Needs.of(parts, named, source, options.engine)


def _imputed(
    formula: Formula, source: Source, options: Options
) -> dict[str, list[Use]]:
    """Map the label of each covariate to the columns in which it is imputed."""
    variables: list[Variable] = []
    for part in _covariate_parts(formula, options):
        variables += part.named_variables(source)
        if "." in part.algebra:
            variables += map(Variable.of_column, source.names)
    return {
        variable.label: imputable_columns([(variable,)], options)
        for variable in variables
    }


@dataclass(frozen=True, kw_only=True)
class BlockReport:
    """What the calling process receives from the fit of one block.

    Attributes
    ----------
    overview : Overview
        The facts about the block's data and weights.
    terms : dict
        The weighted distribution of each covariate.
    means : BlockMeans or None
        The mean outcome in each arm, if the formula has an outcome.
    bias : ndarray of shape (n_contrasts,) or None
        The estimated bias of the effect, if the weights did not use the outcome.
    checksum : int
        The sum of the hashes of the block's rows, modulo 2⁶⁴.
    """

    overview: Overview
    terms: BlockTerms
    means: BlockMeans | None
    bias: Array | None
    checksum: int


def _fit_block(
    formula: Formula,
    options: Options,
    user_variables: dict[str, Any],
    arm_sizes: Counter[Any],
    n_blocks: int,
    number: int,
    frame: pd.DataFrame,
    values: WholeTableValues,
) -> tuple[TaskResult, bytes, pd.DataFrame]:
    """Fit one block on a worker, and return its report, its pickle and its ledger."""
    import cloudpickle

    with inside_block(number, n_blocks, user_variables) as held:
        source = Source(frame.drop(columns=HASH), user_variables)
        source.computed_terms = values.computed_terms
        source.medians = values.medians
        try:
            block = FittedBlock.fit(number, formula, source, options)
        except KbalError:
            _require_arms(formula, source, arm_sizes)
            raise
        study = block.study
        means = None
        bias = None
        if formula.outcome:
            errors = ErrorRequest(study.options.standard_error)
            means = block_means(None, None, None, errors, block)
            if options.method != "guided":
                bias = estimated_bias(study, Estimator(block.analysis.means(None)))
        report = BlockReport(
            overview=Overview.of(block),
            terms=block_terms(n_blocks, None, None, block),
            means=means,
            bias=bias,
            checksum=int(frame[HASH].to_numpy().sum()),
        )
    design = study.design.for_outcomes()
    group = np.nan_to_num(design.spread(design.rows.group))
    ledger = new_ledger(frame[HASH], design.spread(block.weights), group)
    return TaskResult(value=report, warnings=held), cloudpickle.dumps(block), ledger


def _require_arms(formula: Formula, block: Source, arm_sizes: Counter[Any]) -> None:
    """Raise an error if a block lacks one of the arms of the whole table.

    The fit of such a block would fail with a message that is untrue of the whole table.
    """
    treatment = formula.treatment.variable(block, "treatment").column
    in_block = count_arms(block.frame, treatment)
    # A column with very many values is not a treatment, and the fit's error says so.
    if not len(block) or len(arm_sizes) > _MOST_NAMED_ARMS:
        return
    for arm, size in arm_sizes.items():
        if arm not in in_block:
            level = f"{arm:g}" if isinstance(arm, float) else repr(arm)
            raise DataError(
                f"No row has the level {level} of the treatment {treatment!r}. The "
                f"whole table has {counted(size, 'row')} with this level, and every "
                "block needs at least two."
            ) from None
