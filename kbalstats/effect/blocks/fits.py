"""Fit the weights of one block, and run later analyses on all the fitted blocks.

A fitted block stays with Dask as pickled bytes. Dask then knows its exact size, and can
move it to disk when a worker's memory is full.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.frames import Snapshot
from kbalstats.data.missing import fill
from kbalstats.data.roles import given_by_name, read_weights
from kbalstats.data.source import Source
from kbalstats.diagnostics.assessment import assess
from kbalstats.diagnostics.concerns import warn_of_concerns
from kbalstats.effect.blocks import table as tables
from kbalstats.effect.blocks.table import Census, PartitionedTable
from kbalstats.effect.blocks.tasks import (
    Delayed,
    TaskResult,
    futures_of,
    inside_block,
    run,
    tally,
    task,
)
from kbalstats.effect.blocks.terms import Needs, WholeTableValues, whole_table_values
from kbalstats.effect.model import set_target
from kbalstats.exceptions import DataError, KbalError, OptionError, hold_warnings
from kbalstats.formula.building import build, imputable_columns
from kbalstats.formula.design import Design
from kbalstats.formula.parser import (
    Formula,
    FormulaPart,
    read,
    right_side,
    sum_of_columns,
)
from kbalstats.formula.terms import Evaluator
from kbalstats.inference.requests import ErrorRequest
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Text
from kbalstats.options import Options, named_clusters
from kbalstats.results.analysis import Analysis
from kbalstats.runtime.caller import user_namespace
from kbalstats.weighting.balancing import KernelWeighting


@dataclass(frozen=True, kw_only=True)
class FittedBlock:
    """The ordinary fit of one block, with what is needed to pool it with other blocks.

    Attributes
    ----------
    number : int
        The position of the block among all the blocks, counted from 0.
    analysis : Analysis
        The block's data, weights and diagnostics.
    sample_weights : ndarray of shape (n_rows,)
        The sample weights, on a scale that all the blocks share.
    covariates : list of Column or None
        All the terms of the formula, with a value for each row, including the terms
        that the fit dropped because they are constant or duplicated in this block. The
        attribute is None if the fit dropped no term.
    """

    number: int
    analysis: Analysis
    sample_weights: Array
    covariates: list[Column] | None

    @classmethod
    def fit(
        cls, number: int, formula: Formula, source: Source, options: Options
    ) -> FittedBlock:
        """Find the weights of the rows in `source`, as `kbal` does without blocks."""
        if not len(source):
            raise DataError(
                "The block is empty, because the table has too few rows or clusters "
                "for so many blocks. Increase block_size=."
            )
        clusters = options.clusters
        design = build(
            formula, source, options, clusters=clusters, allow_missing_weight=True
        )
        design, estimand, options = set_target(design, formula, options, clusters)
        study, assessment = assess(KernelWeighting, design, options, estimand)
        largest = 1.0  # `build` divides the sample weights by the block's largest.
        if options.sample_weights is not None:
            given, _ = read_weights(source, options.sample_weights, "sample_weights")
            largest = np.nanmax(given)
        return cls(
            number=number,
            analysis=Analysis(study, assessment),
            sample_weights=largest * design.rows.sample_weights,
            covariates=_all_covariates(formula, design, options),
        )

    @property
    def study(self) -> Study:
        """The block's data and weights."""
        return self.analysis.study

    @property
    def target_mass(self) -> Array:
        """How much of the whole target population each row brings, of shape (n_rows,).

        The sum determines the block's share in a pooled mean. With `target=`, every
        block represents the same population, and its share is its share of the rows.
        """
        estimand = self.study.estimand
        target = estimand.target
        groups = estimand.observed if target.has_own_column else target.groups
        mass = self.sample_weights * np.isin(self.study.design.rows.group, groups)
        tilt = self.study.weighting.tilt
        return mass if tilt is None or target.has_own_column else mass * tilt

    @property
    def weights(self) -> Array:
        """The weights, scaled so that each group's sum is the block's target mass."""
        return self.study.weighting.values * self.target_mass.sum()

    def with_columns(
        self, frame: pd.DataFrame, values: WholeTableValues
    ) -> FittedBlock:
        """Return a copy of the block whose table has further columns and terms."""
        design = self.study.design
        source = design.for_outcomes().source
        new_columns = frame.drop(columns=source.names, errors="ignore")
        extended = source.on(pd.concat([source.frame, new_columns], axis=1))
        extended.computed_terms = {**source.computed_terms, **values.computed_terms}
        if design.outcome_source is None:
            design = replace(design, source=extended)
        else:
            design = replace(design, outcome_source=extended)
            design.source.unshared = {
                name: (
                    f"The target has no column {name!r}, which this analysis needs in "
                    "both tables."
                )
                for name in extended.names
            }
        analysis = replace(self.analysis, study=replace(self.study, design=design))
        return replace(self, analysis=analysis)


