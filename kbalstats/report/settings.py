"""The options of a fit that a summary repeats."""

from __future__ import annotations

from collections.abc import Sequence

from kbalstats.options import Options
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import Fact


def weights_given(options: Options) -> list[Fact]:
    """Return a fact for each column of weights that the user gave."""
    sample = facts.named("Sample weights", options.sample_weights)
    return sample + facts.named("Base weights", options.base_weights)


def settings_note(options: Options, names: Sequence[str]) -> list[str]:
    """Return a note of those of these options that are not at their defaults."""
    changed = [
        f"{name}={value!r}"
        for name in names
        if (value := getattr(options, name)) != getattr(Options, name)
    ]
    return [f"Fitted with {', '.join(changed)}."] if changed else []
