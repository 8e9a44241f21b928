"""Every estimand as one problem: move these groups to that target."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Rows
from kbalstats.naming.records import ArmsName
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.target import Target


@dataclass(frozen=True)
class Group:
    """Some rows, and their roles. The estimand's target says whether they are in it."""

    name: str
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
    """

    target: Target
    groups: tuple[Group, ...]
    contrasts: tuple[tuple[int, int], ...] = ()
    pair: tuple[int, int] | None = None

    @classmethod
    def comparing(
        cls,
        target: Target,
        groups: tuple[Group, ...],
        contrasts: Sequence[tuple[int, int]],
    ) -> Estimand:
        """Return the estimand of some contrasts. A lone one is also the `pair`."""
        pair = contrasts[0] if len(contrasts) == 1 else None
        return cls(target, groups, tuple(contrasts), pair)

    @property
    def name(self) -> str:
        """What a summary calls the estimand."""
        return self.target.name

    def aiming_at(self, target: Target) -> Estimand:
        """Return the same groups and contrasts, for another target."""
        return self if target is self.target else replace(self, target=target)

    def reweighting(self, which: Iterable[object]) -> Estimand:
        """Return the estimand with some more of its groups reweighted."""
        groups = tuple(
            replace(group, is_reweighted=group.is_reweighted or bool(also))
            for group, also in zip(self.groups, which, strict=True)
        )
        return replace(self, groups=groups)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What to call each group."""
        return tuple(group.name for group in self.groups)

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

    def contrast_arms(self) -> list[ArmsName]:
        """Return the two groups of each contrast."""
        return [ArmsName((self.names[a], self.names[b])) for a, b in self.contrasts]

    def contrast_names(self) -> list[str]:
        """Return each contrast as it is printed, such as "treated vs control"."""
        return [str(arms) for arms in self.contrast_arms()]

    def target_of(self, rows: Rows) -> Array:
        """Return the target measure."""
        return self.target.mass(rows)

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