def _all_covariates(
    formula: Formula, design: Design, options: Options
) -> list[Column] | None:
    """Evaluate a block's covariates again, without dropping the redundant ones.

    A rare 0/1 covariate can be constant in one block. A balance table of the whole
    table still needs its values. The result is None if nothing was dropped.
    """
    source = design.source
    with hold_warnings():  # The fit has already warned about these terms.
        terms = formula.covariates.terms(source, options.engine, design.reserved)
        if options.exact is not None:
            terms += right_side(options.exact).terms(
                source, options.engine, design.reserved
            )
        filled, indicators = fill(
            source, imputable_columns(terms, options), design.used
        )
        kept = {column.term for column in design.columns}
        if kept >= {
            *design.all_covariate_terms,
            *(column.term for column in indicators),
        }:
            return None
        evaluator = Evaluator(source.with_columns(filled), design.used, options.engine)
        return evaluator.columns(terms) + indicators


@dataclass(frozen=True, kw_only=True)
class FittedBlocks:
    """All the fitted blocks, which Dask keeps, and the table that they came from.

    Attributes
    ----------
    table : PartitionedTable
        The user's table.
    census : Census
        The number of rows in each partition of the table.
    needs : Needs
        The columns and Python variables that the fit used.
    options : Options
        The options of the fit.
    pickles, ledgers : list of Delayed
        For each block, its pickled `FittedBlock`, and the weight of each of its rows.
    additions : sequence of pairs of Delayed
        For each block, further columns and terms that the next analysis needs.
    """

    table: PartitionedTable
    census: Census
    needs: Needs
    options: Options
    pickles: list[Delayed]
    ledgers: list[Delayed]
    additions: Sequence[tuple[Delayed, ...]] = ()

    @property
    def progress(self) -> bool | None:
        """Whether a later analysis shows its progress. It is never forced to."""
        return False if self.options.progress is False else None

    @property
    def has_target_table(self) -> bool:
        """Whether the user passed a table in `target`."""
        return isinstance(self.options.target, Snapshot)

    def require_available(self) -> None:
        """Raise an error if the cluster that kept the blocks is no longer there."""
        if any(
            future.client.status != "running" or future.cancelled()
            for future in futures_of(self.pickles)
        ):
            raise KbalError(
                "This analysis needs the fitted blocks, but the Dask client that kept "
                "them has been closed or restarted. Fit again, and run the analysis "
                "before you close the client."
            )

    def needs_of(self, texts: Iterable[str | None], **named: Any) -> Needs:
        """Find the columns and terms that a later analysis uses.

        `texts` are formulas or column names, and an item that is None is skipped. Each
        keyword is an option, such as `by`, whose value names columns.
        """
        source = Source(self.table.header, user_namespace())
        parts: list[FormulaPart] = []
        for text in texts:
            if isinstance(text, str) and text in source.names:
                parts.append(sum_of_columns([text]))
            elif text is not None:
                parts.append(read(text))
        needs = Needs.of(parts, named, source, self.options.engine)
        needs.refuse_vectors(self.census.n_rows)
        return needs

    def check_errors(self, errors: ErrorRequest) -> None:
        """Refuse a standard error that cannot be pooled over these blocks."""
        refuse_cov_type(errors.cov_type)
        keywords = errors.cov_kwds if isinstance(errors.cov_kwds, dict) else {}
        clusters = named_clusters(keywords, errors.cluster)
        kept_whole = given_by_name(self.options.clusters)
        if clusters is not None and not (
            kept_whole and given_by_name(clusters) == kept_whole
        ):
            raise OptionError(
                "With block_size=, each cluster must be kept whole in one block, so "
                "cluster= cannot be changed after the fit. Fit again, and pass the "
                "name of the cluster column to kbal() in cluster=."
            )

    def check_covariates(self, text: str | None) -> None:
        """Refuse terms that would have to be computed on the target table too."""
        if self.has_target_table:
            self.needs_of([text]).refuse_with_target_table()

    def with_columns(self, needs: Needs) -> FittedBlocks:
        """Return blocks that also have the columns and the terms in `needs`."""
        self.require_available()
        names = {name for name in needs.columns if name not in self.needs.columns}
        names.update(*(variable.names for variable in needs.whole_variables))
        user_variables = self.needs.user_variables | needs.user_variables
        blocks = replace(self, needs=replace(self.needs, user_variables=user_variables))
        if not names:
            return blocks
        frames = tables.further_columns(
            self.table,
            [name for name in needs.columns if name in names],
            hashed_names=self.needs.columns,
            ledgers=self.ledgers,
            progress=self.progress,
        )
        values = whole_table_values(frames, needs, self.options.engine, {})
        _, kept = run([], False, "", keep=[*frames, *values])
        additions = list(zip(kept[: len(frames)], kept[len(frames) :], strict=True))
        return replace(blocks, additions=additions)

    def tasks(self, work: Callable[..., Any], *inputs: list[Delayed]) -> list[Delayed]:
        """Return a task for each block, which returns `work(block)` and its warnings.

        Each of the `inputs` has an item for each block. These items are passed to
        `work` before the block.
        """
        analyse = partial(_analyse, work, len(self.pickles), self.needs.user_variables)
        additions = self.additions or [()] * len(self.pickles)
        by_block = zip(self.pickles, additions, *inputs, strict=True)
        return [task(analyse, *arguments) for arguments in by_block]

    def map(self, work: Callable[[FittedBlock], Any], needs: Needs) -> list[Any]:
        """Return `work(block)` for every block, and issue each warning once."""
        # A cluster forgets the further columns as soon as this variable is deleted.
        blocks = self.with_columns(needs)
        results, _ = run(blocks.tasks(work), self.progress, "Analysing blocks")
        return values_of(results)

    def with_weights(self, name: str, factors: Array) -> Any:
        """Return the user's table on Dask, with the weights in the column `name`.

        The weights in the ledgers are multiplied by `factors`, of shape (n_groups,).
        """
        self.require_available()
        weigh = partial(_weights_of_partition, self.needs.columns, factors)
        ledgers = tables.ledgers_by_partition(self.ledgers, self.census)

        def weights(partitions: list[Delayed]) -> list[Delayed]:
            return [
                task(weigh, *pair) for pair in zip(partitions, ledgers, strict=True)
            ]

        return self.table.with_column(name, weights)


