"""Collect the facts that describe a fit in blocks, for its summary and its report.

Each block is described while it is being fitted. The summary, the balance tables and
the Methods section therefore need no further work on the blocks.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.levels import label_key
from kbalstats.diagnostics.assessment import BALANCE_THRESHOLD, Assessment
from kbalstats.diagnostics.balance import Measured, standardized_differences
from kbalstats.diagnostics.concerns import Concern
from kbalstats.diagnostics.description import (
    describe_concerns,
    describe_effective_sizes,
    describe_guided_changes,
    describe_largest,
    describe_zero_weights,
)
from kbalstats.diagnostics.guidance import ScoreName, relevant_terms
from kbalstats.effect.blocks.balance import BlockTerms, pooled_terms
from kbalstats.effect.blocks.fits import FittedBlock
from kbalstats.effect.blocks.tasks import LARGER_BLOCKS, tally, tally_notes
from kbalstats.exceptions import DataError, listing
from kbalstats.formula.description import describe_covariates, describe_reading
from kbalstats.inference.bootstrap import checksum
from kbalstats.naming.account import Account, Flow
from kbalstats.naming.labels import Vocabulary
from kbalstats.naming.prose import Text, console_note, say
from kbalstats.naming.records import TermName
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import Fact
from kbalstats.report.table_one import GroupFacts
from kbalstats.report.text import number
from kbalstats.results.description import (
    arm_sizes,
    describe_arms,
    describe_missing_outcomes,
)
from kbalstats.weighting.estimand import Estimand

# The entries of a summary's header, and of the settings for `pool`, that count rows.
_COUNTS = ("No. Observations", "No. Treated", "No. Control", "Rows dropped")
_COUNTED_SETTINGS = ("number of rows", "number of rows without missing values")


@dataclass(frozen=True, kw_only=True)
class Overview:
    """The facts about the data and the weights of one block, or of all the blocks.

    Attributes
    ----------
    groups : GroupFacts
        The estimand, the treatment, the options and the group sizes of Table 1.
    outcome : TermName or None
        The outcome of the formula.
    covariates : set of str
        The names of the covariates that were balanced.
    guides : list of str
        The outcomes that were used to choose the weights.
    flow : Flow
        The numbers of rows that were excluded and analysed.
    sizes, compared_sizes : ndarray of shape (n_groups,)
        The number of analysed rows in each group, with and without the rows whose base
        weight is zero.
    target_mass : float
        The sum of the weights in each group, on a scale that all the blocks share.
    squares, largest : ndarray of shape (n_groups,)
        The sum of each group's squared weights, and its largest weight, on that scale.
    differences : DataFrame
        The standardised difference of each covariate, before and after weighting.
    header, method : pair of lists of (str, str)
        The left and right entries of the summary that describe the question, and those
        that describe the weighting method.
    method_name : str
        A short name of the weighting method.
    notes : list of Text
        The notes on the weights for the summary.
    concerns : list of Concern
        The warnings about the weights.
    relevant : set of str
        With method="guided", the terms that help to predict the outcome.
    account : Account
        The sentences on the data and the weights for a paper.
    settings : dict
        The settings that must be equal in imputed data sets.
    vocabulary : Vocabulary
        The variables and arms that the option `labels` can rename.
    """

    groups: GroupFacts
    outcome: TermName | None
    covariates: set[str]
    guides: list[str]
    flow: Flow
    sizes: Array
    compared_sizes: Array
    target_mass: float
    squares: Array
    largest: Array
    differences: pd.DataFrame
    header: facts.Sides
    method: facts.Sides
    method_name: str
    notes: list[Text]
    concerns: list[Concern]
    relevant: set[str]
    account: Account
    settings: dict[str, Any]
    vocabulary: Vocabulary

    @classmethod
    def of(cls, block: FittedBlock) -> Overview:
        """Describe one block, without any of its rows."""
        analysis = block.analysis
        study = block.study
        design = study.design
        weighting = study.weighting
        outcome = design.outcome_variable
        guides = [outcome.label] if outcome else []
        guides += [name for name, _ in weighting.problem.guides]
        groups = GroupFacts.of(study, block.covariates or design.columns)
        estimand = study.estimand.aiming_at(study.estimand.target.take(np.arange(0)))
        options = study.options.replace(
            target=None, target_weights=None, target_cluster=None
        )
        weights = block.weights
        largest = np.zeros(design.rows.n_groups)
        np.maximum.at(largest, design.rows.group, weights)
        no_findings = Assessment(analysis.assessment.differences, concerns=())
        changes = [*describe_guided_changes(study), *describe_zero_weights(weighting)]
        return cls(
            groups=replace(groups, estimand=estimand, options=options),
            outcome=outcome.term if outcome else None,
            covariates={column.name for column in design.covariate_columns},
            guides=guides if weighting.guides else [],
            flow=analysis.flow(),
            sizes=weighting.sizes,
            compared_sizes=arm_sizes(study),
            target_mass=float(block.target_mass.sum()),
            squares=design.rows.by_group(weights**2),
            largest=largest,
            differences=analysis.assessment.differences,
            header=analysis.header(),
            method=facts.method(study),
            method_name=facts.method_name(weighting),
            notes=facts.notes(study, no_findings)
            + facts.without_outcome(study, "treatment"),
            concerns=list(analysis.assessment.concerns),
            relevant=relevant_terms(design, weighting) if weighting.guides else set(),
            account=replace(analysis.account, balance=changes),
            settings=analysis.pooling_settings(),
            vocabulary=design.vocabulary,
        )

    @property
    def estimand(self) -> Estimand:
        """The compared groups and the target population."""
        return self.groups.estimand

    @property
    def ess(self) -> Array:
        """The effective sample size of each group."""
        return self.target_mass**2 / self.squares


def pooled_overview(
    blocks: Sequence[Overview], by_block: Sequence[BlockTerms]
) -> tuple[Overview, list[Measured]]:
    """Combine the facts about the blocks, and the distributions of their covariates."""
    _require_same_arms(blocks)
    first = blocks[0]
    # A group is reweighted if any block has missing outcomes in it.
    is_reweighted = np.any(
        [[g.is_reweighted for g in b.estimand.groups] for b in blocks], axis=0
    )
    estimand = first.estimand.reweighting(is_reweighted)
    is_arm = np.isin(np.arange(len(estimand.groups)), estimand.observed)

    def total(arrays: list[Array]) -> Array:
        """Add up the blocks' counts in each group, but count a target table once."""
        return np.where(is_arm, np.sum(arrays, axis=0), arrays[0])

    excluded: Counter[str] = Counter()
    for block in blocks:
        excluded.update(block.flow.excluded)
    flow = Flow(
        total=sum(block.flow.total for block in blocks),
        excluded=dict(excluded),
        without_outcome=sum(block.flow.without_outcome for block in blocks),
    )
    header = _pooled_facts([block.header for block in blocks])
    block_sizes = [block.flow.total for block in blocks]
    header[1].extend(
        [("Blocks", str(len(blocks))), ("Rows in a block", _span(block_sizes, "d"))]
    )
    settings = {
        name: sum(b.settings[name] for b in blocks) for name in _COUNTED_SETTINGS
    }
    settings["covariates"] = sorted(
        set().union(*(b.settings["covariates"] for b in blocks))
    )
    terms = pooled_terms(by_block, estimand)[None]
    covariates = without_predictions(terms)
    whole = replace(
        first,
        groups=replace(
            first.groups,
            estimand=estimand,
            sizes=total([block.groups.sizes for block in blocks]),
            dates=frozenset().union(*(block.groups.dates for block in blocks)),
        ),
        covariates=set().union(*(block.covariates for block in blocks)),
        guides=max((block.guides for block in blocks), key=len),
        flow=flow,
        sizes=total([block.sizes for block in blocks]),
        compared_sizes=total([block.compared_sizes for block in blocks]),
        target_mass=sum(block.target_mass for block in blocks),
        squares=np.sum([block.squares for block in blocks], axis=0),
        largest=np.max([block.largest for block in blocks], axis=0),
        differences=standardized_differences(covariates, estimand),
        header=header,
        method=_pooled_facts([block.method for block in blocks]),
        concerns=tally([block.concerns for block in blocks]),
        relevant=set().union(*(block.relevant for block in blocks)),
        settings=first.settings | settings | {"number of blocks": len(blocks)},
    )
    account = _account(whole, blocks, covariates)
    return replace(whole, notes=_notes(whole, blocks), account=account), terms


