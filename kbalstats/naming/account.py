"""How a result came about, in the sentences that its steps gave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from kbalstats.naming.prose import Observations, Text, listed, say
from kbalstats.storage import Storable

Sentences = Sequence[Text]


@dataclass(frozen=True, kw_only=True)
class Account(Storable):
    """The Methods of one result, by topic.

    Attributes
    ----------
    population
        Whom the estimates are for, as the words after "in".
    design, data, weights, balance, software
        Of the fit, and so the same for all its estimates: the comparison and its
        assumptions, the rows and covariates, the weighting, what it achieved, and the
        version and seed.
    weights_key, target_key
        Checksums of the weights and of the target, which tell one fit from another.
    aim, estimation, errors, tests
        Of these estimates: what they are, how they were computed, their standard
        errors, and their intervals and tests.
    parts
        The named results that these estimates were made from, if there are several.
    """

    population: Text = ""
    design: Sentences = ()
    data: Sentences = ()
    weights: Sentences = ()
    balance: Sentences = ()
    software: Sentences = ()
    aim: Sentences = ()
    estimation: Sentences = ()
    errors: Sentences = ()
    tests: Sentences = ()
    weights_key: int | None = None
    target_key: int | None = None
    parts: tuple[tuple[str, Account], ...] = ()

    def has_other_weights(self, other: Account) -> bool:
        """Tell whether two results are known to have different weights."""
        keys = {self.weights_key, other.weights_key}
        return None not in keys and len(keys) > 1

    def has_other_target(self, other: Account) -> bool:
        """Tell whether two results are known to stand for different people."""
        keys = {self.target_key, other.target_key}
        return None not in keys and len(keys) > 1

    def adding(self, **topics: Sentences) -> Account:
        """Return the account with more sentences at the end of some topics."""
        longer = {name: (*getattr(self, name), *more) for name, more in topics.items()}
        return replace(self, **longer)  # type: ignore[arg-type]


class Flow(NamedTuple):
    """What became of the rows or units. `excluded` counts them by reason.

    A reason follows the word "excluded", as "because of missing values" does. Those
    `without_outcome` are among the analysed, as members of the target.
    """

    total: int
    excluded: dict[str, int]
    noun: Text = Observations()
    without_outcome: int = 0

    @property
    def losses(self) -> dict[str, int]:
        """The reasons for which any were excluded."""
        return {reason: count for reason, count in self.excluded.items() if count}

    @property
    def analysed(self) -> int:
        """How many are left."""
        return self.total - sum(self.excluded.values())

    def describe(self) -> Text:
        """Return the sentence for a Methods section."""
        if not self.losses:
            return say(
                "The analysis included all {total:,} {noun}.",
                total=self.total,
                noun=self.noun,
            )
        return say(
            "Of the {total:,} {noun}, we excluded {steps}, which left {analysed:,}.",
            total=self.total,
            noun=self.noun,
            steps=listed(f"{count:,} {why}" for why, count in self.losses.items()),
            analysed=self.analysed,
        )
