"""Every estimand as one problem: move these groups to that target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Rows
from kbalstats.exceptions import OptionError, listing
from kbalstats.formula.design import Design
from kbalstats.weighting.cells import CellProblem


@dataclass(frozen=True)
class Estimand:
    """Groups, the target that they are brought to, and the contrasts between them.

    Attributes
    ----------
    groups
        What to call each group.
    target
        The groups that, together, are the target.
    reweighted
        The groups that are reweighted.
    contrasts
        Pairs of a group and the one that it is set against.
    observed
        The groups that have outcomes. A survey's population has none.
    target_is_sampled
        Whether the target's rows are a sample, and not all that there is.
    has_margins
        Whether the exact terms hold published margins, which an outcome model should
        use too.
    """

    name: str
    groups: tuple[str, ...]
    target: tuple[int, ...]
    reweighted: tuple[int, ...]
    contrasts: tuple[tuple[int, int], ...]
    observed: tuple[int, ...]
    target_is_sampled: bool = True
    has_margins: bool = False

    @classmethod
    def of_treatment(cls, name: str, design: Design) -> Estimand:
        """Return the ATT, ATC or ATE of the design's treatment."""
        treatment, groups = design.treatment, design.groups
        _check(name, design)
        every = tuple(range(len(groups)))
        focal = treatment.base if name != "ATT" else treatment.treated
        assert focal is not None
        others = tuple(group for group in every if group != focal)
        pairs = [(focal, g) if name == "ATT" else (g, focal) for g in others]
        target, reweighted = (every, every) if name == "ATE" else ((focal,), others)
        return cls(name, groups, target, reweighted, tuple(pairs), every)

    @classmethod
    def of_population(cls, design: Design, is_sampled: bool = False) -> Estimand:
        """Return the weighting of a sample, group 0, to a population, group 1."""
        return cls("population", design.groups, (1,), (0,), (), (0,), is_sampled)

    @property
    def has_arms(self) -> bool:
        """Whether there are three or more groups."""
        return len(self.groups) > 2

    def contrast_names(self) -> list[str]:
        """Return a name for each contrast, such as "treated vs control"."""
        return [f"{self.groups[a]} vs {self.groups[b]}" for a, b in self.contrasts]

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