def without_predictions(terms: Sequence[Measured]) -> list[Measured]:
    """Return the terms of a balance table, except the predictions of the outcome."""
    return [
        term for term in terms if not isinstance(term[0].term.variables[0], ScoreName)
    ]


def _require_same_arms(blocks: Sequence[Overview]) -> None:
    """Raise an error unless all the blocks have the same arms in the same order."""
    expected = blocks[0].groups.treatment
    for position, block in enumerate(blocks, start=1):
        levels = block.groups.treatment.levels
        if list(map(label_key, levels)) != list(map(label_key, expected.levels)):
            raise DataError(
                f"The treatment {expected.variable.label!r} has the levels "
                f"{listing(expected.levels)} in block 1, but the levels "
                f"{listing(levels)} in block {position}. {LARGER_BLOCKS}"
            )


def _pooled_facts(by_block: Sequence[facts.Sides]) -> facts.Sides:
    """Merge the entries of the blocks' summaries, and add up those that count rows."""
    sides: facts.Sides = ([], [])
    for side, merged in enumerate(sides):
        entries = [dict(block[side]) for block in by_block]
        for label in dict.fromkeys(label for entry in entries for label in entry):
            values = [entry.get(label, "") for entry in entries]
            if label in _COUNTS:
                merged.append((label, str(sum(map(int, values)))))
            elif label.endswith(" level") or len(set(values)) == 1:
                # The blocks have the same levels, although the spelling may differ.
                merged.append((label, values[0]))
            else:
                merged.append((label, _range_of(values)))
    return sides


