"""The estimands that are about the study's own rows: the ATT, ATC, ATE and ATO."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kbalstats.exceptions import OptionError, listing
from kbalstats.formula.design import Design
from kbalstats.options import Options
from kbalstats.targets.overlap import OverlapTarget
from kbalstats.weighting.estimand import Estimand, Group
from kbalstats.weighting.target import GroupTarget

WHOM = {
    "ATT": "the treated (ATT)",
    "ATC": "the controls (ATC)",
    "ATE": "the whole sample (ATE)",
}


def estimand_of(options: Options, design: Design) -> Estimand:
    """Return the estimand that the option `estimand` names."""
    name, treatment = options.estimand, design.treatment
    if name == "ATO" and options.trimratio is not None:
        raise OptionError(
            "estimand='ATO' already discounts the rows that trimratio would drop. "
            "Give one of the two."
        )
    _require_clear(name, design)
    if name == "ATT":
        assert treatment.treated is not None
        estimand = among_treated(design.groups, treatment.treated)
    elif name == "ATC":
        estimand = among_controls(design.groups)
    else:
        estimand = among_all(design.groups, treatment.base)
    if name == "ATO":
        estimand = replace(estimand, target=OverlapTarget(estimand.target.groups))
    if design.outcome is None:
        return estimand
    # Even an arm that is the target must stand for its rows that lack the outcome.
    return estimand.reweighting(design.rows.by_group(np.isnan(design.outcome)) > 0)


def among_treated(arms: tuple[str, ...], treated: int) -> Estimand:
    """Return the effect of the arm `treated` against each other, among its rows."""
    groups = tuple(Group(arm, code != treated) for code, arm in enumerate(arms))
    contrasts = [(treated, other) for other in range(len(arms)) if other != treated]
    target = GroupTarget((treated,), "ATT", WHOM["ATT"])
    return Estimand.comparing(target, groups, contrasts)


def among_controls(arms: tuple[str, ...]) -> Estimand:
    """Return the effect of the second of two arms, among the rows of the first."""
    groups = tuple(Group(arm, code != 0) for code, arm in enumerate(arms))
    target = GroupTarget((0,), "ATC", WHOM["ATC"])
    return Estimand.comparing(target, groups, [(1, 0)])


def among_all(arms: tuple[str, ...], base: int) -> Estimand:
    """Return the effect of each other arm against the arm `base`, among all rows."""
    codes = tuple(range(len(arms)))
    groups = tuple(Group(arm, is_reweighted=True) for arm in arms)
    contrasts = [(other, base) for other in codes if other != base]
    target = GroupTarget(codes, "ATE", WHOM["ATE"])
    return Estimand.comparing(target, groups, contrasts)


def _require_clear(name: str, design: Design) -> None:
    """Refuse an estimand that the treatment's levels leave unclear."""
    treatment, groups = design.treatment, design.groups
    if treatment.reference is not None and (len(groups) == 2 or name != "ATE"):
        raise OptionError(
            "reference applies to three or more arms with estimand='ATE'. Otherwise, "
            "name the treated level with treated=."
        )
    if len(groups) == 2:
        return
    if name == "ATO":
        raise OptionError("estimand='ATO' is for two arms. Keep two, or use 'ATE'.")
    if name == "ATE" and treatment.treated is not None:
        raise OptionError(
            "With three or more arms, treated= asks for the effect among that arm, and "
            "estimand='ATE' for the effect among all. Give one of the two; under the "
            "ATE, reference= names the arm that the others are set against."
        )
    if name == "ATC" or (name == "ATT" and treatment.treated is None):
        raise OptionError(
            f"The treatment {treatment.variable.label!r} has {len(groups)} levels, "
            f"{listing(groups)}, so estimand={name!r} does not say whom the effects "
            f"are for. Use estimand='ATE' for everyone, or treated={groups[-1]!r} with "
            "estimand='ATT' for that arm."
        )
