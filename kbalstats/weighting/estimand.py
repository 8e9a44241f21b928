"""Every estimand as one problem: move these groups to that target."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Rows
from kbalstats.exceptions import OptionError, listing
from kbalstats.formula.design import Design
from kbalstats.weighting.cells import CellProblem


@dataclass(frozen=True)
class Group:
    """Some rows, and their roles. Any combination of roles is allowed."""

    name: str
    in_target: bool
    is_reweighted: bool
    has_outcomes: bool = True


@dataclass(frozen=True)
class Estimand:
    """Groups, the target that they are brought to, and the contrasts between them.

    Attributes
    ----------
    contrasts
        Pairs of a group and the one that it is set against.
    pair
        The two groups whose signed difference describes the balance, if there are two.
        Otherwise a balance table gives the widest gap.
    target_is_sampled
        Whether the target's rows are a sample, and not all that there is.
    has_margins
        Whether the exact terms hold published margins, which an outcome model should
        use too.
    n_calibrated
        How many of the last exact terms the target is itself calibrated on.
    """

    name: str
    groups: tuple[Group, ...]
    contrasts: tuple[tuple[int, int], ...] = ()
    pair: tuple[int, int] | None = None
    target_is_sampled: bool = True
    has_margins: bool = False
    n_calibrated: int = 0

    @classmethod
    def of_treatment(cls, name: str, design: Design) -> Estimand:
        """Return the ATT, ATC, ATE or ATO of the design's treatment."""
        _check(name, design)
        treatment = design.treatment
        focal = treatment.treated if name == "ATT" else treatment.base
        assert focal is not None
        estimand = cls.of_arms(name, design.groups, focal)
        if design.outcome is None:
            return estimand
        # Even an arm that is the target must stand for its rows that lack the outcome.
        return estimand.reweighting(design.rows.by_group(np.isnan(design.outcome)) > 0)

    def reweighting(self, which: Iterable[object]) -> Estimand:
        """Return the estimand with some more of its groups reweighted."""
        groups = tuple(
            replace(group, is_reweighted=group.is_reweighted or bool(also))
            for group, also in zip(self.groups, which, strict=True)
        )
        return replace(self, groups=groups)

    @classmethod
    def of_arms(cls, name: str, arms: tuple[str, ...], focal: int) -> Estimand:
        """Set the arm `focal` against each other. The ATT and ATC are for it."""
        everyone = name in ("ATE", "ATO")
        groups = tuple(
            Group(
                arm,
                in_target=everyone or code == focal,
                is_reweighted=everyone or code != focal,
            )
            for code, arm in enumerate(arms)
        )
        contrasts = tuple(
            (focal, other) if name == "ATT" else (other, focal)
            for other in range(len(arms))
            if other != focal
        )
        return cls(name, groups, contrasts, None if contrasts[1:] else contrasts[0])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What to call each group."""
        return tuple(group.name for group in self.groups)

    @cached_property
    def target(self) -> tuple[int, ...]:
        """The groups that, together, are the target."""
        return tuple(code for code, g in enumerate(self.groups) if g.in_target)

    @cached_property
    def reweighted(self) -> tuple[int, ...]:
        """The groups whose weights are to be found."""
        return tuple(code for code, g in enumerate(self.groups) if g.is_reweighted)

    @cached_property
    def observed(self) -> tuple[int, ...]:
        """The groups that have outcomes."""
        return tuple(code for code, g in enumerate(self.groups) if g.has_outcomes)

    @property
    def shown(self) -> list[int]:
        """The groups in the order of a table's columns."""
        return list(self.pair or self.observed)

    @property
    def has_several_contrasts(self) -> bool:
        """Whether an effect is more than one number."""
        return len(self.contrasts) > 1

    def contrast_names(self) -> list[str]:
        """Return a name for each contrast, such as "treated vs control"."""
        return [f"{self.names[a]} vs {self.names[b]}" for a, b in self.contrasts]

    def target_of(self, rows: Rows) -> Array:
        """Return the target measure."""
        mass = rows.sample_weights * np.isin(rows.group, self.target)
        return mass / mass.sum()

    def before(self, rows: Rows) -> Array:
        """Return the weights before balancing, which sum to 1 in each group."""
        reweighted = np.isin(rows.group, self.reweighted)
        return rows.normalize(
            np.where(reweighted, rows.base_weights, rows.sample_weights)
        )

    def by_cell(self, rows: Rows, cells: int) -> CellProblem:
        """Return the problem over cells."""
        target, before = self.target_of(rows), self.before(rows)
        gaps = [before * (rows.group == group) - target for group in self.reweighted]
        reweighted = list(self.reweighted)
        return CellProblem(
            reweighted=self.reweighted,
            target=np.bincount(rows.cell, target, minlength=cells),
            base=rows.by_cell(before, cells)[reweighted],
            sizes=rows.by_group(rows.counts)[reweighted],
            variance=np.array(
                [np.bincount(rows.cell, gap**2 / rows.counts, cells) for gap in gaps]
            ),
        )


def _check(name: str, design: Design) -> None:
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