def _range_of(values: Sequence[str]) -> str:
    """Return the range of the numbers in some entries, or "by block" for words."""
    words = re.split(", | to ", ", ".join(values))
    if not all(re.fullmatch(r"-?\d+\.?\d*%?", word) for word in words):
        return "by block"
    words.sort(key=lambda word: float(word.rstrip("%")))
    return f"{words[0]} to {words[-1]}"


def _span(counts: Sequence[int], spec: str) -> str:
    """Format counts as "smallest to largest", or as one number if all are equal."""
    return " to ".join(
        dict.fromkeys(format(count, spec) for count in (min(counts), max(counts)))
    )


def _notes(whole: Overview, blocks: Sequence[Overview]) -> list[Text]:
    """Return the notes on the weights for the summary of a fit in blocks."""
    how = (
        "The rows were divided at random into blocks, and the weights were fitted "
        "separately in each block. The tables describe all the blocks together."
    )
    if len(blocks) > 1:
        how += (
            " Pooling the blocks reduces the standard error, but not a bias that they "
            "have in common. An interval can miss the true value for this reason, so "
            "use the largest block_size= that fits in memory."
        )
    notes = [console_note(how), *tally_notes([block.notes for block in blocks])]
    differences = whole.differences
    unbalanced = differences.index[differences["after"].abs() > BALANCE_THRESHOLD]
    if whole.guides:
        assessment = Assessment(
            differences=differences,
            concerns=(),
            unbalanced_irrelevant=tuple(
                term for term in unbalanced if term not in whole.relevant
            ),
            unbalanced_relevant=tuple(
                term for term in unbalanced if term in whole.relevant
            ),
        )
        notes += facts.unbalanced_term_notes(
            assessment, whole.guides, was_penalty_raised=False
        )
    return notes


def _account(
    whole: Overview,
    blocks: Sequence[Overview],
    covariates: Sequence[Measured],
) -> Account:
    """Describe the data and the weights of all the blocks, for a paper."""
    first = blocks[0].account
    estimand = whole.estimand
    options = whole.groups.options
    columns = [column for column, _ in covariates if column.name in whole.covariates]
    arms = describe_arms(whole.groups.treatment, estimand, whole.compared_sizes)
    return replace(
        first,
        design=[arms, *first.design[1:]],
        data=[
            whole.flow.describe(),
            *describe_missing_outcomes(whole.flow),
            *describe_covariates(columns),
            *describe_reading(options),
        ],
        weights=_describe_weights(whole, blocks),
        balance=[
            *tally_notes([block.account.balance for block in blocks]),
            describe_effective_sizes(estimand, whole.ess),
            *describe_largest("standardised mean difference", whole.differences),
            *describe_concerns(whole.concerns),
        ],
        weights_key=checksum([block.account.weights_key or 0 for block in blocks]),
        target_key=None,
    )


def _describe_weights(whole: Overview, blocks: Sequence[Overview]) -> list[Text]:
    """Describe how the rows were divided into blocks, and how they were weighted."""
    has_clusters = whole.groups.options.clusters is not None
    sentences: list[Text] = [
        say(
            "The {rows} were divided at random into {count} of {sizes} "
            "{rows}{clusters}.",
            count=f"{len(blocks):,} block{'' if len(blocks) == 1 else 's'}",
            sizes=_span([block.flow.total for block in blocks], ",d"),
            clusters=", and each cluster was kept in one block" if has_clusters else "",
        ),
        "The weights were estimated separately in each block, as follows.",
        *blocks[0].account.weights,
    ]
    texts = {" ".join(map(str, block.account.weights)) for block in blocks}
    if len(texts) > 1:
        sentences.append(
            "The choices that depended on the data were made separately in each block, "
            "and the description above refers to the first block."
        )
    has_own_column = whole.estimand.target.has_own_column
    sentences.append(
        "Finally, the weights of each group in a block were rescaled to the block's "
        f"share of the {'study sample' if has_own_column else 'target population'}."
    )
    return sentences


def diagnostic_facts(whole: Overview) -> facts.Sides:
    """Return the summary's entries on the imbalance and the spread of the weights."""
    imbalance: list[Fact] = [
        (f"Largest |SMD| {stage}", facts.format_imbalance(value))
        for stage, value in whole.differences.abs().max().items()
    ]
    spread: list[Fact] = []
    for group in whole.estimand.observed:
        arm = whole.estimand.names[group]
        largest = 100 * whole.largest[group] / whole.target_mass
        spread.append((f"ESS, {arm}", number(whole.ess[group], decimals=1)))
        spread.append(
            (f"Largest weight, {arm}", f"{number(largest, decimals=1, digits=2)}%")
        )
    return imbalance, spread