def refuse_cov_type(cov_type: Any) -> None:
    """Raise `OptionError` for a type of standard error that blocks do not support."""
    if str(cov_type).lower() in ("bootstrap", "nonrobust"):
        raise OptionError(
            f"cov_type={cov_type!r} cannot be used with block_size=, because such "
            "standard errors cannot be pooled over blocks. Use cov_type='linearized'."
        )


def values_of(results: list[TaskResult], ignored: Text = "") -> list[Any]:
    """Issue each of the blocks' warnings once, except `ignored`. Return the values."""
    warnings = [
        [each for each in result.warnings if str(each[0]) != str(ignored)]
        for result in results
    ]
    warn_of_concerns(tally(warnings))
    return [result.value for result in results]


def _analyse(
    work: Callable[..., Any],
    n_blocks: int,
    user_variables: dict[str, Any],
    pickled: bytes,
    additions: tuple[Any, ...],
    *inputs: Any,
) -> TaskResult:
    """Load a fitted block on a worker, add any further columns, and call `work`."""
    block: FittedBlock = pickle.loads(pickled)
    with inside_block(block.number, n_blocks, user_variables) as held:
        value = work(*inputs, block.with_columns(*additions) if additions else block)
    return TaskResult(value=value, warnings=held)


def _weights_of_partition(
    hashed_names: list[str],
    factors: Array,
    partition: pd.DataFrame,
    ledger: pd.DataFrame,
) -> Array:
    """Return the final weight of each row of a partition."""
    ledger = tables.in_order_of(partition, ledger, hashed_names)
    return ledger["mass"].to_numpy() * factors[ledger["group"].to_numpy()]
