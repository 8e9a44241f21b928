"""Aim every arm at another population: a table of its covariates, or its margins."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.data.frames import Snapshot, snapshot
from kbalstats.data.source import Source
from kbalstats.diagnostics.support import absent_in_design
from kbalstats.exceptions import DataError, OptionError, OverlapError, listing
from kbalstats.formula.design import Design, build
from kbalstats.formula.parser import FormulaPart
from kbalstats.options import Options
from kbalstats.survey.margins import read_margins, with_margins
from kbalstats.survey.tables import TwoTables
from kbalstats.weighting.estimand import Estimand, Group

_TARGET = Group("target", in_target=True, is_reweighted=False, has_outcomes=False)


def held_target(target: Any) -> Any:
    """Return margins or a table as they are now, safe from later edits."""
    if isinstance(target, Snapshot | None):
        return target
    values = target.values() if isinstance(target, Mapping) else ()
    are_shares = [
        isinstance(v, pd.Series) and v.index.dtype.kind != "i" for v in values
    ]
    if any(isinstance(v, Mapping) for v in values) or any(are_shares):
        return copy.deepcopy(dict(target))
    return snapshot(target, "target")


def aimed(
    design: Design, covariates: FormulaPart, options: Options
) -> tuple[Design, Estimand]:
    """Return the design and the estimand for the `target` of the options."""
    estimand = replace(Estimand.of_treatment("ATE", design), name="target")
    if isinstance(options.target, Snapshot):
        arms = (replace(group, in_target=False) for group in estimand.groups)
        estimand = replace(estimand, groups=(*arms, _TARGET))
        design = _with_table(design, covariates, options)
        _require_inside(design, estimand)
        return design, estimand
    if options.by is not None:
        raise OptionError("by cannot go with margins, which describe the whole target.")
    source, known = design.source, design.exact.shape[1]
    margins = read_margins(options.target, source)
    if roles := {n for v in design.roles.values() for n in v.names} & {
        n for m in margins for n in m.columns
    }:
        raise OptionError(
            f"target has a margin of {listing(roles)}. It takes covariates."
        )
    design = with_margins(
        design, [(m, m.codes(source, "data")[design.used]) for m in margins]
    )
    count = design.exact.shape[1] - known
    return design, replace(estimand, has_margins=True, n_calibrated=count)


def _with_table(design: Design, covariates: FormulaPart, options: Options) -> Design:
    """Put the target's rows under the study's, as one more group."""
    study, target = design.source, Source(options.target, {})
    if lacking := sorted(design.dotted - set(target.names)):
        raise DataError(f"The target lacks {listing(lacking)}, which '.' stands for.")
    if not all(
        isinstance(by, str | None)
        for by in (options.by if isinstance(options.by, list) else [options.by])
    ):
        raise OptionError(
            "With target=, by takes names of columns that both tables have."
        )
    tables, size = TwoTables(study, target, "target"), len(design.used)
    tables.reserved |= design.reserved
    tables.gaps.ignore(np.setdiff1d(tables.parts[0], design.used))
    plain = options.replace(
        **dict.fromkeys(
            ["sample_weights", "base_weights", "guide", "treated", "reference"]
        ),
        missing=options.missing.replace("weight", "drop"),
    )
    both = build(
        *tables.problem(tables.columns(covariates, options, None, ()), covariates),
        plain,
        groups=("study", "target"),
        gaps=tables.gaps,
    )
    extra, rows = np.ones(len(both.used) - size), design.rows
    return replace(
        design,
        source=both.source,
        outcome_source=study,
        groups=(*design.groups, _TARGET.name),
        used=both.used,
        outcome=None
        if design.outcome is None
        else np.append(design.outcome, np.nan * extra),
        columns=both.columns,
        covariates=both.covariates,
        exact=both.exact,
        subgroups=both.subgroups,
        clusters=tuple(
            np.append(c, c.max() + np.cumsum(extra, dtype=int)) for c in design.clusters
        ),
        dotted=frozenset(),
        rows=replace(
            both.rows,
            group=np.append(rows.group, np.full(len(extra), rows.n_groups)),
            sample_weights=np.append(rows.sample_weights, extra),
            base_weights=np.append(rows.base_weights, extra),
            n_groups=rows.n_groups + 1,
        ),
    )


def _require_inside(design: Design, estimand: Estimand) -> None:
    """Refuse a target with a level that an arm lacks, or a mean beyond its range."""
    rows = design.rows
    masses = rows.by_cell(rows.base_weights, len(design.exact))
    for concern in absent_in_design(design, estimand):
        raise OverlapError(concern.message)
    for column in (c for c in design.columns if c.levels is None):
        mean = np.average(column.values, weights=masses[-1])
        for name, mass in zip(design.groups[:-1], masses, strict=False):
            low, high = column.values[mass > 0].min(), column.values[mass > 0].max()
            if not low - 1e-9 * abs(low) <= mean <= high + 1e-9 * abs(high):
                raise OverlapError(
                    f"The target lies outside the data: its mean of {column.name!r} is "
                    f"{mean:.4g}, and the {name} group runs from {low:.4g} to "
                    f"{high:.4g}. Check the units, or narrow the target."
                )
