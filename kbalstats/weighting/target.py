"""Every estimand as one problem: move these groups to that target."""

from __future__ import annotations

from dataclasses import dataclass

GROUPS = ("control", "treated")


@dataclass(frozen=True)
class Estimand:
    """Which groups (0 for control, 1 for treated) form the target, and which move."""

    target: tuple[int, ...]
    moved: tuple[int, ...]


ESTIMANDS = {
    "ATT": Estimand(target=(1,), moved=(0,)),
    "ATC": Estimand(target=(0,), moved=(1,)),
    "ATE": Estimand(target=(0, 1), moved=(0, 1)),
}
